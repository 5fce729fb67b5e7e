"""Every key's events in a window, in an order that does not depend on how they arrived."""

from typing import Any

import numpy as np
import pyarrow as pa

from tocsin.engine.directory import OTHER_TYPES
from tocsin.engine.hashing import Hashes, hash_keys
from tocsin.refits.results import Key
from tocsin.refits.study import Material, key_tuples
from tocsin_models.arrays import Bools, Floats, Ints
from tocsin_models.errors import DataError
from tocsin_models.online.records import MAX_TYPES
from tocsin_models.sequences import Sequences


class Window:
    """Keys that the engine remembers count even if they have no event here."""

    def __init__(self, material: Material, typed: bool) -> None:
        roster = material.roster
        self.end = roster.closed_until
        keys, types = _Names(), _Names()
        known = keys.add(roster.keys)
        pieces = []
        for batch in material.history(material.start, self.end):
            if batch.count is not None:
                batch = batch.take(np.repeat(np.arange(len(batch)), _whole(batch.count)))
            if len(batch):
                kinds = [types.add((batch.type,))] if typed and batch.type is not None else []
                pieces.append((batch.time, keys.add(batch.key), *kinds))
        if not pieces:
            raise DataError("the window holds no events")
        times, key_hashes, *type_hashes = map(np.concatenate, zip(*pieces, strict=True))
        del pieces
        # History that was never kept must not pass for silence.
        unkept = (int(times.min()) - material.start) // material.bin_width
        self.start = material.start + unkept * material.bin_width
        self.events = len(times)
        self.keys, owners = keys.sorted(), keys.places(key_hashes)
        self.type_names, numbers = _commonest(types, type_hashes, len(times))
        order = np.lexsort((numbers, times, owners))
        self.times: Ints = times[order]
        self.owners: Ints = owners[order]
        self.types: Ints = numbers[order]
        self.first_seen = np.full(len(self.keys), self.end)
        np.minimum.at(self.first_seen, self.owners, self.times)
        np.minimum.at(self.first_seen, keys.places(known), roster.born + material.bin_width)

    def spread_stamps(self, step: int, seed: int) -> None:
        """Move each event to a random place in the step that it was rounded to."""
        room = np.minimum(step, self.end - self.times)
        times = self.times + np.random.default_rng(seed).integers(room)
        order = np.lexsort((self.types, times, self.owners))
        self.times, self.types = times[order], self.types[order]

    def sequences(self, units: Bools, days: Floats, starts: Floats, ends: Floats) -> Sequences:
        """These keys, each from its start until its end. `days` has each event's time, or NaN."""
        rows = units[self.owners] & (days < ends[self.owners])
        owners = self.owners[rows]
        counts = np.bincount(owners, minlength=len(units))[units]
        return Sequences(
            times=np.maximum(days[rows] - starts[owners], 0),
            types=self.types[rows],
            offsets=np.append(0, np.cumsum(counts)),
            starts=starts[units],
            durations=(ends - starts)[units],
            keys=np.flatnonzero(units).tolist(),
            type_names=self.type_names,
        )


class _Names:
    """Remembers the text of each distinct value, so that rows need only its hash."""

    def __init__(self) -> None:
        self._texts: dict[int, Key] = {}

    def add(self, columns: tuple[pa.Array, ...]) -> Hashes:
        hashes = hash_keys(columns) if len(columns[0]) else np.zeros(0, np.uint64)
        distinct, rows = np.unique(hashes, return_index=True)
        new = np.array([each not in self._texts for each in distinct.tolist()], bool)
        texts = key_tuples(column.take(rows[new]) for column in columns)
        self._texts.update(zip(distinct[new].tolist(), texts, strict=True))
        return hashes

    def sorted(self) -> list[Key]:
        return sorted(self._texts.values())

    def places(self, hashes: Hashes) -> Ints:
        """Each one's place in `sorted`."""
        by_text = np.array(sorted(self._texts, key=self._texts.__getitem__), np.uint64)
        order = np.argsort(by_text)
        return order[np.searchsorted(by_text[order], hashes)]


def _commonest(types: _Names, hashes: list[Hashes], rows: int) -> tuple[list[Any], Ints]:
    """The types' names and each row's number. Rare ones are merged, since each pair costs."""
    if not hashes:
        return [0], np.zeros(rows, np.int64)
    names, places = [name for (name,) in types.sorted()], types.places(hashes[0])
    if len(names) <= MAX_TYPES:
        return names, places
    kept = np.sort(np.argsort(-np.bincount(places), kind="stable")[: MAX_TYPES - 1])
    numbers = np.full(len(names), MAX_TYPES - 1)
    numbers[kept] = np.arange(len(kept))
    return [*(names[place] for place in kept), OTHER_TYPES], numbers[places]


def _whole(counts: Floats) -> Ints:
    """A model needs whole events. A count that is not known gives none."""
    return np.rint(np.nan_to_num(counts)).astype(np.int64)
