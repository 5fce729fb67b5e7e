"""The cluster test of Dematteï and Molinari, over a key's latest spacings in rescaled time.

Least-squares breaks cut the spacings into segments, and a segment of short ones is a cluster.
The paper finds the breaks on alternate events and bounds the chance of each segment on the
others by Bernstein's inequality. That bound gains at most 3/8 of a nat for each spacing, which
cannot reach the bar that a fleet's budget sets. So unless the paper's test is asked for, all
events are used, the tail is the gamma law's, and calibration pays for the choice of breaks.
"""

import math
from itertools import pairwise

import numpy as np

from tocsin_models.bernstein.kernels import bernstein_log_bound
from tocsin_models.jit import piece
from tocsin_models.online import spacings, tails
from tocsin_models.online.detectors.interface import Detector
from tocsin_models.online.lanes import (
    bits,
    filled,
    load,
    maximum,
    minimum,
    store,
    store_row,
    where,
)
from tocsin_models.online.records import UP, Record, Records

BREAKS = 3
SHORTEST = 5  # spacings in a segment
CHOICE_COST = 3.0  # nats: roughly the log of the number of segments that are tried
GATE = 7.0  # nats: a segment that cannot score this need not set off the dynamic program
FINEST = 1 / 500  # of a bin: events closer than this are no more surprising for it
_WINDOW = spacings.WINDOW
_ENDS = tuple(map(np.float32, range(1, _WINDOW + 1)))


def longest_span(events: int) -> float:
    """The longest span in which that many events score `GATE`."""
    short, long = 0.0, float(events)
    for _ in range(40):
        span = (short + long) / 2
        if tails.rise(events, span, 1.0, 1e15) >= GATE:
            short = span
        else:
            long = span
    return long


def _chord(fewer: int, more: int) -> tuple[float, float]:
    slope = (longest_span(more) - longest_span(fewer)) / (more - fewer)
    return slope, slope * fewer - longest_span(fewer)


# `longest_span` is convex, so it lies under its chords. A segment that is shorter than a chord
# lifts one of Page's sums past a bar, and so a few sums watch segments of every length.
_CHORDS = [_chord(*ends) for ends in pairwise((SHORTEST, 8, 14, 26, _WINDOW))]
_SLOPES, _BARS = (tuple(map(np.float32, column)) for column in zip(*_CHORDS, strict=True))


@piece
def update(
    key: Record, shared: Record, step: Record, points: Records, up: Record, down: Record
) -> None:
    """Look for a cluster that reaches into this bin."""
    least = FINEST * min(step.high, 16.0) / key.spacing_stride
    lead, passes = load(key.bernstein_lead), 0
    for slot in range(key.spacing_head - step.fresh, key.spacing_head):
        # A negative index wraps round the ring.
        lead = maximum(lead + load(_SLOPES) - max(key.spacing[slot], least), 0)
        passes |= bits(lead > load(_BARS))
    store(key.bernstein_lead, minimum(lead, load(_SLOPES) * _WINDOW))
    if key.spacing_stride > 1:
        passes |= step.count > step.high + 3 * math.sqrt(step.high)
    if passes and step.fresh and key.spacings >= SHORTEST:
        _test_segments(key, shared, step, least, up)


@piece
def _find_breaks(shared: Record, count: int, most: int) -> None:
    """Least squares on the values whose running sums are in `bernstein_shape`.

    Row m of `bernstein_breaks` gets the last of m + 1 breaks, for each number of values. On so few,
    trying every place for all ends at once is faster than the pruning that a long series needs.
    """
    ends = load(_ENDS)
    sums = load(shared.bernstein_shape) - ends * (shared.bernstein_shape[count - 1] / count)
    store(shared.bernstein_shape, sums)
    store(shared.bernstein_gains, sums * sums / ends)
    for layer in range(most):
        best = places = filled(ends, -1.0)
        for place in range((layer + 1) * SHORTEST, count - SHORTEST + 1):
            rest = sums - shared.bernstein_shape[place - 1]
            gain = shared.bernstein_gains[place - 1] + rest * rest / (ends - place)
            better = (gain > best) & (ends >= place + SHORTEST)
            best, places = where(better, gain, best), where(better, place, places)
        store(shared.bernstein_gains, best)
        store_row(shared.bernstein_breaks, layer, places)


@piece
def _test_segments(key: Record, shared: Record, step: Record, least: float, up: Record) -> None:
    sums, size = shared.bernstein_sums, key.spacings
    for index in range(size):
        sums[index + 1] = sums[index] + max(key.spacing[key.spacing_head - size + index], least)
    # The paper's training events are every second one, ending just before the newest.
    every = 2 if shared.paper else 1
    count = (size - every + 1) // every
    first, running = size - count * every, 0.0
    for index in range(count):
        end = first + index * every + 1
        span = sums[end] - sums[end - every]
        # Cube roots make spacings near normal, so that long ones do not draw the breaks.
        running += span if shared.paper else span ** (1 / 3)
        shared.bernstein_shape[index] = running
    most = max(min(BREAKS, count // SHORTEST - 1), 0)
    _find_breaks(shared, count, most)
    for breaks in range(most + 1):
        end = count
        for layer in range(breaks - 1, -2, -1):
            begin = int(shared.bernstein_breaks[layer, end - 1]) if layer >= 0 else 0
            if first + end * every > size - step.fresh and end - begin >= SHORTEST:
                _offer(key, shared, step, (first + begin * every, first + end * every), up)
            end = begin


@piece
def _offer(key: Record, shared: Record, step: Record, segment: tuple[int, int], up: Record) -> None:
    begin, end = segment
    sums, size, stride = shared.bernstein_sums, key.spacings, key.spacing_stride
    events = (end - begin) * np.float64(key.least_stride)
    span = (sums[end] - sums[begin]) * key.least_stride
    if shared.paper:
        # The baseline sets the scale, as an endless sample would.
        score = -bernstein_log_bound((end - begin) // 2, span / events, 2**40)
    else:
        spread = tails.fano(step, span, span / max(step.level, 1e-12))
        score = tails.rise(events, span, spread, step.freedom) - CHOICE_COST
    since = (sums[size] - sums[begin]) * stride + key.unspaced_expected
    earlier = max(since - step.high, 0.0)
    bins = (since - earlier) / step.high + earlier / max(step.level, step.high)
    observed = (size - begin) * stride + key.unspaced_events
    tails.offer(up, score, step.bin + 1 - bins, observed, since)


@piece
def forget(key: Record, direction: int) -> None:
    """Empty the window."""
    if direction == UP:
        spacings.forget(key)
        store(key.bernstein_lead, 0)


DETECTOR = Detector(
    name="bernstein",
    shares=(0.04, 0.0),
    key_fields=[("bernstein_lead", "f4", (len(_CHORDS),))],
    shared_fields=[  # all scratch
        ("bernstein_sums", "f8", (_WINDOW + 1,)),
        ("bernstein_shape", "f4", (_WINDOW,)),
        ("bernstein_gains", "f4", (_WINDOW,)),
        ("bernstein_breaks", "f4", (BREAKS, _WINDOW)),
    ],
    overlap=0.7,
    update=update,
    forget=forget,
)
