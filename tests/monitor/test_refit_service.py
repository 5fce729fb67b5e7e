"""Refits in a running service, in their own processes, and from the command line."""

import json
import logging
import os
import signal
import subprocess
import sys
from itertools import count
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd
import pytest

from tests.monitor.planted import batch, by_group, day, fit, group, lives, messages
from tests.monitor.running import PATIENCE, Site, monitor_table
from tests.servers.process import wait_until
from tests.servers.webhook import Webhook
from tocsin.config import MonitorConfig, load_config
from tocsin.errors import UsageError
from tocsin.refit_options import RefitConfig
from tocsin.refits import scheduler
from tocsin.refits.adoption import Prepared
from tocsin.refits.jobs import Job, Outcome, Parcel, encode, record
from tocsin.refits.process import run_job
from tocsin.refits.results import Status, read_refits, read_statuses
from tocsin.refits.scheduler import Progress, why_due
from tocsin.service.shard import Shard
from tocsin.service.sources import Piece, Read
from tocsin.units import DAY, HOUR, SECOND
from tocsin_connectors.batch import EventBatch
from tocsin_connectors.store import Saved, Store, StoreError

MONITOR = {"bin": "1h", "type": "kind", "lateness": "0s", "idle_after": "1s"}
SMALL = [group("calm", 1), group("rising", 3, step=(8, 3.0))]


def in_order(*batches):
    events = EventBatch.concat(batches)
    return events.take(np.argsort(events.time, kind="stable"))


def days(events, first, last):
    return events.take((events.time >= day(first)) & (events.time < day(last)))


def stored(site):
    with Store(site.state, read_only=True) as store:
        names = read_statuses(store, "errors")
        return {refit.name: refit for refit in read_refits(store, "errors", names)}


def job(state="tocsin.db", **config):
    config = RefitConfig(**{"model": "rkmeans", **config})
    return Job(state=str(state), monitor="errors", name="a", config=config, bin_width=HOUR, seed=0)


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except OSError:
        return False


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def test_three_scheduled_refits_find_planted_cohorts_while_events_keep_flowing(site):
    # Worn keys fail early, err in bursts, and from day 12 on err four times as often.
    events = in_order(
        group("sound", 1, keys=120, median_rate=0.15),
        group("worn", 2, keys=80, median_rate=0.15, branching=0.4, step=(12, 4.0)),
        batch(np.linspace(day(11), day(11.04), 60), ["sound-0"] * 60),
        lives("sound", 3, 120, days=17, effect=-0.5),
        lives("worn", 4, 80, days=4, effect=1.0),
    )
    cox = {"failures": ["failure"], "covariates": ["load"]}
    refits = {
        model: {"model": model, "every": "2d", "max_clusters": 2} | (cox if model == "cox" else {})
        for model in ("dmhp", "rkmeans", "cox")
    }
    sent = 0

    def send(first, last):
        nonlocal sent
        site.append(lines := messages(days(events, first, last)))
        sent += len(lines)
        site.wait_for("events_total", sent)

    def fitted_until(number):
        found = stored(site).values()
        return len(found) == 3 and all((each.status.until or 0) >= day(number) for each in found)

    with Webhook() as webhook:
        site.configure({"notify": {"webhook": [webhook.url]}}, **MONITOR, refits=refits)
        site.append(first := messages(days(events, 0, 10)))
        sent = len(first)
        with site.service():
            site.wait_for("refit_running", 1)
            send(10, 10.5)
            wait_until(lambda: fitted_until(9.9), "the first refits", PATIENCE)
            send(10.5, 20)
            wait_until(lambda: fitted_until(17.9), "later refits", PATIENCE)
            for name, (_, status, result) in stored(site).items():
                assert status.verdict == "adopted"
                assert result.version > 1, status
                site.wait_for("refit_version", result.version, refit=name)
                found = by_group(result)
                assert found["worn"].risk > 2 * found["sound"].risk
                labels = {"refit": name, "cohort": found["worn"].id}
                assert site.metric("cohort_keys", **labels) == found["worn"].size
                assert site.metric("cohort_risk", **labels) == found["worn"].risk
                assert site.metric("refit_last_success_timestamp_seconds", refit=name) > 0
            site.wait_delivered()
            results = {name: by_group(each.result) for name, each in stored(site).items()}
            change = {"cohort": results["rkmeans"]["worn"].id, "parameter": "change_point"}
            assert abs(site.metric("cohort_parameter", **change) * SECOND - day(12)) < 6 * HOUR
        notices = [body for body in webhook.bodies if body["labels"].get("alertname")]
    assert results["dmhp"]["worn"].parameters["branching_fast"] == pytest.approx(0.4, abs=0.08)
    assert results["cox"]["worn"].parameters["coefficient:load"] == pytest.approx(1.0, abs=0.4)
    changes = [each for each in notices if each["incident"]["detectors"] == ["change_point"]]
    assert [each["kind"] for each in changes] == ["fired", "resolved"]
    assert changes[0]["incident"]["key"] == {"refit": "rkmeans", "cohort": change["cohort"]}
    named = [each["cohorts"] for each in site.incidents() if each["key"] and each["cohorts"]]
    assert any(cohorts.keys() == refits.keys() for cohorts in named)


