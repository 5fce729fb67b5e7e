"""All that a monitor remembers, and how what is read changes it. No clock and no I/O."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tocsin.config import MonitorConfig
from tocsin.engine import Engine
from tocsin.engine.memory import Memory, Recipe
from tocsin.engine.tallies import Tally
from tocsin.errors import UsageError
from tocsin.incident import Change, Incident
from tocsin.ordering import Admission, Ordering, Verdict
from tocsin.refits.adoption import Adoption, Drift, Prepared, Report
from tocsin.service.answers import Answered
from tocsin.service.paging import Pager
from tocsin.service.rejects import Rejects, explain_late
from tocsin.service.resuming import STATE_VERSION, fingerprint, refusal
from tocsin.service.sources import Piece, Read
from tocsin.units import MINUTE, SECOND, from_datetime, to_datetime
from tocsin_connectors.batch import EventBatch
from tocsin_connectors.store import Reject, Saved

_RECENT = 15 * MINUTE
CAUGHT_UP_WITHIN = 10 * SECOND
_MOST_BUFFERED_ROWS = 500_000


@dataclass
class Unsaved:
    """What has happened since the last checkpoint."""

    changes: list[Change] = field(default_factory=list)
    news: list[Change] = field(default_factory=list)
    """The changes to deliver."""
    history: list[EventBatch] = field(default_factory=list)
    rejects: list[Reject] = field(default_factory=list)
    gaps: list[str] = field(default_factory=list)
    tallies: list[Tally] = field(default_factory=list)
    reports: list[Report] = field(default_factory=list)
    adopted: bool = False
    """Whether a refit, a mute or a verdict has changed the engine."""
    rows: int = 0
    time_moved: bool = False


class Shard:
    """The unit of state, time and checkpoint. Raises UsageError if `saved` does not fit."""

    def __init__(self, name: str, config: MonitorConfig, saved: Saved | None) -> None:
        self.config = config
        self.settings = config.settings(name)
        state = saved.state if saved else {}
        self.events: int = state.get("events", 0)
        self.incidents: int = state.get("incidents", 0)
        self.gaps: int = state.get("gaps", 0)
        self.rejects = Rejects(config.columns(), state.get("rejected", {}))
        self.pager = Pager(state.get("withheld", ()))
        self.unsaved = Unsaved()
        self._history_span = config.retention.spans().history
        self._caught_up_since: int | None = None
        self.ordering = self._new_ordering()
        self._adoption = Adoption(self.settings.key, state.get("refits", {}))
        self.drift = Drift(state.get("drift_at"))
        self._differences: list[Change] = []
        self.answered: Answered | None = None
        self._taught: dict[str, str] = state.get("verdicts", {})
        if saved:
            self.ordering.restore(state["ordering"])
        try:
            self.memory = Memory(self._recipe(), saved.arrays if saved else {})
        except UsageError as error:
            raise refusal(name, error) from None

    @property
    def engine(self) -> Engine:
        """To read. Inputs go through `memory`."""
        return self.memory.engine

    def square_with(
        self, stored_open: Iterable[Incident], is_stored: Callable[[str], bool] = lambda id: False
    ) -> None:
        """Another release may replay inputs to other incidents. What the store holds stands.

        The next `feed` tells of those that are new, and of those whose key is forgotten.
        """
        stored = {incident.id: incident for incident in stored_open}
        mine = {incident.id for incident in self.open_incidents()}
        until = self.engine.closed_until or 0
        lost = [at for at in stored.values() if at.id not in mine and not self.engine.take_over(at)]
        self._differences = [Change("resolved", gone(at, until)) for at in lost]
        for incident in self.open_incidents():
            if incident.id in stored:
                continue
            if is_stored(incident.id):
                self.engine.dismiss(incident)
            else:
                self._differences.append(Change("fired", incident))

    def adopt(self, results: Mapping[str, Prepared]) -> None:
        """Use these results of refits from the next bin on. A restored shard needs them again."""
        if (reports := self._adoption.adopt(results, self.engine)) is not None:
            self.unsaved.reports += reports
            self.unsaved.adopted = self.memory.needs_snapshot = True

    def heed(self, answered: Answered) -> None:
        """Use these mutes and verdicts from the next bin on."""
        if answered is self.answered:
            return
        verdicts = {at.id: at.verdict["verdict"] for at in answered.judged if at.verdict}
        fresh = [at for at in answered.judged if self._taught.get(at.id) != verdicts[at.id]]
        for incident in fresh:
            self.engine.teach(incident, verdicts[incident.id])
        self.answered, self._taught = answered, verdicts
        if self.engine.mute(answered.mutes) or fresh:
            self.unsaved.adopted = self.memory.needs_snapshot = True

    def open_incidents(self) -> list[Incident]:
        """In order of firing, each with its key's cohorts."""
        return [self._adoption.named(incident) for incident in self.engine.open_incidents()]

    def feed(self, read: Read, now: int) -> None:
        """Take in what was read, and move time as far as that allows."""
        ordering, unsaved = self.ordering, self.unsaved
        ordering.track(read.partitions)
        for partition, cause in read.gaps:
            self._accept(ordering.mark_gap(partition))
            self.gaps += 1
            unsaved.gaps.append(cause)
        self.rejects.add(read.rejects)
        for piece in map(self._without_repeats, read.pieces):
            self._accept([ordering.admit(piece.batch, piece.partition, piece.offsets, now)])
        if read.problem:
            ordering.interrupted()
        else:
            self._accept(ordering.caught_up(read.caught_up, now))

        changes, self._differences = self._differences, []
        closed_until = self.engine.closed_until
        for until, observed in ordering.steps():
            changes += self.memory.step(until, observed)
            unsaved.time_moved = True
        if self.config.refits and self.engine.closed_until != closed_until:
            self.drift.watch(self.engine, closed_until)
        changes = [replace(at, incident=self._adoption.named(at.incident)) for at in changes]
        self.incidents += sum(change.kind == "fired" for change in changes)
        unsaved.changes += changes
        recent_from = self._recent_from(read, now)
        unsaved.news += self.pager.news(changes, recent_from, self.open_incidents)

    def partitions_to_pause(self) -> set[int]:
        """Those that must wait for slower ones, lest their events fill the memory."""
        ahead = self.ordering.ahead()
        crowded = ahead and self.engine.status().buffered_rows > _MOST_BUFFERED_ROWS
        return ahead if crowded else set()

    def take_unsaved(self) -> Unsaved:
        """Hand over what the next checkpoint must hold."""
        unsaved, self.unsaved = self.unsaved, Unsaved()
        unsaved.rejects = self.rejects.take()
        # A backfill outruns retention. With shards that counts from the slowest one's watermark.
        if self.ordering.watermark is not None and not self.config.shards:
            kept_from = self.ordering.watermark - self._history_span
            unsaved.history = [batch for batch in unsaved.history if batch.time.max() >= kept_from]
        return unsaved

    def state(self) -> dict[str, Any]:
        """The JSON part of a checkpoint. The rest comes from `memory`."""
        return {
            "version": STATE_VERSION,
            "config": fingerprint(self.config),
            "events": self.events,
            "incidents": self.incidents,
            "gaps": self.gaps,
            "rejected": dict(self.rejects.totals),
            "withheld": sorted(self.pager.withheld),
            "ordering": self.ordering.snapshot(),
            "refits": self._adoption.state(),
            "verdicts": self._taught,
            "drift_at": self.drift.found_at,
        }

    def _new_ordering(self) -> Ordering:
        return self.config.ordering()

    def _recipe(self) -> Recipe:
        return Recipe(self.settings)

    def _without_repeats(self, piece: Piece) -> Piece:
        if piece.ids is None or (first := self.memory.keep(piece.ids)).all():
            return piece
        self._refuse("duplicate", "an earlier message had the same id", piece, ~first)
        return Piece(piece.partition, piece.batch.take(first), piece.offsets[first])

    def _accept(self, admissions: Iterable[Admission]) -> None:
        for partition, rows, offsets, verdicts in admissions:
            piece = Piece(partition, rows, offsets)
            accepted = verdicts == Verdict.ACCEPTED
            batch = rows if accepted.all() else rows.take(accepted)
            if len(batch):
                refused = self.memory.add(batch)
                verdicts[np.flatnonzero(accepted)[refused]] = Verdict.LATE
                batch = batch.take(~refused) if refused.any() else batch
                self.events += batch.events
                self.unsaved.rows += len(batch)
                self.unsaved.history += [batch] if self._history_span else []
            if (late := verdicts == Verdict.LATE).any():
                reached = max(
                    filter(None, (self.ordering.newest, self.ordering.watermark)), default=None
                )
                why = explain_late(int(rows.time[late].min()), reached, self.ordering.lateness)
                self._refuse("late", why, piece, late)
            if (future := verdicts == Verdict.FUTURE).any():
                why = "its time is far ahead of the stream: check the sender's clock and time zone"
                self._refuse("future", why, piece, future)

    def _refuse(self, reason: str, why: str, piece: Piece, rows: NDArray[np.bool_]) -> None:
        partition = None if self.config.source.file else piece.partition
        self.rejects.add_events(reason, why, piece.batch.take(rows), partition, piece.offsets[rows])

    def _recent_from(self, read: Read, now: int) -> int | None:
        """The event time from which incidents are worth a page. None while reading a backlog."""
        if self.config.clock == "event":
            return np.iinfo(np.int64).min
        if (read.caught_up_at or 0) < now - CAUGHT_UP_WITHIN:
            self._caught_up_since = None
        elif self._caught_up_since is None:
            self._caught_up_since = now
        watermark = self.ordering.watermark
        if watermark is None or not self.ordering.live:
            return None
        recent = _RECENT + self.settings.bin_width
        # If the source stays caught up and time still trails, it is the senders that run behind.
        steady = (
            now - (self._caught_up_since or now) > 2 * self.ordering.idle_after + CAUGHT_UP_WITHIN
        )
        current = watermark >= now - self.ordering.lateness - recent
        return watermark - recent if current or steady else None


def gone(incident: Incident, instant: int) -> Incident:
    """The incident, closed because nothing watches it any longer."""
    end = to_datetime(max(instant, from_datetime(incident.fired_at)))
    return replace(incident, resolved_at=end, resolution="gone")
