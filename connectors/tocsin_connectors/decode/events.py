"""From columns of cells to events: the one step that files and messages share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from tocsin_connectors.batch import EventBatch
from tocsin_connectors.cells import (
    as_numbers,
    as_text,
    flags,
    is_ambiguous,
    is_missing,
    quoted,
    with_points,
)
from tocsin_connectors.decode.columns import Columns
from tocsin_connectors.decode.conditions import matches
from tocsin_connectors.decode.repeats import hash_ids
from tocsin_connectors.stamps import StampRules, explain_stamp, join_time, parse_stamps
from tocsin_connectors.stamps.years import Years

MAX_COUNT, MAX_VALUE = 10**12, 10**19
_CLOCKS_DIFFER, _DAY = 60 * 10**6, 86_400 * 10**6  # microseconds
_TIME_OF_DAY = r"[T ](0?[1-9]|[12]\d):|:(0[1-9]|[1-5]\d)|^\d{9}"
"""A report that has only a date may be of an event later on that day."""


class Rejection(NamedTuple):
    """A row or message that cannot be read."""

    index: int  # type: ignore[assignment]
    """Its place in the input."""
    reason: str
    """Short and stable, for a metric's label."""
    detail: str
    """For a person. It may quote the data."""


@dataclass(frozen=True)
class Decoded:
    """What a list of messages or rows holds. Those that `where` leaves out appear nowhere."""

    batch: EventBatch
    rows: NDArray[np.int64]
    """The place in the input of each row of the batch, ascending. A message may give several."""
    rejections: list[Rejection]
    """In the order of the input."""
    ids: NDArray[np.uint64] | None = None
    """With an `id` column, a hash for each row of the batch, for `Repeats.keep`."""
    in_clock_change: int = 0
    """How many local times a clock change repeated or skipped."""

    def at(self, places: NDArray[np.int64], others: Sequence[Rejection] = ()) -> "Decoded":
        """The same, for an input that stands at these places, with other rejections added."""
        faults = [fault._replace(index=int(places[fault.index])) for fault in self.rejections]
        return replace(self, rows=places[self.rows], rejections=sorted([*faults, *others]))


class Sieve:
    """Which rows are still in. A row is rejected once, for the first fault found."""

    def __init__(self, size: int, explained: int | None = None) -> None:
        """Only the first `explained` rows with each fault get a detail; None explains all."""
        self.kept = np.ones(size, np.bool_)
        self.rejections: list[Rejection] = []
        self._explained = explained

    def reject(self, faulty: NDArray[np.bool_], reason: str, detail: Callable[[int], str]) -> None:
        """Take out the rows of a mask."""
        rows = np.flatnonzero(faulty & self.kept).tolist()
        self.kept[rows] = False
        told = rows[: self._explained]
        self.rejections += [Rejection(row, reason, detail(row)) for row in told]
        self.rejections += [Rejection(row, reason, "") for row in rows[len(told) :]]

    def select(
        self,
        cells: Mapping[str, pa.Array],
        also: Mapping[str, pa.Array],
        columns: Columns,
        decimal: str | None = None,
    ) -> None:
        """Leave out, without blame, the rows that `where` does not match."""
        decimal = columns.decimal or decimal
        for mask in matches(columns.where, cells, also, columns.stamp_rules, decimal):
            self.kept &= mask


def to_events(
    cells: Mapping[str, pa.Array],
    columns: Columns,
    sieve: Sieve,
    decimal: str | None = None,
    years: Years | None = None,
) -> Decoded:
    """Read the selected rows, given a column of cells for each of `columns.names`.

    Without time columns every time is 0.
    """
    decimal = columns.decimal or decimal
    times, shifted = _read_times(cells, columns, decimal, sieve, years)
    delays = None
    if columns.reported:
        times, delays = _read_reports(cells[columns.reported], times, columns, sieve, years)

    def label(name: str) -> pa.Array:
        return _read_labels(cells[name], name, columns.max_key_length, sieve)

    batch = EventBatch(
        time=times,
        delay=delays,
        key=tuple(map(label, columns.key)),
        type=label(columns.type) if columns.type else None,
        mark=_read_marks(cells[columns.mark], decimal, sieve) if columns.mark else None,
        fields={name: _read_field(cells[name]) for name in columns.carried},
        **{
            role: as_numbers(cells[name], decimal)
            for role, name in zip(("latitude", "longitude"), columns.place, strict=False)
        },
        **_read_measure(cells, columns, decimal, sieve),
    )
    for name in columns.group:
        label(name)  # A group is named in alerts, so it may be no longer than a key.
    ids = label(columns.id) if columns.id else None
    rows = np.flatnonzero(sieve.kept)
    return Decoded(
        batch if len(rows) == len(batch) else batch.take(rows),
        rows,
        sorted(sieve.rejections),
        None if ids is None else hash_ids(ids.take(rows)),
        shifted,
    )


def _read_times(
    cells: Mapping[str, pa.Array],
    columns: Columns,
    decimal: str | None,
    sieve: Sieve,
    years: Years | None,
) -> tuple[NDArray[np.int64], int]:
    if not columns.time:
        return np.zeros(len(sieve.kept), np.int64), 0
    joined = join_time({name: cells[name] for name in columns.time})
    if columns.time_unit and joined.type == pa.string():
        joined = _with_plain_numbers(as_text(joined), decimal, sieve)
    rules = columns.stamp_rules
    stamps = parse_stamps(joined, rules, years)
    sieve.reject(~stamps.readable, "bad_time", lambda row: explain_stamp(joined, row, rules))
    return stamps.time, stamps.in_clock_change


