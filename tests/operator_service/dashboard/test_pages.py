import csv
import io
import re
from datetime import timedelta

import numpy as np
import pytest

from kernelvar._errors import PowerFlowError
from kernelvar._feeder.feeder_file import parse_feeder
from kernelvar._grid.opendss.power_flow import PowerFlow
from operator_service._errors import DatabaseAwayError
from operator_service._monitoring import effect
from shared._rule import Evaluator, Rule
from tests.browsing import Document
from tests.operator_service.dashboard.support import (
    FEEDER_PAGE,
    form_of,
    inspect_all,
    read,
    signed_in,
)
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
from tests.operator_service.voltages import measure, metered_file, send

INVERTER_PAGE = "/dashboard/inverter?feeder=f&site=a"


def send_ticks(service, site, minutes_ago, feeder="f", **values):
    ticks = [{"time": iso(NOON - back * MINUTE), "mode": "rule"} | values for back in minutes_ago]
    ok(service.post(f"/v1/feeders/{feeder}/inverters/{site}/telemetry", json={"telemetry": ticks}))


def table(response):
    assert response.headers["content-type"].startswith("text/csv")
    return list(csv.DictReader(io.StringIO(response.content.decode("utf-8-sig"), newline="")))


def comparison(page, label):
    """A row of the effect: with no control, and as delivered."""
    row = re.search(rf"{label} (\S+) (\S+)", page.text.replace("\N{MINUS SIGN}", "-"))
    return [float(cell) for cell in row.groups()]


@pytest.mark.slow
def test_each_empty_state_says_what_comes_next(sqlite_url):
    with Service(sqlite_url) as service:
        assert "Add your first feeder" in read(service, "/").text
        ok(service.put(F, json=feeder_file()))
        assert "Next: send readings" in read(service, FEEDER_PAGE).text
        assert "Next: start this inverter's agent" in read(service, INVERTER_PAGE).text
        ok(service.post(f"{F}/readings", json=history(minutes=3)))
        refusal = service.design()["cause"]
        assert f"Next: design rules The last design published nothing: {refusal}" in (
            read(service, FEEDER_PAGE).text
        )
        ok(service.post(f"{F}/readings", json=history()))
        service.design()
        assert "Next: start the agents" in read(service, FEEDER_PAGE).text
        service.tick("a")
        assert "Next:" not in read(service, FEEDER_PAGE).text


@pytest.mark.slow
def test_feeders_come_worst_first(service):
    modes = {"f": "rule", "g-local": "local", "h-fallback": "fallback", "i-stopped": "rule"}
    for name, mode in (modes | {"j-high": "rule"}).items():
        set_up_feeder(service, name)
        service.operator.design_now(name, actor="test")
        service.run_designs()
        for site in INVERTERS:
            voltage_pu = 1.06 if (name, site) == ("j-high", "c") else 1.01
            send_ticks(service, site, [0], name, mode=mode, voltage_pu=voltage_pu)
    service.operator.stop("i-stopped", actor="test")
    service.clock.time += 5 * MINUTE
    inspect_all(service)

    rows = table(service.get("/dashboard/feeders.csv"))
    assert [(row["feeder"], row["problems"]) for row in rows] == [
        ("j-high", "Voltage outside the band"),
        ("i-stopped", "Stopped"),
        ("h-fallback", "Nothing is controlled. 3 agents in fallback"),
        ("g-local", "3 agents on a companion rule"),
        ("f", ""),
    ]
    text = read(service, "/").text
    assert re.findall(r"(\S+) 4 sites", text) == [row["feeder"] for row in rows]
    assert "5 min 100 % newest 6 min ago 3 rule 1.010\N{EN DASH}1.060 pu" in text
    assert re.findall(r"(\S+) 4 sites", read(service, "/?find=HIGH").text) == ["j-high"]

    service.clock.time += timedelta(hours=3)
    text = read(service, "/?find=high").text
    assert "Rules expired No agent is heard 3 agents offline" in text
    assert "1.060" not in text


