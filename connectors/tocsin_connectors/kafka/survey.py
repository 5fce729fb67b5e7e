"""A thread that watches a topic from the side, so that reading never waits on these requests."""

import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from kafka import OffsetAndMetadata, OffsetSpec, TopicPartition, errors

from tocsin_connectors.idling import Idling
from tocsin_connectors.kafka.cluster import Cluster, Topic

_PAUSE, _IDLE_PAUSE = 0.5, 2.0


@dataclass(frozen=True)
class Survey:
    """Where a topic's partitions ended at one moment."""

    asked_at: float
    """The wall clock just before the cluster was asked."""
    topic: Topic
    ends: dict[int, int]
    """The offset after the last record, whether or not its transaction has been committed."""


class Surveyor:
    """Surveys a topic twice a second unless it is idle, and passes offsets on to a group.

    The first survey is made at once, and raises InputError if it fails.
    """

    def __init__(self, cluster: Cluster, topic: str, group: str | None) -> None:
        self._cluster = cluster
        self._topic = topic
        self._group = group
        self._admin: Any = None
        self._wanted: Mapping[int, int] = {}
        self._committed: Mapping[int, int] = {}
        self._stopping = threading.Event()
        self.problem: str | None = None
        """Why the last survey failed."""
        self.failures = 0
        try:
            self.latest = self._survey()
        except Exception as error:
            self._disconnect()
            raise cluster.explain(error, topic) from None
        self._thread = threading.Thread(target=self._run, name="tocsin-survey", daemon=True)
        self._thread.start()

    def commit(self, offsets: Mapping[int, int]) -> None:
        """Have these offsets committed soon, in place of any that are still waiting."""
        self._wanted = dict(offsets)

    def close(self) -> None:
        """Stop, giving the last commit a moment to go out."""
        self._stopping.set()
        self._thread.join(2)

    def _run(self) -> None:
        idling = Idling(_PAUSE, _IDLE_PAUSE)
        while not self._stopping.wait(idling.pause):
            try:
                self.latest = self._survey()
                self.problem = None
            except Exception as error:
                self.problem = str(self._cluster.explain(error, self._topic))
                self.failures += 1
                self._disconnect()
            self._commit()
            idling.note((self.latest.ends, self.failures, self._wanted))
        self._commit()
        self._disconnect()

    def _survey(self) -> Survey:
        self._admin = self._admin or self._cluster.connect()
        asked_at = time.time()
        topic = self._cluster.describe(self._admin, self._topic)
        ends = self._cluster.offsets(self._admin, self._topic, topic.partitions, OffsetSpec.LATEST)
        return Survey(asked_at, topic, ends)

    def _commit(self) -> None:
        wanted = self._wanted
        if not self._group or not self._admin or wanted == self._committed:
            return
        offsets = {
            TopicPartition(self._topic, partition): OffsetAndMetadata(offset, "", -1)
            for partition, offset in wanted.items()
        }
        try:
            outcomes = self._admin.alter_group_offsets(self._group, offsets).values()
        except errors.KafkaError as error:
            outcomes = [type(error)]
        if errors.NotCoordinatorError in outcomes:
            self._disconnect()  # The client would keep asking the old coordinator.
        if not any(issubclass(outcome, errors.RetriableError) for outcome in outcomes):
            self._committed = wanted

    def _disconnect(self) -> None:
        admin, self._admin = self._admin, None
        if admin:
            admin.close()
