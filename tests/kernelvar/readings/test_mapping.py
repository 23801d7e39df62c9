"""Long and wide tables, units, intervals and counters."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kernelvar._readings.values.counters import counter_steps
from tests.kernelvar.readings.support import NOON, column, has_note, read, refusal, table, utc_times


@pytest.mark.parametrize(
    ("header", "value", "field", "expected"),
    [
        ("Load W", 1234, "load_kw", 1.234),
        ("PV (MW)", 0.002, "pv_kw", 2),
        ("Consumption [Wh]", 500, "load_kw", 2),
        ("Load kvarh", 0.5, "load_kvar", 2),
        ("Net kW", -2, "net_kw", -2),
        ("Grid export kWh", 0.5, "net_kw", -2),
        ("q_kvar", 2, "q_kvar", 2),
    ],
)
def test_a_header_gives_quantity_and_unit(header, value, field, expected):
    assert column(read(table(header, [value] * 2)), field) == [expected] * 2


def test_columns_can_be_mapped():
    content = "Wann;Zähler;L1;L2;Dach\n21.06.2026 14:00;a;100;200;1,5\n"
    mapping = ["zähler=site", "L1=load:W", "L2=load:W", "Dach=pv:kW"]
    assert read(content, column=mapping).site_rows()[0][:6] == (
        NOON,
        "a",
        0,
        pytest.approx(0.3),
        None,
        1.5,
    )


def test_net_power_is_import_less_export():
    readings = read(table("Import Wh,Export Wh", ["500,0", "100,350", ",100", "0,250"]))
    assert column(readings, "net_kw") == pytest.approx([2, -1, -1])
    assert has_note(readings, "has no value")


def test_import_alone_at_a_site_with_an_inverter_is_noted():
    assert has_note(read(table("Import kW", [1])), "Only import")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (f"time,a,b\n{NOON},1000,2000\n", {"values": "load:W"}),
        (",a,b,remark\n2026-06-21 14:00,1,2,fine\n", {"values": "load:kW"}),
        (f"time,a_load_kw,load_kw.b\n{NOON},1,2\n", {}),
        (f",a,,b,\ntime,load_kw,pv_kw,load_kw,pv_kw\n{NOON},1,0,2,0\n", {}),
        (f"time,site,quantity,value,unit\n{NOON},a,load,1000,W\n{NOON},b,load_kw,2,\n", {}),
        (
            f"time,site,channel,value\n{NOON},a,E1,1\n{NOON},a,V,230\n{NOON},b,E1,2\n",
            {"column": ["E1=load:kW", "V=ignore"]},
        ),
    ],
    ids=["wide", "remarks", "named", "two headers", "stacked", "stacked and mapped"],
)
def test_each_shape_gives_the_same_loads(content, options):
    rows = read(content, **options).site_rows()
    assert [row[:4] for row in rows] == [(NOON, "a", 0, 1), (NOON, "b", 0, 2)]


def test_a_wide_table_must_say_what_it_holds():
    assert "--values" in str(refusal(f"time,a,b\n{NOON},1,2\n"))


def test_a_file_of_one_meter_must_say_whose():
    content = f"time,load_kw\n{NOON},1\n"
    assert "--site" in str(refusal(content))
    assert column(read(content, site="008"), "site") == ["a"]


def test_flows_stand_beside_sites():
    readings = read(f"time,site,load_kw,line,flow_kw\n{NOON},a,1,,\n{NOON},,,1-2,-7\n")
    assert (column(readings, "load_kw"), readings.flow_rows()) == ([1], [(NOON, "1-2", 0, -7)])


@pytest.mark.parametrize("header", ["load_kwh", "load_kw"])
def test_a_time_may_mark_the_end(header):
    readings = read(table(header, [1, 2]), stamp="end")
    assert (utc_times(readings), column(readings, "interval_s")) == (["11:45", "12:00"], [900, 900])
    assert utc_times(read(table(header, [1, 2]).replace("time", "Interval end"))) == [
        "11:45",
        "12:00",
    ]


@pytest.mark.parametrize("ends", [("23:45", "00:00"), ("23:44", "23:59"), ("23:44:59", "23:59:59")])
def test_start_and_end_give_the_interval(ends):
    content = (
        "TYPE,DATE,START TIME,END TIME,USAGE,UNITS\n"
        f"Electric,2026-06-21,23:30,{ends[0]},0.25,kWh\nElectric,2026-06-21,23:45,{ends[1]},0.5,kWh\n"
    )
    readings = read(content, site="a")
    assert (utc_times(readings), column(readings, "load_kw")) == (["21:30", "21:45"], [1, 2])


def test_a_gap_does_not_lengthen_an_interval():
    readings = read(table("load_kwh", [1, 1, "", "", 1, 1]))
    assert column(readings, "load_kw") == [4] * 4


def test_each_meter_has_its_own_interval():
    content = table("load_kwh", [1, 1]) + f"{NOON},b,1\n{NOON + 1800},b,1\n"
    assert column(read(content), "load_kw") == [4, 2, 4, 2]


@pytest.mark.parametrize("minutes", [[0], [0, 15, 25, 45]], ids=["one", "uneven"])
def test_an_interval_that_the_times_do_not_show_must_be_given(minutes):
    content = "time,site,load_kwh\n" + "".join(f"{NOON + 60 * m},a,1\n" for m in minutes)
    assert "--interval" in str(refusal(content))
    assert set(column(read(content, interval="5min"), "load_kw")) == {12}


def test_a_counter_is_not_taken_for_energy_nor_the_reverse():
    assert "pv:kWh:counter" in str(refusal(table("pv_kwh", [5000, 5001, 5003])))
    assert ":interval" in str(refusal(table("pv counter kWh", [1, 2] * 10)))


@pytest.mark.parametrize(
    ("counter", "power"),
    [
        ([100, 101, 103, 103], [1, 2, 0]),
        ([100, 101, 0.5, 1.5, 2.5], [1, 1, 1]),
        ([100, 101, 0, 0, 104, 105], [1, 1, 1]),
        ([0, 0, 5000, 5001, 5002], [0, 1, 1]),
        ([100, 101, 99999, 103, 104], [1, 1, 1]),
        ([100, 101, 0, 3, 0, 106, 107], [1, 3, 1]),
        ([100, 101, 90000, 90001, 90002], [1, 1, 1]),
        ([0, 1, 3, 3, 0, 0, 1, 3, 4], [1, 2, 0, 0, 1, 2, 1]),
    ],
    ids=[
        "plain",
        "reset",
        "dawn zeros",
        "starts on zeros",
        "blip",
        "stutter",
        "new meter",
        "daily",
    ],
)
def test_a_counter_gives_no_spike(counter, power):
    readings = read(table("Total", counter, 3600), column=["Total=pv:kWh:counter"])
    assert column(readings, "pv_kw") == power


def test_a_net_counter_runs_both_ways():
    readings = read(table("Net counter kWh", [500, 501, 499, 0, 498, 499], 3600))
    assert column(readings, "net_kw") == [1, -2, 1]


@given(st.lists(st.tuples(st.integers(0, 50), st.booleans()), min_size=3, max_size=80))
def test_dropouts_lose_no_energy_and_add_no_peak(steps):
    energy = 1000 + np.cumsum([wh for wh, _ in steps]) / 100
    dropped = np.array([False, *(zero for _, zero in steps[1:-1]), False])
    found = counter_steps(
        np.arange(len(steps)) * 300, np.where(dropped, 0, energy), runs_backwards=False
    )
    assert found.power_kw @ found.interval_s / 3600 == pytest.approx(energy[-1] - energy[0])
    assert found.power_kw.max() <= 12 * np.diff(energy).max() + 1e-9
