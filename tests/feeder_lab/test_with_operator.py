"""The lab's dealings with an operator that it did not start."""

from contextlib import closing
from datetime import UTC, datetime, timedelta

import pytest

from feeder_lab._clock_server import ClockServer
from feeder_lab._errors import LabError
from feeder_lab._feeders import random_feeder
from feeder_lab._lab import Lab
from feeder_lab._meter_feed import MeterFeed
from feeder_lab._operator_client import OperatorClient
from feeder_lab._outside import OutsideInverter, ReportedInverter, without_feedback
from feeder_lab._provision import issue_agent_tokens, load_history
from feeder_lab._scenario import MINUTE, SyntheticScenario
from feeder_lab._simulation import DeviceKind
from kernelvar._feeder.design_settings import DesignSettings
from kernelvar._feeder.selectors import select_inputs
from tests.feeder_lab.support import NOON, Background, run, wait_for, world, write_feeder
from tests.operator_service.processes import ADMIN_TOKEN, OperatorProcess, bearer

pytestmark = pytest.mark.slow

FEEDER = random_feeder(2, 2)


@pytest.fixture(scope="module")
def operator(tmp_path_factory):
    with OperatorProcess(tmp_path_factory.mktemp("operator"), design_workers=0) as running:
        yield running


@pytest.fixture
def admin(operator, tmp_path):
    with closing(OperatorClient(operator.url, ADMIN_TOKEN, tmp_path.name)) as client:
        client.put_feeder(FEEDER)
        yield client


def stored(operator, admin):
    return operator.admin.get(f"/v1/feeders/{admin.feeder_id}/readings").json()["readings"]


def serve(admin, folder):
    feeder = write_feeder(folder / "feeder.json", FEEDER)
    options = ("--port=0", f"--operator-url={admin.url}", f"--name={admin.feeder_id}")
    return "kernelvar-lab", "serve", feeder, *options


def test_in_real_time_a_meter_token_posts_readings_of_the_present(operator, admin, tmp_path):
    token = admin.issue_token("meter")
    with Background(tmp_path, "lab", *serve(admin, tmp_path), KERNELVAR_TOKEN=token):
        readings = wait_for(lambda: stored(operator, admin), pause_s=0.2)
    assert {reading["site"] for reading in readings} == {"s1", "s2"}
    age = datetime.now(UTC) - datetime.fromisoformat(readings[0]["time"])
    assert timedelta() <= age < timedelta(minutes=5)


def test_a_wrong_token_is_named_at_once(admin, tmp_path):
    assert "401" in run(*serve(admin, tmp_path), status=1, KERNELVAR_TOKEN="mistyped").stderr


def test_set_up_leaves_a_real_feeder_alone(operator, admin, tmp_path):
    command = (*serve(admin, tmp_path), f"--set-up={tmp_path}")
    assert "--name" in run(*command, status=1, KERNELVAR_TOKEN=ADMIN_TOKEN).stderr
    assert stored(operator, admin) == []


def test_history_is_loaded_as_meters_and_agents_send_it_and_never_over_an_earlier_run(
    operator, admin
):
    brief = FEEDER.model_copy(update={"design": DesignSettings(history_days=1 / 24)})

    def load(start, seed, outside):
        scenario = SyntheticScenario(world(brief, seed=seed))
        with (
            ClockServer(start) as clock,
            closing(Lab(scenario, start, clock, DeviceKind(), outside)) as lab,
        ):
            load_history(admin, lab)
        voltages = operator.admin.get(f"/v1/feeders/{admin.feeder_id}/voltages").json()["voltages"]
        return stored(operator, admin), voltages, admin.telemetry(NOON - timedelta(days=1))

    first = load(NOON, 0, {})
    assert list(map(len, first)) == [2 * 60, 60, 2 * 60]
    assert all(0.9 < tick["voltage_pu"] < 1.1 for tick in first[2])
    second = load(NOON + 10 * MINUTE, 1, {"s2": OutsideInverter("s2")})
    assert list(map(len, second)) == [2 * 70, 70, 2 * 60 + 10]
    assert all(new[: len(old)] == old for old, new in zip(first, second, strict=True))


def test_an_outside_inverters_rule_takes_every_input_but_its_own_voltage():
    voltages = dict.fromkeys(FEEDER.inverters, ("voltage_pu", "q_kvar", "voltage:b0"))
    inside, outside = select_inputs(
        without_feedback(FEEDER, ["s2"]), ["s1", "s2"], voltages=voltages
    )
    assert set(inside) ^ set(outside) == set(inside) - set(outside) == {"voltage_pu", "q_kvar"}


def test_a_refused_batch_does_not_block_the_next(operator, admin, caplog):
    feed, time = MeterFeed(admin), datetime.now(UTC).isoformat()
    for site in ("unknown", "s1"):
        feed.add([{"time": time, "site": site, "load_kw": 1.0}])
        feed.send()
    assert [reading["site"] for reading in stored(operator, admin)] == ["s1"]
    assert "unknown" in caplog.text


def test_an_agents_token_is_replaced_only_if_it_no_longer_works(admin, tmp_path):
    files = issue_agent_tokens(admin, FEEDER.inverters, tmp_path)
    kept = files["s1"].read_text()
    files["s2"].write_text(kept)
    issue_agent_tokens(admin, FEEDER.inverters, tmp_path)
    assert files["s1"].read_text() == kept
    assert admin.accepts_agent("s2", files["s2"].read_text().strip())
    assert files["s2"].stat().st_mode & 0o077 == 0


def test_an_outside_inverter_is_heard_through_its_agent_until_that_falls_silent(operator, admin):
    now = datetime.now(UTC)
    ticks = [
        {"time": (now - timedelta(seconds=age_s)).isoformat(), "mode": "rule"}
        | {"pv_kw": 40, "q_kvar": kvar}
        for age_s, kvar in ((40, 5), (10, -7))
    ]
    operator.admin.post(
        f"/v1/feeders/{admin.feeder_id}/inverters/s2/telemetry",
        json={"telemetry": ticks},
        headers=bearer(admin.issue_token("agent", "s2")),
    ).raise_for_status()
    inverter = ReportedInverter("s2", admin)
    inverter.poll(now)
    assert inverter.output[:2] == (40, -7)
    inverter.poll(now + timedelta(minutes=4))
    assert inverter.output[:2] == (0, 0)


def test_an_absent_operator_is_named(dead_port):
    with (
        closing(OperatorClient(f"http://127.0.0.1:{dead_port}", "token", "f")) as client,
        pytest.raises(LabError, match=f"{dead_port} does not answer"),
    ):
        client.wait_until_ready(lambda: None, timeout_s=0)
