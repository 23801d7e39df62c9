"""The check before publishing lets good rules through, and stops bad ones."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from feeder_lab._synthetic import synthetic_readings
from kernelvar import backtest, design_rules, evaluate_rule
from kernelvar._design import training
from kernelvar._design.holdout import unseen_blocks
from kernelvar._errors import DesignRefusedError
from kernelvar._snapshots.alignment import align
from tests.kernelvar.support import (
    MIDNIGHT,
    NOON,
    day_of_readings,
    edited,
    gaps,
    measured_readings,
    small_feeder,
)

pytestmark = pytest.mark.slow

FEEDER = small_feeder(voltage_meters=["src"])
READINGS = day_of_readings(FEEDER)


def spoil(monkeypatch, learner, index):
    """Add the rating to the rules or to a set of companions, as a bug in training might."""
    learn = getattr(training, learner)

    def spoilt(*arguments):
        fits, rest = learn(*arguments)
        fit = fits[index]
        fits[index] = replace(fit, b=fit.b + np.array([220, 110, 330]))
        return fits, rest

    monkeypatch.setattr(training, learner, spoilt)


def test_five_quiet_minutes_do_not_sway_it():
    # A rule without inputs cannot see that the load pauses, and does harm in those minutes.
    feeder, table = small_feeder(design={"inputs": []}), READINGS.sites
    busy = 1.0 * (table["time"] < NOON - timedelta(minutes=5))
    readings = edited(feeder, READINGS, load_kw=100 * busy, load_kvar=50 * busy, pv_kw=0.0)
    check = design_rules(feeder, readings, NOON).report.check
    assert check.cost_rules < check.cost_none


def test_it_passes_local_rules_from_meters_that_report_once_a_day():
    noon = NOON + timedelta(days=1)
    result = backtest(
        FEEDER,
        synthetic_readings(FEEDER, MIDNIGHT, 2 * 24 * 60, seed=1),
        start=noon,
        end=noon + timedelta(hours=1),
        controllers=["rules-local"],
        conditions="sparse",
    )
    summary = result.summary()["controllers"]["rules-local"]
    assert (summary["designs"], summary["failed_designs"]) == (2, 0)
    assert gaps(result)["rules-local"] < 10


@pytest.mark.parametrize("learner", ["learn_rules", "learn_loop_rules"])
def test_rules_that_do_worse_than_no_control_are_refused(monkeypatch, learner):
    closed = learner == "learn_loop_rules"
    spoil(monkeypatch, learner, 0)
    with pytest.raises(DesignRefusedError, match="worse than no control") as refusal:
        design_rules(FEEDER, measured_readings(FEEDER) if closed else READINGS, NOON)
    assert (refusal.value.calibration is not None) == closed


def test_rules_that_suit_only_what_they_were_trained_on_are_refused():
    feeder, table = small_feeder(design={"inputs": []}), READINGS.sites
    past = align(feeder, READINGS, None, NOON)
    unseen = table["time"].dt.tz_localize(None).isin(past.times[unseen_blocks(past)])
    readings = edited(
        feeder, READINGS, load_kw=100.0, load_kvar=np.where(unseen, -60, 50), pv_kw=0.0
    )
    with pytest.raises(DesignRefusedError, match="worse than no control"):
        design_rules(feeder, readings, NOON)


def test_a_companion_that_does_worse_than_no_control_gives_no_vars(monkeypatch):
    spoil(monkeypatch, "learn_loop_rules", 2)
    design = design_rules(FEEDER, measured_readings(FEEDER), NOON)
    assert "an agent that loses its voltage will give no vars" in design.report.warnings[-1]
    assert evaluate_rule(design.rules["one"], {"pv_kw": 100.0}) == 0
    assert "voltage_pu" in design.rules["one"].local.inputs
