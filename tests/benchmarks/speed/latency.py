"""From the broker's acknowledgement of the event that lets a bin close, to the webhook.

`tocsin run` first reads a backlog as fast as it can, which is full load. The same stream then goes
on at half that rate, with surges in every bin, while checkpoints and refits of DMHP go on. Event
time runs faster than the clock, so that a short run closes hundreds of bins.
"""

import json
import math
import tempfile
import time
from contextlib import closing
from datetime import datetime
from pathlib import Path

import numpy as np

from tests.benchmarks.speed import live, sender, stream
from tests.benchmarks.speed.harness import Figure, require
from tests.monitor.running import PATIENCE, Site
from tests.servers.webhook import Webhook
from tocsin.units import SECOND, from_datetime

BACKLOG_BINS = 100
EVENTS_IN_A_BIN, EVENTS_IN_A_SURGE = stream.EVENTS // stream.BINS, 60
LATENESS = 30 * SECOND
SECONDS, SURGES = 90, 800
SENT_AT_ONCE = 1000
REFIT = {"model": "dmhp", "clusters": 2, "every": "10m", "window": "10m", "notify": False}
MONITOR = {
    "lateness": "30s",
    # So many surges would otherwise raise the thresholds until few fired.
    "false_alarms": "1/1m",
    "refits": {"cohorts": REFIT},
}


def one_bin(number, surges):
    calm = stream.simulate(EVENTS_IN_A_BIN, bins=1, seed=number)
    surging = (np.arange(surges) + number * surges).repeat(EVENTS_IN_A_SURGE) % stream.KEYS
    rows = np.random.default_rng([number, 1]).choice(EVENTS_IN_A_BIN, len(surging), replace=False)
    calm.key[rows] = surging
    return calm.time + number * stream.BIN_WIDTH, calm.key


def full_load(site, records):
    """Records a second while the backlog is read, leaving out the start."""
    samples, deadline = [], time.monotonic() + PATIENCE
    site.wait_ready()
    while lag := site.metric("source_lag_messages"):
        require(time.monotonic() < deadline, "the service did not read the backlog")
        samples += [(time.monotonic(), lag)] if lag < 0.8 * records else []
        time.sleep(0.2)
    require(len(samples) > 1, "the backlog was read too soon to be timed")
    (began, before), (ended, after) = samples[0], samples[-1]
    return (before - after) / (ended - began)


def send_steadily(kafka, topic, rate, bins, surges):
    """By each bin's end, when the last of the events that it waited for was acknowledged."""
    acknowledged = {}
    due = began = time.monotonic()
    with closing(sender.Sender(kafka.address, topic)) as connection:
        for number in range(BACKLOG_BINS, BACKLOG_BINS + bins):
            times, keys = one_bin(number, surges)
            end, homes = stream.START + number * stream.BIN_WIDTH, keys % live.PARTITIONS
            later = times >= end + LATENESS
            closer = max(np.argmax(later & (homes == home)) for home in range(live.PARTITIONS))
            requests = sender.requests(live.messages(times, keys), homes, SENT_AT_ONCE)
            for place, batches in enumerate(requests):
                due += SENT_AT_ONCE / rate
                time.sleep(max(due - time.monotonic(), 0))
                connection.send(batches)
                if place == closer // SENT_AT_ONCE:
                    acknowledged[end] = time.time()
    took = time.monotonic() - began
    require(took < 1.05 * (due - began), f"the sender could not keep up {rate:,.0f} a second")
    return acknowledged


def refit_spells(site):
    """When each refit began and ended, by the log."""
    records = [json.loads(line) for line in site.log.read_text().splitlines() if line[:1] == "{"]
    edges = [each for each in records if each.get("event", "").startswith("refit_")]
    require(all(each["event"] != "refit_failed" for each in edges), "a refit failed")
    times = [datetime.fromisoformat(each["time"]).timestamp() for each in edges]
    return list(zip(times[::2], [*times[1::2], math.inf], strict=False))


def delays(webhook, acknowledged):
    """When the evidence for each incident was in Kafka, and how much later the webhook had it."""
    for request in webhook.requests:
        fired_at = from_datetime(datetime.fromisoformat(request.body["incident"]["fired_at"]))
        end = -(-fired_at // stream.BIN_WIDTH) * stream.BIN_WIDTH
        if request.body["kind"] == "fired" and end in acknowledged:
            yield acknowledged[end], request.received_at - acknowledged[end]


def measure(run, client):
    backlog = np.concatenate([one_bin(number, 0) for number in range(BACKLOG_BINS)], axis=1)
    with (
        live.broker() as kafka,
        live.new_topic(kafka) as topic,
        Webhook() as webhook,
        tempfile.TemporaryDirectory() as folder,
    ):
        live.publish(kafka, topic, *backlog)
        site = Site(Path(folder))
        notify = {"notify": {"webhook": [webhook.url]}}
        site.configure(notify, **live.monitor(kafka, topic, client, **MONITOR))
        with site.process() as process:
            rate = full_load(site, backlog.shape[1]) / 2
            site.wait_for("events_total", backlog.shape[1])
            bins = math.ceil(run.sized(SECONDS) * rate / EVENTS_IN_A_BIN)
            surges = math.ceil(run.sized(SURGES) / bins)
            acknowledged = send_steadily(kafka, topic, rate, bins, surges)
            site.wait_for("events_total", (BACKLOG_BINS + bins) * EVENTS_IN_A_BIN)
            site.wait_delivered()
            process.terminate()  # It ends its refit too.
            process.wait()
        starts, seconds = np.reshape([*delays(webhook, acknowledged)], (-1, 2)).T
        spells = refit_spells(site)
    refitting = [any(began <= at < ended for began, ended in spells) for at in starts]
    require(sum(refitting) >= run.sized(SURGES) / 4, f"only {sum(refitting)} fired during refits")
    detail = (
        f"{len(seconds):,} incidents in {len(set(starts))} bins, {sum(refitting):,} of them "
        f"during {len(spells)} refits, at {rate:,.0f} records a second; "
        f"median {np.median(seconds):.2f} s"
    )
    worst = max(np.percentile(each, 99) for each in (seconds, seconds[refitting]))
    work = f"Acknowledgement to webhook at half load, {client}"
    yield Figure(work, "seconds at the 99th percentile", worst, at_most=1, detail=detail)


def python(run):
    yield from measure(run, "kafka-python")


def confluent(run):
    yield from measure(run, "confluent")


ROWS = (python, confluent)
