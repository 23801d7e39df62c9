"""Signs, counters, tariffs and changing intervals."""

import pytest

from tests.kernelvar.readings.support import NOON, column, has_note, read, refusal, table
from tests.kernelvar.readings.test_named_formats import nem12, nem_channel

BOTH = "Import kWh,Export kWh"


def net(header, rows, **options):
    return column(read(table(header, rows, 3600), **options), "net_kw")


@pytest.mark.parametrize(
    ("header", "rows", "expected"),
    [
        ("Import W,Export W", ["500,0", "0,-2000"], [0.5, -2]),
        (BOTH, ["0,-1", "0,-2", "1,0.001"], [-1, -2, 1.001]),
        (BOTH, ["0,1", "0,2", "1,-0.001"], [-1, -2, 1.001]),
        (BOTH, ["1,(2.5)", "0,1.5-"], [-1.5, -1.5]),
        ("Export kWh", [0, -1, -2], [0, -1, -2]),
        ("Export counter kWh", [-50, -51, -53], [-1, -2]),
        ("Import kWh", [1, -2, 3], [1, -2, 3]),
        ("Export kWh", [1, -2, 3], [-1, 2, -3]),
        ("Export kW", [-1, -2], [1, 2]),
    ],
    ids=[
        "power",
        "noise",
        "noise below",
        "ledger",
        "alone",
        "counter",
        "net",
        "net export",
        "net at night",
    ],
)
def test_negative_values_are_read_by_what_the_file_shows(header, rows, expected):
    assert net(header, rows) == pytest.approx(expected)
    assert has_note(read(table(header, rows)), "egative")


def test_a_placeholder_does_not_turn_the_sign():
    assert net(BOTH, [*["0,1"] * 20, "0,-9999"])[:20] == [-1] * 20


def test_each_meter_has_its_own_sign():
    content = f"time,site,Import kW,Export kW\n{NOON},a,0,-1\n{NOON},b,0,2\n"
    assert column(read(content), "net_kw") == [-1, -2]


def test_nem12s_export_is_export_with_either_sign():
    content = nem12(nem_channel("E1", "kWh", 0.5), nem_channel("B1", "kWh", -2))
    assert set(column(read(content), "net_kw")) == {-3}


@pytest.mark.parametrize(
    ("header", "rows", "mapping", "expected"),
    [
        (BOTH, ["-1,0", "-2,1"], "Import kWh=import:kWh:negated", [1, 1]),
        (BOTH, ["1,2", "1,-3"], "Export kWh=export:kWh:signed", [-1, 4]),
        ("Export kWh", [-1, -3], "Export kWh=export:kWh:negated", [-1, -3]),
    ],
)
def test_an_unclear_sign_must_be_stated(header, rows, mapping, expected):
    assert mapping.rpartition(":")[0] + ":negated" in str(refusal(table(header, rows)))
    assert net(header, rows, column=[mapping]) == expected


def test_generation_with_the_opposite_sign():
    content = table("PV kWh", [-1, -3], 3600)
    assert has_note(read(content), "PV kWh=pv:kWh:negated")
    assert column(read(content, column=["PV kWh=pv:kWh:negated"]), "pv_kw") == [1, 3]


@pytest.mark.parametrize(
    ("header", "rows", "mapping"),
    [
        ("Import kWh", [840.5] * 4, []),
        ("Import kWh", [840.5, 840.5, 840.6, 840.6], []),
        ("Import kWh", [840.5, 0, 840.5, 840.5], []),
        ("Import kWh", [3.25] * 200, []),
        ("Bezug", [840.5, 840.7, 841], ["Bezug=import:kWh"]),
        ("Bezug", range(600), ["Bezug=import:Wh"]),
        ("Import kWh,Export counter kWh", ["2.5,1", "2.5,2", "2.6,3"], []),
        ("In,Out", ["2.5,1", "2.5,2"], ["In=import:kWh", "Out=export:kWh:counter"]),
    ],
    ids=[
        "flat",
        "nearly",
        "dropout",
        "for days",
        "mapped",
        "from zero",
        "beside one",
        "mapped beside one",
    ],
)
def test_a_counter_is_not_taken_for_energy(header, rows, mapping):
    assert "=import:" in str(refusal(table(header, rows), column=mapping)).split(":counter")[0]