def test_a_frozen_refit_holds_nothing_up_and_a_killed_one_is_shown_and_tried_again(
    site, caplog, monkeypatch
):
    monkeypatch.setattr(scheduler, "_FIRST_RETRY_SECONDS", 0.5)
    caplog.set_level(logging.INFO, "tocsin.refits")
    events = in_order(*SMALL)
    site.configure(**MONITOR, refits={"a": {"model": "rkmeans", "every": "8d", "clusters": 2}})
    site.append(messages(days(events, 0, 14)))

    def logged(event):
        fields = (getattr(record, "fields", {}) for record in caplog.records)
        return [each for each in fields if each.get("event") == event]

    with site.service():
        wait_until(lambda: logged("refit_started"), "a refit", PATIENCE)
        os.kill(pid := logged("refit_started")[0]["pid"], signal.SIGSTOP)
        site.append(messages(days(events, 14, 20)))
        site.wait_for("events_total", len(events))
        site.wait_for("watermark_timestamp_seconds", day(19) / SECOND)
        site.wait_for("refit_running", 1)
        os.kill(pid, signal.SIGKILL)
        site.wait_for("refit_attempts_total", 1, verdict="failed")
        assert site.is_ready()
        site.wait_for("refit_version", 1)
        assert site.metric("refit_up") == 1
    assert "signal (Killed)" in caplog.text
    assert logged("refit_failed")
    assert by_group(stored(site)["a"].result).keys() == {"calm", "rising"}


def test_tocsin_refit_works_with_and_without_the_service(site, cli, tmp_path):
    events = in_order(*SMALL)
    site.configure(**MONITOR, refits={"a": {"model": "rkmeans", "every": "never", "clusters": 2}})
    assert "no store" in cli("refit", site.config).err
    site.append(messages(events))
    with site.service():
        site.wait_for("events_total", len(events))
        site.wait_for("watermark_timestamp_seconds", day(19) / SECOND)
        running = cli("refit", site.config, "--json")
        site.wait_for("refit_version", 1)
    first = json.loads(running.out)
    assert (running.status, first["verdict"], first["version"]) == (0, "adopted", 1)
    assert [cohort["size"] for cohort in first["cohorts"]] == [20, 20]
    assert [finding["kind"] for finding in first["findings"]] == ["change_point"]

    stopped = cli("refit", site.config, "--labels", tmp_path / "labels.csv")
    assert stopped.status == 0
    rows = pd.read_csv(tmp_path / "labels.csv", index_col="key")
    assert list(rows) == ["cohort", "probability", "risk", "monitor", "refit"]
    assert (len(rows), rows.probability.min()) == (40, pytest.approx(1, abs=0.01))
    for cohort in first["cohorts"]:
        assert set(rows.cohort[cohort["members"]]) == {cohort["id"]}
        assert rows.risk[cohort["members"]].tolist() == pytest.approx([cohort["risk"]] * 20, 1e-3)
    assert "errors/a, version 2" in stopped.out
    assert "choose a" in cli("refit", site.config, "--refit", "b").err

    site.configure(
        **MONITOR, refits={"a": {"model": "dmhp", "every": "never", "memory_limit": "5MB"}}
    )
    failed = cli("refit", site.config)
    assert failed.status == 1
    assert "memory_limit of 5MB" in failed.err
    with site.service():
        site.wait_for("refit_version", 2)
        assert site.series("refit_up")[0].value == 0
    with site.service(reset=["errors"]):
        site.wait_for("events_total", len(events))
        assert site.series("refit_version")[0].value == 0


