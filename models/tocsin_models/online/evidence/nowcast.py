"""The rate detector for events that are reported late (after Noufaily et al. and Salmon et al.).

Rows and their forecasts are by the bin of the report. A window counts only the reports of events
that happened since its onset, and expects only the share of reports that usually come so soon. So
it compares what is known so far with what should be known by now.
"""

import math

import numpy as np

from tocsin_models.jit import piece, whole
from tocsin_models.online.evidence import rate, tails
from tocsin_models.online.evidence.detector import Detector
from tocsin_models.online.forecast.stage import Rows
from tocsin_models.online.records import DOWN, SCORE_FLOOR, TINY, TOTAL, UP, Record, Records, layout

# Level n has windows that begin at the last odd multiples of 2**n. So for any change, some window
# begins within a sixth of its length of it.
_LEVELS, _WINDOWS_A_LEVEL = 11, 3
_EXACT, _BUCKETS = 8, 48  # delays under 8 bins are told apart, and then four in each doubling
_FROM_TOTAL = 30.0  # reports' worth of the total's delays, which a key's own start from
_MEMORY = 4.0  # horizons, or a quarter of the monitor's life: its first reports are all quick ones
_MOST_LEARNED = 3.0  # times the forecast: a backlog that is entered at once is no usual delay

_WINDOW = layout(
    [
        ("onset", "i4"),
        *((name, "f4") for name in ("observed", "reports", "dispersion")),
        *((name, "f4", (2,)) for name in ("expected", "peak")),  # by direction
    ]
)


class Nowcast(Detector):
    """Owns each series' windows and its distribution of delays."""

    NAME = "nowcast"
    SERIES = layout(
        [("windows", _WINDOW, (_LEVELS, _WINDOWS_A_LEVEL)), ("delays", "f4", (_BUCKETS,))]
    )

    def _weigh(self, rows: Rows, cases: Records) -> int:
        hour, reported = max(self.rules.bins_per_day / 24, 1.0), np.zeros(_BUCKETS + 1)
        return _weigh(self._series, rows, float(self.rules.horizon), hour, reported, cases)


@piece
def _bucket(delay: float) -> float:
    place = delay if delay < _EXACT else _EXACT + 4 * math.log2(delay / _EXACT)
    return min(place, _BUCKETS - 1e-6)


@piece
def _accumulate(state: Record, total: Record, reported: Records) -> None:
    """Set `reported[n]` to the reports that have been seen with a delay below bucket n."""
    weight = 0.0
    for bucket in range(_BUCKETS):
        weight += total.delays[bucket]
    weight = min(_FROM_TOTAL / (weight + TINY), 1.0)
    for bucket in range(_BUCKETS):
        seen = state.delays[bucket] + weight * total.delays[bucket]
        reported[bucket + 1] = reported[bucket] + seen


@piece
def _share_within(reported: Records, age: float) -> float:
    """The share of reports whose delay is at most so many bins."""
    place = _bucket(age + 1)
    below = reported[int(place)]
    seen = below + (place - int(place)) * (reported[int(place) + 1] - below)
    return float((seen + 0.5) / (reported[_BUCKETS] + 0.5))


@piece
def _extend(window: Record, row: Record, points: Records, reported: Records) -> None:
    age = row.bin - window.onset
    bins = min(row.bins, age + 1.0) if row.bins > 1.5 else row.bins
    part, share = bins / row.bins, _share_within(reported, age - max(bins - 1, 0.0) / 2)
    for point in points:
        window.observed += point.count * (point.delay <= age)
    window.expected[UP] += row.high * part * share
    window.expected[DOWN] += row.low * part * share
    window.reports += row.high * part
    # Only a share of each cluster of reports is counted, and that share is itself an estimate.
    known = window.expected[UP] / (window.reports + TINY)
    unsure = window.reports * (1 - known) / (reported[_BUCKETS] + 1)
    window.dispersion = 1 + max(tails.dispersion_over(row, age + 1.0) - 1, 0.0) * known + unsure


@piece
def _best_case(
    state: Record, row: Record, direction: int, hour: float
) -> tuple[float, float, float, float]:
    """Of the windows whose score is the highest that they have had."""
    best = (0.0, 0.0, 0.0, 0.0)
    for level in range(_LEVELS):
        for window in state.windows[level]:
            observed, expected = window.observed + 0.0, window.expected[direction] + 0.0
            if expected > 0:
                score = rate.score_of(
                    row, direction, observed, expected, expected * window.dispersion
                )
                if score > window.peak[direction]:
                    window.peak[direction] = score
                    score = rate.for_length(score, row.bin + 1.0 - window.onset, hour)
                    if score > best[0]:
                        best = (score, float(window.onset), observed, expected)
    return best


@piece
def _learn(state: Record, row: Record, points: Records, horizon: float) -> None:
    kept = 1 / (1 + row.bins / min(row.bin / 4 + 1, _MEMORY * horizon))
    for bucket in range(_BUCKETS):
        state.delays[bucket] *= kept
    weight = min(_MOST_LEARNED * (row.high + 1) / (row.count + TINY), 1.0)
    for point in points:
        state.delays[int(_bucket(point.delay))] += weight * point.count


@whole
def _weigh(
    series: Records, rows: Rows, horizon: float, hour: float, reported: Records, cases: Records
) -> int:
    made = 0
    for index in range(len(rows.rows)):
        row = rows.rows[index]
        state, points = series[row.slot], rows.points[row.first : row.stop]
        _accumulate(state, series[TOTAL], reported)
        for level in range(_LEVELS):
            latest = ((row.bin + 1 >> level) - 1) // 2
            for number in range(latest, max(latest - _WINDOWS_A_LEVEL, -1), -1):
                window = state.windows[level][number % _WINDOWS_A_LEVEL]
                onset = (2 * number + 1 << level) - 1
                if window.onset != onset or row.restarted or row.first_seen:
                    window.onset, window.observed, window.reports = onset, 0.0, 0.0
                    window.expected[:] = window.peak[:] = 0.0
                if not row.restarted:
                    _extend(window, row, points, reported)
        for direction in range(2 if row.may_drop else 1):
            best = _best_case(state, row, direction, hour)
            if best[0] >= SCORE_FLOOR:
                made = tails.offer(cases, made, index, direction, best)
        _learn(state, row, points, horizon)
    return made
