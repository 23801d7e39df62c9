"""Locks, a frozen database and SIGTERM: every wait ends, and Stop answers truthfully."""

import socket
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import urlsplit

import psycopg
import pytest
import yaml

from operator_service._api import ingest_pool
from operator_service._api.routes import readings as reading_routes
from operator_service._errors import DatabaseAwayError
from operator_service._store import database
from operator_service._store import postgres as limits
from tests.operator_service.processes import ADMIN_TOKEN, OperatorProcess, wait_for
from tests.operator_service.support import F, Service, history, ok, set_up_feeder

pytestmark = pytest.mark.slow

COMPOSE = yaml.safe_load((Path(__file__).parents[3] / "docker-compose.yml").read_text())
GRACE_S = int(COMPOSE["services"]["operator"]["stop_grace_period"].removesuffix("s"))
BATCH = history(minutes=1)


def is_told_to_retry(response):
    return (response.status_code, response.headers.get("Retry-After")) == (503, "5")


def actions(service):
    return [entry["action"] for entry in ok(service.get("/v1/audit"))["audit"]]


@contextmanager
def locked(url, statement):
    with psycopg.connect(url) as stalled:
        stalled.execute(statement)
        yield


def test_a_locked_feeder_can_be_stopped_and_holds_up_no_other(postgres_url, monkeypatch):
    monkeypatch.setattr(limits, "_LOCK_S", 0.3)
    with Service(postgres_url, design_spread=0) as service:
        set_up_feeder(service)
        set_up_feeder(service, "g")
        with locked(postgres_url, "SELECT 1 FROM feeders WHERE name = 'f' FOR UPDATE"):
            assert is_told_to_retry(service.post(f"{F}/readings", json=BATCH))
            ok(service.post("/v1/feeders/g/readings", json=BATCH))
            assert ok(service.post(f"{F}/stop"))["stopped"]
            assert is_told_to_retry(service.post(f"{F}/resume"))
            assert service.signals()["stopped"]
            service.schedule()
            assert [job.feeder_id for job in service.waiting()] == [2]
        assert not ok(service.post(f"{F}/resume"))["stopped"]


def test_a_stop_reaches_agents_although_the_readings_are_locked(postgres_url, monkeypatch):
    monkeypatch.setattr(limits, "_LOCK_S", 0.3)
    with Service(postgres_url) as service:
        set_up_feeder(service)
        service.design()
        with locked(postgres_url, "LOCK TABLE blocks"):
            assert is_told_to_retry(service.get(f"{F}/inverters/a/signals"))
            ok(service.post(f"{F}/stop"))
            assert service.signals()["stopped"]


def test_one_feeder_cannot_take_every_thread(sqlite_url, monkeypatch):
    ingest, go_on, stuck = reading_routes.ingest, threading.Event(), []

    def hang_on_f(caller, *rest):
        if caller.feeder.name == "f":
            stuck.append(caller)
            go_on.wait(120)
        return ingest(caller, *rest)

    with Service(sqlite_url) as service, ThreadPoolExecutor(6) as meters:
        set_up_feeder(service)
        set_up_feeder(service, "g")
        monkeypatch.setattr(reading_routes, "ingest", hang_on_f)
        monkeypatch.setattr(ingest_pool, "_BATCH_WAIT_S", 0.2)
        posts = [meters.submit(service.post, f"{F}/readings", json=BATCH) for _ in range(6)]
        try:
            wait_for(lambda: sum(post.done() for post in posts) + len(stuck) == 6)
            ok(service.post("/v1/feeders/g/readings", json=BATCH))
        finally:
            go_on.set()
        answers = [post.result() for post in posts]
    assert sum(answer.is_success for answer in answers) == len(stuck)
    assert sum(map(is_told_to_retry, answers)) == 6 - len(stuck)


