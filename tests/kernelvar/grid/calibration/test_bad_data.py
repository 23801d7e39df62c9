"""Faulty meters are named and left out; another feeder is not explained."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from kernelvar._design.calibrating import calibrate
from tests.kernelvar.grid.calibration.support import (
    FEEDER,
    TO_NOON,
    UNMETERED,
    reactance_error,
    simulate,
    usual_history,
)

pytestmark = pytest.mark.slow

BOTH = pytest.mark.parametrize("feeder", [FEEDER, UNMETERED], ids=["metered", "unmetered"])
SITE = [site.id for site in FEEDER.sites].index("s675")
MINUTES = np.arange(TO_NOON)


@cache
def switched():
    """The lateral to 645 and 646 is fed from the far end of the feeder."""
    real = usual_history().real
    lines = [
        line.model_copy(update={"from_bus": "675"}) if line.id == "632-645" else line
        for line in real.lines
    ]
    return simulate(real=real.model_copy(update={"lines": tuple(lines)}))


@BOTH
@pytest.mark.parametrize("slow", [False, True], ids=["live", "late"])
@pytest.mark.parametrize("minutes_ago", [60, TO_NOON])
def test_a_switched_feeder_is_unexplained(feeder, slow, minutes_ago):
    snapshots = usual_history().until(TO_NOON - minutes_ago, switched()).snapshots(feeder, slow)
    fit = calibrate(feeder, snapshots)
    assert fit.report.verdict == "unexplained"
    (note,) = fit.report.notes
    assert "switch" in note
    assert "in the last" in note or minutes_ago > 60
    assert "'s645'" in note
    assert (fit.feeder, fit.snapshots) == (feeder, snapshots)
    assert np.isnan(np.r_[fit.site_offset_pu, fit.meter_offset_pu]).all()


def test_a_switching_that_is_over_is_left_out():
    history = usual_history().until(660, switched()).until(780, usual_history())
    fit = calibrate(FEEDER, history.snapshots())
    assert fit.report.verdict == "explained"
    assert "left out" in fit.report.notes[-1]
    assert not fit.snapshots.trainable[675:765].any()
    assert fit.snapshots.trainable[900:].all()
    assert reactance_error(fit.feeder, history.real) < 0.04


@BOTH
@pytest.mark.parametrize("slow", [False, True], ids=["live", "late"])
def test_no_hour_of_a_sound_feeder_raises_an_alarm(feeder, slow):
    snapshots = usual_history(gain=3.0).first(2879).snapshots(feeder, slow)
    for hour in (3, 12, 19):
        report = calibrate(feeder, snapshots.take(slice(1440 + 60 * hour))).report
        assert report.verdict == "explained"
        assert report.suspect_sensors == report.suspect_loads == ()


SENSOR_FAULTS = {
    "offset": lambda pu: pu + 0.03,
    "jump an hour ago": lambda pu: pu + 0.01 * (MINUTES >= TO_NOON - 60),
    "jump a day ago": lambda pu: pu + 0.01 * (MINUTES >= TO_NOON - 1440),
    "noise": lambda pu: pu + np.random.default_rng(0).normal(0, 0.004, len(pu)),
    "half the swing": lambda pu: (pu + pu.mean()) / 2,
}


@pytest.mark.parametrize("fault", SENSOR_FAULTS)
def test_a_faulty_sensor_is_named_and_drags_nothing(fault):
    history = usual_history()
    site_pu = history.site_pu.copy()
    site_pu[:, SITE] = SENSOR_FAULTS[fault](site_pu[:, SITE])
    fit = calibrate(FEEDER, replace(history, site_pu=site_pu).snapshots())
    assert [each.sensor for each in fit.report.suspect_sensors] == ["s675"]
    assert np.flatnonzero(np.isnan(fit.site_offset_pu)).tolist() == [SITE]
    assert np.nanmax(np.abs(fit.site_offset_pu - history.world.site_bias_pu)) < 0.001
    assert reactance_error(fit.feeder, history.real) < 0.06


def test_the_sites_outvote_a_faulty_voltage_meter():
    history = usual_history()
    fit = calibrate(FEEDER, replace(history, meter_pu=history.meter_pu + 0.02).snapshots())
    (suspect,) = fit.report.suspect_sensors
    assert (suspect.sensor, suspect.offset_pu) == ("voltage:650", pytest.approx(0.02, abs=0.003))
    assert np.isnan(fit.meter_offset_pu).all()
    assert abs(np.mean(fit.snapshots.supply_pu - history.supply_pu)) < 0.003


def test_many_sensors_far_off_are_no_fault_of_theirs():
    history = usual_history()
    site_pu = history.site_pu + 0.025 * (np.arange(9) < 4)  # a transformer on another tap
    report = calibrate(FEEDER, replace(history, site_pu=site_pu).snapshots()).report
    assert report.verdict == "unexplained"


@pytest.mark.parametrize("ratio", [2.0, 0.5, -1.0])
def test_a_wrong_load_meter_is_named_and_its_load_estimated(ratio):
    history = usual_history()
    snapshots, factor = history.snapshots(), np.where(np.arange(9) == SITE, ratio, 1.0)
    wrong = {name: getattr(snapshots, name) * factor for name in ("load_kw", "load_kvar")}
    fit = calibrate(FEEDER, replace(snapshots, **wrong))
    assert (fit.report.suspect_loads, fit.report.suspect_sensors) == (("s675",), ())
    assert reactance_error(fit.feeder, history.real) < 0.06
    errors = [
        (own - history.load_kw)[:, SITE].std() for own in (fit.snapshots.load_kw, wrong["load_kw"])
    ]
    assert errors[0] < 0.5 * errors[1]


def test_loads_that_no_feeder_could_carry_are_unexplained():
    snapshots = usual_history().snapshots()
    report = calibrate(FEEDER, replace(snapshots, load_kw=1000 * snapshots.load_kw)).report
    assert report.verdict == "unexplained"
    assert "check the units" in report.notes[0]
