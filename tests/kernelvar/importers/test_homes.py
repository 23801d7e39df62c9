"""Which loads become one site, and what tables and readings mean by their names."""

import json
import shutil
import sys

import pandas as pd
import pytest

from kernelvar import read_feeder, readings_from_frame
from kernelvar._cli.main import main
from kernelvar._feeder.site_table.editing import apply_site_table
from tests.kernelvar.grid.home_models import HOMES, THREE_PHASE, home_model, load, pv
from tests.kernelvar.grid.support import refusal

HOME = HOMES / "two_leg_home.dss"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(HOMES, tmp_path / "homes"))

    def run(line):
        monkeypatch.setattr(sys, "argv", line.split())
        with pytest.raises(SystemExit) as ended:
            main()
        assert ended.value.code == 0
        return capsys.readouterr()

    return run


def groups(feeder):
    return {site.id: " ".join(sorted(each.id for each in site.loads)) for site in feeder.sites}


def with_table(folder, text, feeder=None):
    (folder / "sites.csv").write_text(text)
    return apply_site_table(feeder or read_feeder(HOME), folder / "sites.csv")


@pytest.mark.parametrize("table", ["sites", "one_leg"])
def test_one_meter_covers_a_home_once(command, table):
    printed = command(
        f"kernelvar feeder import two_leg_home.dss --inverters two_leg_home_{table}.csv "
        "-o home.json"
    )
    assert "roof = home_a + home_b + roof" in printed.err
    (site,) = read_feeder("home.json").sites
    assert (site.meter_ids, site.nominal_load_kw, site.inverter.kva) == (("M1",), 8, 7.6)
    printed = command(
        "kernelvar backtest home.json two_leg_home_readings.csv --from 2025-06-20T12:00 "
        "--controllers none --json"
    )
    score = json.loads(printed.out)["controllers"]["none"]
    assert score["min_voltage_pu"] == pytest.approx(0.9748, abs=1e-4)
    assert score["minutes_outside_band"] == 0
    assert score["loss_kwh"] == pytest.approx(0.19, abs=0.005)


@pytest.mark.slow
def test_pairing_can_be_turned_off(command):
    printed = command(
        "kernelvar feeder import two_leg_home.dss --no-pair-legs "
        "--inverters two_leg_home_one_leg.csv -o home.json"
    )
    assert "or they count twice: 'home_b'" in printed.err
    feeder = read_feeder("home.json")
    assert (feeder.format_version, list(groups(feeder))) == (1, ["home_a", "home_b", "roof"])
    assert groups(read_feeder(HOME, pair_legs=False)) == groups(feeder)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("drawn", "homes"),
    [
        ("lights.1 sockets.2", {"lights": "lights sockets"}),
        ("load1.1 load2.2 load3.1.2", {"load1": "load1 load2 load3"}),
        ("h_a.1 h_b.2 dryer.1.2 +roof.1.2", {"dryer": "dryer h_a h_b"}),
        ("h_a.1 h_b.2 +roof.2", {"h_b": "h_a h_b"}),
        ("h_a.1 h_b.2 +east.1.2 +west.1.2", {"h_a": "h_a h_b"}),
        ("h_a.1 h_b.2 +east.1 +west.2", {}),
        ("h1_a.1 h1_b.2 h2.1.2", {"h1_a": "h1_a h1_b"}),
        ("h_a.1 h_b.2 h_next.1.2.0", {"h_a": "h_a h_b"}),
        ("load1.1 load2.2 load3.1.2 load4.1.2", {"load1": "load1 load2"}),
        ("h_a.1 h_b.2 lamp.1", {"h_a": "h_a h_b"}),
        (
            "138236b0a.1 138237b0b.2 138237b0a.1 138236b0b.2",
            {"138236b0a": "138236b0a 138236b0b", "138237b0a": "138237b0a 138237b0b"},
        ),
        (
            "h1_1.1 h12_1.1 h12_2.2 h1_2.2 h12_240.1.2 +roof.1.2",
            {"h1_1": "h1_1 h1_2", "h12_240": "h12_1 h12_2 h12_240"},
        ),
        (
            "h1_l1.1 h12_l1.1 h12_l2.2 h1_l2.2 +pv_h12.1.2 +pv_h1.1.2",
            {"pv_h1": "h1_l1 h1_l2", "pv_h12": "h12_l1 h12_l2"},
        ),
        ("house1.1 house2.2 house3.1 house4.2", {}),
        ("smith.1 jones.1 brown.2 green.2", {}),
        ("lights.1 cooker.1.2", {}),
    ],
)
def test_which_loads_are_one_home(tmp_path, drawn, homes):
    """NAME.NODES is a load, and +NAME.NODES a PV system."""
    parts = [(pv if w[0] == "+" else load)(*w.lstrip("+").split(".", 1)) for w in drawn.split()]
    _, imported = home_model(tmp_path, *parts)
    feeder, notes = imported.feeder, " ".join(imported.notes)
    assert {site: own for site, own in groups(feeder).items() if own} == homes
    assert sum(site.nominal_load_kw for site in feeder.sites) == 4 * sum("Load" in p for p in parts)
    assert len(feeder.inverters) == drawn.count("+")
    unpaired = notes.partition("stay separate")[2]
    assert all((repr(site.id) in unpaired) == (not site.loads) for site in feeder.sites)


