"""The pages in Chromium, served by real operator processes."""

import re
from datetime import UTC, datetime
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from feeder_lab._feeders import random_feeder
from feeder_lab._synthetic import synthetic_readings
from kernelvar._readings.writer import write_readings
from tests.browsing import (
    LAPTOP,
    MARKUP,
    assert_fits_a_phone,
    chromium,
    wait_for_charts,
    watched_page,
)
from tests.operator_service.processes import ADMIN_TOKEN, OperatorProcess, wait_for
from tests.operator_service.support import MINUTE, F, feeder_file, history, iso, ok
from tests.operator_service.voltages import metered_file, send, switched

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def server(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("operator")
    with OperatorProcess(folder, processes=2, rate_limit_per_s=0) as server:
        yield server


@pytest.fixture
def page(browser, server):
    with watched_page(browser, server.url) as page:
        page.clock.install()
        yield page


def this_minute():
    return datetime.now(UTC).replace(second=0, microsecond=0)


def enter(page, server, **query):
    page.goto(ok(server.admin.post("/v1/sign-in-links", params=query))["url"])


def report(server, feeder, site, minutes_ago=(2, 1, 0), **values):
    tick = {"mode": "rule", "setpoint_kvar": -5, "q_kvar": -5, "voltage_pu": 1.01} | values
    ticks = [tick | {"time": iso(datetime.now(UTC) - back * MINUTE)} for back in minutes_ago]
    path = f"/v1/feeders/{quote(feeder)}/inverters/{quote(site)}/telemetry"
    ok(server.admin.post(path, json={"telemetry": ticks}))


def refresh_until(page, condition):
    """Skip the pauses between refreshes, but never so far that a request would time out."""
    wait_for(lambda: page.clock.fast_forward(2500) or page.wait_for_timeout(150) or condition())


def shows(page, selector, text):
    return lambda: text in page.locator(selector).inner_text()


def point_at(page, marker):
    marker.scroll_into_view_if_needed()
    box = marker.bounding_box()
    centre = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    page.mouse.move(*centre)
    return centre


def test_an_empty_operator_shows_its_first_feeder_unasked(browser, tmp_path):
    with OperatorProcess(tmp_path) as server, watched_page(browser, server.url) as page:
        page.clock.install()
        page.goto(server.url)
        page.get_by_label("token").fill(ADMIN_TOKEN)
        page.keyboard.press("Enter")
        expect(page.locator("main")).to_contain_text("Add your first feeder")
        assert_fits_a_phone(page)
        ok(server.admin.put(F, json=feeder_file()))
        refresh_until(page, shows(page, "main", "No rules yet"))

        server.stop()
        refresh_until(page, page.locator("#stale").is_visible)
        expect(page.locator("main")).to_contain_text("No rules yet")
        server.start().ready()
        refresh_until(page, page.locator("#stale").is_hidden)
        page.get_by_role("button", name="Sign out").click()
        expect(page.locator("h1")).to_have_text("Sign in")


def test_an_admin_designs_stops_resumes_and_rolls_back(page, server):
    def status():
        return ok(server.admin.get(f"{F}/status"))

    def choose(action, answer):
        page.get_by_role("link", name=action).last.click()
        page.locator(".buttons").get_by_text(answer, exact=True).click()
        expect(page.locator("#designs")).to_be_visible()

    ok(server.admin.put(F, json=feeder_file()))
    ok(server.admin.post(f"{F}/readings", json=history(this_minute())))
    ok(server.admin.post(f"{F}/designs?wait_s=110", json={}))
    enter(page, server, feeder="f")
    assert page.url == f"{server.url}/dashboard/feeder?feeder=f"

    choose("Stop", "Cancel")
    assert not status()["stopped"]
    choose("Stop", "Stop")
    assert status()["stopped"]
    choose("Resume", "Resume")
    assert not status()["stopped"]

    before = status()["current_design"]["id"]
    choose("Design now", "Design now")
    wait_for(lambda: status()["current_design"]["id"] > before)
    refresh_until(page, shows(page, "#designs", "Roll back to this"))
    choose("Roll back to this", "Roll back")
    expect(page.locator("#alerts")).to_contain_text("Rolled back")
    assert status()["current_design"]["restores"] <= before


def test_names_stay_text_and_a_refresh_keeps_the_zoom(page, server):
    path, document = f"/v1/feeders/{quote(MARKUP)}", feeder_file(flow_meters=[MARKUP])
    document["sites"][0] |= {"id": MARKUP, "bus": "<b>1"}
    document["lines"][0] |= {"id": MARKUP, "to": "<b>1"}
    document["lines"][1]["from"] = "<b>1"
    readings = history(this_minute())
    for row in readings["readings"][::4]:
        row["site"] = MARKUP
    ok(server.admin.put(path, json=document))
    ok(server.admin.post(f"{path}/readings", json=readings))
    assert ok(server.admin.post(f"{path}/designs?wait_s=110", json={}))["status"] == "published"
    report(server, MARKUP, MARKUP, mode="local", reason=MARKUP)

    enter(page, server)
    assert_fits_a_phone(page)
    page.get_by_role("link", name=MARKUP, exact=True).click()
    assert_fits_a_phone(page)
    page.set_viewport_size(LAPTOP)
    page.reload()
    wait_for_charts(page, 3)
    expect(page.locator("#diagram .textpoint").get_by_text("<b>1", exact=True)).to_be_visible()

    def axis(chart="diagram"):
        return page.evaluate(f"document.getElementById('{chart}').layout.yaxis.range")

    def measured():
        return page.locator("#diagram .trace").nth(2).locator(".point")

    whole = axis()
    page.locator("#diagram [data-title='Zoom out']").click()
    zoomed = wait_for(lambda: axis() != whole and axis())
    whole_voltage = axis("voltage")
    x, y = point_at(page, page.locator("#voltage .nsdrag"))
    page.mouse.down()
    page.mouse.move(x, y + 20, steps=3)
    page.mouse.up()
    panned = wait_for(lambda: axis("voltage") != whole_voltage and axis("voltage"))
    report(server, MARKUP, "b", voltage_pu=1.07)
    refresh_until(page, lambda: measured().count() == 2)
    expect(page.locator("h1")).to_contain_text("Voltage outside the band")
    expect(page.locator("#voltage")).to_have_attribute("data-figure", re.compile(r"1\.07\b"))
    assert (axis(), axis("voltage")) == (zoomed, panned)

    centre = point_at(page, measured().first)
    expect(page.locator("#diagram .hovertext")).to_contain_text(f"Inverter {MARKUP}")
    expect(page.locator("main img, main svg a")).to_have_count(0)
    page.mouse.click(*centre)
    expect(page.locator("h1")).to_have_text(f"Inverter {MARKUP}")
    wait_for_charts(page, 2 + 5)
    expect(page.locator("figcaption").last).to_contain_text(MARKUP)
    expect(page.locator("#modes")).to_contain_text(MARKUP)
    assert_fits_a_phone(page)


def test_the_alarm_comes_unasked_when_the_feeder_is_switched(browser, tmp_path):
    with OperatorProcess(tmp_path) as server, watched_page(browser, server.url) as page:
        page.clock.install()
        batch, ticks = switched(this_minute())
        ok(server.admin.put(F, json=metered_file()))
        send(server.admin, batch, {site: own[:-30] for site, own in ticks.items()})
        ok(server.admin.post(f"{F}/designs?wait_s=110", json={}))
        enter(page, server, feeder="f")
        expect(page.locator("#feedback")).to_contain_text("certified stable")
        expect(page.locator("#alert-unexplained")).to_have_count(0)
        assert_fits_a_phone(page)

        send(server.admin, batch, ticks)
        ok(server.admin.post(f"{F}/designs?wait_s=110", json={}))
        refresh_until(page, page.locator("#alert-unexplained").is_visible)
        expect(page.locator("#alert-unexplained")).to_be_in_viewport()
        expect(page.locator("#alert-unexplained")).to_contain_text(
            "whether the feeder was switched"
        )
        assert_fits_a_phone(page)


def test_a_thousand_sites_are_drawn_and_can_be_searched(page, server, tmp_path):
    feeder = random_feeder(1000, 1000)
    write_readings(synthetic_readings(feeder, this_minute() - 5 * MINUTE, 5), tmp_path / "r.csv")
    ok(server.admin.put("/v1/feeders/big", json=feeder.model_dump(mode="json", exclude_none=True)))
    ok(server.admin.post("/v1/feeders/big/readings", content=(tmp_path / "r.csv").read_bytes()))
    enter(page, server, feeder="big")
    expect(page.locator("#diagram .point")).to_have_count(len(feeder.lines) + 2)
    page.get_by_label("Find a site").fill("s777")
    page.keyboard.press("Enter")
    expect(page.locator("#inverters tbody th")).to_have_text(["s777"])


def test_the_state_goes_from_green_to_red_and_says_where_and_what_to_do(page, server):
    def look(colour, text):
        refresh_until(page, shows(page, "h1", text))
        expect(page.locator("h1 .pill")).to_have_class(f"pill {colour}")

    path = "/v1/feeders/lab"
    ok(server.admin.put(path, json=feeder_file(description="Simulated by kernelvar-lab.")))
    ok(server.admin.post(f"{path}/readings", json=history(this_minute())))
    ok(server.admin.post(f"{path}/designs?wait_s=110", json={}))
    for site in "abc":
        report(server, "lab", site, shadow=True)
    enter(page, server, feeder="lab")
    expect(page.locator("#simulated")).to_be_in_viewport()
    look("warn", "Nothing is controlled")

    for site in "abc":
        report(server, "lab", site, [0])
    look("good", "Running normally")
    expect(page.locator("#alerts")).to_have_count(0)

    report(server, "lab", "c", [0], highest_phase_pu=1.062, lowest_phase_pu=0.99, guard="high")
    look("bad", "Voltage outside the band")
    alert = page.locator("#alert-outside-band")
    expect(alert).to_be_in_viewport()
    expect(alert).to_contain_text(re.compile(r"Site c,\s+since .*1\.0620 pu.*limits", re.S))
    assert_fits_a_phone(page)

    report(server, "lab", "c", [0])
    look("warn", "Voltage was outside the band")
    page.locator("#alert-guard").get_by_role("link", name="c").click()
    expect(page.locator("h1")).to_have_text("Inverter c")
    expect(page.locator("#simulated")).to_be_visible()

    # Nobody opens this feeder's page, so it takes the operator's own rounds to check it.
    ok(server.admin.put("/v1/feeders/unvisited", json=feeder_file()))
    page.goto(f"{server.url}/?find=unvisited")
    refresh_until(page, lambda: "not checked" not in page.locator("#feeders").inner_text())
    expect(page.locator("#feeders")).to_contain_text("No rules yet")
