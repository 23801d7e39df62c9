import json
import sys
from dataclasses import replace
from datetime import timedelta

import pytest

from kernelvar import design_rules, read_feeder
from kernelvar._cli.main import main
from kernelvar._feeder.feeder_file import dump_feeder
from kernelvar._readings.reader import read_readings
from kernelvar._readings.writer import write_readings
from tests.kernelvar.grid.calibration.support import FEEDER, START, reactance_error, usual_history
from tests.kernelvar.grid.support import MODELS


@pytest.fixture
def feeder_command(monkeypatch, capsys, tmp_path):
    """Runs `kernelvar feeder ...` beside a feeder file and a day of readings."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "feeder.json").write_text(dump_feeder(FEEDER))
    write_readings(usual_history().first(900).readings(), tmp_path / "meters.csv", "UTC")

    def run(line):
        monkeypatch.setattr(sys, "argv", ["kernelvar", "feeder", *line.split()])
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, capsys.readouterr().out

    return run


def test_the_fit_is_shown_and_written(feeder_command):
    status, output = feeder_command("calibrate feeder.json meters.csv -o fitted.json")
    assert status == 0
    assert "at 2024-06-10T15:00:00+00:00: the fitted model explains the voltages" in output
    assert "9,000 from 10 sensors" in output
    assert reactance_error(read_feeder("fitted.json"), usual_history().real) < 0.05


@pytest.mark.slow
def test_the_fit_is_a_designs(feeder_command):
    shown = json.loads(
        feeder_command("calibrate feeder.json meters.csv --at 2024-06-10T12:00 --json")[1]
    )
    design = design_rules(FEEDER, read_readings("meters.csv", FEEDER), START + timedelta(hours=12))
    assert design.report.calibration.model_dump(mode="json").items() <= shown.items()
    assert shown["by_sensor"]["voltage:650"]["noise_pu"] == pytest.approx(0.0003, rel=0.3)


@pytest.mark.slow
def test_an_unexplained_feeder_fails_and_writes_nothing(feeder_command, tmp_path):
    history = usual_history().first(900)
    shuffled = replace(history, site_pu=history.site_pu[:, ::-1])
    write_readings(shuffled.readings(), tmp_path / "shuffled.csv", "UTC")
    status, output = feeder_command("calibrate feeder.json shuffled.csv -o fitted.json")
    assert status == "Error: the model cannot explain the voltages, so fitted.json was not written"
    assert "each site's bus and phase" in output
    assert not (tmp_path / "fitted.json").exists()


@pytest.mark.slow
def test_mistakes_are_refused(feeder_command):
    assert "also an input" in feeder_command("calibrate feeder.json meters.csv -o feeder.json")[0]
    assert (
        "too few voltages" in feeder_command("calibrate feeder.json meters.csv --at 2020-01-01")[0]
    )


@pytest.mark.slow
def test_import_names_voltage_meters(feeder_command, tmp_path):
    (tmp_path / "model.dss").write_text((MODELS / "delta.dss").read_text())
    assert feeder_command("import model.dss -o plain.json")[0] == 0
    bus = read_feeder("plain.json").source.bus
    output = feeder_command(f"import model.dss -o metered.json --voltage-meters {bus} --json")[1]
    assert json.loads(output)["voltage_meters"] == [bus]
    assert f"Voltage meters         {bus}" in feeder_command("check metered.json --points 2")[1]
    assert "nowhere" in feeder_command("import model.dss -o bad.json --voltage-meters nowhere")[0]
