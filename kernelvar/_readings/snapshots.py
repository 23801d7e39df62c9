"""Readings aligned on one time grid, with every value filled in."""

from dataclasses import dataclass

from pydantic import AwareDatetime, BaseModel, ConfigDict

from shared._types import Flags, Floats, Indices, Times


class Coverage(BaseModel):
    """How much of a design's data was measured."""

    model_config = ConfigDict(frozen=True)

    measured_share: float
    newest_reading: AwareDatetime | None
    sites_without_load: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Snapshots:
    """The whole feeder at T times, for S sites and F flow meters in the feeder file's order."""

    times: Times  # (T,) UTC seconds, ascending; times at which nothing was measured are absent
    step_s: int  # how long a snapshot stands for
    load_kw: Floats  # (T, S)
    load_kvar: Floats  # (T, S)
    pv_kw: Floats  # (T, S)
    flow_kw: Floats  # (T, F)
    measured: Flags  # (T, S) False where a site's values are estimates
    trainable: Flags  # (T,) False where a snapshot is too suspect to train on
    coverage: Coverage

    def __len__(self) -> int:
        return len(self.times)

    def take(self, rows: Indices | Flags | slice) -> "Snapshots":
        return Snapshots(
            self.times[rows],
            self.step_s,
            self.load_kw[rows],
            self.load_kvar[rows],
            self.pv_kw[rows],
            self.flow_kw[rows],
            self.measured[rows],
            self.trainable[rows],
            self.coverage,
        )