@pytest.mark.slow
def test_phases_of_a_three_phase_service_are_joined_only_by_their_meter(tmp_path):
    feeder = home_model(tmp_path, THREE_PHASE)[1].feeder
    assert groups(feeder) == {"shop_a": "", "shop_b": "", "shop_c": ""}
    _, notes = with_table(tmp_path, "site,meter_id\nshop_a,M", feeder)
    assert notes[0].endswith("or they count twice: 'shop_b', 'shop_c'")
    table = "site,meter_id,kva\nshop_a,M,\nshop_b,M,30\nshop_c,M,"
    joined, notes = with_table(tmp_path, table, feeder)
    assert groups(joined) == {"shop_b": "shop_a shop_b shop_c"}
    assert (joined.sites[0].connection.phases, joined.sites[0].nominal_load_kw) == ((1, 2, 3), 36)
    assert notes == [
        "sites.csv: sites that share a meter are now one: "
        + repr("shop_b = shop_a + shop_b + shop_c")
    ]
    message = refusal(with_table, tmp_path, table + "30", feeder)
    assert "'shop_b', 'shop_c' each have an inverter, and a site has one" in message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("Load.HOME_B,M1,,", {"roof": (8, 7.6, "M1")}),
        ("home_a,M1,,\nPVSystem.roof,P1,5,", {"roof": (8, 5, "P1 M1")}),
        ("roof,M1,,0\nhome_a,,,0\nhome_b,,,0", {"roof": (0, 7.6, "M1")}),
        ("roof,,,10", {"roof": (10, 7.6, "")}),
        ("home_a,,,6", {"roof": (10, 7.6, "")}),
        ("home_a,M1,5,", {"home_a": (8, 5, "M1"), "roof": (0, 7.6, "")}),
        ("home_b,,5,\nroof,,0,", {"home_b": (8, 5, "")}),
        (
            "home_a,M1,,\nhome_b,M2,,",
            {"roof": (0, 7.6, ""), "home_a": (4, None, "M1"), "home_b": (4, None, "M2")},
        ),
    ],
)
def test_a_table_may_name_the_loads_of_a_home(tmp_path, rows, expected):
    feeder, notes = with_table(tmp_path, f"site,meter_id,kva,nominal_load_kw\n{rows}")
    assert {
        site.id: (
            site.nominal_load_kw,
            site.inverter and site.inverter.kva,
            " ".join(site.meter_ids),
        )
        for site in feeder.sites
    } == expected
    assert any("are not one site" in note for note in notes) == (len(expected) > 1)


@pytest.mark.slow
def test_a_row_for_a_leg_reaches_its_homes_inverter(tmp_path):
    before = read_feeder(HOME).sites[0]
    (site,) = with_table(tmp_path, "site,curve\nhome_b,default")[0].sites
    assert site.inverter.curve == "default"
    assert site.model_copy(update={"inverter": before.inverter}) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("with_pv", "load_kw", "total_kw", "note"),
    [
        (True, {"home_a": 5, "home_b": 3, "roof": 0}, 8, "added up at"),
        (True, {"roof": 8}, 8, None),
        (True, {"home_b": 8}, 8, "Only some of the loads"),
        (False, {"home_a": 5, "home_b": 3}, 8, None),
        (False, {"home_a": 8}, 8, None),
    ],
)
def test_readings_may_name_the_loads_of_a_home(tmp_path, with_pv, load_kw, total_kw, note):
    parts = [load("home_a", "1"), load("home_b", "2"), *[pv("roof", "1.2")] * with_pv]
    feeder = home_model(tmp_path, *parts)[1].feeder
    frame = pd.DataFrame({"time": 1.75e9, "site": list(load_kw), "load_kw": load_kw.values()})
    readings = readings_from_frame(frame, feeder)
    assert readings.sites[["site", "load_kw"]].values.tolist() == [[feeder.sites[0].id, total_kw]]
    assert [note in each for each in readings.notes] == [True] * bool(note)
