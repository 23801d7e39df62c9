import sys
from pathlib import Path

import pytest

from kernelvar._cli.main import main
from kernelvar._feeder.feeder_file import dump_feeder
from shared._curve import CurveFile
from tests.kernelvar.design.curve_exports.support import random_curves
from tests.kernelvar.support import small_feeder


@pytest.fixture
def export(tmp_path, monkeypatch):
    """Gives the exit status, and the files that the command wrote."""
    monkeypatch.chdir(tmp_path)
    Path("feeder.json").write_text(dump_feeder(small_feeder()))

    def run(options, **changes):
        file = CurveFile(feeder="small", curves=random_curves(small_feeder()), **changes)
        Path("curves.json").write_text(file.model_dump_json())
        line = f"kernelvar export-curves feeder.json curves.json {options}"
        monkeypatch.setattr(sys, "argv", line.split())
        before = {path: path.read_bytes() for path in Path().iterdir()}
        with pytest.raises(SystemExit) as ended:
            main()
        assert before == {path: path.read_bytes() for path in before}
        return ended.value.code, {str(x) for x in Path().rglob("*.*") if x not in before}

    return run


def test_both_exports(export):
    written = {"epri/one.csv", "epri/two.csv", "epri/three.csv", "pv.dss", "pv-feeder.dss"}
    assert export("--epri epri --opendss pv.dss") == (0, written)


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ("", {}, "say what to write"),
        ("--epri epri --opendss curves.json", {}, "also an input"),
        ("--epri curves.json --opendss pv.dss", {}, "give a folder"),
        ("--epri no/such", {}, "give a folder"),
        (
            "--epri epri",
            {"ratings_kva": {"two": 55}},
            "'two' is for 55 kVA, and its inverter has 110",
        ),
    ],
)
def test_a_mistake_writes_nothing(export, options, changes, message):
    error, written = export(options, **changes)
    assert (message in error, written) == (True, set())
