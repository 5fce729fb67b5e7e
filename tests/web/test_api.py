"""The JSON behind the page, from a real service on simulated events."""

import json
import re
import threading
from pathlib import Path
from urllib.parse import urlencode

import numpy as np
import pytest

from tests.monitor.running import PATIENCE, START, Site, Stream
from tests.servers.process import wait_until
from tests.web.samples import MARKUP
from tocsin.service import worker
from tocsin.units import MINUTE, SECOND
from tocsin_connectors.store import Checkpoint, Retention, Store
from tocsin_models.fleet import Fleet, Simulation

pytestmark = pytest.mark.xdist_group("api")

STREAM = Stream(surges=[(0, 150, 10), (0, 250, 10), (1, 385, 15)])
MANUAL = (Path(__file__).parents[2] / "docs" / "api.md").read_text()
NAMES = {0: "0", 1: MARKUP}


def messages(rows=slice(None)):
    return (at.replace(b'"1"', json.dumps(MARKUP).encode()) for at in STREAM.messages(rows))


def ask(site, path, **query):
    texts = {name: json.dumps(at) if isinstance(at, dict) else at for name, at in query.items()}
    response = site.get(f"/api/{path}?{urlencode(texts)}")
    assert response.status == 200, response.data
    return response.json()


def whole_trace(site, path, **query):
    wait_until(lambda: not ask(site, path, **query)["trace"]["pending"], "a trace", PATIENCE)
    return ask(site, path, **query)["trace"]


def true_counts(events, key, trace):
    times = events.time if key is None else events.time[events.key == key]
    return np.diff(np.searchsorted(times, np.array(trace["edges"]) * SECOND)).tolist()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("site"))
    site.append(messages())
    with site.service():
        site.wait_for_end(STREAM)
        yield site


def test_the_status_sets_incidents_against_the_budget(site):
    status = ask(site, "status")
    (monitor,) = status["monitors"]
    watched = (STREAM.watermark - START) / SECOND
    assert (monitor["state"], monitor["events"], monitor["keys"]) == ("watching", len(STREAM), 6)
    assert status["open_incidents"] == 1
    assert monitor["notable"][0]["key"] == {"service": MARKUP}
    assert monitor["budget"] == {
        "span_seconds": 365 * 86_400,
        "window_seconds": watched,
        "incidents": len(site.incidents()),
        "verdicts": {"real": 0, "expected": 0, "allowed": pytest.approx(watched / (365 * 86_400))},
    }


def test_a_monitor_whose_first_read_is_committed_is_no_longer_starting(tmp_path, monkeypatch):
    monkeypatch.setattr(worker.Pacing, "is_due", lambda *_, **__: True)
    site, states = Site(tmp_path), []
    site.append(messages())

    def note_the_state(change):
        states.append(ask(site, "status")["monitors"][0]["state"])

    with site.service(on_change=note_the_state):
        site.wait_for_end(STREAM)
    assert set(states) == {"watching"}


def test_the_warm_up_shows_its_progress_and_ends_when_that_says(tmp_path):
    site, cut = Site(tmp_path), STREAM.row(20)
    site.append(messages(slice(cut)))
    with site.service():
        site.wait_for("events_total", cut)
        (early,) = ask(site, "status")["monitors"]
        assert (early["state"], site.metric("warm_up_ratio")) == ("warming_up", early["warmed"])
        end = STREAM.row(round(early["bins_closed"] / early["warmed"]) + 1)
        site.append(messages(slice(cut, end)))
        site.wait_for("events_total", end)
        (late,) = ask(site, "status")["monitors"]
    assert 0 < early["warmed"] < 1
    assert (late["state"], late["warmed"]) == ("watching", 1)


@pytest.mark.parametrize("key", NAMES)
def test_a_key_s_incidents_and_their_traces_are_its_own(site, key):
    wanted = {"service": NAMES[key]}
    found = ask(site, "incidents", monitor="errors", key=wanted)["incidents"]
    assert found
    assert found[::-1] == [each for each in site.incidents() if each["key"] == wanted]
    for incident in found:
        trace = ask(site, f"incidents/{incident['id']}/trace")["trace"]
        assert trace["observed"] == true_counts(STREAM, key, trace)
        assert max(trace["observed"]) > max(trace["high"])
        assert (
            max(max(filter(None, shares), default=0) for shares in trace["evidence"].values()) >= 1
        )
    assert found[0]["resolved_at"] or trace["edges"][-1] == STREAM.watermark / SECOND


@pytest.mark.parametrize(("key", "number"), [({"service": "4"}, 4), ({}, None)])
def test_a_calm_key_and_the_total_stay_in_their_usual_range(site, key, number):
    trace = ask(site, "key", monitor="errors", key=key, bins=100)["trace"]
    # In the last 15 bins a key has an incident, which the total leaves out.
    assert trace["observed"][:80] == true_counts(STREAM, number, trace)[:80]
    low, seen, high = (np.array(trace[name][:80]) for name in ("low", "observed", "high"))
    assert len(trace["observed"]) == 100
    assert np.mean((low <= seen) & (seen <= high)) > 0.95


