"""What `test scd`, `test bernstein` and `fit hawkes` share: one series of events for each key.

Import this inside a command: it loads numpy and Arrow.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import click
import numpy as np

from tocsin.cli.output import note, print_json
from tocsin.cli.tables import Table, TimeAxis
from tocsin.errors import UsageError
from tocsin.terminal import printable
from tocsin.units import DAY, describe_span
from tocsin.web import blocks
from tocsin.web.blocks import Block
from tocsin_connectors.stamps.zones import local_to_utc
from tocsin_models.arrays import Floats, Ints
from tocsin_models.errors import DataError

Result = dict[str, Any]

_MOST_EVENTS = 30_000_000
_DRAWN_KEYS = 24
_DRAWN_BYTES = 1_500_000


@dataclass(frozen=True)
class Window:
    """The part of a table's time that is analysed."""

    times: Floats  # of every row
    start: float
    end: float
    resolution: float | None


def read_window(table: Table, start: str | None, end: str | None, step: str | None) -> Window:
    """From --start, --end and --resolution. All keys share it; the default is the file's span."""
    times, axis = table.time, table.axis
    assert times is not None
    first = float(times.min()) if start is None else axis.parse(start, "--start")
    last = float(times.max()) if end is None else axis.parse(end, "--end")
    if start is not None and end is not None and first >= last:
        raise UsageError(f"--start must come before --end: they are {start} and {end}")
    outside = int(np.count_nonzero((times < first) | (times > last)))
    if outside == len(times):
        raise UsageError(
            f"no row lies between --start and --end: the file runs from "
            f"{axis.format(times.min())} to {axis.format(times.max())}"
        )
    if outside:
        note(f"Left out {outside:,} of {len(times):,} rows, outside --start and --end.")
    if step is not None:
        return Window(times, first, last, 0.0 if step == "0" else axis.span(step, "--resolution"))
    return Window(times, first, last, None if table.count is None else _regular_step(times))


def _regular_step(times: Floats) -> float | None:
    """The distance between rows, if most are equally far apart as in a table of counts."""
    gaps = np.diff(np.unique(times))
    regular = len(gaps) and np.median(gaps) < 1.15 * gaps.min()
    return float(np.median(gaps)) if regular else None


def event_rows(table: Table, rows: Ints) -> Ints:
    """Each row as often as --count says."""
    if table.count is None:
        return rows
    if (total := table.count[rows].sum(dtype=float)) > _MOST_EVENTS:
        raise DataError(
            f"the counts add up to {total:,.0f} events, and this method takes at most "
            f"{_MOST_EVENTS:,}: use `tocsin test scd`, or select rows with --where"
        )
    return np.repeat(rows, table.count[rows])


def wall_clock(microseconds: Ints, timezone: str) -> Ints:
    """What clocks in the zone show at those instants."""
    local = microseconds
    # The first round uses the offset of the wrong hour, which matters near a clock change.
    for _ in range(2):
        local = local + microseconds - local_to_utc(local, timezone)[0]
    return local


class Finding(NamedTuple):
    """One series' result, and a way to draw it should a report want that."""

    result: Result
    draw: Callable[[], list[Block]]


Findings = Finding | dict[str, Finding]
"""For the whole file, or by key."""


def analyse_keys(table: Table, analyse: Callable[[Ints], Finding]) -> Findings:
    """Analyse all rows, or with --key each key's rows."""
    if not table.columns.key:
        return analyse(np.arange(len(table)))
    labels, codes = np.unique(table.keys().astype(str), return_inverse=True)
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    found: dict[str, Finding] = {}
    for label, rows in zip(labels.tolist(), groups, strict=True):
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            try:
                found[label] = analyse(rows)
            except DataError as error:
                found[label] = Finding({"error": str(error)}, list)
        for doubt in doubts:
            warnings.warn(f"{label}: {doubt.message}", stacklevel=1)
    if all("error" in each.result for each in found.values()):
        cause = found[labels[0]].result["error"]
        raise DataError(f"no key can be analysed; for {labels[0]}: {cause}")
    return found


def print_findings(found: Findings, as_json: bool, show: Callable[[Result], None]) -> None:
    """Print what `analyse_keys` returned. In JSON, results by key stand under "keys"."""
    if isinstance(found, Finding):
        (print_json if as_json else show)(found.result)
    elif as_json:
        print_json({"keys": {label: each.result for label, each in found.items()}})
    else:
        for label, (own, _) in found.items():
            click.echo(click.style(f"== {printable(label)} ==", bold=True))
            if "error" in own:
                click.echo(f"Not analysed: {printable(own['error'])}.")
            else:
                show(own)
            click.echo()


def draw_findings(found: Findings, summary: Callable[[Result], dict[str, Any]]) -> list[Block]:
    """A report's blocks: a row for each key, and the charts of those with the smallest p-values."""
    if isinstance(found, Finding):
        return found.draw()
    rows = {key: summary(each.result) for key, each in found.items() if "error" not in each.result}
    keys = sorted(rows, key=lambda key: rows[key]["p-value"])
    drawn = (blocks.section(key or "(blank)", *found[key].draw()) for key in keys[:_DRAWN_KEYS])
    sections = blocks.within(drawn, _DRAWN_BYTES)
    caption = "Each key stands alone: no p-value allows for the number of keys."
    if len(sections) < len(keys):
        caption += f" The first {len(sections)} are drawn below; pick others with --where."
    listed = [[key, *rows[key].values()] for key in keys]
    tables = [blocks.table("Keys", ["Key", *rows[keys[0]]], listed, caption)]
    if failed := [[key, each.result["error"]] for key, each in found.items() if key not in rows]:
        tables.append(blocks.table("Not analysed", ["Key", "Why"], failed))
    return [*tables, *sections]


def show_time(value: float | str) -> str:
    """A result's time for a reader: to the second, or to ten digits."""
    return value[:19].replace("T", " ") + "Z" if isinstance(value, str) else f"{value:.10g}"


def show_span(axis: TimeAxis, span: float) -> str:
    """A length of time for a sentence."""
    return describe_span(span * DAY) if axis.dated else f"{span:.4g} time units"


def rate_unit(axis: TimeAxis) -> str:
    """What rates are per."""
    return "day" if axis.dated else "time unit"
