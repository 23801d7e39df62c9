"""Each row and each kWh is used, or left out for a reason."""

import json
from dataclasses import replace

import numpy as np
import pytest

from kernelvar._readings.aggregation import by_site as gathering
from kernelvar._readings.formats import green_button, nem12
from kernelvar._readings.formats import json_batches as batches
from kernelvar._readings.options import ReadOptions
from kernelvar._readings.reader import read_paths
from kernelvar._readings.tabular import body
from kernelvar._readings.values import power
from tests.kernelvar.readings import test_named_formats as formats
from tests.kernelvar.readings.support import FEEDER, NOON, column, has_note, read, refusal, table
from tests.kernelvar.readings.test_saved_files import workbook, zipped


@pytest.fixture
def account(tmp_path):
    def of(content, **options):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_paths([tmp_path / "file"], FEEDER, ReadOptions(**options))[1].as_json()

    return of


def entries(account):
    named = {"input": account["input"], "used": account["used"]}
    named |= {entry["reason"].split(",")[0]: entry for entry in account["left_out"]}
    return {name: (e["rows"], e["values"], *e["energy"].values()) for name, e in named.items()}


def batch(*readings):
    fields = ("time", "site", "load_kw")
    return json.dumps([dict(zip(fields, r, strict=True), interval_s=1800) for r in readings])


CELLS = [
    ["Report"],
    ["time", "site", "Import kWh", "Export kWh"],
    [NOON, "a", 1, 0],
    [NOON + 900, "a", 2, 0.5],
    [NOON + 1800, "a", 4, ""],
    [],
    [NOON + 2700, "a", "", ""],
    [NOON + 3600, "a", 8, 0],
    [NOON + 3600, "a", 16, 0],
    [NOON, "far", 32, 0],
    [NOON + 900, "far", 64, 0],
    ["Total", "", 127, 0.5],
]
TABLE = "".join(",".join(map(str, row)) + "\n" for row in CELLS)
NEM12 = formats.nem12(
    formats.nem_channel("E1", "kWh", 0.5, "V", "400,1,10,N,,\n400,11,48,A,,\n"),
    formats.nem_channel("G1", "pf", 1),
)
GREEN_BUTTON = formats.green_button(
    ("a", 1, 72, 0, 250), ("a", 19, 72, 0, -100), ("g", 1, 169, 0, 5)
)
BATCH = batch((NOON, "a", 2), (NOON, "a", 4), (NOON, "b", None), (NOON, "far", 8))


@pytest.mark.parametrize("content", [TABLE, workbook(Data=CELLS)], ids=["csv", "xlsx"])
def test_a_table(account, content):
    assert entries(account(content, unknown_sites="skip")) == {
        "input": (12, 13, 126.5),
        "used": (3, 6, 18.5),
        "header": (2, 0),
        "empty": (1, 0),
        "total or remark": (1, 0),
        "no usable value": (1, 0),
        "meter that the feeder lacks": (2, 4, 96),
        "another meter or channel of the site has no value": (1, 1, 4),
        "repeated by a later row": (1, 1, 0),
        "corrected by a later row": (0, 1, 8),
    }


def test_nem12(account):
    assert entries(account(NEM12)) == {
        "input": (8, 48, 24),
        "used": (1, 38, 19),
        "header": (6, 0),
        "another quantity": (1, 0),
        "flagged as null": (0, 10, 5),
    }


def test_green_button(account):
    assert entries(account(GREEN_BUTTON)) == {
        "input": (3, 2, 0.15),
        "used": (2, 2, 0.15),
        "another quantity": (1, 0),
    }


def test_a_batch(account):
    assert entries(account(BATCH, unknown_sites="skip")) == {
        "input": (4, 3, 7),
        "used": (1, 1, 2),
        "no usable value": (1, 0),
        "meter that the feeder lacks": (1, 1, 4),
        "corrected by a later row": (1, 1, 1),
    }


def test_a_counter(account):
    assert entries(account(table("PV counter kWh", [100, 101, 0, 103, 0.5, 1.5]))) == {
        "input": (7, 6, -98.5),
        "used": (3, 3, 4),
        "header": (1, 0),
        "last reading of a counter": (1, 1, 0),
        "dropout of a counter": (1, 1, 0),
        "reset": (1, 1, -102.5),
    }


def test_a_counter_that_reads_zero_through_long_nights_loses_nothing(account):
    found = account(table("PV counter kWh", [100, 101, *[0] * 20, 102, 103]))
    assert found["used"]["energy"] == found["input"]["energy"] == {"pv_kwh": 3}


def first_dropped(found):
    return found.take(np.arange(len(found.numbers)) != 1)


def doubled(total):
    return replace(total, values=2 * total.values)


def cut(sent):
    return replace(sent, rows=sent.rows.take(slice(1, None)), row_numbers=sent.row_numbers[1:])


@pytest.mark.parametrize(
    ("content", "owner", "name", "fault"),
    [
        (TABLE, body.BodyReader, "_blocks", lambda blocks: map(first_dropped, blocks)),
        (TABLE, gathering, "sum_power", doubled),
        (TABLE, power, "mean_power", cut),
        (NEM12, nem12, "mean_power", cut),
        (NEM12, nem12, "_channels", lambda channels: list(channels)[1:]),
        (GREEN_BUTTON, green_button, "_entries", lambda found: found[:-1]),
        (BATCH, batches, "_record_rows", cut),
    ],
    ids=["row", "sum", "value", "interval", "channel", "block", "reading"],
)
def test_a_reader_that_loses_something_is_found_out(
    account, monkeypatch, content, owner, name, fault
):
    sound = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given, **named: fault(sound(*given, **named)))
    assert "does not balance" in str(refusal(content, unknown_sites="skip"))
    assert not account(content, unknown_sites="skip", large_loss="accept")["balanced"]


