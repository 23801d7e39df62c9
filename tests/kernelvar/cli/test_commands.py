import json
import sys

import pandas as pd
import pytest

from kernelvar import InputError, design_rules, read_design, read_readings
from kernelvar._cli.main import main
from kernelvar._feeder.feeder_file import dump_feeder
from kernelvar._readings.writer import write_readings
from tests.kernelvar.support import NOON, day_of_readings, small_feeder

FILES = "feeder.json readings.csv"
SCORES = {"gap_percent", "loss_kwh", "reactive_kvarh", "min_voltage_pu", "max_voltage_pu"}


@pytest.fixture
def kernelvar(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder with a feeder and its readings: (exit status, output)."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "feeder.json").write_text(dump_feeder(small_feeder()))
    write_readings(day_of_readings(small_feeder()), "readings.csv")

    def run(line):
        monkeypatch.setattr(sys, "argv", ["kernelvar", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, capsys.readouterr().out

    return run


@pytest.mark.slow
def test_design_writes_the_rules_that_the_library_designs(kernelvar):
    status, output = kernelvar(f"design {FILES} --at 2024-06-10T12:00 -o out.json --json")
    assert (status, json.loads(output)["inverters"]) == (0, 3)
    feeder = small_feeder()
    expected = design_rules(feeder, read_readings("readings.csv", feeder), NOON)
    assert read_design("out.json") == expected


@pytest.mark.slow
def test_backtest_writes_json_setpoints_and_a_report(kernelvar, tmp_path):
    status, output = kernelvar(
        f"backtest {FILES} --hours 12-13 --controllers none,rules --json "
        "--setpoints q.csv --report r.html"
    )
    assert (status, json.loads(output)["conditions"]) == (0, "exact")
    assert set(json.loads(output)["controllers"]["rules"]) > SCORES | {"move_percent"}
    setpoints = pd.read_csv("q.csv")
    assert list(setpoints) == ["time", "controller", "site", "q_kvar"]
    assert len(setpoints) == 60 * 2 * 3
    assert setpoints["time"][0] == "2024-06-10T12:00:00+00:00"
    assert "small" in (tmp_path / "r.html").read_text()


@pytest.mark.slow
def test_backtest_shows_its_conditions_its_supply_and_the_move(kernelvar, tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "40")
    (tmp_path / "week.csv").write_text("minute,voltage_pu\n0,1.01\n1,0.99\n")
    line = f"backtest {FILES} --hours 12-12:10 --controllers optimal --conditions field"
    table = kernelvar(f"{line} --seed 2 --supply week.csv")[1]
    assert "Conditions: field, seed 2 (" in table
    assert "Supply: from week.csv, 0.9900 to 1.0100 pu." in table
    scores = [
        json.loads(kernelvar(f"{line} --seed {seed} --supply week.csv --json")[1])["controllers"]
        for seed in (2, 3)
    ]
    assert scores[0] != scores[1]
    figures = ["optimal", "0.000", f"{scores[0]['optimal']['move_percent']:.2f}"]
    assert figures in [row.split()[:3] for row in table.splitlines()]


@pytest.mark.slow
def test_a_sweep_trades_voltage_against_losses(kernelvar):
    line = f"backtest {FILES} --hours 12-13 --controllers optimal --sweep 0.01,0.5,0.99"
    scores = [
        run["controllers"]["optimal"] for run in json.loads(kernelvar(f"{line} --json")[1])["sweep"]
    ]
    deviations, losses = ([s[name] for s in scores] for name in ("rms_deviation_pu", "loss_kwh"))
    assert deviations[0] > deviations[1] > deviations[2]
    assert losses[0] < losses[2]
    assert "trade-off" in kernelvar(line)[1]


def test_settings_come_from_the_environment_too(kernelvar, monkeypatch):
    monkeypatch.setenv("KERNELVAR_VOLTAGE_WEIGHT", "0.25")
    output = kernelvar(f"backtest {FILES} --hours 12-13 --controllers none --json")[1]
    assert json.loads(output)["voltage_weight"] == 0.25


@pytest.mark.slow
def test_suggested_meters_lower_the_gap_until_no_line_says_more(kernelvar, tmp_path):
    # At the default weight the optimum gains too little here for a gap.
    feeder = small_feeder(objective={"voltage_weight": 0.99})
    (tmp_path / "feeder.json").write_text(dump_feeder(feeder))
    choices = json.loads(kernelvar(f"suggest-meters {FILES} -k 9 --json")[1])["choices"]
    # The switch carries what the line before it does, so three lines tell all.
    assert [len(choice["lines"]) for choice in choices] == [0, 1, 2, 3]
    assert choices[-1]["gap_percent"] <= min(2, choices[0]["gap_percent"])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("design missing.json readings.csv --at 2024-06-10T12:00", "missing.json"),
        (f"design {FILES} --at 2020-01-01", "too thin"),
        (f"design {FILES} --at 2024-06-10T12:00 -o readings.csv", "also an input"),
        (f"design {FILES} --at 2024-06-10T12:00 --inputs wind", "unknown input 'wind'"),
        (f"backtest {FILES} --report no/such/r.html", "folder that exists"),
        (f"backtest {FILES} --supply missing.csv", "missing.csv"),
        (f"backtest {FILES} --supply q.csv --setpoints q.csv", "also an input"),
        (f"backtest {FILES} --seed -1", "seed must be"),
        (f"backtest {FILES} --sweep a,b", "--sweep takes numbers"),
        (f"backtest {FILES} --voltage-weight 2", "voltage_weight"),
    ],
)
def test_a_mistake_gets_one_message(kernelvar, line, cause):
    message, output = kernelvar(line)
    assert message.startswith("Error: ")
    assert cause in message
    assert not output


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "not JSON"),
        (b"[]", "not a rule file"),
        (b'{"format_version": 3}', "newer format"),
        (b'{"format_version": "1"}', "format_version: Input should be 1"),
    ],
)
def test_a_bad_rule_file_is_named(tmp_path, content, cause):
    (tmp_path / "rules.json").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_design(tmp_path / "rules.json")
