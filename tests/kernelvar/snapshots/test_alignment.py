"""From readings as meters send them to snapshots."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kernelvar import read_feeder
from kernelvar._readings.frames import readings_from_frame
from kernelvar._readings.reader import read_readings
from kernelvar._readings.writer import write_readings
from kernelvar._snapshots.alignment import align
from shared._rule import flow_input, site_input
from tests.kernelvar.readings.support import (
    ARRAYS,
    FEEDER,
    MIDNIGHT,
    assert_same,
    averaged,
    has_note,
    messy,
    signals_at,
    truth,
)

TRUTH = truth()
A, B, MILL = (TRUTH["site"] == site for site in ("a", "b", "mühle"))
NOON = MIDNIGHT + timedelta(hours=12)


def aligned(*tables, end=None, **others):
    return align(FEEDER, readings_from_frame(pd.concat(tables), FEEDER, **others), end=end)


CLEAN = aligned(TRUTH)


def test_complete_readings_pass_unchanged():
    np.testing.assert_array_equal(CLEAN.load_kw.ravel(), TRUTH["load_kw"])
    np.testing.assert_array_equal(CLEAN.pv_kw.ravel(), TRUTH["pv_kw"])
    np.testing.assert_allclose(
        CLEAN.flow_kw[:, 0], (CLEAN.load_kw - CLEAN.pv_kw)[:, 1:].sum(axis=1)
    )
    assert (CLEAN.coverage.measured_share, CLEAN.coverage.notes) == (1, ())


@pytest.mark.slow
@given(st.integers(0, 99), st.integers(0, 86_400))
def test_readings_from_t_on_do_not_change_what_came_before(seed, seconds):
    table, at = messy(seed), MIDNIGHT + timedelta(seconds=seconds)
    changed = table.copy()
    unfinished = table["time"] + pd.to_timedelta(table["interval_s"], unit="s") > at
    changed.loc[unfinished, ["load_kw", "pv_kw", "net_kw"]] = -500.0
    before = aligned(table[~unfinished], end=at)
    assert_same(aligned(changed, end=at), before)
    assert (before.times < at.tz_localize(None).to_datetime64()).all()


@pytest.mark.slow
@given(st.integers(0, 99))
def test_order_repeats_and_corrected_values_make_no_difference(seed):
    table = messy(seed)
    wrong = table.sample(frac=0.2, random_state=seed)
    wrong["load_kvar"] += 3
    late = table.sample(frac=1, random_state=seed)
    snapshots = aligned(wrong, late, late.head(50))
    assert_same(snapshots, aligned(table))
    assert all(np.isfinite(getattr(snapshots, name)).all() for name in ARRAYS[1:5])


def test_a_written_file_gives_the_same_snapshots(tmp_path):
    flows = pd.DataFrame({"time": TRUTH["time"][A], "line": "1-2", "flow_kw": CLEAN.flow_kw[:, 0]})
    readings = readings_from_frame(messy(3), FEEDER, flows=flows)
    write_readings(readings, tmp_path / "clean.csv.gz", FEEDER.timezone, origin="synthetic")
    again = read_readings(tmp_path / "clean.csv.gz", FEEDER)
    assert_same(align(FEEDER, again), align(FEEDER, readings))
    assert again.notes == ("The readings are labelled synthetic: generated, not measured.",)


def test_slow_meters_alone_give_slow_snapshots():
    snapshots = aligned(averaged(TRUTH[A], 15), averaged(TRUTH[~A], 30))
    assert (snapshots.step_s, len(snapshots), snapshots.coverage.measured_share) == (900, 96, 1)


def test_a_slow_meter_keeps_its_energy_and_takes_the_clouds_of_a_fast_one():
    snapshots = aligned(TRUTH[A], averaged(TRUTH[B], 15), averaged(TRUTH[MILL], 5))
    np.testing.assert_allclose(snapshots.load_kw.sum(axis=0), CLEAN.load_kw.sum(axis=0))
    np.testing.assert_allclose(snapshots.pv_kw[400:1000], CLEAN.pv_kw[400:1000])


def test_a_daily_total_does_not_count_as_measured():
    assert aligned(TRUTH[~MILL], averaged(TRUTH[MILL], 1440)).measured.mean(axis=0).tolist() == [
        1,
        1,
        0,
    ]


def test_gaps_are_filled_and_counted():
    kept = (np.random.default_rng(0).random(len(TRUTH)) > 0.3) | A
    snapshots = aligned(TRUTH[kept])
    assert snapshots.coverage.measured_share == kept.mean()
    np.testing.assert_allclose(snapshots.load_kw, CLEAN.load_kw, rtol=0.2)
    np.testing.assert_allclose(snapshots.pv_kw, CLEAN.pv_kw, atol=0.1)


def test_an_estimate_leaves_the_inverter_the_vars_that_it_had():
    table = TRUTH.copy()
    table.loc[B, "pv_kw"] = np.roll(TRUTH["pv_kw"][B], 3)
    snapshots = aligned(table[A | (table.index % 2 == 0)])
    assert snapshots.pv_kw[:, 1].max() <= 20 + 1e-9


def test_an_outage_of_every_meter_is_not_invented():
    snapshots = aligned(TRUTH[TRUTH["time"].dt.hour != 12])
    assert (len(snapshots), snapshots.coverage.time_share) == (1380, 1380 / 1440)


def test_a_site_without_a_meter_follows_its_nominal_load():
    snapshots = aligned(TRUTH[~MILL])
    np.testing.assert_allclose(snapshots.load_kw[:, 2], 2 * CLEAN.load_kw[:, 1])
    assert snapshots.coverage.sites_without_load == ("mühle",)
    assert snapshots.coverage.measured_share == pytest.approx(2 / 3)


def test_a_line_meter_sizes_the_unmetered_sites_behind_it():
    flows = pd.DataFrame({"time": TRUTH["time"][A], "line": "1-2", "flow_kw": CLEAN.flow_kw[:, 0]})
    np.testing.assert_allclose(aligned(TRUTH[~MILL], flows=flows).load_kw, CLEAN.load_kw)
    flipped = aligned(TRUTH, flows=flows.assign(flow_kw=-flows["flow_kw"]))
    np.testing.assert_allclose(flipped.flow_kw, CLEAN.flow_kw)
    assert has_note(flipped.coverage, "flow looks flipped on 1-2")


def test_without_reactive_readings_the_power_factor_is_used_and_said():
    snapshots = aligned(TRUTH[~MILL], TRUTH[MILL].drop(columns="load_kvar"))
    np.testing.assert_allclose(snapshots.load_kvar[:, 2], 0.75 * CLEAN.load_kw[:, 2])
    assert snapshots.coverage.sites_on_power_factor == ("mühle",)
    assert has_note(snapshots.coverage, "power factor")


def net_metered(minutes=1):
    own = TRUTH[B]
    q_kvar = -5 * np.cos(np.arange(len(own)) / 50)
    net = own[["time", "site"]].assign(
        net_kw=own["load_kw"] - own["pv_kw"], net_kvar=own["load_kvar"] - q_kvar
    )
    return averaged(net, minutes), own[["time", "site", "pv_kw"]].assign(q_kvar=q_kvar)


@pytest.mark.parametrize("minutes", [1, 15])
def test_a_rules_vars_do_not_come_back_as_load(minutes):
    net, telemetry = net_metered(minutes)
    snapshots = aligned(TRUTH[~B], net, telemetry=telemetry)
    for field in ("load_kw", "load_kvar"):
        expected = averaged(TRUTH[B], minutes)[field].repeat(minutes)
        np.testing.assert_allclose(getattr(snapshots, field)[:, 1], expected)
    assert snapshots.coverage.notes == ()


@pytest.mark.parametrize("silent_hours", [range(10, 14), range(10)], ids=["midday", "at first"])
def test_nor_while_the_inverter_is_silent(silent_hours):
    net, telemetry = net_metered()
    snapshots = aligned(
        TRUTH[~B], net, telemetry=telemetry[~telemetry["time"].dt.hour.isin(silent_hours)]
    )
    np.testing.assert_allclose(snapshots.load_kvar, CLEAN.load_kvar, atol=0.1)


def test_spikes_are_flagged_and_kept_out_of_training():
    table = TRUTH.copy()
    table.loc[3 * 700, "load_kw"] = 900
    table.loc[3 * 800 + 1, "pv_kw"] = 60
    snapshots = aligned(table)
    assert np.flatnonzero(~snapshots.trainable).tolist() == [700, 800]
    assert snapshots.coverage.flagged_sites == ("a", "b")
    np.testing.assert_allclose(snapshots.load_kw, CLEAN.load_kw, rtol=0.2)


def test_watts_sent_as_kilowatts_are_noticed():
    table = TRUTH.copy()
    table.loc[B, "load_kw"] *= 1000
    assert has_note(aligned(table).coverage, "far above the nominal load at b")


@pytest.mark.parametrize("hours", [1, 12, 23])
def test_watts_never_widen_a_meters_plausible_range(hours):
    table = TRUTH.copy()
    table.loc[B & (TRUTH["time"].dt.hour >= 24 - hours), ["load_kw", "load_kvar"]] *= 1000
    snapshots = aligned(table)
    assert snapshots.coverage.flagged_sites == ("b",)
    assert snapshots.load_kw.max() == CLEAN.load_kw.max()


@pytest.mark.parametrize(
    ("factor", "words"), [(1000, "Spikes in the flow"), (-1, "flipped at times")]
)
def test_a_line_meter_that_goes_wrong_gives_way_to_the_sum(factor, words):
    flows = pd.DataFrame({"time": TRUTH["time"].unique(), "line": "1-2"})
    flows["flow_kw"] = CLEAN.flow_kw[:, 0] * np.where(flows["time"].dt.hour >= 19, factor, 1)
    snapshots = align(FEEDER, readings_from_frame(TRUTH, FEEDER, flows=flows))
    assert has_note(snapshots.coverage, words)
    np.testing.assert_allclose(snapshots.flow_kw, CLEAN.flow_kw)


def test_a_frozen_load_is_flagged_but_clipped_pv_and_a_steady_load_are_not():
    table = TRUTH.copy()
    table["pv_kw"] = table["pv_kw"].clip(upper=6)
    table.loc[MILL, ["load_kw", "load_kvar"]] = 4, 2
    assert aligned(table).coverage.notes == ()
    table.loc[B & (TRUTH["time"].dt.hour == 12), "load_kw"] = 2.5
    snapshots = aligned(table)
    assert {*range(736, 780)} <= {*np.flatnonzero(~snapshots.trainable)} <= {*range(720, 780)}
    assert has_note(snapshots.coverage, "stood still were replaced by estimates at b")


def test_a_car_charger_is_no_spike():
    table = TRUTH.copy()
    table.loc[3 * 700, "load_kw"] = 22
    assert aligned(table).coverage.notes == ()


@pytest.mark.parametrize("field", ["pv_kw", "load_kw"])
def test_a_passing_flip_is_kept_out_and_a_lasting_one_mended(field):
    table = TRUTH.copy()
    table.loc[B & (TRUTH["time"].dt.hour == 12), field] *= -1
    assert np.flatnonzero(~aligned(table).trainable).tolist() == list(range(720, 780))
    table.loc[B, field] = -TRUTH[field]
    snapshots = aligned(table)
    np.testing.assert_allclose(getattr(snapshots, field), getattr(CLEAN, field))
    assert snapshots.coverage.flagged_sites == ("b",)
    assert not snapshots.measured[720, 1]


def test_a_flipped_net_meter_is_turned_back():
    net, telemetry = net_metered()
    net[["net_kw", "net_kvar"]] *= -1
    snapshots = aligned(TRUTH[~B], net, telemetry=telemetry)
    np.testing.assert_allclose(snapshots.load_kvar, CLEAN.load_kvar)
    assert snapshots.coverage.flagged_sites == ("b",)


def test_live_signals_are_the_values_that_rules_were_trained_on():
    net, telemetry = net_metered()
    readings = readings_from_frame(pd.concat([TRUTH[~B], net]), FEEDER, telemetry=telemetry)
    signals = signals_at(FEEDER, readings, NOON + timedelta(seconds=30))
    assert signals[flow_input("1-2")].value == pytest.approx(CLEAN.flow_kw[720, 0])
    assert signals[site_input("b", "load_kvar")].value == pytest.approx(CLEAN.load_kvar[720, 1])
    assert {signal.time for signal in signals.values()} == {NOON}


def test_a_summed_flow_is_as_old_as_its_oldest_part():
    stopped = NOON - timedelta(hours=1)
    readings = readings_from_frame(TRUTH[~MILL | (TRUTH["time"] <= stopped)], FEEDER)
    assert signals_at(FEEDER, readings, NOON)[flow_input("1-2")].time == stopped


@pytest.mark.slow
@pytest.mark.parametrize("case", ["ieee13", "baran33", "ieee123"])
def test_nothing_is_flagged_in_the_clean_cases(reference_data, case):
    feeder = read_feeder(reference_data / "cases" / case / "feeder.json")
    readings = read_readings(reference_data / "cases" / case / "readings.csv.gz", feeder)
    assert readings.notes == ()
    for hours in (0.5, 3, 8, 12, 24, 30, 49, 168):
        end = readings.sites["time"].iloc[0] + timedelta(hours=hours)
        coverage = align(feeder, readings, end=end).coverage
        assert (coverage.notes, coverage.measured_share, coverage.snapshots_kept_out) == ((), 1, 0)
