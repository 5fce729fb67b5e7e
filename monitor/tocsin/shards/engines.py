"""The keys of a whole monitor, for the page of a worker that may run only some of its shards."""

import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import chain, zip_longest
from typing import Protocol

from tocsin.engine import Engine
from tocsin.engine.traces import Trace
from tocsin.service.views import KeyReader, MonitorView
from tocsin.service.worker import Worker
from tocsin.shards.reports import TOTAL, Report
from tocsin.shards.runner import Layout
from tocsin_connectors.store import Store

_MOST_COPIED_KEYS = 250_000
_SECONDS_TO_KEEP = 15.0


class Supervised(Protocol):
    """A monitor's shards, as one worker knows them."""

    layout: Layout
    view: MonitorView
    reports: Mapping[int, Report]

    def workers(self) -> dict[int, Worker]:
        """Those of the shards that are running here."""


class WholeEngine:
    """Answers as an engine does. Shards that run elsewhere are read from their checkpoints.

    Those are copied only on request, and only up to a number of keys that any worker can spare.
    """

    def __init__(self, supervisor: Supervised, store: Store) -> None:
        self._supervisor, self._store = supervisor, store
        self._copies: dict[int, tuple[float, Engine]] = {}
        self._turn = threading.Lock()

    @property
    def closed_until(self) -> int | None:
        """The end of the last bin that all shards have closed."""
        return self._supervisor.view.committed.watermark

    def trace(self, key: dict[str, str], bins: int) -> Trace | None:
        """A key's last closed bins, from whichever shard knows it."""
        for number in self._shards() if key else [TOTAL]:
            with self._engine(number) as engine:
                if engine and (trace := engine.trace(key, bins)):
                    return trace
        return None

    def search(self, text: str, most: int) -> list[dict[str, str]]:
        """Exact matches first, and then the busiest of each shard in turn."""
        found = []
        for number in sorted(self._shards()):
            with self._engine(number) as engine:
                found.append(engine.search(text, most) if engine else [])
        keys = filter(None, chain(*zip_longest(*found)))
        return sorted(keys, key=lambda key: "/".join(key.values()) != text)[:most]

    def _shards(self) -> list[int]:
        """Those with keys that are within reach, this worker's own first."""
        own, reports = self._supervisor.workers(), self._supervisor.reports
        partitions = self._supervisor.layout.partitions
        numbers = range(1, partitions + 1) if partitions else [TOTAL]
        others = [number for number in numbers if number in reports and number not in own]
        if sum(reports[number].committed.engine.keys for number in others) > _MOST_COPIED_KEYS:
            others = []
        return [*(number for number in numbers if number in own), *others]

    @contextmanager
    def _engine(self, number: int) -> Iterator[KeyReader | None]:
        if worker := self._supervisor.workers().get(number):
            with worker.engine() as engine:
                yield engine
            return
        with self._turn:
            oldest = time.monotonic() - _SECONDS_TO_KEEP
            self._copies = {at: copy for at, copy in self._copies.items() if copy[0] > oldest}
            layout = self._supervisor.layout
            if number not in self._copies and (saved := self._store.load(layout.name, number)):
                self._copies[number] = time.monotonic(), layout.restore(number, saved).engine
            yield self._copies[number][1] if number in self._copies else None
