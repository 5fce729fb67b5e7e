"""Raw records from every partition of a topic."""

import time
from collections import deque
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self

from kafka import OffsetSpec

from tocsin_connectors.errors import InputError
from tocsin_connectors.extras import needs
from tocsin_connectors.idling import Idling
from tocsin_connectors.kafka.cluster import Cluster, Topic, check_topic_name
from tocsin_connectors.kafka.fetching import Fetched, Fetcher, Gap, OffsetGoneError, Records
from tocsin_connectors.kafka.python_fetcher import PythonFetcher
from tocsin_connectors.kafka.security import KafkaSecurity
from tocsin_connectors.kafka.survey import Survey, Surveyor

_SURVEYS_KEPT = 120
# A client makes an object of each record. A few hundred stay in the processor's cache, and are
# gone before they set off the garbage collector.
_RECORDS_AT_ONCE = 500
# How long a broker may hold a fetch that finds nothing. It answers at once when a record comes. But
# a partition that is resumed must wait for the fetch of the others, so only a lone one holds long.
_FETCH_MS, _LONE_FETCH_MS = 250, 8000
_IDLE_SECONDS = 2.0


@dataclass(frozen=True)
class PartitionStatus:
    """How far one partition has been read."""

    position: int
    """The next offset to read."""
    end: int
    """The end of the log, when the broker last answered."""
    caught_up_at: float | None
    """Polls have returned all that the partition held at this wall-clock time (`time.time()`).

    It follows the clock by about a second while reading keeps up, on a busy partition as on an
    empty one. It stands still while the reader lags, is paused, is cut off, or waits for an open
    transaction. None until the end has been reached once.
    """

    @property
    def lag(self) -> int:
        """Offsets that are yet to be read."""
        return max(self.end - self.position, 0)


@dataclass(frozen=True)
class Share:
    """One partition of a topic that a consumer group reads."""

    partition: int
    surveyor: Surveyor
    commit: Callable[[Mapping[int, int]], None]
    """Only a member may commit the offsets of a group that has members."""


