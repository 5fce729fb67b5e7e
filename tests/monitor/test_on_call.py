"""Acknowledgements, verdicts and mutes, on real services with simulated events."""

import json

import numpy as np
import pytest

from tests.monitor.running import PATIENCE, Site, Stream, heard
from tests.servers.process import wait_until
from tests.servers.webhook import Webhook
from tocsin import Monitor
from tocsin.config import load_config
from tocsin.units import DAY, MINUTE

NOTE = "<b>mine</b> & @channel\n=1+1"
MONDAY = 4 * DAY
OPEN = {"writable": True}


def feed(site, stream, first, stop):
    site.append(stream.messages(slice(stream.row(first), stream.row(stop))))
    site.wait_ready()
    site.wait_for("watermark_timestamp_seconds", stream.fleet.time_of(stop - 1) / 1e6)


def test_an_acknowledgement_reaches_slack_and_only_the_webhooks_that_ask(tmp_path, cli):
    site, stream = Site(tmp_path), Stream(surges=[(0, 150, 40)])
    with Webhook() as slack, Webhook() as asks, Webhook() as plain:
        hooks = [{"url": asks.url, "acknowledgements": True}, plain.url]
        site.configure(OPEN | {"notify": {"slack": [slack.url], "webhook": hooks}})
        site.append([])
        with site.service():
            feed(site, stream, 0, 160)
            (incident,) = site.incidents()
            assert cli("acknowledge", site.config, incident["id"], "--note", NOTE).status == 0
            feed(site, stream, 160, 250)
            wait_until(lambda: heard(plain, "resolved"), "the end", PATIENCE)
            site.wait_delivered()
    (told,) = (body for body in asks.bodies if body["kind"] == "acknowledged")
    assert told["incident"]["acknowledgement"] == site.incidents()[0]["acknowledgement"]
    assert told["incident"]["acknowledgement"]["note"] == NOTE
    assert not heard(plain, "acknowledged")
    (text,) = (body["text"] for body in slack.bodies if body["text"].startswith("ACKNOWLEDGED"))
    assert "note: &lt;b&gt;mine&lt;/b&gt; &amp; @\u200bchannel =1+1\n" in text


def test_answers_survive_a_kill_and_steer_the_engine(tmp_path, cli):
    surges = [(0, 150, 10), (0, 240, 4), (1, 300, 10), (2, 270, 10), (1, 370, 10)]
    site, stream = Site(tmp_path), Stream(surges=surges)
    site.configure(OPEN)
    site.append([])
    with site.process():
        feed(site, stream, 0, 200)
        (first,) = site.incidents()
        assert (
            cli("verdict", site.config, first["id"], "expected", "--note", "the sale").status == 0
        )
        mutes = [
            cli("mute", site.config, "--key", f"service={n}", "--duration", "2h") for n in (1, 2)
        ]
        assert cli("unmute", site.config, mutes[1].out.strip()).status == 0
    with site.process():
        site.wait_ready()
        (mute,) = map(json.loads, cli("mutes", site.config, "--json").out.splitlines())
        assert (mute["id"], mute["key"]) == (mutes[0].out.strip(), {"service": "1"})
        feed(site, stream, 200, 399)
        assert site.get("/api/mutes").json() == {"mutes": []}
        budget = site.get("/api/status").json()["monitors"][0]["budget"]
        path = '/api/key?monitor=errors&key={"service":"1"}&bins=100'
        observed = site.get(path).json()["trace"]["observed"]
    found = site.incidents()
    assert [each["key"]["service"] for each in found] == ["0", "2", "1"]
    assert (found[0]["verdict"]["note"], budget["verdicts"]["expected"]) == ("the sale", 1)
    assert (observed[:15], None in observed[30:]) == ([None] * 15, False)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("site"))
    site.configure(OPEN | {"token": "reads", "write_token": "writes"})
    site.headers = {"Authorization": "Bearer writes"}
    site.append([])
    with site.service():
        feed(site, Stream(), 0, 200)
        yield site


