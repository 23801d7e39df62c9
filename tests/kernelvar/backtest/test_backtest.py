"""The conditions `linear`, and what all conditions share."""

from datetime import timedelta
from functools import partial

import numpy as np
import pandas as pd
import pytest

from kernelvar import InputError, backtest, read_feeder, read_readings
from kernelvar._backtest.controllers.baselines import volt_var_output
from kernelvar._backtest.window import resolve_time, within_hours
from kernelvar._design.objective.objective import Objective
from kernelvar._snapshots.alignment import align
from shared._inverter import volt_var_kvar
from tests.kernelvar.backtest.support import setpoints_of
from tests.kernelvar.support import MIDNIGHT, NOON, day_of_readings, edited, gaps, small_feeder

FEEDER = small_feeder()
READINGS = day_of_readings(FEEDER)
linear = partial(backtest, conditions="linear")


@pytest.fixture(scope="module")
def result():
    return linear(FEEDER, READINGS, start=NOON, hours="11-14")


@pytest.mark.slow
def test_controllers_rank_as_the_method_says(result):
    gap = gaps(result)
    assert (gap["optimal"], gap["none"]) == (0, pytest.approx(100))
    assert 0 <= gap["rules"] < gap["stale"] / 3
    assert max(gap["paper-linear"], gap["paper-gaussian"]) < 25
    assert result.scores["rules"].ac_objective < result.scores["none"].ac_objective
    assert result.summary()["scored_minutes"] == 120
    assert result.summary()["controllers"]["rules"]["designs"] == 4
    assert "central" not in gap


@pytest.mark.slow
def test_reactive_energy_is_that_of_the_setpoints(result):
    kvarh = setpoints_of(result, "rules").abs().to_numpy().sum() / 60
    assert result.scores["rules"].reactive_kvarh == pytest.approx(kvarh)


def test_stale_is_the_optimum_of_five_minutes_before():
    night = linear(FEEDER, READINGS, hours=(1, 2), controllers=["optimal", "stale"])
    optimal, stale = (setpoints_of(night, name).to_numpy() for name in ("optimal", "stale"))
    assert stale[5:] == pytest.approx(optimal[:-5])
    assert stale[0].any()


def test_volt_var_is_at_its_equilibrium():
    feeder = small_feeder(base_kv=2.0)
    objective = Objective(feeder, list(feeder.inverters))
    scenarios = objective.scenarios(align(feeder, READINGS))
    q = volt_var_output(objective, scenarios)
    voltage = objective.model.site_nodes[objective.columns] @ objective.voltages(scenarios, q)
    assert q.any()
    curve = scenarios.clip(volt_var_kvar(voltage, objective.rating[:, None]))
    assert q == pytest.approx(curve, abs=1e-7)


@pytest.mark.slow
def test_applied_setpoints_score_as_the_controller_that_made_them(result):
    applied = {"field": setpoints_of(result, "rules").tz_convert("UTC")}
    options = {"start": NOON, "controllers": [], "applied": applied}
    again = linear(FEEDER, READINGS, hours="11-14", **options)
    assert again.scores["field"] == result.scores["rules"]
    with pytest.raises(InputError, match="no value for site 'one' at 2024-06-10T14:00"):
        linear(FEEDER, READINGS, hours="11-15", **options)


@pytest.mark.slow
def test_rules_hold_a_band_that_the_objective_alone_would_leave():
    def minutes_outside(band):
        feeder = small_feeder(objective={"voltage_weight": 0.001, "voltage_band_pu": band})
        return linear(feeder, READINGS, hours="11-14", controllers=["rules", "optimal"]).scores

    free = minutes_outside([0.9, 1.1])
    ceiling = free["optimal"].max_voltage_pu - 0.005
    held = minutes_outside([0.9, ceiling])
    assert [score.minutes_outside_band for score in held.values()] == [0, 0]


@pytest.mark.parametrize("conditions", ["linear", "exact"])
@pytest.mark.slow
def test_volt_var_stands_in_until_there_is_a_rule(conditions):
    span = {"start": MIDNIGHT, "end": MIDNIGHT + timedelta(hours=1)}
    early = backtest(FEEDER, READINGS, **span, controllers=["rules"], conditions=conditions)
    assert "rules: volt-var stood in for 30 minutes with no valid rule" in early.notes
    assert early.summary()["controllers"]["rules"]["failed_designs"] == 1


@pytest.mark.parametrize("conditions", ["linear", "exact"])
def test_an_idle_feeder_has_no_gap(conditions):
    idle = edited(FEEDER, READINGS, load_kw=0.0, load_kvar=0.0, pv_kw=0.0)
    result = backtest(FEEDER, idle, hours="11-12", controllers=["none"], conditions=conditions)
    assert result.scores["none"].gap_percent is None
    assert any("no gap" in note for note in result.notes)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"controllers": ["best"]}, "unknown controller 'best'"),
        ({"start": "2030-01-01"}, "nothing to score"),
        ({"start": NOON, "end": NOON}, "must be after"),
        ({"start": "noon"}, "not a time"),
        ({"hours": "11"}, "not a range of hours"),
        ({"hours": "11-25"}, "from 0 to 24"),
        ({"conditions": "wet"}, "unknown conditions 'wet'; choose from linear, exact"),
        ({"seed": -1}, "the seed must be a whole number"),
        ({"conditions": "linear", "supply": "supply.csv"}, "supply is steady"),
        ({"applied": {"x": pd.DataFrame({"one": [0.0]})}}, "index of times with a UTC offset"),
    ],
)
def test_mistakes_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        backtest(FEEDER, READINGS, **options)


def test_times_are_in_the_feeders_zone_unless_they_carry_an_offset():
    feeder = small_feeder(timezone="Europe/Berlin")
    assert resolve_time("2024-06-10T14:00", feeder) == resolve_time("2024-06-10T12:00Z", feeder)
    with pytest.raises(InputError, match="clocks change"):
        resolve_time("2024-10-27T02:30", feeder)
    times = np.array(["2024-06-10T09:00", "2024-06-10T11:00", "2024-06-10T23:00"], "datetime64[s]")
    assert within_hours(times, "11-12", feeder).tolist() == [True, False, False]
    assert within_hours(times, "11-12Z", feeder).tolist() == [False, True, False]
    assert within_hours(times, "22-2", feeder).tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("case", "stale", "volt_var"),
    [("ieee13", 2.87, 55.5), ("baran33", 1.69, 71.8), ("ieee123", 2.71, 98.5)],
)
@pytest.mark.slow
def test_baselines_on_the_reference_cases(reference_data, case, stale, volt_var):
    feeder = read_feeder(reference_data / "cases" / case / "feeder.json")
    readings = read_readings(reference_data / "cases" / case / "readings.csv.gz", feeder)
    controllers = ["stale", "volt-var"]
    result = linear(feeder, readings, start="2023-06-23", hours="11-18", controllers=controllers)
    assert result.scores["stale"].gap_percent == pytest.approx(stale, abs=0.01)
    assert result.scores["volt-var"].gap_percent == pytest.approx(volt_var, abs=0.06)
