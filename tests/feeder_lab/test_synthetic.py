from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from feeder_lab._feeders import demo_feeder, random_feeder
from feeder_lab._synthetic import synthetic_profiles, synthetic_readings
from kernelvar._grid.opendss.power_flow import PowerFlow
from kernelvar._snapshots.alignment import align
from shared._errors import InputError
from tests.feeder_lab.support import NOON

FEEDER = random_feeder(6, 4)
FIELDS = ("load_kw", "load_kvar", "pv_kw")


@pytest.mark.slow
@given(st.integers(0, 2000), st.integers(0, 1000), st.integers(0, 5))
def test_a_value_does_not_depend_on_the_span_asked_for(skip, minutes, seed):
    whole = synthetic_profiles(FEEDER, NOON, skip + minutes + 7, seed=seed)
    part = synthetic_profiles(FEEDER, NOON + timedelta(minutes=skip), minutes, seed=seed)
    for field in (*FIELDS, "times"):
        assert np.array_equal(getattr(part, field), getattr(whole, field)[skip : skip + minutes])


def test_values_stay_within_each_sites_size():
    profiles = synthetic_profiles(FEEDER, NOON, 3 * 1440)
    peak_pv = [site.inverter.kva / 1.1 if site.inverter else 0 for site in FEEDER.sites]
    assert profiles.pv_kw.min() == 0
    assert profiles.pv_kw.max(axis=0) == pytest.approx(peak_pv, rel=0.05)
    assert (profiles.load_kw > 0).all()
    assert (profiles.load_kw <= [site.nominal_load_kw + 1e-4 for site in FEEDER.sites]).all()
    assert (np.abs(np.diff(profiles.load_kw, axis=0)) > 0.2 * profiles.load_kw.max(axis=0)).any()


def test_the_sun_follows_the_feeders_time_zone():
    tokyo = FEEDER.model_copy(update={"timezone": "Asia/Tokyo"})
    assert synthetic_profiles(FEEDER, NOON, 1).pv_kw.any()
    assert not synthetic_profiles(tokyo, NOON, 1).pv_kw.any()


def test_correlation_sets_how_alike_roofs_are():
    def likeness(correlation):
        pv_kw = synthetic_profiles(demo_feeder(), NOON, 2880, correlation=correlation).pv_kw
        return np.corrcoef(np.diff(pv_kw, axis=0).T)[0, 1:].mean()

    assert abs(likeness(0)) < 0.15 < likeness(0.8) < 0.9
    assert likeness(1) == pytest.approx(1)


def test_seeds_differ():
    one, other = (synthetic_profiles(FEEDER, NOON, 60, seed=seed) for seed in (0, 1))
    assert not np.allclose(one.pv_kw, other.pv_kw)


def test_readings_align_back_to_the_profiles():
    profiles = synthetic_profiles(FEEDER, NOON, 1440)
    snapshots = align(FEEDER, synthetic_readings(FEEDER, NOON, 1440))
    assert snapshots.trainable.all()
    for field in FIELDS:
        assert np.array_equal(getattr(snapshots, field), getattr(profiles, field))


@pytest.mark.parametrize("correlation", [-0.1, 1.5, float("nan")])
def test_a_bad_correlation_is_refused(correlation):
    with pytest.raises(InputError, match="correlation"):
        synthetic_profiles(FEEDER, NOON, 1, correlation=correlation)


@pytest.mark.slow
@given(st.integers(1, 60), st.floats(0, 1), st.integers(0, 1000))
def test_a_random_feeder_drops_about_six_percent_at_peak_load(sites, share, seed):
    feeder = random_feeder(sites, round(share * sites), seed)
    assert (len(feeder.sites), len(feeder.inverters)) == (sites, round(share * sites))
    assert len(set(feeder.flow_meters)) == 3
    load_kw = np.array([site.nominal_load_kw for site in feeder.sites])
    lowest = PowerFlow(feeder).solve(-load_kw, -0.4 * load_kw).voltage_pu.min()
    assert 0.93 < lowest < 0.94


def test_the_demo_feeder_has_the_published_size():
    feeder = demo_feeder()
    assert len(feeder.lines) == 12
    assert sum(2 * site.nominal_load_kw for site in feeder.sites) == 3466
    # Configuration 601 is 0.186 + j0.597 ohm a mile in positive sequence; this line is 2,000 ft.
    trunk = next(line for line in feeder.lines if line.id == "650-632")
    assert (trunk.r_ohm, trunk.x_ohm) == pytest.approx((0.0704, 0.2261), abs=1e-4)
