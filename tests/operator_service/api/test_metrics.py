import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.operator_service.support import MINUTE, F, feeder_file, ok


def scrape(service):
    return {
        " ".join([sample.name.removeprefix("kernelvar_"), *sample.labels.values()]): sample.value
        for family in text_string_to_metric_families(service.get("/metrics").text)
        for sample in family.samples
    }


@pytest.mark.slow
def test_metrics_tell_what_one_would_alert_on(service):
    ok(service.put("/v1/feeders/new", json=feeder_file()))
    service.design()
    refused = service.design(at="2020-01-01")
    service.tick("a")
    service.clock.time += 15 * MINUTE
    service.tick("b", mode="fallback")
    ok(service.post(f"{F}/stop"))
    ok(service.post(f"{F}/designs?wait_s=0"))
    expected = {
        "rules_age_seconds f": 900,
        "rules_remaining_seconds f": 6300,
        "rules_remaining_seconds new": 0,
        "reading_age_seconds f": 960,
        "data_coverage_ratio f": 1,
        "design_duration_seconds f": refused["duration_s"],
        "design_ok f": 0,
        "designs_total f published": 1,
        "designs_total f refused": 1,
        "designs_queued": 1,
        "feeder_stopped f": 1,
        "agents f rule": 0,
        "agents f offline": 1,
        "agents f fallback": 1,
        "agents f unseen": 1,
        "request_seconds_count  POST /v1/feeders/{feeder}/designs 202": 3,
    }
    samples = scrape(service)
    assert {name: samples.get(name) for name in expected} == expected
