"""Counting a table's events in equal bins. Import this inside a command: it loads Arrow."""

from collections.abc import Callable

import numpy as np

from tocsin.cli.series import Window, read_window, wall_clock
from tocsin.cli.tables import Table
from tocsin.errors import UsageError
from tocsin.units import DAY
from tocsin_connectors.stamps.zones import local_to_utc
from tocsin_models.arrays import Floats, Ints

# The counts of some rows, and what to call the start of a bin.
Binning = tuple[Callable[[Ints], Floats], Callable[[int], float | str]]

_MOST_BINS = 10_000_000


def bin_by_row(table: Table) -> Binning:
    """Each row is a bin, named by its number from 0."""
    counts = table.count
    assert counts is not None
    return lambda rows: counts[rows].astype(float), int


def bin_by_time(table: Table, width: str | None, start: str | None, end: str | None) -> Binning:
    """Bins of `width`, or without it as long as the distance between rows."""
    window = read_window(table, start, end, None)
    step = window.resolution if width is None else table.axis.span(width, "--bin")
    if step is None:
        raise UsageError("the rows are not equally far apart: give --bin")
    if (window.end - window.start) / step > _MOST_BINS:
        raise UsageError(
            f"that makes over {_MOST_BINS:,} bins: widen --bin, or give --start, --end"
        )
    aligned = start is None and width is not None
    positions, last, label = _positions(table, window, step, aligned)
    # Half a bin's slack suits rows that are about a bin apart, such as months.
    nudge = 0.5 if width is None else 1e-9
    size = max(int(np.floor(last + nudge) + 1 if end is None else np.ceil(last - 1e-9)), 1)
    bins = np.floor(positions + nudge).astype(np.int64)
    inside = (window.times >= window.start) & (window.times <= window.end)

    def count(rows: Ints) -> Floats:
        rows = rows[inside[rows]]
        weights = None if table.count is None else table.count[rows]
        return np.bincount(bins[rows], weights, size)[:size].astype(float)

    return count, label


def _positions(
    table: Table, window: Window, step: float, aligned: bool
) -> tuple[Floats, float, Callable[[int], float | str]]:
    """Each row's time and the window's end, in bins from the first, and the name of each bin.

    Aligned bins start at multiples of their width, which for dates is on the zone's clock.
    """
    if table.microseconds is None:
        zero = np.floor(window.start / step + 1e-9) * step if aligned else window.start
        last = (window.end - zero) / step
        return (window.times - zero) / step, last, lambda index: float(zero + index * step)

    width, zone = max(round(step * DAY), 1), table.columns.timezone
    edges = 1000 * np.rint(np.array([window.start, window.end]) * (DAY // 1000)).astype(np.int64)
    # Days follow the wall clock. Shorter bins keep their length when it changes.
    clock = zone if width % DAY == 0 else "UTC"
    first, final = wall_clock(edges, clock)
    origin = first - aligned * (wall_clock(edges, zone)[0] % width)

    def label(index: int) -> float | str:
        instant = local_to_utc(np.array([origin + index * width]), clock)[0][0]
        return table.axis.format(instant / DAY)

    positions = np.maximum(wall_clock(table.microseconds, clock) - origin, 0) / width
    return positions, float((final - origin) / width), label
