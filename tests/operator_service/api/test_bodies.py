"""Bodies as people send them, bad ones, and the limits."""

import gzip
import json
from datetime import timedelta

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from operator_service._api import limits
from operator_service._api.bodies import check_depth
from shared._errors import InputError
from tests.operator_service.support import NOON, F, Service, feeder_file, iso, issue, ok

ROW = {"time": iso(NOON), "site": "a", "load_kw": 1.5, "load_kvar": 0.5, "pv_kw": 2.0}
TABLE = f"time,site,load_kw,load_kvar,pv_kw\n{iso(NOON)},a,1.5,0.5,2\n"
BATCH = json.dumps({"readings": [ROW]})
GZIP = {"Content-Encoding": "gzip"}
TOMORROW = iso(NOON + timedelta(days=1))
TELEMETRY = f"{F}/inverters/a/telemetry"


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(f"sqlite:///{tmp_path_factory.mktemp('bodies') / 'operator.db'}") as client:
        ok(client.put(F, json=feeder_file()))
        yield client


def refusal(service, response, status):
    assert response.status_code == status, response.text
    assert response.headers["Content-Type"] == "application/problem+json"
    assert response.json()["status"] == status
    assert ok(service.get(f"{F}/readings"))["readings"] == []
    assert ok(service.get(f"{F}/telemetry"))["telemetry"] == []
    return response.json()


FORMS = {
    "json": (BATCH, {"Content-Type": "application/json"}, ""),
    "json-as-curl-labels-it": (BATCH, {"Content-Type": "application/x-www-form-urlencoded"}, ""),
    "json-utf16": (BATCH.encode("utf-16"), {}, ""),
    "json-gzip": (gzip.compress(BATCH.encode()), GZIP, ""),
    "csv": (TABLE, {"Content-Type": "text/csv"}, ""),
    "csv-gz-file": (gzip.compress(TABLE.encode()), {}, ""),
    "csv-utf16": (TABLE.encode("utf-16"), {}, ""),
    "csv-german": (TABLE.replace(",", ";").replace(".", ",").encode("utf-8-sig"), {}, ""),
    "csv-charset": (
        f"Zähler\n{TABLE}".encode("cp1252"),
        {"Content-Type": "text/csv; charset=windows-1252"},
        "",
    ),
    "csv-options": (
        "When,Use,Vars,Sun\n2026-06-21 14:00,1500,0.5,2\n",
        {},
        "site=a&timezone=Europe/Berlin&column=When=time&column=Use=load:W"
        "&column=Vars=load:kvar&column=Sun=pv:kW",
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_reading_is_stored_alike(service, form):
    body, headers, query = FORMS[form]
    path = f"/v1/feeders/{form}"
    ok(service.put(path, json=feeder_file()))
    assert (
        ok(service.post(f"{path}/readings?{query}", content=body, headers=headers))["stored"] == 1
    )
    assert ok(service.get(f"{path}/readings")) == {"readings": [ROW], "next": None}


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("load_kw", float("nan")),
        ("pv_kw", float("inf")),
        ("load_kvar", "much"),
        ("time", TOMORROW),
        ("time", "soon"),
        ("site", "nobody"),
    ],
)
def test_a_bad_row_is_named_and_its_batch_is_not_stored(service, field, value):
    rows = [ROW, ROW | {"site": "b", field: value}]
    table = "\n".join([",".join(ROW), *(",".join(map(str, row.values())) for row in rows)])
    for body, row in ((json.dumps({"readings": rows}), 1), (table.replace("nan", "NaN"), 3)):
        problem = refusal(service, service.post(f"{F}/readings", content=body), 422)
        assert (problem["errors"][0]["row"], problem["errors"][0]["field"]) == (row, field)
        assert f"row {row}" in problem["detail"]


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("q_kvar", float("nan")),
        ("time", TOMORROW),
        ("time", "0001-01-01T00:00:00+14:00"),
        ("mode", "off"),
        ("rule_version", 2**70),
        ("reason", "a\0b"),
    ],
)
def test_a_bad_tick_is_named(service, field, value):
    tick = {"time": iso(NOON), "mode": "rule"}
    body = json.dumps({"telemetry": [tick, tick | {field: value}]})
    detail = refusal(service, service.post(TELEMETRY, content=body), 422)["detail"]
    assert "row 1" in detail
    assert field in detail


@pytest.mark.parametrize(
    ("body", "headers", "status"),
    [
        (b"", {}, 422),
        (b'{"readings": [', {}, 422),
        (b'{"readings": [{"site": "\\ud800"}]}', {}, 422),
        (b"[]", {}, 422),
        (bytes(range(256)), {}, 422),
        (gzip.compress(TABLE.encode())[:-9], GZIP, 422),
        (TABLE, {"Content-Encoding": "br"}, 415),
        (TABLE, {"Content-Type": "multipart/form-data; boundary=x"}, 422),
    ],
    ids=range(8),
)
def test_a_broken_body_is_refused(service, body, headers, status):
    refusal(service, service.post(f"{F}/readings", content=body, headers=headers), status)


