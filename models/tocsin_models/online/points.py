"""Event times within a bin, with rounding undone.

Rounded stamps make ties, and ties look like clusters. Each event is moved to a random place in
the unit that it was rounded to. Streams mix precisions (exact times, whole minutes, midnight for
"unknown"), so the share rounded to each unit is learned from how often stamps are multiples of it.
"""

import numpy as np

from tocsin_models.jit import piece
from tocsin_models.online.records import Fields, Record, Records

MAX_POINTS = 1024
_SECOND = 1_000_000
_UNITS = [1000, *(_SECOND * seconds for seconds in (1, 60, 300, 900, 1800, 3600, 86400))]
_RUNGS = len(_UNITS) + 2
_MEMORY = 100_000.0

SHARED_FIELDS: Fields = [
    ("rungs", "i8"),
    ("rung_unit", "i8", (_RUNGS,)),
    ("rung_stamps", "f8", (_RUNGS,)),  # stamps whose coarsest divisor is this unit
    ("rung_chance", "f8", (_RUNGS,)),  # that a multiple of this unit was rounded to it
    ("mark_sums", "f8", (3,)),
    ("mark_mean", "f8"),
    ("mark_deviation", "f8"),
    ("seed", "u8"),
]


def start(shared: Record, bin_width: int) -> None:
    """Choose the ladder of units: each divides the next, and the last is the bin."""
    units = [1, *(unit for unit in _UNITS if unit < bin_width and bin_width % unit == 0), bin_width]
    shared["rungs"] = len(units)
    shared["rung_unit"][: len(units)] = units
    shared["rung_chance"][:] = 1
    shared["mark_deviation"] = np.inf


def review(shared: Record) -> None:
    """Refresh the share of stamps rounded to each unit, and the scale of the marks."""
    rungs, stamps = shared["rungs"], shared["rung_stamps"]
    if stamps.sum() > 0:
        multiples = np.cumsum(stamps[:rungs][::-1])[::-1]
        by_chance = shared["rung_unit"][: rungs - 1] / shared["rung_unit"][1:rungs]
        rounded = (multiples[1:] - by_chance * multiples[:-1]) / (1 - by_chance)
        rounded = np.maximum.accumulate(np.maximum(rounded, 0)[::-1])[::-1]
        coarser = np.append(rounded[1:], 0)
        chance = (rounded - coarser + 0.01) / (np.maximum(multiples[1:] - coarser, 0) + 0.01)
        shared["rung_chance"][1:rungs] = chance
        stamps *= min(1, _MEMORY / stamps.sum())
    marks, total, squares = shared["mark_sums"]
    if marks >= 10:
        shared["mark_mean"] = total / marks
        shared["mark_deviation"] = np.sqrt(max(squares / marks - (total / marks) ** 2, 1e-300))
        shared["mark_sums"] *= min(1, _MEMORY / marks)


@piece
def _scramble(state: np.uint64) -> np.uint64:
    """The next state of a small generator in which every bit moves every other."""
    state = (state ^ (state >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    state = (state ^ (state >> np.uint64(29))) * np.uint64(0xD6E8FEB86659FD93)
    return state ^ (state >> np.uint64(32))


@piece
def _uniform(state: np.uint64) -> float:
    return float(np.int64(state >> np.uint64(11))) / 2.0**53


@piece
def _divides(unit: int, offset: int) -> bool:
    return bool(np.uint64(offset) % np.uint64(unit) == 0)  # unsigned division is the faster


@piece
def mark_band(shared: Record, mark: float, teaches: bool) -> int:
    """0 below the mean, then one band for each standard deviation above it."""
    if not abs(mark) < 1e100:
        return 0
    if teaches:
        shared.mark_sums[0] += 1
        shared.mark_sums[1] += mark
        shared.mark_sums[2] += mark * mark
    deviations = (mark - shared.mark_mean) / shared.mark_deviation
    return int(deviations > 0) + int(deviations > 1) + int(deviations > 2)


@piece
def place(
    key: Record, shared: Record, step: Record, span: Record, time: int, points: Records
) -> int:
    """Add an event to the step's points, keeping them in order. Returns its position."""
    offset, width = time - span.start, span.end - span.start
    rung = 0
    while rung + 1 < shared.rungs and _divides(shared.rung_unit[rung + 1], offset):
        rung += 1
    shared.rung_stamps[rung] += 1
    state = _scramble(key.hash ^ shared.seed ^ np.uint64(time * MAX_POINTS + step.points))
    while rung > 0 and _uniform(state) >= shared.rung_chance[rung]:
        state, rung = _scramble(state), rung - 1
    state, moved = _scramble(state), 0.5
    if rung:
        moved = _uniform(state) * min(shared.rung_unit[rung], width - offset)
    at, position = (offset + moved) * (1 / width), step.points
    while position > 0 and points[position - 1].at > at:
        points[position] = points[position - 1]
        position -= 1
    points[position].at = at
    if step.classed:
        points[position].chance = _uniform(_scramble(state))
    step.points += 1
    return int(position)
