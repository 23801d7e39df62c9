import ast
import re
import socket
import subprocess
import sys
import time
from contextlib import closing
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
import yaml

from feeder_lab._cli import app
from feeder_lab._compose import compose_file
from feeder_lab._errors import LabError
from feeder_lab._feeders import demo_feeder, random_feeder
from feeder_lab._operator_client import OperatorClient
from feeder_lab._saved_time import read_saved_time, write_saved_time
from shared._lockstep import connect_clock
from tests.feeder_lab.local_compose import LocalCompose
from tests.feeder_lab.support import run, wait_for, world, write_feeder
from tests.programs import compose_command, postgres_programs

ROOT = Path(__file__).parents[2]
COMPOSE = ROOT / "docker-compose.yml"
DEMO_START = datetime(2025, 6, 21, 11, tzinfo=UTC)

many_loopback_addresses = pytest.mark.skipif(sys.platform != "linux", reason="needs 127.0.0.0/8")


def admin(compose, feeder):
    token = (compose.volume("admin-secret") / "token").read_text().strip()
    return closing(OperatorClient(f"http://{compose.hosts['operator']}:8000", token, feeder))


def gap_percent(lab, controller):
    return float(lab.expect(rf"\n{controller} +([\d.]+) ")[1])


def end_all(compose):
    """Each ends on SIGTERM before Compose would kill it."""
    ours = [name for name in compose.running if name != "postgres"]
    processes = [running.process for name in ours for running in compose.running[name]]
    for process in processes:
        process.terminate()
    kill_at = time.monotonic() + int(compose.services["lab"]["stop_grace_period"].rstrip("s"))
    for process in processes:
        process.wait(kill_at - time.monotonic())


def written(file, *arguments):
    app(["compose", *map(str, arguments), "-o", str(file)], standalone_mode=False)
    return file.read_text()


def test_the_compose_file_is_what_the_command_writes(tmp_path):
    assert COMPOSE.read_text() == written(tmp_path / COMPOSE.name, "--context", tmp_path)


@pytest.mark.slow
def test_files_in_one_folder_are_projects_of_their_own(tmp_path):
    def project(name, sites, *options):
        feeder = write_feeder(tmp_path / "feeder.json", random_feeder(sites, 2))
        return yaml.safe_load(written(tmp_path / name, feeder, *options))["name"]

    first = project("a.yml", 3)
    assert project("a.yml", 3) == first
    others = [project("b.yml", 3), project("a.yml", 4), project("a.yml", 3, "--seed=1")]
    assert len({first, *others}) == 4


def test_a_bookmark_serves_only_its_own_feeder(tmp_path):
    write_saved_time(path := tmp_path / "bookmark.json", "Süd", DEMO_START)
    assert read_saved_time(path, "Süd") == DEMO_START + timedelta(minutes=1)
    with pytest.raises(LabError, match=r"of feeder 'Süd'.*down --volumes"):
        read_saved_time(path, "north")
    path.write_text('{"format_version": 1, "time": "2025-06-21T10:59:50Z"}')
    assert read_saved_time(path, "north") == DEMO_START


def test_an_agent_can_read_no_secret_but_its_own_token():
    services = yaml.safe_load(COMPOSE.read_text())["services"]
    for site in demo_feeder().inverters:
        agent = services[f"agent-{site}"]
        assert agent["volumes"] == [f"rule-{site}:/data", f"token-{site}:/secrets/agent:ro"]
    names = {name for service in services.values() for name in service.get("environment", {})}
    assert not [name for name in names if name.endswith(("TOKEN", "PASSWORD"))]


@pytest.mark.slow
def test_docker_compose_accepts_the_file_for_awkward_site_names(tmp_path):
    feeder, names = random_feeder(3, 3), ["Müller $HOME", "a.b", "A_B"]
    sites = [s.model_copy(update={"id": name}) for s, name in zip(feeder.sites, names, strict=True)]
    file = tmp_path / "compose.yml"
    awkward = world(feeder.model_copy(update={"sites": sites}), "exact")
    file.write_text(compose_file(awkward, "kernelvar-awkward", str(ROOT), [], {}))
    command = [*compose_command(), "-f", file, "--profile", "postgres", "config"]
    project = yaml.safe_load(subprocess.check_output(command))
    services = project["services"]
    assert project["name"] == "kernelvar-awkward"
    assert {service["stop_grace_period"] for service in services.values()} == {"30s"}
    agents = [service for name, service in services.items() if name.startswith("agent-")]
    found = {agent["environment"]["KERNELVAR_SITE"].replace("$$", "$") for agent in agents}
    assert found == set(names)
    for agent in agents:
        assert all("operator" in agent["environment"][name] for name in ("NO_PROXY", "no_proxy"))
    subprocess.run([*compose_command(), "-f", COMPOSE, "config", "--quiet"], check=True)


