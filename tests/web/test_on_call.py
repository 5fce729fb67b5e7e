"""Answering an incident, its group and its map in Chromium; and what other pages cannot do."""

import json

import pytest
from playwright.sync_api import expect

from tests.monitor.running import Site, Stream
from tests.monitor.test_groups import fleet, with_faulty_version
from tests.monitor.test_places import city
from tests.servers.browser import PHONE, Tab
from tests.servers.webhook import Webhook
from tests.web.samples import MARKUP

pytestmark = pytest.mark.xdist_group("page")


def started(folder, top):
    site, stream = Site(folder), Stream(surges=[(1, 390, 10)])
    site.configure({"writable": True, **top})
    site.append(stream.messages())
    with site.service():
        site.wait_for_end(stream)
        yield site, f"http://{site.address}", site.incidents()[0]["id"]


@pytest.fixture
def open_site(tmp_path):
    yield from started(tmp_path, {})


@pytest.fixture
def guarded_site(tmp_path):
    yield from started(tmp_path, {"write_token": "sesame"})


def test_an_incident_is_answered_on_its_page_and_notes_stay_text(browser, guarded_site):
    site, url, id = guarded_site
    with Tab(browser, PHONE) as tab:
        page = tab.open(f"{url}/incidents/{id}")
        page.get_by_label("Note").fill(MARKUP)
        page.get_by_role("button", name="Acknowledge").click()
        expect(page.locator(".answers .notice")).to_contain_text("write_token")
        tab.errors.clear()
        page.get_by_label("Write token").fill("sesame")
        for name, shown in (("Acknowledge", ".headline"), ("Expected", ".answers")):
            page.get_by_role("button", name=name).click()
            expect(page.locator(shown)).to_contain_text(name, ignore_case=True)
        expect(page.locator(".answers p bdi")).to_have_text([MARKUP] * 2)
        page.get_by_role("button", name="Mute for").click()
        expect(page.locator(".mutes")).to_contain_text(MARKUP)
        assert tab.overflow() == 0

        page = tab.open(url)
        expect(page.locator(".facts div", has_text="False alarms")).to_contain_text("1by verdict")
        page.get_by_role("button", name="Unmute").click()
        expect(page.locator(".mutes")).to_have_count(0)
        assert tab.errors == []
    assert site.incidents()[0]["verdict"]["note"] == MARKUP


SUBMIT = """([action, enctype]) => {
    const form = Object.assign(document.createElement("form"), { action, enctype, method: "POST" });
    document.body.append(form);
    form.submit();
}"""
FETCH = """([url, request]) =>
    fetch(url, { method: "POST", ...request }).then(at => at.status, () => 0)"""


def test_another_site_s_page_cannot_write_by_a_form_a_script_or_a_rebound_name(browser, open_site):
    site, url, id = open_site
    path, as_json = f"/api/incidents/{id}/acknowledge", {"Content-Type": "application/json"}
    with Webhook() as other, Tab(browser) as tab:
        page = tab.page
        for enctype in ("application/x-www-form-urlencoded", "text/plain"):
            page.goto(other.url)
            with page.expect_response(url + path) as answer:
                page.evaluate(SUBMIT, [url + path, enctype])
            assert answer.value.status == 403
            page.wait_for_url(url + path)
        page.goto(other.url)
        for request in ({"mode": "no-cors"}, {"headers": as_json, "body": "{}"}):
            assert page.evaluate(FETCH, [url + path, request]) == 0
        page.goto(url.replace("127.0.0.1", "rebound.test") + "/-/healthy")
        assert page.evaluate(FETCH, [path, {"headers": as_json}]) == 403
        assert site.incidents()[0]["acknowledgement"] is None
        page.goto(f"{url}/-/healthy")
        assert page.evaluate(FETCH, [path, {"headers": as_json}]) == 200


def serve(site, rows, top=None, **monitor):
    site.configure(top, time="at", false_alarms="1/3650d", **monitor)
    site.append(json.dumps(row, default=str).encode() for row in rows.to_dict("records"))
    return site.service()


def test_a_group_s_incident_shows_its_explanation_and_members(browser, tmp_path):
    site, (rows, _) = Site(tmp_path), with_faulty_version(fleet(rate=1), MARKUP)
    with (
        serve(site, rows, key="host", group="rack", explain="version", bin="1h"),
        Tab(browser) as tab,
    ):
        site.wait_for("incidents_total", 1)
        page = tab.open(f"http://{site.address}/incidents/{site.incidents()[0]['id']}")
        expect(page.locator(".card", has_text="What explains it")).to_contain_text(
            f"version = {MARKUP}"
        )
        expect(page.locator(".members li")).to_have_count(8)
        page.locator(".facts a").click()
        expect(page.locator("h1")).to_have_text("rack 1")
        assert tab.errors == []


@pytest.mark.parametrize("tiled", [False, True])
def test_an_area_has_a_map_that_loads_only_the_tiles_that_are_configured(browser, tmp_path, tiled):
    site = Site(tmp_path)
    with Webhook() as tiles, Tab(browser) as tab:
        top = {"tiles": tiles.url + "/{z}/{x}/{y}.png"} if tiled else {}
        with serve(site, city(), top, key=None, place=["lat", "lon"], bin="1d"):
            site.wait_for("incidents_total", 1)
            page = tab.open(f"http://{site.address}/incidents/{site.incidents()[0]['id']}")
            expect(page.locator(".map .scale")).to_contain_text("m")
            assert page.locator(".map .usual rect").count() > 20
            assert page.locator(".map .events circle").count() >= 10
            page.wait_for_load_state("networkidle")
            page.locator(".facts a").click()
            expect(page.locator("h1")).to_contain_text("area 41.8")
    elsewhere = {url for url in tab.requests if site.address not in url}
    assert all(url.startswith(tiles.url) for url in elsewhere)
    # At zoom 14, the place of the cluster lies in this tile.
    assert (
        any(url.endswith(("/14/4201/6091.png", "/15/8402/12182.png")) for url in elsewhere) == tiled
    )
    assert not [error for error in tab.errors if "501" not in error]
