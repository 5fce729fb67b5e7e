"""The thread that empties the outbox for one destination."""

import logging
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from tocsin_connectors.notify.destination import DeliveryError, Destination, RefusedError
from tocsin_connectors.store import Lease, Outbox, OutboxRow, StoreError
from tocsin_connectors.store.outbox import Outcome
from tocsin_connectors.store.records import now

log = logging.getLogger("tocsin.delivery")

_FIRST_PAUSE = 0.5
_LONGEST_PAUSE = 30.0
_REFUSED_PAUSE = 15.0
_LONGEST_REFUSED_PAUSE = 300.0
_LOOK_AGAIN = 5.0
_LOOK_AGAIN_IF_SHARED = 1.0  # Other workers' commits wake nobody here.
_ROWS_AT_ONCE = 256
_SECONDS_BETWEEN_RECORDS = 0.25


@dataclass(frozen=True)
class DestinationStats:
    """One destination at one moment. Counts are since the start; times are `time.time()`."""

    name: str
    delivered: int = 0
    failures: int = 0
    """Attempts that failed, and will be made again."""
    refused: int = 0
    """Messages that it has refused. They stay in the outbox, and are offered again."""
    owed: int = 0
    """Refused messages that it still lacks, also from before the start."""
    pending: int = 0
    oldest_pending_at: float | None = None
    last_success_at: float | None = None
    problem: str | None = None
    """Why the last attempt failed, or why messages are owed. Never holds a URL."""


def back_off(failures: int) -> float:
    """Seconds to wait after that many failures in a row."""
    return min(_FIRST_PAUSE * 2.0 ** min(failures - 1, 16), _LONGEST_PAUSE) if failures else 0.0