DAYS = formats.green_button(("a", 1, 72, 0, 9)).replace(">900<", ">2592000<")
READING = DAYS[DAYS.index("<e:IntervalReading>") : DAYS.index("</e:IntervalBlock>")]
LOSSES = {
    "holes": (table("Import kWh,Export kWh", ["1,0", *["0,"] * 8, "1,2"]), "--holes zero", 2),
    "a column": (table("Import kW,night", ["1,", ",2", ",2", ",2"]), "--column", 1),
    "a counter": (table("PV counter kWh", [1, 2, 3, 4, 5], 30 * 86_400), "at least daily", 0),
    "meters": (zipped(**{f"m{n}": table("load_kw", [n] * 8) for n in range(3)}), "several", 8),
    "nem12": (formats.nem12(*[formats.nem_channel("N1", "kWh", 1)] * 3), "E and B", 0),
    "green button": (DAYS.replace(READING, READING * 3), "a day or less", 0),
    "batch": (batch(*((NOON, "a", kw) for kw in range(20))), "several meters", 1),
}


@pytest.mark.parametrize("name", LOSSES)
def test_losing_most_of_a_file_is_refused_with_a_way_out(name):
    content, remedy, left = LOSSES[name]
    message = str(refusal(content))
    assert ("would be lost" in message, remedy in message) == (True, True)
    assert "--large-loss accept" in message
    assert len(read(content, large_loss="accept")) == left


def test_one_files_loss_does_not_hide_among_others():
    sound = table("load_kw", range(50)).replace(",a,", ",b,")
    assert "most of poor.csv" in str(refusal(zipped(poor=LOSSES["holes"][0], sound=sound)))


def test_a_file_may_correct_all_of_another():
    content = zipped(first=table("load_kw", [1] * 30), second=table("load_kw", [2] * 30))
    assert column(read(content), "load_kw") == [2] * 30
    assert has_note(read(content), "correct an earlier row of their time: 30")


def test_holes_may_count_as_zero():
    readings = read(LOSSES["holes"][0], holes="zero")
    assert (sum(column(readings, "net_kw")), len(readings)) == (0, 10)
    assert has_note(readings, "counted as zero at a: 8")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40))
def test_energy_is_conserved(account, seed):
    """Tariffs, export of either sign, holes, repeats, a change of interval, and any order."""
    random = np.random.default_rng(seed)
    steps = np.repeat(random.choice([60, 300, 900, 3600], 2), 60)
    times = NOON + np.cumsum(steps) - steps
    drawn, fed = random.integers(0, 3000, (2, 120)) * (random.random((2, 120)) < 0.7)
    count = random.integers(1, 5)
    tariff = np.arange(120) // random.integers(1, 13) % count
    no_import, no_export = np.zeros((2, 120), dtype=bool)
    no_import[random.choice([20, 40, 80, 100], 2)] = no_export[random.choice([20, 90])] = True
    sign = random.choice([-1, 1])
    cells = [(t, f"T{own}", wh) for t, own, wh in zip(times, tariff, drawn, strict=True)]
    cells = [cell for cell, lost in zip(cells, no_import, strict=True) if not lost]
    cells += [(times[i], "out", sign * fed[i]) for i in np.flatnonzero(~no_export)]
    cells += cells[:3]
    mapping = [*(f"T{n}=import:Wh" for n in range(count)), "out=export:Wh"]
    if seed % 2:
        rows = [f"{t},{label},{wh}" for t, label, wh in cells]
        header = "time,channel,value"
    else:
        labels = [entry.split("=")[0] for entry in mapping]
        value = {(t, label): wh for t, label, wh in cells}
        rows = [",".join(map(str, [t, *(value.get((t, n), "") for n in labels)])) for t in times]
        header = ",".join(["time", *labels])
    found = account("\n".join([header, *random.permutation(rows)]), site="a", column=mapping)
    whole = ~no_import & ~no_export
    assert found["used"]["energy"]["net_kwh"] == pytest.approx((drawn - fed)[whole].sum() / 1e3)
    parts = [found["used"], *found["left_out"]]
    assert sum(part["rows"] for part in parts) == len(rows) + 1
    written = sum(
        -sign * wh if label == "out" else wh for _, label, wh in cells[: None if seed % 2 else -3]
    )
    assert sum(part["energy"].get("net_kwh", 0) for part in parts) == pytest.approx(written / 1e3)


@pytest.mark.parametrize("seed", range(20))
def test_a_sites_meters_add_up_whatever_their_intervals(seed):
    random = np.random.default_rng(seed)
    rows, total = [], 0
    for meter in ("007", "008"):
        step_s = random.choice([300, 900, 1800, 3600])
        energy = random.integers(0, 900, 4 * 3600 // step_s)
        rows += [f"{NOON + step_s * n},{meter},{wh}" for n, wh in enumerate(energy)]
        total += energy.sum() / 1e3
    sites = read("\n".join(["time,site,Load Wh", *rows])).sites
    assert sites["interval_s"].sum() == 4 * 3600
    assert sites["load_kw"] @ sites["interval_s"] / 3600 == pytest.approx(total)
