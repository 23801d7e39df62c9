"""The shipped alert rules, in the real promtool, on what a real operator exports."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

from operator_service._monitoring.alerts import KINDS
from tests.operator_service.support import Service, feeder_file, iso, ok

RULES = Path(__file__).parents[3] / "docs" / "prometheus-rules.yml"
FEEDER = 'the "old" mill'

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not shutil.which("promtool"),
        reason="no promtool on PATH: install Prometheus to test its rules",
    ),
]


def promtool(*arguments, given=None):
    done = subprocess.run(
        ["promtool", *map(str, arguments)], input=given, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    """Of a feeder with an alert of each severity."""
    with Service(f"sqlite:///{tmp_path_factory.mktemp('metrics') / 'operator.db'}") as service:
        path = f"/v1/feeders/{FEEDER}"
        ok(service.put(path, json=feeder_file()))
        tick = {"time": iso(service.clock.now()), "mode": "local", "voltage_pu": 1.07}
        ok(service.post(f"{path}/inverters/a/telemetry", json={"telemetry": [tick]}))
        ok(service.get(f"{path}/alerts"))
        return service.get("/metrics").text


def test_the_rules_and_the_metrics_are_well_formed(exported):
    assert "5 rules found" in promtool("check", "rules", RULES)
    promtool("check", "metrics", given=exported)


def test_each_alert_fires_once_after_its_wait_with_where_when_and_what_to_do(exported, tmp_path):
    def expect(name, minute, *alerts):
        return {"alertname": f"Kernelvar{name}", "eval_time": f"{minute}m", "exp_alerts": alerts}

    def alert(kind, title, where):
        severity, since = KINDS[kind].severity, "2026-06-21 12:00:00 +0000 UTC"
        labels = {"feeder": FEEDER, "kind": kind, "severity": severity, "simulated": "false"}
        summary = f"{FEEDER}: {title}. Where: {where}. Since: {since}."
        annotations = {"summary": summary, "description": KINDS[kind].advice}
        return {"exp_labels": labels, "exp_annotations": annotations}

    def own(severity, summary, description):
        annotations = {"summary": summary, "description": description}
        return {"exp_labels": {"severity": severity}, "exp_annotations": annotations}

    samples = [line.rsplit(" ", 1) for line in exported.splitlines() if not line.startswith("#")]
    opened = [(name[:-1] + "," if "{" in name else name + "{", value) for name, value in samples]
    series = [  # two processes are scraped for 70 minutes, and then neither
        {"series": f'{name}instance="{n}"}}', "values": f"{float(value):f}+0x70 stale"}
        for name, value in opened
        for n in (1, 2)
    ]
    series += [
        {"series": f'kernelvar_request_seconds_count{{status="{status}"}}', "values": values}
        for status, values in ((200, "0+90x60"), (503, "0+1x29 30+10x30"))
    ]
    whole = f"feeder {FEEDER}"
    expected = [
        *(expect(*early) for early in (("Critical", 1), ("Warning", 9), ("Note", 59))),
        expect(
            "Critical",
            2,
            alert("outside-band", "Voltage outside the band", "site a"),
            alert("no-rules", "No rules yet", whole),
        ),
        expect(
            "Warning",
            10,
            alert("unseen", "2 agents never heard from", "site b, site c"),
            alert("no-readings", "No recent readings", whole),
        ),
        expect("Note", 60, alert("local", "1 agent on a companion rule", "site a")),
        *(expect(*calm) for calm in (("NotScraped", 70), ("Critical", 72), ("RequestsFail", 29))),
        expect(
            "NotScraped",
            73,
            own(
                "critical",
                "No Kernelvar operator gives metrics, so no other alert can fire.",
                "Check the operator, its database and Prometheus's token.",
            ),
        ),
        expect(
            "RequestsFail",
            50,
            own(
                "warning",
                "The Kernelvar operator fails over 5 % of its requests.",
                "Check its log and its database.",
            ),
        ),
    ]
    test = {"interval": "1m", "input_series": series, "alert_rule_test": expected}
    file = tmp_path / "test.yml"
    file.write_text(json.dumps({"rule_files": [str(RULES)], "tests": [test]}))
    promtool("test", "rules", file)