def test_a_refit_that_runs_out_of_time_is_ended():
    pids = []
    outcome = run_job(job(time_limit="1ms"), lambda pid: pids.append(pid) or True)
    assert outcome.verdict == "failed"
    assert "time_limit of 1ms" in outcome.detail
    assert not is_alive(pids[0])


@pytest.mark.parametrize("in_background", [False, True])
def test_a_refit_gives_way_to_other_work_but_is_never_starved(in_background):
    ranks = []

    def at_first_sight(pid):
        killed_first = Path(f"/proc/{pid}/oom_score_adj").read_text().strip() == "1000"
        niceness = os.getpriority(os.PRIO_PROCESS, pid)
        ranks.append((os.sched_getscheduler(pid), niceness, killed_first))
        return False

    run_job(job(), at_first_sight, in_background=in_background)
    policy = os.SCHED_BATCH if in_background else os.sched_getscheduler(0)
    assert ranks == [(policy, min(os.nice(0) + 10, 19), True)]


def test_a_refit_ends_when_its_parent_is_killed():
    # The child's work is replaced by an endless wait, so nothing else can end it.
    child = (
        "import sys, time; from tocsin.refits import child; "
        "child._run = lambda job: time.sleep(1e6); child.main()"
    )
    parent = (
        "import sys; from tocsin.refits import jobs, process; "
        f"process._COMMAND = sys.executable, '-c', {child!r}; "
        f"job = jobs.decode({encode(job())!r}, jobs.Job); "
        "process.run_job(job, lambda pid: print(pid, flush=True) or True)"
    )
    with subprocess.Popen([sys.executable, "-c", parent], stdout=subprocess.PIPE) as process:
        try:
            pid = int(process.stdout.readline())
            assert is_alive(pid)
        finally:
            process.kill()
    wait_until(lambda: not is_alive(pid), "the refit's end", PATIENCE)


def test_a_result_takes_effect_at_a_recorded_bin_and_a_restart_changes_nothing():
    surge = days(group("bursty", 5, keys=1, median_rate=30), 15, 15.2)
    events = in_order(*SMALL, group("bursty", 2, branching=0.5), surge)
    refits = {"a": {"model": "dmhp"}, "b": {"model": "rkmeans"}}
    config = msgspec.convert(monitor_table(**MONITOR, refits=refits), MonitorConfig)
    prepared = {
        name: Prepared.of(fit([events], end=12, clusters=3, **refit))
        for name, refit in refits.items()
    }
    offsets = count(0, 10**6)

    def feed(shard, first, last):
        rows = days(events, first, last)
        piece = Piece(0, rows, next(offsets) + np.arange(len(rows)))
        shard.feed(Read([0], pieces=[piece]), day(last))
        return shard.take_unsaved()

    shard = Shard("errors", config, None)
    feed(shard, 0, 13)
    shard.adopt(prepared)
    assert shard.state()["refits"]["in_use"]["a"] == {"version": 1, "since": day(13) - HOUR}
    assert [report.finding.kind for report in feed(shard, 13, 14).reports] == ["change_point"]
    arrays = {name: array.copy() for name, array in shard.memory.take_snapshot().items()}
    restarted = Shard("errors", config, Saved(json.loads(json.dumps(shard.state())), arrays, 0, 0))
    restarted.adopt(prepared)
    ends = [feed(each, 14, 20) for each in (shard, restarted)]
    assert ends[0].changes == ends[1].changes
    assert not ends[1].reports
    assert restarted.state()["refits"] == shard.state()["refits"]
    keys = [each.engine.snapshot()["hawkes.series"] for each in (shard, restarted)]
    for field in keys[0].dtype.names:
        np.testing.assert_array_equal(keys[0][field], keys[1][field])
    assert keys[0]["cohort"][1:].all()
    [incident, *_] = [
        at.incident for at in ends[1].changes if "bursty-0" in at.incident.key.values()
    ]
    assert incident.cohorts == {name: prepared[name].cohort_of["bursty-0",] for name in refits}


