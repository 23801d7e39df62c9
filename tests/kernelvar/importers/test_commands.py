import json
import sys

import pytest

from kernelvar import read_feeder
from kernelvar._cli.main import main
from tests.kernelvar.grid.support import MODELS, fork, line

pytestmark = pytest.mark.slow

DELTA = MODELS / "delta.dss"


@pytest.fixture
def feeder_command(monkeypatch, capsys, tmp_path):
    """Runs `kernelvar feeder ...`, and gives its exit status or message, and its output."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["kernelvar", "feeder", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, capsys.readouterr().out

    return run


def test_an_imported_file_checks_like_its_model(feeder_command):
    assert feeder_command("import", DELTA, "-o", "feeder.json")[0] == 0
    from_file, from_model = (
        json.loads(feeder_command("check", path, "--json", "--points", 10)[1])
        for path in ("feeder.json", DELTA)
    )
    assert from_file["voltage_error_pu"] == pytest.approx(from_model["voltage_error_pu"])
    assert (from_file["sites"], from_file["inverters"], from_file["regulators"]) == (4, 1, 2)


def test_import_options(feeder_command, tmp_path):
    (tmp_path / "sites.csv").write_text("site,kva\na12,9\n")
    options = "--inverters sites.csv --pv-share 1 --timezone Europe/Oslo --flow-meters l2 --json"
    status, output = feeder_command("import", DELTA, "-o", "feeder.json", *options.split())
    feeder = read_feeder(tmp_path / "feeder.json")
    assert (status, json.loads(output)["inverters"], feeder.inverters["a12"].kva) == (0, 4, 9)
    assert (feeder.timezone, feeder.flow_meters) == ("Europe/Oslo", ("l2",))


def test_a_failed_import_leaves_the_old_file(feeder_command, tmp_path):
    (tmp_path / "feeder.json").write_text("old")
    message, _ = feeder_command("import", DELTA, "-o", "feeder.json", "--timezone", "Oslo")
    assert "not an IANA time zone" in message
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_check_prints_a_summary(feeder_command):
    status, output = feeder_command("check", DELTA, "--points", 3)
    assert status == 0
    assert "4, with 1,010 kW of nominal load" in output


def test_check_lists_every_problem(feeder_command, tmp_path):
    lines = fork()["lines"] + [line("c", f"d{n}", -1) for n in range(40)]
    (tmp_path / "bad.json").write_text(json.dumps(fork(lines=lines)))
    assert feeder_command("check", "bad.json")[0].count("negative resistance") == 40
    status, output = feeder_command("check", "bad.json", "--json")
    assert status
    assert len(json.loads(output)["problems"]) == 40


@pytest.mark.parametrize(
    ("name", "message"),
    [(".", "is a folder"), ("net.p", "a pickle can run code"), ("absent.dss", "cannot read")],
)
def test_what_is_not_a_model(feeder_command, name, message):
    assert message in feeder_command("check", name)[0]


def test_a_base_is_set_in_a_model_and_in_a_feeder_file(feeder_command, tmp_path):
    assert feeder_command("import", DELTA, "-o", "a.json", "--bus-kv", "works=0.27,d=2.7")[0] == 0
    assert feeder_command("import", "a.json", "-o", "b.json", "--bus-kv", "works=0.265")[0] == 0
    bases = {bus.id: bus.kv for bus in read_feeder(tmp_path / "b.json").network.buses}
    assert (bases["works"], bases["head"]) == (0.265, 2.7)
    assert "BUS=KV" in feeder_command("import", "a.json", "-o", "b.json", "--bus-kv", "0.23")[0]
