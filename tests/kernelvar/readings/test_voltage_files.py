"""Voltages in files, frames and batches."""

import json

import numpy as np
import pandas as pd
import pytest

from kernelvar._errors import ReadingsError
from kernelvar._feeder.feeder_file import parse_feeder
from kernelvar._readings.frames import readings_from_frame
from kernelvar._readings.options import ReadOptions
from kernelvar._readings.reader import read_readings
from kernelvar._readings.tabular.voltage_headers import header_voltage
from kernelvar._readings.writer import write_readings
from tests.kernelvar.grid.support import model
from tests.kernelvar.readings.support import (
    FEEDER_FILE,
    column,
    has_note,
    places,
    read,
    refusal,
    utc_times,
)
from tests.kernelvar.readings.test_named_formats import nem12, nem_channel

# 230 V to neutral, and 398.4 V between phases.
LOW = parse_feeder(FEEDER_FILE | {"base_kv": 0.23, "voltage_meters": ["0"]})
MEDIUM = parse_feeder(FEEDER_FILE | {"base_kv": 11, "voltage_meters": ["0"]})
T0, T1, T2 = (f"2026-06-21T12:0{minute}:00Z" for minute in range(3))


def voltages(readings, site=None):
    return [value for value in column(readings, "voltage_pu", site) if not np.isnan(value)]


def test_files_batches_and_frames_agree(tmp_path):
    sites = [
        {"time": T0, "site": "a", "load_kw": 1.5, "voltage_v": 234.6},
        {"time": T0, "site": "b", "voltage_pu": 0.99},
    ]
    buses = [{"time": T0, "bus": "0", "voltage_v": 232.3, "interval_s": 600}]
    flows = [{"time": T0, "line": "1-2", "flow_kw": 4}]
    batch = read(json.dumps({"readings": sites, "flows": flows, "voltages": buses}), LOW)
    write_readings(batch, tmp_path / "plain.csv")
    frames = {"flows": pd.DataFrame(flows), "voltages": pd.DataFrame(buses)}
    for readings in (
        batch,
        read(pd.DataFrame(sites + buses + flows).to_csv(index=False), LOW),
        readings_from_frame(pd.DataFrame(sites), LOW, **frames),
        read_readings(tmp_path / "plain.csv", LOW),
    ):
        assert len(readings) == 4
        assert voltages(readings) == pytest.approx([1.02, 0.99])
        assert readings.voltages[["bus", "interval_s"]].values.tolist() == [["0", 600]]
        assert readings.voltages["voltage_pu"].tolist() == pytest.approx([1.01])
        assert [row[1:4] for row in readings.site_rows()] == [("a", 0, 1.5)]
    assert len(batch.between(None, pd.Timestamp(T1)).voltages) == 0


def test_an_agents_volts_become_per_unit():
    telemetry = pd.DataFrame({"time": [T0], "site": "a", "voltage_v": 236.9})
    readings = readings_from_frame(None, LOW, telemetry=telemetry)
    assert readings.telemetry["voltage_pu"].tolist() == pytest.approx([1.03])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (f"time,bus,voltage_pu\n{T0},0,1.01\n", {}),
        (f"Time;Bus;Voltage (kV)\n{T0};0;11,11\n", {}),
        (f"time,Voltage\n{T0},6414.36\n", {"site": "0"}),
        (f"time,0\n{T0},1.01\n", {"values": "voltage:pu"}),
        (f"time,0_voltage_pu\n{T0},1.01\n", {}),
        (f"time,Ort,X\n{T0},0,11110\n", {"column": ["Ort=bus", "X=voltage:V"]}),
        (f"time,bus,quantity,value,unit\n{T0},0,Voltage,11.11,kV\n", {}),
    ],
)
def test_a_voltage_meters_file(content, options):
    readings = read(content, MEDIUM, **options)
    assert readings.voltages["voltage_pu"].tolist() == pytest.approx([1.01])
    assert readings.sites.empty


def test_a_bus_without_a_voltage_meter_is_refused():
    error = refusal(f"time,bus,voltage_pu\n{T0},2,1.01\n", LOW)
    assert (places(error), "voltage_meters" in str(error)) == ([(2, "bus")], True)


