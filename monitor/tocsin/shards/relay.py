"""Re-keying, first half: from one partition of the source to the shards that own its keys."""

import threading
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from tocsin.config import MonitorConfig
from tocsin.engine.hashing import hash_keys
from tocsin.service.sources import Piece, Read, open_partition
from tocsin_connectors.batch import EventBatch
from tocsin_connectors.errors import InputError
from tocsin_connectors.kafka.cluster import Cluster
from tocsin_connectors.kafka.reader import Share
from tocsin_connectors.kafka.survey import Surveyor
from tocsin_connectors.kafka.writer import KafkaWriter, Outgoing
from tocsin_connectors.store import Reject, Store, history

VERSION = 1
_LARGEST_RECORD = 900_000  # Topics take a megabyte by default.
_REJECTS_AT_ONCE, _REJECT_BYTES = 100, 1024
_SECONDS_BETWEEN_SAVES = 1.0
_PAUSE = 0.2


class Bundle(msgspec.Struct, frozen=True, kw_only=True):
    """A record of the intermediate topic, as MessagePack. It may come more than once."""

    version: int = VERSION
    life: int
    """When the monitor began. Records from before a reset have another."""
    topic_id: str | None
    partition: int
    partitions: int
    """Of the source, as are all offsets."""
    gap: str | None = None
    events: bytes = b""
    offsets: bytes = b""
    ids: bytes | None = None
    rejects: list[Reject] = []
    earlier: int = 0
    """How many events, or rejects, of this bundle's first message were in earlier bundles."""
    caught_up_at: int | None = None
    lag: int | None = None


@dataclass(frozen=True)
class Route:
    """What the relays and the shards of one monitor agree on."""

    name: str
    config: MonitorConfig
    store: Store
    life: int
    shards: int
    held_back: Callable[[], Collection[int] | None]
    """The source's partitions that must wait for the shards. None means all."""

    def cluster(self) -> Cluster:
        """Where both topics are."""
        return _cluster(self.config)


def create_intermediate_topic(config: MonitorConfig) -> None:
    """If it is missing, make it with as many partitions as the source. Raises InputError."""
    with closing(Surveyor(_cluster(config), config.source.only_topic, None)) as source:
        partitions = len(source.latest.topic.partitions)
    KafkaWriter(_cluster(config), config.rekey or "", partitions).close()


