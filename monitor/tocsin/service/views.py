"""Immutable pictures of a monitor, which its thread hands to the HTTP threads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from tocsin.config import MonitorConfig
from tocsin.engine import EngineStatus, KeyView
from tocsin.incident import Incident
from tocsin.refits.scheduler import Offer, Progress
from tocsin.service.shard import Shard
from tocsin.units import parse_span

NO_SHARD = ""
"""Marks a view that holds only the problems of a worker, whichever shards it runs."""


class BusyError(Exception):
    """A monitor cannot spare its engine now."""


class KeyReader(Protocol):
    """What the page asks of a monitor's engine."""

    @property
    def closed_until(self) -> int | None:
        """The end of the last closed bin."""

    def search(self, text: str, most: int) -> list[dict[str, str]]:
        """Keys that hold the text."""

    def trace(self, key: dict[str, str], bins: int) -> dict[str, Any] | None:
        """A key's last closed bins, if it is known."""


@dataclass(frozen=True)
class Committed:
    """A shard as of a checkpoint, so that no crash takes back what was shown."""

    events: int
    incidents: int
    gaps: int
    rejected: Mapping[str, int]
    held: int
    watermark: int | None
    newest: int | None
    waits_for_current_events: bool
    """The wall clock is not moving time, because all events so far are old."""
    engine: EngineStatus
    notable: Sequence[KeyView]
    open_incidents: Sequence[Incident]
    withheld: frozenset[str]
    drift_at: int | None
    mutes: int = 0
    """Those that the engine knows of."""

    @classmethod
    def of(cls, shard: Shard) -> "Committed":
        """The shard as it stands."""
        ordering, engine = shard.ordering, shard.engine
        old = ordering.newest is not None and not ordering.live
        return cls(
            events=shard.events,
            incidents=shard.incidents,
            gaps=shard.gaps,
            rejected=dict(shard.rejects.totals),
            held=ordering.held,
            watermark=ordering.watermark,
            newest=ordering.newest,
            waits_for_current_events=old and shard.config.clock == "wall",
            engine=engine.status(),
            notable=engine.notable(shard.config.notable_keys),
            open_incidents=shard.open_incidents(),
            withheld=frozenset(shard.pager.withheld),
            drift_at=shard.drift.found_at,
            mutes=len(shard.answered.mutes) if shard.answered else 0,
        )


@dataclass(frozen=True)
class MonitorView:
    """A monitor's last checkpoint and its present health. Times are microseconds."""

    name: str
    config: MonitorConfig
    committed: Committed
    shard: str | None = None
    """Which one, if this is only a shard of a monitor that several workers can run."""
    leads: bool = True
    """Whether this is the one process that shows the store and its outbox in its metrics."""
    started: bool = False
    problems: Mapping[str, str] = field(default_factory=dict)
    """The cause, for each of "source", "store" and "engine" that is failing."""
    lag: Mapping[int, int] = field(default_factory=dict)
    caught_up_at: int | None = None
    saved_at: int | None = None
    checkpoint_seconds: float = 0.0
    refits: Offer = field(default_factory=Offer)
    settled: bool = False
    """Whether this process has ever had all that the source held in a checkpoint."""

    def progress(self) -> Progress | None:
        """What decides whether a refit is due. None until the backlog has been read."""
        committed = self.committed
        if not self.settled or committed.watermark is None:
            return None
        watched = committed.engine.bins_closed * parse_span(self.config.bin)
        return Progress(committed.watermark, watched, committed.drift_at)