def test_pages_of_keys_join_up_and_a_search_ignores_case(site):
    found, after = [], 0
    while after is not None:
        page = ask(site, "keys", limit=4, after=after)
        found, after = found + [each["key"]["service"] for each in page["keys"]], page["next"]
    assert sorted(found) == sorted(["0", MARKUP, "2", "3", "4", "5"])
    assert ask(site, "keys", q="</SCRIPT>") == {
        "keys": [{"monitor": "errors", "key": {"service": MARKUP}}],
        "next": None,
    }


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        ("key?key={}", 400, "monitor is missing"),
        ("key?monitor=errors&key=cart", 400, "JSON object"),
        ('key?monitor=errors&key={"service":1}', 400, "JSON object"),
        ('key?monitor=errors&key={"service":"\\ud800"}', 400, "JSON object"),
        ('key?monitor=errors&key={"host":"a"}', 400, '["service"]'),
        ("key?monitor=errors&key={}&bins=0", 400, "1 to 4096"),
        ('key?monitor=errors&key={"service":"none"}', 404, "no such key"),
        ("keys?monitor=other", 404, "no monitor"),
        ("incidents?monitor=other&state=open", 404, "no monitor"),
        ("rejected?monitor=other", 404, "no monitor"),
        ("keys?after=-1", 400, "after must be"),
        ("incidents/none/trace", 404, "no such incident"),
        ("cohorts/members?monitor=errors&refit=none", 404, "no refit"),
    ],
)
def test_a_wrong_request_is_told_what_is_wrong(site, path, status, words):
    response = site.get(f"/api/{path}")
    assert response.status == status
    assert words in response.json()["error"]


def test_every_route_in_the_manual_answers(site):
    paths = re.findall(r"^\| `(/api/[\w/]+)`", MANUAL, re.MULTILINE)
    incident_id = site.incidents()[0]["id"]
    assert len(paths) >= 9
    for path in paths:
        answer = site.get(path.replace("ID", incident_id))
        assert answer.status == 200 or "is missing" in answer.json()["error"], path


def test_the_manual_lists_exactly_the_fields_of_a_monitor_and_of_a_trace(site):
    def listed(heading):
        section = MANUAL.split(f"## {heading}\n")[1].split("\n## ")[0]
        return set(
            re.findall(r"\w+", " ".join(re.findall(r"^\| (`.*?`) \|", section, re.MULTILINE)))
        )

    assert listed("Status") == set(ask(site, "status")["monitors"][0])
    assert listed("Traces") == set(ask(site, "key", monitor="errors", key={})["trace"])


def test_a_busy_monitor_holds_up_neither_the_status_nor_a_stored_trace(tmp_path, monkeypatch):
    site = Site(tmp_path)
    site.append(messages())
    with site.service() as service:
        site.wait_for_end(STREAM)
        with service.engine("errors"):
            monkeypatch.setattr(worker, "_SECONDS_TO_LEND", 0.01)
            (incident,) = ask(site, "incidents", state="open")["incidents"]
            assert ask(site, "status")["open_incidents"] == 1
            trace = ask(site, f"incidents/{incident['id']}/trace")["trace"]
            assert trace["observed"]
            assert trace["pending"] == (trace["edges"][-1] < STREAM.watermark / SECOND)
            assert site.get("/api/keys").status == 503


@pytest.mark.parametrize("history", ["30d", "0s"])
def test_an_incident_keeps_its_charts_across_a_restart(tmp_path, history):
    site, cut = Site(tmp_path), STREAM.row(392)
    site.configure(retention={"history": history})
    site.append(messages(slice(cut)))
    with site.service():
        site.wait_for("events_total", cut)
    site.append(messages(slice(cut, None)))
    with site.service():
        site.wait_for_end(STREAM)
        (incident,) = ask(site, "incidents", state="open")["incidents"]
        trace = whole_trace(site, f"incidents/{incident['id']}/trace")
        calm = whole_trace(site, "key", monitor="errors", key={"service": "4"})
    assert trace["edges"][-1] == STREAM.watermark / SECOND
    assert trace["observed"][:70] == true_counts(STREAM, 1, trace)[:70]
    assert None not in trace["intensity"][60:70]
    before = true_counts(STREAM, 4, calm)[:100] if history == "30d" else [None] * 100
    assert calm["observed"][:100] == before


def test_in_a_large_fleet_a_calm_key_s_counts_follow_from_the_history(tmp_path, monkeypatch):
    events = Simulation(Fleet(1500, 60, MINUTE, START, median_rate=1, rate_spread=0), 1).events()
    site = Site(tmp_path)
    rows = zip(events.time.tolist(), events.key.tolist(), strict=True)
    site.append(f'{{"ts": {time}, "service": {key}}}'.encode() for time, key in rows)
    query, unblocked, history = (
        {"monitor": "errors", "key": {"service": "7"}},
        threading.Event(),
        Store.history,
    )

    def slow_history(*arguments):
        unblocked.wait(PATIENCE)
        return history(*arguments)

    monkeypatch.setattr(Store, "history", slow_history)
    with site.service():
        site.wait_for("events_total", len(events.time))
        early = ask(site, "key", **query)["trace"]
        unblocked.set()
        trace = whole_trace(site, "key", **query)
        monkeypatch.delattr(Store, "history")
        assert ask(site, "key", **query)["trace"] == trace
    assert early["pending"]
    assert None in early["observed"]
    assert None in trace["intensity"]
    assert trace["observed"] == true_counts(events, 7, trace)


def test_traces_go_when_their_incident_goes(site, tmp_path):
    resolved, still_open = site.incidents()[0], site.incidents()[-1]
    traces = {(each["id"], "fired"): {"start": [1]} for each in (resolved, still_open)}
    with Store(tmp_path / "tocsin.db") as store:
        store.commit(Checkpoint("errors", {}, incidents=[resolved, still_open], traces=traces))
        store.prune("errors", Retention(incidents=-1), None)
        assert store.traces(resolved["id"]) == []
        assert store.traces(still_open["id"]) == [{"start": [1]}]
