"""Dates, zones and changing clocks."""

import re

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


@pytest.mark.parametrize(
    ("times", "zone", "expected"),
    [
        (["2026-06-21 12:00 PDT"], "America/Los_Angeles", ["19:00"]),
        (
            ["2026-01-21 12:00 AEDT", "2026-06-21 12:00 AEST"],
            "Australia/Sydney",
            ["01:00", "02:00"],
        ),
        (["2026-06-21 12:00 CST"], "UTC-06:00", ["18:00"]),
        (["2026-03-29 02:30"], "UTC+01:00", ["01:30"]),
    ],
)
def test_the_zone_that_is_advised_reads_the_file(times, zone, expected):
    assert re.findall(r"--timezone (\S+)", str(refusal(table(*times))))[0] == zone
    assert utc_times(read(table(*times), timezone=zone)) == expected


def test_a_row_without_a_value_may_lie_in_the_skipped_hour():
    assert len(read(table("2026-03-29 01:30") + "2026-03-29 02:30;a;\n")) == 1


@pytest.mark.parametrize(
    ("day", "clocks", "first"),
    [
        ("2026-03-29", "01:00-01:30 01:30-02:00 03:00-03:30", "00:00"),
        ("2026-03-29", "01:00-01:30 01:30-03:00 03:00-03:30", "00:00"),
        ("2026-03-29", "22:30-23:00 23:00-23:30 23:30-00:00", "20:30"),
        ("2026-10-25", "22:30-23:00 23:00-23:30 23:30-00:00", "21:30"),
        ("2026-10-25", "02:00-02:30 02:30-02:00 02:00-02:30 02:30-03:00", "00:00"),
        ("2026-10-25", "02:00-02:30 02:30-03:00 02:00-02:30 02:30-03:00", "00:00"),
        ("2026-10-25", "01:00-02:00 02:00-03:00 02:00-03:00 03:00-04:00", "23:00"),
        ("2026-10-25", "01:00-02:00 02:00-02:00 02:00-03:00 03:00-04:00", "23:00"),
    ],
)
@pytest.mark.parametrize("header", ["Date;From;To", "Date;Period"])
def test_an_end_follows_its_start_when_clocks_change(day, clocks, first, header):
    periods = clocks.replace("-", ";" if "To" in header else "-").split()
    readings = read(
        table(*(f"{day};{p}" for p in periods), header=header), repeated_hour="in-order"
    )
    (step_s,) = set(readings.sites["time"].diff().dt.total_seconds()[1:])
    assert (utc_times(readings)[0], column(readings, "interval_s")) == (
        first,
        [step_s] * len(periods),
    )


@pytest.mark.parametrize(
    "form",
    [
        "2026-06-21 14:{}\u00a0to 2026-06-21 14:{}",
        "2026-06-21 14:{} - 2026-06-21 14:{}",
        "21.06.2026 14:{} bis 21.06.2026 14:{}",
        "21/06/2026 14:{}\u201314:{}",
        "21-06-2026 14:{}-14:{}",
        "2026-06-21 14:{} - 14:{}",
        "2026/06/21 14:{}~2026/06/21 14:{}",
        "6/21/2026 2:{} PM to 2:{} PM",
        "2026-06-21T05:{}:00-07:00/2026-06-21T05:{}:00-07:00",
        "2026-06-21 12:{} to 12:{} UTC",
    ],
)
def test_a_period_in_one_cell(form):
    readings = read(table(form.format("00", "15"), form.format("15", "30"), header="Period"))
    assert (utc_times(readings), column(readings, "interval_s")) == (["12:00", "12:15"], [900, 900])


def test_an_end_is_told_from_an_offset():
    periods = read(table("2026-06-21 06:00-07:00", "2026-06-21 07:00-08:00"), timezone="UTC")
    assert (utc_times(periods), column(periods, "interval_s")) == (["06:00", "07:00"], [3600] * 2)
    assert utc_times(read(table("2026-06-21 06:00-07:00", "2026-06-21 06:30-07:00"))) == [
        "13:00",
        "13:30",
    ]
    assert utc_times(read(table("2026-03-08 01:00-08:00", "2026-03-08 03:00-07:00"))) == [
        "09:00",
        "10:00",
    ]


def test_periods_and_single_times_do_not_mix():
    times = ("2026-06-21 11:00", "2026-06-21 12:00 to 12:15", "2026-06-21 13:00")
    assert places(refusal(table(*times))) == [(3, "time")]
