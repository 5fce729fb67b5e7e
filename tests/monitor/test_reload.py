"""Changing the config of a running service."""

import json
import signal
import threading

import pytest

from tests.monitor.running import PATIENCE, Site, Stream, heard, ids, monitor_table
from tests.servers.process import free_port, wait_until
from tests.servers.webhook import Webhook
from tocsin.service import commits

NO_BROKER = {"kafka": f"127.0.0.1:{free_port()}", "topic": "events"}


def configure(site, notify=None, top=None, **monitors):
    tables = {name: monitor_table(**changes) for name, changes in monitors.items()}
    site.configure({"writable": True, "monitors": tables, "notify": notify or {}, **(top or {})})


def thread_of(monitor):
    return next((at for at in threading.enumerate() if at.name == f"monitor-{monitor}"), None)


def test_monitors_and_destinations_come_change_and_go_while_the_others_run(tmp_path, cli):
    site, stream = Site(tmp_path), Stream()
    half = stream.row(200)
    site.append(stream.messages(slice(half)))
    with Webhook() as old, Webhook() as new:
        configure(site, {"webhook": [old.url]}, errors={}, tuned={}, leaving={})
        with site.service():
            site.wait_for("events_total", 3 * half)
            wait_until(lambda: len(heard(old, "resolved")) == 3, "the first surge", PATIENCE)
            before = thread_of("errors")
            configure(site, {"webhook": [new.url]}, errors={}, tuned={"min_count": 9999}, late={})
            changes = site.post("/-/reload").json()
            assert changes == {"added": ["late"], "changed": ["tuned"], "removed": ["leaving"]}
            assert (thread_of("errors"), thread_of("leaving")) == (before, None)
            site.append(stream.messages(slice(half, None)))
            site.wait_for("watermark_timestamp_seconds", 3 * stream.watermark / 1e6)
            assert site.metric("events_total") == 3 * len(stream)
            assert "the same monitors" in cli("reload", site.config).err
            site.wait_delivered()
    assert site.incidents("errors") == stream.incidents()
    assert [len(site.incidents(name)) for name in ("tuned", "late", "leaving")] == [1, 2, 1]
    assert heard(new, "fired") == ids(site.incidents()) - heard(old, "fired")
    assert len(heard(old, "fired")) == 3


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"errors": {"bins": "1m"}}, "did you mean 'bin'"),
        ({"errors": {"bin": "5m"}}, "--reset errors"),
        ({"errors": {"calendar": "none.csv"}}, "cannot read the calendar"),
        ({"errors": {"seed": 1}, "other": {"source": NO_BROKER}}, "Kafka at 127.0.0.1"),
        ({"errors": {}, "top": {"state": "other.db"}}, "needs a restart"),
    ],
)
def test_a_bad_config_leaves_the_old_one_running_and_says_why(tmp_path, caplog, wrong, cause):
    site, stream = Site(tmp_path), Stream()
    site.append(stream.messages(slice(stream.row(200))))
    configure(site, errors={})
    with site.service():
        site.wait_for("events_total", stream.row(200))
        before = thread_of("errors")
        configure(site, **wrong)
        answer = site.post("/-/reload")
        assert (answer.status, site.metric("config_up"), thread_of("errors")) == (400, 0, before)
        (problem,) = site.series("config_problem")
        assert all(
            cause in at for at in (answer.json()["error"], problem.labels["cause"], caplog.text)
        )
        site.append(stream.messages(slice(stream.row(200), None)))
        site.wait_for_end(stream)
        configure(site, errors={})
        assert (site.post("/-/reload").status, site.metric("config_up")) == (200, 1)
    assert site.incidents() == stream.incidents()


def test_sighup_reads_the_config_and_its_calendar_again(tmp_path):
    site, calendar = Site(tmp_path), tmp_path / "calendar.csv"
    calendar.write_text("start,end,name\n")
    site.configure(calendar="calendar.csv")
    site.append([])
    with site.process() as process:
        site.wait_ready()
        calendar.write_text("start,end,name\n2030-01-01,2030-01-02,sale\n")
        process.send_signal(signal.SIGHUP)
        wait_until(lambda: '"reloaded"' in site.log.read_text(), "the reload", PATIENCE)
    records = map(json.loads, site.log.read_text().splitlines())
    assert [at["changed"] for at in records if at.get("event") == "reloaded"] == [["errors"]]


def test_reading_goes_on_while_a_snapshot_is_written_and_nothing_shows_before_it(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(commits, "_LEAST_BYTES", 0)
    site, stream, writing, may_end = Site(tmp_path), Stream(), threading.Event(), threading.Event()
    half = stream.row(200)
    site.append(stream.messages(slice(half)))
    configure(site, errors={})
    with site.service() as service:
        site.wait_for("events_total", half)
        commit = service.store.commit

        def slowly(checkpoint):
            writing.set()
            may_end.wait(PATIENCE)
            commit(checkpoint)

        def closed_until():
            with service.engine("errors") as engine:
                return engine.closed_until

        monkeypatch.setattr(service.store, "commit", slowly)
        site.post("/api/mutes", {"key": {"service": "none"}, "duration": "1d"})
        assert writing.wait(PATIENCE)
        site.append(stream.messages(slice(half, None)))
        wait_until(lambda: closed_until() == stream.watermark, "the reading", PATIENCE)
        assert site.metric("events_total") == half
        may_end.set()
        site.wait_for_end(stream)
    assert site.incidents() == stream.incidents()
