"""The first stage: events become a count for each series and bin, with their times."""

import math
from typing import NamedTuple

import numpy as np

from tocsin_models.arrays import Ints
from tocsin_models.jit import piece, whole
from tocsin_models.online import stamps
from tocsin_models.online.records import (
    CELL,
    COUNT,
    DAY,
    GROUP,
    MEAN,
    MOST,
    POINT,
    SUM,
    TOTAL,
    Events,
    Record,
    Records,
    Rules,
    layout,
)
from tocsin_models.online.stage import Arrays, Stage, grown

MOST_TIMED = 256  # in a busier bin, the count says nearly all that the times would
MARK_BANDS = 4
_VALUE_AS_COUNT = 1e6  # the first value: Poisson noise is then 0.1% of it, and hides no change
_LARGEST = 1e17  # beyond which a variance would overflow
_UNEVEN = 0.1  # bins: days and months differ in length
_BLOCK = 64  # slots that share one flag, so that idle ones are passed over together
_TALLY = layout(
    [("count", "f8"), ("exposure", "f8"), ("events", "i4"), ("next", "i4"), ("due", "?")]
)


class Cells(NamedTuple):
    """Bin i has the cells from bounds[i] to bounds[i + 1], in order of slot. None is empty."""

    bounds: Ints
    cells: Records
    points: Records
    classed: bool  # events have types, marks or delays
    parents: Records  # as `Membership` has them


