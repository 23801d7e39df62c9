"""A small feeder and generated readings, for the tests of design and backtest."""

from datetime import UTC, datetime, timedelta
from functools import cache

import numpy as np

from feeder_lab._synthetic import synthetic_readings
from kernelvar import readings_from_frame
from kernelvar._backtest.conditions import GroundTruth, conditions_named
from kernelvar._backtest.simulated_readings import reported_readings
from kernelvar._design.objective.gap import gap_percent
from kernelvar._design.objective.objective import Objective
from kernelvar._design.objective.optimum import optimal_output
from kernelvar._design.outputs import rule_outputs_kvar
from kernelvar._feeder.feeder_file import parse_feeder
from kernelvar._snapshots.alignment import align

MIDNIGHT = datetime(2024, 6, 10, tzinfo=UTC)
NOON = MIDNIGHT + timedelta(hours=12)
HALF_HOUR = timedelta(minutes=30)
# A switch joins b and c, and two inverters share c, so G is singular.
LINES = [("src", "a", 0.3, 0.5), ("b", "a", 0.4, 0.4), ("b", "c", 0, 0), ("a", "d", 0.6, 0.3)]


def small_feeder(inverter=None, lines=LINES, **changes):
    sites = [("home", "a", None), ("one", "c", 220), ("two", "c", 110), ("three", "d", 330)]
    document = {
        "name": "small",
        "base_kv": 4.16,
        "base_kva": 1000,
        "source": {"bus": "src"},
        "lines": [
            {"id": f"{start}-{end}", "from": start, "to": end, "r_ohm": r_ohm, "x_ohm": x_ohm}
            for start, end, r_ohm, x_ohm in lines
        ],
        "sites": [
            {"id": site, "bus": bus, "nominal_load_kw": 120}
            | ({"inverter": {"kva": kva, **(inverter or {})}} if kva else {})
            for site, bus, kva in sites
        ],
        "flow_meters": ["src-a", "a-d"],
    }
    return parse_feeder(document | changes)


def day_of_readings(feeder, **options):
    return synthetic_readings(feeder, MIDNIGHT, 24 * 60, seed=1, **options)


def edited(feeder, readings, **columns):
    return readings_from_frame(readings.sites.assign(**columns), feeder)


def outputs_kvar(feeder, readings, design, rules=None):
    """The snapshots of the half hour after the design, and its outputs (N, T) in them."""
    ahead = align(feeder, readings, design.time, design.time + HALF_HOUR)
    return ahead, rule_outputs_kvar(feeder, ahead, rules or design.rules)


def gap_ahead(feeder, readings, design, rules=None):
    ahead, q_kvar = outputs_kvar(feeder, readings, design, rules)
    on_ac = not design.report.method.startswith("paper")
    objective = Objective(feeder, list(design.rules), ac=on_ac)
    scenarios = objective.scenarios(ahead)
    changes = [
        float(np.sum(objective.change(scenarios, q)))
        for q in (q_kvar / feeder.base_kva, optimal_output(objective, scenarios))
    ]
    return gap_percent(*changes)


def gaps(result):
    return {name: score.gap_percent for name, score in result.scores.items()}


@cache
def measured_readings(feeder, conditions="field"):
    """`day_of_readings` as meters and agents report it, with voltages, on a real feeder."""
    return reported_readings(
        GroundTruth(feeder, conditions_named(conditions)), day_of_readings(feeder)
    )
