"""Curves as OpenDSS's PVSystem, XYCurve and InvControl."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from kernelvar._design.curves.exports.fleet import Unit, fleet
from kernelvar._design.curves.exports.names import dss_names
from kernelvar._design.curves.exports.opendss_feeder import NamedScript
from kernelvar._feeder import Feeder, Probe, network_of, sources_of, voltage_probes
from kernelvar._grid import KVA_PER_KW, site_nodes
from shared._curve import CURVE_STEP, Curve
from shared._errors import InputError
from shared._files import write_atomically
from shared._wording import some

_PREFIX = "kernelvar_"
_LEAST_VAR_BASE = 1e-6  # of the rating; OpenDSS divides by each var limit
_LEVEL_TO_PU = (0.0, 2.0)  # OpenDSS would extend a curve's end segments
_PREAMBLE = (
    "! Redirect this after the model's own circuit. It replaces the PV systems and their controls.",
    *(f"batchedit {kind}..* enabled=no" for kind in ("invcontrol", "expcontrol", "pvsystem")),
)
# Steep curves turn OpenDSS's usual tolerances into large errors, and need more than ten rounds.
_SOLUTION = "set maxcontroliter=1000 maxiterations=200 tolerance=1e-7"
_CONTROL = (
    "mode=voltvar voltage_curvex_ref=rated refreactivepower=varmax monvoltagecalc=avg "
    f"deltaq_factor={CURVE_STEP} voltagechangetolerance=1e-5 varchangetolerance=1e-4 eventlog=no"
)


def feeder_script_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}-feeder{path.suffix}")


def write_opendss(feeder: Feeder, curves: Mapping[str, Curve], path: Path) -> list[str]:
    """Write the inverters to `path`, and beside it the feeder that runs them. Returns notes."""
    if '"' in path.name or not path.name.isprintable():
        raise InputError(f"OpenDSS cannot open a file named {path.name!r}; choose another name")
    units, script, names = fleet(feeder, curves), NamedScript(feeder), dss_names(feeder.inverters)
    probes = voltage_probes(network_of(feeder), sources_of(feeder))
    nodes = site_nodes([unit.site for unit in units], probes)
    lines = [f"! Volt-var curves of feeder {feeder.name!a}.", *_PREAMBLE]
    for unit, seen in zip(units, np.split(nodes.indices, nodes.indptr[1:-1]), strict=False):
        name = _PREFIX + names[unit.site.id]
        lines += ["", f"! Site {unit.site.id!a}", _pv_system(script, name, unit)]
        if unit.curve is not None:
            lines += _control(script, name, unit, unit.curve, [probes[index] for index in seen])
    write_atomically(path, "\n".join([*lines, "", _SOLUTION, ""]))
    heading = f"! Feeder {feeder.name!a} at nominal load and in full sun."
    whole = [heading, *script.circuit(), f'redirect "{path.name}"', "solve", ""]
    write_atomically(feeder_script_path(path), "\n".join(whole))
    idle = [unit.site.id for unit in units if unit.curve is None and unit.inverter.agent]
    return [f"in {path}, {some(idle)} have no curve and give no vars"] if idle else []


def _var_bases_kvar(unit: Unit) -> tuple[float, float]:
    absorb, inject = (max(kvar, _LEAST_VAR_BASE * unit.inverter.kva) for kvar in unit.most_kvar)
    return absorb, inject


def _pv_system(script: NamedScript, name: str, unit: Unit) -> str:
    inverter, (absorb, inject) = unit.inverter, _var_bases_kvar(unit)
    peak_kw, power_factor = inverter.kva / KVA_PER_KW, 1.0
    if unit.curve is None and inverter.power_factor is not None:
        power_factor = inverter.power_factor * (-1 if inverter.excitation == "absorb" else 1)
    return (
        f"new pvsystem.{name} {script.connected(unit.site.bus, unit.site.connection)} "
        f"kva={inverter.kva!r} pmpp={peak_kw:.9g} %pmpp={100 * KVA_PER_KW:g} irradiance=1 "
        f"pf={power_factor!r} "
        f"kvarmax={inject:.9g} kvarmaxabs={absorb:.9g} wattpriority=yes %cutin=0 %cutout=0 "
        f"%pminnovars={100 * inverter.min_active_kw / peak_kw:.9g} vminpu=0.1 vmaxpu=10"
    )


def _control(
    script: NamedScript, name: str, unit: Unit, curve: Curve, probes: Sequence[Probe]
) -> Iterator[str]:
    """The curve is in per unit of each direction's var limit, so it has a corner at zero."""
    crossing = float(np.interp(0.0, curve.q_kvar[::-1], curve.voltage_pu[::-1]))
    voltage_pu = np.unique(np.round([*_LEVEL_TO_PU, *curve.voltage_pu, crossing], 12))
    q_kvar, (absorb, inject) = np.round(curve.kvar(voltage_pu), 9), _var_bases_kvar(unit)
    yield (
        f"new xycurve.{name} npts={voltage_pu.size} xarray={_array(voltage_pu)} "
        f"yarray={_array(q_kvar / np.where(q_kvar < 0, absorb, inject))}"
    )
    control = f"new invcontrol.{name} derlist=[pvsystem.{name}] vvc_curve1={name} {_CONTROL}"
    connection = unit.site.connection
    if {probe.nodes for probe in probes} == set(connection.legs) and not any(
        second for _, second in connection.legs
    ):
        yield control
        return
    # By itself an InvControl sees only voltages to ground. Its MonBus takes a node's number for
    # its place in the bus, so it watches the far end of a wire on which the two are the same.
    numbers = sorted({number for probe in probes for number in probe.nodes} - {0})
    place = {number: at for at, number in enumerate(numbers, 1)}
    yield (
        f"new line.{name} phases={len(numbers)} bus1={script.terminal(unit.site.bus, numbers)} "
        f"bus2={_terminal(name, place.values())} r1=1 r0=1 x1=0 x0=0 c1=0 c0=0 length=1"
    )
    watched = (_terminal(name, (place[n] for n in probe.nodes if n)) for probe in probes)
    bases = _array(1000 * probe.base_kv for probe in probes)
    yield f"{control} monbus=[{' '.join(watched)}] monbusesvbase={bases}"


def _terminal(bus: str, numbers: Iterable[int]) -> str:
    return ".".join([bus, *map(str, numbers)])


def _array(values: Iterable[float]) -> str:
    return "[" + " ".join(f"{value + 0.0:.12g}" for value in values) + "]"
