"""What the Kafka and latency rows share: a broker, and events as JSON records."""

import os
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from tests.servers.kafka import Kafka, KafkaBroker

PARTITIONS = 4


@contextmanager
def broker():
    """The cluster that TOCSIN_TEST_KAFKA names, or else a broker of the benchmark's own."""
    if address := os.environ.get("TOCSIN_TEST_KAFKA"):
        yield Kafka(address)
        return
    with tempfile.TemporaryDirectory() as folder, KafkaBroker(Path(folder)) as own:
        yield own


@contextmanager
def new_topic(kafka):
    topic = kafka.create_topic(PARTITIONS)
    try:
        yield topic
    finally:
        with kafka.admin() as admin:
            admin.delete_topics([topic])


def messages(times, keys):
    """Such as {"ts":"2026-01-05T00:00:00.003Z","key":"1519"}."""
    stamps = pa.array(times // 1000, pa.timestamp("ms")).cast(pa.string())
    parts = '{"ts":"', pc.replace_substring(stamps, " ", "T"), 'Z","key":"'
    return pc.binary_join_element_wise(*parts, pa.array(keys).cast(pa.string()), '"}', "")


def publish(kafka, topic, times, keys):
    """Write keyed records, stamped with their events' times."""
    from confluent_kafka import Producer

    options = {"enable.idempotence": True, "enable.metrics.push": False, "log_level": 0}
    producer = Producer({"bootstrap.servers": kafka.address, **options})
    for first in range(0, len(times), 50_000):
        part = slice(first, first + 50_000)
        stamps = (times[part] // 1000).tolist()
        texts = messages(times[part], keys[part]).tolist()
        for text, key, stamp in zip(texts, keys[part].tolist(), stamps, strict=True):
            producer.produce(topic, text, str(key), key % PARTITIONS, timestamp=stamp)
        producer.flush()


def monitor(kafka, topic, client, **changes):
    """The fields of a monitor that reads those records."""
    source = {"kafka": kafka.address, "topic": topic, "client": client}
    return {"source": source, "key": "key", "false_alarms": None, **changes}
