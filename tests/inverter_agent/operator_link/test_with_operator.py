"""An agent process and the real operator, on simulated time."""

import json
import threading
from datetime import timedelta

import pytest

from feeder_lab._clock_server import ClockServer
from feeder_lab._feeders import random_feeder
from feeder_lab._synthetic import synthetic_readings
from kernelvar._feeder.feeder_file import dump_feeder
from kernelvar._readings.writer import write_readings
from shared._lockstep import connect_clock
from tests.feeder_lab.support import NOON, wait_for
from tests.inverter_agent.sunspec_devices import newer_inverter
from tests.operator_service.processes import OperatorProcess

pytestmark = pytest.mark.slow

FEEDER = "/v1/feeders/town"


def test_a_site_without_a_meter_gets_a_rule_that_it_can_run_and_obeys_a_stop(
    tmp_path, closes, serve, run_agent
):
    feeder, device = random_feeder(sites=3, inverters=2), newer_inverter()
    device.set(701, W=50)
    site, history = next(iter(feeder.inverters)), tmp_path / "history.csv"
    write_readings(synthetic_readings(feeder, NOON - timedelta(days=2), 2 * 1440), history)
    server = closes(ClockServer(NOON + timedelta(seconds=10)))
    clock = closes(connect_clock(server.address))
    timer = closes(clock.timer("test"))
    with OperatorProcess(tmp_path, clock=server.address, rate_limit_per_s=0) as operator:

        def call(method, route, **arguments):
            return operator.admin.request(method, route, **arguments).raise_for_status().json()

        def last_tick_after(seconds):
            timer.wait_until(clock.monotonic() + seconds, threading.Event())
            return call("GET", f"{FEEDER}/telemetry")["telemetry"][-1]

        call("PUT", FEEDER, json=json.loads(dump_feeder(feeder)))
        call("POST", f"{FEEDER}/readings", content=history.read_bytes())
        token = call("POST", "/v1/tokens", json={"role": "agent", "feeder": "town", "site": site})
        participants = server.participants()
        run_agent(
            **{"operator_url": operator.url, "site": site, "token": token["token"]},
            **{"device": serve(device).address, "post_readings": True, "clock": server.address},
            **{"phase_s": 0, "max_signal_age_s": 3600, "operator_timeout_s": 60},
        )
        wait_for(lambda: server.participants() > participants)
        assert last_tick_after(90)["load_kw"] is None
        posted = call("GET", f"{FEEDER}/readings", params={"from": NOON.isoformat()})["readings"]
        assert {(row["site"], row["pv_kw"]) for row in posted} == {(site, 0.5)}

        assert call("POST", f"{FEEDER}/designs", json={})["without_load_meter"] == [site]
        assert last_tick_after(30)["mode"] == "rule"
        assert device.get(704, "VarSet") != 0
        call("POST", f"{FEEDER}/stop")
        assert last_tick_after(30)["reason"] == "stopped by the operator"
        assert device.get(704, "VarSet") == 0
        call("POST", f"{FEEDER}/resume")
        assert last_tick_after(30)["mode"] == "rule"