@pytest.mark.slow
@pytest.mark.parametrize("supply_pu", [None, 1.04])
def test_the_estimated_effect_agrees_with_ac_power_flow(service, supply_pu):
    ok(service.put(F, json=metered_file()))
    batch, ticks = measure(supply_pu=supply_pu or 1, q_kvar=12)
    supply = [row["voltage_pu"] if supply_pu else 1 for row in batch.pop("voltages")[-60:]]
    change = {"setpoint_kvar": 13} | ({} if supply_pu else {"voltage_pu": None})
    send(service, batch, ticks, **dict.fromkeys(INVERTERS, change))
    page = read(service, f"{FEEDER_PAGE}&hours=1")

    flow = PowerFlow(parse_feeder(feeder_file()))
    rows = history()["readings"][-240:]
    p = np.reshape([row["pv_kw"] - row["load_kw"] for row in rows], (60, 4))
    q = -np.reshape([row["load_kvar"] for row in rows], (60, 4))
    runs = [
        [flow.solve(p[t], q[t] + added, supply_pu=supply[t]) for t in range(60)]
        for added in (0, np.array([12, 12, 12, 0]))
    ]
    lowest = [min(state.voltage_pu.min() for state in run) for run in runs]
    losses = [sum(state.loss_kw for state in run) / 60 for run in runs]
    assert lowest[1] - lowest[0] > 0.005
    assert comparison(page, "Lowest voltage, pu") == pytest.approx(lowest, abs=1e-3)
    change = comparison(page, "Change in losses, kWh")[1]
    assert change == pytest.approx(losses[1] - losses[0], rel=0.1)
    assert "Over 60 minutes" in page.text
    assert "36.0 kvarh" in page.text
    assert page.series("reactive", "setpoints")[0]["y"] == [39] * 60
    assert page.series("reactive", "delivered, measured")[0]["x"][0] == "2026-06-21T05:00:00"

    assert ("the supply is the file's" in page.text) == (supply_pu is None)
    if supply_pu is None:
        return
    (measured,), (estimated,) = (page.series("diagram", kind) for kind in ("measured", "estimated"))
    newest = {bus: own[-1]["voltage_pu"] for bus, own in zip("123", ticks.values(), strict=True)}
    at_bus = dict(zip(measured["text"], measured["marker"]["color"], strict=True))
    assert at_bus == pytest.approx(newest, abs=1e-4)
    at_bus = dict(zip(estimated["text"], estimated["marker"]["color"], strict=True))
    assert at_bus == pytest.approx({"0": supply[-1], "4": runs[1][-1].site_voltage_pu[3]}, abs=1e-3)


@pytest.mark.slow
def test_sampling_a_long_span_keeps_totals_and_measured_peaks(service, monkeypatch):
    monkeypatch.setattr(effect, "_MAX_SITE_MINUTES", 48)
    send_ticks(service, "a", [7], q_kvar=-10, voltage_pu=1.07)
    send_ticks(service, "a", range(1, 61), q_kvar=-10, voltage_pu=1.0)
    send_ticks(service, "b", range(1, 61), setpoint_kvar=30, shadow=True)
    page = read(service, f"{FEEDER_PAGE}&hours=1")
    assert "One minute in 5 is used. 67 % of the inverters' output was not reported" in page.text
    assert "10.0 kvarh" in page.text
    assert max(page.series("voltage", "measured")[0]["y"]) == 1.07
    assert page.series("reactive", "setpoints")[0]["y"] == [None] * 12


@pytest.mark.slow
def test_the_estimate_takes_interval_readings_and_says_what_it_lacks(operator):
    quarters = [iso(NOON - back * MINUTE) for back in range(15, 121, 15)]
    power = {"interval_s": 900, "load_kw": 20, "load_kvar": 8, "pv_kw": 10}
    rows = [{"time": time, "site": site} | power for time in quarters for site in INVERTERS]
    ok(operator.put("/v1/feeders/g", json=feeder_file()))
    ok(operator.post("/v1/feeders/g/readings", json={"readings": rows}))
    send_ticks(operator, "a", range(1, 41), "g", q_kvar=8)
    text = read(operator, "/dashboard/feeder?feeder=g&hours=1").text
    assert "Over 40 minutes" in text
    assert "25 % of the sites' readings were missing" in text


@pytest.mark.slow
def test_absurd_telemetry_breaks_no_page(service):
    fields = ("setpoint_kvar", "q_kvar", "q_min_kvar", "q_max_kvar", "pv_kw", "voltage_pu")
    for site, value in (("a", 1.7e308), ("b", -1.7e308)):
        send_ticks(service, site, [1.1, 1.2, 1.3], **dict.fromkeys(fields, value))
    for path in ("/", FEEDER_PAGE, INVERTER_PAGE):
        assert "1.7e+308" in read(service, path).text


@pytest.mark.slow
def test_a_feeder_can_be_stopped_when_the_estimate_fails(operator, monkeypatch):
    def no_model(_):
        raise PowerFlowError("the model has no solution")

    monkeypatch.setattr(effect, "linear_model", no_model)
    text = read(signed_in(operator), FEEDER_PAGE).text
    assert "There is no estimate: the model has no solution" in text
    assert "Design now Stop" in text


def test_an_inverters_history_shows_modes_and_silence(operator):
    send_ticks(operator, "a", range(50, 61), setpoint_kvar=5, q_kvar=4, q_min_kvar=-9, q_max_kvar=9)
    send_ticks(operator, "a", range(40, 50), mode="local", reason="stale flow", q_kvar=3)
    send_ticks(operator, "a", range(10), mode="fallback", reason="stopped", q_kvar=0)
    page = read(operator, INVERTER_PAGE)
    assert (
        "21 Jun 05:51:00 9 min fallback stopped 21 Jun 05:20:00 31 min offline no telemetry "
        "21 Jun 05:11:00 9 min local stale flow 21 Jun 05:00:00 11 min rule"
    ) in page.text
    (delivered,) = page.series("reactive", "delivered, measured")
    assert delivered["y"] == [4] * 11 + [3] * 10 + [None] + [0] * 10
    assert [series["y"][0] for series in page.series("reactive", "limits")] == [9, -9]
    assert page.series("reactive", "setpoint")[0]["y"][0] == 5


