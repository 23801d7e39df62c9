"""From measured voltages to rules with feedback, for the agents that can run them."""

import json

import jsonschema_rs
import pytest
import sqlalchemy as sa

from operator_service._designing.reproduce import reproduce
from operator_service._store import schema
from operator_service._store.rules import pack_rule
from shared._messages import RULE_FORMAT_HEADER
from shared._rule import Evaluator, Rule, expansions_of
from tests.operator_service.api.test_metrics import scrape
from tests.operator_service.make_fixtures import FIXTURES
from tests.operator_service.support import INVERTERS, MINUTE, NOON, F, Service, iso, ok
from tests.operator_service.voltages import FORMAT_2, measure, metered_file, send, switched

pytestmark = pytest.mark.slow

RULE, SIGNALS = f"{F}/inverters/a/rule", f"{F}/inverters/a/signals"
RELEASED_INPUTS = {"pv_kw", "q_max_kvar", "load_kw", "load_kvar", "flow:l0"}
RELEASED_RULE = json.loads((FIXTURES / "0.1.0" / "openapi.json").read_text()) | {
    "$ref": "#/components/schemas/Rule"
}


def runs_on_a_released_agent(document):
    inputs = {*document["inputs"], *(document["local"] or {"inputs": ()})["inputs"]}
    return jsonschema_rs.is_valid(RELEASED_RULE, document) and inputs <= RELEASED_INPUTS


def served(service, site="a"):
    return Rule.model_validate(ok(service.get(f"{F}/inverters/{site}/rule", headers=FORMAT_2)))


def with_feedback(service):
    return [
        site
        for site in INVERTERS
        if any(any(Evaluator(each).feedback) for each in expansions_of(served(service, site)))
    ]


def reasons(service):
    inverters = ok(service.get(f"{F}/inverters"))["inverters"]
    return {each["site"]: each["without_feedback"] for each in inverters}


@pytest.fixture
def service(sqlite_url):
    with Service(sqlite_url) as client:
        ok(client.put(F, json=metered_file()))
        yield client


def test_posted_voltages_become_a_certified_rule_and_its_signal(postgres_url):
    with Service(postgres_url) as service:
        ok(service.put(F, json=metered_file()))
        batch, ticks = measure(metered_file(r_ohm=0.6))
        send(service, batch, ticks)
        design = service.design()
        fit, rule = design["calibration"], served(service)
        assert (fit["verdict"], fit["sensors"]) == ("explained", 4)
        assert fit["error_after_pu"] < fit["error_before_pu"] / 2
        assert design["report"]["certificate"]["contraction"] < 1
        assert design["report"]["certificate"]["inverters"] == len(with_feedback(service)) == 3
        assert (rule.format_version, design["without_voltage"]) == (2, {})
        assert reasons(service) == dict.fromkeys(INVERTERS)

        newest = batch["voltages"][-1]
        signal = {"value": newest["voltage_pu"], "time": newest["time"]}
        signals = ok(service.get(SIGNALS, headers=FORMAT_2))["signals"]
        assert (set(signals), signals["voltage:0"]) == (set(rule.remote_inputs), signal)
        for wrong_pu in (0, 1.14):
            spike = {"time": iso(NOON), "bus": "0", "voltage_pu": wrong_pu}
            ok(service.post(f"{F}/readings", json={"voltages": [spike]}))
            assert ok(service.get(SIGNALS, headers=FORMAT_2))["signals"]["voltage:0"] == signal

        service.tick("a", rule_format=2, feedback_share=0.5)
        service.tick("b", rule_format=2, feedback_share=1)
        service.tick("c")
        expected = {
            "model_unexplained f": 0,
            "model_error_before_pu f": fit["error_before_pu"],
            "model_error_after_pu f": fit["error_after_pu"],
            "suspect_lines f": len(fit["lines"]),
            "inverters_with_feedback f": 3,
            "certificate_contraction_ratio f": design["report"]["certificate"]["contraction"],
            "agents_at_lower_gain f": 1,
            "agents_on_format_1 f": 1,
        }
        samples = scrape(service)
        assert {name: samples.get(name) for name in expected} == expected


