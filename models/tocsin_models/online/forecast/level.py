"""A series' level: a long-term mean, two faster trackers, and shifts that last.

The medium tracker follows drift, and is part of the forecast. The short one gives a second
forecast, for busy series whose errors are correlated. Each counts as much as its gain.
"""

import math

from tocsin_models.jit import piece
from tocsin_models.online.forecast import rhythms, traits
from tocsin_models.online.forecast.state import MEDIUM_GAIN, SHORT_DISPERSION, SHORT_GAIN
from tocsin_models.online.records import Record, is_silence

_MEMORY = 16.0  # horizons. A change that lasts one then moves the level by a sixteenth of it.
_LEAST_MEMORY = 300.0  # events, which give the level to 6%
_MEDIUM_MEMORY = 0.5  # horizons
_SHORT_KEPT = 0.55  # for each bin: near the best for a wandering level seen through equal noise
_DRIFT_BINS, _DRIFT_EVENTS = 8.0, 16.0  # the least that a shift is judged on
_HIGHEST_MEMORY = 200.0  # horizons
_MILD = 2.5  # a factor, within which a level may just have wandered
_PRIOR_EVENTS = 0.5  # Jeffreys' prior for a Poisson rate
_NEW_LEVEL_WEIGHT = 0.25  # of a shift's events: the level may not have settled yet
_SHIFT_BEGINS, _SHIFT_ENDS = 4.0, 1.5  # standard deviations


@piece
def variance(state: Record) -> float:
    """The level's relative variance."""
    return float(1 / (_PRIOR_EVENTS + state.level_events / max(state.dispersion[1], 1.0)))


@piece
def _tracked(sums: Record) -> float:
    """A tracker's factor. Two events' worth of prior keep it finite."""
    return float((sums[0] + 2) / (sums[1] + 2))


@piece
def medium_factor(state: Record) -> float:
    return float(1 + state.gain[0] * (_tracked(state.medium) - 1))


@piece
def short_gain(state: Record) -> float:
    return float(state.gain[SHORT_GAIN - MEDIUM_GAIN])


@piece
def short_factor(state: Record) -> float:
    return float(1 + short_gain(state) * (_tracked(state.short) - 1))


@piece
def learn(
    state: Record, horizon: float, bins: float, count: float, expected: float, noise: float
) -> None:
    """Move the level and the medium tracker. `noise` is the count's variance over its mean."""
    steady = expected / medium_factor(state)
    change = steady * (_tracked(state.medium) - 1)
    traits.regress(state.tracker_sums[0], change, count - steady, noise * steady)
    dispersion = max(state.dispersion[1], 1.0)
    weight = min(dispersion / noise, 1.0)
    known = _PRIOR_EVENTS * dispersion + state.level_events
    step = (known + weight * count) / (known + weight * steady)
    state.level *= step
    faded = min(bins / (_MEMORY * horizon), steady / _LEAST_MEMORY)
    state.level_events = state.level_events / (1 + faded) + weight * count
    kept = 1 / (1 + bins / (_MEDIUM_MEMORY * horizon))
    state.medium[0] = kept * state.medium[0] + weight * count
    state.medium[1] = (kept * state.medium[1] + weight * steady) * step


@piece
def learn_short(state: Record, bins: float, count: float, expected: float, teaches: bool) -> None:
    """Move the short tracker, which follows shifts too."""
    if teaches:
        change = expected * (_tracked(state.short) - 1)
        noise = max(state.dispersion[SHORT_DISPERSION], 1.0)
        traits.regress(state.tracker_sums[1], change, count - expected, noise * expected)
    kept = _SHORT_KEPT if bins < 1.5 else 0.0
    state.short[0] = kept * state.short[0] + count
    state.short[1] = kept * state.short[1] + expected


@piece
def watch_shift(state: Record, row: Record, clipped: float, expected: float) -> None:
    """Note whether the series is off its level."""
    kept = 1 / (1 + min(row.bins / _DRIFT_BINS, expected / _DRIFT_EVENTS))
    state.drift[0] = kept * state.drift[0] + clipped - expected
    state.drift[1] = kept * kept * state.drift[1] + expected * max(row.dispersion[2], 1.0)
    limit = _SHIFT_ENDS if state.shift[2] > 0 else _SHIFT_BEGINS
    same_side = state.drift[0] * (state.shift[0] - state.shift[1]) >= 0
    # Were the return from silence part of the shift, their mean might become the level.
    silent = state.shift[1] > _DRIFT_EVENTS and is_silence(state.shift[0], state.shift[1])
    if silent and row.count > expected / 2:
        state.drift[0] = 0.0
    if state.drift[0] ** 2 > limit * limit * (state.drift[1] + 1) and same_side:
        state.shift[0] += row.count
        state.shift[1] += expected
        state.shift[2] += row.bins
    else:
        state.shift[0] = state.shift[1] = state.shift[2] = 0.0


@piece
def is_held(state: Record) -> bool:
    """Whether a shift keeps the level from learning. A series that wanders follows a mild one."""
    observed, expected, bins = state.shift
    mild = max(observed, expected) < _MILD * min(observed, expected)
    return bool(bins > 0 and not (mild and state.gain[0] > traits.EARNED))


@piece
def take_up_shift(state: Record, horizon: float) -> bool:
    """Make a shift that has lasted the horizon the new level. Silence is no level."""
    observed, expected, bins = state.shift
    if bins < horizon - _DRIFT_BINS / 2 or is_silence(observed, expected):
        return False
    ratio = observed / expected
    state.level *= medium_factor(state) * ratio
    state.mean_rate *= ratio
    state.level_events = _NEW_LEVEL_WEIGHT * observed
    state.medium[0] = state.medium[1] = state.short[0] = state.short[1] = state.drift[0] = 0.0
    state.shift[0] = state.shift[1] = state.shift[2] = 0.0
    rhythms.forget_dispersion(state, math.inf, rhythms.FEW_BLOCKS)
    # Errors of shape that Poisson's noise hid at the old level will show at a higher one.
    for scale in range(len(state.own_dispersion)):
        state.own_dispersion[scale] *= math.sqrt(max(ratio, 1.0))
    return True


@piece
def note_highest(state: Record, row: Record, horizon: float, load: float) -> None:
    """Give the row the highest count before the run of bins that it is part of.

    Counts are compared at the row's `load`, which is its exposure over the usual one.
    """
    row.highest, rising, count = state.highest * load, state.rising, row.count / load
    rising[0], rising[1] = max(rising[0], count), rising[1] + 1
    if count <= state.highest or rising[1] >= _DRIFT_BINS:
        state.highest = max(state.highest / (1 + row.bins / (_HIGHEST_MEMORY * horizon)), rising[0])
        rising[0] = rising[1] = 0.0
