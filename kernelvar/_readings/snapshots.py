"""Readings aligned on one time grid, with every value filled in."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from shared._types import Flags, Floats, Indices, Times


class Coverage(BaseModel):
    """How much of a design's data was measured."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    measured_share: float = Field(description="Of all sites in all snapshots.")
    newest_reading: AwareDatetime | None
    time_share: float = Field(
        default=1.0, description="Of the time from the first snapshot to the last that has one."
    )
    snapshots: int = 0
    snapshots_kept_out: int = Field(default=0, description="Too suspect to train on.")
    step_s: int = 60
    sites_without_load: tuple[str, ...] = ()
    sites_without_pv: tuple[str, ...] = ()
    sites_on_power_factor: tuple[str, ...] = ()
    flagged_sites: tuple[str, ...] = Field(default=(), description="Spikes or a flipped sign.")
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

    @classmethod
    def empty(cls, site_ids: Sequence[str], flow_meters: int) -> "Snapshots":
        none = np.zeros((0, len(site_ids)))
        times, flows = np.zeros(0, dtype="datetime64[s]"), np.zeros((0, flow_meters))
        coverage = Coverage(
            measured_share=0, newest_reading=None, time_share=0, sites_without_load=tuple(site_ids)
        )
        return cls(times, 60, none, none, none, flows, none > 0, np.zeros(0, dtype=bool), coverage)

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
