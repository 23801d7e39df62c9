"""How each feeder is doing: one list of alerts for the pages, the API and the metrics."""

from operator_service._monitoring.alerts import KINDS, RANK
from operator_service._monitoring.effect import (
    ONE_AT_A_TIME,
    Effect,
    estimate_effect,
    load_snapshots,
    reported_until,
    sampling_minutes,
    whole_minutes,
)
from operator_service._monitoring.health import (
    FeederHealth,
    feeder_health,
    feeders_worst_first,
    heard_since,
    is_simulated,
)
from operator_service._monitoring.inspector import keep_inspecting
from operator_service._monitoring.measurements import site_minutes, voltage_envelope

__all__ = [
    "KINDS",
    "ONE_AT_A_TIME",
    "RANK",
    "Effect",
    "FeederHealth",
    "estimate_effect",
    "feeder_health",
    "feeders_worst_first",
    "heard_since",
    "is_simulated",
    "keep_inspecting",
    "load_snapshots",
    "reported_until",
    "sampling_minutes",
    "site_minutes",
    "voltage_envelope",
    "whole_minutes",
]
