"""`kernelvar readings`, and the reading options of other commands."""

import json
import shlex
import subprocess

import pytest

from tests.kernelvar.readings.support import FEEDER_FILE, averaged, truth

pytestmark = pytest.mark.slow

OPTIONS = "--column Verbrauch=load:Wh --column Dach=pv:kWh --stamp end"


@pytest.fixture
def kernelvar(tmp_path):
    table = averaged(truth(), 15)
    export = table[["site"]].assign(
        Zeit=(table["time"] + table["time"].diff().max())
        .dt.tz_convert("Europe/Berlin")
        .dt.strftime("%d.%m.%Y %H:%M"),
        Verbrauch=table["load_kw"] * 250,
        Dach=table["pv_kw"] / 4,
    )
    export.to_csv(tmp_path / "portal.csv", sep=";", decimal=",", index=False, encoding="cp1252")
    (tmp_path / "feeder.json").write_text(json.dumps(FEEDER_FILE))

    def run(line):
        command = ["kernelvar", *shlex.split(line)]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)

    return run


def test_check_gives_totals_and_coverage(kernelvar):
    line = f"readings check portal.csv --feeder feeder.json {OPTIONS}"
    summary = json.loads(kernelvar(f"{line} --json").stdout)
    totals = truth().groupby("site")["pv_kw"].sum() / 60
    assert summary["sites"]["b"]["energy"]["pv_kwh"] == pytest.approx(totals["b"])
    assert (summary["from"], summary["coverage"]["step_s"]) == ("2026-06-21T02:00:00+02:00", 900)
    assert f"{totals['b']:.3f}" in kernelvar(line).stdout


def test_a_converted_file_gives_the_design_that_the_options_give(kernelvar, tmp_path):
    kernelvar(f"readings convert portal.csv -o plain.csv --feeder feeder.json {OPTIONS}")
    for name, source in (("one", "plain.csv"), ("other", f"portal.csv {OPTIONS}")):
        result = kernelvar(f"design feeder.json {source} --at 2026-06-21T16:00 -o {name}.json")
        assert "power factor" in result.stderr
    one, other = (json.loads((tmp_path / f"{name}.json").read_text()) for name in ("one", "other"))
    assert one["rules"] == other["rules"]


def test_a_refusal_names_the_option_and_writes_nothing(kernelvar, tmp_path):
    result = kernelvar("readings convert portal.csv -o plain.csv")
    assert (result.returncode, "--column" in result.stderr) == (1, True)
    assert "Traceback" not in result.stderr
    assert not (tmp_path / "plain.csv").exists()


def test_check_shows_voltages_and_convert_keeps_them(kernelvar, tmp_path):
    (tmp_path / "feeder.json").write_text(json.dumps(FEEDER_FILE | {"voltage_meters": ["0"]}))
    (tmp_path / "volts.csv").write_text(
        "time,site,bus,Load (W),Voltage\n"
        "2026-06-21T12:00Z,a,,500,244.8\n2026-06-21T12:00Z,,0,,404\n"
    )
    options = "volts.csv --feeder feeder.json --nominal-voltage a=240"
    shown = kernelvar(f"readings check {options}").stdout
    assert ("1.0200" in shown, "1.0100" in shown) == (True, True)
    kernelvar(f"readings convert {options} -o plain.csv")
    summary = json.loads(kernelvar("readings check plain.csv --json").stdout)
    assert summary["sites"]["a"]["voltage_pu"]["median"] == 1.02
    assert summary["buses"]["0"]["voltage_pu"]["median"] == 1.01
