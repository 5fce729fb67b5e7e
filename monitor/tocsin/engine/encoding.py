"""Turns a batch into the columns that the watch takes, giving new keys their slots."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tocsin.engine.directory import KeyDirectory, TypeDirectory, first_seen
from tocsin.engine.hashing import Slots, hash_distinct
from tocsin_connectors.batch import EventBatch
from tocsin_models.arrays import Ints
from tocsin_models.online.records import Events
from tocsin_models.online.watch import Watch


class Encoded(NamedTuple):
    """The events of a run of bins, up to the bin that brings too many keys."""

    events: Events
    bins: int
    refused_keys: int


class Encoder:
    """Encodes for one engine."""

    def __init__(
        self, watch: Watch, keys: KeyDirectory, types: TypeDirectory, max_keys: int
    ) -> None:
        self._watch, self._keys, self._types, self._max_keys = watch, keys, types, max_keys

    def encode(self, run: EventBatch | None, bounds: Ints, unknown: Ints | None) -> Encoded:
        """Bin i has the rows from bounds[i] to bounds[i + 1]. The `unknown` slots have none."""
        bins, refused = len(bounds) - 1, 0
        if run is None:
            return Encoded(_events(*[None] * (len(Events._fields) - 1), unknown), bins, refused)
        slots, types = np.zeros(len(run), np.int32), None
        if run.key:
            slots, bins, refused = self._find_slots(run, bounds)
        if refused or bins < len(bounds) - 1:
            kept = np.flatnonzero(slots[: bounds[bins]])
            run, slots, bounds = run.take(kept), slots[kept], np.searchsorted(kept, bounds)
        if run.type is not None and run.value is None:
            self._watch.attribution.expect_types()
            types = self._types.number(run.type, bounds)
        amounts = run.count if run.value is None else run.value
        delays = run.delay if self._watch.rules.delayed else None
        events = _events(run.time, slots, amounts, types, run.mark, run.exposure, delays, unknown)
        return Encoded(events, bins, refused)

    def _find_slots(self, run: EventBatch, bounds: Ints) -> tuple[Slots, int, int]:
        """Each row's slot, or 0; the bins that may close before an eviction; and keys refused."""
        hashes, places = hash_distinct(run.key)
        slots, bins, refused = self._keys.find(hashes), len(bounds) - 1, 0
        if places is not None:
            slots = slots.take(places)
        if slots.all():
            return slots, bins, refused
        unknown = np.flatnonzero(slots == 0)
        hashes = hashes[unknown if places is None else places[unknown]]
        new, first_bins = first_seen(hashes, unknown, bounds)
        room = max(self._max_keys - self._keys.count, 0)
        if len(new) > room:
            bins = int(first_bins[room]) + 1
            # One bin may bring as many new keys as the cap, and no more.
            before, through = np.searchsorted(first_bins, [bins - 1, bins])
            new = new[: min(through, before + self._max_keys)]
            refused = int(through) - len(new)
        given = self._keys.admit(hashes[new], [column.take(unknown[new]) for column in run.key])
        self._watch.reserve(self._keys.slots, self._max_keys + 1)
        self._watch.series.series["hash"][given] = hashes[new]
        slots[unknown] = self._keys.find(hashes)
        return slots, bins, refused


def _events(*columns: NDArray[Any] | None) -> Events:
    """Always the same types, read-only as some arrive, so that one compiled loop serves all."""
    kinds = np.int64, np.int32, np.float64, np.int64, np.float64, np.float64, np.float64, np.int64
    arrays = [
        np.require(() if column is None else column, kind, ["C", "A"]).view()
        for column, kind in zip(columns, kinds, strict=True)
    ]
    for array in arrays:
        array.flags.writeable = False
    return Events(*arrays)
