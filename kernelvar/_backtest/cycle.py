"""The operator's design cycle, replayed for the controllers that have rules."""

import gzip
from collections import Counter
from dataclasses import dataclass, field
from datetime import datetime, timedelta

import numpy as np

from kernelvar._backtest.conditions import Conditions
from kernelvar._design import Design, curves_from_snapshots, design_from_snapshots
from kernelvar._errors import DesignError
from kernelvar._feeder import METHODS, Feeder
from kernelvar._grid import CalibrationReport
from kernelvar._snapshots import Snapshots
from shared._curve import Curve
from shared._rule import DESIGN_PERIOD_S, Rule
from shared._types import Indices
from shared._wording import listed

# The operator tunes the fallback curves with every design. They change little and seldom run.
_CURVES_LAST = timedelta(days=1)


@dataclass
class Cycle:
    """One method's designs over a backtest, and how the agents fared with them."""

    feeder: Feeder
    method: str
    conditions: Conditions
    designs: int = 0
    failures: list[str] = field(default_factory=list)
    rule_bytes: float | None = None  # the first design's mean, gzipped with its companions
    remote_inputs: list[tuple[str, ...]] = field(default_factory=list)  # of the last design's rules
    buses_outside_band: dict[str, None] = field(default_factory=dict)
    verdicts: Counter[str] = field(default_factory=Counter)
    calibration: CalibrationReport | None = None  # the last
    ruleless_minutes: int = 0
    # By why an agent did not run its rule as it was designed: the scored minutes of that.
    fallbacks: dict[str, set[int]] = field(default_factory=dict)
    curves: dict[str, Curve] = field(default_factory=dict)  # the newest
    _curves_at: datetime | None = None
    _in_force: Design | None = None

    def design(self, past: Snapshots, at: datetime) -> None:
        """A design that fails leaves the last in force."""
        settings = self.feeder.design.model_copy(update={"method": self.method})
        feeder, slow = (
            self.feeder.model_copy(update={"design": settings}),
            self.conditions.slow_meters,
        )
        try:
            design = design_from_snapshots(
                feeder,
                past,
                at,
                without_load_meter=feeder.inverters if slow else (),
                # In `linear` no input is ever missing: companions only weigh the download.
                companion=self.conditions.name != "linear" or not self.designs,
                curves=self._curves_at is None or at - self._curves_at >= _CURVES_LAST,
                linear=self.conditions.name == "linear",
            )
        except DesignError as error:
            self.failures.append(f"at {at.isoformat()}, {error}")
            self._calibrated(getattr(error, "calibration", None))
            return
        if self.rule_bytes is None:
            bodies = (rule.model_dump_json().encode() for rule in design.rules.values())
            self.rule_bytes = float(np.mean([len(gzip.compress(body)) for body in bodies]))
        self.designs += 1
        self.remote_inputs = [tuple(rule.remote_inputs) for rule in design.rules.values()]
        self.buses_outside_band |= dict.fromkeys(design.report.buses_outside_band)
        self._calibrated(design.report.calibration)
        self._in_force = design
        if curves := {site: rule.curve for site, rule in design.rules.items() if rule.curve}:
            self.curves, self._curves_at = curves, at

    def design_curves(self, past: Snapshots, at: datetime) -> None:
        try:
            design = curves_from_snapshots(self.feeder, past, at)
        except DesignError as error:
            self.failures.append(f"at {at.isoformat()}, {error}")
            return
        assert design.report is not None
        self.designs, self.curves = self.designs + 1, design.curves
        self.buses_outside_band |= dict.fromkeys(design.report.buses_outside_band)
        self._calibrated(design.report.calibration)

    def _calibrated(self, report: CalibrationReport | None) -> None:
        if report is not None:
            self.verdicts[report.verdict] += 1
            self.calibration = report

    def rules_at(self, at: datetime) -> dict[str, Rule]:
        """By site. Empty if none are valid."""
        rules = self._in_force.rules if self._in_force else {}
        return rules if all(at < rule.valid_until for rule in rules.values()) else {}

    def notes(self) -> list[str]:
        notes = []
        if self.failures:
            notes.append(
                f"{len(self.failures)} designs were not published; first {self.failures[0]}"
            )
        if self.ruleless_minutes:
            lacking = "valid rule" if self.method in METHODS else "tuned curve"
            notes.append(f"volt-var stood in for {self.ruleless_minutes} minutes with no {lacking}")
        if unexplained := self.verdicts["unexplained"]:
            notes.append(
                f"in {unexplained} of {self.verdicts.total()} designs the calibrated model could "
                "not explain the voltages, so any rules were cautious"
            )
        if too_few := self.verdicts["too-few"]:
            notes.append(
                f"{too_few} of {self.verdicts.total()} designs had too few voltages to calibrate on"
            )
        for reason, minutes in self.fallbacks.items():
            notes.append(
                f"in {len(minutes)} minutes some agent did not run its full rule: {reason}"
            )
        if buses := list(self.buses_outside_band):
            notes.append(f"the band cannot always be held at buses {listed(buses, 10)}")
        return notes


def period_starts(snapshots: Snapshots) -> Indices:
    """The start of each snapshot's design period, in epoch seconds."""
    return (
        snapshots.times.astype("datetime64[s]").astype(np.intp) // DESIGN_PERIOD_S * DESIGN_PERIOD_S
    )