@pytest.mark.parametrize(
    ("path", "body", "status", "words"),
    [
        ("incidents/none/acknowledge", None, 404, "no such incident"),
        ("incidents/ID/verdict", {"verdict": "maybe"}, 400, "maybe"),
        ("incidents/ID/verdict", None, 400, "verdict"),
        ("incidents/ID/acknowledge", {"note": "x" * 1001}, 400, "1000"),
        ("incidents/ID/acknowledge", {"notes": ""}, 400, "notes"),
        ("incidents/ID/acknowledge", {"note": "x" * 70_000}, 413, "64 kB"),
        ("mutes", {}, 400, "needs an end"),
        ("mutes", {"duration": "soon"}, 400, "duration"),
        ("mutes", {"duration": "99999y"}, 400, "9999"),
        ("mutes", {"start": "2030-01-02", "end": "2030-01-01 10:00"}, 400, "before it starts"),
        ("mutes", {"start": "2001-01-01", "end": "2001-01-02"}, 400, "has ended"),
        ("mutes", {"duration": "1h", "key": {"host": "a"}}, 400, "only ['service']"),
        ("mutes", {"duration": "1h", "monitor": "other"}, 404, "no monitor"),
        ("status", None, 405, "no POST"),
    ],
)
def test_a_wrong_answer_is_refused_with_its_cause(site, path, body, status, words):
    answer = site.post(f"/api/{path}".replace("ID", site.incidents()[0]["id"]), body)
    assert (answer.status, words in answer.data.decode()) == (status, True)
    assert site.get("/api/mutes").json() == {"mutes": []}


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 200),
        ({"Sec-Fetch-Site": "same-origin"}, 200),
        ({"Authorization": "Bearer reads"}, 403),
        ({"Authorization": ""}, 403),
        ({"Origin": "http://other.test"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Content-Type": "text/plain"}, 415),
    ],
)
def test_only_the_write_token_writes_and_never_from_another_site(site, headers, status):
    for path in ("/-/reload", f"/api/incidents/{site.incidents()[0]['id']}/acknowledge"):
        assert site.post(path, **headers).status == status
    assert site.get("/api/status", Authorization="Bearer reads").status == 200


def test_writing_is_off_until_the_config_turns_it_on(tmp_path, cli):
    site = Site(tmp_path)
    site.append([])
    assert "start it" in cli("reload", site.config).err
    with site.service():
        assert {site.post(path, {}).status for path in ("/api/mutes", "/-/reload")} == {405}
        assert "writable = true" in cli("mute", site.config, "--duration", "1h").err


@pytest.mark.parametrize(
    "top",
    [
        OPEN | {"listen": "0.0.0.0:9464"},
        OPEN | {"token": "a"},
        OPEN | {"external_url": "https://tocsin.example.org"},
        OPEN | {"token": "a", "write_token": "a"},
        {"write_token": "a"},
    ],
)
def test_a_config_that_would_let_strangers_or_readers_write_is_refused(tmp_path, top):
    site = Site(tmp_path)
    site.configure(top)
    with pytest.raises(ValueError, match="write_token"):
        load_config(site.config)


def fired_after(verdict, sizes):
    """Which of some surges fire, on a series that has one every 500 minutes or so."""
    random = np.random.default_rng(0)
    monitor, fired = Monitor(time="at", count="n", bin="1m", false_alarms="1/30d"), []
    for number, size in enumerate(sizes):
        counts, first = random.poisson(20, 500), 500 * number
        counts[200 + random.integers(200)] += size
        times = (MONDAY + MINUTE * (first + np.arange(500))).astype("M8[us]")
        found = monitor.update({"at": times, "n": counts})
        fired.append(bool(found))
        for incident in found if verdict else ():
            monitor.judge(incident, verdict)
    return fired


def test_what_was_expected_is_quiet_next_time_but_a_much_larger_one_is_not():
    assert fired_after(None, [100, 100, 90]) == [True] * 3
    assert fired_after("expected", [100, 100, 90, 300]) == [True, False, False, True]


def test_what_was_real_never_becomes_usual():
    assert not all(fired_after(None, [100] * 12))
    assert all(fired_after("real", [100] * 12))