class KafkaReader:
    """Reads the committed records of all partitions of a topic. For use by one thread.

    It goes on from `bookmark` (see the method), or else from the earliest offsets. The constructor
    raises InputError, in about `timeout` seconds, for a broker that cannot be reached, a refused
    login or a missing topic. After that nothing raises: trouble shows in `problem`, and the reader
    recovers by itself. `group` only names where `commit` goes; the reader joins no group.

    With `share` it reads that one partition, and leaves the watching of the topic to its surveyor.
    `client` names the library that fetches. With `only_values`, keys and stamps may be left out.
    """

    def __init__(
        self,
        servers: str,
        topic: str,
        security: KafkaSecurity | None = None,
        *,
        bookmark: Mapping[str, Any] | None = None,
        group: str | None = None,
        timeout: float = 5.0,
        share: Share | None = None,
        client: str = "kafka-python",
        only_values: bool = False,
    ) -> None:
        check_topic_name(topic)
        self.topic = topic
        self.pressed = False
        """Whether the last poll never ran out of records."""
        self._new_fetcher, self._only_values = fetcher_class(client), only_values
        self._cluster = Cluster(servers, security, timeout)
        self._positions = _offsets_in(bookmark) if bookmark else {}
        self._topic_id: str | None = bookmark.get("topic_id") if bookmark else None
        self._caught_up_at: dict[int, float] = {}
        self._surveys: deque[Survey] = deque(maxlen=_SURVEYS_KEPT)
        self._gaps: list[Gap] = []
        self._problem: str | None = None
        self._fetcher: Fetcher | None = None
        self._opened_at = 0.0
        self._failures_seen = 0
        self._assigned: Topic | None = None
        self._paused: frozenset[int] = frozenset()
        self._share, self._idling = share, Idling(0, _IDLE_SECONDS)
        self._surveyor = share.surveyor if share else Surveyor(self._cluster, topic, group)
        self._bookmark = self._place()
        try:
            self._open()
        except Exception as error:
            self.close()
            raise self._cluster.explain(error, topic) from None
        if not self._gaps:
            self._bookmark = self._place()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def problem(self) -> str | None:
        """Why the topic cannot be read at present, or None."""
        return self._surveyor.problem or self._problem

    def poll(self, timeout: float = 0.25, max_records: int = 20_000) -> Fetched:
        """The records that come within `timeout` seconds, up to `max_records`.

        An idle share waits longer for its first.
        """
        fetched, self.pressed = Fetched(), False
        try:
            if fetcher := self._ready():
                self._idling.note(dict(self._positions))
                if self._share and self._idling.idle:
                    fetched = fetcher.poll(_IDLE_SECONDS, 1)
                    self._positions |= fetcher.positions
                else:
                    self._read(fetcher, fetched, time.monotonic() + timeout, max_records)
                self._note_progress()
                self._problem = None
            else:
                time.sleep(timeout)
        except OffsetGoneError:
            self._disconnect()  # Opening again finds the gap.
        except Exception as error:
            self._problem = str(self._cluster.explain(error, self.topic))
            self._disconnect()
            time.sleep(timeout)
        fetched.gaps.extend(self._gaps)
        self._gaps.clear()
        self._bookmark = self._place()
        return fetched

    def pause_only(self, paused: Collection[int]) -> None:
        """From the next poll on, read all partitions but these."""
        self._paused = frozenset(paused)

    def reread_whole(self, bookmark: Mapping[str, Any]) -> None:
        """Go back to a bookmark, and from there on give keys and stamps too."""
        self._disconnect()
        self._positions, self._topic_id = _offsets_in(bookmark), bookmark.get("topic_id")
        self._only_values, self._bookmark = False, self._place()
        self._caught_up_at.clear()

    def bookmark(self) -> dict[str, Any]:
        """JSON for a checkpoint: the place just after all that polls have returned."""
        return self._bookmark

    def partitions(self) -> dict[int, PartitionStatus]:
        """The state of every partition, empty ones too, as of the last poll."""
        ends = self._surveyor.latest.ends
        return {
            partition: PartitionStatus(
                position, max(ends.get(partition, 0), position), self._caught_up_at.get(partition)
            )
            for partition, position in self._positions.items()
        }

    def commit(self, bookmark: Mapping[str, Any]) -> None:
        """Show a saved bookmark to lag tools as the group's offsets. Never waits, never fails."""
        (self._share or self._surveyor).commit(_offsets_in(bookmark))

    def close(self) -> None:
        """Drop the connections."""
        self._disconnect()
        if not self._share:
            self._surveyor.close()

    def _place(self) -> dict[str, Any]:
        offsets = {str(partition): offset for partition, offset in self._positions.items()}
        return {"topic_id": self._topic_id, "offsets": offsets}

    def _ready(self) -> Fetcher | None:
        """Connect afresh after any trouble, since the topic or its brokers may be new ones."""
        problem, survey = self._surveyor.problem, self._surveyor.latest
        changed = survey.asked_at > self._opened_at and survey.topic != self._assigned
        if problem or changed or self._failures_seen != self._surveyor.failures:
            self._disconnect()
        if problem:
            return None
        fetcher = self._fetcher or self._open()
        wanted = {at: offset for at, offset in self._positions.items() if at not in self._paused}
        if wanted and wanted.keys() != fetcher.positions.keys():
            fetcher.assign(wanted)
        return fetcher if wanted else None

    def _open(self) -> Fetcher:
        self._failures_seen = self._surveyor.failures
        with self._cluster.connect() as admin:
            topic = self._cluster.describe(admin, self.topic)
            self._opened_at = time.time()
            numbers = [self._share.partition] if self._share else topic.partitions
            starts = self._cluster.offsets(admin, self.topic, numbers, OffsetSpec.EARLIEST)
            ends = self._cluster.offsets(admin, self.topic, numbers, OffsetSpec.LATEST)
        wait_ms = _LONE_FETCH_MS if self._share else _FETCH_MS
        self._fetcher = self._new_fetcher(self._cluster, self.topic, self._only_values, wait_ms)
        self._find_positions(topic, {number: (starts[number], ends[number]) for number in numbers})
        self._assigned = topic
        self._surveys.clear()
        return self._fetcher

    def _find_positions(self, topic: Topic, bounds: dict[int, tuple[int, int]]) -> None:
        """Keep the saved positions that still exist, and report the others as gaps."""
        identified = bool(topic.id and self._topic_id)
        recreated = identified and topic.id != self._topic_id
        positions = {}
        for partition, (start, end) in bounds.items():
            saved = self._positions.get(partition)
            gap = None
            if saved is None:
                saved = start
            elif recreated or (saved > end and not identified):
                gap = Gap(partition, "recreated", saved, start)
            elif saved > end:
                gap = Gap(partition, "truncated", saved, end)
            elif saved < start:
                gap = Gap(partition, "deleted", saved, start)
            positions[partition] = gap.resumed_at if gap else saved
            if gap:
                self._gaps.append(gap)
        self._positions, self._topic_id = positions, topic.id

    def _read(self, fetcher: Fetcher, fetched: Fetched, deadline: float, room: int) -> None:
        """Add to `fetched`, which stays in step with the positions whatever is raised."""
        parts: dict[int, Records] = {}
        self.pressed = True
        while room > 0:
            wanted = min(room, _RECORDS_AT_ONCE)
            # Nothing is waited for until all that is at hand has been taken.
            step = fetcher.poll(0 if self.pressed else max(deadline - time.monotonic(), 0), wanted)
            self.pressed &= sum(map(len, step.records)) == wanted
            for records in step.records:
                if records.partition in parts:
                    parts[records.partition].extend(records)
                else:
                    parts[records.partition] = records
                    fetched.records.append(records)
                room -= len(records)
            fetched.corrupt.extend(step.corrupt)
            self._positions |= fetcher.positions
            if time.monotonic() >= deadline:
                return

    def _note_progress(self) -> None:
        """See which surveyed ends have been reached."""
        latest = self._surveyor.latest
        if latest.topic == self._assigned and (
            not self._surveys or self._surveys[-1] is not latest
        ):
            self._surveys.append(latest)
        for partition, position in self._positions.items():
            for survey in reversed(self._surveys):
                if position >= survey.ends[partition]:
                    self._caught_up_at[partition] = survey.asked_at
                    break

    def _disconnect(self) -> None:
        fetcher, self._fetcher = self._fetcher, None
        if fetcher:
            fetcher.close()


def fetcher_class(client: str) -> Callable[[Cluster, str, bool, int], Fetcher]:
    """What fetches for "kafka-python" or "confluent". Raises InputError if it is not installed."""
    if client != "confluent":
        return PythonFetcher
    try:
        from tocsin_connectors.kafka.confluent_fetcher import ConfluentFetcher
    except ImportError:
        raise InputError(f"the confluent client {needs('confluent')}") from None
    return ConfluentFetcher


def _offsets_in(bookmark: Mapping[str, Any]) -> dict[int, int]:
    return {int(partition): offset for partition, offset in bookmark["offsets"].items()}
