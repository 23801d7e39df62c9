"""Dates, zones and changing clocks."""

import pytest

from tests.kernelvar.readings.support import column, has_note, places, read, refusal, utc_times


def table(*times, header="time"):
    rows = (f"{time};a;{index}\n" for index, time in enumerate(times))
    return f"{header};site;load_kw\n{''.join(rows)}"


@pytest.mark.parametrize(
    "text",
    [
        "2026-06-21T13:30:00Z",
        "2026-06-21t19:00:00.000+0530",
        "2026-06-21 08:30:00-05",
        "2026-06-21 13:30 UTC",
        "2026-06-21 15:30:00 CEST",
        "2026-06-21 15:29:59.9999",
        "2026/6/21 15:30",
        "21.06.2026 15:30:00",
        "21/06/2026, 15.30",
        "6/21/2026 3:30 PM",
        "06/21/26 03:30:00 p.m.",
        "21-Jun-26 15:30",
        "Sunday, June 21, 2026 3:30 pm",
        "Sun, 21 Jun 2026 13:30:00 GMT",
        "2026年6月21日 15:30",
        "202606211530",
        "20260621T133000Z",
        "1782048600",
        "1782048600000",
        "46194,645833333",
    ],
)
def test_each_spelling_is_the_same_instant(text):
    assert utc_times(read(table(text)), "%Y-%m-%d %H:%M:%S") == ["2026-06-21 13:30:00"]


@pytest.mark.parametrize(
    "text",
    [
        "2026-02-30 12:00",
        "2026-06-21 25:00",
        "2026-06-21 13:30 PM",
        "1970-01-01T00:00Z",
        "1,78E+09",
        "12:00",
        "2026-06-21 12:00 PST",
    ],
)
def test_an_impossible_time_is_named(text):
    assert places(refusal(table("2026-06-21 11:00", text))) == [(3, "time")]


def test_twelve_and_twenty_four_o_clock():
    readings = read(
        table("2026-06-21 12:00 AM", "2026-06-21 12:00 PM", "2026-06-21 24:00"), timezone="UTC"
    )
    assert utc_times(readings, "%d %H") == ["21 00", "21 12", "22 00"]


@pytest.mark.parametrize(
    ("text", "order", "day"),
    [
        ("01/02/2026", "dmy", "2026-02-01"),
        ("01/02/2026", "mdy", "2026-01-02"),
        ("26-06-21", "ymd", "2026-06-21"),
    ],
)
def test_an_ambiguous_date_needs_its_order(text, order, day):
    content = table(f"{text} 12:00")
    assert f"--date-order {order} (API: date_order={order}) for {day}" in str(refusal(content))
    assert utc_times(read(content, date_order=order), "%Y-%m-%d") == [day]


def test_another_row_or_the_header_settles_the_order():
    assert utc_times(read(table("01/02/2026 12:00", "13/02/2026 12:00")), "%m") == ["02", "02"]
    assert utc_times(read(table("01/02/2026 12:00", header="Time (MM/DD/YYYY)")), "%m") == ["01"]


def test_two_orders_in_one_file_are_refused():
    assert "is no date in the order" in str(refusal(table("13/02/2026 12:00", "02/14/2026 12:00")))


def test_the_zone_comes_from_the_header_then_the_option_then_the_feeder():
    content = table("2026-06-21 12:00")
    assert utc_times(read(table("2026-06-21 12:00", header="Time UTC"), timezone="+03")) == [
        "12:00"
    ]
    assert utc_times(read(content, timezone="UTC+03:00")) == ["09:00"]
    assert utc_times(read(content)) == ["10:00"]
    assert has_note(read(content), "Europe/Berlin")
    assert "--timezone" in str(refusal(content, feeder=None))
    assert "no time zone" in str(refusal(content, timezone="Mars/Olympus"))


def test_a_time_that_clocks_skip_is_refused():
    content = table("2026-03-29 01:30", "2026-03-29 02:30")
    assert places(refusal(content)) == [(3, "time")]
    assert utc_times(read(content, timezone="UTC+1")) == ["00:30", "01:30"]


FALL = [f"2026-10-25 {clock}" for clock in ("01:30", "02:00", "02:30", "02:00", "02:30", "03:00")]


def test_the_hour_that_occurs_twice_needs_an_option():
    error = refusal(table(*FALL))
    assert places(error) == [(3, "time")]
    assert "--repeated-hour" in str(error)


@pytest.mark.parametrize(
    ("times", "values"),
    [
        (FALL, [0, 1, 2, 3, 4, 5]),
        (FALL[::-1], [5, 4, 3, 2, 1, 0]),
        (sorted(FALL), [0, 1, 3, 2, 4, 5]),
    ],
    ids=["oldest first", "newest first", "sorted by the clock"],
)
def test_both_hours_are_kept_in_order(times, values):
    readings = read(table(*times), repeated_hour="in-order")
    assert utc_times(readings) == ["23:30", "00:00", "00:30", "01:00", "01:30", "02:00"]
    assert column(readings, "load_kw") == values


@pytest.mark.parametrize(
    ("choice", "times"), [("first", ["00:30"]), ("second", ["01:30"]), ("skip", [])]
)
def test_a_single_pass_is_placed_as_told(choice, times):
    content = table("2026-10-25 01:30", "2026-10-25 02:30")
    assert utc_times(read(content, repeated_hour=choice)) == ["23:30", *times]
    assert "do not show" in str(refusal(content, repeated_hour="in-order"))
