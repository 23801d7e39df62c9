"""Voltages in snapshots and signals, and their faults."""

import numpy as np
import pandas as pd
import pytest

from kernelvar._feeder.feeder_file import parse_feeder
from kernelvar._readings.frames import readings_from_frame
from kernelvar._readings.table import Readings
from kernelvar._snapshots.alignment import align
from tests.kernelvar.readings.support import (
    ARRAYS,
    FEEDER_FILE,
    MIDNIGHT,
    averaged,
    has_note,
    messy,
    signals_at,
    truth,
)

FEEDER = parse_feeder(FEEDER_FILE | {"voltage_meters": ["0"]})
POWERS = truth()
MINUTES = pd.date_range(MIDNIGHT, periods=1440, freq="min")


def supply(seed=0, minutes=1440):
    """Moves by 0.0013 pu a minute, and by 0.005 pu in all."""
    steps = np.random.default_rng(seed).normal(0, 0.0013, minutes)
    return 1.01 + pd.Series([0, *steps]).ewm(alpha=0.03, adjust=False).mean().to_numpy()[1:] / 0.03


def at(name, voltage_pu, times=MINUTES, key="site", **more):
    return pd.DataFrame({"time": times, key: name, "voltage_pu": voltage_pu, **more})


def aligned(*sites, powers=POWERS, **tables):
    return align(FEEDER, readings_from_frame(pd.concat([powers, *sites]), FEEDER, **tables))


@pytest.mark.parametrize("seed", range(3))
def test_voltages_change_neither_the_timeline_nor_the_powers(seed):
    powers = averaged(POWERS, 30) if seed == 0 else messy(seed)
    odd = pd.date_range(MIDNIGHT - pd.Timedelta("3h"), periods=1440, freq="77s")
    faulty = np.where(np.arange(1440) % 50, supply(seed), 0)
    plain = aligned(powers=powers)
    both = aligned(
        at("007", faulty, odd),
        at("b", supply(seed)[:144], MINUTES[::10], interval_s=600),
        powers=powers,
        telemetry=at("a", faulty, odd),
        voltages=at("0", supply(seed), odd, "bus"),
    )
    assert (plain.voltages, both.voltages.site_pu.shape) == (None, plain.load_kw.shape)
    for name in ARRAYS:
        np.testing.assert_array_equal(getattr(both, name), getattr(plain, name))
    assert both.coverage.model_copy(update={"notes": plain.coverage.notes}) == plain.coverage


def test_readings_made_without_voltages_still_align():
    assert align(FEEDER, Readings(POWERS, pd.DataFrame(), pd.DataFrame(), ())).voltages is None


def test_slow_means_hold_where_no_instant_was_read():
    slow = averaged(POWERS.assign(voltage_pu=supply().repeat(3))[: 3 * 720], 15)
    fast = at("a", supply(), pv_kw=1.0, q_kvar=np.arange(1440) / 1000)
    voltages = aligned(fast, powers=slow).voltages
    np.testing.assert_array_equal(voltages.site_pu[:, 0], supply())
    np.testing.assert_array_equal(voltages.q_kvar[:, 0], fast["q_kvar"])
    np.testing.assert_allclose(voltages.site_pu[15:30, 2], supply()[15:30].mean())
    assert np.isnan(voltages.site_pu[720:, 1:]).all()
    assert voltages.site_span_s[[0, 720]].tolist() == [[0, 900, 900], [0, 0, 0]]
    assert voltages.load_span_s[[0, 720]].tolist() == [[900] * 3, [0] * 3]
    assert not voltages.q_kvar[:, 1:].any()  # one never reports vars, and one has no inverter


def test_a_mean_that_straddles_two_snapshots_is_shared():
    means = at("0", [1.0, 1.03, 1.06], MINUTES[:30:10], "bus", interval_s=600)
    voltages = aligned(powers=averaged(POWERS, 15), voltages=means).voltages
    assert voltages.meter_pu[:2, 0] == pytest.approx([1.01, 1.05])
    assert not voltages.meter_span_s.any()


def ticks():
    """An agent whose voltage follows its vars."""
    q = np.random.default_rng(0).uniform(-5, 5, 2880)
    times = pd.date_range(MIDNIGHT + pd.Timedelta("15s"), periods=2880, freq="30s")
    return at("a", 1 + q / 500, times, q_kvar=q)


def test_the_agents_sensor_alone_speaks_for_its_site():
    voltages = aligned(at("a", supply() + 0.02), telemetry=ticks()[:1440]).voltages
    assert voltages.site_pu[0, 0] == pytest.approx(ticks()["voltage_pu"][:2].mean())
    assert np.isnan(voltages.site_pu[720:, 0]).all()


def test_voltage_and_vars_are_of_the_same_moments():
    reports, random = ticks(), np.random.default_rng(1)
    no_voltage, no_vars = random.random((2, 2880)) < 0.3
    reports.loc[no_voltage, "voltage_pu"] = np.nan
    reports.loc[no_vars, "q_kvar"] = np.nan
    voltages = aligned(telemetry=reports).voltages
    v, q = voltages.site_pu[:, 0], voltages.q_kvar[:, 0]
    paired = (~no_voltage & ~no_vars).reshape(-1, 2).any(axis=1)
    np.testing.assert_array_equal(~np.isnan(v + q), paired)
    np.testing.assert_allclose(v[paired], 1 + q[paired] / 500)
    vars_alone = no_voltage.reshape(-1, 2).all(axis=1) & ~no_vars.reshape(-1, 2).all(axis=1)
    assert not np.isnan(q[vars_alone]).any()