@pytest.mark.slow
def test_sizes_are_limited_before_and_after_decompression(service, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 2**20)
    for method, path in (
        ("POST", f"{F}/readings"),
        ("PUT", F),
        ("POST", TELEMETRY),
        ("POST", "/v1/tokens"),
    ):
        large = b" " * (limits.TELEMETRY_BYTES + 1)
        for body, headers in ((large, {}), (iter([large]), {}), (gzip.compress(large), GZIP)):
            refusal(service, service.request(method, path, content=body, headers=headers), 413)
    refusal(service, service.post(f"{F}/readings", content=gzip.compress(large)), 413)


@pytest.mark.slow
def test_rows_and_nesting_are_limited(service, monkeypatch):
    monkeypatch.setattr(limits, "FILE_ROWS", 30)
    table = TABLE + "".join(f"2026-06-21T11:{minute:02}:00Z,a,1,1,1\n" for minute in range(30))
    refusal(service, service.post(f"{F}/readings", content=table), 413)
    refusal(
        service, service.post(f"{F}/readings", content=BATCH + " " * limits.JSON_BYTES + "}"), 413
    )
    many = {"readings": [{}] * (limits.JSON_ROWS + 1)}
    assert "100,000" in refusal(service, service.post(f"{F}/readings", json=many), 413)["detail"]
    many = {"telemetry": [{"time": iso(NOON), "mode": "rule"}] * (limits.TELEMETRY_ROWS + 1)}
    refusal(service, service.post(TELEMETRY, json=many), 413)
    deep = '{"readings":' + "[" * 10_000 + "]" * 10_000 + "}"
    for method, path in (("POST", f"{F}/readings"), ("POST", TELEMETRY), ("PUT", F)):
        response = service.request(method, path, content=deep)
        assert "nested" in refusal(service, response, 422)["detail"]


@given(st.text('[]{}"\\a'), st.integers(limits.JSON_DEPTH - 2, limits.JSON_DEPTH + 2))
def test_brackets_inside_text_do_not_count_as_depth(text, depth):
    document = text
    for level in range(depth):
        document = [text, document] if level % 2 else {text: document}
    if depth <= limits.JSON_DEPTH:
        assert check_depth(json.dumps(document).encode()) is None
    else:
        with pytest.raises(InputError, match="nested"):
            check_depth(json.dumps(document).encode())


def test_a_bucket_allows_its_burst_and_then_its_rate():
    now_s = [0.0]
    limiter = limits.RateLimiter(10, lambda: now_s[0])
    assert sum(not limiter.wait_s(1) for _ in range(100)) == 20
    assert limiter.wait_s(1) == pytest.approx(0.1)
    now_s[0] += 0.5
    assert sum(not limiter.wait_s(1) for _ in range(100)) == 5


def test_the_rate_is_limited_for_each_token(sqlite_url):
    with Service(sqlite_url, rate_limit_per_s=0.001) as service:
        viewer = issue(service, "viewer")
        refused = service.get("/v1/feeders")
        assert refused.status_code == 429
        assert int(refused.headers["Retry-After"]) > 0
        ok(service.get("/v1/feeders", headers=viewer))


def test_a_feeder_file_may_be_yaml_and_its_faults_are_listed(service):
    assert service.put("/v1/feeders/y", content=yaml.safe_dump(feeder_file())).status_code == 201
    assert ok(service.get("/v1/feeders/y"))["base_kv"] == 2.4
    assert len(refusal(service, service.put(F, json=feeder_file(r_ohm=-1)), 422)["problems"]) == 4
    refusal(service, service.put(F, content="New Circuit.x\nRedirect lines.dss"), 422)
    assert ok(service.get(f"{F}/status"))["revision"] == 1


def test_names_may_hold_spaces_and_accents(service):
    document = feeder_file()
    document["sites"][0]["id"] = "12 Rue d'été"
    path = "/v1/feeders/Süd 1%3F"
    ok(service.put(path, json=document))
    agent = issue(service, "agent", "Süd 1?", "12 Rue d'été")
    ok(service.get(f"{path}/inverters/12 Rue d'été/signals", headers=agent))
    ok(service.post(f"{path}/readings", json={"readings": [ROW | {"site": s} for s in "bc"]}))
    page = ok(service.get(f"{path}/readings?limit=1"))
    assert ok(service.get(page["next"]))["readings"][0]["site"] == "c"
    refusal(service, service.get("/v1/feeders/a%00b"), 422)
    refusal(service, service.get("/v1/nothing"), 404)
