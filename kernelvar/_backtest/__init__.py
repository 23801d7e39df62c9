"""Replaying readings under several controllers."""

from kernelvar._backtest.conditions import Conditions, ConditionsName, GroundTruth, conditions_named
from kernelvar._backtest.controllers.tuned import TUNED
from kernelvar._backtest.cycle import period_starts
from kernelvar._backtest.plant import TICKS_S, Plant, minutes_of
from kernelvar._backtest.record import BacktestRecord, Score
from kernelvar._backtest.result import Backtest
from kernelvar._backtest.run import BASELINES, DEFAULT_CONTROLLERS, backtest, record_backtest
from kernelvar._backtest.simulated_readings import interval_means, reported_readings
from kernelvar._backtest.window import Hours, midnight_before, parse_hours, resolve_time

__all__ = [
    "BASELINES",
    "DEFAULT_CONTROLLERS",
    "TICKS_S",
    "TUNED",
    "Backtest",
    "BacktestRecord",
    "Conditions",
    "ConditionsName",
    "GroundTruth",
    "Hours",
    "Plant",
    "Score",
    "backtest",
    "conditions_named",
    "interval_means",
    "midnight_before",
    "minutes_of",
    "parse_hours",
    "period_starts",
    "record_backtest",
    "reported_readings",
    "resolve_time",
]
