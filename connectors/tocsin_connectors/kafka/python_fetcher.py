"""Fetching with kafka-python."""

import traceback
from bisect import bisect_left
from collections import deque
from collections.abc import Mapping
from typing import Any

from kafka import KafkaConsumer, TopicPartition, errors

from tocsin_connectors.kafka.batches import fetch_whole_batches
from tocsin_connectors.kafka.cluster import Cluster
from tocsin_connectors.kafka.fetching import Fetched, OffsetGoneError, Records

_OPTIONS = {
    "isolation_level": "read_committed",
    "auto_offset_reset": "none",
    "enable_auto_commit": False,
    "metrics_enabled": False,
    # A broker sends its first batch whatever the size; any lower limit could block a partition.
    "receive_message_max_bytes": 2**31 - 1,
}
_BATCHES_AT_ONCE = 32


class PythonFetcher:
    """A `Fetcher`. Keys and stamps cost it next to nothing, so it gives them in any case."""

    def __init__(self, cluster: Cluster, topic: str, only_values: bool, wait_ms: int) -> None:
        self._topic = topic
        self._consumer = cluster.connect(KafkaConsumer, fetch_max_wait_ms=wait_ms, **_OPTIONS)
        fetch_whole_batches(self._consumer)
        self._waiting: deque[Records] = deque()
        self.positions: dict[int, int] = {}

    def assign(self, positions: Mapping[int, int]) -> None:
        """Read only these partitions, from these offsets."""
        # The library's pause() can park half-read records and never come back to them.
        self._consumer.assign([TopicPartition(self._topic, number) for number in positions])
        for number, offset in positions.items():
            self._consumer.seek(TopicPartition(self._topic, number), offset)
        self._waiting.clear()
        self.positions = dict(positions)

    def poll(self, timeout: float, max_records: int) -> Fetched:
        """The next records, as soon as there are any."""
        fetched = Fetched()
        while max_records:
            if not self._waiting:
                self._fetch(0 if fetched.records else timeout, fetched)
            if not self._waiting:
                break
            records = self._waiting.popleft()
            if len(records) > max_records:
                self._waiting.appendleft(records.take(slice(max_records, None)))
                records = records.take(slice(max_records))
            fetched.records.append(records)
            self.positions[records.partition] = records.offsets[-1] + 1
            max_records -= len(records)
        return fetched

    def close(self) -> None:
        """Drop the connections."""
        self._consumer.close(autocommit=False)

    def _fetch(self, timeout: float, fetched: Fetched) -> None:
        """Fill the queue of batches, which must be empty."""
        # The library's position has also moved past markers and aborted records.
        for where, state in self._consumer._subscription.assignment.items():
            self.positions[where.partition] = state.position.offset
        try:
            polled = self._consumer.poll(timeout * 1000, _BATCHES_AT_ONCE)
        except (errors.OffsetOutOfRangeError, errors.LogTruncationError):
            raise OffsetGoneError from None
        except Exception as error:
            if not _arose_in_unpacking(error):
                raise
            fetched.corrupt.append(self._skip_damaged_record())
            return
        for where, batches in polled.items():
            for batch in batches:
                records = _columns(where.partition, batch)
                # A fetch from the midst of a batch brings all of it.
                if seen := bisect_left(records.offsets, self.positions[where.partition]):
                    records = records.take(slice(seen, None))
                if records:
                    self._waiting.append(records)

    def _skip_damaged_record(self) -> tuple[int, int]:
        # Nothing public says which partition was being unpacked.
        unpacking = self._consumer._fetcher._next_partition_records
        where = unpacking.topic_partition
        offset = max(unpacking.next_fetch_offset, unpacking.fetch_offset)
        unpacking.drain()
        self._consumer.seek(where, offset + 1)
        self.positions[where.partition] = offset + 1
        return where.partition, offset


def _columns(partition: int, polled: Any) -> Records:
    if isinstance(polled.value, Records):
        return polled.value
    timestamp = -1 if polled.timestamp is None else polled.timestamp
    return Records(partition, [polled.offset], [polled.value], [polled.key], [timestamp])


def _arose_in_unpacking(error: Exception) -> bool:
    """Each codec has its own exceptions, so a damaged batch is told by where they come from."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_code.co_name == "_unpack_records" for frame, _ in frames)
