from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from fastapi.testclient import TestClient

from operator_service._dashboard import actions, exports, pages, sessions
from operator_service._store.schema import sign_ins
from tests.browsing import Document
from tests.operator_service.dashboard.support import (
    FEEDER_PAGE,
    form_of,
    new_token,
    read,
    signed_in,
)
from tests.operator_service.processes import ADMIN_TOKEN, bearer
from tests.operator_service.support import F, ManualClock, Service, ok

STOP = "/dashboard/confirm?feeder=f&action=stop"


@pytest.fixture
def wall_clock(monkeypatch):
    monkeypatch.setattr(sessions, "_CLOCK", clock := ManualClock())
    return clock


@pytest.mark.slow
def test_every_page_asks_a_stranger_or_a_meter_for_a_better_token(operator):
    meter = bearer(new_token(operator, "meter", feeder="f")["token"])
    stranger = TestClient(operator.app)
    for route in (*pages.router.routes, *exports.router.routes, *actions.router.routes):
        (method,), path = route.methods, f"{route.path}?feeder=f&site=a&action=stop"
        response = stranger.request(method, path)
        assert response.status_code == 401
        assert "token" in Document(response.text).fields
        assert stranger.request(method, path, headers=meter).status_code == 403
    assert stranger.post("/v1/sign-in-links").status_code == 401
    assert stranger.post("/v1/sign-in-links", headers=meter).status_code == 403


def test_a_wrong_token_is_told_so_and_not_shown(operator):
    response = TestClient(operator.app).post("/dashboard/sign-in", data={"token": "mistyped"})
    assert response.status_code == 401
    assert "unknown or has been revoked" in response.text
    assert "mistyped" not in response.text
    assert not response.cookies


@pytest.mark.slow
@pytest.mark.parametrize(
    ("destination", "lands_on"),
    [
        (FEEDER_PAGE, FEEDER_PAGE),
        *((bad, "/") for bad in ("//x.test", "/\\x.test", "https://x.test")),
    ],
)
def test_signing_in_leads_only_to_the_operators_own_pages(operator, destination, lands_on):
    client = TestClient(operator.app, "https://testserver", follow_redirects=False)
    form = {"token": f" {ADMIN_TOKEN}\n", "destination": destination}
    response = client.post("/dashboard/sign-in", data=form)
    assert response.headers["location"] == lands_on
    cookie = response.headers["set-cookie"]
    assert {"HttpOnly", "Secure", "SameSite=lax"} <= set(cookie.split("; "))
    assert ADMIN_TOKEN not in cookie


@pytest.mark.slow
def test_a_link_works_once_and_in_any_process(service, database_url):
    path = ok(service.post("/v1/sign-in-links?feeder=f"))["path"]
    with Service(database_url) as other, ThreadPoolExecutor(4) as pool:
        browsers = [TestClient(app) for app in (service.app, other.app) * 2]
        responses = list(pool.map(lambda browser: browser.get(path), browsers))
        assert sorted(response.status_code for response in responses) == [200, 401, 401, 401]
        (winner,) = (browser for browser in browsers if browser.cookies)
        assert winner.get(path).url == f"http://testserver{FEEDER_PAGE}"
        for app in (service.app, other.app):
            assert "Sign out" in read(TestClient(app, cookies=winner.cookies), "/").text


@pytest.mark.slow
def test_a_link_is_no_session_and_neither_is_stored(operator):
    client = signed_in(operator)
    ((name, session),) = client.cookies.items()
    code = ok(operator.post("/v1/sign-in-links"))["url"].rpartition("=")[2]
    read(TestClient(operator.app, cookies={name: code}), "/", 401)
    read(TestClient(operator.app), f"/dashboard/enter?code={session}", 401)
    with operator.operator.database.read() as connection:
        stored = connection.execute(sign_ins.select()).all()
    assert len(stored) == 2
    assert session not in str(stored)
    assert code not in str(stored)


@pytest.mark.slow
def test_links_and_idle_sessions_expire_and_used_sessions_do_not(operator, wall_clock):
    path = ok(operator.post("/v1/sign-in-links"))["path"]
    used, idle = signed_in(operator), signed_in(operator)
    wall_clock.time += timedelta(hours=11)
    assert "used or has expired" in read(TestClient(operator.app), path, 401).text
    read(used, "/")
    wall_clock.time += timedelta(hours=2)
    read(used, "/")
    read(idle, "/", 401)


@pytest.mark.slow
def test_revoking_a_token_ends_its_sessions_and_links(operator):
    token = new_token(operator, "viewer")
    client = signed_in(operator, token["token"])
    path = ok(operator.post("/v1/sign-in-links", headers=bearer(token["token"])))["path"]
    operator.operator.tokens.revoke(token["id"], actor="test")
    read(client, "/", 401)
    read(client, path, 401)


@pytest.mark.slow
def test_signing_out_ends_a_copy_of_the_cookie_too(operator):
    client = signed_in(operator)
    copy = TestClient(operator.app, cookies=dict(client.cookies))
    read(copy, "/")
    client.post("/dashboard/sign-out", data=form_of(client))
    read(copy, "/", 401)


@pytest.mark.slow
def test_only_an_admins_own_form_acts(operator):
    admin, viewer = signed_in(operator), signed_in(operator, new_token(operator, "viewer")["token"])
    form = form_of(admin)
    refused = [
        admin.post(STOP),
        admin.post(STOP, data={"csrf_token": "é"}),
        admin.post(STOP, data=form_of(signed_in(operator))),
        admin.post(STOP, data=form, headers={"Origin": "http://testserver:81"}),
        admin.post(STOP, data=form, headers={"Sec-Fetch-Site": "same-site"}),
        admin.post("/dashboard/sign-in", data={"token": ADMIN_TOKEN}, headers={"Origin": "null"}),
        viewer.post(STOP, data=form_of(viewer)),
        operator.post(STOP, data={"csrf_token": ""}),
    ]
    assert [response.status_code for response in refused] == [403] * len(refused)
    assert "Stop f?" in read(admin, STOP).text
    assert not ok(operator.get(f"{F}/status"))["stopped"]
    assert "/dashboard/confirm" not in viewer.get(FEEDER_PAGE).text

    assert admin.post(STOP, data=form, headers={"Origin": "http://testserver"}).is_success
    assert ok(operator.get(f"{F}/status"))["stopped"]
    entry = operator.operator.audit.entries()[0]
    assert (entry.action, entry.actor) == ("stop", "token 1 (KERNELVAR_ADMIN_TOKEN)")
