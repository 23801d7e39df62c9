"""Green means controlled and within the band. All else says where, since when and what to do."""

import re
import shutil
from datetime import timedelta
from pathlib import Path

import pytest
import sqlalchemy as sa

from operator_service._monitoring import health
from operator_service._monitoring.alerts import KINDS
from tests.operator_service.api.test_metrics import scrape
from tests.operator_service.dashboard.support import FEEDER_PAGE, inspect_all, read
from tests.operator_service.dashboard.test_pages import table
from tests.operator_service.support import (
    INVERTERS,
    MINUTE,
    NOON,
    F,
    Service,
    feeder_file,
    history,
    iso,
    ok,
    set_up_feeder,
)

SOUND = {"setpoint_kvar": -10, "q_kvar": -10, "voltage_pu": 1.01}


@pytest.fixture(scope="module")
def designed_file(tmp_path_factory):
    file = tmp_path_factory.mktemp("alerts") / "operator.db"
    with Service(f"sqlite:///{file}") as client:
        set_up_feeder(client)
        client.design()
    return file


@pytest.fixture
def designed(designed_file, tmp_path):
    with Service(f"sqlite:///{shutil.copy(designed_file, tmp_path)}") as client:
        yield client


def at(minutes):
    return iso(NOON + minutes * MINUTE)


def run(service, minutes, meters=None, **changes):
    """Meters and agents report each minute. A site's changes of None leave it silent."""
    times = [service.clock.time + (n + 1) * MINUTE for n in range(minutes)]
    service.clock.time = times[-1]
    meters = meters or {}
    rows = history(times[-1] + MINUTE, minutes, seed=int(times[-1].timestamp()))["readings"]
    rows = [row | own for row in rows if (own := meters.get(row["site"], {})) is not None]
    ok(service.post(f"{F}/readings", json={"readings": rows}))
    for site in INVERTERS:
        if (own := changes.get(site, {})) is not None:
            ticks = [{"time": iso(time), "mode": "rule"} | SOUND | own for time in times]
            ok(service.post(f"{F}/inverters/{site}/telemetry", json={"telemetry": ticks}))


def alerts(service):
    """By kind, once the API, the metrics and the pages are seen to agree on them."""
    found = ok(service.get(f"{F}/alerts"))["alerts"]
    assert ok(service.get("/v1/alerts"))["alerts"] == found
    samples, overview = scrape(service), read(service, "/").text
    assert {name: n for name, n in samples.items() if name.startswith("alert ")} == {
        f"alert f {one['kind']} {one['severity']} {str(one['simulated']).lower()}": len(
            one["where"]
        )
        for one in found
    }
    assert ("Running normally" in overview) == samples["feeder_ok f"] == (not found)
    assert " ".join(one["title"] for one in found) in overview
    return {one["kind"]: one for one in found}


def places(alert):
    return [(one["kind"], one["name"], one["since"], one["until"]) for one in alert["where"]]


@pytest.mark.slow
def test_an_excursion_is_named_and_stays_for_a_while(service):
    service.design()
    run(service, 2)
    assert alerts(service) == {}
    run(service, 3, b={"voltage_pu": 1.08}, c={"lowest_phase_pu": 0.94})
    run(service, 2, b={"voltage_pu": 1.062})
    found = alerts(service)
    assert places(found["outside-band"]) == [("site", "b", at(3), None)]
    assert places(found["brief-excursion"]) == [("site", "c", at(3), at(5))]
    run(service, 14)
    assert list(alerts(service)) == ["outside-band"]
    text = read(service, FEEDER_PAGE).text
    assert "Site b , from 21 Jun 06:03 to 06:07. Measured 1.0800 pu at worst" in text
    assert KINDS["outside-band"].advice in text
    since = scrape(service)[
        "alert_since_timestamp_seconds f outside-band Voltage outside the band site b"
    ]
    assert since == (NOON + 3 * MINUTE).timestamp()
    run(service, 1)
    assert alerts(service) == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "change", "detail"),
    [
        ("fallback", {"mode": "fallback", "reason": "cannot read"}, "cannot read"),
        ("local", {"mode": "local", "reason": "stale flow"}, "stale flow"),
        ("shadow", {"shadow": True, "q_kvar": 0}, ""),
        ("no-voltage", {"voltage_pu": None}, ""),
        ("lower-gain", {"feedback_share": 0.5}, "gain lowered to 50 %"),
        ("not-following", {"following": False}, "it gives \N{MINUS SIGN}10.0 kvar"),
        ("not-following", {"q_kvar": 0}, "it gives 0 kvar"),
    ],
)
def test_an_agents_trouble_is_dated_from_its_first_tick_and_ends(designed, kind, change, detail):
    run(designed, 2)
    run(designed, 4, b=change)
    run(designed, 2, b=change)
    ((found, alert),) = alerts(designed).items()
    assert (found, places(alert)) == (kind, [("site", "b", at(3), None)])
    assert detail in alert["where"][0]["detail"]
    run(designed, 1)
    assert alerts(designed) == {}


