"""JSON batches and frames."""

import json

import pandas as pd
import pytest

from kernelvar._readings.errors import InvalidReadingsError
from kernelvar._readings.frames import readings_from_frame
from tests.kernelvar.readings.support import (
    FEEDER,
    has_note,
    places,
    read,
    refusal,
    truth,
    utc_times,
)

GOOD = {"time": "2026-06-21T12:00:00Z", "site": "a", "load_kw": 1.5}


def test_json_csv_and_frames_give_the_same_readings():
    table = truth(30)
    spelt = table.assign(time=table["time"].map(pd.Timestamp.isoformat))
    expected = readings_from_frame(table, FEEDER).site_rows()
    assert len(expected) == 90
    assert read(spelt.to_csv(index=False)).site_rows() == expected
    assert read(json.dumps({"readings": spelt.to_dict("records")})).site_rows() == expected


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"time": "noon"}, "time"),
        ({"time": None}, "time"),
        ({"time": "0001-01-01T00:00:00+14:00"}, "time"),
        ({"site": "nowhere"}, "site"),
        ({"site": None}, "site"),
        ({"load_kw": "1.5 kW"}, "load_kw"),
        ({"load_kw": True}, "load_kw"),
        ({"load_kW": 2}, "load_kW"),
        ({"unit": "W"}, "unit"),
        ({"interval_min": 15}, "interval_min"),
        ({"time": "2026-10-25T02:30:00"}, "time"),
        ({"load_kw": float("nan")}, "load_kw"),
        ({"load_kw": 10**400}, "load_kw"),
        ({"pv_kw": 1e12}, "pv_kw"),
        ({"pv_w": 5}, "pv_w"),
        ({"interval_s": -60}, "interval_s"),
        ({"interval_s": 0.5}, "interval_s"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_batch_names_row_and_field(change, field):
    assert places(refusal(json.dumps({"readings": [GOOD, GOOD | change]}))) == [(1, field)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[]", "no list of readings"),
        ('{"readings": {}}', "not a list"),
        ('{"readings": [3]}', "not an object"),
        ('{"readings": [], "flow": [{}]}', "not a part of a batch"),
        ('{"readings": [], "timezone": "UTC"}', "not a part of a batch"),
        ('{"readings": [{"time": "2026-06-21T12:00Z", "site": "a"}]}', "has no value"),
        ('{"readings": [\n{,}]}', "row 2: it is not JSON"),
        ('{"readings": ' + "[" * 100_000, "nested too deeply"),
        ('{"flows": [{"time": "2026-06-21T12:00Z", "line": "1-3", "flow_kw": 1}]}', "no line"),
    ],
    ids=lambda value: value[:20],
)
def test_a_misshapen_batch_is_named(text, cause):
    assert cause in str(refusal(text))


@pytest.mark.parametrize(
    ("change", "options"),
    [
        ({"load_kw": "1.5"}, {}),
        ({"load_kw": " 1,5"}, {}),
        ({"load_kw": "1,500"}, {"decimal": "comma"}),
        ({"pv_kw": ""}, {}),
        ({"pv_kw": "n/a"}, {"missing": ["N/A"]}),
        ({"pv_kw": float("nan")}, {"missing": ["NaN"]}),
        ({"pv_kw": -9999}, {"missing": ["-9999"]}),
        ({"time": "2026-06-21 14:00"}, {}),
        ({"time": "2026-06-21T06:00:00"}, {"timezone": "America/Denver"}),
        ({"time": "21.06.2026 14:00"}, {}),
        ({"time": 1782043200}, {}),
        ({"time": 1782043200000}, {}),
        ({"time": "2026-06-21T12:00:00Z"}, {"timezone": "Asia/Tokyo", "stamp": "end"}),
        ({"site_name": "Dairy", "quality": {"ok": True}}, {}),
    ],
    ids=str,
)
def test_what_a_table_may_hold_a_batch_may_too(change, options):
    expected = read(json.dumps({"readings": [GOOD]})).site_rows()
    assert read(json.dumps({"readings": [GOOD | change]}), **options).site_rows() == expected
    assert read(json.dumps([GOOD | change]), **options).site_rows() == expected


def test_what_is_left_out_of_a_batch_is_noted():
    rows = [GOOD | {"voltage": 241.2}, GOOD | {"site": "b", "load_kw": None}]
    readings = read(json.dumps({"readings": rows, "batch_id": "x"}), interval="15min")
    assert readings.site_rows() == read(json.dumps([GOOD])).site_rows()
    for words in ("batch_id", "voltage (send voltage_v", "without a value", "not used: interval"):
        assert has_note(readings, words)


@pytest.mark.parametrize(
    ("choice", "times"), [("in-order", ["00:30", "01:30"]), ("second", ["01:30"]), ("skip", [])]
)
def test_the_repeated_hour_is_settled_as_in_a_table(choice, times):
    batch = json.dumps([*[GOOD | {"time": "2026-10-25T02:30:00"}] * 2, GOOD])
    assert utc_times(read(batch, repeated_hour=choice)) == ["12:00", *times]


def test_a_comment_above_a_batch_does_not_make_it_a_table():
    assert len(read("// exported by hand\n" + json.dumps([GOOD]))) == 1


def test_an_ambiguous_number_names_the_option():
    assert "decimal=comma" in str(refusal(json.dumps([GOOD | {"load_kw": "1,500"}])))


def test_a_frame_needs_a_zone():
    table = truth(2)
    with pytest.raises(InvalidReadingsError, match="tz_localize"):
        readings_from_frame(table.assign(time=table["time"].dt.tz_localize(None)), FEEDER)
