"""Made-up files in the layouts of real portals and meters, through the command line."""

import csv
import json
import os
import re
import shlex
import subprocess
from pathlib import Path

import pytest
from typer.testing import CliRunner

from kernelvar._cli.readings import app
from kernelvar._errors import ReadingsError

EXPORTS = Path(__file__).parent / "exports"


@pytest.fixture(autouse=True)
def _among_the_exports(monkeypatch):
    monkeypatch.chdir(EXPORTS)


def run(line):
    return CliRunner().invoke(app, shlex.split(line), catch_exceptions=False).stdout


def check(line):
    return json.loads(run(f"check {line} --json"))


def refusal(line):
    with pytest.raises(ReadingsError) as caught:
        check(line)
    return str(caught.value)


def advice(message):
    return " ".join(re.findall(r"(--column .*?) \(API", message))


def converted(line, folder, *fields):
    run(f"convert {line} -o {folder / 'out.csv'}")
    rows = csv.DictReader((folder / "out.csv").read_text().splitlines())
    return [(row["time"][11:16], *(round(float(row[f]), 9) for f in fields)) for row in rows]


TARIFF_ROWS = (
    "tariff_rows.csv --column register=quantity --column kwh=value "
    "--column night=import:kWh --column day=import:kWh"
)
TARIFF_COLUMNS = "tariff_columns.csv --site m1 --column peak=import:kWh --column offpeak=import:kWh"
SHORT = "short_last_cell.csv --site m1 --timezone America/Los_Angeles"
FORWARD = "clocks_forward.csv --site m1 --timezone America/Chicago --repeated-hour skip"
BACK = "clocks_back_interleaved.csv --site m1 --timezone Europe/Brussels --repeated-hour in-order"
PERIOD = "period_in_one_cell.csv --site m1 --timezone America/Denver"
TWO_HEADERS = (
    "two_header_rows.csv --site m1 --timezone Europe/Vienna --column Starttag=date "
    '--column Startuhrzeit=time --column "column 5=import:kWh" --column "column 6=ignore"'
)


@pytest.mark.parametrize(
    ("line", "readings", "start", "kwh", "note"),
    [
        ("negative_export.csv --site m1", 4, "10:00", -3.2, "negative sign"),
        (TARIFF_ROWS, 8, "05:30", 3, "take turns"),
        (TARIFF_COLUMNS, 8, "05:30", 3, "take turns"),
        ("shelly_mixed_steps.csv --site m1", 8, "23:20", 0.44, "1 min, 10 min"),
        (f"{SHORT} --column NOTES=ignore", 4, "19:00", 1, "taken as empty: 4"),
        (SHORT, 4, "19:00", 1, "NOTES"),
        ("nem12_other_extension.zip --format nem12", 48, "14:00", 24, ""),
        ("nem12_other_extension.zip", 48, "14:00", 24, ""),
        (f"{FORWARD} --skipped-hour shift", 5, "07:30", 2, "before the change: 1"),
        (f"{FORWARD} --skipped-hour skip", 4, "07:30", 1.4, "left out: 1"),
        (TWO_HEADERS, 3, "10:00", 1, ""),
        (f"{PERIOD} --column Period=time", 3, "18:00", 1, ""),
        (PERIOD, 3, "18:00", 1, ""),
        (BACK, 7, "23:00", 28, ""),
        (
            "unlabelled_total.csv --site m1",
            3,
            "10:00",
            0.8,
            "totals or remarks that were not read: 6",
        ),
        ("formula_id.csv --feeder formula_id_feeder.yaml", 3, "10:00", 0.8, ""),
        ("voltage_hint.csv --site m1 --column a_act_energy=import:Wh", 3, "20:27", 0.033, ""),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_an_export_gives_its_energy(line, readings, start, kwh, note):
    summary = check(line)
    ((site, own),) = summary["sites"].items()
    energy = {"load_kwh" if "period" in line else "net_kwh": pytest.approx(kwh)}
    assert site == ("TEST000001" if "nem12" in line else "m1")
    assert (summary["readings"], summary["from"][11:16], own["energy"]) == (readings, start, energy)
    assert (summary["account"]["balanced"], summary["account"]["used"]["energy"]) == (True, energy)
    assert note in " ".join(summary["notes"])


@pytest.mark.parametrize(
    ("line", "field", "expected"),
    [
        ("negative_export.csv --site m1", "net_kw", [0.4, -1.4, -2, -0.2]),
        (f"{SHORT} --column NOTES=ignore", "net_kw", [2, 1, -1, 2]),
        (f"{PERIOD} --column Period=time", "load_kw", [1, 2, 1]),
        (BACK, "net_kw", [2, 4, 6, 8, 10, 12, 14]),
        (BACK, "interval_s", [1800] * 7),
        ("shelly_mixed_steps.csv --site m1", "net_kw", [0.6] * 8),
        ("shelly_mixed_steps.csv --site m1", "interval_s", [600] * 4 + [60] * 4),
    ],
)
def test_an_export_gives_each_reading(line, field, expected, tmp_path):
    assert [value for _, value in converted(line, tmp_path, field)] == expected


def test_an_interval_that_makes_rows_overlap_is_refused():
    assert "would overlap" in refusal("shelly_mixed_steps.csv --site m1 --interval 10min")


def test_a_counter_that_stands_still_is_no_energy():
    line = "flat_counter.csv --site m1"
    for mapping in ("", '--column "Export kWh=export:kWh:counter"'):
        summary = check(f"{line} {mapping} {advice(refusal(f'{line} {mapping}'))}")
        assert (summary["readings"], summary["sites"]["m1"]["energy"]) == (5, {"net_kwh": -1})


def test_the_skipped_hours_advice_names_the_option_and_the_zones_own_offset():
    message = refusal(FORWARD)
    assert re.findall(r"(--\S+ \S+) \(API", message) == [
        "--skipped-hour shift",
        "--timezone UTC-06:00",
    ]


def test_following_the_advice_reads_production_and_export():
    line = "produced_hint.csv --site m1"
    energy = check(f"{line} {advice(refusal(line))}")["sites"]["m1"]["energy"]
    assert energy == {"pv_kwh": 6.3, "net_kwh": -4.5}


def test_the_advice_passes_over_a_voltage():
    assert advice(refusal("voltage_hint.csv --site m1")) == "--column a_act_energy=QUANTITY:UNIT"


def test_check_shows_the_account():
    shown = " ".join(run(f"check {FORWARD} --skipped-hour skip").split())
    assert "In the files 7 5 2.000 Used 4 4 1.400" in shown
    assert "in an hour that clocks skip or repeat 1 1 0.600" in shown


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "environment"),
    [
        ("import accent_name.yaml -o {}", "LC_ALL=C PYTHONUTF8=0 PYTHONCOERCECLOCALE=0"),
        ("check accent_name.yaml", "PYTHONIOENCODING=ascii"),
    ],
)
def test_a_name_that_the_console_cannot_show_is_escaped(line, environment, tmp_path):
    done = subprocess.run(
        ["kernelvar", "feeder", *shlex.split(line.format(tmp_path / "out.json"))],
        env=os.environ | dict(pair.split("=") for pair in environment.split()),
        capture_output=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    assert rb"Zo\xeb-straat" in done.stdout + done.stderr
