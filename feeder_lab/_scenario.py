"""What sun, loads and supply do, minute by minute: generated, or replayed from readings."""

from datetime import UTC, datetime, timedelta
from typing import NamedTuple, Protocol
from zoneinfo import ZoneInfo

import numpy as np

from feeder_lab._synthetic import Profiles, synthetic_profiles, synthetic_readings
from kernelvar._backtest import GroundTruth, Plant
from kernelvar._design import history_start
from kernelvar._feeder import Feeder
from kernelvar._readings import Readings
from kernelvar._snapshots import align
from shared._errors import InputError
from shared._lockstep import EPOCH
from shared._rule import DESIGN_PERIOD_S
from shared._types import Flags, Floats

MINUTE = timedelta(minutes=1)
DESIGN_PERIOD = timedelta(seconds=DESIGN_PERIOD_S)

_HISTORY = timedelta(days=2)
_CHUNK_MINUTES = 360


class Minute(NamedTuple):
    """What truly happens. Arrays have a value for each site of the feeder."""

    start: datetime
    supply_pu: float
    load_kw: Floats
    load_kvar: Floats
    pv_kw: Floats
    metered: Flags  # False: the site's meter sends nothing
    flow_kw: dict[str, float]  # by line, where flows were measured


class Scenario(Protocol):
    """Its readings are the true loads and PV, before any meter of its `ground_truth` reads them."""

    ground_truth: GroundTruth
    synthetic: bool
    end: datetime | None

    def default_start(self) -> datetime: ...

    def history(self, start: datetime) -> Readings:
        """What the first design may draw on."""

    def readings(self, start: datetime, end: datetime) -> Readings:
        """What to score a run on."""

    def minute(self, start: datetime) -> Minute: ...


def synthetic_history_start(feeder: Feeder, start: datetime) -> datetime:
    return max(start - _HISTORY, history_start(feeder, start))


class SyntheticScenario:
    synthetic = True
    end: datetime | None = None

    def __init__(self, ground_truth: GroundTruth) -> None:
        self.ground_truth, self._feeder, self._seed = (
            ground_truth,
            ground_truth.file,
            ground_truth.seed,
        )
        self._chunk: tuple[int, Profiles] | None = None

    def default_start(self) -> datetime:
        return datetime(2025, 6, 21, 11, tzinfo=ZoneInfo(self._feeder.timezone)).astimezone(UTC)

    def history(self, start: datetime) -> Readings:
        return self.readings(start, start)

    def readings(self, start: datetime, end: datetime) -> Readings:
        # Tuned curves are trained on earlier days, from which slow meters' loads are guessed too.
        first = synthetic_history_start(self._feeder, start)
        return synthetic_readings(self._feeder, first, (end - first) // MINUTE, seed=self._seed)

    def minute(self, start: datetime) -> Minute:
        second = int(start.timestamp())
        number, row = divmod(second // 60, _CHUNK_MINUTES)
        if self._chunk is None or self._chunk[0] != number:
            first = start - row * MINUTE
            made = synthetic_profiles(self._feeder, first, _CHUNK_MINUTES, seed=self._seed)
            self._chunk = number, made
        profiles = self._chunk[1]
        return Minute(
            start,
            float(self.ground_truth.supply_pu([second])[0]),
            profiles.load_kw[row],
            profiles.load_kvar[row],
            profiles.pv_kw[row],
            np.ones(len(self._feeder.sites), dtype=bool),
            {},
        )


class ReplayScenario:
    """A slow meter's value holds for its interval. Through a gap it holds too, but is not sent."""

    synthetic = False

    def __init__(self, ground_truth: GroundTruth, readings: Readings) -> None:
        self.ground_truth = ground_truth
        self._feeder = feeder = ground_truth.file
        self._readings = readings
        self._snapshots = align(feeder, readings)
        if not len(self._snapshots):
            raise InputError(f"the readings hold nothing for the sites of {feeder.name!r}")
        self._plant = Plant(ground_truth, self._snapshots)
        self._first = datetime.fromtimestamp(int(self._plant.seconds[0]), UTC)
        self._end = datetime.fromtimestamp(int(self._plant.seconds[-1]), UTC) + MINUTE
        self.end: datetime | None = self._end
        sent = set(readings.flows["line"].unique()) if len(readings.flows) else set()
        self._flows = {line: n for n, line in enumerate(feeder.flow_meters) if line in sent}

    def default_start(self) -> datetime:
        """Late morning after two days of history, or as near to that as the readings allow."""
        local = self._first.astimezone(ZoneInfo(self._feeder.timezone))
        for days in (2, 1, 0):
            morning = local.replace(hour=11, minute=0, second=0) + timedelta(days=days)
            if self._first + 60 * MINUTE <= morning <= self._end - 60 * MINUTE:
                return morning.astimezone(UTC)
        middle = self._first + (self._end - self._first) / 2
        return max(self._first, floor_time(middle, DESIGN_PERIOD))

    def check_covers(self, start: datetime) -> None:
        if not self._first <= start < self._end:
            zone = ZoneInfo(self._feeder.timezone)
            times = [t.astimezone(zone).isoformat() for t in (start, self._first, self._end)]
            raise InputError("cannot start at {}: the readings run from {} to {}".format(*times))

    def history(self, start: datetime) -> Readings:
        first_design = floor_time(start, DESIGN_PERIOD)
        return self._readings.between(history_start(self._feeder, first_design), start)

    def readings(self, start: datetime, end: datetime) -> Readings:
        return self._readings

    def minute(self, start: datetime) -> Minute:
        snapshots, plant, second = self._snapshots, self._plant, int(start.timestamp())
        index = max(int(np.searchsorted(plant.seconds, second, side="right")) - 1, 0)
        row, current = plant.rows[index], plant.seconds[index] == second
        flows = {line: float(snapshots.flow_kw[row, n]) for line, n in self._flows.items()}
        return Minute(
            start,
            float(plant.supply.voltage_pu[index]),
            snapshots.load_kw[row],
            snapshots.load_kvar[row],
            snapshots.pv_kw[row],
            snapshots.measured[row] & current,
            flows if current else {},
        )


def floor_time(time: datetime, step: timedelta) -> datetime:
    """The last multiple of `step` since 1970, in UTC."""
    return EPOCH + (time - EPOCH) // step * step
