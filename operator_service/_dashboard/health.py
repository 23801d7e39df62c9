"""What is wrong with each feeder and inverter, and so which to show first."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import IntEnum
from typing import NamedTuple

from kernelvar._grid.feeder import Feeder
from kernelvar._report.numbers import counted
from operator_service._dashboard.formats import duration
from operator_service._dashboard.measurements import voltage_ranges
from operator_service._records import FeederStatus, InverterStatus
from operator_service._service import Operator
from operator_service._store.feeders import FeederState

_LOW_COVERAGE = 0.8
_STATES_WORST_FIRST = ("offline", "fallback", "unseen", "local", "rule")
_AGENT_PROBLEMS = {
    "offline": "offline",
    "fallback": "in fallback",
    "local": "on a companion rule",
    "unseen": "never heard from",
}


class Severity(IntEnum):
    NOTE = 1
    WARNING = 2
    FAULT = 3  # the rules are not in control, or their model is wrong
    OUTSIDE_BAND = 4


class Problem(NamedTuple):
    severity: Severity
    text: str

    @property
    def style(self) -> str:
        return {Severity.NOTE: "note", Severity.WARNING: "warn"}.get(self.severity, "bad")


@dataclass(frozen=True)
class FeederHealth:
    status: FeederStatus
    model: Feeder
    voltage_pu: tuple[float, float] | None  # the lowest and highest that agents measure now
    now: datetime

    @property
    def band(self) -> tuple[float, float]:
        return self.model.objective.voltage_band_pu

    @property
    def excess_pu(self) -> float:
        """How far the worst voltage is outside the band. Negative while there is room."""
        if self.voltage_pu is None:
            return -1.0
        return max(self.band[0] - self.voltage_pu[0], self.voltage_pu[1] - self.band[1])

    @property
    def rules_age(self) -> timedelta | None:
        """Since the end of the readings that they were made from, even after a rollback."""
        design = self.status.current_design
        return None if design is None else self.now - design.at

    @property
    def coverage(self) -> float | None:
        """The share of the current design's data that was measured."""
        design = self.status.current_design
        return design.report["coverage"]["measured_share"] if design and design.report else None

    @property
    def problems(self) -> list[Problem]:
        """Worst first."""
        found = [*self._rule_problems(), *self._agent_problems(), *self._data_problems()]
        found += self._loop_problems()
        if self.excess_pu > 0:
            found.append(Problem(Severity.OUTSIDE_BAND, "Voltage outside the band"))
        return sorted(found, key=lambda problem: -problem.severity)

    def _rule_problems(self) -> Iterator[Problem]:
        status, design = self.status, self.status.current_design
        if status.stopped:
            yield Problem(Severity.FAULT, "Stopped")
        if design is None or design.valid_until is None:
            yield Problem(Severity.FAULT, "No rules yet")
        elif design.valid_until <= self.now:
            since = duration(self.now - design.valid_until)
            yield Problem(Severity.FAULT, f"Rules expired {since} ago")
        if status.last_design and status.last_design.status != "published":
            yield Problem(Severity.WARNING, f"Last design {status.last_design.status}")
        if design and design.left_out:
            yield Problem(Severity.WARNING, f"{counted(len(design.left_out), 'inverter')} left out")
        if status.held:
            yield Problem(Severity.NOTE, "Rolled back")

    def _agent_problems(self) -> Iterator[Problem]:
        for state, text in _AGENT_PROBLEMS.items():
            if count := self.status.agents[state]:
                severity = Severity.WARNING
                if state == "local":
                    severity = Severity.NOTE
                elif state == "offline" and count == self.status.inverters:
                    severity = Severity.FAULT
                yield Problem(severity, f"{counted(count, 'agent')} {text}")

    def _loop_problems(self) -> Iterator[Problem]:
        status, fit = self.status, self.status.calibration
        if fit and fit["verdict"] == "unexplained":
            yield Problem(Severity.FAULT, "Voltages unexplained")
        for key, noun in (
            ("suspect_sensors", "suspect sensor"),
            ("suspect_loads", "suspect meter"),
        ):
            if fit and fit[key]:
                yield Problem(Severity.NOTE, counted(len(fit[key]), noun))
        if status.feedback_withheld:
            yield Problem(Severity.WARNING, "Feedback withheld")
        if count := status.agents_at_lower_gain:
            yield Problem(Severity.WARNING, f"{counted(count, 'agent')} at lower gain")
        if fit and (count := status.agents_on_format_1):
            yield Problem(Severity.NOTE, f"{counted(count, 'agent')} to upgrade")

    def _data_problems(self) -> Iterator[Problem]:
        newest = self.status.newest_reading
        if newest is None:
            yield Problem(Severity.WARNING, "No readings")
        elif self.now - newest > timedelta(minutes=self.model.design.max_data_age_minutes):
            yield Problem(Severity.WARNING, f"No readings for {duration(self.now - newest)}")
        if self.coverage is not None and self.coverage < _LOW_COVERAGE:
            yield Problem(Severity.WARNING, "Low data coverage")


def heard_since(operator: Operator, now: datetime) -> datetime:
    """A measurement from before this time no longer says how things are."""
    return now - timedelta(seconds=operator.settings.offline_after_s)


def feeder_health(operator: Operator, feeder: FeederState) -> FeederHealth:
    now = operator.clock.now()
    voltage_pu = voltage_ranges(operator.database, heard_since(operator, now)).get(feeder.id)
    model = operator.feeders.model(feeder)
    return FeederHealth(operator.status.feeder(feeder), model, voltage_pu, now)


def feeders_worst_first(operator: Operator) -> list[FeederHealth]:
    now = operator.clock.now()
    statuses = {status.feeder: status for status in operator.status.feeders()}
    voltages = voltage_ranges(operator.database, heard_since(operator, now))
    feeders = [
        FeederHealth(
            statuses[state.name], operator.feeders.model(state), voltages.get(state.id), now
        )
        for state in operator.feeders.all()
        if state.name in statuses
    ]

    def badness(health: FeederHealth) -> tuple[float, list[Severity], float]:
        severities = [problem.severity for problem in health.problems]
        return max(health.excess_pu, 0), severities, health.excess_pu

    return sorted(feeders, key=badness, reverse=True)


def current_voltage(inverter: InverterStatus, since: datetime) -> float | None:
    tick = inverter.telemetry
    if tick is None or inverter.state == "offline" or tick.time < since:
        return None
    return tick.voltage_pu


def inverters_worst_first(operator: Operator, feeder: FeederState) -> list[InverterStatus]:
    low, high = operator.feeders.model(feeder).objective.voltage_band_pu
    since = heard_since(operator, operator.clock.now())

    def goodness(inverter: InverterStatus) -> tuple[float, int, float, bool]:
        voltage = current_voltage(inverter, since)
        room = 0 if voltage is None else min(0, voltage - low, high - voltage)
        share = inverter.telemetry.feedback_share if inverter.telemetry else None
        state = _STATES_WORST_FIRST.index(inverter.state)
        return room, state, 1 if share is None else share, inverter.left_out is None

    return sorted(operator.status.inverters(feeder), key=goodness)