def test_an_agent_is_served_what_it_can_run_whatever_the_design_believed(closed_loop):
    service, design = closed_loop, ok(closed_loop.get(f"{F}/designs/1"))
    assert list(design["without_voltage"]) == ["c"]
    assert runs_on_a_released_agent(served(service, "c").model_dump(mode="json"))
    new, old = service.get(RULE, headers=FORMAT_2), service.get(RULE)
    assert not runs_on_a_released_agent(new.json())
    assert runs_on_a_released_agent(old.json())
    assert old.json()["a"] == new.json()["open_loop"]["a"]
    assert (service.signals()["signals"], service.signals()["rule_version"]) == (
        {},
        design["version"],
    )
    for headers, answer in (({}, old), (FORMAT_2, new), ({RULE_FORMAT_HEADER: "3"}, new)):
        listed = ok(service.get(f"{F}/designs/{design['id']}/rules", headers=headers))
        assert listed["rules"]["a"] == answer.json()
        for held in (old, new):
            again = service.get(RULE, headers=headers | {"If-None-Match": held.headers["ETag"]})
            assert again.status_code == (304 if held is answer else 200)
    assert service.get(RULE, headers={RULE_FORMAT_HEADER: "two"}).status_code == 422
    service.tick("a")
    service.tick("c", rule_format=2)
    assert "upgrade it" in reasons(service)["a"]
    assert "upgraded after the design" in reasons(service)["c"]


@pytest.mark.parametrize(
    ("change", "why"),
    [
        ({"voltage_pu": None}, "no voltage"),
        ({"shadow": True}, "shadow mode"),
        (None, "had not reported"),
    ],
)
def test_the_certificate_covers_every_rule_with_feedback(service, change, why):
    batch, ticks = measure()
    for row, tick in zip(batch["readings"][2::4], ticks["c"], strict=True):
        row["voltage_pu"] = tick["voltage_pu"]  # its meter reads the voltage in any case
    service.clock.time -= 6 * MINUTE
    send(service, batch, ticks, c=change)
    service.clock.time = NOON
    design = service.design()
    assert list(design["without_voltage"]) == ["c"]
    assert why in design["without_voltage"]["c"] == reasons(service)["c"]
    assert with_feedback(service) == ["a", "b"]
    assert design["report"]["certificate"]["inverters"] == 2
    assert runs_on_a_released_agent(served(service, "c").model_dump(mode="json"))
    assert "flow:l0" in service.signals("c")["signals"]


def test_agents_that_have_never_been_heard_from_count_as_new(service):
    batch, ticks = measure()
    for number, site in enumerate(INVERTERS):
        for row, tick in zip(batch["readings"][number::4], ticks[site], strict=True):
            row |= {"voltage_pu": tick["voltage_pu"], "q_kvar": 0}
    send(service, batch, {})
    assert service.design()["without_voltage"] == {}
    assert with_feedback(service) == list(INVERTERS)


def test_feedback_is_served_only_on_the_grid_that_it_was_certified_for(closed_loop):
    service = closed_loop
    moved = metered_file()
    moved["sites"][0]["bus"] = "4"
    for document, certified in (
        (metered_file(r_ohm=0.8), False),
        (metered_file(description="The same grid") | {"voltage_meters": []}, True),
        (moved, False),
        (metered_file() | {"voltage_meters": ["0", "4"]}, True),
    ):
        ok(service.put(F, json=document))
        for _ in ("while the next design is awaited", "after a rollback"):
            assert bool(with_feedback(service)) == certified
            assert ok(service.get(f"{F}/status"))["feedback_withheld"] != certified
            assert ("has changed" in str(reasons(service)["a"])) != certified
            signals = ok(service.get(SIGNALS, headers=FORMAT_2))["signals"]
            assert ("voltage:0" in signals) == (certified and "0" in document["voltage_meters"])
            ok(service.post(f"{F}/rollback", json={"design": 1}))


def test_a_design_with_feedback_is_reproduced_with_all_its_companions(closed_loop):
    service, rule = closed_loop, served(closed_loop)
    made = service.operator.rules.of_design(1)
    send(service, *measure(supply_pu=1.02))
    ok(service.put(F, json=metered_file() | {"voltage_meters": []}))
    other = rule.open_loop.model_copy(update={"b": rule.open_loop.b + 2})
    stored = pack_rule(rule.model_copy(update={"open_loop": other}))
    with service.operator.database.write() as connection:
        connection.execute(sa.update(schema.rules).filter_by(site="a").values(**stored._asdict()))
    again = reproduce(service.operator, "f", 1)
    assert again.rules == made
    assert (again.matches, again.largest_difference_kvar) == (False, pytest.approx(2))


def test_a_switched_feeder_gets_no_feedback_and_says_so(service):
    send(service, *switched())
    design = service.design()
    assert design["calibration"]["verdict"] == "unexplained"
    samples = scrape(service)
    assert (samples["model_unexplained f"], samples["inverters_with_feedback f"]) == (1, 0)


def test_a_refused_design_keeps_its_fit(closed_loop):
    closed_loop.clock.time += 30 * 60 * MINUTE
    design = closed_loop.design()
    assert (design["status"], design["report"]) == ("refused", None)
    assert design["calibration"]["verdict"] == "explained"
