"""A key's counts in bins that the engine has not recorded, from the stored events.

That means reading the events of every key, so it goes on behind the requests, and is remembered.
"""

import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from tocsin.web.traces import LONGEST
from tocsin_connectors.batch import EventBatch
from tocsin_connectors.store import Store
from tocsin_models.arrays import Bools, Floats, Ints

_KEYS_REMEMBERED = 32
_SECONDS_TO_WAIT = 0.05
_SECONDS_A_TURN = 2.0
_SECONDS_A_STRETCH = 0.2


class _Recount:
    """What has been counted of one key."""

    def __init__(self, store: Store, monitor: str, key: tuple[str, ...]) -> None:
        self._store, self._monitor, self._key = store, monitor, key
        self._by_start: dict[int, float] = {}
        self._earliest = float("inf")
        self.turn: Future[None] | None = None

    def missing(self, edges: Ints, wanted: Bools) -> Ints:
        """Which of the wanted bins have not been counted."""
        # A bin whose count is unknown has been counted too, as NaN.
        return np.flatnonzero(wanted & ~np.isin(edges[:-1], list(self._by_start)))

    def known(self, edges: Ints) -> Floats:
        """Before the first stored event of any key, a zero may only mean that nothing was kept."""
        return np.where(edges[1:] > self._earliest, self._counted(edges), np.nan)

    def take_turn(self, edges: Ints, wanted: Bools) -> None:
        """Count for a while, newest first. A page that is still open will ask for more."""
        if len(self._by_start) > 2 * LONGEST:
            self._by_start = {}
        missing, stretch = self.missing(edges, wanted), 1
        deadline = time.monotonic() + _SECONDS_A_TURN
        while len(missing) and (began := time.monotonic()) < deadline:
            rows, missing = missing[-stretch:], missing[:-stretch]
            self._count(edges[rows[0] : rows[-1] + 2])
            stretch *= 2 if time.monotonic() - began < _SECONDS_A_STRETCH else 1

    def _counted(self, edges: Ints) -> Floats:
        return np.array([self._by_start.get(start) for start in edges[:-1].tolist()], float)

    def _count(self, edges: Ints) -> None:
        counts = np.zeros(len(edges) - 1)
        for batch in self._store.history(self._monitor, int(edges[0]), int(edges[-1])):
            self._earliest = min(self._earliest, int(batch.time.min()))
            own = self._rows_of(batch)
            places = np.searchsorted(edges, batch.time[own], "right") - 1
            weights = None if batch.count is None else batch.count[own]
            counts += np.bincount(places, weights, len(counts))
        self._by_start.update(zip(edges[:-1].tolist(), counts.tolist(), strict=True))

    def _rows_of(self, batch: EventBatch) -> Bools:
        own = np.ones(len(batch), bool)
        for column, value in zip(batch.key, self._key, strict=False):
            own &= pc.equal(column.cast(pa.string()), value).to_numpy(zero_copy_only=False)
        return own


class Recounts:
    """Those of the keys that were last asked for. One thread counts for all."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._recent: dict[tuple[str, ...], _Recount] = {}
        self._lock = threading.Lock()
        self._counter = ThreadPoolExecutor(1, "recounts")

    def counts(
        self, monitor: str, key: tuple[str, ...], edges: Ints, wanted: Bools
    ) -> tuple[Floats, bool]:
        """The count of each bin, or NaN; and whether some wanted ones are still to come.

        All events of the wanted bins must have been committed. Raises StoreError.
        """
        with self._lock:
            recount = self._recall(monitor, key)
            if recount.turn and recount.turn.done():
                ended, recount.turn = recount.turn, None
                ended.result()
            if not recount.turn and len(recount.missing(edges, wanted)):
                recount.turn = self._counter.submit(recount.take_turn, edges, wanted)
            turn = recount.turn
        if turn:
            wait([turn], _SECONDS_TO_WAIT)
        pending = bool(len(recount.missing(edges, wanted)))
        return np.where(wanted, recount.known(edges), np.nan), pending

    def _recall(self, monitor: str, key: tuple[str, ...]) -> _Recount:
        name = (monitor, *key)
        known = self._recent.pop(name, None)
        self._recent[name] = known or _Recount(self._store, monitor, key)
        if len(self._recent) > _KEYS_REMEMBERED:
            forgotten = self._recent.pop(next(iter(self._recent)))
            if forgotten.turn:
                forgotten.turn.cancel()
        return self._recent[name]