@pytest.mark.slow
def test_only_lasting_misses_count_and_a_zero_setpoint_proves_nothing(designed):
    run(designed, 1)
    run(designed, 4, a={"q_kvar": 0}, b={"q_kvar": -4, "q_min_kvar": -4})
    designed.tick("a", **SOUND | {"q_kvar": 0})  # sent again
    assert alerts(designed) == {}
    run(designed, 3, a={"q_kvar": 0, "setpoint_kvar": 0}, b={"q_kvar": -4, "q_min_kvar": -4})
    assert places(alerts(designed)["not-following"]) == [("site", "a", at(2), None)]


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"shadow": True}, {"q_kvar": 0}, {"mode": "fallback"}])
def test_it_says_when_nothing_is_controlled(designed, change):
    run(designed, 6, a=change, b=change)
    assert "uncontrolled" not in alerts(designed)
    run(designed, 6, a=change, b=change, c=change)
    assert next(iter(alerts(designed))) == "uncontrolled"
    if "shadow" in change:
        (row,), samples = table(designed.get("/dashboard/feeders.csv")), scrape(designed)
        assert (row["rule"], row["shadow"]) == ("0", "3")
        assert (samples["agents f rule"], samples["agents f shadow"]) == (0, 3)
        assert "Agents on their rule 0 of 3" in read(designed, FEEDER_PAGE).text


@pytest.mark.slow
def test_grazing_the_limit_is_neither_green_nor_red(designed):
    run(designed, 1, a={"voltage_pu": 1.07})
    run(
        designed, 20, {"d": {"voltage_pu": 1.0505}}, a={"voltage_pu": 1.051}, b={"voltage_pu": 1.05}
    )
    found = alerts(designed)
    assert not found.keys() & {"outside-band", "brief-excursion"}
    assert [one["name"] for one in found["at-limit"]["where"] if one["kind"] == "site"] == [
        "a",
        "d",
    ]


@pytest.mark.slow
def test_the_guard_and_the_phases_show(designed):
    run(designed, 2, a={"guard": "high", "highest_phase_pu": 1.07, "lowest_phase_pu": 0.98})
    assert list(alerts(designed)) == ["outside-band", "guard"]
    page = read(designed, FEEDER_PAGE)
    assert "0.980\N{EN DASH}1.070" in page.text
    assert "a rule guard acting 1.0700 worst phase" in page.text
    assert [series["y"][-1] for series in page.series("voltage", "measured")] == [1.07, 0.98]
    page = read(designed, "/dashboard/inverter?feeder=f&site=a")
    assert page.series("voltage", "highest and lowest phase")[0]["y"] == [1.07, 1.07]


@pytest.mark.slow
def test_silent_agents_and_meters_are_named(designed):
    run(designed, 1, c=None)
    assert places(alerts(designed)["unseen"]) == [("site", "c", at(1), None)]
    run(designed, 20, {"d": None}, b=None, c=None)
    found = alerts(designed)
    assert places(found["unseen"]) == [("site", "c", at(1), None)]
    assert places(found["offline"]) == [("site", "b", at(1), None)]
    assert places(found["meter-silent"]) == [("site", "d", at(1), None)]
    assert "1 meter silent Site d , since 21 Jun 06:01 (20 min)" in read(designed, FEEDER_PAGE).text
    designed.clock.time += 11 * MINUTE
    assert alerts(designed)["out-of-reach"]["since"] == at(21)