@pytest.mark.slow
def test_the_agents_image_installs_just_what_the_agent_imports():
    imported = set()
    for path in [*ROOT.glob("inverter_agent/**/*.py"), *ROOT.glob("shared/*.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules = (
                    [a.name for a in node.names] if type(node) is ast.Import else [node.module]
                )
                imported |= {module.partition(".")[0] for module in modules}
    imported -= {*sys.stdlib_module_names, "inverter_agent", "shared", "pydantic_core", "helics"}
    imported.add("serial")  # by pymodbus, for RTU
    stage = re.search(r"AS agent\n.*\n(.*)\\\n", (ROOT / "Dockerfile").read_text())
    modules = {"pyyaml": "yaml", "pyserial": "serial", "pydantic-settings": "pydantic_settings"}
    assert {modules.get(name, name) for name in stage[1].split()} == imported


@pytest.mark.slow
@many_loopback_addresses
def test_the_compose_files_commands_run_the_demo_and_outlast_a_restart_of_the_lab(
    tmp_path, monkeypatch
):
    with LocalCompose(COMPOSE, tmp_path, LAB_MINUTES="5", LAB_SPEED="600") as compose:
        proxy = compose.enter_context(socket.socket())  # a company's, which reaches nothing
        proxy.bind(("127.0.0.1", 0))
        monkeypatch.setenv("http_proxy", f"http://127.0.0.1:{proxy.getsockname()[1]}")
        compose.up()
        [lab] = compose.running["lab"]
        assert gap_percent(lab, "rules") < gap_percent(lab, "none") / 2
        lab.expect(r"Dashboard .*: http")
        with closing(connect_clock(f"{compose.hosts['lab']}:5019")) as clock:
            real_s, simulated_s = time.monotonic(), clock.monotonic()
            wait_for(lambda: clock.monotonic() >= simulated_s + 90, pause_s=0.1)
            assert time.monotonic() - real_s >= 60 / 30
        token = (compose.volume("token-s632") / "token").read_text()
        assert lab.stop() == 0
        compose.running["lab"] = [compose.start("lab")]
        compose.running["lab"][0].expect("Ctrl-C")
        with admin(compose, "ieee13-demo") as operator:
            before = operator.telemetry(DEMO_START, "s632")

            def back_in_control():
                ticks = operator.telemetry(DEMO_START, "s632")
                return len(ticks) > len(before) + 4 and ticks[-1]["mode"] == "rule"

            wait_for(back_in_control, pause_s=0.2)
        assert (compose.volume("token-s632") / "token").read_text() == token
        end_all(compose)


@pytest.mark.slow
@many_loopback_addresses
def test_the_postgres_profile_replays_any_feeder_with_two_workers(tmp_path):
    postgres_programs()
    feeder = random_feeder(3, 2)
    path = write_feeder(tmp_path / "feeder.json", feeder)
    run("kernelvar-lab", "generate", path, "--days=1", "-o", "r.csv", cwd=tmp_path)
    start = datetime(2025, 6, 19, 11, 55, tzinfo=UTC)
    options = ("--readings=r.csv", f"--from={start.isoformat()}", f"--context={ROOT}")
    run("kernelvar-lab", "compose", path, *options, "-o", "mine.yml", cwd=tmp_path)
    file = tmp_path / "mine.yml"
    url = re.search(r"OPERATOR_DATABASE_URL=(\S+)", file.read_text())[1]
    variables = {"OPERATOR_DATABASE_URL": url, "LAB_MINUTES": "10", "LAB_SPEED": "600"}
    variables["OPERATOR_DESIGN_WORKERS"] = "0"  # so that only the workers can have designed
    with LocalCompose(file, tmp_path / "run", "postgres", **variables) as compose:
        compose.up(worker=2)
        [lab] = compose.running["lab"]
        assert gap_percent(lab, "rules") < gap_percent(lab, "none") / 2
        with admin(compose, feeder.name) as operator:
            designs, ticks = operator.designs(), operator.telemetry(start, "s1")
        assert [tick["mode"] for tick in ticks[1:20]] == ["rule"] * 19
        assert [design["status"] for design in designs[:2]] == ["published", "published"]

        assert lab.stop() == 0
        end = start + timedelta(days=1)
        write_saved_time(compose.volume("lab-data") / "bookmark.json", feeder.name, end)
        again = compose.start("lab")
        again.expect(r"(?s)down --volumes.*Dashboard.*the feeder stands still")
        assert again.stop() == 0
        assert [worker.stop() for worker in compose.running["worker"]] == [0, 0]
        assert not list(compose.volume("operator-data").iterdir())