EXPORTS = {
    "no unit": (f"time,Load kW,Voltage\n{T0},1,234.6\n", {}),
    "shelly em": (
        "Date/time UTC,Active energy Wh,Returned energy Wh,Min V,Max V\n"
        "2026-06-21 12:00,10,0,232.6,236.6\n2026-06-21 12:10,10,0,0,0\n",
        {},
    ),
    "shelly pro": (
        "timestamp,a_total_act_energy,"
        + ",".join(f"{p}_{s}_voltage" for p in "abc" for s in ("max", "min", "avg"))
        + ",n_avg_current\n1782043200,10,250,230,233.6,250,230,234.6,250,230,235.6,1\n",
        {"column": ["a_total_act_energy=import:Wh"], "interval": "1min"},
    ),
    "sbfspot": (
        "sep=;\nVersion CSV1|Tool SBFspot3.9|Delimiter semicolon\n\n"
        ";;Watt;Volt;Volt;Volt;Volt;Volt;Watt\n"
        "dd/MM/yyyy HH:mm:ss;DeviceName;Pdc1;Udc1;Udc2;Uac1;Uac2;Uac3;PacTot\n"
        "21/06/2026 14:00:00;Roof;900,000;250,370;241,000;234,600;0,000;0,000;880,000\n"
        "21/06/2026 23:00:00;Roof;0,000;0,000;0,000;0,000;0,000;0,000;0,000\n",
        {"column": ["PacTot=pv:W"]},
    ),
    "growatt to neutral": (
        "Time,Vpv1(V),Vac(R)(V),VacS(V),VacT(V),VacRS(V),VacST(V),VacTR(V),Pac(W)\n"
        f"{T0},245,233.6,234.6,235.6,390,390,390,500\n",
        {"column": ["Pac(W)=pv:W"]},
    ),
    "growatt between phases": (
        "Time,Vpv1(V),Vac(R)(V),VacS(V),VacT(V),VacRS(V),VacST(V),VacTR(V)\n"
        f"{T0},245,0,0,0,405.339,406.339,407.339\n",
        {},
    ),
    "fronius": (
        "Datum und Uhrzeit,Spannung DC MPP1 | Symo 8.2,Spannung AC L1-L2 | Symo 8.2,"
        "Spannung AC L1 | Symo 8.2,Spannung AC L2 | Symo 8.2,Spannung AC L1 | Smart Meter\n"
        "[dd.MM.yyyy HH:mm],[V],[V],[V],[V],[V]\n21.06.2026 14:00,240,390,233.6,235.6,220\n",
        {},
    ),
    "pecan street": (
        "dataid,local_15min,grid,leg1v,leg2v\n7,2026-06-21 12:00:00+00,1,122.3,122.5\n",
        {"nominal_voltage": 240},
    ),
    "mapped phases": (
        f"time,X,Y,Voltage\n{T0},233.6,235.6,12\n",
        {"column": ["X=voltage:V", "Y=voltage:V"]},
    ),
    "a column of quantities": (
        f"time,channel,value\n{T0},V1,233.6\n{T0},V2,235.6\n{T0},load_kw,3\n",
        {},
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_gives_the_mean_of_its_ac_phases(name):
    content, options = EXPORTS[name]
    readings = read(content, LOW, site="a", **options)
    assert voltages(readings) == pytest.approx([1.02])
    assert utc_times(readings)[0] == "12:00"
    assert has_note(readings, "midpoint") == (name == "shelly em")


@pytest.mark.parametrize(
    "header",
    [
        "Udc1",
        " Vpv1(V)",
        " Vstr1(V)",
        " Spannung DC MPP1 | Symo",
        " DcMs.Vol (Avg)",
        " Battery voltage",
        " Vbat",
        "\n    Vbus",
        " PV voltage",
        " n_avg_voltage",
        " Voltage THD",
        " Voltage (%)",
        " L1 Voltage [Vs]",
        " var",
        " kvar",
        " UV",
        "\n    S (VA)",
        " Nominal voltage",
        " Voltage | Battery 1",
        " a_avg_current",
        " Iac1",
    ],
)
def test_other_headers_are_no_ac_voltage(header):
    assert header_voltage(header.strip()) is None


def test_apparent_power_is_not_phase_a():
    assert "voltage_pu" not in read(f"time,site,load_kw,VA\n{T0},a,0.2,230\n", LOW).sites
    assert voltages(read(f"time,site,VA,VB\n{T0},a,229,231\n", LOW)) == [1]


def test_nem12s_voltage_has_an_interval_of_its_own():
    values = ",".join(["234.6"] * 288)
    channel = f"200,007,E1V1,2,V1,,M1,,5,\n300,20260621,{values},A,,,,\n"
    energy = nem_channel("E1", "kWh", 0.5)
    readings = read(nem12(energy, channel), LOW)
    held = readings.sites.dropna(subset="voltage_pu")
    assert (len(held), set(held["interval_s"])) == (288, {300})
    assert held["voltage_pu"].tolist() == pytest.approx([1.02] * 288)
    assert not has_note(readings, "left out")
    broken = read(nem12(energy, channel.replace("234.6,A", "A")), LOW)
    assert readings.site_rows() == broken.site_rows() == read(nem12(energy), LOW).site_rows()
    assert has_note(broken, "Voltages were left out")


def test_smas_means_end_at_their_time():
    content = (
        ",a,a,a\n,Metering.TotWhOut,GridMs.PhV.phsA (Avg),GridMs.PhV.phsA2B (Avg)\n"
        ",Analog,Analog,Analog\nDD.MM.YYYY hh:mm:ss,[Wh],[V],[V]\n"
        "21.06.2026 14:00:00,1000,NaN,NaN\n21.06.2026 14:05:00,1100,234.6,390\n"
        "21.06.2026 14:10:00,1200,230,390\n"
    )
    readings = read(content, LOW)
    assert (utc_times(readings), voltages(readings)) == (["12:00", "12:05"], [1.02, 1])


def test_a_wide_tables_voltages_go_to_their_sites():
    named = f"time,a_load_kw,a_voltage_v,b_load_kw,b_voltage_pu\n{T0},1,234.6,2,0.99\n"
    above = f",a,,b,\ntime,load_kw,Voltage,load_kw,Voltage\n{T0},1,234.6,2,227.7\n"
    for content in (named, above):
        assert voltages(read(content, LOW)) == pytest.approx([1.02, 0.99])


def test_a_sites_meters_and_phase_files_are_averaged(tmp_path):
    meters = f"time,site,load_kw,voltage_pu\n{T0},007,1,1.01\n{T0},008,2,1.03\n"
    assert read(meters, LOW).sites[["load_kw", "voltage_pu"]].values.tolist() == [[3, 1.02]]
    for phase, volts in (("A", 232.3), ("B", 236.9)):
        rows = "".join(f"2026-06-21 12:{m}0,10,{volts - 1},{volts + 1}\n" for m in "01")
        header = f"Date/time UTC,Active energy Wh ({phase}),Min V,Max V\n"
        (tmp_path / f"{phase}.csv").write_text(header + rows)
    readings = read_readings(tmp_path, LOW, ReadOptions(site="a"))
    assert voltages(readings) == pytest.approx([1.02, 1.02])


def test_a_phase_that_drops_out_makes_no_step():
    rows = f"{T0},225,235\n{T1},225,0\n{T2},225,235\n"
    readings = read(f"time,U L1,U L2\n{rows}", LOW, site="a")
    assert (utc_times(readings), voltages(readings)) == (["12:00", "12:02"], [1, 1])


def test_meters_on_different_clocks_are_not_spliced():
    rows = f"{T0},007,1.01\n{T1},008,1.03\n{T2},007,1.01\n2026-06-21T11:59Z,008,1.03\n"
    readings = read(f"time,site,voltage_pu\n{rows}2026-06-21T11:58Z,007,1.01\n", LOW)
    assert voltages(readings) == [1.01] * 3


@pytest.mark.parametrize(
    ("bus", "volts", "expected"),
    [
        ("home1", 122.4, 1.02),
        ("home1", 244.8, 1.02),
        ("home1", 216, 0.9),  # not 1.04 of 208 V, which a 120/240 V service does not have
        ("flats", 122.4, 1.02),
        ("flats", 216, 1.038),
        ("shop", 244.8, 1.02),
        ("shop", 122.4, 1.02),
    ],
)
def test_volts_take_the_base_of_the_sites_own_bus(bus, volts, expected):
    feeder = model("services")
    site = next(site.id for site in feeder.sites if site.bus == bus)
    readings = read(f"time,site,voltage_v\n{T0},{site},{volts}\n", feeder)
    assert voltages(readings) == pytest.approx([expected], abs=2e-3)


def test_low_voltage_on_a_medium_voltage_site_needs_its_nominal():
    content = f"time,site,load_kw,voltage_v\n{T0},a,1,234.6\n{T0},b,2,244.8\n"
    unasked = read(content, MEDIUM)
    assert (column(unasked, "load_kw"), "voltage_pu" in unasked.sites) == ([1, 2], False)
    assert has_note(unasked, "--nominal-voltage")
    batch = json.dumps({"readings": [{"time": T0, "site": "a", "voltage_v": 234.6}]})
    assert "--nominal-voltage" in str(refusal(batch, MEDIUM))
    assert "--nominal-voltage" in str(refusal(content, MEDIUM, column=["voltage_v=voltage:V"]))
    stated = read(content, MEDIUM, nominal_voltage=["230", "b=240"])
    assert voltages(stated) == pytest.approx([1.02, 1.02])
    frame = pd.DataFrame({"time": T0, "site": ["a", "b"], "voltage_v": [234.6, 244.8]})
    bus = pd.DataFrame({"time": [T0], "bus": "0", "voltage_v": 11_110})
    framed = readings_from_frame(frame, MEDIUM, voltages=bus, nominal_voltage=240)
    assert voltages(framed) == pytest.approx([0.9775, 1.02])
    assert framed.voltages["voltage_pu"].tolist() == pytest.approx([1.01])


@pytest.mark.parametrize("stated", ["lots", "0.23", "nan", "z=230"])
def test_a_nominal_voltage_that_is_none_is_refused(stated):
    with pytest.raises(ReadingsError, match="the nominal voltage"):
        read(f"time,site,voltage_v\n{T0},a,230\n", MEDIUM, nominal_voltage=stated)


def test_without_a_feeder_volts_are_kept(tmp_path):
    write_readings(read(f"time,site,load_kw,Voltage\n{T0},a,1,234.6\n", None), tmp_path / "x.csv")
    assert voltages(read_readings(tmp_path / "x.csv", LOW)) == pytest.approx([1.02])


@pytest.mark.parametrize(
    "row",
    [
        f"{T1};a;1.5;?",
        f"{T1};a;1.5;230,5",
        f"{T1};a;1.5;4294967295",
        f"{T1};a;1.5;inf",
        f"{T1};stranger;;230",
        "1970-01-01T00:00Z;a;;230",
    ],
)
def test_a_faulty_voltage_costs_no_power(row):
    rows = f"{T0};a;2.5;230\n{row}\n"
    readings = read(f"time;site;load_kw;Voltage\n{rows}", LOW)
    assert readings.site_rows() == read(f"time;site;load_kw;Remark\n{rows}", LOW).site_rows()
    assert any("left out" in note.lower() for note in readings.notes)


def test_phases_of_voltage_do_not_reorder_corrections():
    content = f"time,site,load_kw,Uac1,Uac2\n{T0},a,1,229,231\n{T0},008,3,229,231\n"
    assert column(read(content, LOW), "load_kw") == [3]


def test_a_voltage_of_nobody_costs_no_flow():
    readings = read(f"time,line,flow_kw,Voltage\n{T0},1-2,4,230\n", LOW)
    assert (len(readings), has_note(readings, "Voltages were left out")) == (1, True)


def test_a_frames_faulty_voltage_costs_no_power():
    frame = pd.DataFrame({"time": [T0, T1, T2], "site": "a", "voltage_pu": [1.0, "off", np.inf]})
    readings = readings_from_frame(frame.assign(load_kw=1), LOW)
    assert (len(readings), voltages(readings), has_note(readings, ": 2.")) == (3, [1], True)
    with pytest.raises(ReadingsError, match="'off' is not a number"):
        readings_from_frame(frame, LOW)


def test_advice_names_a_column_that_looks_like_power_or_none():
    rows = "\n1780000020,10,235.1\n1780000080,12,235.6\n"
    assert "a_act_energy=" in str(refusal(f"timestamp,a_act_energy,a_avg_voltage{rows}", site="a"))
    assert "HEADER=" in str(refusal(f"timestamp,gas,temperature{rows}", site="a"))
