"""What is known of one partition's time, and the rows of it that wait to be judged."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from tocsin.ordering.strays import FOREVER, NEVER
from tocsin_connectors.batch import NUMBERS, EventBatch


@dataclass
class Partition:
    """Times are microseconds."""

    clock: NDArray[np.int64] = field(default_factory=lambda: np.array([NEVER, NEVER, 0]))
    """The newest trusted stamp, the first one, and how many there have been."""
    vouched: int = NEVER
    """The time up to which it is known to have been idle."""
    held: EventBatch | None = None
    held_offsets: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    gap_start: int | None = None
    idle_since: int = FOREVER
    noted: tuple[int, int] = (NEVER, NEVER)
    """A wall-clock time, and the newest stamp that any partition had shown by then."""

    @property
    def newest(self) -> int:
        """The newest trusted stamp."""
        return int(self.clock[0])

    @property
    def time(self) -> int:
        """How far it has come, by its stamps or by being idle."""
        return max(self.newest, self.vouched)

    def hold(self, batch: EventBatch, offsets: NDArray[np.int64]) -> EventBatch:
        """Add the next rows to those that wait, and return them all."""
        if self.held is not None:
            # The further fields may have changed in a restart since those rows were held.
            blank = pa.nulls(len(self.held), pa.string())
            fields = {name: self.held.fields.get(name, blank) for name in batch.fields}
            batch = EventBatch.concat([replace(self.held, fields=fields), batch])
        self.held, self.held_offsets = batch, np.concatenate([self.held_offsets, offsets])
        return batch

    def release(self, judged: int) -> tuple[EventBatch, NDArray[np.int64]]:
        """Let go of the first rows that wait, and return them with their offsets."""
        rows, offsets = self.held, self.held_offsets
        assert rows is not None
        self.held, self.held_offsets = None, offsets[judged:].copy()
        if judged == len(rows):
            return rows, offsets
        # Indices make a copy, where a slice would keep the whole batch alive.
        self.held = rows.take(np.arange(judged, len(rows)))
        return rows.take(slice(judged)), offsets[:judged]

    def snapshot(self) -> dict[str, Any]:
        """What outlasts a restart, ready for JSON."""
        return {
            "clock": self.clock.tolist(),
            "vouched": self.vouched,
            "gap_start": self.gap_start,
            "held": None if self.held is None else _to_columns(self.held),
            "held_offsets": self.held_offsets.tolist(),
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> Self:
        """The inverse of `snapshot`."""
        return cls(
            clock=np.array(state["clock"], np.int64),
            vouched=state["vouched"],
            gap_start=state["gap_start"],
            held=None if state["held"] is None else _from_columns(state["held"]),
            held_offsets=np.array(state["held_offsets"], np.int64),
        )


def _listed(numbers: Any) -> list[Any] | None:
    """Floats go as text, because JSON has no NaN."""
    if numbers is None:
        return None
    return [repr(each) if isinstance(each, float) else each for each in numbers.tolist()]


def _unlisted(numbers: list[Any] | None) -> Any:
    if numbers is None:
        return None
    return np.array(numbers, np.float64 if numbers and isinstance(numbers[0], str) else np.int64)


def _to_columns(rows: EventBatch) -> dict[str, Any]:
    def text(column: pa.Array) -> Any:
        return column.cast(pa.string()).to_pylist()

    return {
        "time": rows.time.tolist(),
        "key": [text(column) for column in rows.key],
        "type": None if rows.type is None else text(rows.type),
        **{name: _listed(rows.numbers.get(name)) for name in NUMBERS},
        "fields": {name: text(column) for name, column in rows.fields.items()},
    }


def _from_columns(columns: dict[str, Any]) -> EventBatch:
    def text(values: list[str | None]) -> pa.Array:
        return pa.array(values, pa.string())

    return EventBatch(
        time=np.array(columns["time"], np.int64),
        key=tuple(map(text, columns["key"])),
        type=None if columns["type"] is None else text(columns["type"]),
        **{name: _unlisted(columns.get(name)) for name in NUMBERS},
        fields={name: text(values) for name, values in columns["fields"].items()},
    )