class Sender(threading.Thread, ABC):
    """Delivers each message at least once, and those of one incident in order.

    A message that fails is tried again for ever, but holds up only its own incident. One that is
    refused holds up nothing, and is offered again now and then: a wrong URL or a broken receiver
    gives the same status as a bad message. With a `lease`, it delivers only while that is held.
    """

    def __init__(self, name: str, outbox: Outbox, lease: Lease | None) -> None:
        super().__init__(name=f"tocsin-{name}", daemon=True)
        self.stats = DestinationStats(name)
        self._outbox = outbox
        self._lease, self._term = lease, 0
        self._woken = threading.Event()
        self._stop_by: float | None = None
        self._unrecorded: list[Outcome] = []
        self._failing: set[int] = set()
        self._paused_until = self._retry_refused_at = 0.0
        self._caught_up = False
        self._store_problem: str | None = None

    def wake(self) -> None:
        """Look at the outbox now."""
        self._woken.set()

    def finish(self, deadline: float) -> None:
        """End once nothing is due, and start no attempt after that `time.monotonic()`."""
        self._stop_by = deadline
        self.wake()

    def run(self) -> None:
        """The thread's loop."""
        while not self._out_of_time():
            self._woken.clear()
            finishing = self._stop_by is not None
            rest = min(map(self._in_turn, self._steps()))
            if finishing and rest > 0:
                break
            self._woken.wait(rest)
        self._close()

    def _steps(self) -> list[Callable[[], float]]:
        """What a round does. Each step returns the seconds until it has more to do."""
        return [self._deliver_due]

    @abstractmethod
    def _deliver(self, rows: Sequence[OutboxRow]) -> None:
        """Try these rows, which belong to different incidents, and record the outcomes."""

    @abstractmethod
    def _close(self) -> None:
        """Drop any connection."""

    def _take_over(self) -> None:
        """Forget what another worker may have changed while it had the lease."""

    def _in_turn(self, step: Callable[[], float]) -> float:
        if self._lease is None:
            return self._guarded(step)
        if not self._lease.held:
            return _LOOK_AGAIN_IF_SHARED
        if self._term != self._lease.term:
            self._term = self._lease.term
            self._caught_up = False
            self._take_over()
        return min(self._guarded(step), _LOOK_AGAIN_IF_SHARED)

    def _out_of_time(self) -> bool:
        return self._stop_by is not None and time.monotonic() > self._stop_by

    def _guarded(self, step: Callable[[], float]) -> float:
        try:
            return max(min(step(), _LOOK_AGAIN), 0)
        except StoreError as error:
            self._store_problem = str(error)
            self._report(str(error))
            return 1.0
        except Exception as error:
            # A fault must not end delivery. Its text is left out, since it could hold the URL.
            self._report(f"unexpected {type(error).__name__}")
            return _LOOK_AGAIN

    def _deliver_due(self) -> float:
        self._record()
        if (pause := self._paused_until - time.monotonic()) > 0:
            return pause
        self._queue_what_is_owed()
        if rows := self._outbox.due(self.stats.name, _ROWS_AT_ONCE):
            self._deliver(rows)
            return 0.0
        due_at = self._outbox.next_due_at(self.stats.name)
        if self.stats.problem == self._store_problem:
            self.stats = replace(self.stats, problem=None)
        rest = _LOOK_AGAIN if due_at is None else (due_at - now()) / 1e6
        return min(rest, self._retry_refused_at - time.monotonic())

    def _queue_what_is_owed(self) -> None:
        if not self._caught_up:
            self._outbox.catch_up(self.stats.name)
            self._caught_up = True
        if time.monotonic() >= self._retry_refused_at:
            # A second for each message keeps a flood of refusals within a chat's rate limit.
            pause = max(_REFUSED_PAUSE, self._outbox.retry_refused(self.stats.name))
            self._retry_refused_at = time.monotonic() + min(pause, _LONGEST_REFUSED_PAUSE)

    def _attempt(self, rows: Sequence[OutboxRow], send: Callable[[], None]) -> bool:
        """Make one request for these rows. The caller settles them if it succeeds."""
        if self._lease and not (self._lease.held and self._term == self._lease.term):
            return False  # Rows that were read before a stall may have been delivered since.
        try:
            send()
        except DeliveryError as error:
            self._failed(rows, error)
            return False
        except Exception as error:
            self._failed(rows, DeliveryError(f"unexpected {type(error).__name__}"))
            return False
        self._succeeded(len(rows))
        return True

    def _succeeded(self, messages: int) -> None:
        if self.stats.problem:
            log.info("delivery to %s works again", self.stats.name)
        self._failing.clear()
        delivered = self.stats.delivered + messages
        self.stats = replace(
            self.stats, delivered=delivered, last_success_at=time.time(), problem=None
        )

    def _failed(self, rows: Sequence[OutboxRow], error: DeliveryError) -> None:
        if isinstance(error, RefusedError):
            self._unrecorded += [Outcome(row.number, "refused", str(error)) for row in rows]
            fresh = [row for row in rows if row.error != str(error)]
            for row in fresh:
                log.error("%s refused message %s: %s", self.stats.name, row.message.id, error)
            refused = self.stats.refused + len(fresh)
            self.stats = replace(self.stats, refused=refused, problem=str(error))
            return
        self._report(str(error))
        for row in rows:
            due_at = now() + int(back_off(row.attempts + 1) * 1e6)
            self._unrecorded.append(Outcome(row.number, "pending", str(error), due_at))
        # One failing message may be at fault itself; the more that fail, the longer all must wait.
        self._failing.add(rows[0].number)
        pause = max(back_off(len(self._failing) - 1), error.retry_after)
        self._paused_until = time.monotonic() + pause

    def _report(self, problem: str) -> None:
        if problem != self.stats.problem:
            log.warning("delivery to %s fails and will be retried: %s", self.stats.name, problem)
        self.stats = replace(self.stats, failures=self.stats.failures + 1, problem=problem)

    def _record(self) -> None:
        """Outcomes are kept until the store takes them, so a full disk causes no repeats."""
        if self._unrecorded:
            self._outbox.settle(self._unrecorded)
            self._unrecorded = []


class NoticeSender(Sender):
    """For a destination that takes each notice once."""

    def __init__(
        self,
        name: str,
        outbox: Outbox,
        lease: Lease | None,
        destination: Destination,
        acknowledgements: bool,
    ) -> None:
        super().__init__(name, outbox, lease)
        self._destination, self._acknowledgements = destination, acknowledgements

    def _deliver(self, rows: Sequence[OutboxRow]) -> None:
        recorded_at = time.monotonic()
        for row in rows:
            if self._out_of_time() or time.monotonic() < self._paused_until:
                break
            notice = row.message.body
            unwanted = notice["kind"] == "acknowledged" and not self._acknowledgements
            if unwanted or self._attempt([row], partial(self._destination.send, notice)):
                self._unrecorded.append(Outcome(row.number, "delivered"))
            # Each record waits for any checkpoint, but another worker must see it at once.
            if self._lease or time.monotonic() - recorded_at >= _SECONDS_BETWEEN_RECORDS:
                self._record()
                recorded_at = time.monotonic()
        self._record()

    def _close(self) -> None:
        self._destination.close()
