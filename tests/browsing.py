"""Headless Chromium, for the tests of the report and the dashboard."""

import json
import shutil
from contextlib import contextmanager
from html.parser import HTMLParser

import pytest
from playwright.sync_api import expect, sync_playwright

LAPTOP, PHONE = {"width": 1280, "height": 800}, {"width": 375, "height": 740}
# Whatever in it were taken for markup would make a link or an image, or end a script.
MARKUP = """<a href='x'>a&amp;"b"<img src=x onerror=alert(1)><!--<script>"""

_PATIENCE_MS = 90_000
_NAMES = ("chromium", "chromium-browser", "google-chrome", "chrome")


@contextmanager
def chromium():
    """Keep it to one module: while it is open, no other asyncio loop can run on this thread."""
    program = next(filter(None, map(shutil.which, _NAMES)), None)
    if program is None:
        pytest.skip("no Chromium on PATH: install it to test the pages in a browser")
    expect.set_options(timeout=_PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@contextmanager
def watched_page(browser, home):
    """A page that must run without an error and ask for nothing outside the address `home`."""
    faults = []

    def on_console(message):
        if message.type in ("error", "warning") and "Failed to load resource" not in message.text:
            faults.append(message.text)

    with browser.new_context(viewport=LAPTOP) as context:
        context.set_default_timeout(_PATIENCE_MS)
        page = context.new_page()
        page.on("console", on_console)
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        page.on("request", lambda asked: asked.url.startswith(home) or faults.append(asked.url))
        yield page
    assert not faults


def wait_for_charts(page, count):
    drawn = page.locator("[data-figure]:has(.scatterlayer .trace, .barlayer .trace)")
    expect(drawn).to_have_count(count)


def assert_fits_a_phone(page):
    page.set_viewport_size(PHONE)
    page.reload()
    wait_for_charts(page, page.locator("[data-figure]").count())
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]


class Document(HTMLParser):
    """A page's `text`, `figures` by id, `tags`, and form `fields` by name, without a browser."""

    def __init__(self, source):
        super().__init__()
        self.figures, self.fields, self.tags, self._words = {}, {}, [], []
        self.feed(source)
        self.text = " ".join(" ".join(self._words).split())

    def handle_starttag(self, tag, attrs):
        attributes = dict(attrs)
        self.tags.append((tag, attributes))
        if "data-figure" in attributes:
            self.figures[attributes["id"]] = json.loads(attributes["data-figure"])
        if tag == "input":
            self.fields[attributes["name"]] = attributes.get("value")

    def handle_data(self, data):
        if self.cdata_elem is None:
            self._words.append(data)

    def series(self, figure, name):
        return [series for series in self.figures[figure]["data"] if series.get("name") == name]