def test_a_meters_voltage_takes_the_vars_of_the_agents_next_report():
    reports = ticks().drop(columns="voltage_pu")
    q = aligned(at("a", supply()), telemetry=reports.drop(index=2)).voltages.q_kvar[:, 0]
    np.testing.assert_array_equal(q[:3], [reports["q_kvar"][0], np.nan, reports["q_kvar"][4]])
    slow = at("a", supply()[::15], MINUTES[::15], interval_s=900)
    q = aligned(slow, telemetry=reports).voltages.q_kvar[:, 0]
    assert q[:15] == pytest.approx([reports["q_kvar"][:30].mean()] * 15)


FAULTS = {
    "zeros": (slice(100, 400), lambda v: 0 * v, "of zero"),
    "a spike": (slice(100, 102), lambda v: v + 0.08, "Spikes in the voltage"),
    "frozen": (slice(100, 130), lambda v: supply()[99], "stands still"),
    "volts": (slice(None), lambda v: 230 * v, "Volts were sent"),
    "root 3": (slice(None), lambda v: v * 3**0.5, "bus's base"),
    "half": (slice(None), lambda v: v / 2, "bus's base"),
    "208 for 240": (slice(700, None), lambda v: v * 240 / 208, "bus's base"),
    "240 for 208": (slice(None), lambda v: (v + 0.02) * 208 / 240, "bus's base"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_left_out_and_its_sensor_named(fault):
    where, spoil, words = FAULTS[fault]
    sent, expected = supply(), supply()
    sent[where], expected[where] = spoil(sent[where]), np.nan
    snapshots = aligned(at("a", supply()), at("mühle", supply()), telemetry=at("b", sent))
    np.testing.assert_array_equal(snapshots.voltages.site_pu.T, [supply(), expected, supply()])
    (note,) = snapshots.coverage.notes
    assert (words in note, "the inverter of b" in note) == (True, True)


def test_230_against_240_is_noted_and_kept():
    sites = at("a", supply()), at("b", supply() * 240 / 230), at("mühle", supply() - 0.005)
    snapshots = aligned(*sites, voltages=at("0", supply(), key="bus"))
    (note,) = snapshots.coverage.notes
    assert "neighbours' at site b:" in note
    assert not np.isnan(snapshots.voltages.site_pu).any()


SOUND = {
    "whole volts at 230 V": lambda v: np.round(230 * v) / 230,
    "whole volts at 120 V": lambda v: np.round(120 * v) / 120,
    "tenths of a volt": lambda v: np.round(120 * v, 1) / 120,
    "polled every half hour": lambda v: v[::30].repeat(30),
    "a tap step": lambda v: v + 0.025 * (np.arange(1440) > 700),
    "a weak line's evening": lambda v: v - 0.14 * np.sin(np.arange(1440) * np.pi / 1440) ** 8,
    "a weak line's clouds": lambda v: v + 0.04 * (np.arange(1440) % 7 == 0),
}


@pytest.mark.parametrize("kind", SOUND)
@pytest.mark.parametrize("seed", range(3))
def test_a_sound_sensor_is_left_alone(kind, seed):
    sent = SOUND[kind](supply(seed))
    snapshots = aligned(at("b", sent))
    np.testing.assert_array_equal(snapshots.voltages.site_pu[:, 1], sent)
    assert not snapshots.coverage.notes


def test_only_an_ideal_source_may_stand_still():
    assert (aligned(voltages=at("0", 1.0, key="bus")).voltages.meter_pu == 1).all()
    assert has_note(aligned(at("a", 1.0)).coverage, "stands still, and was left out, at site a")
    assert has_note(aligned(voltages=at("0", 1.013, key="bus")).coverage, "at bus 0")
    stuck = np.where(np.arange(1440) < 700, supply(), 1.0)
    assert has_note(aligned(voltages=at("0", stuck, key="bus")).coverage, "at bus 0")


def signal(sent, minute):
    readings = readings_from_frame(None, FEEDER, voltages=at("0", sent, key="bus"))
    return signals_at(FEEDER, readings, MINUTES[minute].to_pydatetime()).get("voltage:0")


def test_the_signal_is_the_newest_reading():
    assert (signal(supply(), 600).value, signal(supply(), 600).time) == (
        supply()[600],
        MINUTES[600],
    )
    assert signal(1.0, 600).time == MINUTES[600]


@pytest.mark.parametrize("faulty", [0, 232, 1.75, 0.5, 1.17, 0.86])
def test_the_signal_ages_while_the_meter_is_implausible(faulty):
    sent = np.where(np.arange(1440) > 600, faulty * supply(), supply())
    assert [signal(sent, minute).time for minute in (601, 602, 603, 660)] == [MINUTES[600]] * 4
    assert signal(sent, 800) is None


@pytest.mark.slow
@pytest.mark.parametrize("digits", [9, 3])
def test_a_frozen_meter_never_becomes_fresh_again(digits):
    sent = np.where(np.arange(1440) > 600, supply()[600], supply()).round(digits)
    for minute in (*range(660, 730, 2), 1400):
        found = signal(sent, minute)
        assert found is None or found.time <= MINUTES[minute] - pd.Timedelta("50min")
