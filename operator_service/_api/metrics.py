"""Prometheus metrics. Those of feeders come from the database, so every process agrees on them."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from functools import cache
from typing import Any

from prometheus_client import CollectorRegistry, Histogram, disable_created_metrics, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from operator_service._monitoring import KINDS, FeederHealth, feeders_worst_first
from operator_service._records import DesignRecord, FeederStatus
from operator_service._service import Operator
from shared._wording import listed

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_Gauge = Callable[[FeederStatus], float | None]


def _of_current(value: Callable[[DesignRecord], float | None]) -> _Gauge:
    return lambda status: value(status.current_design) if status.current_design else None


def _of_calibration(value: Callable[[dict[str, Any]], float | None]) -> _Gauge:
    return lambda status: value(status.calibration) if status.calibration else None


def _gauges(now: datetime) -> dict[str, tuple[str, _Gauge]]:
    def age_s(time: datetime | None) -> float | None:
        return None if time is None else (now - time).total_seconds()

    return {
        "rules_age_seconds": (
            "Since the time that the published rules were designed for.",
            _of_current(lambda design: age_s(design.at)),
        ),
        "rules_remaining_seconds": (
            "Until the published rules expire; 0 without valid rules.",
            lambda s: max(0, -((s.current_design and age_s(s.current_design.valid_until)) or 0)),
        ),
        "design_duration_seconds": (
            "How long the last design took.",
            lambda status: status.last_design and status.last_design.duration_s,
        ),
        "design_ok": (
            "1 if the last design was published.",
            lambda status: status.last_design and status.last_design.status == "published",
        ),
        "data_coverage_ratio": (
            "The measured share of the published design's data.",
            _of_current(lambda design: design.coverage.get("measured_share")),
        ),
        "flagged_sites": (
            "Sites in whose readings the published design found spikes or a flipped sign.",
            _of_current(lambda design: len(design.coverage.get("flagged_sites", ()))),
        ),
        "design_notes": (
            "The published design's notes on its readings.",
            _of_current(lambda design: len(design.coverage.get("notes", ()))),
        ),
        "reading_age_seconds": (
            "Since the time of the newest reading.",
            lambda status: age_s(status.newest_reading and min(status.newest_reading, now)),
        ),
        "inverters_left_out": (
            "Inverters that the published design has no rule for.",
            _of_current(lambda design: len(design.left_out)),
        ),
        "model_unexplained": (
            "1 if the fitted model does not explain the measured voltages.",
            _of_calibration(lambda fit: fit["verdict"] == "unexplained"),
        ),
        "model_error_before_pu": (
            "RMS error of the feeder file's model against the measured voltages.",
            _of_calibration(lambda fit: fit["error_before_pu"] if fit["voltages"] else None),
        ),
        "model_error_after_pu": (
            "RMS error of the fitted model against the measured voltages.",
            _of_calibration(lambda fit: fit["error_after_pu"] if fit["voltages"] else None),
        ),
        "suspect_lines": (
            "Lines whose fitted impedance disagrees with the feeder file.",
            _of_calibration(lambda fit: len(fit["lines"])),
        ),
        "suspect_sensors": (
            "Voltage sensors that disagree with the fitted model.",
            _of_calibration(lambda fit: len(fit["suspect_sensors"])),
        ),
        "suspect_loads": (
            "Sites whose power readings the voltages contradict.",
            _of_calibration(lambda fit: len(fit["suspect_loads"])),
        ),
        "inverters_with_feedback": (
            "Inverters whose published rule takes their voltage.",
            lambda status: status.certificate["inverters"] if status.certificate else 0,
        ),
        "certificate_contraction_ratio": (
            "The loop's norm in the stability certificate.",
            lambda status: status.certificate["contraction"] if status.certificate else None,
        ),
        "agents_at_lower_gain": (
            "Agents that have lowered their gain to calm an oscillation.",
            lambda status: status.agents_at_lower_gain,
        ),
        "agents_on_format_1": (
            "Agents that need an upgrade to run feedback.",
            lambda status: status.agents_on_format_1,
        ),
        "feeder_stopped": ("1 while an admin has it stopped.", lambda status: status.stopped),
        "feeder_rolled_back": ("1 while a rollback holds.", lambda status: status.held),
    }


def _alert_metrics(feeders: Sequence[FeederHealth]) -> Iterator[Metric]:
    """What can change while an alert lasts is no label of `alert`: its wait would restart."""

    def gauge(name: str, meaning: str, *labels: str) -> GaugeMetricFamily:
        return GaugeMetricFamily(f"kernelvar_{name}", meaning, labels=labels)

    alerts = gauge(
        "alert", "The places at which it holds.", "feeder", "kind", "severity", "simulated"
    )
    since = gauge(
        "alert_since_timestamp_seconds", "When it began.", "feeder", "kind", "title", "where"
    )
    advice = gauge("alert_advice_info", "What to do about each kind.", "kind", "advice")
    normal = gauge("feeder_ok", "1 without alerts: controlled, and within the band.", "feeder")
    simulated = gauge("feeder_simulated", "1 if a lab made it.", "feeder")
    for feeder in feeders:
        name = feeder.status.feeder
        normal.add_metric([name], not feeder.alerts)
        simulated.add_metric([name], feeder.simulated)
        for alert in feeder.alerts:
            labels = [name, alert.kind, alert.severity, str(alert.simulated).lower()]
            alerts.add_metric(labels, len(alert.where))
            where = listed((f"{place.kind} {place.name}" for place in alert.where), 3)
            since.add_metric([name, alert.kind, alert.title, where], alert.since.timestamp())
    for name, kind in KINDS.items():
        advice.add_metric([name, kind.advice], 1)
    yield from (alerts, since, advice, normal, simulated)


class _FeederCollector(Collector):
    def __init__(self, operator: Operator) -> None:
        self._operator = operator

    def collect(self) -> Iterator[Metric]:
        operator = self._operator
        feeders = feeders_worst_first(operator)
        yield from _alert_metrics(feeders)
        statuses = [feeder.status for feeder in feeders]
        for name, (meaning, value_of) in _gauges(operator.clock.now()).items():
            gauge = GaugeMetricFamily(f"kernelvar_{name}", meaning, labels=["feeder"])
            for status in statuses:
                if (value := value_of(status)) is not None:
                    gauge.add_metric([status.feeder], float(value))
            yield gauge
        agents = GaugeMetricFamily("kernelvar_agents", "Agents by mode.", labels=["feeder", "mode"])
        designs = CounterMetricFamily(
            "kernelvar_designs", "Finished designs.", labels=["feeder", "outcome"]
        )
        for status in statuses:
            for family, counts in ((agents, status.agents), (designs, status.outcomes)):
                for label, count in counts.items():
                    family.add_metric([status.feeder, label], count)
        with operator.database.read() as connection:
            waiting = Counter(design.status for design in operator.designs.unfinished(connection))
        yield from (agents, designs)
        for state in ("queued", "running"):
            yield GaugeMetricFamily(f"kernelvar_designs_{state}", f"Now {state}.", waiting[state])


class Metrics:
    def __init__(self, operator: Operator) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._registry = CollectorRegistry()
        self._registry.register(_FeederCollector(operator))
        # Processes that share a port answer scrapes in turn, and each counts its own requests.
        self._process = str(os.getpid()) if operator.settings.processes > 1 else ""
        self._requests = Histogram(
            "kernelvar_request_seconds",
            "HTTP requests.",
            ["route", "status", "process"],
            buckets=(0.005, 0.025, 0.1, 0.5, 2.5, 10),
            registry=self._registry,
        )
        self._labelled = cache(self._requests.labels)

    def observe(self, route: str, status: int, duration_s: float) -> None:
        self._labelled(route, status, self._process).observe(duration_s)

    def render(self) -> bytes:
        return generate_latest(self._registry)
