"""One bad meter: what reaches the signals, what its sender is told, and what is named."""

import shutil

import pytest

from tests.operator_service.support import (
    MINUTE,
    NOON,
    F,
    Service,
    feeder_file,
    history,
    iso,
    issue,
    ok,
)

pytestmark = pytest.mark.slow

SITES = [site | {"nominal_load_kw": 30} for site in feeder_file()["sites"]]
FILE = feeder_file(sites=SITES, voltage_meters=["0"])


def minute(time, step, **changes):
    """Every meter's reading. Each load is 20 kW and a bit, so the flow is about -10 kW."""
    load = 20 + step % 7 / 10
    rows = {
        site: {"site": site, "load_kw": load, "load_kvar": load / 2, "pv_kw": pv}
        for site, pv in zip("abcd", (*[30 + step % 3 / 10] * 3, 0), strict=True)
    }
    rows["l0"] = {"line": "l0", "flow_kw": 4 * load - 90}
    rows = [
        {"time": iso(time)} | row | changes.get(name, {})
        for name, row in rows.items()
        if changes.get(name, {}) is not None
    ]
    return {"readings": [r for r in rows if "site" in r], "flows": [r for r in rows if "line" in r]}


@pytest.fixture(scope="module")
def designed(tmp_path_factory):
    file = tmp_path_factory.mktemp("meters") / "operator.db"
    with Service(f"sqlite:///{file}") as client:
        ok(client.put(F, json=FILE))
        batch, flows = history(), {}
        for row in batch["readings"]:
            flows[row["time"]] = flows.get(row["time"], 0) + row["load_kw"] - row["pv_kw"]
        batch["flows"] = [{"time": t, "line": "l0", "flow_kw": kw} for t, kw in flows.items()]
        del batch["flows"][-2:]  # so that the sum of the sites counts until the line meter is back
        assert ok(client.post(f"{F}/readings", json=batch))["notes"] == []
        assert client.design()["status"] == "published"
    return file


