"""Which keys a bin's close must visit, and each one's events."""

import math
from typing import NamedTuple

import numpy as np

from tocsin_models.arrays import Floats, Ints
from tocsin_models.jit import inlined, piece
from tocsin_models.online.baseline import tide
from tocsin_models.online.lanes import view
from tocsin_models.online.records import NEVER, TOTAL, Record, Records, layout

BLOCK = 64  # slots that share one entry of `block_due`

# A key's events in the bin in hand. It lies apart from the key's state, to stay in the cache.
TALLY = layout([("count", "f8"), ("first", "i4"), ("stop", "i4"), ("shaped", "?")])
ROW = layout([("time", "i8"), ("row", "i8")])


class Fleet(NamedTuple):
    """The state, and scratch space."""

    shared: Records
    keys: Records
    by_type: Records  # empty if events have no types
    due: Ints  # the bin of each key's next visit
    block_due: Ints
    tallies: Records
    round: Ints  # the slots to visit
    news: Ints
    step: Records
    points: Records
    cases: Records
    journal: Records  # a ring; empty if none is kept
    journalled: Ints  # one number: the entries ever written
    reports_total: bool  # each span gets the total for a watch elsewhere


class Events(NamedTuple):
    """Columns, in order of time. The last three are empty if events have none."""

    times: Ints
    slots: Records
    counts: Ints  # rows that are already counted have no times: their stamps name a period
    types: Ints
    marks: Floats


class Stream(NamedTuple):
    """Bins to close, and the one after them. Bin i has the events from bounds[i] to bounds[i+1]."""

    spans: Records
    bounds: Ints
    events: Events
    by_key: Records  # scratch: one bin's rows, key by key


@piece
def plan_round(fleet: Fleet, stream: Stream, index: int) -> int:
    """List the keys that have events or are due, in slot order, the total last. Says how many."""
    shared, due, tallies, events = fleet.shared[0], fleet.due, fleet.tallies, stream.events
    rows, now = range(stream.bounds[index], stream.bounds[index + 1]), shared.bin
    for row in rows:
        slot = events.slots[row]
        tallies[slot].count += events.counts[row] if len(events.counts) else 1
        tallies[slot].stop += 1
        due[slot] = fleet.block_due[slot // BLOCK] = now
    due[TOTAL], visits = NEVER, 0
    for block in range(len(fleet.block_due)):
        if fleet.block_due[block] <= now:
            soonest = NEVER
            for slot in range(block * BLOCK, (block + 1) * BLOCK):
                fleet.round[visits] = slot
                visits += due[slot] <= now
                soonest = min(soonest, due[slot] if due[slot] > now else NEVER)
            fleet.block_due[block] = soonest
    fleet.round[visits], taken = TOTAL, 0
    for visit in range(visits + 1):
        slot = fleet.round[visit]
        tally = tallies[slot]
        tally.first, tally.stop, taken = taken, taken, taken + tally.stop
        shared.group_count[slot % tide.GROUPS] += tally.count * (tally.shaped & (slot != TOTAL))
    for row in rows:
        tally = tallies[events.slots[row]]
        entry = stream.by_key[tally.stop]
        tally.stop += 1
        entry.time, entry.row = events.times[row], row
    return visits + 1


@inlined
def set_due(fleet: Fleet, slot: int, due: int) -> None:
    """End a key's visit."""
    tally = fleet.tallies[slot]
    tally.count, tally.stop, tally.shaped = 0.0, 0, fleet.keys[slot].shaped
    fleet.due[slot] = due
    fleet.block_due[slot // BLOCK] = min(fleet.block_due[slot // BLOCK], due)


@piece
def class_of(events: Events, row: int) -> tuple[int, float]:
    """The row's type and mark."""
    return events.types[row] if len(events.types) else 0, (
        events.marks[row] if len(events.marks) else math.nan
    )


@piece
def _rank(events: Events, row: int) -> tuple[int, int]:
    kind, mark = class_of(events, row)
    return kind, view(mark, np.int64)  # unlike floats, the bits are in order even with NaN


@piece
def order_ties(stream: Stream, tally: Record) -> None:
    """Rows that share a stamp may have come in any order. Put a key's in that of type and mark."""
    for last in range(tally.first + 1, tally.stop):
        for place in range(last, tally.first, -1):
            before, after = stream.by_key[place - 1], stream.by_key[place]
            if before.time < after.time or (
                _rank(stream.events, before.row) <= _rank(stream.events, after.row)
            ):
                break
            before.row, after.row = after.row, before.row
