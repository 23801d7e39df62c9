"""Real processes and a real PostgreSQL, killed and restarted while they work."""

import signal
import threading
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from itertools import count

import httpx
import psutil
import pytest

from operator_service._designing import background
from tests.operator_service.processes import ADMIN_TOKEN, OperatorProcess, bearer, wait_for
from tests.operator_service.support import (
    INVERTERS,
    F,
    all_pages,
    feeder_file,
    iso,
    ok,
    set_up_feeder,
)

pytestmark = pytest.mark.slow

# One period that began long ago, so the schedule adds one design at most.
QUIET = {"design_period_s": 30 * 86_400, "rate_limit_per_s": 0, "worker_timeout_s": 5}


@contextmanager
def repeating(url, call):
    """Have a thread call `call(client, number)` over and over, through outages."""
    stop, failures = threading.Event(), []

    def loop():
        with httpx.Client(base_url=url, headers=bearer(ADMIN_TOKEN), timeout=60) as client:
            for number in count():
                try:
                    with suppress(httpx.TransportError):
                        call(client, number)
                except Exception as failure:
                    failures.append(failure)
                if stop.wait(0.01):
                    return

    thread = threading.Thread(target=loop)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
    assert failures == []


class Meter:
    """Sends numbered batches of 40 readings, and notes the answers."""

    def __init__(self):
        self.acknowledged, self.refusals = [], []
        self._start = datetime.now(UTC).replace(microsecond=0) - timedelta(days=20)

    def send(self, client, number):
        times = [iso(self._start + timedelta(seconds=10 * number + n)) for n in range(10)]
        rows = [{"time": t, "site": site, "load_kw": number} for t in times for site in "abcd"]
        response = client.post("/v1/feeders/metered/readings", json={"readings": rows})
        if response.is_success:
            self.acknowledged.append(number)
        else:
            self.refusals.append((response.status_code, response.headers.get("Retry-After")))

    def await_more(self):
        wanted = len(self.acknowledged) + 10
        wait_for(lambda: len(self.acknowledged) >= wanted)

    def check(self, client):
        rows = all_pages(client, "/v1/feeders/metered/readings?limit=10000", "readings")
        stored = [row["load_kw"] for row in rows]
        assert set(stored) >= set(self.acknowledged)
        assert len(stored) == 40 * len(set(stored))


class Downloads:
    """Fetches rules as agents do, to hold them against what the designs published."""

    def __init__(self):
        self.rules = []

    def fetch(self, client, number):
        response = client.get(f"{F}/inverters/{INVERTERS[number % 3]}/rule")
        assert response.status_code in (200, 503)
        if response.is_success:
            self.rules.append(response.json())

    def check(self, client):
        published = {
            design["version"]: ok(client.get(f"{F}/designs/{design['id']}/rules"))["rules"]
            for design in all_pages(client, f"{F}/designs", "designs")
            if design["status"] == "published"
        }
        assert all(sorted(rules) == list(INVERTERS) for rules in published.values())
        assert all(rule == published[rule["version"]][rule["site"]] for rule in self.rules)
        versions = [rule["version"] for rule in self.rules]
        assert versions == sorted(versions)
        assert len(set(versions)) > 1


def design_status(client, design, feeder=F):
    return ok(client.get(f"{feeder}/designs/{design['id']}"))["status"]


def design_processes(process):
    parent = psutil.Process(process.process.pid)
    scheduling = parent.nice() + background._NICENESS
    return [child for child in parent.children(recursive=True) if child.nice() > scheduling]


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def freeze_design(process):
    """Hold a design in the middle of its run. Returns the process that computes it."""
    [child] = wait_for(lambda: design_processes(process))
    child.suspend()
    return child


def test_killing_the_api_loses_no_acknowledged_reading_and_no_design(database_url, tmp_path):
    with OperatorProcess(tmp_path, database_url=database_url, **QUIET) as api:
        ok(api.admin.put("/v1/feeders/metered", json=feeder_file()))
        set_up_feeder(api.admin, end=datetime.now(UTC))
        meter = Meter()
        with repeating(api.url, meter.send):
            meter.await_more()
            design = ok(api.admin.post(f"{F}/designs?wait_s=0"))
            children = wait_for(lambda: design_processes(api))
            api.stop(signal.SIGKILL)
            api.start().ready()
            meter.await_more()
        meter.check(api.admin)
        assert meter.refusals == []
        wait_for(lambda: design_status(api.admin, design) == "published")
        wait_for(lambda: all(map(has_ended, children)))


