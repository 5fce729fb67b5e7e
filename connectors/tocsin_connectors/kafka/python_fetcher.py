"""Fetching with kafka-python."""

import traceback
from collections.abc import Mapping
from typing import Any

from kafka import KafkaConsumer, TopicPartition, errors

from tocsin_connectors.kafka.cluster import Cluster
from tocsin_connectors.kafka.fetching import Fetched, OffsetGoneError, Records

_OPTIONS = {
    "isolation_level": "read_committed",
    "auto_offset_reset": "none",
    "enable_auto_commit": False,
    "metrics_enabled": False,
    "fetch_max_wait_ms": 250,
    # A broker sends its first batch whatever the size; any lower limit could block a partition.
    "receive_message_max_bytes": 2**31 - 1,
}


class PythonFetcher:
    """A `Fetcher`."""

    def __init__(self, cluster: Cluster, topic: str, only_values: bool) -> None:
        self._topic, self._only_values = topic, only_values
        self._consumer = cluster.connect(KafkaConsumer, **_OPTIONS)
        self.positions: dict[int, int] = {}

    def assign(self, positions: Mapping[int, int]) -> None:
        """Read only these partitions, from these offsets."""
        # The library's pause() can park half-read records and never come back to them.
        self._consumer.assign([TopicPartition(self._topic, number) for number in positions])
        for number, offset in positions.items():
            self._consumer.seek(TopicPartition(self._topic, number), offset)
        self.positions = dict(positions)

    def poll(self, timeout: float, max_records: int) -> Fetched:
        """The next records, as soon as there are any."""
        try:
            polled = self._consumer.poll(timeout * 1000, max_records)
        except (errors.OffsetOutOfRangeError, errors.LogTruncationError):
            raise OffsetGoneError from None
        except Exception as error:
            if not _arose_in_unpacking(error):
                raise
            return Fetched(corrupt=[self._skip_damaged_record()])
        fetched = Fetched([self._columns(at.partition, records) for at, records in polled.items()])
        # The library's position has also moved past markers and aborted records.
        for number in self.positions:
            state = self._consumer._subscription.assignment[TopicPartition(self._topic, number)]
            self.positions[number] = state.position.offset
        return fetched

    def close(self) -> None:
        """Drop the connections."""
        self._consumer.close(autocommit=False)

    def _columns(self, partition: int, records: list[Any]) -> Records:
        whole = [] if self._only_values else records
        return Records(
            partition,
            offsets=[record.offset for record in records],
            values=[record.value for record in records],
            keys=[record.key for record in whole],
            timestamps=[record.timestamp for record in whole],
        )

    def _skip_damaged_record(self) -> tuple[int, int]:
        # Nothing public says which partition was being unpacked.
        unpacking = self._consumer._fetcher._next_partition_records
        where = unpacking.topic_partition
        offset = max(unpacking.next_fetch_offset, unpacking.fetch_offset)
        unpacking.drain()
        self._consumer.seek(where, offset + 1)
        self.positions[where.partition] = offset + 1
        return where.partition, offset


def _arose_in_unpacking(error: Exception) -> bool:
    """Each codec has its own exceptions, so a damaged batch is told by where they come from."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_code.co_name == "_unpack_records" for frame, _ in frames)
