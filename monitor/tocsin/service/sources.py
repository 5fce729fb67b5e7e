"""Kafka topics and followed files behind one interface."""

import operator
import time
from bisect import bisect_right
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce
from itertools import chain, pairwise, starmap
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from tocsin.config import MonitorConfig
from tocsin.units import SECOND
from tocsin_connectors.batch import EventBatch
from tocsin_connectors.decode import Avro, Decoder, RegistryUnavailable
from tocsin_connectors.errors import InputError
from tocsin_connectors.files.follow import FollowedFile
from tocsin_connectors.kafka.fetching import Fetched, Records
from tocsin_connectors.kafka.reader import KafkaReader, Share, fetcher_class
from tocsin_connectors.store import Reject
from tocsin_connectors.store.records import now

_WAIT_SECONDS = 0.05
_RETRY_SECONDS = 1.0


class Piece(NamedTuple):
    """The next events of one partition."""

    partition: int
    batch: EventBatch
    offsets: NDArray[np.int64]
    """In a file, line numbers."""
    ids: NDArray[np.uint64] | None = None


@dataclass
class Read:
    """What one look at a source brought."""

    partitions: Collection[int] = ()
    """All that it has, empty ones too."""
    gaps: list[tuple[int, str]] = field(default_factory=list)
    """Partitions that lost messages before these pieces, and how."""
    pieces: list[Piece] = field(default_factory=list)
    rejects: list[Reject] = field(default_factory=list)
    caught_up: Mapping[int, int] = field(default_factory=dict)
    """All that a partition held at this wall-clock time has now been returned."""
    lag: Mapping[int, int] = field(default_factory=dict)
    """What is yet to be read: offsets, or the bytes of a file."""
    problem: str | None = None
    pressed: bool = False
    """More is waiting to be read."""

    @property
    def caught_up_at(self) -> int | None:
        """The same as `caught_up`, for the whole source."""
        whole = self.caught_up and len(self.caught_up) == len(self.partitions)
        return min(self.caught_up.values()) if whole else None


class Source(Protocol):
    """Used by one thread. Trouble shows in `Read.problem`, and passes by itself."""

    def read(self, paused: Collection[int]) -> Read:
        """The next events, if possible none of the paused partitions. Waits a moment for them."""

    def bookmark(self) -> dict[str, Any]:
        """JSON for the place just after all that has been returned."""

    def committed(self) -> None:
        """The present bookmark is in the store."""

    def close(self) -> None:
        """Let go of files and connections."""


SourceOpener = Callable[[str, MonitorConfig, dict[str, Any] | None], Source]


def require_extras(config: MonitorConfig) -> None:
    """Raise InputError if the source needs a package that is missing: no waiting mends that."""
    fetcher_class(config.source.client or "kafka-python")
    _avro(config)


def open_source(name: str, config: MonitorConfig, bookmark: dict[str, Any] | None) -> Source:
    """A monitor's source, from a bookmark or from its start. Raises InputError."""
    if config.source.file:
        return _FileSource(Path(config.source.file), config, bookmark)
    return _KafkaSource(config, bookmark, group=config.source.group or f"tocsin-{name}")


def open_partition(config: MonitorConfig, bookmark: dict[str, Any] | None, share: Share) -> Source:
    """As `open_source`, for one partition of the monitor's topic."""
    return _KafkaSource(config, bookmark, share=share)


def _avro(config: MonitorConfig) -> Avro | None:
    schema, registry = config.source.avro_schema, config.source.avro_registry
    return Avro(schema, registry) if schema or registry else None


