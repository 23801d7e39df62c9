"""Nothing in a model or a feeder file may crash or hang the caller."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import kernelvar
from kernelvar._feeder.feeder_file import parse_feeder
from kernelvar._grid.opendss.power_flow import PowerFlow
from kernelvar._importers.opendss import isolation
from kernelvar._importers.reader import read_feeder
from tests.kernelvar.grid.support import MODELS, edited_model, model, refusal

NO_CONDUCTORS = "new wiredata.w gmr=0.4 diam=1 rac=0.4\nnew linegeometry.g\n~ cond=1 wire=w x=0 h=8"


def test_a_crash_names_its_line_and_the_next_import_works(tmp_path):
    message = refusal(edited_model, tmp_path, "delta", add=NO_CONDUCTORS)
    assert "OpenDSS crashed at edited.dss, line 33" in message
    assert read_feeder(MODELS / "delta.dss") == model("delta")


@pytest.mark.slow
def test_a_hang_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(isolation, "STEP_SECONDS", 2)
    endless = "new energymeter.m line.l1\nset numallociterations=2000000000\nallocateloads"
    assert "was stopped after 2 s" in refusal(edited_model, tmp_path, "delta", add=endless)


def test_jobs_share_no_process_and_their_errors_come_back():
    assert len({os.getpid(), *(isolation.run_isolated("x", os.getpid) for _ in range(2))}) == 3
    with pytest.raises(ZeroDivisionError):
        isolation.run_isolated("x", divmod, 1, 0)


def test_the_child_finds_this_package_and_loads_no_more_than_it_needs():
    job = "(lambda sys: (sys.path, set(sys.modules)))(__import__('sys'))"
    paths, modules = isolation.run_isolated("x", eval, job)
    assert Path(paths[-1]) == Path(kernelvar.__file__).parents[1]
    assert modules.isdisjoint({"scipy.ndimage", "scipy.optimize", "kernelvar._readings"})


@pytest.mark.slow
def test_a_server_that_has_ended_is_replaced():
    read_feeder(MODELS / "delta.dss")
    for server in list(isolation._idle):
        server.kill()
        server.wait()
    assert read_feeder(MODELS / "delta.dss") == model("delta")


@pytest.mark.slow
def test_threads_import_at_once_from_the_current_folder(monkeypatch):
    names = ["delta", "four_wire"] * 2
    expected = [model(name) for name in names]
    monkeypatch.chdir(MODELS)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(read_feeder, (f"{name}.dss" for name in names))) == expected


@pytest.mark.slow
def test_a_program_without_a_main_guard_runs_once_and_leaves_nothing(tmp_path):
    (tmp_path / "a.py").write_text(
        f"import kernelvar\nprint(kernelvar.read_feeder({str(MODELS / 'delta.dss')!r}).name)"
    )
    command = [sys.executable, "-W", "error::ResourceWarning", tmp_path / "a.py"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("delta\n", "")


def test_a_delay_that_would_hang_the_engine_is_cut_short():
    document = model("regulated").model_dump()
    document["network"]["regulators"][0]["delay_s"] = 1e15
    document["network"]["capacitors"][0]["control"]["delay_off_s"] = 1e15
    feeder = parse_feeder(document)
    p_kw = -np.array([site.nominal_load_kw for site in feeder.sites])
    assert np.isfinite(PowerFlow(feeder).solve(p_kw, p_kw / 2).voltage_pu).all()
