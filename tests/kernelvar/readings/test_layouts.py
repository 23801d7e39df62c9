"""Preambles, short rows, totals, protected cells, archives, and the advice on columns."""

import gzip
import re

import pytest

from kernelvar._errors import ReadingsError
from kernelvar._readings.reader import read_readings
from tests.kernelvar.readings.support import (
    FEEDER,
    NOON,
    column,
    has_note,
    places,
    read,
    refusal,
    table,
)
from tests.kernelvar.readings.test_named_formats import green_button, nem12, nem_channel

T0, T1, T2, T3 = (f"2026-06-21T12:0{minute}Z" for minute in range(4))
HEADER = "time,site,load_kw"
ROWS = f"{T0},a,1\n{T1},a,2\n{T2},a,4\n"
LAYOUTS = {
    "a preamble of known words": f"Meter,From,To,Unit\n007,{T0},{T2},kW\n{HEADER}\n{ROWS}",
    "a longer one": f"Meter,From,To,Sum\n007,{T0},{T2},3\n008,{T0},{T2},4\n\n{HEADER}\n{ROWS}",
    "no last cell": f"{HEADER},note\n{ROWS}",
    "no last cells": f"{HEADER},flag,note,cost\n{ROWS}",
    "some notes": f"{HEADER},note\n" + ROWS.replace(",2\n", ",2,guessed\n"),
    "no empty values": f"{HEADER},pv_kw\n" + ROWS.replace(",2\n", ",2,0.5\n"),
    "a total": f"{HEADER}\n{ROWS},,7\n",
    "a total in Dutch": f"{HEADER}\n{ROWS}Totaal,,7.001\n",
    "a total on top": f"{HEADER}\n,,7\n{ROWS}",
    "a subtotal": f"{HEADER}\n" + ROWS.replace(",2\n", ",2\n,,3\n") + "Suma,,7\n",
    "formulas": f"{HEADER}\n" + re.sub(r"[^,\n]+", r'="\g<0>"', ROWS),
    "a quoted formula": f"{HEADER}\n" + ROWS.replace(",a,", ',"=""007""",'),
    "an apostrophe": f"{HEADER}\n" + ROWS.replace(",a,", ",'007,"),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_layout_gives_the_same_loads(name):
    assert column(read(LAYOUTS[name]), "load_kw", "a") == [1, 2, 4]


@pytest.mark.parametrize(
    ("content", "place"),
    [
        (f"{HEADER}\n{ROWS},,5\n", (5, "time")),
        (f"{HEADER},pv_kw\n{ROWS}", (2, "pv_kw")),
        (f"{HEADER},cost\n{ROWS.replace(chr(10), ',9' + chr(10))}{T3},a,9\n", (5, "cost")),
    ],
    ids=["no sum", "a column too few", "a lost cell"],
)
def test_a_row_that_may_be_a_damaged_reading_is_refused(content, place):
    assert places(refusal(content))[0] == place


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("NEM12#1.V05", nem12(nem_channel("E1", "kWh", 1)).encode()),
        ("x.mdff", nem12(nem_channel("E1", "kWh", 1)).encode("utf-16")),
        ("x.atom", green_button(("a", 1, 72, 0, 250)).encode()),
        ("x.001", f"{HEADER}\n{ROWS}".encode()),
        ("x.z", gzip.compress(f"{HEADER}\n{ROWS}".encode())),
        ("x.body", f'[{{"time": "{T0}", "site": "a", "load_kw": 1}}]'.encode()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_folders_files_are_known_by_their_content(tmp_path, name, content):
    (tmp_path / "y.csv.bak").write_text(f"{HEADER}\n{T0},b,9\n")
    (tmp_path / "run.log").write_text("2026-06-21 12:00:00,123 started\n" * 3)
    (tmp_path / "july").mkdir()
    with pytest.raises(ReadingsError, match=r"only july/, run\.log, y\.csv\.bak"):
        read_readings(tmp_path, FEEDER)
    (tmp_path / name).write_bytes(content)
    readings = read_readings(tmp_path, FEEDER)
    assert readings.site_rows() == read(content).site_rows()
    assert has_note(readings, "july/, run.log, y.csv.bak")


# What each name could mean. Advice may leave the quantity open, but never gives another.
MEANINGS = {
    "pv": "Energy Produced; Solar yield; Erzeugung; Opwek; Pac; PV1 output; Produzione",
    "export": (
        "Exported to Grid; Feed-in; Netzeinspeisung; Teruglevering; Injectie Dag; "
        "Solar exported; Returned energy; 1-1:2.8.0; Load to grid"
    ),
    "import": (
        "Imported from Grid; Netzbezug; Afname Nacht; Grid consumption; Energy bought; 1-1:1.8.0"
    ),
    "load": "Energy Consumed; Verbrauch; Consommation; House use; Verbruik",
    "": (
        "Self consumption; Eigenverbrauch; Battery charged; Gas usage; Import cost; Frequency; "
        "Temperature; Delivered; Import and export; PV forecast; Max demand; Menge; Solar load"
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("quantity", MEANINGS)
@pytest.mark.parametrize("unit", ["Wh", "kW", "MWh", ""])
def test_advice_never_contradicts_a_columns_name(quantity, unit):
    for name in MEANINGS[quantity].split("; "):
        header = f"{name} ({unit})" if unit else name
        messages = [
            refusal(table(header, [1, 2])),
            refusal(table(header, [1, 2]), values="load:kW"),
            refusal(f"time,site,channel,value\n{NOON},a,{header},1\n"),
            refusal(f"site,{header}\na,1\n"),
        ]
        advised = {
            (column, meaning)
            for message in messages
            for column, meaning in re.findall(r"API: column=(.*?)=([\w:]+)\)", str(message))
            if column != "HEADER"
        }
        assert {column for column, _ in advised} == {header}
        allowed = [f"{quantity or 'QUANTITY'}:{unit or 'UNIT'}", *["ignore"] * (not quantity)]
        assert {meaning for _, meaning in advised} <= {*allowed}, header