class Metered(Service):
    step = 0

    def play(self, minutes=1, **changes):
        """The notes on the last of these minutes' batches."""
        for _ in range(minutes):
            self.step += 1
            self.clock.time += MINUTE
            batch = minute(self.clock.time, self.step, **changes)
            notes = ok(self.post(f"{F}/readings", json=batch))["notes"]
        return notes

    def flow(self):
        return self.signals()["signals"]["flow:l0"]

    def faults(self):
        found = self.operator.signals.meter_faults(self.operator.feeders.get("f"), self.clock.time)
        return [(one.kind, one.name, one.fault, (one.since - NOON) // MINUTE) for one in found]


@pytest.fixture
def service(designed, tmp_path):
    with Metered(f"sqlite:///{shutil.copy(designed, tmp_path)}") as client:
        yield client


@pytest.mark.parametrize(
    ("values", "fault", "words"),
    [
        ({"load_kw": 20_000}, "unit", "likely in W, so send kW"),
        ({"pv_kw": 30_000}, "unit", "likely in W, so send kW"),
        ({"load_kw": 4294967.295}, "placeholder", "overflow"),
        ({"load_kw": -9999}, "placeholder", "placeholder"),
        ({"load_kw": -20}, "sign", "flipped"),
        ({"pv_kw": -30}, "sign", "flipped"),
        ({"pv_kw": 100}, "spike", "the most to be expected"),
    ],
    ids=str,
)
def test_a_sites_bad_value_is_stored_and_named_and_reaches_no_signal(service, values, fault, words):
    service.play(l0=None)
    (note,) = service.play(4, a=values, l0=None)
    assert note.startswith("Site a, from 2026-06-21T12:05Z")
    assert words in note
    assert service.flow() == {"value": pytest.approx(-10, abs=3), "time": iso(NOON + MINUTE)}
    assert service.faults() == [("site", "a", fault, 2)]
    stored = ok(service.get(f"{F}/readings?site=a&from={iso(service.clock.time)}"))["readings"]
    assert stored[0].items() >= values.items()

    assert service.play(l0=None) == service.faults() == []
    assert service.flow()["time"] == iso(service.clock.time)


@pytest.mark.parametrize(
    ("flow_kw", "fault"), [(-10_000, "unit"), (4294967.295, "placeholder"), (9, "sign")]
)
def test_the_sum_of_the_sites_stands_in_for_a_bad_line_meter(service, flow_kw, fault):
    service.play()
    for _ in range(5):
        notes = service.play(l0={"flow_kw": flow_kw})
        assert service.flow()["value"] == pytest.approx(-10, abs=3)
    assert [note[:7] for note in notes] == ["Line l0"]
    assert service.flow()["time"] == iso(service.clock.time)
    assert service.faults() == [("line", "l0", fault, 2)]


def test_an_agents_readings_stand_in_for_its_meter_unless_they_are_bad_too(service):
    service.play(l0=None)
    service.play(3, a={"load_kw": 20_000}, l0=None)
    service.tick("a", load_kw=20_000, load_kvar=10_000, pv_kw=30)
    assert service.flow()["value"] == pytest.approx(-10, abs=3)
    assert service.faults() == [("site", "a", "unit", 2), ("inverter", "a", "unit", 4)]
    service.play(a={"load_kw": 20_000}, l0=None)
    service.tick("a", load_kw=40, load_kvar=10, pv_kw=30)
    assert service.flow() == {"value": pytest.approx(10, abs=3), "time": iso(service.clock.time)}


def test_an_ordinary_new_peak_reaches_the_signal(service):
    assert service.play(d={"load_kw": 150}, l0=None) == service.faults() == []
    assert service.flow()["value"] == pytest.approx(120, abs=3)
    assert service.play(d={"load_kw": 150}, l0={"flow_kw": 125}) == []
    assert service.flow()["value"] == 125


def test_a_frozen_meter_is_named_after_a_quarter_of_an_hour(service):
    stuck = {"d": {"load_kw": 18, "load_kvar": 5}, "l0": {"flow_kw": -15}}
    for _ in range(17):
        assert service.faults() == []
        service.play(**stuck)
    assert service.faults() == [("site", "d", "frozen", 17), ("line", "l0", "frozen", 17)]
    assert "reads 18, as it has for over 15 minutes" in service.play(**stuck)[0]
    assert service.flow()["time"] == iso(NOON + 16 * MINUTE)


def test_a_reading_that_is_dated_ahead_is_noted_and_never_counts_as_new(service):
    ahead = {"time": iso(NOON + 9 * MINUTE), "flow_kw": -44}
    (note,) = service.play(l0=ahead)
    assert "Line l0" in note
    assert "8 minutes ahead: check its clock" in note
    assert service.faults() == [("line", "l0", "clock", 1)]
    assert ok(service.get(f"{F}/status"))["newest_reading"] == iso(NOON + MINUTE)
    service.play(8, l0=None)
    assert service.flow()["value"] == pytest.approx(-10, abs=3)
    assert ok(service.get(f"{F}/flows?from={ahead['time']}"))["flows"][0]["flow_kw"] == -44


def test_a_silent_meter_is_named_for_as_long_as_designs_miss_it(service):
    service.play(9, d=None)
    assert service.faults() == []
    service.clock.time += 300 * MINUTE
    service.play(d=None)
    assert service.faults() == [("site", "d", "silent", -1)]


def test_volts_sent_as_per_unit_are_named(service):
    batch = {"voltages": [{"time": iso(NOON), "bus": "0", "voltage_pu": 2400}]}
    (note,) = ok(service.post(f"{F}/readings", json=batch))["notes"]
    assert "Bus 0" in note
    assert "voltage_v" in note
    assert service.faults() == [("bus", "0", "voltage", 0)]


@pytest.mark.parametrize("sites", [SITES, feeder_file()["sites"]], ids=["nominal", "no nominal"])
def test_watts_are_noted_before_any_design_and_in_a_file(sqlite_url, sites):
    with Service(sqlite_url) as service:
        ok(service.put(F, json=feeder_file(sites=sites)))
        body = f"time,site,load_kw\n{iso(NOON)},a,20\n{iso(NOON)},d,20000\n"
        (note,) = ok(service.post(f"{F}/readings", content=body))["notes"]
    assert note.startswith("Site d")


@pytest.mark.parametrize(
    "body",
    [
        f"time,load_kw\n{iso(NOON)},21\n",
        f'{{"readings": [{{"time": "{iso(NOON)}", "load_kw": 21}}]}}',
    ],
    ids=["csv", "json"],
)
def test_a_tokens_site_is_the_default(service, body):
    ok(service.post(f"{F}/readings", content=body, headers=issue(service, "meter", "f", "b")))
    stored = ok(service.get(f"{F}/readings?from={iso(NOON)}"))["readings"]
    assert stored == [{"time": iso(NOON), "site": "b", "load_kw": 21}]


def test_the_openapi_document_has_volts(service):
    schemas = ok(service.get("/openapi.json"))["components"]["schemas"]
    batch = ok(service.get("/openapi.json"))["paths"]["/v1/feeders/{feeder}/readings"]["post"]
    name = batch["requestBody"]["content"]["application/json"]["schema"]["$ref"].split("/")[-1]
    for part in ("readings", "voltages"):
        item = schemas[name]["properties"][part]["items"]["$ref"].split("/")[-1]
        assert "voltage_v" in schemas[item]["properties"]
