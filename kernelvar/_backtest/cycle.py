"""The operator's design cycle, replayed for the controllers that have rules."""

import gzip
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np

from kernelvar._design.designer import design_from_snapshots, history_start
from kernelvar._design.outputs import rule_outputs_kvar
from kernelvar._design.result import Design
from kernelvar._errors import DesignError
from kernelvar._grid.feeder import Feeder
from kernelvar._readings.align import align
from kernelvar._readings.snapshots import Snapshots
from kernelvar._readings.table import Readings
from shared._types import Floats, Indices

PERIOD_S = 30 * 60


@dataclass
class Cycle:
    """One method's designs over a backtest."""

    q_kvar: Floats  # (N, T), NaN where no rule was in force
    designs: int = 0
    failures: list[str] = field(default_factory=list)
    rule_bytes: float | None = None  # the first design's mean, gzipped with the local companion
    buses_outside_band: dict[str, None] = field(default_factory=dict)
    _in_force: Design | None = None

    def publish(self, design: Design) -> None:
        if self.rule_bytes is None:
            bodies = (rule.model_dump_json().encode() for rule in design.rules.values())
            self.rule_bytes = float(np.mean([len(gzip.compress(body)) for body in bodies]))
        self.designs += 1
        self.buses_outside_band |= dict.fromkeys(design.report.buses_outside_band)
        self._in_force = design

    def apply(self, feeder: Feeder, at: datetime, snapshots: Snapshots, columns: Indices) -> None:
        rules = self._in_force.rules if self._in_force else {}
        if rules and all(at < rule.valid_until for rule in rules.values()):
            self.q_kvar[:, columns] = rule_outputs_kvar(feeder, snapshots.take(columns), rules)


def period_starts(snapshots: Snapshots) -> Indices:
    """The start of each snapshot's design period, in epoch seconds."""
    return snapshots.times.astype("datetime64[s]").astype(np.intp) // PERIOD_S * PERIOD_S


def replay_cycles(
    feeder: Feeder,
    history: Readings,
    scored: Snapshots,
    methods: Sequence[str],
    advance: Callable[[], None],
) -> dict[str, Cycle]:
    """Design at the start of every scored period. A failed design leaves the last in force."""
    shape = (len(feeder.inverters), len(scored))
    cycles = {method: Cycle(np.full(shape, np.nan)) for method in methods}
    starts = period_starts(scored)
    for start in np.unique(starts) if methods else ():
        at = datetime.fromtimestamp(int(start), UTC)
        past = align(feeder, history, history_start(feeder, at), at)
        for method, cycle in cycles.items():
            settings = feeder.design.model_copy(update={"method": method})
            variant = feeder.model_copy(update={"design": settings})
            try:
                # Inputs never go stale here, so a companion is needed only to weigh the download.
                cycle.publish(design_from_snapshots(variant, past, at, companion=not cycle.designs))
            except DesignError as error:
                cycle.failures.append(f"at {at.isoformat()}, {error}")
            cycle.apply(feeder, at, scored, np.flatnonzero(starts == start))
            advance()
    return cycles
