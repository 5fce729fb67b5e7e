"""What a file's times say before it is replayed: its stray stamps, resolution and bin."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tocsin.errors import UsageError
from tocsin.units import DAY, HOUR, MINUTE, MONTH, SECOND, WEEK, describe_span, format_span
from tocsin_models.arrays import Ints

MAX_BINS = 50_000_000

_NEIGHBOURS = 1000
_FEWEST_NEIGHBOURS = 20
_LONE_ROWS = 3
_STRAY_FACTOR = 4
_YEAR = 365 * DAY

_BINS = (
    *(SECOND * seconds for seconds in (1, 10)),
    *(MINUTE * minutes for minutes in (1, 5, 15)),
    *(HOUR * hours for hours in (1, 6)),
    *(DAY * days for days in (1, 7, 30, 90, 365)),
)
_GRIDS = (WEEK, DAY, HOUR, 30 * MINUTE, 15 * MINUTE, 10 * MINUTE, 5 * MINUTE, MINUTE, SECOND)
_FEWEST_BINS = 100
_MOST_SHORT_BINS = 20_000


class Extent(NamedTuple):
    """The times of a file, without its strays."""

    first: int
    last: int
    rows: int
    strays: list[int]
    """The distinct stamps that lie outside."""
    resolution: int
    """The grid that the stamps lie on, or 1."""
    regular: bool
    """Whether nearly every point of that grid has a row."""
    tabulated: bool
    """Whether nearly every point also has as many rows as the one before, as events would not."""

    @property
    def span(self) -> int:
        """Microseconds from the first row to the last."""
        return self.last - self.first


class Timeline:
    """Keeps the earliest and latest distinct stamps of rows that come in any order."""

    def __init__(self) -> None:
        self._stamps = np.empty(0, np.int64)
        self._rows_at = np.empty(0, np.int64)
        self._rows = 0

    def add(self, times: Ints) -> None:
        """Take in more rows."""
        self._rows += len(times)
        stamps, rows_at = _outermost(times)
        stamps, places = np.unique(np.concatenate([self._stamps, stamps]), return_inverse=True)
        rows_at = np.bincount(places, np.concatenate([self._rows_at, rows_at])).astype(np.int64)
        self._stamps, self._rows_at = _both_ends(stamps), _both_ends(rows_at)

    def extent(self) -> Extent:
        """The extent of the rows so far. There must be one."""
        stamps, rows_at = self._stamps, self._rows_at
        start = _count_strays(stamps, rows_at, self._rows)
        end = len(stamps) - _count_strays(-stamps[::-1], rows_at[::-1], self._rows)
        strays = [*stamps[:start].tolist(), *stamps[end:].tolist()]
        rows = self._rows - int(rows_at[:start].sum() + rows_at[end:].sum())
        resolution, regular = _grid(np.diff(stamps[start:end]))
        steady = np.diff(rows_at[start:end]) == 0
        tabulated = regular and len(steady) >= _FEWEST_NEIGHBOURS and bool(steady.mean() >= 0.9)
        first, last = int(stamps[start]), int(stamps[end - 1])
        return Extent(first, last, rows, strays, resolution, regular, tabulated)


def _outermost(times: Ints) -> tuple[Ints, Ints]:
    """The earliest and latest distinct stamps, and how many rows have each."""
    ordered = times if (times[1:] >= times[:-1]).all() else np.sort(times)
    is_last = np.ones(len(ordered), bool)
    is_last[:-1] = ordered[1:] != ordered[:-1]
    stamps = ordered[_both_ends(np.flatnonzero(is_last))]
    return stamps, ordered.searchsorted(stamps, "right") - ordered.searchsorted(stamps)


def _both_ends(values: Ints) -> Ints:
    kept = 2 * _NEIGHBOURS
    return values if len(values) <= 2 * kept else np.concatenate([values[:kept], values[-kept:]])


def _count_strays(stamps: Ints, rows_at: Ints, all_rows: int) -> int:
    """How many of the first distinct stamps stand far apart from the rest."""
    gaps = np.diff(stamps)[: 2 * _NEIGHBOURS - 1]
    rows = np.cumsum(rows_at[: len(gaps)])
    few = ((rows <= _LONE_ROWS) & (gaps > HOUR)) | ((100 * rows <= all_rows) & (gaps > _YEAR))
    for cut in np.flatnonzero(few[:_NEIGHBOURS])[::-1]:
        # The last gaps are left out, since they may lead to strays at the other end.
        beside = gaps[cut + 1 : -_LONE_ROWS][:_NEIGHBOURS]
        if len(beside) >= _FEWEST_NEIGHBOURS and gaps[cut] > _STRAY_FACTOR * beside.max():
            return int(cut) + 1
    return 0


def _grid(gaps: Ints) -> tuple[int, bool]:
    if not len(gaps):
        return 1, False
    usual = int(np.sort(gaps)[len(gaps) // 2])
    # Polls jitter, clock changes stretch a day, and months differ in length.
    if len(gaps) >= 4 and np.mean(np.abs(gaps - usual) <= usual // 10) >= 0.75:
        rounded = (grid * round(usual / grid) for grid in _GRIDS[1:])
        return next((step for step in rounded if abs(step - usual) <= usual // 50), usual), True
    for grid in _GRIDS:
        off_grid = np.abs((gaps + grid // 2) % grid - grid // 2)
        on_grid = (off_grid == 0) | ((off_grid == HOUR) & (grid >= DAY) & (gaps > HOUR))
        if on_grid.mean() >= 0.95:
            return grid, False
    return 1, False


def default_bin(extent: Extent, counted: bool) -> str:
    """The step of counted rows; else a round span that holds about one row or more."""
    if counted and (months := _months_apart(extent)):
        return f"{months}mo"
    if counted and extent.resolution >= SECOND and (extent.regular or extent.resolution >= MINUTE):
        return format_span(min(extent.resolution, 366 * DAY))
    wanted = max(extent.span // extent.rows, min(extent.span // _MOST_SHORT_BINS, HOUR))
    fitting = [width for width in _BINS if width * _FEWEST_BINS <= extent.span] or [SECOND]
    width = next((width for width in fitting if width >= wanted), fitting[-1])
    if width % extent.resolution:
        on_grid = [at for at in _BINS if at >= width and at % extent.resolution == 0]
        width = on_grid[0] if on_grid and not extent.regular else max(width, extent.resolution)
    return format_span(min(max(width, extent.span // MAX_BINS + 1), 366 * DAY))


def _months_apart(extent: Extent) -> int:
    """The step of rows that come every so many months, or 0."""
    months = round(extent.resolution / MONTH)
    near = abs(extent.resolution - months * MONTH) <= 2 * DAY
    return months if extent.regular and near and months <= 12 else 0


def check_bin(width: int, extent: Extent, counted: bool, warn: Callable[[str], None]) -> None:
    """Refuse a bin that makes too many, and warn of one that does not suit the stamps."""
    bins = extent.span // width + 1
    if bins > MAX_BINS:
        least = next(at for at in _BINS if extent.span // at < MAX_BINS)
        raise UsageError(
            f"the times span {describe_span(extent.span)}, which is {bins:,} bins of "
            f"{format_span(width)}, and the limit is {MAX_BINS:,}: "
            f"use --bin {format_span(least)} or more, or mend the first and last stamps"
        )
    step = format_span(extent.resolution)
    if months := _months_apart(extent) * counted:
        if width % (months * MONTH):
            warn(
                f"months differ in length, so a bin may get two rows or none: use --bin {months}mo"
            )
    elif width < extent.resolution:
        warn(
            f"the stamps are {step} apart at the finest, so most bins of {format_span(width)} are "
            f"empty and the rest look like bursts: use --bin {step} or a multiple"
        )
    elif width % extent.resolution and width < 10 * extent.resolution:
        warn(
            f"the stamps come in steps of {step}, so bins of {format_span(width)} hold "
            f"unequal numbers of steps: use a multiple of {step}"
        )
