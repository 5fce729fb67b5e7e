"""Membership of a consumer group, apart from reading."""

import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from kafka import KafkaConsumer, OffsetAndMetadata, TopicPartition, errors
from kafka.coordinator.assignors.cooperative_sticky import CooperativeStickyAssignor

from tocsin_connectors.idling import Idling
from tocsin_connectors.kafka.cluster import Cluster, Topic, check_topic_name
from tocsin_connectors.kafka.reader import Share
from tocsin_connectors.kafka.security import KafkaSecurity
from tocsin_connectors.kafka.survey import Surveyor

HEARTBEAT_SECONDS = 1.0
_PAUSE, _IDLE_PAUSE = 0.1, 1.0
_REQUEST_SECONDS = 5.0


class Member:
    """Learns from a group which partitions are this process's. May be used from any thread.

    The member has a thread of its own and fetches nothing, so however long a partition takes to
    restore, no heartbeat or rebalance waits for it. Kafka gives its partitions away once it has
    been silent for `timeout` seconds. It may hear of that late, so whatever a reader writes must
    be fenced by other means.

    The constructor raises InputError if the topic cannot be reached. Nothing joins before `join`.
    """

    def __init__(
        self, servers: str, topic: str, security: KafkaSecurity | None, group: str, timeout: float
    ) -> None:
        check_topic_name(topic)
        self._cluster = Cluster(servers, security, _REQUEST_SECONDS)
        self._name, self._group, self._timeout = topic, group, timeout
        self._surveyor = Surveyor(self._cluster, topic, None)
        self._consumer: Any = None
        self._assigned: frozenset[int] = frozenset()
        self._polled_at = 0.0
        self._offsets: dict[int, int] = {}
        self._problem: str | None = None
        self._leaving = threading.Event()
        self._thread = threading.Thread(target=self._run, name="tocsin-group", daemon=True)

    @property
    def topic(self) -> Topic:
        """The topic as last seen."""
        return self._surveyor.latest.topic

    @property
    def partitions(self) -> frozenset[int]:
        """Those assigned. None after a stall so long that the group may have moved on."""
        return frozenset() if self._has_stalled() else self._assigned

    @property
    def problem(self) -> str | None:
        """Why the group or the topic cannot be reached at present, or None."""
        return self._surveyor.problem or self._problem

    def join(self) -> None:
        """Begin to take part."""
        self._thread.start()

    def share(self, partition: int) -> Share:
        """What a reader of that partition needs."""
        return Share(partition, self._surveyor, self._note_offsets)

    def close(self) -> None:
        """Leave the group, so that the others take over at once."""
        self._leaving.set()
        if self._thread.is_alive():
            self._thread.join(2 * _REQUEST_SECONDS)
        self._surveyor.close()

    def _note_offsets(self, offsets: Mapping[int, int]) -> None:
        self._offsets.update(offsets)

    def _has_stalled(self) -> bool:
        return time.monotonic() - self._polled_at > self._timeout

    def _run(self) -> None:
        idling = Idling(_PAUSE, _IDLE_PAUSE)
        while not self._leaving.wait(idling.pause):
            try:
                if self._has_stalled():
                    self._disconnect()
                self._poll()
                idling.note((self._assigned, dict(self._offsets)))
                self._commit()
            except Exception as error:
                self._problem = self._explain(error)
                self._disconnect()
                self._leaving.wait(HEARTBEAT_SECONDS)
        with suppress(errors.KafkaError):
            self._commit()
        self._disconnect()

    def _poll(self) -> None:
        self._consumer = self._consumer or self._connect()
        began = time.monotonic()
        # The consumer's own poll would fetch records too.
        if self._consumer._coordinator.poll(timeout_ms=1000):
            self._problem = None
        self._assigned = frozenset(where.partition for where in self._consumer.assignment())
        self._polled_at = began

    def _connect(self) -> Any:
        consumer = self._cluster.connect(
            KafkaConsumer,
            group_id=self._group,
            partition_assignment_strategy=[CooperativeStickyAssignor],
            session_timeout_ms=round(self._timeout * 1000),
            heartbeat_interval_ms=round(HEARTBEAT_SECONDS * 1000),
            max_poll_interval_ms=round(self._timeout * 1000),
            enable_auto_commit=False,
            metrics_enabled=False,
        )
        consumer.subscribe([self._name])
        consumer.partitions_for_topic(self._name)  # A leader that knows none assigns none.
        return consumer

    def _commit(self) -> None:
        offsets = {number: self._offsets.pop(number) for number in list(self._offsets)}
        mine = {
            TopicPartition(self._name, number): OffsetAndMetadata(offset, "", -1)
            for number, offset in offsets.items()
            if number in self._assigned
        }
        if mine:
            self._consumer.commit_async(mine)

    def _explain(self, error: Exception) -> str:
        if isinstance(error, errors.InvalidSessionTimeoutError):
            return (
                f"Kafka does not allow a group timeout of {self._timeout:g} s: keep it between the "
                "brokers' group.min.session.timeout.ms and group.max.session.timeout.ms"
            )
        if isinstance(error, errors.InconsistentGroupProtocolError):
            return f"another program uses the consumer group {self._group!r}: name another group"
        if isinstance(error, errors.GroupAuthorizationFailedError):
            return f"Kafka denies this user the group {self._group!r}: grant it in the ACLs"
        return str(self._cluster.explain(error, self._name))

    def _disconnect(self) -> None:
        consumer, self._consumer, self._assigned = self._consumer, None, frozenset()
        if consumer:
            with suppress(errors.KafkaError):
                consumer.close(autocommit=False, timeout_ms=_REQUEST_SECONDS * 1000)
