"""The thread that starts refits when they are due, one at a time, and offers their results."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import msgspec

from tocsin.config import Config
from tocsin.refits.adoption import Prepared
from tocsin.refits.jobs import Job, Parcel, jobs_of, record
from tocsin.refits.process import run_job
from tocsin.refits.results import Refit, Status, read_result, read_statuses
from tocsin_connectors.store import Store, StoreError

log = logging.getLogger("tocsin.refits")

_SECONDS_BETWEEN_LOOKS = 0.5
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 5.0, 86_400.0
_EARLIEST_AFTER_DRIFT = 0.1  # of `every`


class Progress(NamedTuple):
    """How far a monitor has come, in event time."""

    watermark: int
    watched: int
    """Since its first bin."""
    drift_at: int | None


@dataclass(frozen=True)
class Offer:
    """A monitor's refits as the store has them."""

    statuses: Mapping[str, Status] = field(default_factory=dict)
    prepared: Mapping[str, Prepared] = field(default_factory=dict)
    running: str | None = None

    def refits(self) -> Iterator[Refit]:
        """In the order of the config."""
        for name, status in self.statuses.items():
            yield Refit(name, status, self.prepared[name].result if name in self.prepared else None)


def why_due(job: Job, status: Status, progress: Progress) -> str | None:
    """What calls for the refit now, if anything does."""
    every, window = job.config.span("every"), job.config.span("window") or 0
    if every is None or progress.watched < min(every, window):
        return None
    if status.verdict == "failed":
        return "retry"
    if status.until is None or status.choices != job.config.choices():
        return "first"
    if (since := progress.watermark - status.until) >= every:
        return "schedule"
    drifted = progress.drift_at is not None and progress.drift_at > status.until
    return "drift" if drifted and since >= _EARLIEST_AFTER_DRIFT * every else None


class Scheduler(threading.Thread):
    """Monitors take their `offer` whenever they like, and so never wait for a refit.

    `progress` gives None for a monitor that is not ready for refits, or whose refits are
    another worker's to run.
    """

    def __init__(
        self,
        config: Config,
        store: Store,
        stopping: threading.Event,
        progress: Callable[[str], Progress | None],
    ) -> None:
        super().__init__(name="refits", daemon=True)
        self._store, self._stopping, self._progress = store, stopping, progress
        self._jobs = jobs_of(config)
        self._offers: dict[str, Offer] = {}
        self._turn = threading.Lock()
        self._running: Job | None = None
        self._not_before: dict[tuple[str, str], float] = {}
        self._looked_at = 0.0
        self._trouble: str | None = None

    def reconfigure(self, config: Config) -> None:
        """Take on another config's refits. One that is running and has changed is ended."""
        with self._turn:
            self._jobs = jobs_of(config)
            kept = {job.monitor for job in self._jobs}
            self._offers = {name: at for name, at in self._offers.items() if name in kept}

    def offer(self, monitor: str) -> Offer:
        """The monitor's refits as last read. It is empty until `load` has been called."""
        offer, job = self._offers.get(monitor, Offer()), self._running
        return replace(offer, running=job.name) if job and job.monitor == monitor else offer

    def load(self, monitor: str) -> None:
        """Read a monitor's refits, and from now on follow them. Raises StoreError."""
        if names := [job.name for job in self._jobs if job.monitor == monitor]:
            with self._turn:
                self._offers[monitor] = self._read(monitor, names)

    def run(self) -> None:
        """The thread's loop."""
        while not self._stopping.wait(_SECONDS_BETWEEN_LOOKS):
            self._guarded(self._look)
            for job in self._jobs:
                if not self._stopping.is_set() and (cause := self._cause(job)):
                    self._guarded(partial(self._attempt, job, cause))

    def _read(self, monitor: str, names: list[str]) -> Offer:
        stored, before = read_statuses(self._store, monitor), self._offers.get(monitor, Offer())
        statuses, prepared = {name: stored.get(name, Status()) for name in names}, {}
        for name, status in statuses.items():
            known = before.prepared.get(name)
            if known and known.result.version >= status.version > 0:
                prepared[name] = known
            elif result := read_result(self._store, monitor, name):
                prepared[name] = Prepared.of(result)
        return Offer(statuses, prepared)

    def _look(self) -> None:
        """Take in what `tocsin refit` has done meanwhile."""
        self._looked_at = time.monotonic()
        for job in self._jobs:
            if job.monitor in self._offers:
                Parcel(job).collect(self._store)
        for monitor in list(self._offers):
            self.load(monitor)

    def _cause(self, job: Job) -> str | None:
        progress, offer = self._progress(job.monitor), self._offers.get(job.monitor)
        resting = time.monotonic() < self._not_before.get((job.monitor, job.name), 0)
        if resting or progress is None or offer is None:
            return None
        return (
            why_due(job, offer.statuses[job.name], progress) if job.name in offer.statuses else None
        )

    def _attempt(self, job: Job, cause: str) -> None:
        place, progress = (job.monitor, job.name), self._progress(job.monitor)
        self._not_before[place] = time.monotonic() + _FIRST_RETRY_SECONDS

        def wanted() -> bool:
            return (
                not self._stopping.is_set()
                and job in self._jobs
                and self._progress(job.monitor) is not None
            )

        def watch(pid: int) -> bool:
            if self._running is None:
                self._running = job
                _say(logging.INFO, job, "started", f"started ({cause})", cause=cause, pid=pid)
            if time.monotonic() - self._looked_at > _SECONDS_BETWEEN_LOOKS:
                self._guarded(self._look)
            return wanted()

        try:
            outcome = run_job(job, watch, in_background=True)
        finally:
            self._running = None
        if not wanted() and outcome.verdict == "failed":
            return
        until = max(filter(None, (outcome.until, progress and progress.watermark)), default=None)
        outcome = msgspec.structs.replace(outcome, until=until)
        level, text = _LOGGED[outcome.verdict]
        _say(level, job, outcome.verdict, f"{text}: {outcome.detail}", seconds=outcome.seconds)
        while not self._guarded(partial(record, self._store, job, outcome)):
            if self._stopping.wait(_SECONDS_BETWEEN_LOOKS):
                return
        self.load(job.monitor)
        failures = self._offers[job.monitor].statuses[job.name].failures_in_a_row
        pause = max(_FIRST_RETRY_SECONDS, outcome.seconds) * (2 ** min(failures, 20) - 1)
        self._not_before[place] = time.monotonic() + min(pause, _LAST_RETRY_SECONDS)

    def _guarded(self, step: Callable[[], object]) -> bool:
        """Whether the step worked. Its trouble is logged once, and never ends the thread."""
        try:
            step()
        except Exception as error:
            expected = isinstance(error, StoreError | OSError)
            trouble = str(error) if expected else type(error).__name__
            if trouble != self._trouble:
                fields = {"fields": {"event": "refits_failed"}}
                log.error("refits are held up: %s", trouble, extra=fields, exc_info=not expected)
            self._trouble = trouble
            return False
        return True


_LOGGED = {
    "adopted": (logging.INFO, "has a new model"),
    "worse": (logging.WARNING, "keeps its old model"),
    "waiting": (logging.WARNING, "has too little to go on"),
    "failed": (logging.ERROR, "failed"),
}


def _say(level: int, job: Job, event: str, text: str, **fields: Any) -> None:
    fields = {"event": f"refit_{event}", "monitor": job.monitor, "refit": job.name, **fields}
    log.log(level, "refit %s %s", job.name, text, extra={"fields": fields})
