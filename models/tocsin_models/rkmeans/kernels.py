"""The compiled loops of RKmeans. An event at time t is before the change point if t is less."""

import math
from typing import NamedTuple

import numpy as np

from tocsin_models.arrays import Floats, Ints
from tocsin_models.jit import kernel, piece

# The likelihood is unbounded as a change point nears an end of observation. So each side must
# hold this share of the cluster's exposure, or enough to expect this many events and stamps.
MIN_SHARE = 0.05
MIN_EVENTS = 10.0
# Imaginary units in each cluster, which stop a spare cluster from shrinking onto one odd unit.
PRIOR_UNITS = 2.0
LEAST_SPREAD = 1e-5


class Centroids(NamedTuple):
    """The parameters, by cluster."""

    change_points: Floats
    rates_before: Floats
    rates_after: Floats
    weights: Floats
    spread: float  # the variance of a gamma factor, with mean 1, on each unit's rates; or 0


class Rules(NamedTuple):
    """What is maximised."""

    soft: bool  # the mixture likelihood, or the paper's likelihood of each unit's best cluster
    shared: bool  # whether the clusters differ in their change points alone
    min_rate: float  # keeps the logarithm of a rate finite
    min_share: float  # of the exposure, on each side, that rounded stamps call for


class Fit(NamedTuple):
    """Where a climb ended, and what its last update worked from."""

    centroids: Centroids
    rules: Rules
    objective: float
    converged: bool
    members: Floats  # by unit and cluster: the weights of events
    risks: Floats  # and those of exposure
    sides: Floats  # by cluster: events and exposure before the change, then after


class Table(NamedTuple):
    """Each unit's number of events before each of a few sorted candidate change points."""

    points: Floats
    before: Floats
    counts: Floats
    durations: Floats


@kernel
def column_of(table: Table, change_point: float) -> int:
    """The first candidate at or after the change point, or else the last."""
    return min(int(np.searchsorted(table.points, change_point)), len(table.points) - 1)


@kernel
def _rate(events: float, exposure: float, rules: Rules) -> float:
    return max(events / exposure, rules.min_rate) if exposure > 0 else rules.min_rate


@kernel
def profile(events: float, exposure: float, sums: Floats, rules: Rules) -> float:
    """The log-likelihood at the best rates, if so much of a cluster comes before its change.

    `sums` holds the cluster's events and exposure in all, then those of the clusters that share
    its rates before their changes, then after.
    """
    early, early_exposure = events + sums[2], exposure + sums[3]
    late, late_exposure = sums[0] - events + sums[4], sums[1] - exposure + sums[5]
    before, after = _rate(early, early_exposure, rules), _rate(late, late_exposure, rules)
    expected = before * early_exposure + after * late_exposure
    return float(early * np.log(before) + late * np.log(after) - expected)


@kernel
def least_exposure(sums: Floats, rules: Rules) -> float:
    """The least exposure on either side of a change point."""
    return float(sums[1] * min(MIN_SHARE, max(MIN_EVENTS / sums[0], rules.min_share)))


@kernel
def _best_column(events: Floats, exposures: Floats, sums: Floats, rules: Rules) -> int:
    """The likeliest candidate, or -1 if all are too near an end."""
    margin = least_exposure(sums, rules)
    best, best_value = -1, -np.inf
    for column in range(len(events)):
        if 0 < margin <= exposures[column] <= sums[1] - margin:
            value = profile(events[column], exposures[column], sums, rules)
            if value > best_value + 1e-9:
                best, best_value = column, value
    return best


@kernel
def tolerance(units: int) -> float:
    """The rise in log-likelihood below which a climb has converged."""
    return 1e-7 * max(units, 1000)


@kernel
def expected_term(count: float, expected: float, spread: float) -> float:
    """What a unit's expected number of events adds to its log-likelihood."""
    return -(count + 1 / spread) * math.log(1 + spread * expected) if spread else -expected


@kernel
def count_terms(counts: Floats, spread: float) -> Floats:
    """The part of each unit's log-likelihood that the frailty adds in all clusters alike."""
    terms = np.zeros(len(counts))
    if spread:
        base, log_spread = math.lgamma(1 / spread), math.log(spread)
        for unit, count in enumerate(counts):
            terms[unit] = math.lgamma(1 / spread + count) - base + count * log_spread
    return terms


