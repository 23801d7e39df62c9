"""The voltage at the source: measured where the readings have it, else from a file, else drawn."""

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from kernelvar._backtest.conditions import GroundTruth
from kernelvar._backtest.supply_file import Series, SupplyFile
from kernelvar._feeder import Feeder
from kernelvar._grid import BatchFlow, linear_model
from kernelvar._readings import Seconds
from kernelvar._snapshots import Snapshots
from shared._errors import InputError
from shared._types import Floats, Indices

Origin = Literal["measured", "file", "synthetic", "steady"]
ORIGINS: tuple[Origin, ...] = get_args(Origin)


@dataclass(frozen=True, eq=False)
class Supply:
    voltage_pu: Floats  # (T,)
    origin: Indices  # (T,) into ORIGINS
    file: str | None = None

    @classmethod
    def steady(cls, feeder: Feeder, minutes: int) -> "Supply":
        origin = np.full(minutes, ORIGINS.index("steady"))
        return cls(np.full(minutes, feeder.source.voltage_pu), origin)

    def take(self, rows: Indices) -> "Supply":
        return Supply(self.voltage_pu[rows], self.origin[rows], self.file)

    def minutes(self) -> dict[Origin, int]:
        """How many minutes have each origin, for those that occur."""
        counts = np.bincount(self.origin, minlength=len(ORIGINS)).tolist()
        return {origin: count for origin, count in zip(ORIGINS, counts, strict=True) if count}

    def describe(self) -> str:
        phrases = {
            "measured": "measured at the source",
            "file": f"from {self.file}",
            "synthetic": "synthetic",
            "steady": "steady at the feeder file's voltage",
        }
        counts = self.minutes()
        return ", ".join(
            phrases[origin] + (f" for {count:,} minutes" if len(counts) > 1 else "")
            for origin, count in counts.items()
        )


def choose_supply(
    ground_truth: GroundTruth,
    truth: Snapshots,
    seconds: Seconds,
    file: SupplyFile | None,
    first_reading_s: int,
) -> Supply:
    """The supply in each of the minutes that start at `seconds`."""
    unknown = np.full(len(seconds), np.nan)
    drawn = ground_truth.supply_pu(seconds)
    choices = np.array(
        [
            _measured(ground_truth, truth).at(seconds),
            unknown if file is None else file.at(seconds, ground_truth.file, first_reading_s),
            drawn if ground_truth.conditions.imperfect else unknown,
            drawn,
        ]
    )
    origin = np.isfinite(choices).argmax(axis=0)
    return Supply(choices[origin, np.arange(len(seconds))], origin, file.name if file else None)


def supply_notes(ground_truth: GroundTruth, scored: Supply) -> list[str]:
    """What the user may not expect of the supply. Refuses a file of the wrong times."""
    notes, origins, feeder = [], set(scored.minutes()), ground_truth.file
    if scored.file and origins == {"measured"}:
        notes.append(f"the readings have the source's voltage, so {scored.file} was not scored")
    elif scored.file and "file" not in origins:
        raise InputError(f"the supply in {scored.file} covers none of the scored times")
    if len(origins) > 1:
        notes.append(f"the supply is pieced together: {scored.describe()}")
    if origins != {"steady"} and not feeder.voltage_meters:
        notes.append(
            "the supply moves and no meter shows it; to try one, add "
            f'"voltage_meters": ["{feeder.source.bus}"] to the feeder file'
        )
    return notes


def _measured(ground_truth: GroundTruth, truth: Snapshots) -> Series:
    feeder, source = ground_truth.feeder, ground_truth.feeder.source
    if truth.voltages is None or source.bus not in feeder.voltage_meters:
        return Series(np.zeros(0, np.int64), np.zeros(0))
    column = feeder.voltage_meters.index(source.bus)
    read = truth.take(np.isfinite(truth.voltages.meter_pu[:, column]))
    assert read.voltages is not None
    supply_pu = read.voltages.meter_pu[:, column]
    if any(source.z1_ohm) and len(read):
        # The supply is behind the source's impedance, and the meter in front of it.
        p, q = (read.pv_kw - read.load_kw) / feeder.base_kva, -read.load_kvar / feeder.base_kva
        load = read.load_kw / feeder.base_kva
        nodes = BatchFlow(feeder).solve(p, q, supply_pu=supply_pu, load_pu=load).voltage_pu
        shown = (linear_model(ground_truth.file).meter_nodes @ nodes.T)[column]
        supply_pu = supply_pu + np.nan_to_num(supply_pu - shown)
    return Series(read.times.astype("datetime64[s]").astype(np.int64), supply_pu)
