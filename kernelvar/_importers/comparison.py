"""Comparing an imported feeder with its model's own solution, so that no misreading is silent."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kernelvar._errors import FeederError, PowerFlowError
from kernelvar._feeder import (
    Feeder,
    Generator,
    Probe,
    edges,
    network_of,
    sources_of,
    stated_load,
    voltage_probes,
    walk,
)
from kernelvar._grid import PowerFlow
from kernelvar._importers.builder import Imported
from shared._types import Floats
from shared._wording import some

# Phasors in kV, by bus and node.
NodeVoltages = dict[str, dict[int, complex]]

_NOTED_PU = 2e-4
_REFUSED_PU = 5e-3
_SAME_LOAD = 0.01


@dataclass(frozen=True)
class Solution:
    """A model's own solution, on its own bases and with its own loads."""

    voltages: NodeVoltages  # with taps and capacitors held
    base_kv: Mapping[str, float]  # of the buses for which it states one
    load_kw: Mapping[str, float] | None = None  # net, by bus, as drawn in this solution
    share: float = 1.0  # of the full load
    controlled: NodeVoltages | None = None  # with taps and capacitors moving
    # Buses whose base the model sets by name, and not by picking the nearest from a list.
    named_bases: Collection[str] = ()
    # What injects in this solution, and by design not in the feeder at its nominal load.
    injections: Sequence[Generator] = ()
    advice: str = ""


def compared(
    imported: Imported, solution: Solution | str, origin: str, accept_difference: bool = False
) -> Imported:
    """With a note on each difference. A text in place of a solution says why there is none."""
    if isinstance(solution, str):
        note = f"the feeder could not be compared with the model's own solution: {solution}"
        return Imported(imported.feeder, (*imported.notes, note))
    differences = list(_differences(imported.feeder, solution))
    if not accept_difference and (large := [text for text, refuses in differences if refuses]):
        raise FeederError(
            f"{origin} does not solve as its own program solves it. Mend the model, or take the "
            "feeder as it is read with `kernelvar feeder import --accept-difference`",
            large,
        )
    return Imported(imported.feeder, (*imported.notes, *(text for text, _ in differences)))


def _differences(feeder: Feeder, solution: Solution) -> Iterator[tuple[str, bool]]:
    """Each difference, and whether it is large enough to refuse the import."""
    network = network_of(feeder)
    if solution.injections:
        generators = (*network.generators, *solution.injections)
        network = network.model_copy(update={"generators": generators})
        feeder = feeder.model_copy(update={"network": network})
    probes, at = voltage_probes(network, sources_of(feeder)), f"at {solution.share:.0%} load"
    kw, kvar_per_kw = stated_load(feeder)
    p_kw = -solution.share * kw
    loads = _load_difference(feeder, solution)
    try:
        flow = PowerFlow(feeder)
        ours = flow.solve(p_kw, p_kw * kvar_per_kw, hold=True).voltage_pu
    except PowerFlowError as error:
        yield f"the model has a solution {at} and the feeder has none: {loads or error}", True
        return
    theirs = _on_our_bases(solution.voltages, probes)
    yield from _base_differences(feeder, solution, probes, theirs)
    gap = np.abs(ours - theirs)
    if gap.max() > _NOTED_PU:
        cause = f"{loads or _first_to_differ(feeder, probes, gap)}{solution.advice}"
        yield f"{_worst(probes, ours, theirs)} {at}; {cause}", gap.max() > _REFUSED_PU
    elif loads:
        yield loads, False
    elif solution.controlled:
        theirs = _on_our_bases(solution.controlled, probes)
        try:
            ours = flow.solve(p_kw, p_kw * kvar_per_kw).voltage_pu
        except PowerFlowError:
            yield f"the feeder has no solution {at} once its regulators and capacitors move", True
            return
        # Never refused: a device may rest on either side of its dead band.
        if (gap := np.abs(ours - theirs)).max() > _NOTED_PU:
            moved = f"{at} once regulators and capacitors move"
            cause = _first_to_differ(feeder, probes, gap)
            yield f"{_worst(probes, ours, theirs)} {moved}; {cause}", False


