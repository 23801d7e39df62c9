"""Readings aligned on one time grid, with every value filled in."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from kernelvar._snapshots.plausibility import PlausibleRanges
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
    flagged_sites: tuple[str, ...] = Field(
        default=(), description="Spikes, frozen, or a flipped sign."
    )
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Voltages:
    """What S sites and V voltage meters measured at T times. NaN where nothing sound was read.

    A slow meter's mean stands at every snapshot of its interval. A span is the length of that
    interval, and 0 for an instant or a mean over one snapshot or less.
    """

    site_pu: Floats  # (T, S) the inverter's own sensor, where it has reported
    meter_pu: Floats  # (T, V)
    q_kvar: Floats  # (T, S) the inverter's output as `site_pu` was read; 0 without an inverter
    site_span_s: NDArray[np.int32]  # (T, S)
    meter_span_s: NDArray[np.int32]  # (T, V)
    load_span_s: NDArray[np.int32]  # (T, S) of the reading behind `Snapshots.load_kw`

    def take(self, rows: Indices | Flags | slice) -> "Voltages":
        return Voltages(**{name: array[rows] for name, array in vars(self).items()})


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
    voltages: Voltages | None = None  # None if no voltage was read
    supply_pu: Floats | None = None  # (T,) the source's voltage; None: as the feeder file has it
    # (T, K) for K regulators: where in its band each one stands, from -1 to 1. None: at 0.
    band_position: Floats | None = None
    plausible_ranges: PlausibleRanges | None = None  # what the meters were held to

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
        series: dict[str, Any] = {
            n: value[rows] for n, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, voltages=self.voltages and self.voltages.take(rows), **series)