def test_a_steady_load_and_a_morning_are_energy():
    assert net("Import kWh", [0.5] * 50) == [0.5] * 50
    assert net("In", [840.5] * 3, column=["In=import:kWh:interval"]) == [840.5] * 3
    assert net("In", range(30), column=["In=import:kWh"]) == list(range(30))


FLUVIUS = {
    "column": [
        *(f"Afname {tariff}=import:kWh" for tariff in ("Dag", "Nacht")),
        *(f"Injectie {tariff}=export:kWh" for tariff in ("Dag", "Nacht")),
        "Volume=value",
    ]
}


def test_a_hole_among_tariffs_stays_a_hole():
    rows = [
        f"{NOON + 3600 * hour},a,{way} {'Dag' if hour % 4 < 2 else 'Nacht'},{kwh}"
        for hour in range(12)
        for way, kwh in (("Afname", 3), ("Injectie", 1))
        if (hour, way) not in ((4, "Afname"), (7, "Injectie"))
    ]
    readings = read("\n".join(["time,site,Register,Volume", *rows]), **FLUVIUS)
    assert column(readings, "net_kw") == [2] * 10
    assert has_note(readings, "left out at a: 2.")


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (["1,,", "1,,", ",2,", "1,,", "1,,"], [1, 1, 2, 1, 1]),
        (["1,,", ",2,", ",,3"] * 2, [1, 2, 3] * 2),
        ([*["1,,"] * 4, "1,2,", *[",2,"] * 4, "1,,"], [*[1] * 4, 3, *[2] * 4, 1]),
        (["1,,5", ",2,5", "1,,", ",2,5", "1,,5"], [6, 7, 7, 6]),
        (["1,2,", "1,,", "1,2,", ",2,", "1,2,"], [3, 3, 3]),
    ],
    ids=["one peak hour", "three", "shared handover", "controlled load", "phases"],
)
def test_registers_that_take_turns(rows, expected):
    assert net("A,B,C", rows, column=[f"{name}=import:kWh" for name in "ABC"]) == expected


def test_registers_in_different_units_add_up():
    content = f"time,site,register,value\n{NOON},a,x,1\n{NOON},a,y,500\n"
    assert column(read(content, column=["x=load:kW", "y=load:W"]), "load_kw") == [1.5]


def test_a_meter_that_writes_no_zeros():
    assert net(BOTH, ["1,", "1,2", ",3", ",1", "1,4", "2,"]) == [1, -1, -3, -1, -3, 2]


def test_export_alone_for_days_is_no_turn():
    assert net(BOTH, ["1,"] * 40 + [",2"] * 30) == [1] * 40


@pytest.mark.parametrize("unit", ["W", "Wh"])
def test_phases_on_clocks_of_their_own_do_not_take_turns(unit):
    rows = (f"{NOON + 60 * m + phase},a,L{phase},100" for m in range(9) for phase in (1, 2))
    content = "\n".join(["time,site,channel,value", *rows])
    options = {"column": [f"L1=load:{unit}", f"L2=load:{unit}"]}
    assert "would be lost" in str(
        refusal(content, interval="1min" if "h" in unit else None, **options)
    )


@pytest.mark.parametrize("stamp", ["start", "end"])
@pytest.mark.parametrize(
    ("steps", "absent"),
    [
        ([15] * 40 + [30] * 20, []),
        ([10] * 4 + [1] * 90, []),
        ([15] * 20 + [10] * 20, []),
        ([10] * 30 + [1] * 60, [5, 6, 26, 36, *range(60, 69)]),
        ([60] * 15 + [15] * 15 + [60] * 15, [2]),
        ([15] * 30, [9, 11, 13]),
    ],
    ids=["slower", "faster", "no multiple", "with gaps", "there and back", "only gaps"],
)
def test_a_meter_may_change_its_interval(steps, absent, stamp):
    kept = [n for n in range(len(steps)) if n not in absent]
    rows = (f"{NOON + 60 * sum(steps[: n + (stamp == 'end')])},a,{steps[n] * 10}" for n in kept)
    readings = read("\n".join(["time,site,X", *rows]), column=["X=load:Wh:interval"], stamp=stamp)
    assert column(readings, "interval_s") == [60 * steps[n] for n in kept]
    assert column(readings, "load_kw") == pytest.approx([0.6] * len(kept))
