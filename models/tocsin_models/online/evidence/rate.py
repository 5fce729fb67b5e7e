"""A rise or a drop in the rate, over any span from one bin to the horizon.

For each of a few spans, Page's cumulative sum marks where a change of about that length would have
begun. The count since then is scored against its forecast, with the dispersion of so long a sum.
One bin is also scored against the short-term forecast, which shows a jump in a wandering series.
"""

import math

import numpy as np

from tocsin_models.jit import piece, whole
from tocsin_models.online.evidence import tails
from tocsin_models.online.evidence.detector import Detector
from tocsin_models.online.forecast.stage import Rows
from tocsin_models.online.records import DOWN, SCORE_FLOOR, UP, Record, Records, Rules, layout
from tocsin_models.online.stage import Arrays

WINDOWS = 4
_SLACK = 2.0  # half of the four standard deviations at which a change over a span becomes clear
_MOST_DROP_SLACK = 0.8  # a share of the forecast: at 1, not even silence would add up
# Nats for each factor e in a window's length. In bins under an hour brief windows are many, and
# pay more, so that choosing a short bin costs a long change little.
_LENGTH_BONUS, _BRIEF_COST, _BRIEF_HOURS = 0.3, 0.65, 4.0
_LONGEST = 4.0  # horizons
_OVER = 6.0  # nats that a window's score may fall from its peak before the change is over
_FAR_ABOVE = 3.0  # times the highest count so far: a case, however unsure the forecast is
_AWAY_FROM_LEVEL = 1.5  # standard deviations: a jump back toward the usual level is no change

_LANES = 2 * WINDOWS  # the rises' windows, then the drops'
_ENDED = np.float32(-1e30)  # a sum from which no window goes on
_ZERO, _ONE = np.float32(0), np.float32(1)
_SIGNS = tuple(np.float32(1 if lane < WINDOWS else -1) for lane in range(_LANES))
# Short of so many squared standard deviations, a rise or a drop does not reach the floor.
_GATES = (np.float32(3.0), np.float32(2.5))


_WINDOWS = layout(
    [
        (name, "f4", (_LANES,))
        for name in ("sum", "change", "expected", "variance", "bins", "peak", "exposure")
    ]
)
# The compiler moves all lanes on at once only if all that they read and write lies in one record.
_WORK = layout(
    [("windows", _WINDOWS), *((name, "f4", (_LANES,)) for name in ("scale", "noise", "standing"))]
)


class Rate(Detector):
    NAME = "rate"
    SERIES = _WINDOWS

    def __init__(self, rules: Rules, saved: Arrays | None = None) -> None:
        super().__init__(rules, saved)
        spans = np.geomspace(2, max(rules.horizon, 16), WINDOWS)
        self._work, self._longest = np.zeros(1, _WORK), _LONGEST * spans[-1]
        self._work["scale"] = np.tile(_SLACK**2 / spans, 2)

    def _weigh(self, rows: Rows, cases: Records) -> int:
        hour = max(self.rules.bins_per_day / 24, 1.0)
        return _weigh(self._series, rows.rows, self._work, self._longest, hour, cases)


@piece
def score_of(
    row: Record, direction: int, observed: float, expected: float, variance: float
) -> float:
    change = observed - expected if direction == UP else expected - observed
    if change * abs(change) < _GATES[direction] * variance:
        return 0.0
    if direction == UP:
        return tails.rise(observed, expected, variance / expected)
    fullness = row.mean_rate / (row.mean_rate + row.dispersion[0] / 2)
    return tails.fall(observed, expected, variance / expected, fullness)


@piece
def for_length(score: float, bins: float, hour: float) -> float:
    """Short windows are looked at more often, and would spend nearly all of the budget."""
    if score < SCORE_FLOOR:
        return 0.0
    brief = math.log(max(min(hour, _BRIEF_HOURS) * hour / bins, 1.0))
    return score + _LENGTH_BONUS * math.log(bins / hour) - _BRIEF_COST * brief


