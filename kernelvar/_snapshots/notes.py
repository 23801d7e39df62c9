"""What aligning found in the readings, in words for the design's record."""

from datetime import UTC, datetime
from enum import Enum

from kernelvar._snapshots.tracks import Track
from shared._wording import listed


class Note(Enum):
    SPIKE = "Spikes were replaced by estimates and kept out of training at {}."
    FROZEN = "Readings that stood still were replaced by estimates at {}: check the meter."
    PV_FLIPPED = "The sign of PV looks flipped, and was turned back, at {}: check the meter."
    LOAD_FLIPPED = "The sign of load looks flipped, and was turned back, at {}: check the meter."
    NET_FLIPPED = (
        "The sign of net power looks flipped (import is positive), and was turned back, at {}: "
        "check the meter."
    )
    VARS_FLIPPED = (
        "The sign of the inverter's vars or of net_kvar looks flipped at {}, so neither was used."
    )
    FLOW_FLIPPED = (
        "The sign of the flow looks flipped on {}, so the sum of the sites downstream was used."
    )
    FLOW_FLIPPED_AT_TIMES = "The sign of the flow looks flipped at times on {}: check the meter."
    FLOW_SPIKE = "Spikes in the flow were replaced by estimates on {}."
    FLOW_FROZEN = "A flow that stood still was replaced by estimates on {}: check the meter."
    LOAD_NEGATIVE = (
        "Load is negative at {}: a flipped sign, or generation. Send a net meter's power as net_kw."
    )
    OVERSIZED = "Load is far above the nominal load at {}: check the unit, and nominal_load_kw."
    POWER_FACTOR = "No reactive readings at {}: each site's power factor was used."
    NO_VAR_REPORT = "The inverter's vars are not reported at {}: net_kvar was taken as load."
    NO_LOAD = "No load readings at {}: load was estimated from the nominal load."
    PV_FROM_OTHERS = "No PV readings at {}: PV was estimated from the other roofs."
    PV_FROM_EXPORT = "No PV readings at {}: export was taken as PV, and import as load."
    NO_PV = "No PV readings at {}, nor at any other roof: PV was taken as zero."
    VOLTAGE_ZERO = "Voltages of zero were left out at {}."
    VOLTAGE_SPIKE = "Spikes in the voltage were left out at {}."
    VOLTAGE_FROZEN = "The voltage stands still, and was left out, at {}: check the sensor."
    VOLTS_AS_PU = "Volts were sent as per unit, and left out, at {}: send them as voltage_v."
    VOLTAGE_BASE = (
        "The voltage is not on its bus's base, and was left out, at {}: check the nominal voltage. "
        "1.73 or 0.58 is phase to phase against phase to neutral, 2 or 0.5 is 240 V against 120 V, "
        "and 1.15 or 0.87 is 240 V against 208 V."
    )
    VOLTAGE_APART = (
        "The voltage is 4 % from its neighbours' at {}: check whether the nominal voltage is "
        "230 V or 240 V. The readings are still used."
    )


_FLIPPED = {Note.PV_FLIPPED, Note.LOAD_FLIPPED, Note.NET_FLIPPED, Note.VARS_FLIPPED}
_SUSPECT = {Note.SPIKE, Note.FROZEN, Note.LOAD_NEGATIVE, *_FLIPPED}


class Notes:
    """The sites and lines that each note holds for, and the readings that are suspect."""

    def __init__(self) -> None:
        self._names: dict[Note, dict[str, int | None]] = {}
        self.suspect: dict[str, list[Track]] = {}

    def add(self, note: Note, name: str, readings: Track | None = None) -> None:
        first = None if readings is None else int(readings.time[0])
        self._names.setdefault(note, {}).setdefault(name, first)
        if readings is not None and note in _SUSPECT:
            self.suspect.setdefault(name, []).append(readings)

    def names(self, *notes: Note) -> tuple[str, ...]:
        return tuple(dict.fromkeys(n for each in notes for n in self._names.get(each, ())))

    def flagged_sites(self) -> tuple[str, ...]:
        return self.names(*(each for each in Note if each in _SUSPECT))

    def sentences(self) -> tuple[str, ...]:
        return tuple(
            note.value.format(listed(map(_place, names, names.values())))
            for note in Note
            if (names := self._names.get(note))
        )


def _place(name: str, first_s: int | None) -> str:
    if first_s is None:
        return name
    return f"{name} (first at {datetime.fromtimestamp(first_s, UTC):%Y-%m-%dT%H:%MZ})"
