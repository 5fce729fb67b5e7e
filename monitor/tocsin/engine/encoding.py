"""Turns a batch into the columns that the watch takes, giving new series their slots."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from tocsin.engine import places
from tocsin.engine.directory import KeyDirectory, TypeDirectory, first_seen
from tocsin.engine.hashing import Hashes, Slots, hash_distinct, salted
from tocsin.settings import Settings
from tocsin_connectors.batch import EventBatch
from tocsin_models.arrays import Ints
from tocsin_models.online.records import AREA, GROUP, KEY, Events
from tocsin_models.online.watch import Watch

_NO_SERIES = np.uint64(0)


class Encoded(NamedTuple):
    """The events of a run of bins, up to the bin that brings too many keys."""

    events: Events
    bins: int
    refused_keys: int
    run: EventBatch | None
    """The rows that those events are."""
    bounds: Ints


class _Line(NamedTuple):
    """The series that each row has in one column, or in one grid."""

    tier: int
    hashes: Hashes
    places: Ints | None = None
    """Each row's place among the hashes, unless there is one for each row."""

    def of(self, rows: Ints) -> Hashes:
        return self.hashes[rows if self.places is None else self.places[rows]]


def labels_in(batch: EventBatch, key: tuple[str, ...], name: str) -> pa.Array:
    """A column that is one of the key's, or a further field. Null where a row has no value."""
    if name in key:
        return batch.key[key.index(name)]
    return batch.fields[name] if name in batch.fields else pa.nulls(len(batch), pa.string())


def group_hashes(labels: pa.Array, column: int) -> tuple[Hashes, Ints | None]:
    """As `hash_distinct`, for a group column. A row without a value is in no group."""
    hashes, at = hash_distinct((labels.fill_null("") if labels.null_count else labels,))
    return np.where(
        hashes == hash_distinct((pa.array([""]),))[0], _NO_SERIES, salted(hashes, GROUP + column)
    ), at


class Encoder:
    """Encodes for one engine."""

    def __init__(
        self,
        settings: Settings,
        watch: Watch,
        keys: KeyDirectory,
        types: TypeDirectory,
        grids: places.Places,
    ) -> None:
        self._settings, self._watch, self._grids = settings, watch, grids
        self._keys, self._types = keys, types

    def encode(self, run: EventBatch | None, bounds: Ints, unknown: Ints | None) -> Encoded:
        """Bin i has the rows from bounds[i] to bounds[i + 1]. The `unknown` slots have none."""
        if run is None:
            events = _events(*[None] * (len(Events._fields) - 1), unknown)
            return Encoded(events, len(bounds) - 1, 0, None, bounds)
        slots, bins, refused = self._find_slots(run, bounds)
        if refused or bins < len(bounds) - 1:
            kept = np.flatnonzero(slots[0, : bounds[bins]] | (not run.key))
            run, slots, bounds = run.take(kept), slots[:, kept], np.searchsorted(kept, bounds)
        types = None
        if run.type is not None and run.value is None:
            self._watch.attribution.expect_types()
            types = self._types.number(run.type, bounds)
        amounts = run.count if run.value is None else run.value
        delays = run.delay if self._watch.rules.delayed else None
        columns = run.time, slots[0], amounts, types, run.mark, run.exposure, delays, slots[1:]
        return Encoded(_events(*columns, unknown), bins, refused, run, bounds[: bins + 1])

    def _lines(self, run: EventBatch) -> list[_Line]:
        """The key's, each group column's, and each grid's."""
        no_key = np.zeros(1, np.uint64), np.zeros(len(run), np.int64)
        lines = [_Line(KEY, *(hash_distinct(run.key) if run.key else no_key))]
        for column, name in enumerate(self._settings.group):
            labels = labels_in(run, self._settings.key, name)
            lines.append(_Line(GROUP + column, *group_hashes(labels, column)))
        if self._grids.sized and run.latitude is not None and run.longitude is not None:
            located = places.is_located(run)
            for grid in range(places.GRIDS):
                cells = np.zeros(len(run), np.uint64)
                cells[located] = self._grids.cells(
                    grid, run.latitude[located], run.longitude[located]
                )
                lines.append(_Line(AREA, cells))
        return lines

    def _find_slots(self, run: EventBatch, bounds: Ints) -> tuple[Slots, int, int]:
        """Each row's slots, or 0; the bins that may close before an eviction; and keys refused."""
        lines, most, bins, refused = self._lines(run), self._settings.max_keys, len(bounds) - 1, 0
        slots, missing = np.empty((len(lines), len(run)), np.int32), []
        for number, line in enumerate(lines):
            found = self._keys.find(line.hashes)
            slots[number] = found if line.places is None else found.take(line.places)
            if not slots[number].all() and line.hashes.any():
                rows = np.flatnonzero(slots[number] == 0)
                rows = rows[line.of(rows) != _NO_SERIES]
                missing += [(np.full(len(rows), number), rows, line.of(rows))] if len(rows) else []
        if not missing:
            return slots, bins, refused
        # All tiers take their slots in one order, or that would depend on where batches were cut.
        numbers, rows, hashes = map(np.concatenate, zip(*missing, strict=True))
        new, first_bins = first_seen(hashes, rows, bounds)
        room = max(most - self._keys.count, 0)
        if len(new) > room:
            bins = int(first_bins[room]) + 1
            # One bin may bring as many new keys as the cap, and no more.
            before, through = np.searchsorted(first_bins, [bins - 1, bins])
            new = new[: min(through, before + most)]
            refused = int(through) - len(new)
        given = self._keys.admit(hashes[new])
        self._watch.reserve(self._keys.slots, most + 1)
        self._watch.series.series["hash"][given] = hashes[new]
        for number in np.unique(numbers[new]).tolist():
            own = numbers[new] == number
            self._describe(given[own], run.take(rows[new[own]]), lines[number].tier, number)
        slots[numbers, rows] = self._keys.find(hashes)
        return slots, bins, refused

    def _describe(self, slots: Ints, rows: EventBatch, tier: int, line: int) -> None:
        """Note what each new series is, from the first of its rows."""
        settings = self._settings
        self._watch.series.series["tier"][slots] = tier
        if tier == KEY:
            self._keys.name(slots, rows.key)
        elif tier >= GROUP:
            self._keys.name_groups(slots, labels_in(rows, settings.key, settings.group[line - 1]))
        elif rows.latitude is not None and rows.longitude is not None:
            grid = line - 1 - len(settings.group)
            self._watch.circles.circles[slots] = self._grids.circles(
                grid, rows.latitude, rows.longitude
            )


def _events(*columns: NDArray[Any] | None) -> Events:
    """Always the same types, read-only as some arrive, so that one compiled loop serves all."""
    kinds = "i8", "i4", "f8", "i8", "f8", "f8", "f8", "i4", "i8"
    arrays = [
        np.require(() if column is None else column, kind, ["C", "A"]).view()
        for column, kind in zip(columns, kinds, strict=True)
    ]
    arrays[-2] = arrays[-2] if arrays[-2].ndim == 2 else arrays[-2].reshape(0, 0)
    for array in arrays:
        array.flags.writeable = False
    return Events(*arrays)
