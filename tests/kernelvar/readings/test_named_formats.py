"""Pecan Street, NEM12, Green Button and devices' exports."""

import csv
import re

import pandas as pd
import pytest

from kernelvar._readings.options import ReadOptions
from kernelvar._readings.reader import read_readings
from tests.kernelvar.readings.support import column, has_note, places, read, refusal, utc_times


def test_pecan_street_load_is_grid_plus_solar():
    readings = read(
        "dataid,localminute,air1,grid,solar,solar2,leg1v\n"
        "26,2018-06-01 17:00:00-05,1,-2.5,3,1,120\n"
        "26,2018-06-01 17:01:00-05,1,-2,,1,120\n"
        "27,2018-06-01 17:00:00-05,,0.75,,,\n",
        feeder=None,
    )
    assert [row[1:] for row in readings.site_rows()] == [
        ("26", 60, 1.5, None, 4, None, None, None),
        ("27", 60, 0.75, None, None, None, None, None),
        ("26", 60, None, None, None, -2, None, None),
    ]
    assert utc_times(readings) == ["22:00", "22:00", "22:01"]


def test_egauge_registers_are_counters_newest_first():
    readings = read(
        '"Date & Time","Usage [kWh]","Generation [kWh]","Solar+ [kWh]"\n'
        "1782050400,0,502.5,9\n1782046800,0,503,8\n1782043200,0,500,7\n",
        site="a",
    )
    assert (utc_times(readings), column(readings, "pv_kw")) == (["12:00", "13:00"], [3, -0.5])
    assert "load_kw" not in readings.sites


def test_shelly_phases_add_up(tmp_path):
    for phase, drawn, returned in (("A", 100, 0), ("B", 0, 300)):
        rows = "".join(f"2026-06-21 12:{m}0,{drawn},{returned}\n" for m in range(2))
        header = f"Date/time UTC,Active energy Wh ({phase}),Returned energy Wh ({phase})\n"
        (tmp_path / f"{phase}.csv").write_text(header + rows)
    readings = read_readings(tmp_path, None, ReadOptions(site="a", timezone="Asia/Tokyo"))
    assert utc_times(readings) == ["12:00", "12:10"]
    assert column(readings, "net_kw") == pytest.approx([-1.2, -1.2])
    alone = read_readings(tmp_path / "A.csv")
    assert has_note(alone, "Only one phase")


def nem_channel(suffix, unit, value, quality="A", events=""):
    values = ",".join([str(value)] * 48)
    return f"200,007,E1B1,1,{suffix},,M1,{unit},30,\n300,20260621,{values},{quality},,,,\n{events}"


def nem12(*channels):
    return f"100,NEM12,202606220000,MDP,RETAIL\n{''.join(channels)}900\n"


def test_nem12_is_in_market_time_and_nets_its_channels():
    content = nem12(
        nem_channel("E1", "kWh", 0.5),
        nem_channel("B1", "Wh", 1500),
        nem_channel("Q1", "kvarh", 0.25),
        nem_channel("G1", "pf", 1),
    )
    for saved in (content, content.replace(",", ";").replace(".", ",").encode("utf-16")):
        readings = read(saved)
        assert utc_times(readings, "%d %H:%M")[::47] == ["20 14:00", "21 13:30"]
        assert {row[1:3] + row[6:8] for row in readings.site_rows()} == {("a", 1800, -2, 0.5)}
        assert has_note(readings, "G1")


def test_nem12_null_intervals_are_gaps_and_a_later_day_corrects():
    null = nem_channel("E1", "kWh", 0, "V", "400,1,10,N,,\n400,11,48,A,,\n")
    assert len(read(nem12(null))) == 38
    assert set(column(read(nem12(null, nem_channel("E1", "kWh", 1))), "net_kw")) == {2}


@pytest.mark.parametrize(
    ("old", "new", "place"),
    [
        ("0.5,A", "A", (3, "IntervalValue")),
        ("20260621,0.5", "20260621,x", (3, "IntervalValue1")),
        ("20260621", "20260631", (3, "IntervalDate")),
        ("kWh,30", "kWh,0", (2, "IntervalLength")),
        ("kWh", "kvarh", (2, "UOM")),
        ("900", "400,1,49,A,,", (4, "StartInterval")),
        ("NEM12", "NEM13", (1, None)),
    ],
)
def test_a_faulty_nem12_record_is_named(old, new, place):
    assert places(refusal(nem12(nem_channel("E1", "kWh", 0.5)).replace(old, new))) == [place]