@piece
def _extend(work: Record, row: Record, longest: float) -> bool:
    """Add the row to every window. Says whether any of them is worth scoring."""
    state = work.windows
    high, low, bins = np.float32(row.high), np.float32(row.low), row.bins
    over, under = np.float32(row.count - row.high), np.float32(row.low - row.count)
    # A change of this share of the rate would be one standard deviation of one bin, squared.
    unit = np.float32(1 / max(row.mean_rate, row.expected / row.bins / 4))
    skipped, exposure = row.skipped, row.exposure
    first, second, third, fourth, fifth, sixth = row.dispersion
    rises, drops = not row.restarted, row.may_drop and not row.restarted
    for lane in range(_LANES):
        work.noise[lane] = row.dispersion[lane % WINDOWS]
    worth = 0
    for lane in range(_LANES):
        up = lane < WINDOWS
        expected, change = (high, over) if up else (low, under)
        slack = np.sqrt(work.scale[lane] * unit * work.noise[lane])
        gain = change - expected * (slack if up else min(slack, np.float32(_MOST_DROP_SLACK)))
        goes_on = (state.sum[lane] + gain > 0) & (state.bins[lane] <= np.float32(longest))
        kept = _ONE if goes_on & (rises if up else drops) else _ZERO
        # What one more bin adds to the variance of a sum is about the dispersion of twice that sum.
        span = state.bins[lane] + state.bins[lane] + bins
        dispersion = first + (second - first) * _part(span, 1) + (third - second) * _part(span, 4)
        dispersion += (fourth - third) * _part(span, 16) + (fifth - fourth) * _part(span, 64)
        dispersion += (sixth - fifth) * _part(span, 256)
        state.sum[lane] = kept * (state.sum[lane] + gain)
        state.change[lane] = summed = kept * (state.change[lane] + change)
        state.expected[lane] = kept * (state.expected[lane] + expected)
        state.variance[lane] = variance = kept * (state.variance[lane] + expected * dispersion)
        passed = bins + skipped if state.bins[lane] > 0 else bins
        state.bins[lane] = kept * (state.bins[lane] + passed)
        state.exposure[lane] = kept * (state.exposure[lane] + exposure)
        state.peak[lane] = peak = kept * state.peak[lane]
        stands = (gain > 0) & (summed * summed > (_GATES[UP] if up else _GATES[DOWN]) * variance)
        work.standing[lane] = standing = _ONE if stands | (peak >= np.float32(_OVER)) else _ZERO
        worth += int(standing > 0)
    return worth > 0


@piece
def _part(span: np.float32, first: int) -> np.float32:
    """How far a span has come from one scale of dispersion to the next."""
    return np.float32(
        min(max((span - np.float32(first)) * np.float32(1 / (3 * first)), _ZERO), _ONE)
    )


@piece
def _window_case(state: Record, row: Record, lane: int) -> tuple[float, float, float, float]:
    """A window's case. Its score is 0 unless it is the highest that the window has had."""
    expected, peak = np.float64(state.expected[lane]), state.peak[lane]
    observed = max(expected + _SIGNS[lane] * state.change[lane], 0.0)
    score = score_of(row, lane // WINDOWS, observed, expected, np.float64(state.variance[lane]))
    case = (score if score > peak else 0.0, row.bin + 1.0 - state.bins[lane], observed, expected)
    state.peak[lane] = max(peak, score)
    if score < peak - max(_OVER, peak / 3):
        state.sum[lane] = _ENDED
    return case


@piece
def _bin_case(row: Record, direction: int) -> tuple[float, float, float, float]:
    """The case of this row alone, against the long-term forecast or the short-term one."""
    expected = row.high if direction == UP else row.low
    score = score_of(
        row, direction, row.count, expected, expected * tails.dispersion_over(row, row.bins)
    )
    away = (row.count - expected) * (1 - 2 * direction)
    usual = expected * min(row.usual_dispersion, row.dispersion[0])
    if row.short_term != 1 and away * abs(away) > _AWAY_FROM_LEVEL**2 * usual and row.bins < 1.5:
        short = expected * row.short_term
        score = max(score, score_of(row, direction, row.count, short, short * row.short_dispersion))
    return score, row.bin + 1.0 - row.bins, row.count, expected


@whole
def _weigh(
    series: Records, rows: Records, scratch: Records, longest: float, hour: float, cases: Records
) -> int:
    made, work = 0, scratch[0]
    for index in range(len(rows)):
        row = rows[index]
        state, work.windows = series[row.slot], series[row.slot]
        standing = _extend(work, row, longest)
        series[row.slot] = work.windows
        towers = row.count > _FAR_ABOVE * max(row.highest, 4.0) and row.highest > 0
        least = _AWAY_FROM_LEVEL**2 * min(row.usual_dispersion, row.dispersion[0]) * row.low
        away = max(row.count - row.high, row.low - row.count, 0.0) ** 2 > least
        if not (standing | away | towers) or row.restarted:
            continue
        for direction in range(2 if row.may_drop else 1):
            best = (
                SCORE_FLOOR if towers and direction == UP else 0.0,
                float(row.bin),
                row.count,
                row.high,
            )
            exposure = row.exposure
            for place in range(-1, WINDOWS):
                lane = direction * WINDOWS + place
                if place < 0 or work.standing[lane]:
                    case = (
                        _bin_case(row, direction) if place < 0 else _window_case(state, row, lane)
                    )
                    score = for_length(case[0], row.bin + 1 - case[1], hour)
                    if score > best[0]:
                        best = (score, case[1], case[2], case[3])
                        exposure = row.exposure if place < 0 else state.exposure[lane]
            if best[0] >= SCORE_FLOOR:
                made = tails.offer(cases, made, index, direction, best)
                cases[made - 1].exposure = exposure
    return made
