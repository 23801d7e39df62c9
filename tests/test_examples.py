"""The tutorial and the examples run as written, from a wheel installed outside the checkout."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from functools import partial
from pathlib import Path

import pytest

import kernelvar
from tests.operator_service.processes import ADMIN_TOKEN, OperatorProcess, environment, wait_for
from tests.test_docs import ROOT, blocks, shell

pytestmark = pytest.mark.slow

SITES = {"school", "dairy", "home1", "home2"}
IMPORT, STUDY, METER, DRIVER = blocks("examples/README.md", "sh")


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from only what `.dockerignore` lets into the images."""
    source = tmp_path_factory.mktemp("source")
    for name in re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.M):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    shell(f"'{sys.executable}' -m build --wheel --no-isolation", cwd=source)
    return next(source.glob("dist/*.whl"))


@pytest.fixture(scope="module")
def installed(wheel, tmp_path_factory):
    """The environment of a user who has the wheel, with the dependencies that the tests have."""
    prefix = tmp_path_factory.mktemp("venv")
    venv.create(prefix, symlinks=True)
    pip = [sys.executable, "-m", "pip", "--python", prefix / "bin/python"]
    subprocess.run([*pip, "install", "--quiet", "--no-deps", "--no-index", wheel], check=True)
    # Python reads no .pth file in a folder that one names, so the editable install stays out.
    packages = next(prefix.glob("lib/*/site-packages"))
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    return environment() | {
        "PATH": f"{prefix / 'bin'}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": "",
        "PIP_NO_INDEX": "1",
        "PIP_NO_BUILD_ISOLATION": "0",  # pip reads 0 as "do not isolate"
        "no_proxy": "127.0.0.1",
    }


@pytest.fixture
def run(installed, tmp_path, monkeypatch):
    """Runs a script in a copy of `examples/`."""
    monkeypatch.chdir(shutil.copytree(ROOT / "examples", tmp_path / "examples"))
    return partial(shell, env=installed)


def test_the_wheel_holds_every_file_of_the_packages(wheel, run):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    packages = project["tool"]["importlinter"]["root_packages"]
    files = {path for name in packages for path in (ROOT / name).rglob("*.*") if path.is_file()}
    wanted = {path.relative_to(ROOT).as_posix() for path in files if path.suffix != ".pyc"}
    with zipfile.ZipFile(wheel) as archive:
        assert wanted - set(archive.namelist()) == set()
    assert str(ROOT) not in run("python -c 'import sys; print(*sys.path)'").split()


def test_the_tutorial(run):
    assert blocks("docs/tutorial.md", "csv") == [Path("sites.csv").read_text()]
    output = "".join(map(run, blocks("docs/tutorial.md", "sh")))
    assert "Line to add" in output
    assert "rules-local" in Path("report.html").read_text()
    assert set(kernelvar.read_curves("curves.json").curves) == SITES
    assert "volt-var" in Path("hosting.html").read_text()


def test_the_study(run):
    output = run(IMPORT + STUDY)
    gaps = {name: float(gap) for name, gap in re.findall(r"^(\S+): gap (\S+) %", output, re.M)}
    assert gaps["none"] == 100
    assert max(gaps["rules"], gaps["volt-var-tuned"]) < 50
    assert re.search(r"rule asks for -\d+ kvar", output)
    assert set(kernelvar.read_design("rules.json").rules) == SITES
    assert set(kernelvar.read_curves("curves.json").curves) == SITES


def test_the_meters_readings_become_a_rule_that_the_driver_applies(run, installed, tmp_path):
    with OperatorProcess(tmp_path) as operator:
        output = run(f"URL={operator.url} TOKEN={ADMIN_TOKEN}\n{IMPORT}{METER}")
        assert output.count("Stored 2880 readings.") == len(SITES)
        assert json.loads(output.splitlines()[-1])["status"] == "published"
        assert "4.5" in run(DRIVER)

        def mode():
            inverters = operator.admin.get("/v1/feeders/orchard/inverters").json()["inverters"]
            return next(entry["state"] for entry in inverters if entry["site"] == "home1")

        command = (
            f"kernelvar-agent run --operator-url {operator.url} --feeder orchard --site home1 "
            "--driver files --device rig --driver-options kva=7.6 --period-s 1 --batch-s 0"
        )
        files = {f"KERNELVAR_{name}_FILE": str(tmp_path / name) for name in ("CACHE", "STATUS")}
        settings = installed | files | {"KERNELVAR_TOKEN": ADMIN_TOKEN}
        setpoint = Path("rig/setpoint")
        with subprocess.Popen(command.split(), env=settings) as agent:
            try:
                wait_for(lambda: agent.poll() is not None or mode() in ("rule", "local"))
                assert agent.poll() is None
                wait_for(lambda: setpoint.exists() and float(setpoint.read_text()) < 0)
            finally:
                agent.terminate()
    assert not setpoint.exists()
