"""What all stages have in common: state for each series, and how it is saved."""

from typing import ClassVar

import numpy as np

from tocsin_models.arrays import Ints
from tocsin_models.errors import DataError
from tocsin_models.online.records import Record, Records, Rules

Arrays = dict[str, Records]


class Stage:
    """A record for each series, by slot, and one that they share. All zeros is a fresh record."""

    NAME: ClassVar[str]
    SERIES: ClassVar[np.dtype[np.void]]
    SHARED: ClassVar[np.dtype[np.void]] = np.dtype([("unused", "u1")])

    def __init__(self, rules: Rules, saved: Arrays | None = None) -> None:
        """Start afresh, or go on from what `arrays()` gave."""
        self.rules = rules
        self._series = self._restored(saved, "series", self.SERIES, 1)
        self._shared = self._restored(saved, "shared", self.SHARED, 1)
        self.slots = len(self._series)

    @property
    def series(self) -> Records:
        return self._series[: self.slots]

    @property
    def shared(self) -> Record:
        return self._shared[0]

    def arrays(self) -> Arrays:
        """Views of the whole state."""
        return {f"{self.NAME}.series": self.series, f"{self.NAME}.shared": self._shared}

    def reserve(self, slots: int, room: int) -> None:
        """Take that many slots into use. If they do not fit, make `room` for that many."""
        if slots > len(self._series):
            self._series = grown(self.series, room)
        self.slots = max(self.slots, slots)

    def release(self, slots: Ints) -> None:
        """Forget these series."""
        self._series[slots] = np.zeros(1, self.SERIES)

    def review(self, now: int, seen: int) -> None:
        """Refresh what is estimated over all series. Called at bins that depend on nothing.

        Slots from `seen` on are only reserved. How many there are depends on the batches.
        """

    def _restored(
        self, saved: Arrays | None, name: str, dtype: np.dtype[np.generic], fresh: int
    ) -> Records:
        stored = (saved or {}).get(f"{self.NAME}.{name}")
        if stored is None:
            return np.zeros(fresh, dtype)
        if stored.dtype != dtype:
            raise DataError("the saved detector state was written by another version of Tocsin")
        return grown(stored.view(dtype), len(stored))


def grown(records: Records, room: int) -> Records:
    """A copy with zeros after it. Bytes are copied, because numpy would go field by field."""
    larger = np.zeros((room, *records.shape[1:]), records.dtype)
    larger[: len(records)].view(np.uint8)[...] = np.ascontiguousarray(records).view(np.uint8)
    return larger
