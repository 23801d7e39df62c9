"""JSON batches and frames."""

import json

import pandas as pd
import pytest

from kernelvar._readings.problems import InvalidReadingsError
from kernelvar._readings.records import readings_from_frame
from tests.kernelvar.readings.support import FEEDER, places, read, refusal, truth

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
        ({"time": "2026-06-21T12:00:00"}, "time"),
        ({"time": None}, "time"),
        ({"time": "0001-01-01T00:00:00+14:00"}, "time"),
        ({"site": "nowhere"}, "site"),
        ({"site": None}, "site"),
        ({"load_kw": "1.5"}, "load_kw"),
        ({"load_kw": True}, "load_kw"),
        ({"load_kw": None}, "load_kw"),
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
        ('{"readings": [\n{,}]}', "row 2: it is not JSON"),
        ('{"readings": ' + "[" * 100_000, "nested too deeply"),
        ('{"flows": [{"time": "2026-06-21T12:00Z", "line": "1-3", "flow_kw": 1}]}', "no line"),
    ],
    ids=lambda value: value[:20],
)
def test_a_misshapen_batch_is_named(text, cause):
    assert cause in str(refusal(text))


def test_a_frame_needs_a_zone():
    table = truth(2)
    with pytest.raises(InvalidReadingsError, match="tz_localize"):
        readings_from_frame(table.assign(time=table["time"].dt.tz_localize(None)), FEEDER)