@pytest.mark.slow
def test_a_meter_in_watts_is_named_at_once_and_by_the_next_design(designed):
    run(designed, 5)
    run(designed, 3, {"d": {"load_kw": 20_000, "load_kvar": 8000}})
    found = alerts(designed)
    assert list(found) == ["meter-faulty"]
    assert places(found["meter-faulty"]) == [("site", "d", at(6), None)]
    for _ in range(2):
        run(designed, 5)
        (note,) = designed.design()["report"]["coverage"]["notes"]
        assert places(alerts(designed)["flagged"]) == [("site", "d", at(13), None)]
    assert f"Flagged: d. 1 note on the readings {note}" in read(designed, FEEDER_PAGE).text
    samples = scrape(designed)
    assert (samples["flagged_sites f"], samples["design_notes f"]) == (1, 1)


@pytest.mark.slow
@pytest.mark.parametrize("has_sensor", [False, True])
def test_a_bus_without_an_agent_is_estimated_unless_a_meter_reads_it(designed, has_sensor):
    document = feeder_file()
    document["lines"][3]["r_ohm"] = 25
    ok(designed.put(F, json=document))
    run(designed, 20, {"d": {"voltage_pu": 0.93} if has_sensor else {}})
    found = alerts(designed)
    kind, place = ("outside-band", "d") if has_sensor else ("estimated-outside-band", "4")
    assert [name for name in found if "band" in name] == [kind]
    (where,) = found[kind]["where"]
    assert where["name"] == place
    assert where["detail"].startswith("its meter read 0.9300" if has_sensor else "estimated at 0.")


@pytest.mark.slow
def test_a_stop_shows_at_once_and_keeps_its_time(designed):
    run(designed, 1)
    assert alerts(designed) == {}
    ok(designed.post(f"{F}/stop"))
    assert list(alerts(designed)) == ["stopped"]
    for _ in range(2):
        run(designed, 1)
        inspect_all(designed)
    assert alerts(designed)["stopped"]["since"] == at(2)
    ok(designed.post(f"{F}/resume"))
    assert alerts(designed) == {}


@pytest.mark.slow
def test_a_feeder_that_goes_unchecked_is_not_green(designed, monkeypatch):
    def kinds():
        return [one["kind"] for one in ok(designed.get("/v1/alerts"))["alerts"]]

    run(designed, 1)
    assert kinds() == ["unchecked"]
    inspect_all(designed)
    assert kinds() == []
    run(designed, 16)
    assert kinds() == ["unchecked"]
    monkeypatch.setattr(health, "reading_findings", lambda *_: 1 / 0)
    assert alerts(designed)["unchecked"]["where"][0]["detail"] == "the check failed"


@pytest.mark.slow
def test_a_labs_feeder_is_marked_everywhere(designed):
    pages = ("/", FEEDER_PAGE, "/dashboard/inverter?feeder=f&site=a")
    for description, is_marked in (("Simulated by hand", 0), ("Simulated by kernelvar-lab. x", 1)):
        ok(designed.put(F, json=feeder_file(description=description)))
        assert ["simulated" in read(designed, at).text.lower() for at in pages] == [is_marked] * 3
        assert alerts(designed)["unseen"]["simulated"] == is_marked
        assert scrape(designed)["feeder_simulated f"] == is_marked


@pytest.mark.slow
def test_a_scrape_takes_no_more_queries_for_more_feeders(designed):
    def queries():
        scrape(designed)  # which reads each new feeder's file, once
        made.clear()
        scrape(designed)
        return len(made)

    made = []
    sa.event.listen(designed.operator.database._engine, "before_execute", lambda *_: made.append(1))
    for_one = queries()
    for number in range(10):
        ok(designed.put(f"/v1/feeders/f{number}", json=feeder_file()))
    designed.clock.time += timedelta(hours=1)
    assert 0 < queries() == for_one


@pytest.mark.slow
def test_the_sign_in_page_names_the_token_file(designed):
    page = designed.get("/", headers={"Authorization": ""})
    assert (page.status_code, "KERNELVAR_ADMIN_TOKEN_FILE" in page.text) == (401, True)


def test_the_manual_lists_every_kind_with_its_severity():
    manual = (Path(__file__).parents[3] / "docs" / "alerts.md").read_text()
    rows = re.findall(r"^\| (`.*`) \| (critical|warning|note) \|", manual, re.M)
    listed = {kind.strip("`"): severity for kinds, severity in rows for kind in kinds.split(", ")}
    assert listed == {name: kind.severity for name, kind in KINDS.items()}