@pytest.mark.slow
def test_the_curves_are_what_the_agent_would_compute(operator):
    operator.design()
    rule, page = Rule.model_validate(operator.rule()), read(operator, INVERTER_PAGE)
    assert len(page.figures) == len(rule.inputs) == 5
    for number, name in enumerate(rule.inputs, 1):
        (curve,) = page.series(f"curve-{number}", "rule")
        inputs = dict(zip(rule.inputs, rule.offset, strict=True)) | {name: curve["x"][7]}
        given, other = ("q_max_kvar", "pv_kw") if name == "q_max_kvar" else ("pv_kw", "q_max_kvar")
        inputs[other] = (55**2 - inputs[given] ** 2) ** 0.5
        expected = rule.limits.clip_kvar(Evaluator(rule).kvar(inputs), inputs["pv_kw"])
        assert curve["y"][7] == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_long_lists_are_paged_without_loss(operator):
    sites = [{"id": f"s{n}", "bus": "1", "inverter": {"kva": 5}} for n in range(40)]
    ok(operator.put(F, json=feeder_file(sites=sites)))
    send_ticks(operator, "s31", [0], voltage_pu=0.9)
    pages = [read(operator, f"{FEEDER_PAGE}&page={number}") for number in (-1, 2, 99)]
    listed = [site for page in pages for site in re.findall(r"(s\d+) (?:unseen|rule)", page.text)]
    assert listed[0] == "s31"
    assert sorted(listed) == sorted(site["id"] for site in sites)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["=1+1", "+x", "-x", "@x", 'a";=1,b'])
def test_a_name_is_text_in_a_spreadsheet(operator, name):
    document = feeder_file()
    document["sites"][0]["id"] = name
    ok(operator.put(f"/v1/feeders/{name}", json=document))
    send_ticks(operator, name, [0], name, q_kvar=-3, reason=f"\t{name}")
    lead, query = "" if name[0] == "a" else "'", {"feeder": name, "site": name}
    assert lead + name in [row["feeder"] for row in table(operator.get("/dashboard/feeders.csv"))]
    for export in ("inverters", "telemetry"):
        row = table(operator.get(f"/dashboard/{export}.csv", params=query))[-1]
        assert (row["site"], row["reason"], row["q_kvar"]) == (
            lead + name,
            f"{lead}\t{name}",
            "-3.0",
        )


@pytest.mark.slow
def test_designs_show_their_outcome(operator):
    refused = operator.design(at=iso(NOON - 178 * MINUTE))
    operator.design()
    text = read(operator, FEEDER_PAGE).text
    assert refused["cause"][1:] in text
    assert re.search(r"2 published 21 Jun 06:00 request .* in force 1 refused", text)
    rows = table(operator.get("/dashboard/designs.csv?feeder=f"))
    assert [row["status"] for row in rows] == ["published", "refused"]
    admin = signed_in(operator)
    response = admin.post(
        "/dashboard/confirm?feeder=f&action=roll-back&design=1", data=form_of(admin)
    )
    assert response.status_code == 409
    assert "Design 1 has no rules" in Document(response.text).text


@pytest.mark.slow
def test_a_bad_address_gets_a_page_that_says_why(operator):
    admin = signed_in(operator)
    for path, status, why in (
        ("feeder?feeder=g", 404, "There is no feeder 'g'"),
        ("inverter?feeder=f&site=d", 404, "no inverter at site 'd'"),
        ("telemetry.csv?feeder=f&site=z", 404, "no inverter at site 'z'"),
        ("feeder?feeder=f&hours=9999", 422, "hours"),
        (f"feeder?feeder=f&before={2**70}", 422, "before"),
        ("confirm?feeder=f&action=roll-back", 422, "Choose the design"),
        ("static/rendering.py", 404, "There is no file"),
    ):
        assert why in read(admin, f"/dashboard/{path}", status).text


@pytest.mark.slow
def test_a_lost_database_is_reported_without_its_address(operator, monkeypatch):
    def away():
        raise DatabaseAwayError("cannot use the database at db.internal")

    monkeypatch.setattr(operator.operator.database, "read", away)
    text = read(operator, "/", 503).text
    assert "cannot be used now" in text
    assert "db.internal" not in text


@pytest.mark.slow
def test_scripts_are_compressed_and_not_sent_twice(operator):
    path = "/dashboard/static/charts.js"
    first, plain = operator.get(path), operator.get(path, headers={"Accept-Encoding": "identity"})
    assert (first.headers["content-encoding"], first.text) == ("gzip", plain.text)
    assert operator.get(path, headers={"If-None-Match": first.headers["etag"]}).status_code == 304
