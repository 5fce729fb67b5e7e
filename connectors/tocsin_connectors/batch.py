"""Events as columns: what every source hands to the engine."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

NUMBERS = ("count", "mark", "exposure", "value", "delay", "latitude", "longitude")
"""A batch's optional columns of numbers."""


@dataclass(frozen=True)
class EventBatch:
    """Rows of events, in any order. Every column has the same length and no nulls."""

    time: NDArray[np.int64]
    """Microseconds since 1970-01-01 UTC."""
    key: tuple[pa.Array, ...] = ()
    """One array for each key column: strings, dictionary-encoded strings, or integers."""
    type: pa.Array | None = None
    """Strings, plain or dictionary-encoded."""
    count: NDArray[Any] | None = None
    """How many events each row stands for (0 or more). None means one each.

    Integers, unless some are fractions or not known (NaN).
    """
    mark: NDArray[np.float64] | None = None
    """A size for each event, such as a magnitude. NaN where it is missing."""
    fields: dict[str, pa.Array] = field(default_factory=dict)
    """Further columns, as text, for groups, explanations and refits. These may hold nulls."""
    exposure: NDArray[np.float64] | None = None
    """What each row's count is out of, or how many rows its value sums."""
    value: NDArray[np.float64] | None = None
    """A number that is watched in place of a count. NaN where it is not known."""
    delay: NDArray[np.float64] | None = None
    """Microseconds from each event to its report. If it is given, `time` is that of the report."""
    latitude: NDArray[np.float64] | None = None
    """Degrees as they were written, even if they are out of range. NaN where there is no number."""
    longitude: NDArray[np.float64] | None = None

    def __len__(self) -> int:
        return len(self.time)

    @property
    def events(self) -> int:
        """The number of events that the rows stand for."""
        return len(self) if self.count is None else round(np.nansum(self.count).item())

    @property
    def numbers(self) -> dict[str, Any]:
        """Those of `NUMBERS` that it has, by name."""
        return {name: column for name in NUMBERS if (column := getattr(self, name)) is not None}

    def take(self, rows: NDArray[np.int64] | NDArray[np.bool_] | slice) -> "EventBatch":
        """The rows picked by indices, a mask or a slice."""
        if not isinstance(rows, slice) and rows.dtype == np.bool_:
            rows = np.flatnonzero(rows)

        def pick(column: pa.Array) -> pa.Array:
            return column[rows] if isinstance(rows, slice) else column.take(rows)

        return EventBatch(
            time=self.time[rows],
            key=tuple(pick(column) for column in self.key),
            type=None if self.type is None else pick(self.type),
            fields={name: pick(column) for name, column in self.fields.items()},
            **{name: column[rows] for name, column in self.numbers.items()},
        )

    @staticmethod
    def concat(batches: Sequence["EventBatch"]) -> "EventBatch":
        """Join one or more batches that have the same columns."""
        first = batches[0]
        if len(batches) == 1:
            return first
        numbers: dict[str, Any] = {
            name: np.concatenate([getattr(batch, name) for batch in batches])
            for name in first.numbers
        }
        return EventBatch(
            time=np.concatenate([batch.time for batch in batches]),
            key=tuple(map(_join, zip(*(batch.key for batch in batches), strict=True))),
            type=None if first.type is None else _join([batch.type for batch in batches]),
            fields={
                name: _join([batch.fields[name] for batch in batches]) for name in first.fields
            },
            **numbers,
        )


def _join(columns: Sequence[pa.Array]) -> pa.Array:
    if len({column.type for column in columns}) > 1:
        columns = [column.cast(pa.string()) for column in columns]
    return pa.concat_arrays(columns)