def test_the_store_keeps_the_old_model_unless_a_newer_one_follows_it(tmp_path):
    order = job(tmp_path / "tocsin.db")
    first = fit(SMALL, model="rkmeans", clusters=2)
    rival = msgspec.structs.replace(first, fitted_at=0, cohorts=[])
    with Store(order.state) as store:
        for _ in range(2):
            assert record(store, order, Outcome(verdict="adopted", result=first, ended_at=1))
        assert not record(store, order, Outcome(verdict="adopted", result=rival, ended_at=2))
        assert record(store, order, Outcome(verdict="worse", ended_at=3))
        Parcel(order).path.write_text("{")
        Parcel(order).collect(store)
        [(_, status, result)] = read_refits(store, "errors", ["a"])
        assert result.cohorts == first.cohorts
        assert (status.version, status.last_success_at) == (1, 3)
        assert status.attempts == {"adopted": 1, "worse": 1, "failed": 1}
        assert status.findings == {"change_point": 1}
        store.save_document("errors", "refits", {"format": 3})
        with pytest.raises(StoreError, match="newer Tocsin"):
            read_statuses(store, "errors")


@pytest.mark.parametrize(
    ("hours", "drift", "status", "cause"),
    [
        (23, None, {}, None),
        (24, None, {}, "schedule"),
        (3, 2, {}, "drift"),
        (2, 1, {}, None),
        (3, -1, {}, None),
        (0, None, {"verdict": "failed"}, "retry"),
        (0, None, {"choices": {}}, "first"),
    ],
)
def test_a_refit_is_due_by_schedule_drift_failure_or_a_new_config(hours, drift, status, cause):
    order = job()
    status = Status(**{"until": 0, "choices": order.config.choices(), **status})
    progress = Progress(hours * HOUR, 9 * DAY, drift and drift * HOUR)
    assert why_due(order, status, progress) == cause
    assert why_due(order, status, progress._replace(watched=HOUR)) is None
    assert why_due(job(every="never"), status, progress) is None


@pytest.mark.parametrize(
    ("monitor", "refit", "message"),
    [
        ({}, {"model": "kmeans"}, "refits.a.model: choose"),
        ({}, {"evry": "1d"}, "did you mean 'every'"),
        ({}, {"window": "0s"}, "window must be more than zero"),
        ({}, {"memory_limit": "lots"}, "such as 500MB"),
        ({}, {"clusters": 0}, "1 to 30"),
        ({}, {"failures": "down"}, "failures is for cox"),
        ({}, {"model": "cox", "failures": "down"}, "covariates is missing"),
        ({}, {"model": "cox", "failures": "down", "covariates": "x"}, "needs type"),
        ({"key": None}, {}, "needs key"),
        ({"retention": {"history": "7d"}}, {}, "longer than retention.history"),
    ],
)
def test_a_wrong_refit_is_refused_with_its_fix(site, monitor, refit, message):
    site.configure(**monitor, refits={"a": {"model": "dmhp", **refit}})
    with pytest.raises(UsageError, match=message):
        load_config(site.config)


def test_history_is_kept_for_the_longest_window(site):
    site.configure(refits={"a": {"model": "dmhp", "window": "90d"}})
    assert load_config(site.config).monitors["errors"].retention.spans().history == 90 * DAY