def green_button(*channels):
    def entry(address, body, related=""):
        links = f'<link rel="self" href="{address}"/><link rel="related" href="{related}"/>'
        return f"<entry>{links}<content>{body}</content></entry>"

    entries = []
    for n, (point, direction, uom, exponent, value) in enumerate(channels):
        meter = f"UsagePoint/{point}/MeterReading/{n}"
        facts = f"<e:flowDirection>{direction}</e:flowDirection><e:uom>{uom}</e:uom>"
        facts += f"<e:powerOfTenMultiplier>{exponent}</e:powerOfTenMultiplier>"
        period = "<e:duration>900</e:duration><e:start>1782043200</e:start>"
        reading = f"<e:timePeriod>{period}</e:timePeriod><e:value>{value}</e:value>"
        block = (
            f"<e:IntervalBlock><e:IntervalReading>{reading}</e:IntervalReading></e:IntervalBlock>"
        )
        entries += [
            entry(f"UsagePoint/{point}", "<e:UsagePoint/>"),
            entry(meter, "<e:MeterReading/>", f"ReadingType/{n}"),
            entry(f"ReadingType/{n}", f"<e:ReadingType>{facts}</e:ReadingType>"),
            entry(f"{meter}/IntervalBlock/1", block),
        ]
    spaces = 'xmlns="http://www.w3.org/2005/Atom" xmlns:e="http://naesb.org/espi"'
    return f"<feed {spaces}>{''.join(dict.fromkeys(entries))}</feed>"


def test_green_button_follows_links_to_direction_and_multiplier():
    channels = (
        ("007", 1, 72, 0, 250),
        ("007", 19, 72, -3, 750_000),
        ("b", 4, 72, 3, 1),
        ("gas", 1, 169, 0, 5),
    )
    readings = read(green_button(*channels))
    assert [row[:3] + row[6:7] for row in readings.site_rows()] == [
        (1782043200, "a", 900, -2),
        (1782043200, "b", 900, 4),
    ]
    assert has_note(readings, "uom 169")


def test_faulty_green_button_is_named():
    content = green_button(("b", 1, 72, 0, "lots"))
    assert places(refusal(content)) == [(1, "value")]
    assert "well-formed" in str(refusal(content[:-20]))
    assert "entities" in str(refusal(f'<!DOCTYPE feed [<!ENTITY a "b">]>{content}'))


def energy_kwh(path, field, **options):
    table = read_readings(path, None, ReadOptions(**options)).sites
    energy = table[field] * table["interval_s"] / 3600
    return energy.groupby(table["site"].astype(str)).sum().to_dict()


@pytest.fixture
def exports(reference_data):
    def files(pattern):
        found = sorted((reference_data / "meter_exports").glob(pattern))
        assert found
        return found

    return files


def test_real_nem12_totals(exports):
    for path in exports("nem12/*.csv"):
        totals = {"net_kw": {}, "net_kvar": {}}
        for record in csv.reader(path.read_text().splitlines()):
            if record[0] == "200":
                nmi, letter, unit, count = (
                    record[1],
                    record[4][0],
                    record[7],
                    1440 // int(record[8]),
                )
            elif record[0] == "300":
                own = totals["net_kw" if letter in "EB" else "net_kvar"]
                scale = (1 if letter in "EQ" else -1) * (1 if unit[0] == "k" else 1e-3)
                own[nmi] = own.get(nmi, 0) + scale * sum(map(float, record[2 : 2 + count]))
        for field in filter(totals.get, totals):
            assert energy_kwh(path, field) == pytest.approx(totals[field])


def test_real_green_button_totals(exports):
    for path in exports("green_button_xml/*.xml"):
        values = re.findall(r"</timePeriod>\s*<value>(\d+)", path.read_text())
        assert energy_kwh(path, "net_kw", site="x") == pytest.approx(
            {"x": sum(map(int, values)) / 1e3}
        )


def test_real_shelly_totals(exports):
    for path in exports("shelly/*.csv"):
        drawn, returned = pd.read_csv(path, index_col=0).sum()
        assert energy_kwh(path, "net_kw", site="x") == pytest.approx(
            {"x": (drawn - returned) / 1e3}
        )


def test_real_sma_total_and_power(exports):
    (path,) = exports("sma/*.csv")
    table = pd.read_csv(path, skiprows=9, header=None)
    options = {"site": "x", "timezone": "Europe/Amsterdam"}
    total = (table[1].iloc[-1] - table[1].iloc[0]) / 1e3
    assert energy_kwh(path, "pv_kw", **options) == pytest.approx({"x": total})
    # The file's own mean power, stamped at each interval's end, is a second witness.
    power = column(read_readings(path, None, ReadOptions(**options)), "pv_kw")
    assert (table[7][1:].fillna(0) / 1e3 - power).abs().mean() < 0.02


def test_real_files_without_an_interval_say_so(exports):
    (egauge,), (pecan,) = exports("egauge/*.csv"), exports("pecan_street/*.csv")
    counter = pd.read_csv(egauge)["Generation [kWh]"].item()
    assert has_note(read_readings(egauge), f"has one, of {counter:,.3f} kWh")
    assert read_readings(pecan).notes == ("It holds no readings.",)
