"""The readings that a design may use."""

from datetime import UTC, datetime, timedelta

from kernelvar._errors import DesignRefusedError
from kernelvar._feeder import Feeder
from kernelvar._readings import Readings
from kernelvar._snapshots import Snapshots, align
from shared._errors import InputError

MIN_SNAPSHOTS = 10

# Site-minutes that one design reads at most. A large feeder's history is shortened to fit.
_MAX_HISTORY = 3_000_000


def history_start(feeder: Feeder, at: datetime) -> datetime:
    """A design at `at` reads only readings from this time up to `at`."""
    affordable_days = max(1, _MAX_HISTORY // (len(feeder.sites) * 24 * 60))
    return at - timedelta(days=min(feeder.design.history_days, affordable_days))


def history_before(feeder: Feeder, readings: Readings, at: datetime) -> tuple[datetime, Snapshots]:
    """`at` in UTC, and the snapshots that a design at that time reads."""
    if at.utcoffset() is None:
        raise InputError("the design time needs a UTC offset")
    at = at.astimezone(UTC)
    return at, align(feeder, readings, history_start(feeder, at), at)


def usable_snapshots(feeder: Feeder, snapshots: Snapshots, at: datetime) -> Snapshots:
    """The snapshots that are fit to train on, if there are enough and they are recent enough."""
    settings, coverage = feeder.design, snapshots.coverage
    usable = snapshots if snapshots.trainable.all() else snapshots.take(snapshots.trainable)
    if len(usable) < MIN_SNAPSHOTS:
        raise DesignRefusedError(
            f"the data is too thin: a design needs usable readings at {MIN_SNAPSHOTS} times or "
            f"more, and there are {len(usable)} from {history_start(feeder, at).isoformat()} "
            f"to {at.isoformat()}"
        )
    if coverage.measured_share < settings.min_coverage:
        raise DesignRefusedError(
            f"the data is too thin: {coverage.measured_share:.0%} of it was measured and "
            f"design.min_coverage is {settings.min_coverage:.0%}"
        )
    age_minutes = (at.timestamp() - usable.times[-1].astype("datetime64[s]").astype(float)) / 60
    if age_minutes > settings.max_data_age_minutes:
        raise DesignRefusedError(
            f"the data is too old: the newest usable reading is {age_minutes:.0f} minutes old and "
            f"design.max_data_age_minutes is {settings.max_data_age_minutes:.0f}"
        )
    return usable
