"""The thread that runs one monitor.

The order of a commit:

1. One transaction holds the source's bookmark, the state (a snapshot, or the inputs since the last
   one), incidents, the outbox, history and rejects. Nothing is read until it has succeeded, unless
   it holds a large snapshot: that is copied, and written while reading goes on.
2. Delivery is woken, and the checkpoint is shown in metrics, pages and the log.
3. The source hears of it: Kafka's group offsets only follow, for lag tools.

A crash before 1 takes the monitor back to the last checkpoint, whose events it reads again with
the same result. A crash after 1 loses nothing, because delivery works from the outbox.
"""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from tocsin.config import MonitorConfig
from tocsin.delivery import Delivery
from tocsin.incident import Change, Incident
from tocsin.refits.scheduler import Scheduler
from tocsin.service.answers import AnswerCache
from tocsin.service.commits import Commit, SpareMemory
from tocsin.service.journal import Journal
from tocsin.service.pacing import Pacing
from tocsin.service.resuming import resumable, stored_spellings
from tocsin.service.shard import CAUGHT_UP_WITHIN, Shard, Unsaved, gone
from tocsin.service.sources import SPELLINGS, Read, Source, SourceOpener
from tocsin.service.views import BusyError, Committed, KeyReader, MonitorView
from tocsin_connectors.errors import InputError
from tocsin_connectors.store import Checkpoint, FencedError, OutboxMessage, Saved, Store, StoreError
from tocsin_connectors.store.records import now

_PRUNE_INTERVAL = 10.0
_PRUNE_ROWS = 100_000
_ROWS_AHEAD = 1_000_000  # of a commit that is still being written
_RETRY_PAUSE = 1.0
_SECONDS_TO_LEND = 5.0
_LONGEST_RESTART_PAUSE = 60.0


@dataclass(frozen=True)
class Context:
    """What the monitors of a process share."""

    store: Store
    delivery: Delivery
    refits: Scheduler
    answers: AnswerCache
    stopping: threading.Event
    page_url: str
    open_source: SourceOpener
    on_change: Callable[[Change], None]
    """Called, on the monitor's thread, for each change once it is committed."""


