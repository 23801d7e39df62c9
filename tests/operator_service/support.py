"""A small feeder with readings, and an operator inside the test's own process."""

import threading
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from unittest.mock import patch

import numpy as np
from fastapi.testclient import TestClient

from operator_service._app import create_app
from operator_service._designing.compute import compute
from operator_service._designing.processes import DesignProcesses
from operator_service._designing.runner import DesignRunner
from operator_service._designing.scheduler import Scheduler
from operator_service._service import Operator
from operator_service._settings import Settings
from operator_service._store.migrate import migrate
from shared._clock import SystemClock
from tests.operator_service.processes import ADMIN_TOKEN, bearer

NOON = datetime(2026, 6, 21, 12, tzinfo=UTC)
MINUTE = timedelta(minutes=1)
F = "/v1/feeders/f"
INVERTERS = ("a", "b", "c")


def feeder_file(r_ohm=0.4, **changes):
    """Sites a, b and c with inverters and d without, along one line."""
    return {
        "name": "test",
        "timezone": "America/Denver",
        "base_kv": 2.4,
        "base_kva": 1000,
        "source": {"bus": "0"},
        "lines": [
            {"id": f"l{n}", "from": str(n), "to": str(n + 1), "r_ohm": r_ohm, "x_ohm": 0.5}
            for n in range(4)
        ],
        "sites": [
            {"id": site, "bus": str(n + 1)} | ({"inverter": {"kva": 55}} if site != "d" else {})
            for n, site in enumerate("abcd")
        ],
        "flow_meters": ["l0"],
    } | changes


def history(end=NOON, minutes=180, seed=0):
    """A batch with every site's readings for each minute before `end`."""
    random = np.random.default_rng(seed)
    rows = []
    for back in range(minutes, 0, -1):
        sun = random.uniform(5, 45)
        for site in "abcd":
            load = random.uniform(5, 30)
            values = {"load_kw": load, "load_kvar": 0.4 * load, "pv_kw": sun * (site != "d")}
            rounded = {field: round(value, 2) for field, value in values.items()}
            rows.append({"time": iso(end - back * MINUTE), "site": site, **rounded})
    return {"readings": rows}


def iso(time):
    return time.isoformat().replace("+00:00", "Z")


def ok(response):
    assert response.is_success, response.text
    return response.json()


def set_up_feeder(client, name="f", end=NOON):
    ok(client.put(f"/v1/feeders/{name}", json=feeder_file()))
    ok(client.post(f"/v1/feeders/{name}/readings", json=history(end)))


def issue(client, role, feeder=None, site=None):
    """The headers of a new token."""
    scope = {"role": role, "feeder": feeder, "site": site}
    return bearer(ok(client.post("/v1/tokens", json=scope))["token"])


def all_pages(client, path, key):
    rows = []
    while path:
        page = ok(client.get(path))
        rows += page[key]
        path = page["next"]
    return rows


class ManualClock(SystemClock):
    def __init__(self, time=NOON):
        self.time = time

    def now(self):
        return self.time


class Service(TestClient):
    """A client with the admin's token. Designs run only when the test says so."""

    def __init__(self, database_url, **settings):
        self.clock = ManualClock()
        settings = {"rate_limit_per_s": 0} | settings
        self.operator = Operator(Settings(database_url=database_url, **settings), self.clock)
        migrate(self.operator.database)
        self.operator.tokens.ensure_admin(ADMIN_TOKEN)
        super().__init__(create_app(self.operator), headers=bearer(ADMIN_TOKEN))

    def __exit__(self, *failure):
        super().__exit__(*failure)
        self.operator.close()

    def waiting(self):
        with self.operator.database.read() as connection:
            return self.operator.designs.unfinished(connection)

    def run_designs(self, meanwhile=lambda: None):
        """Run what is queued. `meanwhile` is called between computing and publishing."""
        with self._computing_here(meanwhile):
            for design in self.waiting():
                DesignRunner(self.operator, threading.Event()).run(design.id)

    def design(self, meanwhile=lambda: None, **body):
        queued = ok(self.post(f"{F}/designs?wait_s=0", json=body))
        self.run_designs(meanwhile)
        return ok(self.get(f"{F}/designs/{queued['id']}"))

    def schedule(self):
        return Scheduler(self.operator, threading.Event()).queue_due(self.clock.now())

    def rule(self, site="a"):
        return ok(self.get(f"{F}/inverters/{site}/rule"))

    def signals(self, site="a"):
        return ok(self.get(f"{F}/inverters/{site}/signals"))

    def tick(self, site, **values):
        tick = {"time": iso(self.clock.now()), "mode": "rule"} | values
        ok(self.post(f"{F}/inverters/{site}/telemetry", json={"telemetry": [tick]}))

    @contextmanager
    def _computing_here(self, meanwhile):
        """Starting a process for each test would take longer than the test."""

        def run(_processes, inputs, _still_wanted):
            outcome = compute(self.operator.database, inputs)
            meanwhile()
            return outcome

        with patch.object(DesignProcesses, "run", run):
            yield
