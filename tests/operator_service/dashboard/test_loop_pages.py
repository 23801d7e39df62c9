"""What the pages say about the model's fit and the rules' feedback."""

import pytest

from operator_service._store.designs import Outcome
from shared._rule import Evaluator, Rule
from tests.operator_service.dashboard.support import FEEDER_PAGE, read, signed_in
from tests.operator_service.dashboard.test_pages import INVERTER_PAGE, table
from tests.operator_service.support import F, ok
from tests.operator_service.voltages import FORMAT_2, metered_file

pytestmark = pytest.mark.slow


@pytest.fixture
def service(closed_loop):
    return closed_loop


def test_the_feeders_page_shows_the_fit_the_certificate_and_who_does_without(service):
    design = ok(service.get(f"{F}/designs/1"))
    fit, certificate = design["calibration"], design["report"]["certificate"]
    service.tick("a", rule_format=2, feedback_share=0.25, mode="local", reason="stale flow")
    text = read(service, FEEDER_PAGE).text
    line, sensor = fit["lines"][0], fit["suspect_sensors"][0]
    for words in (
        f"Error with the feeder file {fit['error_before_pu']:.4f} pu",
        f"Error after the fit {fit['error_after_pu']:.4f} pu",
        f"{line['line']} {line['r_factor']:.2f} {line['x_factor']:.2f}",
        f"b {sensor['offset_pu']:.4f}",
        f"{certificate['inverters']} of 3 Contraction {certificate['contraction']:.3f}",
        "c : its agent runs only rules of format 1",
        "b : its voltage sensor disagrees",
        "1 agent at lower gain",
        "1 agent to upgrade",
        "local gain lowered to 25 % stale flow",
    ):
        assert words in text
    assert "does not explain" not in text
    assert "gain lowered to 25 %" in read(service, INVERTER_PAGE).text
    (row,) = table(service.get("/dashboard/designs.csv?feeder=f"))
    assert (row["verdict"], float(row["contraction"])) == ("explained", certificate["contraction"])

    designs = service.operator.designs
    claim = designs.claim(ok(service.post(f"{F}/designs?wait_s=0"))["id"])
    designs.finish(claim, Outcome("refused", "no", calibration=fit | {"verdict": "unexplained"}), 1)
    assert "the earlier rules stay until they expire" in read(service, FEEDER_PAGE).text
    assert "Voltages unexplained" in read(service, "/").text

    ok(service.put(F, json=metered_file(r_ohm=0.8)))
    confirm = "/dashboard/confirm?feeder=f&action=roll-back&design=1"
    assert "served without feedback" in read(signed_in(service), confirm).text
    text = read(service, FEEDER_PAGE).text
    assert ("Feedback withheld" in text, "certified stable" in text) == (True, False)


def test_the_curves_are_where_the_agent_would_settle(service):
    rule = Rule.model_validate(ok(service.get(f"{F}/inverters/a/rule", headers=FORMAT_2)))
    page, evaluator = read(service, INVERTER_PAGE), Evaluator(rule)
    swept = [name for name in rule.inputs if name != "q_kvar"]
    for name in ("voltage_pu", "voltage:0", "load_kw"):
        (curve,) = page.series(f"curve-{swept.index(name) + 1}", "rule")
        inputs = dict(zip(rule.inputs, rule.offset, strict=True)) | {name: curve["x"][25]}
        inputs["q_max_kvar"] = rule.limits.headroom_kvar(inputs["pv_kw"])
        for _ in range(300):
            inputs["q_kvar"] = rule.limits.clip_kvar(evaluator.kvar(inputs), inputs["pv_kw"])
        assert curve["y"][25] == pytest.approx(inputs["q_kvar"], abs=0.2)
    assert page.series("curve-1", "open-loop rule")
    assert "Voltage (pu) at 0" in page.text

    service.tick("a")  # a released agent has taken over
    text = read(service, INVERTER_PAGE).text
    assert ("No feedback: its agent runs only" in text, "Voltage (pu)" in text) == (True, False)