class Worker(threading.Thread):
    """Reads, feeds its shard and commits until the context says stop.

    Making one writes nothing. It raises UsageError if the saved state does not fit the config, and
    InputError if a monitor without state cannot reach its source: that is a wrong config more
    often than an outage.
    """

    _number = _epoch = 0

    def __init__(self, name: str, config: MonitorConfig, context: Context, reset: bool) -> None:
        super().__init__(name=f"monitor-{name}", daemon=True)
        self._monitor, self._config, self._context = name, config, context
        self._journal = Journal(name)
        self._source: Source | None = None
        self._engine_lock = threading.Lock()
        self._pacing = Pacing()
        self._failures = 0
        self._commit: Commit | None = None
        """One that is being written while reading goes on."""
        self._spare = SpareMemory()
        self._pruned_at = time.monotonic()
        self._restore(reset)
        self.view = MonitorView(name, config, Committed.of(self._shard))
        if self._bookmark is None:
            self._source = context.open_source(name, config, None)

    def run(self) -> None:
        """The thread's loop. After a fault of our own it starts over from the last checkpoint."""
        while not self._context.stopping.is_set():
            try:
                if self._failures:
                    self._restore(reset=self._bookmark is None)
                self._follow()
            except Exception as error:
                self._failures += 1
                self._report("engine", f"the monitor failed with {type(error).__name__}")
                self.close()
                pause = 2 ** min(self._failures, 16)
                self._context.stopping.wait(min(pause, _LONGEST_RESTART_PAUSE))
        self.close()

    def close(self) -> None:
        """Let go of the source."""
        if commit := self._commit:
            self._commit = None
            commit.wait()
        source, self._source = self._source, None
        if source:
            source.close()

    @contextmanager
    def engine(self) -> Iterator[KeyReader]:
        """Lend the engine to another thread, to read. The monitor waits meanwhile: be quick."""
        if not self._engine_lock.acquire(timeout=_SECONDS_TO_LEND):
            raise BusyError(f"monitor {self._monitor} is busy")
        try:
            yield self._shard.engine
        finally:
            self._engine_lock.release()

    def _restore(self, reset: bool) -> None:
        self._shard, saved = self._load(reset)
        self._bookmark: dict[str, Any] | None = saved.state["bookmark"] if saved else None
        self._began_at: int = saved.state["began_at"] if saved else now()
        self._stored_open: dict[str, Incident] = {}
        if saved:
            stored = self._context.store.incidents(self._monitor, is_open=True, shard=self._number)
            self._shard.square_with(
                map(Incident.from_dict, stored),
                lambda id: self._context.store.incident(id) is not None,
            )

    def _load(self, reset: bool) -> tuple[Shard, Saved | None]:
        name, store = self._monitor, self._context.store
        saved = None if reset else resumable(name, self._config, store.load(name))
        return Shard(name, self._config, saved), saved

    def _forget_earlier_life(self) -> list[dict[str, Any]]:
        """Returns the incidents that it left open."""
        self._context.store.reset(self._monitor)
        return self._context.store.incidents(self._monitor, is_open=True)

    def _follow(self) -> None:
        stopping = self._context.stopping
        while self._source is None and not stopping.is_set():
            try:
                self._source = self._context.open_source(
                    self._monitor, self._config, self._bookmark_to_open()
                )
            except InputError as error:
                self._report("source", str(error))
                stopping.wait(_RETRY_PAUSE)
        if (source := self._source) is None:
            return
        if self._bookmark is None and not self._persist(lambda: self._begin(source)):
            return
        if not self._persist(lambda: self._context.refits.load(self._monitor)):
            return
        if not self._persist(lambda: self._context.answers.load(self._monitor)):
            return
        self._journal.started(self._config.source, self._shard.events)
        while not stopping.is_set():
            read = source.read(self._shard.partitions_to_pause())
            answered = self._context.answers.of(self._monitor)
            with self._engine_lock:
                self._shard.heed(answered)
                self._shard.adopt(self._context.refits.offer(self._monitor).prepared)
                self._shard.feed(read, now())
            self._report("source", read.problem)
            if (commit := self._commit) and (commit.done or self._shard.unsaved.rows > _ROWS_AHEAD):
                if not self._finish(source, commit):
                    return
            elif not commit and self._is_due(source, read) and not self._save(source):
                return
            self._show(read)
        if self._commit and not self._finish(source, self._commit):
            return
        # A snapshot leaves the next start, perhaps of another release, nothing to replay.
        if self._has_unsaved(source) or self._shard.memory.lots:
            self._checkpoint(source, snapshot=True)

    def _bookmark_to_open(self) -> dict[str, Any] | None:
        # Relays read for all shards, and no one shard could tell them of every key.
        if self._bookmark is None or SPELLINGS in self._bookmark or self._config.rekey:
            return self._bookmark
        with self._engine_lock:
            return self._bookmark | {SPELLINGS: stored_spellings(self._shard.engine.search)}

    def _begin(self, source: Source) -> None:
        """Forget an earlier life under this name, and close the incidents that it left open."""
        store = self._context.store
        left_open = map(Incident.from_dict, self._forget_earlier_life())
        ends = [Change("resolved", gone(incident, now())) for incident in left_open]
        told = [end for end in ends if store.outbox.rows(incident_id=end.incident.id, limit=1)]
        checkpoint = self._pack(source, Unsaved(changes=ends), [], snapshot=True)
        store.commit(replace(checkpoint, outbox=self._messages(told, "reset")))
        self._bookmark = checkpoint.state["bookmark"]
        self._context.delivery.wake()

    def _has_unsaved(self, source: Source) -> bool:
        unsaved = self._shard.unsaved
        changed = unsaved.rows or unsaved.time_moved or unsaved.changes or unsaved.news
        moved = source.bookmark() != self._bookmark
        released = self._shard.ordering.held != self.view.committed.held
        return bool(changed or unsaved.gaps or unsaved.adopted or released or moved)

    def _is_due(self, source: Source, read: Read) -> bool:
        unsaved = self._shard.unsaved
        current = (self.view.caught_up_at or 0) > now() - CAUGHT_UP_WITHIN
        urgent = unsaved.adopted or (current and bool(unsaved.news))
        due = self._pacing.is_due(unsaved.rows, urgent=urgent, pressed=read.pressed)
        return due and self._has_unsaved(source)

    def _save(self, source: Source) -> bool:
        """News does not wait for a snapshot, if the inputs will do."""
        memory, keys = self._shard.memory, self.view.committed.engine.keys
        snapshot = memory.needs_snapshot or self._pacing.snapshot_is_due(memory, keys)
        news_first = snapshot and self._shard.unsaved.news and not memory.needs_snapshot
        if news_first and not self._checkpoint(source, snapshot=False):
            return False
        return self._checkpoint(source, snapshot, in_background=snapshot)

    def _checkpoint(self, source: Source, snapshot: bool, in_background: bool = False) -> bool:
        """False if the service was stopped before the store could be written."""
        began = time.monotonic()
        unsaved, committed = self._shard.take_unsaved(), Committed.of(self._shard)
        grown = [
            each for each in committed.open_incidents if self._stored_open.get(each.id) != each
        ]
        checkpoint = self._pack(source, unsaved, grown, snapshot)
        commit = Commit(
            self._context.store, checkpoint, unsaved, committed, time.monotonic() - began
        )
        if in_background and commit.start(self._spare):
            self._commit = commit
            return True
        return self._finish(source, commit)

    def _finish(self, source: Source, commit: Commit) -> bool:
        """See a commit into the store, and only then show and send what it holds."""
        self._commit = None
        if not self._persist(commit.write):
            return False
        context, checkpoint, cost = self._context, commit.checkpoint, commit.seconds
        unsaved, committed, snapshot = commit.unsaved, commit.committed, not checkpoint.extends
        self._bookmark = checkpoint.state["bookmark"]
        self._stored_open = {incident.id: incident for incident in committed.open_incidents}
        if checkpoint.outbox:
            context.delivery.wake()
        self.view = replace(
            self.view, started=True, committed=committed, saved_at=now(), checkpoint_seconds=cost
        )
        self._report("engine", None)
        self._journal.checkpoint(unsaved, committed)
        for change in unsaved.changes:
            context.on_change(change)
        if source.bookmark() == self._bookmark:
            source.committed()
        self._prune(committed.watermark, unsaved.rows)
        self._spare.expect(self._shard.engine.state_bytes)
        self._pacing.saved(cost, snapshot)
        self._failures = 0
        return True

    def _pack(
        self, source: Source, unsaved: Unsaved, grown: list[Incident], snapshot: bool
    ) -> Checkpoint:
        memory = self._shard.memory
        incidents = [*(change.incident for change in unsaved.changes), *grown]
        return Checkpoint(
            self._monitor,
            self._shard.state() | {"bookmark": source.bookmark(), "began_at": self._began_at},
            memory.take_snapshot() if snapshot else memory.take_inputs(),
            extends=not snapshot,
            incidents=[each.to_dict() for each in {at.id: at for at in incidents}.values()],
            traces={(at.incident.id, at.kind): at.trace for at in unsaved.changes if at.trace},
            outbox=[*self._messages(unsaved.news, "own"), *self._reports(unsaved)],
            history=unsaved.history,
            rejects=unsaved.rejects,
            tallies=unsaved.tallies,
            shard=self._number,
            epoch=self._epoch,
        )

    def _messages(self, news: Iterable[Change], cause: str) -> list[OutboxMessage]:
        """After a reset an incident may fire again: the outbox must not see a repeat in it."""
        context, labels = self._context, self._config.labels
        return [
            replace(message, id=f"{message.id}/{cause}-{self._began_at}")
            for change in news
            for message in context.delivery.messages(
                change, labels=labels, url=f"{context.page_url}/incidents/{change.incident.id}"
            )
        ]

    def _reports(self, unsaved: Unsaved) -> list[OutboxMessage]:
        """What a refit's first model finds is the past, and nobody is told of it."""
        context, config = self._context, self._config
        return [
            message
            for report in unsaved.reports
            if config.refits[report.refit].notify and report.finding.version > 1
            for message in context.delivery.cohort_messages(
                report.as_incident(self._monitor), labels=config.labels, url=f"{context.page_url}/"
            )
        ]

    def _persist(self, write: Callable[[], None]) -> bool:
        while True:
            try:
                write()
            except FencedError:
                self._context.stopping.set()
                return False
            except StoreError as error:
                self._report("store", str(error))
                if self._context.stopping.wait(_RETRY_PAUSE):
                    return False
            else:
                self._report("store", None)
                return True

    def _prune(self, watermark: int | None, new_rows: int) -> None:
        if new_rows > _PRUNE_ROWS or time.monotonic() - self._pruned_at >= _PRUNE_INTERVAL:
            self._pruned_at = time.monotonic()
            # The next checkpoint reports a store that cannot be written.
            with suppress(StoreError):
                self._context.store.prune(self._monitor, self._config.retention.spans(), watermark)

    def _show(self, read: Read) -> None:
        self.view = replace(
            self.view,
            started=True,
            refits=self._context.refits.offer(self._monitor),
            lag=read.lag or self.view.lag,
            caught_up_at=read.caught_up_at or self.view.caught_up_at,
        )
        if read.caught_up_at and not self._shard.unsaved.rows and not self._commit:
            self.view = replace(self.view, settled=True)
            self._journal.caught_up(self.view.committed)

    def _report(self, part: str, cause: str | None) -> None:
        problems = dict(self.view.problems)
        if cause is not None or part in problems:
            self._journal.problem(part, cause, problems)
            problems.pop(part, None)
            self.view = replace(self.view, problems=problems | ({part: cause} if cause else {}))
