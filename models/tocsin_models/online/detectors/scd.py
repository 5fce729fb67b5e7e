"""The switch statistic of Fama and Pozdnyakov, over a moving window.

A bin is switched on if the bins just before it were busy. The statistic is the count in such
bins, so it is large when busy spells are followed by more events. The paper compares it with a
normal law whose moments it gives in closed form. That tail is far too light for alerting. But the
switch is known before its bin, so the statistic can also be compared with what those same bins
were expected to hold, which needs no normal approximation.
"""

import math

import numpy as np

from tocsin_models.jit import piece
from tocsin_models.online import tails
from tocsin_models.online.detectors.interface import Detector
from tocsin_models.online.lanes import load, pushed, store, total, where
from tocsin_models.online.records import UP, Record, Records

WINDOW = 3  # the paper's k
TERMS = 21  # and its N - k
LEVEL = 1.25  # its L, as a multiple of the count expected in k bins
_KEPT = WINDOW + TERMS
_AGE_BITS = tuple(np.int32(1 << age) for age in range(_KEPT))

# The paper's moments are tabled for means on a logarithmic grid.
_GRID_PER_E = 32
_GRID_START = -12.0
_GRID = 19 * _GRID_PER_E


def start(shared: Record) -> None:
    """Table the closed-form moments, if they will be needed."""
    if shared["paper"]:
        from tocsin_models.scd.moments import poisson_moments

        for row, mean in enumerate(np.exp(_GRID_START + np.arange(_GRID) / _GRID_PER_E)):
            level = math.ceil(LEVEL * WINDOW * mean)
            shared["scd_table"][row] = level, *poisson_moments(mean, WINDOW, level)


@piece
def _row(mean: float) -> int:
    row = (math.log(max(mean, 1e-30)) - _GRID_START) * _GRID_PER_E
    return min(max(int(row + 0.5), 0), _GRID - 1)


@piece
def _push(key: Record, shared: Record, count: float, expected: float) -> None:
    before = usual = 0.0
    for age in range(WINDOW):
        before += key.scd_count[age]
        usual += key.scd_expected[age]
    level = shared.scd_table[_row(usual / WINDOW), 0] if shared.paper else LEVEL * usual
    switched = (before > 0) & (before >= level)
    key.scd_switches = (key.scd_switches << 1 | switched) & (2**TERMS - 1)
    store(key.scd_count, pushed(load(key.scd_count), count))
    store(key.scd_expected, pushed(load(key.scd_expected), expected))


@piece
def update(
    key: Record, shared: Record, step: Record, points: Records, up: Record, down: Record
) -> None:
    """Move the window on, and score the count in the switched bins."""
    for _ in range(min(step.gap, _KEPT)):
        _push(key, shared, 0.0, step.gap_high / step.gap)
    _push(key, shared, step.count, step.high)
    switched = load(_AGE_BITS) & key.scd_switches > 0
    statistic = total(where(switched, load(key.scd_count), 0))
    gated = total(where(switched, load(key.scd_expected), 0))
    least = 0.0 if shared.paper else gated * tails.rise_gate(tails.least_fano(step))
    if (statistic - gated) * abs(statistic - gated) <= least:
        return
    if shared.paper:
        score = _paper_score(key, shared, statistic)
    else:
        terms = total(where(switched, np.float32(1), np.float32(0)))
        score = tails.rise(statistic, gated, tails.fano(step, gated, terms), step.freedom)
    if score > 0:
        _offer_since_onset(key, step, score, up)


@piece
def _paper_score(key: Record, shared: Record, statistic: float) -> float:
    row = _row(total(load(key.scd_expected)) / _KEPT)
    mean, variance = TERMS * shared.scd_table[row, 1], TERMS * shared.scd_table[row, 2]
    z = (statistic - mean) / math.sqrt(max(variance, 1e-12))
    return -math.log(math.erfc(z / math.sqrt(2)) / 2) if z < 30 else z * z / 2 + math.log(2.5 * z)


@piece
def _offer_since_onset(key: Record, step: Record, score: float, up: Record) -> None:
    """Date the onset at the bin since which the count stands out most."""
    observed = expected = best = 0.0
    for age in range(_KEPT):
        observed += key.scd_count[age]
        expected += key.scd_expected[age]
        standing = (observed - expected) / math.sqrt(observed + expected + 1e-9)
        if standing > best:
            best, up.score, up.start = standing, score, step.bin - age
            up.observed, up.expected = observed, expected


@piece
def forget(key: Record, direction: int) -> None:
    """Empty the window."""
    if direction == UP:
        key.scd_switches = 0
        store(key.scd_count, 0)
        store(key.scd_expected, 0)


DETECTOR = Detector(
    name="scd",
    shares=(0.04, 0.0),
    key_fields=[
        ("scd_count", "f4", (_KEPT,)),  # the newest first
        ("scd_expected", "f4", (_KEPT,)),
        ("scd_switches", "i4"),  # one bit a bin, the newest lowest
    ],
    shared_fields=[("scd_table", "f8", (_GRID, 3))],  # level, mean and variance per term
    overlap=0.3,
    update=update,
    forget=forget,
    start=start,
)
