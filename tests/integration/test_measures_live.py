"""Measures and calendars in the service: on Kafka, across kill -9, and with shards."""

import json

import numpy as np
import pandas as pd
import pytest

from tests.integration.workers import Workers
from tests.monitor.running import PATIENCE, SETTINGS, START, outline
from tests.servers.process import wait_until
from tocsin import Monitor
from tocsin.units import MINUTE, format_instant, to_datetime

pytestmark = pytest.mark.xdist_group("kafka")

MINUTES, KEYS = 400, 12
FLAGS = {
    "exposure": {"count": "errors", "exposure": "requests", "direction": "up"},
    "value": {"value": "latency"},
    "counter": {"counter": "total"},
    "unknown": {"count": "errors", "holidays": "US"},
}


def instant(minute):
    return format_instant(to_datetime(START + minute * MINUTE))


@pytest.fixture(scope="module")
def rows():
    """Key 1 surges around the kill, key 2 while it is muted, and then all rise a little."""
    random, factors = np.random.default_rng(0), np.ones((MINUTES, KEYS))
    factors[195:205, 1], factors[260:270, 2], factors[340:350] = 4, 4, 1.3
    minutes, keys = np.indices(factors.shape).reshape(2, -1)
    errors = random.poisson(40 * factors)
    return pd.DataFrame(
        {
            "ts": START + minutes * MINUTE,
            "service": keys,
            "errors": np.where(random.random(errors.size) < 0.005, -1, errors.ravel()),
            "requests": 4000,
            "latency": random.gamma(40, factors).ravel() / 1000,
            "total": errors.cumsum(axis=0).ravel(),
        }
    )


@pytest.mark.parametrize(
    ("name", "shards"),
    [("counter", None), ("unknown", None), ("exposure", "partition"), ("value", "partition")],
)
def test_the_service_finds_what_replay_finds(tmp_path, kafka, postgres, rows, name, shards):
    calendar = tmp_path / "calendar.csv"
    calendar.write_text(f"start,end,name,action,service\n{instant(255)},{instant(275)},,mute,2\n")
    flags = {**FLAGS[name], "calendar": str(calendar)}
    workers = Workers(tmp_path, kafka, postgres, 2, shards=shards, **flags)
    site = workers.site()
    for stop, part in ((200, rows[: 200 * KEYS]), (MINUTES, rows[200 * KEYS :])):
        with kafka.producer(linger_ms=50) as producer:
            for row in part.to_dict("records"):
                producer.send(workers.topic, json.dumps(row).encode(), partition=row["service"] % 2)
        with site.process():
            site.wait_ready()
            if shards:
                workers.wait_for_watermark(START + (stop - 2) * MINUTE)
            else:
                site.wait_for("watermark_timestamp_seconds", (START + (stop - 2) * MINUTE) / 1e6)
            wanted = 1 if stop < MINUTES else 2
            wait_until(lambda n=wanted: len(workers.incidents()) >= n, "the incidents", PATIENCE)

    monitor = Monitor(
        name="errors",
        time="ts",
        key="service",
        bin="1m",
        false_alarms=SETTINGS.false_alarms,
        **flags,
    )
    replayed, found = outline(each.to_dict() for each in monitor.replay(rows)), workers.incidents()
    assert [each["key"] for each in found] == [{"service": "1"}, {}]
    if shards:
        # Each shard has its own share of the budget, so only the surge's own figures must agree.
        assert found[0]["observed"] == replayed[0]["observed"]
        assert instant(340) < found[1]["fired_at"] <= instant(350)
    else:
        assert found == replayed
