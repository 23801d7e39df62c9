"""EPRI's common file format for DER settings: one CSV file for each inverter."""

import csv
import io
from collections.abc import Mapping
from math import sqrt
from pathlib import Path

from kernelvar._design.curves.exports.fleet import Unit, fleet, range_notes
from kernelvar._design.curves.exports.names import file_stems
from kernelvar._feeder import Feeder
from shared._curve import Curve
from shared._files import write_atomically
from shared._wording import some

_LONGEST_COMMENT = 512


def write_epri(feeder: Feeder, curves: Mapping[str, Curve], folder: Path) -> list[str]:
    """Write FOLDER/SITE.csv for each site in `curves`. Returns notes for the user."""
    units = [unit for unit in fleet(feeder, curves) if unit.site.id in curves]
    names = {site: f"{stem}.csv" for site, stem in file_stems(feeder.inverters).items()}
    folder.mkdir(exist_ok=True)
    for unit in units:
        text = io.StringIO()
        csv.writer(text).writerows(_rows(feeder.name, unit, curves[unit.site.id]))
        write_atomically(folder / names[unit.site.id], text.getvalue())
    notes = range_notes(units) + _curtailment_notes(units)
    if others := {path.name for path in folder.glob("*.csv")} - {names[site] for site in curves}:
        notes.append(f"{folder} also holds {some(sorted(others))}, which this export did not write")
    return notes


def _rows(feeder_name: str, unit: Unit, curve: Curve) -> list[tuple[str, object]]:
    kva, (absorb_kvar, inject_kvar) = unit.inverter.kva, unit.most_kvar
    comment = (
        "VRef moves V1 to V4 by VRef - 1, to "
        + " ".join(f"{voltage:.5f}" for voltage in curve.voltage_pu)
        + f" pu. Q is in pu of NP_VA_MAX. Site {unit.site.id!r} of feeder {feeder_name!r}."
    )
    # The bases of the settings, and as much of the nameplate as OpenDER needs to run.
    nameplate = {
        "NP_P_MAX": 1000 * kva,
        "NP_VA_MAX": 1000 * kva,
        "NP_Q_MAX_INJ": 1000 * inject_kvar,
        "NP_Q_MAX_ABS": 1000 * absorb_kvar,
        "NP_APPARENT_POWER_CHARGE_MAX": 0.0,
        "NP_AC_V_NOM": 1000 * unit.nominal_kv,
        "NP_REACTIVE_SUSCEPTANCE": 0.0,
        "NP_NORMAL_OP_CAT": "CAT_B",
        "NP_ABNORMAL_OP_CAT": "CAT_III",
    }
    settings: dict[str, object] = {
        **dict.fromkeys(
            ("CONST_PF_MODE_ENABLE", "CONST_Q_MODE_ENABLE", "QP_MODE_ENABLE"), "DISABLED"
        ),
        "QV_MODE_ENABLE": "ENABLED",
        "QV_VREF": curve.reference_pu,
        "QV_VREF_AUTO_MODE": "DISABLED",
    }
    for number, (voltage, q_kvar) in enumerate(zip(curve.voltage_pu, curve.q_kvar, strict=True), 1):
        settings[f"QV_CURVE_V{number}"] = voltage - (curve.reference_pu - 1)
        settings[f"QV_CURVE_Q{number}"] = q_kvar / kva
    settings["QV_OLRT"] = curve.response_time_s
    rows = {
        "PARAMETER": "VALUE",
        "MT_FILE_INFO_TYPE": "SS",  # specified settings, not those read from a device
        "COMMENT": comment[:_LONGEST_COMMENT],
        **nameplate,
        **{f"{name}-SS": value for name, value in settings.items()},
    }
    return [(name, _cell(value)) for name, value in rows.items()]


def _cell(value: object) -> object:
    return f"{value + 0.0:.9f}".rstrip("0").rstrip(".") if isinstance(value, float) else value


def _curtailment_notes(units: list[Unit]) -> list[str]:
    """The format has no setting for priority."""
    absorbed = max(
        (
            min(-unit.curve.q_kvar[-1], unit.most_kvar[0]) / unit.inverter.kva
            for unit in units
            if unit.curve
        ),
        default=0.0,
    )
    if absorbed <= 0:
        return []
    return [
        "the curves assume that active power comes first, and these files cannot set that. An "
        "IEEE 1547 inverter cuts it to make room for vars: at the high-voltage end of a curve, "
        f"here to as little as {sqrt(1 - absorbed**2):.0%} of its kVA rating. Give the inverters "
        "active priority, or state max_absorb_kvar in the feeder file and design again"
    ]
