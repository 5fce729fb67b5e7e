"""Reading a topic to its end."""

import time

from tests.servers.process import wait_until
from tocsin_connectors.kafka.fetching import Fetched
from tocsin_connectors.kafka.reader import KafkaReader

PATIENT = 60


def open_reader(kafka, topic, **options):
    return KafkaReader(kafka.address, topic, timeout=PATIENT, **options)


def is_caught_up(reader, since):
    return all((status.caught_up_at or 0) > since for status in reader.partitions().values())


def read_until(reader, condition):
    total = Fetched()

    def poll():
        for _ in range(20):
            fetched = reader.poll(0.05)
            total.records.extend(fetched.records)
            total.gaps.extend(fetched.gaps)
            total.corrupt.extend(fetched.corrupt)
            if condition():
                return True

    wait_until(poll, "the reader")
    return total


def read_all(reader):
    """All that the topic holds now. This leans on `caught_up_at`, so every test checks that too."""
    since = time.time()
    return read_until(reader, lambda: is_caught_up(reader, since))


def values(fetched, partition=0):
    return [v for part in fetched.records if part.partition == partition for v in part.values]
