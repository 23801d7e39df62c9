"""A table gives the same readings however it was saved, or a message that names the cause."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from datetime import datetime, time

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kernelvar._errors import ReadingsError
from kernelvar._readings.containers import delimited
from kernelvar._readings.errors import ReadingsTooLargeError
from kernelvar._readings.limits import Limits
from kernelvar._readings.options import ReadOptions
from kernelvar._readings.reader import parse_readings, read_readings
from tests.kernelvar.readings.support import FEEDER, column, has_note, places, read, refusal

HEADER = "time,site,load_kw,load_kvar,pv_kw\n"
ROWS = (
    "2026-06-21T12:00:00+02:00,a,1.5,0.25,1234.5\n"
    "2026-06-21T12:00:00+02:00,mühle,2,,0\n"
    "2026-06-21T12:01:00+02:00,a,-0.125,0.5,8\n"
)
CLEAN = HEADER + ROWS
SEMICOLONS = CLEAN.replace(",", ";")
NOON = 1782036000
EXPECTED = [
    (NOON, "a", 0, 1.5, 0.25, 1234.5, None, None, None),
    (NOON, "mühle", 0, 2.0, None, 0.0, None, None, None),
    (NOON + 60, "a", 0, -0.125, 0.5, 8.0, None, None, None),
]


def zipped(**files):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(f"export/{name}.csv", content)
    return packed.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    saved = io.BytesIO()
    book.save(saved)
    return saved.getvalue()


def local(minute):
    return datetime.fromisoformat(f"2026-06-21T12:{minute:02}")


CELLS = [
    HEADER.strip().split(","),
    [local(0), "a", 1.5, 0.25, 1234.5],
    [local(0), "mühle", 2, None, 0],
    [local(1), 7, -0.125, "0,5", 8],
]
SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "combining accents": CLEAN.replace("ü", "u\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace(".", ",").replace("1234", "1\u00a0234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "typographic minus": CLEAN.replace("-0.125", "\u22120.125"),
    "all quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "spaces": CLEAN.replace(",", " , "),
    "title": f"Meter report, June\nSite,all\nDate,2026-06-22\n\n{CLEAN}",
    "sep line": f"sep=;\n{SEMICOLONS}",
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n  \n"),
    "trailing delimiter": HEADER + ROWS.replace("\n", ",\n"),
    "totals and footer": f"{CLEAN}Total,,3.375,0.75,1242.5\nMade by the portal\n",
    "joined files": CLEAN.replace("0\n2026", f"0\n\ufeff{HEADER}2026"),
    "header in words": "Timestamp,Site ID,Load (kW),Load [kvar],PV kW\n" + ROWS,
    "header on two lines": 'TIME,Meter,"Load\n(kW)",LoadKvar,Solar power kW\n' + ROWS,
    "units row": "time,site,load,load,pv\n,,kW,kvar,kW\n" + ROWS,
    "remarks": HEADER.replace("\n", ",note\n") + ROWS.replace("\n", ',"two\nlines"\n'),
    "names in capitals": CLEAN.replace(",a,", ",A,"),
    "meter id": CLEAN.replace(",a,", ",007,"),
    "meter id as a number": CLEAN.replace(",a,", ",7.0,"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(june=CLEAN),
    "xlsx": workbook(
        Cover=[["Made", local(5)]],
        Data=[["Report"], [], *CELLS[:3], [local(1), "a", -0.125, 0.5, 8]],
    ),
    "xlsx with text for numbers": workbook(Data=CELLS),
}


@pytest.mark.parametrize("form", SAVED)
def test_each_form_gives_the_clean_readings(form):
    assert read(SAVED[form]).site_rows() == EXPECTED


def test_ids_that_look_like_numbers_stay_as_written():
    content = f"time,site,load_kw\n{NOON},007,1\n{NOON},1e3,1\n{NOON},1.10,1\n"
    assert column(read(content, feeder=None), "site") == ["007", "1.10", "1e3"]


def test_a_clean_file_gives_no_notes():
    assert read(CLEAN).notes == ()


@pytest.mark.parametrize("form", ["clean", "decimal commas", "remarks", "empty rows"])
def test_blocks_may_end_at_any_row(form, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 10)
    assert read(SAVED[form]).site_rows() == EXPECTED


def test_another_code_page_must_be_named():
    content = CLEAN.encode("cp850")
    assert "--encoding" in str(refusal(content))
    assert read(content, encoding="cp850").site_rows() == EXPECTED


def test_a_mark_that_nothing_settles_must_be_named():
    content = "time;site;load_kw\n2026-06-21T12:00Z;a;1.234\n2026-06-21T12:01Z;a;7\n"
    assert "--decimal" in str(refusal(content))
    assert column(read(content, decimal="point"), "load_kw") == [1.234, 7]
    assert column(read(content, decimal="comma"), "load_kw") == [1234, 7]


def test_a_number_far_down_settles_the_mark():
    rows = "".join(f"{NOON + 60 * n};a;1,250\n" for n in range(300))
    assert set(column(read(f"time;site;load_kw\n{rows}{NOON};b;0,5\n"), "load_kw")) == {1.25, 0.5}


@pytest.mark.parametrize("cell", ["NaN", "inf", "n/a", "#REF!", "True", "1_0", "1e999", "3 kW"])
def test_a_bad_number_is_named_by_row_and_field(cell):
    error = refusal(f"{HEADER}{NOON},a,1,1,1\n\n{NOON},b,1,{cell},1\n")
    assert places(error) == [(4, "load_kvar")]
    assert error.details[0].site == "b"


def test_marks_for_missing_values_can_be_given():
    content = f"time,site,load_kw,pv_kw\n{NOON},a,n/a,2\n{NOON},b,1,-9999.0\n"
    rows = read(content, missing=["N/A", "-9999"]).site_rows()
    assert [(row[3], row[5]) for row in rows] == [(None, 2), (1, None)]


def test_every_fault_is_listed_at_once():
    rows = ["noon,a,1,1,1", f"{NOON},x,1,1,1", f"{NOON},a,1,1,1e9", f"{NOON},a,1,5,1,1", ",a,1,1,1"]
    error = refusal(HEADER + "\n".join([*rows, f"{NOON},b,1"]))
    expected = [(2, "time"), (3, "site"), (4, "pv_kw"), (5, None), (6, "time"), (7, "load_kvar")]
    assert places(error) == expected


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (b"", {}, "empty"),
        (b"hello\n", {}, "no header"),
        (ROWS, {}, "no header"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), {}, "save it as xlsx"),
        (CLEAN.encode() + bytes(9), {}, "zero bytes"),
        (gzip.compress(CLEAN.encode())[:-12], {}, "cut short"),
        (zipped(june=CLEAN)[:-30], {}, "cut short"),
        (b"<html><body>Sign in</body></html>", {}, "without Green Button"),
        (CLEAN.replace("pv_kw", "load_kw"), {}, "the same as column 3"),
        (CLEAN.replace("load_kw", "laod_kw"), {}, "not a known quantity"),
        (CLEAN.replace("pv_kw", "pv"), {}, "has no unit"),
        (HEADER + ",,W,kvar,kW\n" + ROWS, {}, "has the unit W below it"),
        (SEMICOLONS.replace("1.5", "1,5"), {}, "decimal point"),
        (HEADER.replace("\n", ",note\n") + ROWS.replace("\n", ',"5\n', 1), {}, "quotation mark"),
        (CLEAN, {"encoding": "klingon"}, "no encoding"),
        (CLEAN.replace("1.5", "1e308").replace("load_kw", "load MW"), {}, "check the unit"),
        (CLEAN, {"column": ["pv_kw=value"]}, "no column of quantities"),
        (CLEAN, {"delimiter": "ab"}, "cannot part cells"),
        (CLEAN, {"format": "shelly"}, "Active energy"),
        (CLEAN, {"column": ["watts=load:W"]}, "no column 'watts'"),
        (CLEAN, {"column": ["pv_kw=pv:horsepower"]}, "UNIT is"),
        (CLEAN, {"interval": "15"}, "--interval 15min"),
        (CLEAN, {"site": "a"}, "one meter"),
        (workbook(Data=CELLS), {"sheet": "July"}, "only Data"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_a_mistake_is_named(content, options, cause):
    assert cause in str(refusal(content, **options))


def test_unknown_sites_can_be_left_out():
    readings = read(f"{CLEAN}{NOON},far,1,1,1\n", unknown_sites="skip")
    assert readings.site_rows() == EXPECTED
    assert has_note(readings, "far")


def test_a_later_row_corrects_the_values_that_it_holds():
    readings = read(f"{CLEAN}{NOON},a,9,,\n{NOON + 60},a,-0.125,0.5,8\n")
    assert readings.site_rows() == [(NOON, "a", 0, 9, *EXPECTED[0][4:]), *EXPECTED[1:]]
    assert has_note(readings, "correct an earlier row of their time: 1")


def test_rows_that_an_unread_column_tells_apart_are_no_corrections():
    rows = "".join(f"{NOON + 60 * n},a,{leg},{n + leg}\n" for n in range(5) for leg in (1, 2))
    assert "leg=quantity" in str(refusal(f"time,site,leg,load_kw\n{rows}"))


def test_one_sheet_of_several_must_be_chosen():
    def sheet(kw):
        return [
            ["Date", "Time", "Load kW"],
            *([local(0).date(), time(12, m), kw] for m in range(3)),
        ]

    content = workbook(a=sheet(1.5), b=sheet(2.5))
    assert "--sheet" in str(refusal(content))
    assert read(content, sheet="B").site_rows()[0][:4] == (NOON, "b", 0, 2.5)
    assert column(read(content, sheet="*"), "load_kw") == [1.5, 2.5] * 3


def test_a_folder_holds_a_file_for_each_meter(tmp_path):
    for name, kw in (("007.csv", 1), ("008.csv", 2), ("b.txt", 4)):
        (tmp_path / name).write_text(f"time,load_kw\n{NOON},{kw}\n")
    (tmp_path / "README.md").write_text("Exported in June")
    readings = read_readings(tmp_path, FEEDER)
    assert column(readings, "load_kw") == [3, 4]
    assert has_note(readings, "added up at a")
    assert has_note(readings, "README.md")


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ReadingsError, match=r"june\.csv"):
        read_readings(tmp_path / "june.csv")


MANY = HEADER + ROWS * 100


@pytest.mark.parametrize(
    ("content", "limits", "cause"),
    [
        (MANY.encode(), Limits(file_bytes=1000), "1,000 bytes"),
        (gzip.compress(MANY.encode()), Limits(decompressed_bytes=1000), "unpacks to"),
        (zipped(june=CLEAN, july=CLEAN), Limits(decompressed_bytes=200), "unpacks to"),
        (workbook(Data=CELLS), Limits(decompressed_bytes=1000), "unpacks to"),
        (MANY.encode(), Limits(rows=299), "299 readings"),
        (zipped(june=CLEAN, july=CLEAN), Limits(rows=5), "5 readings"),
        (MANY.encode(), Limits(columns=4), "4 columns"),
        (zipped(june='{"readings": []}'), Limits(json_bytes=9), "bytes of JSON"),
    ],
    ids=["file", "gzip", "zip", "xlsx", "rows", "rows in all", "columns", "json"],
)
def test_limits_are_stated_when_passed(content, limits, cause):
    with pytest.raises(ReadingsTooLargeError, match=cause):
        parse_readings(content, FEEDER, limits=limits)


def test_a_file_at_the_limits_is_read():
    size = len(CLEAN.encode())
    limits = Limits(size, size, rows=3, columns=5, latest_s=NOON + 60)
    assert len(parse_readings(gzip.compress(CLEAN.encode()), FEEDER, limits=limits)) == 3


def test_a_reading_from_the_future_is_refused_where_a_present_is_given():
    with pytest.raises(ReadingsError, match=r"row 4.*future"):
        parse_readings(CLEAN.encode(), FEEDER, ReadOptions(), limits=Limits(latest_s=NOON))


@pytest.mark.slow
@given(
    st.sampled_from(sorted(SAVED)), st.integers(0, 10**6), st.integers(0, 6), st.binary(max_size=4)
)
def test_damage_gives_readings_or_a_message(form, place, lost, gained):
    content = SAVED[form].encode() if isinstance(SAVED[form], str) else SAVED[form]
    at = place % len(content)
    try:
        outcome = len(read(content[:at] + gained + content[at + lost :])) <= len(EXPECTED)
    except ReadingsError as error:
        outcome = str(error).startswith(("cannot read", "the body"))
    assert outcome
