"""The fit against the truth of a feeder that OpenDSS solves."""

from dataclasses import replace
from itertools import chain

import numpy as np
import pytest

from kernelvar._design.calibrating import calibrate
from kernelvar._grid.added_inverters import add_inverters
from kernelvar._grid.calibration.sections import line_sections
from kernelvar._grid.flow_meters import flow_shares
from kernelvar._grid.impedances import scaled_impedances
from kernelvar._importers.reader import read_feeder
from tests.kernelvar.grid.calibration.support import (
    FEEDER,
    UNMETERED,
    modelled_pu,
    reactance_error,
    reactances,
    rms,
    simulate,
    usual_history,
)
from tests.kernelvar.grid.support import MODEL_NAMES, model

pytestmark = pytest.mark.slow


def test_a_real_feeder_its_supply_and_its_sensors_are_found():
    history = usual_history()
    fit = calibrate(FEEDER, history.snapshots())
    report = fit.report
    assert (report.verdict, report.suspect_sensors, report.suspect_loads) == ("explained", (), ())
    assert reactance_error(fit.feeder, history.real) < 0.04 < reactance_error(FEEDER, history.real)
    assert np.std(fit.snapshots.supply_pu - history.supply_pu) < 0.0002
    assert np.std(modelled_pu(fit, history) - history.true_pu) < 0.0002
    offset_errors = fit.site_offset_pu - history.world.site_bias_pu
    assert abs(offset_errors.mean()) < 0.001
    assert offset_errors.std() < 0.0001
    assert fit.site_noise_pu == pytest.approx(0.0005, rel=0.1)
    assert fit.meter_noise_pu == pytest.approx(0.0003, rel=0.15)
    assert (report.voltages, report.sensors) == (10 * len(history.seconds), 10)
    assert report.error_after_pu < 0.0005 < 0.005 < report.error_before_pu
    assert report.supply_deviation_pu == pytest.approx(history.supply_pu.std(), rel=0.05)


@pytest.mark.parametrize("feeder", [FEEDER, UNMETERED], ids=["metered", "unmetered"])
def test_perfect_sensors_give_the_exact_answer(feeder):
    history = simulate(minutes=1440, conditions="exact", real=usual_history().real)
    fit = calibrate(feeder, history.snapshots(feeder))
    assert reactance_error(fit.feeder, history.real) < 0.01
    assert rms(fit.site_offset_pu) < 3e-5
    assert rms(modelled_pu(fit, history) - history.true_pu) < 5e-5


@pytest.mark.parametrize("feeder", [FEEDER, UNMETERED], ids=["metered", "unmetered"])
def test_a_history_made_under_control_does_not_bias_the_fit(feeder):
    history = usual_history(gain=3.0)
    fit = calibrate(feeder, history.snapshots(feeder))
    assert fit.report.verdict == "explained"
    true = reactances(history.real)
    within = 0.02 if feeder.voltage_meters else 0.15
    assert reactances(fit.feeder).sum() == pytest.approx(true.sum(), rel=within)
    # Least squares on the steps sees vars that fall as the supply rises.
    powers = history.pv_kw - history.load_kw, history.q_kvar - history.load_kvar
    steps = np.diff(np.c_[powers[0].sum(axis=1), powers[1].sum(axis=1)], axis=0) / feeder.base_kva
    plain = np.linalg.lstsq(steps, np.diff(history.site_pu.mean(axis=1)))[0][1]
    assert plain < 0.5 * true.mean()


def test_a_supply_far_from_the_files_is_not_taken_for_offsets():
    history = usual_history()
    low = UNMETERED.source.model_copy(update={"voltage_pu": 1.0})
    feeder = UNMETERED.model_copy(update={"source": low})
    fit = calibrate(feeder, history.snapshots(feeder))
    assert abs(fit.site_offset_pu.mean()) < 0.0005
    assert "source.voltage_pu is 1;" in fit.report.notes[-1]


@pytest.mark.parametrize("feeder", [FEEDER, UNMETERED], ids=["metered", "unmetered"])
def test_slow_and_late_loads_are_estimated_minute_by_minute(feeder):
    history, today = usual_history(), slice(2880, None)
    given = history.snapshots(feeder, slow=True)
    fit = calibrate(feeder, given)
    found = fit.snapshots
    assert fit.report.verdict == "explained"
    assert found.trainable.all()
    assert not given.trainable[today].any()
    assert np.std((modelled_pu(fit, history) - history.true_pu)[today]) < 0.0005
    assert np.diff(found.supply_pu).std() == pytest.approx(
        np.diff(history.supply_pu).std(), rel=0.2
    )
    steps = [np.diff(load.sum(axis=1)).std() for load in (found.load_kw, history.load_kw)]
    assert steps[0] == pytest.approx(steps[1], rel=0.25)
    assert np.array_equal(found.voltages.meter_pu, given.voltages.meter_pu)
    shares = flow_shares(feeder, feeder.flow_meters)
    assert found.flow_kw == pytest.approx((found.load_kw - found.pv_kw) @ shares.T, abs=25)


def test_a_site_without_a_load_meter_does_not_bend_the_lines():
    history = usual_history()
    snapshots = history.snapshots(UNMETERED.model_copy(update={"voltage_meters": ("650",)}))
    load_kw, measured = snapshots.load_kw.copy(), snapshots.measured.copy()
    load_kw[:, :3], measured[:, :3] = 0.5 * load_kw[:, :3].mean(axis=0), False
    feeder = FEEDER.model_copy(update={"flow_meters": ()})
    fit = calibrate(feeder, replace(snapshots, load_kw=load_kw, measured=measured))
    assert (fit.report.verdict, fit.report.suspect_loads) == ("explained", ())
    assert reactance_error(fit.feeder, history.real) < 0.07
    assert np.std(modelled_pu(fit, history) - history.true_pu) < 0.0005