class _FileSource:
    def __init__(self, path: Path, config: MonitorConfig, bookmark: dict[str, Any] | None) -> None:
        self._path = path
        self._file = FollowedFile(path, config.columns(), bookmark)

    def read(self, paused: Collection[int]) -> Read:
        asked_at = now()
        try:
            lines = self._file.poll()
            if lines is None and not self._path.exists():
                raise InputError(f"the file {self._path} does not exist")
        except InputError as error:
            time.sleep(_WAIT_SECONDS)
            return Read([0], problem=str(error))
        read = Read([0], lag={0: self._file.backlog})
        if lines is None:
            read.caught_up = {0: asked_at}
            time.sleep(_WAIT_SECONDS)
            return read
        decoded = lines.decoded
        read.pieces.append(Piece(0, decoded.batch, decoded.rows, decoded.ids))
        read.rejects = [
            Reject(fault.reason, None, fault.index, text, fault.detail)
            for fault, text in zip(decoded.rejections, lines.rejected_text, strict=True)
        ]
        if lines.gap:
            read.gaps.append((0, f"{self._path} was replaced or cut short, perhaps unread"))
        return read

    def bookmark(self) -> dict[str, Any]:
        return self._file.position

    def committed(self) -> None:
        """Nobody else keeps a file's place."""

    def close(self) -> None:
        self._file.close()


class _KafkaSource:
    def __init__(self, config: MonitorConfig, bookmark: dict[str, Any] | None, **role: Any) -> None:
        source = config.source
        self._decoder = Decoder(config.columns(), _avro(config))
        self._reader = KafkaReader(
            source.kafka or "",
            source.topic or "",
            source.security,
            bookmark=bookmark,
            client=source.client or "kafka-python",
            only_values=not self._decoder.reads_records,
            **role,
        )
        self._bookmark = self._reader.bookmark()
        self._undecoded: Fetched | None = None

    def read(self, paused: Collection[int]) -> Read:
        self._reader.pause_only(paused)
        fetched = self._undecoded = self._undecoded or self._reader.poll(_WAIT_SECONDS)
        partitions = self._reader.partitions()
        lag = {number: status.lag for number, status in partitions.items()}
        read = Read(list(partitions), lag=lag, problem=self._reader.problem)
        try:
            if fetched.records:
                self._decode(fetched.records, read)
        except RegistryUnavailable as error:
            time.sleep(_RETRY_SECONDS)
            return Read(list(partitions), lag=lag, problem=str(error))
        self._undecoded, self._bookmark = None, self._reader.bookmark()
        read.pressed = self._reader.pressed
        read.gaps = [(gap.partition, str(gap)) for gap in fetched.gaps]
        read.rejects += [
            Reject("corrupt", partition, offset, detail="the record cannot be unpacked")
            for partition, offset in fetched.corrupt
        ]
        read.caught_up = {
            number: round(status.caught_up_at * SECOND)
            for number, status in partitions.items()
            if status.caught_up_at is not None
        }
        return read

    def bookmark(self) -> dict[str, Any]:
        return self._bookmark

    def committed(self) -> None:
        self._reader.commit(self._bookmark)

    def close(self) -> None:
        self._reader.close()

    def _decode(self, parts: list[Records], read: Read) -> None:
        """All partitions at once, since a call costs as much as a thousand messages."""
        values = _joined(part.values for part in parts)
        decoded = self._decoder.decode(
            values,
            _joined(part.keys for part in parts) or None,
            _joined(part.timestamps for part in parts) or None,
        )
        offsets = np.fromiter(chain.from_iterable(part.offsets for part in parts), np.int64)
        ends = np.cumsum([len(part) for part in parts])
        cuts = pairwise([0, *np.searchsorted(decoded.rows, ends).tolist()])
        for part, rows in zip(parts, starmap(slice, cuts), strict=True):
            ids = None if decoded.ids is None else decoded.ids[rows]
            batch = decoded.batch.take(rows)
            read.pieces.append(Piece(part.partition, batch, offsets[decoded.rows[rows]], ids))
        for row, reason, why in decoded.rejections:
            partition = parts[bisect_right(ends, row)].partition
            payload = values[row] or b""
            read.rejects.append(Reject(reason, partition, int(offsets[row]), payload, why))


def _joined(lists: Iterable[list[Any]]) -> list[Any]:
    return reduce(operator.iadd, lists, [])
