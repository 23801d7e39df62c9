"""An import is compared with its model's own solution."""

import pytest

from kernelvar._importers.matpower import importer as matpower
from kernelvar._importers.opendss import buses, devices, extraction
from kernelvar._importers.opendss.importer import build_and_compare
from kernelvar._importers.reader import import_model
from tests.kernelvar.grid.support import AWKWARD, MODELS, refusal
from tests.kernelvar.importers.test_matpower import SMALL_CASE


def in_this_process(path, accept_difference=False):
    return build_and_compare(path, None, accept_difference)


@pytest.mark.slow
def test_a_good_base_that_is_replaced_is_caught(monkeypatch):
    monkeypatch.setattr(buses, "_rated_over_actual", lambda *_: None)
    monkeypatch.setattr(buses, "_TOLERANCES", (0.08, 0.08, 0.08))
    path = AWKWARD / "base_240_as_277.dss"
    message = refusal(in_this_process, path)
    for part in ("Bus 'home'", "pu of 0.27713 kV", "pu of 0.24 kV", "--accept-difference"):
        assert part in message
    assert any("Bus 'home'" in note for note in in_this_process(path, True).notes)


def test_a_load_that_is_misread_is_caught(monkeypatch):
    monkeypatch.setattr(devices, "read_load", lambda _: 10 + 5.4j)  # OpenDSS's default
    message = refusal(in_this_process, AWKWARD / "actual_kw_shape.dss")
    assert "bus 'mill' is at 0.9904 pu and not 0.9431 pu" in message
    assert "is 10.0 kW, and in the model 60.0 kW" in message


def test_a_misread_load_is_told_even_if_no_voltage_shows_it(monkeypatch, tmp_path):
    monkeypatch.setattr(devices, "read_load", lambda _: 10 + 0j)
    (tmp_path / "a.dss").write_text(
        "new circuit.a\nnew load.a bus1=sourcebus kv=115 kw=20\nset voltagebases=115\ncalcv"
    )
    (note,) = in_this_process(tmp_path / "a.dss").notes
    assert note == "the load at bus 'sourcebus' is 10.0 kW, and in the model 20.0 kW"


def test_a_misread_regulator_is_told(monkeypatch):
    monkeypatch.setattr(extraction, "read_regulator", lambda *_: None)
    (note,) = in_this_process(MODELS / "regulated.dss").notes
    assert "once regulators and capacitors move; the likely cause is transformer" in note


def test_a_misread_matpower_branch_is_caught_and_named(monkeypatch, tmp_path):
    (tmp_path / "a.m").write_text(SMALL_CASE)
    assert import_model(tmp_path / "a.m").notes == ()
    add = matpower._add_branch
    monkeypatch.setattr(matpower, "_add_branch", lambda *given: add(*given[:-1], given[-1] / 2))
    assert "the likely cause is line '1-2'" in refusal(import_model, tmp_path / "a.m")
