"""Short vectors that the processor works on in one go, with no branch and no allocation.

A key's state comes in small groups: eight sums, five scales, two kernels, 24 hours. Loops over
them are too short for the compiler to vectorise, and their branches cannot be predicted. `load`
turns such a group into one value, which takes numpy's operators and can be indexed. A plain number
beside it takes its type.

Each function here says what it means in numpy, and `lowering` says the same to the compiler.
"""

from typing import Any

import numpy as np

Lanes = Any


def load(group: Any, row: int | None = None) -> Lanes:
    """A tuple, a record's array field, or one row of such a field."""
    return np.array(group if row is None else group[row])


def store(field: Any, values: Lanes) -> None:
    """Write to a record's array field, converting to its type."""
    field[:] = values


def store_row(field: Any, row: int, values: Lanes) -> None:
    """Write to one row of a record's array field."""
    field[row] = values


def filled(like: Lanes, value: float) -> Lanes:
    """The value in every lane."""
    return np.full_like(like, value)


def pushed(values: Lanes, first: float) -> Lanes:
    """The values moved up one lane to make room for a new first. The last is dropped."""
    return np.insert(values[:-1], 0, first)


def total(values: Lanes) -> float:
    """The sum of floats, added in any order."""
    return float(values.sum())


def bits(flags: Lanes) -> int:
    """One bit for each lane, the first lowest."""
    return sum(int(flag) << lane for lane, flag in enumerate(flags))


def prefetch(records: Any, index: int, half: int) -> None:
    """Start to bring the first (0) or second (1) half of a record into the cache."""


# The rest also take plain numbers, so that one formula can serve both.


def where(flags: Lanes, chosen: Lanes, otherwise: Lanes) -> Lanes:
    """One value or the other, lane by lane."""
    return np.where(flags, chosen, otherwise)


def minimum(first: Lanes, second: Lanes) -> Lanes:
    """The smaller, lane by lane."""
    return np.minimum(first, second)


def maximum(first: Lanes, second: Lanes) -> Lanes:
    """The larger, lane by lane."""
    return np.maximum(first, second)


def sqrt(values: Lanes) -> Lanes:
    """The square roots of floats."""
    return np.sqrt(values)


def astype(values: Lanes, kind: Any) -> Lanes:
    """The same numbers in another type."""
    return np.asarray(values).astype(kind)


def view(values: Lanes, kind: Any) -> Lanes:
    """The same bits in another type of that size."""
    return np.asarray(values).view(kind)
