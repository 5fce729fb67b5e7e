"""The live page in Chromium, on real services with simulated events."""

import json
import re
import sys
import threading

import pytest
from playwright.sync_api import expect

from tests.monitor.running import PATIENCE, Site, Stream
from tests.servers.browser import DESKTOP, PHONE, Tab
from tests.servers.process import Server, free_port
from tests.servers.webhook import Webhook
from tests.web.proxy import proxy
from tests.web.samples import FORMULA, MARKUP, csv_rows, painted
from tocsin.demo import MONITOR
from tocsin_connectors.store import Store

pytestmark = pytest.mark.xdist_group("page")

TRACE_CHARTS = {
    "Events per 10 min": True,
    "Hawkes intensity": True,
    "Evidence against each threshold": True,
}


class DemoProcess(Server):
    def __init__(self, folder):
        super().__init__(folder)
        self.address = f"127.0.0.1:{free_port()}"

    def command(self):
        return [sys.executable, "-m", "tocsin", "demo", "--seconds", "0", "--listen", self.address]

    def is_ready(self):
        return "\n  c1 " in self.log.read_text()

    def __exit__(self, *_):
        self.stop()


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The address of the demo, once its stream has ended and it has found cohorts."""
    with DemoProcess(tmp_path_factory.mktemp("demo")) as process:
        yield f"http://{process.address}/"


@pytest.mark.parametrize(("viewport", "scheme"), [(DESKTOP, "light"), (PHONE, "dark")])
def test_the_demo_s_overview_leads_to_an_incident_a_key_and_the_cohorts(
    browser, demo, viewport, scheme
):
    with Tab(browser, viewport, color_scheme=scheme) as tab:
        page, overflows = tab.open(demo), []

        def follow(link, heading):
            overflows.append(tab.overflow())
            link.click()
            expect(page.locator("h1")).to_contain_text(heading)

        expect(page.locator(".card", has_text=MONITOR)).to_contain_text("Watching")
        follow(page.get_by_role("link", name="Incidents", exact=True), "Incidents")
        follow(page.locator(".incidents a", has_text="fell silent").first, "fell silent")
        expect(page.locator(".facts")).to_contain_text(re.compile(r"0 events.*Since.*Once in"))
        expect(page.locator("tocsin-chart canvas")).to_have_count(3)
        assert painted(page) == TRACE_CHARTS

        name = page.locator(".facts a").text_content()
        follow(page.locator(".facts a"), re.compile(f"^{name}$"))
        assert painted(page) == TRACE_CHARTS
        expect(page.locator(".incidents")).to_contain_text("fell silent")

        follow(page.get_by_role("link", name="cohort c").first, "Cohorts")
        expect(page.locator(".members")).to_contain_text(name)
        assert set(painted(page).values()) == {True}
        assert (tab.errors, overflows, tab.overflow()) == ([], [0] * 4, 0)
        assert all(url.startswith(demo) for url in tab.requests)


def test_a_key_can_be_found_and_its_chart_read_by_keyboard(browser, demo):
    with Tab(browser) as tab:
        page = tab.open(demo)
        page.keyboard.type("/PAYM\n")
        expect(page.locator("main td a")).to_have_text(["payments"])
        for key in ("/", "Tab", "Enter"):
            page.keyboard.press(key)
        expect(page.locator("h1")).to_have_text("payments")
        trace = page.request.get(page.url.replace("/key?", "/api/key?")).json()["trace"]
        chart = page.locator("tocsin-chart").first
        for key in ("End", "ArrowLeft"):
            chart.locator(".canvas").press(key)
        expect(chart.get_by_role("status")).to_contain_text(f"Events {trace['observed'][-2]}Usual")
        assert tab.errors == []


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ("incidents/none", "There is no such incident"),
        (f'key?monitor={MONITOR}&key={{"service":"none"}}', "knows no such key"),
        ("key?monitor=none&key={}", "There is no monitor"),
        ("keys?q=none", "No key matches"),
    ],
)
def test_what_is_not_there_is_said_in_words(browser, demo, path, words):
    with Tab(browser) as tab:
        expect(tab.open(demo + path).locator(".empty")).to_contain_text(words)
        expect(tab.page.locator("#pulse")).to_have_text("Live")


def test_after_a_restart_a_key_s_chart_fills_itself_in(browser, tmp_path, monkeypatch):
    site, stream, unblocked = Site(tmp_path), Stream(30, ()), threading.Event()
    site.append(stream.messages())
    with site.service():
        site.wait_for_end(stream)
    history = Store.history
    monkeypatch.setattr(Store, "history", lambda *at: unblocked.wait(PATIENCE) and history(*at))
    with site.service(), Tab(browser) as tab:
        page = tab.open(f'http://{site.address}/key?monitor=errors&key={{"service":"2"}}')
        first = page.locator("tocsin-chart h3").text_content()
        unblocked.set()
        expect(page.locator("tocsin-chart h3")).to_have_text("Events per minute")
        _, *rows = csv_rows(tab.download(page.get_by_label("CSV: Events per minute")))
    assert "still counting" in first
    assert (
        sum(int(row[1]) for row in rows) == (stream.time[stream.key == 2] < stream.watermark).sum()
    )


def test_one_open_page_follows_a_service_s_life_behind_a_prefix_and_a_token(browser, tmp_path):
    site, stream = Site(tmp_path), Stream(surges=[(1, 385, 15), (2, 150, 10)])
    site.configure({"token": "sesame"})
    site.append([])
    lines = stream.messages()
    for name, text in ((b'"1"', MARKUP), (b'"2"', FORMULA)):
        lines = [line.replace(name, json.dumps(text).encode()) for line in lines]
    login = {"username": "anyone", "password": "sesame"}
    with proxy(site, "/ops/tocsin/") as url, Tab(browser, http_credentials=login) as tab:
        with site.service():
            page = tab.open(url)
            main = page.locator("main")
            expect(main.locator(".pill").first).to_have_text("No event yet")
            expect(main).to_contain_text("That is no all-clear")
            main.get_by_role("link", name="All keys").focus()
            site.append(lines[: stream.row(5)])
            expect(main.locator(".pill").first).to_have_text(re.compile(r"^Warming up, \d+%$"))
            site.append(lines[stream.row(5) :])
            expect(main.locator("h1")).to_have_text("1 open incident")
            expect(page.locator(":focus")).to_have_text("All keys")

            page.get_by_role("link", name="Cohorts").click()
            expect(main).to_contain_text("No refit is configured")
            page.get_by_role("link", name="Incidents", exact=True).click()
            _, *rows = csv_rows(tab.download(page.get_by_label("CSV: Incidents")))
            assert {MARKUP, f"'{FORMULA}"} <= {row[2] for row in rows}
            main.locator(".incidents a", has_text=MARKUP).click()
            expect(main.locator("h1")).to_contain_text(f"{MARKUP} rose to")
            main.locator(".facts a").click()
            expect(main.locator("h1")).to_have_text(MARKUP)
            assert (tab.errors, page.locator("img").count()) == ([], 0)

        expect(page.get_by_role("alert")).to_contain_text("What you see is from")
        expect(page.locator("#pulse")).to_have_text("Disconnected")
        expect(main.locator("h1")).to_have_text(MARKUP)
        with site.service():
            expect(page.locator("#pulse")).to_have_text("Live")
        assert all(request.startswith(url) for request in tab.requests)


def test_a_destination_that_refuses_alerts_shows_on_the_page_and_in_metrics(browser, tmp_path):
    site = Site(tmp_path)
    site.append(Stream(surges=[(1, 390, 10)]).messages())
    with Webhook() as hook, Tab(browser) as tab:
        hook.status = 400
        site.configure({"notify": {"webhook": [{"url": hook.url, "name": "tickets"}]}})
        with site.service():
            site.wait_for("delivery_refused_messages", 1)
            main = tab.open(f"http://{site.address}/").locator("main")
            expect(main).to_contain_text(re.compile("Delivery to tickets fails: HTTP 400.*refused"))
            assert site.metric("delivery_up") == 0
