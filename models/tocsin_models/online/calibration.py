"""Turns the false-alarm budget into a threshold for each detector.

The budget is split over channels: a detector and a direction, for the keys or for the total. Each
channel counts how often its score has risen past each level. Moderate levels are passed often
enough to measure, and mostly by chance, even while real incidents abound. Their rate, carried up
the tail, gives the level that chance passes as often as the channel's share allows. That count
takes in every key and every repeated look, however they overlap.
"""

import math

import numpy as np

from tocsin_models.jit import piece
from tocsin_models.online import habits
from tocsin_models.online.detectors import COUNT, DETECTORS
from tocsin_models.online.extrapolation import LEVELS, Tail, levels_below, threshold
from tocsin_models.online.lanes import store_row
from tocsin_models.online.records import SCORE_FLOOR, Fields, Record, Records

TOTAL_SHARE = 0.06
_SPENT = 0.85  # of the budget: errors in the fitted tails add false alarms on average
# The more keys, the more it matters that a few always have a poorly learned baseline.
_LARGE_FLEET, _LARGE_FLEET_POWER = 500, 0.14
_SPENT_ON_CHURNING_TOTAL = 0.1  # it steps with each key that comes or goes, too seldom to learn
_MEMORY_SPANS = 40
_OUTGROWN = 1.2

KEY_FIELDS: Fields = [("levels_passed", "u1", (COUNT, 2))]  # in the rise now under way
SHARED_FIELDS: Fields = [
    ("budget_bins", "f8"),
    ("paper_threshold", "f8"),
    ("keyed", "?"),
    ("threshold", "f8", (2, COUNT, 2)),  # for the total, then for keys
    ("slope", "f8", (2, COUNT, 2)),
    ("rises", "f8", (2, COUNT, 2, len(LEVELS))),
    ("looks", "f8", (2,)),
    ("looseness", "f8", (2,)),
    ("looseness_then", "f8", (2,)),  # while the rises were being counted
    ("last_review", "i8"),
]


@piece
def note(
    key: Record, shared: Record, series: int, detector: int, direction: int, score: float
) -> None:
    """Count the levels that this score passes for the first time in its rise."""
    if score < SCORE_FLOOR:
        key.levels_passed[detector, direction] = 0
    else:
        for level in range(key.levels_passed[detector, direction], levels_below(score)):
            shared.rises[series, detector, direction, level] += 1
            key.levels_passed[detector, direction] = level + 1


@piece
def count_looks(total: Record, shared: Record, length: float) -> None:
    """Count one bin's looks at the total and at the keys.

    While seasons are unknown the margins keep scores low, so looks count for less: all the more
    for busy series, and for keys, which have margins of their own.
    """
    on_total = on_key = 1.0
    if shared.margin[0] > 1:
        fading = -2 * (shared.margin[0] - 1)
        per_key = shared.peer_level / (1 + shared.peer_excess[0])
        on_total = min(math.exp(fading * math.sqrt(total.level / (1 + total.excess[0]))), 0.6)
        on_key = min(math.exp(fading * math.sqrt(per_key)), 0.36)
    shared.looks[0] += length * on_total
    shared.looks[1] += length * on_key * max(shared.established, 1)


@piece
def rest(key: Record) -> None:
    """End all of the key's rises."""
    for detector in range(COUNT):
        store_row(key.levels_passed, detector, 0)


@piece
def retract(key: Record, shared: Record, series: int, direction: int, leader: int) -> None:
    """An incident is one alarm: only the detector that raised it goes on counting it."""
    for detector in range(COUNT):
        if detector != leader:
            for level in range(key.levels_passed[detector, direction]):
                shared.rises[series, detector, direction, level] -= 1
            key.levels_passed[detector, direction] = 0


def review(shared: Record, total: Records, peers: Records) -> None:
    """Fade the counts, and set every threshold from them."""
    age, elapsed = shared["bin"], shared["bin"] - shared["last_review"]
    shared["last_review"] = age
    # Scores from the monitor's youth, when it knew less, fade faster than the rest.
    kept = math.exp(-elapsed * max(0.5 / (age + 1), 1 / (_MEMORY_SPANS * shared["budget_bins"])))
    for series, keys in enumerate((total, peers)):
        looseness = np.log1p(keys["excess"][:, 1]).mean(dtype=np.float64) if len(keys) else 0.0
        if shared["looks"][series] == 0:
            shared["looseness_then"][series] = looseness
        # Scores from when the spread was thought much smaller are no guide to today's.
        outgrown = looseness - shared["looseness_then"][series]
        share = kept * (0.5 if outgrown > _OUTGROWN else 1)
        shared["looseness_then"][series] += outgrown * (1 - share * kept**2)
        # Early on, or with few keys, a little looseness may be only noise in its estimate.
        noise = math.sqrt(8 / (keys["blocks_seen"][:, 0].sum(dtype=np.float64) + 1))
        shared["looseness"][series] = max(looseness - noise, 0)
        shared["looks"][series] *= share
        rises = np.maximum(shared["rises"][series], 0)
        shared["rises"][series] = share * np.minimum.accumulate(rises, axis=-1)
    set_thresholds(shared)


def set_thresholds(shared: Record) -> None:
    """Set every threshold from the counts as they stand."""
    shared["threshold"], shared["slope"] = math.inf, 1
    shares = np.array([detector.shares for detector in DETECTORS]) * shared["enabled"][:, None]
    by_series = [TOTAL_SHARE, 1 - TOTAL_SHARE] if shared["keyed"] else [1.0]
    for series, series_share in enumerate(by_series):
        watched = max(shared["established"], 1) if series else 1
        spent = _SPENT * series_share * min(1, (_LARGE_FLEET / watched) ** _LARGE_FLEET_POWER)
        if shared["keyed"] and not series and habits.churn(shared) >= habits.CHURN:
            spent *= _SPENT_ON_CHURNING_TOTAL
        for detector, direction in zip(*np.nonzero(shares), strict=True):
            channel = series, detector, direction
            share = spent * shares[detector, direction] / shares.sum()
            tail = Tail(
                rises=shared["rises"][channel],
                looks=shared["looks"][series],
                overlap=DETECTORS[detector].overlap,
                looseness=shared["looseness"][series],
            )
            shared["threshold"][channel], shared["slope"][channel] = (
                (shared["paper_threshold"], 1.0)
                if shared["paper"]
                else threshold(tail, share / (shared["budget_bins"] * watched))
            )
