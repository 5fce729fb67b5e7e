"""A refit's order, its outcome, and how an outcome gets into the store."""

import json
import os
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import msgspec

from tocsin.refit_options import RefitConfig
from tocsin.refits import results
from tocsin.refits.results import Result, Status, Verdict
from tocsin_connectors.store import Store
from tocsin_connectors.store.records import now

if TYPE_CHECKING:  # A refit's process need not load what a config does.
    from tocsin.config import Config

_Message = TypeVar("_Message")


class Job(msgspec.Struct, frozen=True, kw_only=True):
    """All that a process needs to run one refit."""

    state: str
    monitor: str
    name: str
    config: RefitConfig
    bin_width: int
    seed: int
    decimal: str | None = None
    dask: str | None = None

    @property
    def lives_document(self) -> str:
        """Where a Cox refit keeps what must outlast the history."""
        return f"refits/{self.name}/lives"


def jobs_of(config: "Config") -> list[Job]:
    """A job for each refit of each monitor."""
    return [
        Job(
            state=config.state,
            monitor=name,
            name=refit,
            config=options,
            bin_width=monitor.settings(name).bin_width,
            seed=monitor.seed,
            decimal=monitor.decimal,
            dask=config.dask,
        )
        for name, monitor in config.monitors.items()
        for refit, options in monitor.refits.items()
    ]


class Outcome(msgspec.Struct, frozen=True, kw_only=True):
    """What came of a job."""

    verdict: Verdict
    detail: str = ""
    result: Result | None = None
    lives: Any = None
    until: int | None = None
    choices: dict[str, Any] = {}
    ended_at: int = 0
    seconds: float = 0.0


def encode(message: Job | Outcome) -> bytes:
    """One line of JSON. Unlike msgspec's, it keeps a model's NaNs."""
    return json.dumps(msgspec.to_builtins(message)).encode() + b"\n"


def decode(line: bytes, kind: type[_Message]) -> _Message:
    """The inverse of `encode`. Raises ValueError."""
    return msgspec.convert(json.loads(line), kind)


def record(store: Store, job: Job, outcome: Outcome) -> bool:
    """Save an outcome. False if another fit has overtaken it. It may be repeated after an error."""
    monitor, name, result = job.monitor, job.name, outcome.result
    status = results.read_statuses(store, monitor).get(name, Status())
    if status.attempted_at == outcome.ended_at:
        return True
    if result:
        current = results.read_result(store, monitor, name)
        if result.version == (current.version if current else 0) + 1:
            results.save_result(store, monitor, name, result)
        elif current is None or current.fitted_at != result.fitted_at:
            return False
    if outcome.lives is not None:
        results.save_document(store, monitor, job.lives_document, outcome.lives)
    results.save_status(store, monitor, name, _after(status, outcome))
    return True


def _after(status: Status, outcome: Outcome) -> Status:
    verdict, result = outcome.verdict, outcome.result
    failed, succeeded = verdict == "failed", verdict in ("adopted", "worse")
    found = [at.kind for at in result.findings if at.version == result.version] if result else []
    return Status(
        version=result.version if result else status.version,
        verdict=verdict,
        detail=outcome.detail,
        attempted_at=outcome.ended_at,
        until=status.until if outcome.until is None else outcome.until,
        seconds=outcome.seconds,
        choices=outcome.choices,
        last_success_at=outcome.ended_at if succeeded else status.last_success_at,
        failures_in_a_row=status.failures_in_a_row + 1 if failed else 0,
        attempts=status.attempts | {verdict: status.attempts.get(verdict, 0) + 1},
        findings=dict(Counter[str](found) + Counter(status.findings)),
    )


class Parcel:
    """An outcome left beside a SQLite store, for the process that holds the store to record."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self.path = Path(f"{os.path.realpath(job.state)}.refit+{job.monitor}+{job.name}")

    def leave(self, outcome: Outcome) -> None:
        """Write it whole or not at all."""
        draft = self.path.with_name(f"{self.path.name}+{os.getpid()}")
        try:
            draft.write_bytes(encode(outcome))
            draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)

    def collect(self, store: Store) -> None:
        """Record the outcome, if there is one, and remove it."""
        if "://" not in self._job.state and self.path.exists():
            try:
                outcome = decode(self.path.read_bytes(), Outcome)
            except ValueError:
                detail = "what tocsin refit handed over is damaged, or from another version"
                outcome = Outcome(verdict="failed", detail=detail, ended_at=now())
            record(store, self._job, outcome)
            self.path.unlink()
