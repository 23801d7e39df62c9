from contextlib import closing
from datetime import timedelta

import pytest

from feeder_lab._clock_server import ClockServer
from feeder_lab._feeders import random_feeder
from feeder_lab._lab import Lab
from feeder_lab._scenario import MINUTE, ReplayScenario
from feeder_lab._simulation import DeviceKind
from feeder_lab._synthetic import synthetic_readings
from kernelvar._readings.table import Readings
from tests.feeder_lab.support import NOON, world

FEEDER = random_feeder(3, 2)
WORLD = world(FEEDER)


@pytest.mark.parametrize(("hours", "later"), [(100, 47), (30, 23), (4, 2), (0.5, 0)])
def test_a_replay_starts_with_history_behind_it_where_there_is_enough(hours, later):
    scenario = ReplayScenario(WORLD, synthetic_readings(FEEDER, NOON, round(60 * hours)))
    assert scenario.default_start() == NOON + timedelta(hours=later)


def test_history_ends_before_the_start():
    scenario = ReplayScenario(WORLD, synthetic_readings(FEEDER, NOON, 120))
    assert scenario.history(NOON + 45 * MINUTE).sites["time"].max() == NOON + 44 * MINUTE


def test_a_meter_that_was_silent_is_silent_in_the_replay():
    table = synthetic_readings(FEEDER, NOON, 120).sites
    silent = (table["site"] == "s2") & table["time"].between(NOON + 30 * MINUTE, NOON + 60 * MINUTE)
    scenario = ReplayScenario(WORLD, Readings(table[~silent]))
    assert scenario.minute(NOON + 10 * MINUTE).metered.tolist() == [True, True, True]
    during = scenario.minute(NOON + 45 * MINUTE)
    assert during.metered.tolist() == [True, False, True]
    assert during.load_kw[1] > 0


def test_the_lab_plays_each_minute_of_the_readings_and_then_ends():
    readings = synthetic_readings(FEEDER, NOON, 5)
    with (
        ClockServer(NOON) as clock,
        closing(Lab(ReplayScenario(WORLD, readings), NOON, clock, DeviceKind())) as lab,
    ):
        played = {minute: lab.simulation.pv_kw.sum() for minute, _ in lab.minutes()}
    assert played == pytest.approx(readings.sites.groupby("time")["pv_kw"].sum().to_dict())
