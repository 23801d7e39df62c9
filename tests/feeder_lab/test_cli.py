import json
import socket
import sys

import pytest

from feeder_lab._cli import main
from feeder_lab._feeders import random_feeder
from kernelvar._design.calibrating import calibrate
from kernelvar._importers.reader import read_feeder
from kernelvar._readings.reader import read_readings
from kernelvar._snapshots.alignment import align
from tests.feeder_lab.support import write_feeder

BARE_MODEL = """
new circuit.street basekv=12.47 phases=3 bus1=head
new line.trunk bus1=head bus2=a r1=2 x1=4 r0=4 x0=9 length=1
new line.spur phases=1 bus1=a.2 bus2=b.2 r1=2 x1=2 r0=2 x0=2 length=1
new load.shop bus1=a kv=12.47 kw=600 pf=0.9
new load.farm phases=1 bus1=b.2 kv=7.2 kw=150 pf=0.9
new load.home phases=1 bus1=a.1 kv=7.2 kw=100 pf=0.95
new load.barn phases=1 bus1=a.3 kv=7.2 kw=80 pf=0.95
set voltagebases=[12.47]
calcvoltagebases
"""


@pytest.fixture
def lab(tmp_path, monkeypatch, capsys):
    """Runs `kernelvar-lab` in this process, and returns its exit status and output."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "street.dss").write_text(BARE_MODEL)
    write_feeder(tmp_path / "feeder.json", random_feeder(3, 2))

    def call(line):
        monkeypatch.setattr(sys, "argv", ["kernelvar-lab", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, capsys.readouterr().out

    return call


@pytest.mark.slow
def test_a_model_without_inverters_or_readings_is_backtested_in_one_command(lab, tmp_path):
    status, output = lab(
        "backtest street.dss --pv-share 0.75 --hours 12-12:30 --report r.html --json"
    )
    report = json.loads(output)
    gaps = {name: score["gap_percent"] for name, score in report["controllers"].items()}
    assert (status, report["synthetic"], report["scored_minutes"]) == (0, True, 30)
    assert gaps["rules"] < min(gaps["none"], gaps["volt-var"]) / 2
    assert "are synthetic" in (tmp_path / "r.html").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(("share", "inverters"), [(0.25, 1), (1, 4)])
def test_generated_readings_are_labelled_and_have_pv_at_the_chosen_share(lab, share, inverters):
    line = f"generate street.dss --pv-share {share} --days 1 -o r.csv.gz --feeder-output f.json"
    assert lab(line)[0] == 0
    feeder = read_feeder("f.json")
    readings = read_readings("r.csv.gz", feeder)
    sunny = readings.sites.query("pv_kw > 0")["site"]
    assert len(readings) == 4 * 1440
    assert len(feeder.inverters) == inverters
    assert set(sunny) == set(feeder.inverters)
    assert "synthetic" in " ".join(readings.notes)


@pytest.mark.slow
@pytest.mark.parametrize("conditions", ["field", "sparse"])
def test_readings_generated_in_conditions_have_voltages_to_calibrate_on(lab, conditions):
    assert lab(f"generate feeder.json --days 1 --conditions {conditions} -o r.csv")[0] == 0
    feeder = read_feeder("feeder.json")
    readings = read_readings("r.csv", feeder)
    assert set(readings.sites.dropna(subset="voltage_pu")["site"]) == {"s1", "s2", "s3"}
    assert len(readings.voltages) == 1440
    fit = calibrate(feeder, align(feeder, readings)).report
    assert fit.verdict == "explained"
    assert fit.error_after_pu < fit.error_before_pu / 2


def test_generated_readings_have_no_voltage_unless_asked(lab, tmp_path):
    assert lab("generate feeder.json --days 1 -o r.csv")[0] == 0
    header = (tmp_path / "r.csv").read_text().partition("\n")[0]
    assert header == "time,site,load_kw,load_kvar,pv_kw,origin"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("demo --readings r.csv", "--readings needs the feeder"),
        ("demo --feeder missing.json", "missing.json"),
        ("demo --feeder street.dss --readings r.csv", "has no inverters"),
        ("demo --feeder feeder.json --readings r.csv --from 2030-01-01", "the readings run from"),
        ("demo --from 2025-06-21T11:00:30", "whole minute"),
        ("demo --speed nan", "--speed"),
        ("demo --setpoints nowhere/s.csv", "cannot write"),
        ("demo --port {busy}", "cannot listen on port {busy}"),
        ("serve --port {busy}", "127.0.0.1:{busy}"),
        ("serve --port 65535", "--port"),
        ("serve --speed 10 --clock-port {busy}", "--clock-port"),
        ("serve --speed 10 --bookmark feeder.json", "not a bookmark"),
        ("serve --set-up tokens", "--set-up needs --operator-url"),
        ("serve --operator-url http://127.0.0.1:{busy}", "needs a token"),
        ("serve --outside nobody", "no such site"),
        ("serve --outside s632=127.0.0.1:{busy}/x", "HOST:PORT"),
        ("backtest --pv-share 50", "at most 1"),
        ("backtest --hours noon", "11-18"),
        ("backtest --correlation 2", "correlation"),
        ("generate feeder.json -o feeder.json", "also an input"),
        ("generate street.dss -o out.csv", "--feeder-output"),
    ],
)
def test_a_mistake_gets_one_message(lab, tmp_path, line, message):
    (tmp_path / "r.csv").write_text(
        "time,site,load_kw,load_kvar,pv_kw\n2025-06-21T11:00Z,s1,1,0,0\n"
    )
    with socket.create_server(("127.0.0.1", 0)) as taken:
        busy = taken.getsockname()[1]
        status, output = lab(line.format(busy=busy))
    assert message.format(busy=busy) in status
    assert output == ""