class Relay(threading.Thread):
    """Decodes one partition of the source, and writes each shard its events, at least once.

    It needs no fence: every relay sends an unbroken run from a place up to which all has been
    acknowledged, so a shard can drop repeats by their offsets.
    """

    def __init__(self, route: Route, partition: int, surveyor: Surveyor) -> None:
        super().__init__(name=f"relay-{route.name}-{partition}", daemon=True)
        self._route, self._partition, self._surveyor = route, partition, surveyor
        self._document = f"relays/{partition}"
        self.stopping = threading.Event()
        self.problem: str | None = None

    def run(self) -> None:
        """The thread's loop. After any trouble it starts over from its saved place."""
        while not self.stopping.is_set():
            try:
                self._follow()
            except Exception as error:
                known = isinstance(error, InputError)
                self.problem = str(error) if known else f"a relay failed: {type(error).__name__}"
                self.stopping.wait(_SECONDS_BETWEEN_SAVES)

    def _follow(self) -> None:
        route, saved_at, told = self._route, time.monotonic(), None
        found = route.store.document(route.name, self._document)
        saved = found.body["bookmark"] if found and found.body["life"] == route.life else None
        share = Share(self._partition, self._surveyor, commit=lambda _: None)
        with (
            closing(open_partition(route.config, saved, share)) as source,
            KafkaWriter(route.cluster(), route.config.rekey or "", route.shards) as writer,
        ):
            while not self.stopping.is_set():
                held_back = route.held_back()
                if held_back is None or self._partition in held_back:
                    self.stopping.wait(_PAUSE)
                    continue
                read, bookmark = source.read(()), source.bookmark()
                due = time.monotonic() - saved_at >= _SECONDS_BETWEEN_SAVES
                news = due and (read.caught_up_at, read.lag) != told
                writer.write(self._records(read, bookmark, with_progress=news))
                self.problem = read.problem
                if due:
                    saved_at, told = time.monotonic(), (read.caught_up_at, read.lag)
                if due and bookmark != saved:
                    body = {"life": route.life, "bookmark": bookmark}
                    route.store.save_document(route.name, self._document, body)
                    saved = bookmark

    def _unit(self, batch: EventBatch) -> tuple[pa.Array, ...]:
        """What must keep to one shard: a group, whose column is one of the key's, or else a key."""
        return tuple(batch.key[at] for at in self._grouped_by) or batch.key

    @cached_property
    def _grouped_by(self) -> list[int]:
        columns = self._route.config.columns()
        return [columns.key.index(name) for name in columns.group]

    def _records(
        self, read: Read, bookmark: dict[str, Any], with_progress: bool
    ) -> Iterator[Outgoing]:
        shards, own = self._route.shards, self._partition % self._route.shards
        blank = Bundle(
            life=self._route.life,
            topic_id=bookmark["topic_id"],
            partition=self._partition,
            partitions=len(self._surveyor.latest.topic.partitions),
        )
        for _, cause in read.gaps:
            yield from (_record(blank, shard, gap=cause) for shard in range(shards))
        for piece in read.pieces:
            # The low bits place a key in its engine's table, and must differ within a shard.
            homes = (hash_keys(self._unit(piece.batch)) >> np.uint64(32)) % np.uint64(shards)
            order = np.argsort(homes, kind="stable")
            found, firsts = np.unique(homes[order], return_index=True)
            for shard, rows in zip(found.tolist(), np.split(order, firsts[1:]), strict=False):
                yield from _events(blank, shard, piece, rows)
        rejects = sorted(map(_cut, read.rejects), key=lambda reject: reject.offset or 0)
        offsets = [reject.offset or 0 for reject in rejects]
        for first in range(0, len(rejects), _REJECTS_AT_ONCE):
            some, earlier = rejects[first : first + _REJECTS_AT_ONCE], _earlier(offsets, first)
            yield _record(blank, own, rejects=some, earlier=earlier)
        for shard in range(shards if with_progress else 0):
            lag = read.lag.get(self._partition) if shard == own else None
            yield _record(blank, shard, caught_up_at=read.caught_up_at, lag=lag)


def _cluster(config: MonitorConfig) -> Cluster:
    return Cluster(config.source.kafka or "", config.source.security, timeout=5)


def _events(
    blank: Bundle, shard: int, piece: Piece, rows: Any, earlier: int = 0
) -> Iterator[Outgoing]:
    record = _record(
        blank,
        shard,
        events=history.to_bytes(piece.batch.take(rows)),
        offsets=piece.offsets[rows].astype("<i8").tobytes(),
        ids=None if piece.ids is None else piece.ids[rows].astype("<u8").tobytes(),
        earlier=earlier,
    )
    if len(record.value) <= _LARGEST_RECORD or len(rows) == 1:
        yield record
        return
    offsets, half = piece.offsets[rows], len(rows) // 2
    yield from _events(blank, shard, piece, rows[:half], earlier)
    earlier = _earlier(offsets, half) + (earlier if offsets[half] == offsets[0] else 0)
    yield from _events(blank, shard, piece, rows[half:], earlier)


def _earlier(offsets: Any, row: int) -> int:
    """How many rows before this one come from the same message."""
    return row - int(np.searchsorted(offsets, offsets[row]))


def _record(blank: Bundle, shard: int, **contents: Any) -> Outgoing:
    return Outgoing(None, msgspec.msgpack.encode(msgspec.structs.replace(blank, **contents)), shard)


def _cut(reject: Reject) -> Reject:
    detail = reject.detail[:_REJECT_BYTES].encode(errors="replace").decode()
    return replace(reject, payload=reject.payload[:_REJECT_BYTES], detail=detail)
