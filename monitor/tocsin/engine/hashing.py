"""Keys as 64-bit hashes, and a table from hash to slot, with no Python call per event."""

from functools import lru_cache

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from tocsin_models.arrays import Ints
from tocsin_models.jit import kernel

Hashes = NDArray[np.uint64]
Slots = NDArray[np.int32]


@kernel
def _mix(state: np.uint64) -> np.uint64:
    state = (state ^ (state >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    state = (state ^ (state >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return state ^ (state >> np.uint64(32))


@kernel
def _hash_texts(offsets: NDArray[np.int32], data: NDArray[np.uint8]) -> Hashes:
    hashes = np.empty(len(offsets) - 1, np.uint64)
    for row in range(len(hashes)):
        start, end = offsets[row], offsets[row + 1]
        state = _mix(np.uint64(end - start + 1))
        for piece in range(start, end, 8):
            word = np.uint64(0)
            for position in range(piece, min(piece + 8, end)):
                word = word << np.uint64(8) | np.uint64(data[position])
            state = _mix(state ^ word)
        hashes[row] = state
    return hashes


def hash_distinct(columns: tuple[pa.Array, ...]) -> tuple[Hashes, Ints | None]:
    """Hashes and each row's place among them, if it is cheap to tell that keys repeat."""
    column = columns[0]
    if len(columns) > 1:
        return hash_keys(columns), None
    if pa.types.is_signed_integer(column.type) and len(column):
        numbers = column.to_numpy().astype(np.int64, copy=False)
        low, high = int(numbers.min()), int(numbers.max())
        if high - low < len(column) / 2:
            # Round ends, so that the next batch is likely to ask for the same.
            return _hash_range(low & ~1023, high | 1023), numbers - (low & ~1023)
    if pa.types.is_dictionary(column.type) and len(column.dictionary) <= len(column):
        return _hash_plain(column.dictionary), column.indices.to_numpy()
    return _hash_plain(column), None


@lru_cache(maxsize=1)
def _hash_range(low: int, high: int) -> Hashes:
    return _hash_plain(pa.array(low + np.arange(high - low + 1)))


def _hash_plain(column: pa.Array) -> Hashes:
    texts = column.cast(pa.string())
    _, offsets, data = texts.buffers()
    return _hash_texts(
        np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset),
        np.frombuffer(data or b"", np.uint8),
    )


def hash_column(column: pa.Array) -> Hashes:
    """A hash of each value's text, so that 7 and "7" are one key."""
    hashes, places = hash_distinct((column,))
    return hashes if places is None else hashes.take(places)


def hash_keys(columns: tuple[pa.Array, ...]) -> Hashes:
    """A hash of each row's key. Two of a million keys share one with a chance of 3 in 10^8."""
    hashes = hash_column(columns[0])
    for column in columns[1:]:
        hashes = hashes * np.uint64(0x9E3779B97F4A7C15) + hash_column(column)
    return hashes


@kernel
def find(table: Hashes, hashes: Hashes) -> Slots:
    """The slot of each hash, or 0. The table has a power of two of rows: hash and slot."""
    slots = np.empty(len(hashes), np.int32)
    mask = len(table) - 1
    for row in range(len(hashes)):
        place = np.int64(hashes[row] >> np.uint64(1)) & mask
        while table[place, 1] and table[place, 0] != hashes[row]:
            place = (place + 1) & mask
        slots[row] = table[place, 1]
    return slots


@kernel
def insert(table: Hashes, hashes: Hashes, slots: Ints) -> None:
    """Add hashes that the table does not hold."""
    mask = len(table) - 1
    for row in range(len(hashes)):
        place = np.int64(hashes[row] >> np.uint64(1)) & mask
        while table[place, 1]:
            place = (place + 1) & mask
        table[place, 0], table[place, 1] = hashes[row], slots[row]


@kernel
def salted(hashes: Hashes, salt: int) -> Hashes:
    """Other hashes, so that equal values of different columns differ."""
    mixed = np.empty(len(hashes), np.uint64)
    for row in range(len(hashes)):
        mixed[row] = _mix(hashes[row] ^ _mix(np.uint64(salt)))
    return mixed