def test_a_design_that_hangs_or_dies_holds_up_nobody(sqlite_url, tmp_path):
    with OperatorProcess(tmp_path, database_url=sqlite_url, **QUIET) as api:
        set_up_feeder(api.admin, end=datetime.now(UTC))
        hanging = ok(api.admin.post(f"{F}/designs?wait_s=0"))
        frozen = freeze_design(api)
        behind = ok(api.admin.post(f"{F}/designs?wait_s=0"))
        set_up_feeder(api.admin, "g", end=datetime.now(UTC))
        assert ok(api.admin.post("/v1/feeders/g/designs?wait_s=200"))["status"] == "published"
        assert design_status(api.admin, behind) == "queued"
        frozen.kill()
        wait_for(lambda: design_status(api.admin, behind) == "published")
        assert design_status(api.admin, hanging) == "published"


def test_a_scheduling_process_that_dies_is_replaced(sqlite_url, tmp_path):
    with OperatorProcess(tmp_path, database_url=sqlite_url, **QUIET) as api:
        set_up_feeder(api.admin, end=datetime.now(UTC))
        design = ok(api.admin.post(f"{F}/designs?wait_s=0"))
        [child] = wait_for(lambda: design_processes(api))
        assert child.ppid() != api.process.pid
        child.parent().kill()
        wait_for(lambda: design_status(api.admin, design) == "published")
        family = psutil.Process(api.process.pid).children(recursive=True)
    wait_for(lambda: all(map(has_ended, [child, *family])))


def test_a_design_that_takes_too_long_is_recorded_as_failed(sqlite_url, tmp_path):
    with OperatorProcess(tmp_path, database_url=sqlite_url, design_timeout_s=0.01) as api:
        set_up_feeder(api.admin, end=datetime.now(UTC))
        design = ok(api.admin.post(f"{F}/designs"))
        assert design["status"] == "failed"
        assert "KERNELVAR_DESIGN_TIMEOUT_S" in design["cause"]


@pytest.mark.timeout(600)
def test_a_cluster_outlives_a_killed_worker_and_a_crash_of_postgresql(postgres, tmp_path):
    settings = {"database_url": postgres.new_database(), **QUIET}
    with ExitStack() as stack:
        api = stack.enter_context(
            OperatorProcess(tmp_path, processes=2, design_workers=0, **settings)
        )
        doomed = stack.enter_context(OperatorProcess(tmp_path, "worker", **settings))
        admin, meter, downloads = api.admin, Meter(), Downloads()
        ok(admin.put("/v1/feeders/metered", json=feeder_file()))
        set_up_feeder(admin, end=datetime.now(UTC))
        first = ok(admin.post(f"{F}/designs?wait_s=0"))
        frozen = freeze_design(doomed)
        stack.callback(lambda: has_ended(frozen) or frozen.kill())
        second = ok(admin.post(f"{F}/designs?wait_s=0"))

        # Another worker takes other feeders, but leaves this one to the worker that has it.
        stack.enter_context(OperatorProcess(tmp_path, "worker", design_workers=1, **settings))
        assert ok(admin.post("/v1/feeders/metered/designs?wait_s=200"))["status"] == "refused"
        assert design_status(admin, second) == "queued"
        doomed.stop(signal.SIGKILL)
        wait_for(lambda: design_status(admin, second) == "published")
        assert design_status(admin, first) == "published"

        with repeating(api.url, meter.send), repeating(api.url, downloads.fetch):
            meter.await_more()
            wait_for(lambda: downloads.rules)
            at = iso(datetime.now(UTC) - timedelta(minutes=30))
            third = ok(admin.post(f"{F}/designs?wait_s=0", json={"at": at}))
            postgres.stop("immediate")
            try:
                wait_for(lambda: meter.refusals)
                assert admin.get("/readyz").status_code == 503
                assert admin.get("/healthz").status_code == 200
            finally:
                postgres.start()
            meter.await_more()
            wait_for(lambda: design_status(admin, third) == "published")
            last = ok(admin.post(f"{F}/designs?wait_s=200"))
            wait_for(lambda: downloads.rules[-1]["version"] == last["version"])
        assert set(meter.refusals) == {(503, "5")}
        meter.check(admin)
        downloads.check(admin)
        triggers = [design["trigger"] for design in all_pages(admin, f"{F}/designs", "designs")]
        assert triggers.count("schedule") <= 1

        servers = psutil.Process(api.process.pid).children()
        api.stop(signal.SIGKILL)
        wait_for(lambda: all(map(has_ended, servers)))
