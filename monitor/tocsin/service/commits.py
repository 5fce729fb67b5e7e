"""One checkpoint on its way into the store."""

import threading
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tocsin.engine.packing import Arrays
from tocsin.service.shard import Unsaved
from tocsin.service.views import Committed
from tocsin_connectors.store import Checkpoint, Store

# A smaller snapshot is written about as soon as a thread would start. A larger one is not worth
# the memory of its copy.
_LEAST_BYTES, _MOST_BYTES = 4 << 20, 1 << 30


class SpareMemory:
    """Room for a copy of a snapshot. Copying into fresh pages would take twenty times as long."""

    def __init__(self) -> None:
        self._bytes, self._wanted = np.empty(0, np.uint8), 0

    def expect(self, size: int) -> None:
        """Have room for that many bytes, and some more, made in the background."""
        if _LEAST_BYTES <= size <= _MOST_BYTES and size > self._wanted * 0.9:
            self._wanted = size * 5 // 4
            threading.Thread(target=self._allocate, name="spare-memory", daemon=True).start()

    def copy(self, arrays: Arrays) -> Arrays:
        """Copies that are valid until the next call."""
        copies, free = {}, self._bytes
        for name, array in arrays.items():
            size = array.nbytes
            room = free[:size] if size <= len(free) else np.empty(size, np.uint8)
            room[:] = np.ascontiguousarray(array).reshape(-1).view(np.uint8) if size else 0
            copies[name] = np.ndarray(array.shape, array.dtype, room)
            free = free[size + -size % 64 :]
        return copies

    def _allocate(self) -> None:
        self._bytes = np.ones(self._wanted, np.uint8)


class Commit:
    """For one thread, the monitor's. `unsaved` and `committed` are what the checkpoint holds."""

    def __init__(
        self,
        store: Store,
        checkpoint: Checkpoint,
        unsaved: Unsaved,
        committed: Committed,
        seconds: float,
    ) -> None:
        self.checkpoint, self.unsaved, self.committed = checkpoint, unsaved, committed
        self.seconds = seconds
        """What it has cost so far."""
        self._store, self._written = store, False
        self._thread = threading.Thread(target=self._try, name="snapshot", daemon=True)

    @property
    def done(self) -> bool:
        """Whether `write` would have no thread to wait for."""
        return not self._thread.is_alive()

    def start(self, spare: SpareMemory) -> bool:
        """Write a copy in the background, if its size calls for that."""
        arrays = self.checkpoint.arrays
        if not _LEAST_BYTES <= sum(array.nbytes for array in arrays.values()) <= _MOST_BYTES:
            return False
        self.checkpoint = replace(self.checkpoint, arrays=spare.copy(dict(arrays)))
        self._thread.start()
        return True

    def wait(self) -> None:
        """Until nothing is being written."""
        if self._thread.is_alive():
            self._thread.join()

    def write(self) -> None:
        """Return once it is in the store. Raises as `Store.commit` does, and may be repeated."""
        self.wait()
        if not self._written:
            self._attempt()

    def _try(self) -> None:
        with suppress(Exception):  # `write` meets the same fault, and reports it.
            self._attempt()

    def _attempt(self) -> None:
        began = time.monotonic()
        self._store.commit(self.checkpoint)
        self._written, self.seconds = True, self.seconds + time.monotonic() - began
