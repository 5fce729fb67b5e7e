"""The posterior of clusters that differ in their change points alone, by Metropolis sampling.

A few dozen units leave a change point's likelihood wide and jagged. Its peak is then mostly noise,
and an average over all change points is a better test of K.

The prior of the change points is Green's (1995): the even order statistics of 2K + 1 uniform
points, here on the scale of exposure. It keeps two clusters from sharing one change between them.
The weights have the fit's Dirichlet prior, and the rates and the frailty are flat in logarithm.
"""

import math
from typing import NamedTuple

import numpy as np

from tocsin_models.arrays import Floats, Ints
from tocsin_models.jit import kernel
from tocsin_models.rkmeans.cohort import Cohort
from tocsin_models.rkmeans.kernels import (
    LEAST_SPREAD,
    PRIOR_UNITS,
    Centroids,
    count_terms,
    expected_term,
)

_SWEEPS = 2000
_CONCENTRATION = PRIOR_UNITS + 1
# A change point's steps are from all of the exposure down to this many powers of ten less.
_STEP_DECADES = 2.5


class _Units(NamedTuple):
    times: Floats
    offsets: Ints
    durations: Floats
    counts: Floats
    shares: Floats  # of the exposure, from 0 to 1
    knots: Floats  # the times by which those shares have passed


class _State(NamedTuple):
    places: Floats  # the change points, as shares of the exposure
    masses: Floats  # the weights, before they are scaled to add up to 1
    common: Floats  # the rate before, the rate after, and the frailty's variance
    early: Floats  # [cluster, unit, 2]: the events and the time before the change point


class Chain(NamedTuple):
    """A row for each sweep."""

    births: Floats  # the chance of accepting a further cluster, drawn from its prior
    deaths: Floats  # and that of accepting the loss of one


def log_bayes_factor(
    cohort: Cohort, fewer: Centroids, more: Centroids, random: np.random.Generator
) -> float:
    """For one more cluster: how much more readily a sampler would jump up than down.

    This is bridge sampling (Meng and Wong, 1996). One imaginary jump each way holds the result
    within the log of the sweeps, beyond which the chains cannot measure it.
    """
    spread = max(fewer.spread, more.spread)
    lower, upper = (
        sample(cohort, at._replace(spread=spread), _SWEEPS, random) for at in (fewer, more)
    )
    return math.log((1 + lower.births.sum()) / (1 + upper.deaths.sum()))


def sample(cohort: Cohort, start: Centroids, sweeps: int, random: np.random.Generator) -> Chain:
    """Run a chain from a fit. It has a frailty if the fit has."""
    knots, exposure = cohort.exposure
    counts = np.diff(cohort.offsets).astype(np.float64)
    units = _Units(
        cohort.times, cohort.offsets, cohort.durations, counts, exposure / exposure[-1], knots
    )
    rates = start.weights @ np.transpose([start.rates_before, start.rates_after])
    state = _State(
        np.interp(start.change_points, knots, units.shares),
        start.weights * len(start.weights) * _CONCENTRATION,
        np.append(rates, start.spread),
        np.empty((len(start.weights), len(cohort), 2)),
    )
    return _run(units, state, sweeps, random)


@kernel
def _run(units: _Units, state: _State, sweeps: int, random: np.random.Generator) -> Chain:
    size = len(state.places)
    chain = Chain(np.zeros(sweeps), np.zeros(sweeps))
    for cluster in range(size):
        _place(units, state, cluster, state.places[cluster])
    value = _log_posterior(units, state)
    for sweep in range(sweeps):
        for move in range(size + 2):
            trial = _State(state[0].copy(), state[1].copy(), state[2].copy(), state[3].copy())
            _propose(units, trial, move, random)
            proposed = _log_posterior(units, trial)
            if math.log(random.random()) < proposed - value:
                state, value = trial, proposed
        born = _born(units, state, random)
        chain.births[sweep] = math.exp(min(_log_posterior(units, born) - value, 0.0))
        if size > 1:
            kept = np.arange(size) != random.integers(0, size)
            left = _State(state.places[kept], state.masses[kept], state.common, state.early[kept])
            chain.deaths[sweep] = math.exp(min(_log_posterior(units, left) - value, 0.0))
    return chain


@kernel
def _propose(units: _Units, state: _State, move: int, random: np.random.Generator) -> None:
    """Move that change point; after them, a weight; last, what the clusters share."""
    size = len(state.places)
    if move < size:
        step = random.standard_normal() * 10 ** (-_STEP_DECADES * random.random())
        _place(units, state, move, (state.places[move] + step) % 1.0)
    elif move == size:
        state.masses[random.integers(0, size)] = random.gamma(_CONCENTRATION, 1.0)
    else:
        error = 2 / math.sqrt(len(units.times))
        for part, scale in enumerate((error, error, 0.5)):
            state.common[part] *= math.exp(scale * random.standard_normal())


@kernel
def _born(units: _Units, state: _State, random: np.random.Generator) -> _State:
    masses = np.append(state.masses, random.gamma(_CONCENTRATION, 1.0))
    early = np.concatenate((state.early, state.early[:1]))
    born = _State(np.append(state.places, 0.0), masses, state.common, early)
    _place(units, born, len(state.places), random.random())
    return born


@kernel
def _place(units: _Units, state: _State, cluster: int, place: float) -> None:
    point = np.interp(place, units.shares, units.knots)
    state.places[cluster] = place
    for unit, duration in enumerate(units.durations):
        events = units.times[units.offsets[unit] : units.offsets[unit + 1]]
        state.early[cluster, unit, 0] = np.searchsorted(events, point)
        state.early[cluster, unit, 1] = min(point, duration)


@kernel
def _log_posterior(units: _Units, state: _State) -> float:
    """Up to a constant that all K share. Masses are proposed from their prior, which so cancels."""
    before, after, spread = state.common
    if 0 < spread < LEAST_SPREAD:
        return -np.inf
    size, last = len(state.places), 0.0
    value = math.lgamma(2 * size + 2) - math.lgamma(size + 1)
    for place in np.sort(state.places):
        value, last = value + np.log(place - last), place
    value += np.log(1 - last) + count_terms(units.counts, spread).sum()
    value += len(units.times) * math.log(after)
    log_ratio, log_weights = math.log(before / after), np.log(state.masses / state.masses.sum())
    terms = np.empty(size)
    for unit, count in enumerate(units.counts):
        top, total = -np.inf, 0.0
        for cluster in range(size):
            events, time = state.early[cluster, unit, 0], state.early[cluster, unit, 1]
            expected = before * time + after * (units.durations[unit] - time)
            terms[cluster] = log_weights[cluster] + events * log_ratio
            terms[cluster] += expected_term(count, expected, spread)
            top = max(top, terms[cluster])
        for term in terms:
            total += math.exp(term - top)
        value += top + math.log(total)
    return float(value)