def _read_reports(
    cells: pa.Array, times: NDArray[np.int64], columns: Columns, sieve: Sieve, years: Years | None
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """When each row became known, and how long after its event that was."""
    rules = columns.stamp_rules
    own_rules = StampRules(columns.timezone, order=columns.date_order)
    reports, readable, _ = parse_stamps(cells, rules, years)
    if not readable.all():
        # The two columns need not be written alike.
        others, also, _ = parse_stamps(cells, own_rules)
        reports, readable = np.where(readable, reports, others), readable | also
    sieve.reject(
        ~readable,
        "bad_time",
        lambda row: f"in {columns.reported}, {explain_stamp(cells, row, rules)}",
    )
    early = np.where(sieve.kept, times - reports, 0)
    too_early = early > _CLOCKS_DIFFER
    if len(same_day := np.flatnonzero(too_early & (early < _DAY))):
        written = as_text(cells.take(same_day))
        too_early[same_day] = flags(pc.match_substring_regex(written, _TIME_OF_DAY))
    sieve.reject(
        too_early,
        "bad_time",
        lambda row: f"it was reported at {quoted(cells, row)}, which is before its event",
    )
    return np.maximum(reports, times), np.maximum(-early, 0).astype(np.float64)


def _with_plain_numbers(text: pa.Array, decimal: str | None, sieve: Sieve) -> pa.Array:
    if decimal in (None, ".") and not flags(pc.match_substring(text, ",")).any():
        return text
    unsure = is_ambiguous(text, decimal)
    sieve.reject(unsure, "bad_time", lambda row: "the time " + explain_number(text, row, decimal))
    return pc.coalesce(with_points(text, decimal), text)


def _read_labels(cells: pa.Array, name: str, longest: int, sieve: Sieve) -> pa.Array:
    text = as_text(cells).fill_null("")
    sieve.reject(
        pc.binary_length(text).to_numpy() > longest,
        "key_too_long",
        lambda row: f"{name} {quoted(text, row)} is longer than {longest:,} bytes",
    )
    return text


def _read_field(cells: pa.Array) -> pa.Array:
    text = as_text(cells)
    return pc.if_else(pc.equal(text, ""), None, text)


def _read_measure(
    cells: Mapping[str, pa.Array], columns: Columns, decimal: str | None, sieve: Sieve
) -> dict[str, Any]:
    """Those of a batch's count, exposure and value that the columns give."""
    if name := columns.value or columns.counter:
        return {"value": _read_amounts(cells[name], "value", MAX_VALUE, decimal, sieve)}
    count = None
    if columns.count:
        count = _read_counts(cells[columns.count], columns.loose_counts, decimal, sieve)
    if columns.share:
        exposure = np.ones(len(sieve.kept)) if count is None else np.nan_to_num(count) * 1.0
        masks = matches(columns.share, cells, {}, columns.stamp_rules, decimal)
        matching = np.logical_and.reduce(list(masks)).astype(np.int64)
        return {"count": matching if count is None else matching * count, "exposure": exposure}
    if not columns.exposure or count is None:
        return {"count": count}
    exposure = _read_amounts(cells[columns.exposure], "exposure", MAX_VALUE, decimal, sieve)
    sieve.reject(
        count > exposure,
        "bad_count",
        lambda row: f"the count {count[row]:g} is above its exposure, {exposure[row]:g}",
    )
    return {"count": count, "exposure": exposure}


def _read_counts(cells: pa.Array, loose: bool, decimal: str | None, sieve: Sieve) -> NDArray[Any]:
    values = as_numbers(cells, decimal)
    valid = (values >= 0) & (values <= MAX_COUNT) & (values == np.floor(values))
    if loose and not valid.all():
        # Tables of counts often write -1 or -999 where nothing is known.
        known = _read_amounts(cells, "count", MAX_COUNT, decimal, sieve, -np.inf)
        return np.where(known >= 0, known, np.nan)
    wanted = "a whole number from 0 to 10^12"
    sieve.reject(
        ~valid, "bad_count", lambda row: "the count " + explain_number(cells, row, decimal, wanted)
    )
    return np.where(valid, values, 0).astype(np.int64)


def _read_amounts(
    cells: pa.Array, role: str, most: int, decimal: str | None, sieve: Sieve, least: float = 0
) -> NDArray[np.float64]:
    """NaN where one is missing."""
    values, wanted = as_numbers(cells, decimal), f"a number from 0 to 10^{len(str(most)) - 1}"
    sieve.reject(
        not_numbers(cells, values) | (values < least) | (values > most),
        f"bad_{role}",
        lambda row: f"the {role} " + explain_number(cells, row, decimal, wanted),
    )
    return values


def _read_marks(cells: pa.Array, decimal: str | None, sieve: Sieve) -> NDArray[np.float64]:
    values = as_numbers(cells, decimal)
    sieve.reject(
        not_numbers(cells, values),
        "bad_mark",
        lambda row: "the mark " + explain_number(cells, row, decimal),
    )
    return values


def not_numbers(cells: pa.Array, values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Where cells that were read as `values` hold something that is neither number nor missing."""
    faulty = np.isnan(values)
    faulty[faulty] = ~is_missing(as_text(cells.filter(faulty)))
    return faulty


def explain_number(cells: pa.Array, row: int, decimal: str | None, wanted: str = "a number") -> str:
    """Why that cell is not the number wanted."""
    if is_ambiguous(as_text(cells[row : row + 1]), decimal)[0]:
        return (
            f"{quoted(cells, row)} may hold thousands or a fraction: "
            "give --decimal . or --decimal , (decimal in a config)"
        )
    return f"{quoted(cells, row)} is not {wanted}"