def test_a_stop_that_cannot_be_stored_says_so_reaches_agents_and_is_stored_later(
    sqlite_url, monkeypatch
):
    monkeypatch.setattr(database, "_WAIT_S", 0.3)
    with Service(sqlite_url) as service:
        set_up_feeder(service)
        with closing(sqlite3.connect(service.operator.database.path)) as stalled:
            stalled.execute("BEGIN IMMEDIATE")
            answer = service.post(f"{F}/stop")
            assert is_told_to_retry(answer)
            assert "the stop is not confirmed" in answer.json()["detail"]
            assert service.signals()["stopped"]
            assert not ok(service.get(f"{F}/status"))["stopped"]
            assert "stop" not in actions(service)
            assert service.post(f"{F}/resume").status_code == 409
        wait_for(lambda: ok(service.get(f"{F}/status"))["stopped"])
        wait_for(lambda: service.post(f"{F}/resume").is_success)
        assert actions(service)[:2] == ["resume", "stop"]
        assert not service.signals()["stopped"]


def test_a_slow_statement_and_a_stalled_transaction_are_ended(postgres_url, monkeypatch):
    monkeypatch.setattr(limits, "_IDLE_TRANSACTION_S", 0.3)
    with closing(database.Database(postgres_url, statement_s=0.3)) as store:
        with pytest.raises(DatabaseAwayError, match="statement timeout"), store.read() as reading:
            reading.exec_driver_sql("SELECT pg_sleep(100)")

        def stall():
            with store.write() as stalled:
                stalled.exec_driver_sql("SELECT pg_advisory_xact_lock(1)")
                with locked(postgres_url, "SELECT pg_advisory_xact_lock(1)"):
                    pass

        with pytest.raises(DatabaseAwayError):
            stall()


def test_long_work_may_outlast_the_limit_on_a_statement(postgres_url, monkeypatch):
    monkeypatch.setattr(limits, "_PING_S", 0)
    store = database.Database(postgres_url, statement_s=1)
    with closing(store), store.write() as connection:
        store.allow_long_work(connection)
        assert connection.exec_driver_sql("SELECT 7 FROM pg_sleep(1.5)").scalar() == 7


def test_a_statement_under_way_ends_when_the_server_freezes(postgres_url, postgres):
    with closing(database.Database(postgres_url, statement_s=0.5)) as store:

        def freeze_and_ask():
            with store.read() as connection, postgres.frozen():
                connection.exec_driver_sql("SELECT 1")

        with pytest.raises(DatabaseAwayError, match="does not answer"):
            freeze_and_ask()
        with store.read() as connection:
            assert connection.exec_driver_sql("SELECT 1").scalar() == 1


def test_with_a_frozen_database_all_get_503_and_sigterm_ends_it(postgres_url, postgres, tmp_path):
    with OperatorProcess(tmp_path, database_url=postgres_url, keep_alive_s=600) as api:
        admin, address = api.admin, urlsplit(api.url)
        set_up_feeder(admin, end=datetime.now(UTC))
        assert [admin.head(path).status_code for path in ("/healthz", "/readyz")] == [200, 200]
        with socket.create_connection((address.hostname, address.port), 120) as meter:
            meter.sendall(b"HEAD /healthz HTTP/1.1\r\nHost: operator\r\n\r\n")
            assert meter.recv(4096).startswith(b"HTTP/1.1 200")
            with postgres.frozen(), ThreadPoolExecutor() as callers:
                paths = ("/readyz", f"{F}/inverters/a/signals", f"{F}/stop")
                answers = list(callers.map(admin.request, ("GET", "GET", "POST"), paths))
                assert all(map(is_told_to_retry, answers))
                assert "the stop is not confirmed" in answers[-1].json()["detail"]
            assert not ok(admin.get(f"{F}/status"))["stopped"]

            # The meter's connection has been idle for longer than uvicorn's default allows.
            meter.sendall(
                f"POST {F}/readings HTTP/1.1\r\nHost: operator\r\nContent-Length: 1000\r\n"
                f"Authorization: Bearer {ADMIN_TOKEN}\r\nExpect: 100-continue\r\n\r\n".encode()
            )
            assert meter.recv(4096).startswith(b"HTTP/1.1 100")
            with postgres.frozen():
                told_at = time.monotonic()
                assert api.stop() == 0
                assert time.monotonic() - told_at < GRACE_S
            answer = meter.recv(4096)
    assert answer.startswith(b"HTTP/1.1 503")
    assert b"retry-after: 5" in answer
    assert "Traceback" not in api.output()