def _on_our_bases(voltages: NodeVoltages, probes: Sequence[Probe]) -> Floats:
    ends = [[voltages[probe.bus].get(node, 0) for node in probe.nodes] for probe in probes]
    return np.asarray(np.abs(np.diff(ends)[:, 0]) / [probe.base_kv for probe in probes])


def _worst(probes: Sequence[Probe], ours: Floats, theirs: Floats) -> str:
    worst = int(np.abs(ours - theirs).argmax())
    return (
        f"the feeder's voltage differs from the model's: bus {probes[worst].bus!r} is at "
        f"{ours[worst]:.4f} pu and not {theirs[worst]:.4f} pu"
    )


def _base_differences(
    feeder: Feeder, solution: Solution, probes: Sequence[Probe], theirs: Floats
) -> Iterator[tuple[str, bool]]:
    """What the bases alone do to the model's voltages in per unit."""
    our_kv = {bus.id: bus.kv for bus in network_of(feeder).buses}
    own = theirs * [our_kv[p.bus] / solution.base_kv.get(p.bus, our_kv[p.bus]) for p in probes]
    by_name = np.array([probe.bus in solution.named_bases for probe in probes])
    for named in (True, False):
        gap = np.abs(own - theirs) * (by_name == named)
        if gap.max() > _NOTED_PU:
            worst, differing = int(gap.argmax()), np.flatnonzero(gap > _NOTED_PU).tolist()
            bus, buses = probes[worst].bus, dict.fromkeys(probes[i].bus for i in differing)
            text = (
                "voltage bases that fit neither the transformers nor the loads are replaced: "
                f"{some(buses)}. Bus {bus!r} is at {theirs[worst]:.4f} pu of {our_kv[bus]:.5g} kV, "
                f"and in the model at {own[worst]:.4f} pu of {solution.base_kv[bus]:.5g} kV; "
                f"`--bus-kv {bus}=KV` sets another base"
            )
            yield text, named and gap.max() > _REFUSED_PU


def _load_difference(feeder: Feeder, solution: Solution) -> str | None:
    if solution.load_kw is None:
        return None
    ours: dict[str, float] = defaultdict(float)
    for site in feeder.sites:
        ours[site.bus] += solution.share * (site.nominal_load_kw or 0)
    for unit in network_of(feeder).generators:
        ours[unit.bus] -= unit.kw
    pairs = [
        (bus.id, ours[bus.id], solution.load_kw.get(bus.id, 0)) for bus in network_of(feeder).buses
    ]
    differing = [p for p in pairs if abs(p[1] - p[2]) > _SAME_LOAD * max(abs(p[2]), 1)]
    if not differing:
        return None
    bus, our_kw, their_kw = max(differing, key=lambda pair: abs(pair[1] - pair[2]))
    return f"the load at bus {bus!r} is {our_kw:,.1f} kW, and in the model {their_kw:,.1f} kW"


def _first_to_differ(feeder: Feeder, probes: Sequence[Probe], gap: Floats) -> str:
    """The element across which the difference grows most."""
    at_bus: dict[str, float] = {}
    for probe, size in zip(probes, gap.tolist(), strict=True):
        at_bus[probe.bus] = max(size, at_bus.get(probe.bus, 0))
    growth = {f"the source at bus {s.bus!r}": at_bus.get(s.bus, 0) for s in sources_of(feeder)}
    for bus, way in walk(feeder.source.bus, edges(feeder)).items():
        if way:
            parent, edge = way
            growth[f"{edge.kind} {edge.id!r}"] = at_bus.get(bus, 0) - at_bus.get(parent, 0)
    return f"the likely cause is {max(growth, key=growth.__getitem__)}, or something that it feeds"
