"""Rows get their true time, whichever clock is wrong."""

from datetime import datetime, timedelta

import pytest

from tests.feeder_lab.support import NOON
from tests.inverter_agent.control.test_agent import World

SECOND = timedelta(seconds=1)


@pytest.fixture
def world(closes):
    return closes(World())


def seconds_sent(world, kind):
    times = (datetime.fromisoformat(row["time"]) for row in world.operator.rows[kind])
    return [round((time - NOON) / SECOND) for time in times]


@pytest.mark.parametrize("error_s", [-1200, 3 * 3600, -NOON.timestamp()])
def test_rows_from_before_the_first_contact_are_dated_again(world, monkeypatch, error_s):
    monkeypatch.setattr(world.clock, "now", lambda: world.server.now() + error_s * SECOND)
    world.operator.failure = 503
    world.start(post_readings=True)
    world.run(60 + 19)
    world.operator.failure = None  # just after a fetch, so an upload is due before the next
    world.run(71)
    assert seconds_sent(world, "telemetry")[:6] == [10, 30, 60, 90, 120, 150]
    assert seconds_sent(world, "readings") == seconds_sent(world, "telemetry")


@pytest.mark.parametrize("error", [timedelta(days=365), timedelta(hours=-3)])
def test_a_passing_jump_of_the_operators_clock_misdates_nothing(world, error):
    world.start()
    world.operator.now = lambda: world.server.now() + error
    sent = len(world.operator.rows["telemetry"])
    assert world.run(120)[0] != "fallback"
    assert "has jumped" in world.alert("clock")
    assert len(world.operator.rows["telemetry"]) == sent
    world.operator.now = world.server.now
    assert world.run(30) == ("rule", 3)
    assert seconds_sent(world, "telemetry") == [10, 30, 60, 90, 120, 150, 180]
    assert not world.alert("clock")


def test_a_jump_that_lasts_is_followed(world):
    world.start()
    world.operator.now = lambda: world.server.now() + 600 * SECOND
    world.run(390)
    assert seconds_sent(world, "telemetry") == [10, 30, *range(660, 1021, 30)]