@kernel
def log_densities(table: Table, centroids: Centroids) -> tuple[Floats, Floats]:
    """By unit and cluster: the log-likelihood plus the log weight, and the expected events."""
    shape = len(table.counts), len(centroids.weights)
    densities, expected = np.empty(shape), np.empty(shape)
    common = count_terms(table.counts, centroids.spread)
    for cluster in range(shape[1]):
        column = column_of(table, centroids.change_points[cluster])
        before, after = centroids.rates_before[cluster], centroids.rates_after[cluster]
        log_after, log_ratio = np.log(after), np.log(before / after)
        log_weight = np.log(centroids.weights[cluster])
        for unit in range(shape[0]):
            early = min(table.durations[unit], table.points[column])
            expected[unit, cluster] = before * early + after * (table.durations[unit] - early)
            observed = table.counts[unit] * log_after + table.before[unit, column] * log_ratio
            total = expected_term(table.counts[unit], expected[unit, cluster], centroids.spread)
            densities[unit, cluster] = log_weight + observed + total + common[unit]
    return densities, expected


@kernel
def _assign(table: Table, centroids: Centroids, rules: Rules) -> tuple[Floats, Floats, float]:
    """The memberships, the expected events and the objective."""
    members, expected = log_densities(table, centroids)
    objective = PRIOR_UNITS * np.log(centroids.weights * len(centroids.weights)).sum()
    units, clusters = members.shape
    for unit in range(units):
        best = 0
        for cluster in range(1, clusters):
            if members[unit, cluster] > members[unit, best]:
                best = cluster
        top, total = members[unit, best], 1.0
        for cluster in range(clusters):
            gap = members[unit, cluster] - top
            partly = rules.soft and cluster != best and gap > -20
            members[unit, cluster] = math.exp(gap) if partly else 0.0
            total += members[unit, cluster]
        members[unit, best] = 1.0
        for cluster in range(clusters):
            members[unit, cluster] /= total
        objective += top + math.log(total)
    return members, expected, objective


@kernel
def _spread_value(table: Table, members: Floats, expected: Floats, spread: float) -> float:
    value = count_terms(table.counts, spread).sum()
    for unit in range(len(members)):
        for cluster in range(members.shape[1]):
            if members[unit, cluster] > 0:
                term = expected_term(table.counts[unit], expected[unit, cluster], spread)
                value += members[unit, cluster] * term
    return float(value)


@kernel
def _next_spread(table: Table, members: Floats, expected: Floats, spread: float) -> float:
    """A Newton step on the logarithm of the spread, by finite differences, of at most 1."""
    step = 0.02
    here = _spread_value(table, members, expected, spread)
    lower = _spread_value(table, members, expected, spread * np.exp(-step))
    higher = _spread_value(table, members, expected, spread * np.exp(step))
    slope, bend = (higher - lower) / (2 * step), (2 * here - higher - lower) / step**2
    move = slope / max(bend, abs(slope), 1e-12)
    return float(min(max(spread * np.exp(move), LEAST_SPREAD), 1e3))


@kernel
def _risks(table: Table, members: Floats, expected: Floats, spread: float, shared: bool) -> Floats:
    """The weights of exposure: each membership times the unit's posterior mean factor."""
    risks = members.copy()
    if spread > 0:
        sizes, sums = np.full(members.shape[1], 1e-300), np.full(members.shape[1], 1e-300)
        for unit, cluster in np.ndindex(members.shape):
            risks[unit, cluster] *= 1 + spread * table.counts[unit]
            risks[unit, cluster] /= 1 + spread * expected[unit, cluster]
            sizes[0 if shared else cluster] += members[unit, cluster]
            sums[0 if shared else cluster] += risks[unit, cluster]
        # Holding the factors' mean at 1 (parameter expansion) saves hundreds of steps.
        for unit, cluster in np.ndindex(members.shape):
            risks[unit, cluster] *= sizes[0 if shared else cluster] / sums[0 if shared else cluster]
    return risks


@kernel
def _accumulate(table: Table, cells: Ints, share: Floats, risk: Floats, out: Floats) -> None:
    """Fill two rows with a cluster's events and exposure before each point, and then in all."""
    size = len(table.points)
    out[:] = 0.0
    events, ended, leaving = out[0], out[1], out[2]
    for unit in range(len(share)):
        weight = share[unit]
        if weight > 0:
            for column in range(size):
                events[column] += weight * table.before[unit, column]
            events[size] += weight * table.counts[unit]
            ended[cells[unit]] += risk[unit] * table.durations[unit]
            leaving[cells[unit]] += risk[unit]
    at_risk, complete = leaving.sum(), 0.0
    for column in range(size):
        at_risk -= leaving[column]
        complete += ended[column]
        ended[column] = complete + max(at_risk, 0.0) * table.points[column]
    ended[size] += complete


