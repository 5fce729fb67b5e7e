"""What goes into the store and comes out of it. Times are microseconds since 1970."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from numpy.typing import NDArray

from tocsin_connectors.batch import EventBatch

_DAY = 86_400_000_000

Status = Literal["pending", "standing", "delivered", "refused"]
"""A standing message was delivered, and is sent again and again while its incident is open."""


def now() -> int:
    """The wall clock."""
    return time.time_ns() // 1000


@dataclass(frozen=True)
class Reject:
    """A message that was set aside: unreadable, late, or stamped far ahead."""

    reason: str
    partition: int | None = None
    offset: int | None = None
    payload: bytes = b""
    """The store keeps the first 1,024 bytes."""
    detail: str = ""
    rejected_at: int = field(default_factory=now)


@dataclass(frozen=True)
class OutboxMessage:
    """News of an incident, for one destination."""

    destination: str
    """Its name, never its URL."""
    id: str
    """Stable. A message whose id the outbox already holds for this destination is dropped."""
    incident_id: str
    body: Mapping[str, Any]


@dataclass(frozen=True)
class OutboxRow:
    """A message as the outbox holds it."""

    number: int
    """Rises in the order of commits."""
    monitor: str
    message: OutboxMessage
    status: Status
    queued_at: int
    attempts: int
    """Those that failed."""
    settled_at: int | None
    error: str | None


@dataclass(frozen=True)
class Checkpoint:
    """All that one transaction commits for a shard of a monitor."""

    monitor: str
    state: Mapping[str, Any]
    """JSON: source positions, totals, settings. Replaces the state before."""
    arrays: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """Every array, changed or not: those left out are deleted. No object dtypes."""
    extends: bool = False
    """Instead, `arrays` join those that this `Store` last committed for the shard."""
    incidents: Sequence[Mapping[str, Any]] = ()
    """New and changed incidents in their JSON form. Of several with one id the last counts."""
    traces: Mapping[tuple[str, str], Mapping[str, Any]] = field(default_factory=dict)
    """JSON for charts, by incident id and kind of change."""
    outbox: Sequence[OutboxMessage] = ()
    history: Sequence[EventBatch] = ()
    """The events accepted since the last checkpoint."""
    rejects: Sequence[Reject] = ()
    tallies: Sequence[tuple[int, float | None] | tuple[int, float, float]] = ()
    """The shard's part of the monitor's total: a bin's start, and its events if it was observed."""
    shard: int = 0
    epoch: int = 0
    """What `Shards.claim` returned. A checkpoint of an earlier epoch is refused."""


@dataclass(frozen=True)
class Saved:
    """The last checkpoint of a shard."""

    state: dict[str, Any]
    arrays: dict[str, NDArray[Any]]
    """Writable, and the caller's own."""
    saved_at: int
    epoch: int


@dataclass(frozen=True)
class Document:
    """A small piece of JSON that belongs to a monitor, such as a refit's model."""

    body: Any
    version: int
    """1 at first, and one more with each save."""
    saved_at: int


@dataclass(frozen=True)
class Retention:
    """How long things are kept, in microseconds."""

    history: int = 30 * _DAY
    """Event time, counted back from the watermark."""
    incidents: int = 365 * _DAY
    """Since the incident was stored as resolved. See `pruning` for what else counts."""
    rejects: int = 7 * _DAY
    outbox: int = 7 * _DAY
    """Since the message was delivered or refused. Those of open incidents are kept."""
