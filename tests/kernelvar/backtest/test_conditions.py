import numpy as np
import pytest

from feeder_lab._feeders import random_feeder
from kernelvar._backtest.conditions import CONDITIONS, GroundTruth
from tests.kernelvar.backtest.support import FEEDER

WEEK_S = 1_718_000_040 + 60 * np.arange(7 * 1440)


def ground_truth(seed=0, name="field", feeder=FEEDER):
    return GroundTruth(feeder, CONDITIONS[name], seed)


@pytest.mark.parametrize("seed", range(3))
def test_the_supply_moves_as_a_measured_one_does(seed):
    supply = ground_truth(seed).supply_pu(WEEK_S)
    assert supply.mean() == pytest.approx(1, abs=0.002)
    assert supply.std() == pytest.approx(0.0056, rel=0.2)
    assert np.diff(supply).std() == pytest.approx(0.0013, rel=0.1)


def test_any_span_can_be_made_alone_and_each_seed_has_its_own():
    def series(seed, seconds):
        own, ones = ground_truth(seed), np.ones((len(seconds), 4))
        voltages = own.read_site_voltages(seconds, ones), own.read_meter_voltages(seconds, 1.0)
        return np.c_[own.supply_pu(seconds), *voltages, *own.read_loads(seconds, ones, ones)]

    day, some = WEEK_S[:1440], [900, 3, 4, 900]
    assert np.array_equal(series(1, day)[some], series(1, day[some]))
    assert (series(1, day[some]) != series(2, day[some])).all()


def test_impedances_and_sensors_are_off_by_the_stated_amounts():
    feeder = random_feeder(400, 10, seed=1)
    real, seconds = ground_truth(feeder=feeder), WEEK_S[:200]
    pairs = zip(real.feeder.lines, feeder.lines, strict=True)
    logs = np.log([(a.r_ohm / b.r_ohm, a.x_ohm / b.x_ohm) for a, b in pairs])
    assert logs.mean(axis=0) == pytest.approx([0.15, 0.10], abs=0.03)
    assert logs.std(axis=0) == pytest.approx([0.2, 0.2], abs=0.03)
    ones = np.ones((len(seconds), len(feeder.sites)))
    read = real.read_site_voltages(seconds, ones)
    assert read.mean(axis=0).std() == pytest.approx(0.003, rel=0.15)
    assert read.std(axis=0).mean() == pytest.approx(0.0005, rel=0.05)
    assert np.std(real.read_loads(seconds, ones, ones)) == pytest.approx(0.01, rel=0.05)


def test_exact_conditions_change_nothing():
    exact, ones = ground_truth(name="exact"), np.ones((10, 4))
    assert exact.feeder is FEEDER
    assert (exact.supply_pu(WEEK_S[:10]) == 1).all()
    assert (exact.read_site_voltages(WEEK_S[:10], ones) == 1).all()
    assert (np.array(exact.read_loads(WEEK_S[:10], ones, ones)) == 1).all()
