"""Which key has which slot, and which event type which number.

Both are given out in the order of the bins in which they first appear, and within a bin by count
and hash. So they do not depend on the order of rows or on where batches were cut.
"""

import numpy as np
import pyarrow as pa

from tocsin.engine.hashing import Hashes, Slots, find, hash_column, hash_keys, insert
from tocsin_models.arrays import Bools, Ints
from tocsin_models.online.records import MAX_TYPES

OTHER_TYPES = "(other)"


def first_seen(hashes: Hashes, rows: Ints, bounds: Ints) -> tuple[Ints, Ints]:
    """The place and bin in which each distinct hash first appears, in the order above.

    The hashes are of those rows, which ascend for each hash. Bin i has the rows from bounds[i] to
    bounds[i + 1].
    """
    bins = np.searchsorted(bounds, rows, side="right") - 1
    encoded = pa.array(hashes).dictionary_encode()  # It numbers them as they come, without a sort.
    distinct, inverse = encoded.dictionary.to_numpy(), encoded.indices.to_numpy()
    places = np.flatnonzero(np.diff(np.maximum.accumulate(inverse), prepend=-1))
    first_bins = bins[places]
    sizes = np.bincount(inverse[bins == first_bins[inverse]], minlength=len(distinct))
    order = np.lexsort((distinct, -sizes, first_bins))
    return places[order], first_bins[order]


class KeyDirectory:
    """Slots from 1 up, for keys, groups and areas. Only a key has `names`."""

    def __init__(
        self, names: list[list[str]], groups: dict[int, str], hashes: Hashes, in_use: Ints
    ) -> None:
        """`names` has a list for each key column, and `hashes` an entry for each slot."""
        self.names = names
        self.groups = groups
        """The value of each group, by slot."""
        self.count = len(in_use)
        self._hashes = hashes.copy()
        self._used = np.zeros(len(hashes), bool)
        self._used[in_use] = True
        self._index()

    @property
    def slots(self) -> int:
        """One more than the highest slot given out."""
        return len(self._hashes)

    def find(self, hashes: Hashes) -> Slots:
        """Each key's slot, or 0 if it has none."""
        return find(self._table, hashes)

    def slot_of(self, values: list[str]) -> int:
        """One key's slot, or 0 if it has none."""
        return int(self.find(hash_keys(tuple(pa.array([value]) for value in values)))[0])

    def search(self, text: str) -> tuple[Ints, Bools]:
        """The slots whose values, joined by "/", hold the text; and which of them equal it."""
        import pyarrow.compute as pc

        columns = [pa.array(names, pa.string()) for names in self.names or [[""] * self.slots]]
        labels = pc.binary_join_element_wise(*columns, "/")
        if self.groups:
            is_group = np.isin(np.arange(self.slots), list(self.groups))
            values = pa.array([value for _, value in sorted(self.groups.items())], pa.string())
            labels = pc.replace_with_mask(labels, pa.array(is_group), values)
        holds = pc.match_substring(labels, text, ignore_case=True).to_numpy(zero_copy_only=False)
        slots = np.flatnonzero(holds & self._used)
        return slots, pc.equal(labels.take(slots), text).to_numpy(zero_copy_only=False)

    def admit(self, hashes: Hashes) -> Ints:
        """Give these new series the lowest free slots."""
        free = np.flatnonzero(~self._used[1:]) + 1
        added = max(len(hashes) - len(free), 0)
        slots = np.append(free, np.arange(self.slots, self.slots + added))[: len(hashes)]
        self._hashes = np.append(self._hashes, np.zeros(added, np.uint64))
        self._used = np.append(self._used, np.zeros(added, bool))
        self._hashes[slots], self._used[slots] = hashes, True
        self.count += len(slots)
        for names in self.names:
            names.extend([""] * added)
        if 2 * self.count > len(self._table):
            self._index()
        else:
            insert(self._table, hashes, slots)
        return slots

    def name(self, slots: Ints, columns: tuple[pa.Array, ...]) -> None:
        """Give these keys their values."""
        for names, column in zip(self.names, columns, strict=True):
            for slot, text in zip(
                slots.tolist(), column.cast(pa.string()).to_pylist(), strict=True
            ):
                names[slot] = text

    def name_groups(self, slots: Ints, values: pa.Array) -> None:
        """Give these groups their values."""
        self.groups.update(zip(slots.tolist(), values.cast(pa.string()).to_pylist(), strict=True))

    def release(self, slots: Ints) -> None:
        """Free these slots."""
        self._used[slots] = False
        self.count -= len(slots)
        for slot in self.groups.keys() & set(slots.tolist()):
            del self.groups[slot]
        for names in self.names:
            for slot in slots.tolist():
                names[slot] = ""
        self._index()

    def _index(self) -> None:
        self._table = np.zeros((1 << (3 * self.count + 16).bit_length(), 2), np.uint64)
        slots = np.flatnonzero(self._used)
        insert(self._table, self._hashes[slots], slots)


class TypeDirectory:
    """Numbers the first types seen. All later ones share the last number."""

    def __init__(self, names: list[str]) -> None:
        self.names = names

    def name(self, number: int) -> str:
        """The type that has this number."""
        return self.names[number] if number < len(self.names) else OTHER_TYPES

    def number(self, column: pa.Array, bounds: Ints) -> Ints:
        """Each row's number. Bin i has the rows from bounds[i] to bounds[i + 1]."""
        hashes = hash_column(column)
        numbers = self._known(hashes)
        unknown = np.flatnonzero(numbers == MAX_TYPES - 1)
        room = MAX_TYPES - 1 - len(self.names)
        if room and len(unknown):
            rows = unknown[first_seen(hashes[unknown], unknown, bounds)[0][:room]]
            self.names += column.take(rows).cast(pa.string()).to_pylist()
            numbers = self._known(hashes)
        return numbers

    def _known(self, hashes: Hashes) -> Ints:
        table = np.zeros((4 * MAX_TYPES, 2), np.uint64)
        if self.names:
            known = hash_column(pa.array(self.names, pa.string()))
            insert(table, known, np.arange(len(known)) + 1)
        return (find(table, hashes).astype(np.int64) - 1) % MAX_TYPES