def test_gaps_in_the_voltages_cost_little():
    history, random = usual_history(), np.random.default_rng(0)
    site_pu = np.where(random.random(history.site_pu.shape) < 0.2, np.nan, history.site_pu)
    site_pu[history.pv_kw.sum(axis=1) == 0, :6] = np.nan  # inverters that sleep at night
    site_pu[:-120, 6] = site_pu[:, 7] = np.nan
    meter_pu = history.meter_pu.copy()
    site_pu[500:800] = meter_pu[500:800] = np.nan
    fit = calibrate(FEEDER, replace(history, site_pu=site_pu, meter_pu=meter_pu).snapshots())
    assert fit.report.verdict == "explained"
    assert reactance_error(fit.feeder, history.real) < 0.07
    assert np.flatnonzero(np.isnan(fit.site_offset_pu)).tolist() == [7]
    assert np.nanstd(fit.site_offset_pu - history.world.site_bias_pu) < 0.0002
    assert rms((fit.snapshots.supply_pu - history.supply_pu)[500:800]) < 0.008


def last_voltages(minutes):
    history = usual_history()
    early = (np.arange(len(history.seconds)) < len(history.seconds) - minutes)[:, None]
    site_pu = np.where(early, np.nan, history.site_pu)
    return replace(history, site_pu=site_pu).snapshots(UNMETERED)


def test_few_voltages_do_not_spoil_the_lines():
    fit, real = calibrate(UNMETERED, last_voltages(12)), usual_history().real
    assert (fit.report.verdict, fit.report.lines) == ("explained", ())
    assert reactance_error(fit.feeder, real) < reactance_error(UNMETERED, real) + 0.05


@pytest.mark.parametrize("minutes", [0, 5])
def test_too_few_voltages_leave_everything_as_it_was(minutes):
    snapshots = last_voltages(minutes)
    fit = calibrate(UNMETERED, snapshots)
    assert fit.report.verdict == "too-few"
    assert (fit.feeder, fit.snapshots) == (UNMETERED, snapshots)
    assert np.isnan(fit.site_offset_pu).all()


def test_the_source_meter_alone_gives_the_supply():
    history = usual_history()
    alone = replace(history, site_pu=np.full_like(history.site_pu, np.nan))
    fit = calibrate(FEEDER, alone.snapshots())
    assert reactance_error(fit.feeder, FEEDER) < 1e-6
    assert rms(fit.snapshots.supply_pu - history.supply_pu) < 0.001


def test_the_fit_is_repeatable():
    snapshots = usual_history().snapshots(slow=True)
    first, second = calibrate(FEEDER, snapshots), calibrate(FEEDER, snapshots)
    assert (first.feeder, first.report) == (second.feeder, second.report)
    assert np.array_equal(first.snapshots.load_kw, second.snapshots.load_kw)


def with_one_wrong_line(line):
    real = scaled_impedances(FEEDER, {line: 2.0}, {line: 2.0})
    return simulate(minutes=1440, real=real)


def test_only_the_wrong_line_is_named():
    (named,) = calibrate(FEEDER, with_one_wrong_line("632-671").snapshots()).report.lines
    assert named.line == "632-671"
    assert (named.r_factor, named.x_factor) == pytest.approx((2, 2), rel=0.05)


def test_lines_without_a_sensor_between_them_are_not_blamed():
    history = with_one_wrong_line("633-634")
    report = calibrate(FEEDER, history.snapshots()).report
    assert report.lines == ()
    assert "lines 632-633 to 633-634 together" in report.notes[0]

    history = with_one_wrong_line("645-646")
    history.site_pu[:, [site.id for site in FEEDER.sites].index("s645")] = np.nan
    named = calibrate(FEEDER, history.snapshots()).report.lines
    assert {line.line for line in named} <= {"645-646"}


def test_a_large_feeders_lines_are_fitted_in_longer_runs():
    lines = [line.id for line in FEEDER.lines]
    exact, coarse = (line_sections(FEEDER, lines, most) for most in (100, 5))
    assert len(coarse) < len(exact) < len(lines)
    assert sorted(chain(*coarse)) == sorted(chain(*exact))


def with_sensors(feeder):
    return add_inverters(feeder, 0.6).model_copy(update={"voltage_meters": (feeder.source.bus,)})


@pytest.mark.parametrize("name", MODEL_NAMES)
def test_imported_feeders_are_explained(name):
    feeder = with_sensors(model(name))
    history = simulate(feeder, 1080)
    fit = calibrate(feeder, history.snapshots())
    assert (fit.report.verdict, fit.report.suspect_sensors) == ("explained", ())
    assert fit.report.error_after_pu < 0.0006
    # Taps can mimic the lines behind them, which then stay near the file.
    assert reactance_error(fit.feeder, history.real) < (0.25 if history.tap_operations else 0.07)


def test_three_phase_ieee123_with_moving_taps(reference_data):
    feeder = with_sensors(read_feeder(reference_data / "feeders/ieee123/IEEE123Master.dss"))
    history = simulate(feeder, 1080)
    fit = calibrate(feeder, history.snapshots())
    assert history.tap_operations > 100
    assert (fit.report.verdict, fit.report.suspect_sensors) == ("explained", ())
    assert reactance_error(fit.feeder, history.real) < 0.6 * reactance_error(feeder, history.real)
    assert rms(fit.site_offset_pu - history.world.site_bias_pu) < 0.0012
