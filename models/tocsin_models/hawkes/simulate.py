"""Simulation and forecasts: background events, their children, their children's children."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tocsin_models.arrays import Floats, Ints
from tocsin_models.errors import DataError
from tocsin_models.hawkes.drawing import NO_ROOM, Background, Families, Paths, draw
from tocsin_models.hawkes.kernels import Rates
from tocsin_models.hawkes.season import Season

_MOST_EVENTS = 20_000_000
_FORECAST_EVENTS = 2_000_000
_FEWEST_PATHS = 40


class Process(NamedTuple):
    """All that is needed to draw events."""

    rates: Rates
    season: Season
    marks: Floats  # [type, choice]: equally likely marks; one zero each if there are none


class Simulation(NamedTuple):
    """Events in time order."""

    times: Floats
    types: Ints
    marks: Floats


class Forecast(NamedTuple):
    """By type: the mean number of events, and the limits that hold it 90% of the time."""

    expected: Floats
    low: Floats
    high: Floats


def simulate_hawkes(
    baseline: ArrayLike,
    branching: ArrayLike,
    decay: ArrayLike,
    end: float,
    *,
    period: float | None = None,
    marks: ArrayLike = 0.0,
    mark_effect: float = 0.0,
    random_state: int | None = None,
) -> Simulation:
    """Events from time 0 to `end`.

    `baseline` is a number, or one a type; with `period`, a row of rates a type. `branching` is
    indexed [kernel, target, source], less the axes of length one. Marks are drawn from `marks`.
    """
    levels, decays = np.array(baseline, dtype=float, ndmin=1), np.array(decay, dtype=float, ndmin=1)
    levels = np.atleast_2d(levels) if period else levels.reshape(-1, 1)
    types, links = len(levels), np.asarray(branching, dtype=float)
    if links.size != len(decays) * types**2:
        raise DataError(f"branching needs a {types} by {types} matrix for each decay")
    if not (levels.min() >= 0 and links.min() >= 0 and decays.min() > 0 and 0 < end < np.inf):
        raise DataError("baseline and branching must be 0 or more, and decay and end above 0")
    choices = np.tile(np.asarray(marks, dtype=float).ravel(), (types, 1))
    links = np.moveaxis(links.reshape(-1, types, types), 0, 1)
    rates = Rates(levels, links / np.exp(mark_effect * choices).mean(), decays, mark_effect)
    process = Process(rates, Season(period or 1.0, levels.shape[1]), choices)
    return simulate(process, (0.0, end), np.random.default_rng(random_state))


def simulate(process: Process, window: tuple[float, float], rng: np.random.Generator) -> Simulation:
    """One path that starts with no past."""
    no_past = np.zeros(process.rates.branching.shape[1:])
    times, types, choices, _ = _paths(process, window, no_past, 1, rng)
    marks = process.marks[types, choices] if process.marks.any() else np.zeros(len(times))
    return Simulation(times, types, marks)


def forecast(
    process: Process, window: tuple[float, float], faded: Floats, rng: np.random.Generator
) -> Forecast:
    """Counts over many paths that all start from the past in `faded`."""
    types = len(process.marks)

    def count(paths: int) -> Ints:
        drawn = _paths(process, window, faded, paths, rng)
        owners = np.repeat(np.arange(paths), np.diff(drawn.stops, prepend=0))
        return np.bincount(owners * types + drawn.types, minlength=paths * types).reshape(paths, -1)

    first = count(1)
    affordable = _FORECAST_EVENTS // max(int(first.sum()), 100)
    counts = np.vstack(
        [first, *(count(max(affordable // _FEWEST_PATHS, 1)) for _ in range(_FEWEST_PATHS))]
    )
    low, high = np.quantile(counts, [0.05, 0.95], axis=0, method="inverted_cdf")
    return Forecast(counts.mean(axis=0), low, high)


def _paths(
    process: Process,
    window: tuple[float, float],
    faded: Floats,
    count: int,
    rng: np.random.Generator,
) -> Paths:
    start, end = float(window[0]), float(window[1])
    background, families = _background(process, start), _families(process, faded)
    usual = count * float(np.sum(process.rates.baseline @ process.season.exposure(start, end)))
    state, room = rng.bit_generator.state, 0
    while max(usual, room) < _MOST_EVENTS:
        room = int(min(max(3 * (usual + count) + 1000, 8 * room), _MOST_EVENTS))
        columns = np.empty(room), np.zeros(room, np.int64), np.zeros(room, np.int64)
        paths = Paths(*columns, np.empty(count, np.int64))
        # The same numbers again: fresh ones would favour the paths that fit.
        rng.bit_generator.state = state
        if (size := draw((start, end), background, families, rng, paths)) != NO_ROOM:
            return Paths(paths.times[:size], paths.types[:size], paths.choices[:size], paths.stops)
    raise DataError(
        f"that span would hold over {_MOST_EVENTS:,} events (with branching at or above 1 "
        "they multiply without end): choose a shorter one"
    )


def _background(process: Process, start: float) -> Background:
    baseline, season = process.rates.baseline, process.season
    totals = baseline.sum(axis=0)
    origin = start - start % season.period if season.slots > 1 else start
    before_start = float(season.integral(totals, np.array(start - origin)))
    integrals = np.append(0.0, np.cumsum(totals) * season.width)
    return Background(origin, season.width, integrals, before_start, _shares(baseline.T))


def _families(process: Process, faded: Floats) -> Families:
    rates, _, marks = process
    types, parts, _ = rates.branching.shape
    heirs = (rates.branching * faded).sum(axis=2)
    links = np.vstack([rates.branching.reshape(-1, types).T, heirs.ravel()])
    weights = np.vstack([np.exp(rates.mark_effect * marks), np.ones(marks.shape[1])])
    return Families(
        fertility=links.sum(axis=1, keepdims=True) * weights,
        link_shares=_shares(links),
        targets=np.repeat(np.arange(types), parts),
        delays=np.tile(1 / rates.decay, types),
    )


def _shares(weights: Floats) -> Floats:
    running = np.cumsum(weights, axis=1)
    return np.ascontiguousarray(running / np.maximum(running[:, -1:], 1e-300))
