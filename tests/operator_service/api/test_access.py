"""No token reaches beyond its role, feeder and site."""

import logging
import re

import pytest

from operator_service._logs import JsonFormatter
from tests.operator_service.processes import ADMIN_TOKEN, bearer
from tests.operator_service.support import NOON, F, Service, iso, issue, ok, set_up_feeder
from tests.operator_service.voltages import metered_file

FEEDER, INVERTER = "/v1/feeders/{feeder}", "/v1/feeders/{feeder}/inverters/{site}"
OPEN = {"GET /healthz", "GET /readyz"}
# Who is let in on feeder f and site a, besides the admin.
REACH = {
    "GET /metrics": {"viewer"},
    "GET /v1/feeders": {"viewer"},
    "GET /v1/alerts": {"viewer"},
    f"GET {FEEDER}/alerts": {"viewer"},
    "GET /v1/audit": set(),
    "GET /v1/tokens": set(),
    "POST /v1/tokens": set(),
    "DELETE /v1/tokens/{id}": set(),
    "POST /v1/sign-in-links": {"viewer"},
    f"PUT {FEEDER}": set(),
    f"DELETE {FEEDER}": set(),
    f"GET {FEEDER}": {"viewer"},
    **{f"POST {FEEDER}/{action}": set() for action in ("designs", "rollback", "stop", "resume")},
    **{
        f"GET {FEEDER}/{part}": {"viewer"}
        for part in ("status", "inverters", "readings", "flows", "telemetry", "designs")
    },
    f"GET {FEEDER}/voltages": {"viewer"},
    f"GET {FEEDER}/designs/{{design}}": {"viewer"},
    f"GET {FEEDER}/designs/{{design}}/rules": {"viewer"},
    f"POST {FEEDER}/readings": {"meter f", "meter f a", "agent f a"},
    f"GET {INVERTER}/rule": {"agent f a"},
    f"GET {INVERTER}/signals": {"agent f a"},
    f"POST {INVERTER}/telemetry": {"agent f a"},
    f"POST {INVERTER}/link": {"agent f a"},
}
SCOPES = (
    "viewer",
    "meter f",
    "meter f a",
    "meter f b",
    "meter g",
    "agent f a",
    "agent f b",
    "agent g a",
)
BODIES = {
    "readings": {"readings": [{"time": iso(NOON), "site": "a", "load_kw": 1}]},
    "telemetry": {"telemetry": []},
    "link": {"telemetry": []},
}


@pytest.fixture
def service(sqlite_url):
    with Service(sqlite_url) as client:
        for name in "fg":
            set_up_feeder(client, name)
        yield client


@pytest.mark.slow
def test_every_route_admits_exactly_its_roles_and_logs_no_token(service, caplog):
    caplog.set_level(logging.DEBUG, "kernelvar.operator")
    callers = {scope: issue(service, *scope.split()) for scope in ("admin", *SCOPES)}
    revoked = ok(service.post("/v1/tokens", json={"role": "admin"}))
    ok(service.get("/v1/audit", headers=bearer(revoked["token"])))
    ok(service.delete(f"/v1/tokens/{revoked['id']}"))
    strangers = [bearer(revoked["token"]), bearer("kv_made_up"), {"Authorization": ADMIN_TOKEN}, {}]
    paths = ok(service.get("/openapi.json"))["paths"]
    routes = {f"{method.upper()} {path}" for path in paths for method in paths[path]}
    assert routes - OPEN == set(REACH)

    del service.headers["Authorization"]
    for route, reach in REACH.items():
        method, pattern = route.split()
        path = pattern.format(feeder="f", site="a", design=1, id=999)
        path += "?wait_s=0" * path.endswith("designs")
        body = BODIES.get(path.rpartition("/")[2])
        statuses = {
            scope: service.request(method, path, json=body, headers=headers).status_code
            for scope, headers in callers.items()
        }
        assert {scope for scope in statuses if statuses[scope] != 403} == {"admin", *reach}, route
        assert 401 not in statuses.values()
        for headers in strangers:
            assert service.request(method, path, json=body, headers=headers).status_code == 401
    viewers = {scope for scope in callers if service.get("/", headers=callers[scope]).is_success}
    assert viewers == {"admin", "viewer"}
    assert service.get("/").status_code == 401
    for route in OPEN:
        ok(service.request(*route.split()))
    assert service.get(f"{F}?access_token={ADMIN_TOKEN}").status_code == 401
    assert service.get(f"/v1/feeders/{ADMIN_TOKEN}/status").status_code == 401

    ours = [record for record in caplog.records if record.name == "kernelvar.operator"]
    logged = "".join(map(JsonFormatter().format, ours))
    assert '"status": 403' in logged
    assert not re.search(f"kv_|{ADMIN_TOKEN}", logged)


@pytest.mark.slow
def test_a_sites_token_cannot_slip_in_other_sites_lines_or_buses(service):
    ok(service.put(F, json=metered_file()))
    bus = {"time": iso(NOON), "bus": "0", "voltage_pu": 1}
    own = {"time": iso(NOON), "site": "a", "load_kw": 1}
    line = {"time": iso(NOON), "line": "l0", "flow_kw": 1}
    table = f"time,site,load_kw\n{iso(NOON)},a,1\n{iso(NOON)},B,1\n"
    for role in ("meter", "agent"):
        headers = issue(service, role, "f", "a")
        for body in (
            {"json": {"readings": [own, own | {"site": "b"}]}},
            {"json": {"readings": [own], "flows": [line]}},
            {"json": {"readings": [own], "voltages": [bus]}},
            {"content": table},
        ):
            assert service.post(f"{F}/readings", headers=headers, **body).status_code == 403
        assert service.get("/v1/feeders/none/inverters/a/rule", headers=headers).status_code == 403
    assert ok(service.get(f"{F}/readings?from={iso(NOON)}"))["readings"] == []


def test_a_token_needs_a_scope_that_exists_and_is_stored_only_as_a_hash(service):
    for scope, status in (
        ({"role": "agent", "feeder": "f"}, 422),
        ({"role": "viewer", "feeder": "f"}, 422),
        ({"role": "meter"}, 422),
        ({"role": "meter", "feeder": "f", "sites": "a"}, 422),
        ({"role": "agent", "feeder": "f", "site": "d"}, 404),
        ({"role": "meter", "feeder": "none"}, 404),
    ):
        assert service.post("/v1/tokens", json=scope).status_code == status
    secret = ok(service.post("/v1/tokens", json={"role": "viewer", "name": "wall screen"}))["token"]
    file = service.operator.database.path
    stored = b"".join(part.read_bytes() for part in file.parent.glob(f"{file.name}*"))
    assert b"wall screen" in stored
    assert secret.encode() not in stored
    assert secret not in service.get("/v1/tokens").text + service.get("/v1/audit").text
    assert file.stat().st_mode & 0o077 == 0


@pytest.mark.slow
def test_the_settings_token_is_replaced_by_a_new_one_and_stays_revoked(service):
    tokens = service.operator.tokens
    assert tokens.ensure_admin(None) is None
    tokens.ensure_admin("the next one")
    assert tokens.authenticate(ADMIN_TOKEN) is None
    tokens.revoke(tokens.authenticate("the next one").id, actor="test")
    tokens.ensure_admin("the next one")
    assert tokens.authenticate("the next one") is None
    assert tokens.authenticate(tokens.ensure_admin(None)).role == "admin"