@kernel
def fill_sums(sides: Floats, cluster: int, rules: Rules, out: Floats) -> None:
    """Fill `out` for `profile` from each cluster's events and exposure before and after."""
    out[:] = 0.0
    out[0] = sides[cluster, 0] + sides[cluster, 2]
    out[1] = sides[cluster, 1] + sides[cluster, 3]
    for other in range(len(sides)):
        if rules.shared and other != cluster:
            for part in range(4):
                out[2 + part] += sides[other, part]


@kernel
def _split(totals: Floats, column: int, out: Floats) -> None:
    for part in range(2):
        out[part] = totals[part, column]
        out[2 + part] = max(totals[part, -1] - totals[part, column], 0.0)


@kernel
def _update(table: Table, totals: Floats, sides: Floats, fit: Centroids, rules: Rules) -> None:
    """Move each centroid to its members' best change point and rates. An empty one stays put."""
    sums = np.empty(6)
    for cluster in range(len(sides)):
        _split(totals[cluster], column_of(table, fit.change_points[cluster]), sides[cluster])
    for cluster in range(len(sides)):
        fill_sums(sides, cluster, rules, sums)
        column = _best_column(totals[cluster, 0, :-1], totals[cluster, 1, :-1], sums, rules)
        if column >= 0:
            fit.change_points[cluster] = table.points[column]
            _split(totals[cluster], column, sides[cluster])
        elif not rules.shared:
            # No candidate is allowed, so the rate does not change.
            for part in range(4):
                sides[cluster, part] = sums[part % 2] / 2
    for cluster in range(len(sides)):
        fill_sums(sides, cluster, rules, sums)
        for part in range(4):
            sums[2 + part] += sides[cluster, part]
        if sums[3] + sums[5] > 0:
            fit.rates_before[cluster] = _rate(sums[2], sums[3], rules)
            fit.rates_after[cluster] = _rate(sums[4], sums[5], rules)


@kernel
def climb(table: Table, start: Centroids, rules: Rules, steps: int | np.int64) -> Fit:
    """Alternate assignment and update, over the table's candidates, up to a local maximum."""
    fit = Centroids(start[0].copy(), start[1].copy(), start[2].copy(), start[3].copy(), start[4])
    clusters, units = len(fit.weights), len(table.counts)
    cells = np.empty(units, dtype=np.int64)
    for unit in range(units):
        cells[unit] = np.searchsorted(table.points, table.durations[unit])
    sides, totals = np.empty((clusters, 4)), np.empty((clusters, 3, len(table.points) + 1))
    members, expected, objective = _assign(table, fit, rules)
    step = 0
    while True:
        if fit.spread > 0:
            spread = _next_spread(table, members, expected, fit.spread)
            fit = Centroids(fit[0], fit[1], fit[2], fit[3], spread)
        risks = _risks(table, members, expected, fit.spread, rules.shared)
        for cluster in range(clusters):
            _accumulate(table, cells, members[:, cluster], risks[:, cluster], totals[cluster])
            if rules.soft:
                size = members[:, cluster].sum() + PRIOR_UNITS
                fit.weights[cluster] = size / (units + clusters * PRIOR_UNITS)
        _update(table, totals, sides, fit, rules)
        used, previous, step = members, objective, step + 1
        members, expected, objective = _assign(table, fit, rules)
        # The margins move with the memberships, so a step may fall. Late falls are a cycle.
        rise = objective - previous
        converged = step > 1 and (rise if step > 20 else abs(rise)) < tolerance(units)
        if converged or step >= steps:
            return Fit(fit, rules, objective, converged, used, risks, sides)


@piece
def criterion(fit: Fit) -> float:
    """The objective less BIC's penalty, or AIC's if that is more. Larger is better."""
    units, clusters = fit.members.shape
    rates = 2 if fit.rules.shared else 2 * clusters
    parameters = 2 * clusters - 1 + rates + (fit.centroids.spread > 0)
    return float(fit.objective - parameters * max(math.log(units) / 2, 1.0))
