"""Surges, drops and silence, at several time scales.

Page's cumulative sum, tuned to one size of change, marks the likeliest onset of such a change.
Several sizes give several onsets, and the count since each is scored by its own tail. This comes
close to trying every onset, in constant time and space.
"""

import math

import numpy as np

from tocsin_models.jit import piece
from tocsin_models.online import tails
from tocsin_models.online.detectors.interface import Detector
from tocsin_models.online.lanes import Lanes, bits, load, sqrt, store, where
from tocsin_models.online.records import UP, Record, Records

SHIFTS = (0.3, 0.9, 2.2, 5.0)  # in standard deviations of one bin's count
_SUMS = len(SHIFTS)

# The sums for rises, then those for drops.
_SHIFTS = tuple(map(np.float32, 2 * SHIFTS))
_SIGNS = tuple(map(np.float32, [1] * _SUMS + [-1] * _SUMS))


@piece
def _break_even(ratio: Lanes) -> Lanes:
    """Nearly (ratio - 1) / log(ratio): the multiple of the usual count that favours neither."""
    return (4 * sqrt(ratio) + 1 + ratio) * (1 / 6)


@piece
def _by_direction(rise: float, drop: float) -> Lanes:
    return where(load(_SIGNS) > 0, np.float32(rise), np.float32(drop))


@piece
def _add(key: Record, even: Lanes, count: Lanes, usual: Lanes, bins: Lanes) -> None:
    """Add a stretch of bins to the sums. One that is left without a lead starts afresh."""
    lead = load(key.rate_lead) + load(_SIGNS) * (count - even * usual)
    ahead = lead > 0
    store(key.rate_lead, where(ahead, lead, 0))
    store(key.rate_observed, where(ahead, load(key.rate_observed) + count, 0))
    store(key.rate_expected, where(ahead, load(key.rate_expected) + usual, 0))
    store(key.rate_bins, where(ahead, load(key.rate_bins) + bins, 0))


@piece
def update(
    key: Record, shared: Record, step: Record, points: Records, up: Record, down: Record
) -> None:
    """Advance the sums, and score the count since each onset."""
    ratio = 1 + load(_SHIFTS) * math.sqrt((1 + step.excess[1]) / max(step.level, 1e-12))
    even = _break_even(ratio) / where(load(_SIGNS) > 0, 1, ratio)
    watched = _by_direction(1.0, np.float64(step.may_drop))
    gap = watched * _by_direction(step.gap_high, step.gap_low)
    _add(key, even, watched * 0, gap, watched * step.gap)
    _add(key, even, watched * step.count, watched * _by_direction(step.high, step.low), watched)
    expected, spread = load(key.rate_expected), tails.least_fano(step)
    surplus = watched * (load(key.rate_observed) - expected)
    least = _by_direction(tails.rise_gate(spread), tails.fall_gate(spread))
    notable = bits(surplus * surplus > least * expected)
    if notable:
        _score(key, step, notable, up, down)


@piece
def _score(key: Record, step: Record, notable: int, up: Record, down: Record) -> None:
    for cell in range(2 * _SUMS):
        bins = np.float64(key.rate_bins[cell])
        if not notable >> cell & 1 or (cell % _SUMS and bins == key.rate_bins[cell - 1]):
            continue
        observed, expected = (
            np.float64(key.rate_observed[cell]),
            np.float64(key.rate_expected[cell]),
        )
        spread = tails.fano(step, expected, bins)
        if cell < _SUMS:
            score = tails.rise(observed, expected, spread, step.freedom)
            tails.offer(up, score, step.bin + 1 - bins, observed, expected)
        else:
            score = tails.fall(observed, expected, spread, step)
            tails.offer(down, score, step.bin + 1 - bins, observed, expected)


@piece
def forget(key: Record, direction: int) -> None:
    """Empty the sums."""
    first = 0 if direction == UP else _SUMS
    for cell in range(first, first + _SUMS):
        key.rate_lead[cell] = key.rate_observed[cell] = key.rate_expected[cell] = 0.0
        key.rate_bins[cell] = 0.0


DETECTOR = Detector(
    name="rate",
    shares=(0.73, 0.11),
    key_fields=[
        (name, "f4", (2 * _SUMS,))
        for name in ("rate_lead", "rate_observed", "rate_expected", "rate_bins")
    ],
    overlap=1.2,
    update=update,
    forget=forget,
)
