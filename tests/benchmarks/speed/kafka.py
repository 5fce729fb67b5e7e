"""The whole service, from a Kafka topic to checkpointed incidents.

It has its defaults, history among them. All its threads count, from opening the store to closing
it. The broker's CPU counts for nobody.
"""

import json
import subprocess
import tempfile
import time
from collections import Counter
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
from kafka import KafkaConsumer, TopicPartition

from tests.benchmarks.speed import live, stream
from tests.benchmarks.speed.harness import QUIX_PYTHON, Figure, one_thread, require
from tests.monitor.running import Site, outline
from tocsin.engine import Engine
from tocsin.settings import Settings

BINS = 100
SURGES, EVENTS_IN_A_SURGE = 20, 60
QUIX_RECORDS = 200_000
PATIENCE = 600


def simulate(run):
    """The first fifth of the engine's stream, with some surges near its end."""
    keys = run.sized(stream.KEYS, least=SURGES)
    calm = stream.simulate(keys * BINS * stream.EVENTS // (stream.KEYS * stream.BINS), keys, BINS)
    surging = np.arange(SURGES).repeat(EVENTS_IN_A_SURGE)
    within = np.random.default_rng(1).random(len(surging))
    surges = stream.START + ((BINS - 30 + surging + within) * stream.BIN_WIDTH).astype(np.int64)
    times = np.concatenate([calm.time, surges]) // 1000 * 1000
    order = np.argsort(times, kind="stable")
    return stream.Stream(times[order], np.concatenate([calm.key, surging])[order])


def engine_alone(events, watermark):
    """The ids of the incidents that the service must find."""
    engine = Engine(Settings("errors", ("key",), stream.BIN))
    for batch in events.batches():
        engine.add(batch)
    return {change.incident.id for change in engine.advance(watermark)}


def serve(kafka, topic, client, records):
    """The watermark and the stored incidents, once every record is in a checkpoint."""
    with tempfile.TemporaryDirectory() as folder:
        site, deadline = Site(Path(folder)), time.monotonic() + PATIENCE
        site.configure(**live.monitor(kafka, topic, client))
        with site.service() as service:
            while (view := service.views()[0]).committed.events < records:
                require(not view.problems, f"the service failed: {view.problems}")
                require(time.monotonic() < deadline, "the service did not read all records")
                time.sleep(0.05)
            return view.committed.watermark, outline(service.store.incidents())


def poll_bare(kafka, topic, records):
    """It only counts what it gets: in no group, and with the library's metrics off."""
    consumer = KafkaConsumer(
        bootstrap_servers=kafka.address, auto_offset_reset="earliest", metrics_enabled=False
    )
    with closing(consumer):
        consumer.assign([TopicPartition(topic, number) for number in range(live.PARTITIONS)])
        seen, deadline = 0, time.monotonic() + PATIENCE
        while seen < records:
            require(time.monotonic() < deadline, "the bare loop did not read all records")
            seen += sum(map(len, consumer.poll(250).values()))


def quix_rate(kafka, topic, events):
    """Records a CPU-second on the topic's start, since the whole would take minutes."""
    require(QUIX_PYTHON.exists(), "no Quix Streams: run make bench")
    records = min(QUIX_RECORDS, len(events.time))
    with tempfile.TemporaryDirectory() as folder:
        script = Path(__file__).with_name("quix_counts.py")
        # -I keeps this folder's kafka.py off its path, and no variable may name another broker.
        command = [QUIX_PYTHON, "-I", script, kafka.address, topic, str(records), folder]
        done = subprocess.run(command, capture_output=True, text=True, env={}, timeout=PATIENCE)
    require(done.returncode == 0, done.stderr[-300:])
    result = json.loads(done.stdout)
    starts = events.time // stream.BIN_WIDTH * stream.BIN_WIDTH // 1000
    true = Counter(zip(events.key.tolist(), starts.tolist(), strict=True))
    right = [true[key, start] == count for key, start, count in result["windows"]]
    require(right and all(right), "Quix Streams counted other events")
    return records / result["cpu"]


def figure(client, peer, ours, theirs, at_least):
    detail = f"{ours:,.0f} against {theirs:,.0f} records a CPU-second"
    work = f"Kafka to checkpointed incidents, {client}"
    return Figure(work, f"times the rate of {peer}", ours / theirs, at_least, detail=detail)


@one_thread
def service(run):
    events = simulate(run)
    records = len(events.time)
    with live.broker() as kafka, live.new_topic(kafka) as topic:
        live.publish(kafka, topic, *events)
        serve(kafka, topic, "confluent", records)  # It loads the kernels, and warms the broker.
        python, confluent, bare = run.race(
            partial(serve, kafka, topic, "kafka-python", records),
            partial(serve, kafka, topic, "confluent", records),
            partial(poll_bare, kafka, topic, records),
            repeats=3,
            warm_up=False,
        )
        for watermark, incidents in (python.answer, confluent.answer):
            found = {incident["id"] for incident in incidents}
            require(found and found == engine_alone(events, watermark), "other incidents fired")
        loop, bare_rate = "a bare kafka-python poll loop", records / bare.cpu
        yield figure("kafka-python", loop, records / python.cpu, bare_rate, at_least=0.7)
        yield figure("confluent", loop, records / confluent.cpu, bare_rate, at_least=2.5)
        quix = quix_rate(kafka, topic, events)
        yield figure("confluent", "a Quix Streams window count", records / confluent.cpu, quix, 5)


ROWS = (service,)