class Series(Stage):
    """Owns each series' identity and age, and what is known of stamps and marks."""

    NAME = "series"
    SERIES = layout(
        [
            ("hash", "u8"),
            ("born", "i8"),
            ("last_event", "i8"),
            ("active_bins", "i8"),
            ("tier", "i1"),
        ]
    )
    SHARED = layout(
        [
            *stamps.SHARED_FIELDS,
            ("mark_sums", "f8", (3,)),  # of 1, the mark and its square
            ("mark_mean", "f8"),
            ("mark_deviation", "f8"),
            ("seed", "u8"),
            ("seen", "i8"),  # one more than the highest slot that has had a cell
            ("measure", "i8"),
            ("value_unit", "f8"),  # the count for a value of 1; 0 until there has been a value
        ]
    )

    def __init__(self, rules: Rules, saved: Arrays | None = None) -> None:
        super().__init__(rules, saved)
        if not self.shared["units"]:
            stamps.start(self.shared, rules.bin_width)
            self.shared["mark_deviation"] = np.inf
        self.shared["seed"], self.shared["measure"] = rules.seed % 2**64, rules.measure
        self._tallies = np.zeros(0, _TALLY)

    def count(self, bins: Records, events: Events, bounds: Ints, parents: Records) -> Cells:
        """Bin i has the events from bounds[i] to bounds[i + 1]."""
        if len(self._tallies) < self.slots:
            self._tallies = grown(self._tallies, -(-len(self._series) // _BLOCK) * _BLOCK)
        # An event is counted in its key, its groups and its areas. With a delay, in the total too.
        rows = int(bounds[-1] - bounds[0]) * (1 + len(events.others) + bool(len(events.delays)))
        without_events = 1 + len(events.unknown) * (1 + parents.shape[1])
        cells = Cells(
            np.zeros(len(bins) + 1, np.int64),
            np.empty(min(rows, len(bins) * self.slots) + len(bins) * without_events, CELL),
            np.empty(rows, POINT),
            bool(len(events.types) or len(events.marks) or len(events.delays)),
            parents,
        )
        scratch = self._tallies, np.zeros(-(-self.slots // _BLOCK), bool), np.empty(rows, np.int64)
        _count(self._series, self._shared, bins, events, bounds, scratch, cells)
        return cells

    @property
    def unit(self) -> float:
        """What the later stages count for a value of 1, or for one event."""
        return float(self.shared["value_unit"]) or 1.0

    def in_use(self) -> Ints:
        """The slots that hold a key, a group or an area."""
        return np.flatnonzero(self.series["active_bins"][1:]) + 1

    def review(self, now: int, seen: int) -> None:
        shared = self.shared
        stamps.review(shared)
        marks, total, squares = shared["mark_sums"]
        if marks >= 10:
            shared["mark_mean"] = total / marks
            shared["mark_deviation"] = np.sqrt(max(squares / marks - (total / marks) ** 2, 1e-300))
            shared["mark_sums"] *= min(1, stamps.MEMORY / marks)


@whole
def _count(
    series: Records,
    shared: Records,
    bins: Records,
    events: Events,
    bounds: Ints,
    scratch: tuple[Records, Records, Ints],
    out: Cells,
) -> None:
    tallies, touched, order = scratch
    cells, taken, have_times = 0, 0, not len(events.counts) and not len(events.delays)
    for index in range(len(bins)):
        first_cell, first, stop = cells, bounds[index], bounds[index + 1]
        _tally(shared[0], events, first, stop, tallies, touched)
        bins[index].located = _tally_others(shared[0], events, first, stop, scratch, out.parents)
        for block in range(len(touched)):
            if touched[block]:
                touched[block] = False
                for slot in range(block * _BLOCK, (block + 1) * _BLOCK):
                    tally = tallies[slot]
                    if tally.events or tally.due:
                        cell = out.cells[cells]
                        cell.slot, cell.first, cell.stop = slot, taken, taken + tally.events
                        cell.tier = series[slot].tier
                        timed = have_times and cell.tier < GROUP
                        cell.timed = timed and 0 < tally.events <= MOST_TIMED
                        _measure(shared[0], tally, cell)
                        tally.count, tally.exposure, tally.events, tally.next = 0.0, 0.0, 0, taken
                        cells, taken, tally.due = cells + 1, cell.stop, False
                        shared[0].seen = max(shared[0].seen, slot + 1)
        for row in range(first, stop):
            _enter(tallies[events.slots[row]], row, order)
            if len(events.delays) and events.slots[row] != TOTAL:
                _enter(tallies[TOTAL], row, order)
        for line in range(0 if out.classed else out.parents.shape[1], len(events.others)):
            for row in range(first, stop):
                if events.others[line, row]:
                    _enter(tallies[events.others[line, row]], row, order)
        for cell in out.cells[first_cell:cells]:
            state = series[cell.slot]
            if state.active_bins == 0:
                state.born = bins[index].number
            state.last_event = bins[index].number
            state.active_bins += 1
            if cell.timed or out.classed:
                rows, points = order[cell.first : cell.stop], out.points[cell.first : cell.stop]
                _place(shared[0], bins[index], events, rows, points, state.hash, cell.timed)
        out.bounds[index + 1] = cells


@piece
def _enter(tally: Record, row: int, order: Ints) -> None:
    order[tally.next] = row
    tally.next += 1


@piece
def _add(tally: Record, measure: int, events: Events, row: int, count: float) -> None:
    tally.events += 1
    tally.count = max(tally.count, count) if measure == MOST else tally.count + count
    if measure != COUNT:
        tally.exposure += events.exposures[row] if len(events.exposures) else 1.0


@piece
def _tally(
    shared: Record, events: Events, first: int, stop: int, tallies: Records, touched: Records
) -> None:
    """Add up one bin's rows by key. The total of several keys leaves out what is unknown."""
    total, exposed, largest, measure = 0.0, 0.0, 0.0, shared.measure
    for row in range(first, stop):
        slot, count = events.slots[row], events.counts[row] if len(events.counts) else 1.0
        touched[slot // _BLOCK] = True
        _add(tallies[slot], measure, events, row, count)
        total += count if count == count or slot == TOTAL else 0.0
        if measure != COUNT:
            exposed += events.exposures[row] if len(events.exposures) else 1.0
            largest = max(largest, count)
    if measure >= MEAN and shared.value_unit == 0 and largest > 0:
        shared.value_unit = _VALUE_AS_COUNT / 10.0 ** math.floor(math.log10(max(largest, 1e-290)))
    if stop > first or len(events.unknown):
        tally, touched[TOTAL] = tallies[TOTAL], True
        tally.count, tally.exposure, tally.due = (
            largest if measure == MOST else total,
            exposed,
            True,
        )
        if len(events.delays):
            tally.events = stop - first


@piece
def _tally_others(
    shared: Record,
    events: Events,
    first: int,
    stop: int,
    scratch: tuple[Records, Records, Ints],
    parents: Records,
) -> float:
    """Add up one bin's rows by group and area, and mark what is unknown. Returns those located."""
    (tallies, touched, _), located, columns = scratch, 0.0, parents.shape[1]
    for line in range(len(events.others)):
        for row in range(first, stop):
            slot = events.others[line, row]
            count = events.counts[row] if len(events.counts) else 1.0
            if slot:
                # The forecast allows for a member that is unknown.
                if count != count and (line >= columns or parents[events.slots[row], line] == slot):
                    count = 0.0
                touched[slot // _BLOCK] = True
                _add(tallies[slot], shared.measure, events, row, count)
                located += count if line == columns else 0.0
    for slot in events.unknown:
        tallies[slot].count, tallies[slot].due, touched[slot // _BLOCK] = math.nan, True, True
        for line in range(columns):
            parent = parents[slot, line]
            if parent > 0:
                tallies[parent].due = touched[parent // _BLOCK] = True
    return located


@piece
def _measure(shared: Record, tally: Record, cell: Record) -> None:
    cell.count, cell.exposure = tally.count, tally.exposure
    if shared.measure >= MEAN:
        cell.count = min(tally.count * shared.value_unit, _LARGEST)
    if shared.measure in (COUNT, SUM, MOST):
        cell.exposure = 1.0


@piece
def _class_of(events: Events, row: int) -> tuple[int, float]:
    mark = events.marks[row] if len(events.marks) else -math.inf
    return events.types[row] if len(events.types) else 0, mark if mark == mark else -math.inf


@piece
def _order_ties(events: Events, rows: Ints) -> None:
    """Rows that share a stamp may have come in any order. Put them in that of type and mark."""
    for last in range(1, len(rows)):
        for place in range(last, 0, -1):
            before, after = rows[place - 1], rows[place]
            tied = events.times[before] == events.times[after]
            if not tied or _class_of(events, before) <= _class_of(events, after):
                break
            rows[place - 1], rows[place] = after, before


@piece
def _mark_band(shared: Record, mark: float) -> int:
    """0 below the mean, then one band for each standard deviation above it."""
    if not abs(mark) < 1e100:
        return 0
    shared.mark_sums[0] += 1
    shared.mark_sums[1] += mark
    shared.mark_sums[2] += mark * mark
    deviations = (mark - shared.mark_mean) / shared.mark_deviation
    return int(deviations > 0) + int(deviations > 1) + int(deviations > 2)


@piece
def _place(
    shared: Record,
    bin: Record,
    events: Events,
    rows: Ints,
    points: Records,
    key: np.uint64,
    timed: bool,
) -> None:
    """Turn one cell's rows into points, in order of their unrounded times."""
    if timed and (len(events.types) or len(events.marks)):
        _order_ties(events, rows)
    for index in range(len(rows)):
        row, place, at = rows[index], index, 0.0
        time = events.times[row]
        state = stamps.scramble(key ^ shared.seed ^ np.uint64(time * MOST_TIMED + index))
        if timed:
            at = stamps.unrounded(shared, time - bin.start, bin.end - bin.start, state)
            while place > 0 and points[place - 1].at > at:
                points[place] = points[place - 1]
                place -= 1
        kind, mark = _class_of(events, row)
        point = points[place]
        point.at, point.type, point.draw = at, kind, stamps.uniform(state << np.uint64(32))
        point.band = _mark_band(shared, mark) if timed else 0
        count = events.counts[row] if len(events.counts) else 1.0
        point.count = count if count == count else 0.0
        if len(events.delays):
            width = bin.end - bin.start
            before = (bin.start - time + events.delays[row]) / width
            point.delay = min(max(math.ceil(before - _UNEVEN * (width > DAY / 2)), 0), 2**30)
