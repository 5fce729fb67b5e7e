"""The mutes and verdicts in the store, for the engines that they steer."""

import threading
import time
from contextlib import suppress
from datetime import datetime
from typing import Any, NamedTuple

from tocsin.calendars import CalendarRow
from tocsin.incident import Incident
from tocsin.units import from_datetime
from tocsin_connectors.store import Store, StoreError

_SECONDS_BETWEEN_LOOKS = 1.0
_LATEST_VERDICTS = 1000


class Answered(NamedTuple):
    mutes: list[CalendarRow]
    judged: list[Incident]


class AnswerCache:
    """One for all monitors of a process. It asks the store at most once a second."""

    def __init__(self, store: Store) -> None:
        self._answers = store.answers
        self._known: dict[str, Answered] = {}
        self._version: tuple[int, int] | None = None
        self._look_at = 0.0
        self._turn = threading.Lock()

    def load(self, monitor: str) -> None:
        """From now on follow a monitor's answers. Raises StoreError."""
        with self._turn:
            self._known[monitor] = self._read(monitor)

    def of(self, monitor: str) -> Answered:
        """The same object until something changes. `load` must have been called."""
        if time.monotonic() >= self._look_at and self._turn.acquire(blocking=False):
            try:
                self._look_at = time.monotonic() + _SECONDS_BETWEEN_LOOKS
                self._look()
            finally:
                self._turn.release()
        return self._known[monitor]

    def refresh(self) -> None:
        """Take in what this process has just written, before its writer is answered."""
        with self._turn:
            self._look()

    def _look(self) -> None:
        with suppress(StoreError):  # The next checkpoint reports that.
            if (version := self._answers.version()) != self._version:
                self._known = {monitor: self._read(monitor) for monitor in self._known}
                self._version = version

    def _read(self, monitor: str) -> Answered:
        judged = self._answers.judged(monitor, _LATEST_VERDICTS)
        mutes = self._answers.mutes(monitor)
        return Answered(list(map(as_row, mutes)), list(map(Incident.from_dict, judged)))


def as_row(mute: dict[str, Any]) -> CalendarRow:
    """A mute as the engine takes it."""
    start, end = (from_datetime(datetime.fromisoformat(mute[name])) for name in ("start", "end"))
    return CalendarRow(start, end, mute["id"], "mute", tuple(mute["key"].items()))
