"""The operator's clock is wrong for a while, and then right again."""

from datetime import timedelta

import pytest

from shared._lockstep import EPOCH
from tests.operator_service.support import (
    MINUTE,
    NOON,
    F,
    Service,
    all_pages,
    history,
    iso,
    ok,
    set_up_feeder,
)

pytestmark = pytest.mark.slow

YEAR = timedelta(days=365)


def stored(service):
    rows = {kind: all_pages(service, f"{F}/{kind}", kind) for kind in ("readings", "telemetry")}
    return rows | {"designs": all_pages(service, f"{F}/designs", "designs")[::-1]}


def run_job(service):
    service.schedule()
    service.run_designs()


@pytest.mark.parametrize("error", [YEAR, timedelta(days=8)])
def test_a_clock_that_jumps_ahead_deletes_nothing(sqlite_url, error):
    with Service(sqlite_url) as service:
        set_up_feeder(service, end=NOON - timedelta(days=20))
        service.tick("a", pv_kw=3)
        run_job(service)
        before = stored(service)
        for minutes in (0, 30, 60):  # and what arrives meanwhile is dated by it too
            service.clock.time = NOON + error + minutes * MINUTE
            service.tick("a", pv_kw=4)
            run_job(service)
        service.clock.time = NOON + 30 * MINUTE
        run_job(service)
        after = stored(service)
    assert all(before.values())
    assert {kind: after[kind][: len(rows)] for kind, rows in before.items()} == before


def test_what_arrives_once_the_clock_is_right_again_counts(service):
    service.clock.time = NOON + YEAR
    service.tick("a", pv_kw=4)
    ok(service.post(f"{F}/readings", json=history(service.clock.now(), 1)))
    run_job(service)
    service.clock.time = NOON + MINUTE
    service.tick("a", pv_kw=5)
    ok(service.post(f"{F}/readings", json=history(service.clock.now(), 1)))
    assert ok(service.get(f"{F}/status"))["newest_reading"] == iso(NOON)

    service.clock.time, operator = NOON + 20 * MINUTE, service.operator
    operator.telemetry.pack(operator.feeders.get("f").id)
    feeder = operator.feeders.get("f")
    model, now = operator.feeders.model(feeder), service.clock.now()
    readings = operator.readings.load(feeder.id, model, EPOCH, now, feeder.batch)
    assert readings.telemetry["pv_kw"].tolist() == [5]
