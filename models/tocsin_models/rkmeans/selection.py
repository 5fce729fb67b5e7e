"""The number of clusters: the first K that a test of K against K + 1 does not reject."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import Any

import numpy as np

from tocsin_models.arrays import Floats
from tocsin_models.rkmeans import gains
from tocsin_models.rkmeans.cohort import Cohort
from tocsin_models.rkmeans.discount import discount
from tocsin_models.rkmeans.fitting import Fitter
from tocsin_models.rkmeans.gains import Null
from tocsin_models.rkmeans.kernels import Fit, Table, criterion
from tocsin_models.rkmeans.posterior import log_bayes_factor

# Beyond this the bootstrap is slow, and BIC is reliable.
BOOTSTRAP_UNITS = 500
_TASK_REPLICATES = 10
_LOOKS = (20, 100, 300)
_LOOK_AHEAD = 3
_CLEAR_GAIN = 2.0
_CLEAR_FACTOR = 1.0  # a log Bayes factor: one cluster with a faint change passes it one time in ten
# Units times candidate change points: a replicate costs about a millisecond for each 10,000.
_TESTED_CELLS = 10_000
_MOST_REFINEMENT = 4


def _candidates(cohort: Cohort) -> Floats:
    """The grid, made finer if the units are few.

    Two clusters on either side of a change point make up for a coarse grid, which blurs the gain.
    """
    grid = cohort.grid
    factor = np.clip(round(_TESTED_CELLS / (len(cohort) * len(grid))), 1, _MOST_REFINEMENT)
    places = np.linspace(0, len(grid) - 1, factor * (len(grid) - 1) + 1)
    return np.asarray(np.interp(places, np.arange(len(grid)), grid))


def _resampled(observed: Table, random: np.random.Generator) -> Table:
    points, before, counts, durations = observed
    # A resample of units that were never observed would have nothing to fit.
    units = random.choice(np.flatnonzero(durations), np.count_nonzero(durations))
    return Table(points, before[units], counts[units], durations[units])


def _gains(null: Null, seed: int, resample: bool, replicates: range) -> list[float]:
    found = []
    for replicate in replicates:
        random = np.random.default_rng([seed, len(null.shares), 1 + resample, replicate])
        drawn = null._replace(observed=_resampled(null.observed, random)) if resample else null
        found.append(gains.gain(drawn, not resample, random))
    return found


def _by_bic(
    cohort: Cohort, fits: Callable[[int], Fit], clusters: int, against: int
) -> dict[str, Any]:
    gain = criterion(fits(against)) - criterion(fits(clusters))
    if gain > 0:
        gain -= discount(cohort, fits(clusters), fits(against))
    return {
        "clusters": clusters,
        "against": against,
        "method": "bic",
        "gain": gain,
        "p_value": None,
        "replicates": 0,
        "rejected": gain > 0,
    }


def _by_bayes_factor(fitter: Fitter, fit: Fit, larger: Fit) -> list[dict[str, Any]]:
    """Its model has shared rates and Poisson events, so it speaks only where those fit."""
    cohort, clusters = fitter.cohort, len(fit.centroids.weights)
    if not larger.rules.shared or fit.centroids.spread or larger.centroids.spread:
        return []
    random = np.random.default_rng([fitter.seed, clusters, 4])
    gain = log_bayes_factor(cohort, fit.centroids, larger.centroids, random)
    gain -= discount(cohort, fit, larger)
    test = {"clusters": clusters, "against": clusters + 1, "method": "bayes", "gain": gain}
    return (
        [test | {"p_value": None, "replicates": 0, "rejected": True}]
        if gain > _CLEAR_FACTOR
        else []
    )


@dataclass(frozen=True)
class Search:
    """Walks up from one cluster."""

    fitter: Fitter
    method: str
    replicates: int
    alpha: float
    averages: bool = False
    """Whether a Bayes factor may show what the bootstrap does not."""

    def run(self, most: int) -> tuple[Fit, list[dict[str, Any]]]:
        """The chosen fit, and a record of each test."""
        fits = cache(self.fitter.fit)
        clusters, tests = 1, []
        while clusters < most:
            tests.append(self._step(fits, clusters))
            if self.averages and not tests[-1]["rejected"]:
                tests += _by_bayes_factor(self.fitter, fits(clusters), fits(clusters + 1))
            if not tests[-1]["rejected"] and fits(clusters).centroids.spread > 0:
                # A frailty can stand in for clusters at different levels, and one more cluster
                # alone may not do better.
                further = range(clusters + 1, min(clusters + _LOOK_AHEAD, most) + 1)
                rival = max(further, key=lambda count: criterion(fits(count)))
                if (leap := _by_bic(self.fitter.cohort, fits, clusters, rival))[
                    "gain"
                ] > _CLEAR_GAIN:
                    tests.append(leap)
            if not tests[-1]["rejected"]:
                break
            clusters = tests[-1]["against"]
        return fits(clusters), tests

    def _step(self, fits: Callable[[int], Fit], clusters: int) -> dict[str, Any]:
        if self.method == "bic":
            return _by_bic(self.fitter.cohort, fits, clusters, clusters + 1)
        gain, p_value, replicates = self._test(fits(clusters), fits(clusters + 1))
        return {
            "clusters": clusters,
            "against": clusters + 1,
            "method": self.method,
            "gain": gain,
            "p_value": p_value,
            "replicates": replicates,
            "rejected": p_value <= self.alpha,
        }

    def _test(self, fit: Fit, larger: Fit) -> tuple[float, float, int]:
        fitter = self.fitter
        null = Null(
            fitter.cohort.table(_candidates(fitter.cohort)),
            fit.centroids,
            fit.members.mean(axis=0),
            fitter.rules,
            np.unique([variant.shared for variant in fitter.variants]),
        )
        gain = gains.gain(null, False, np.random.default_rng([fitter.seed, len(null.shares), 3]))
        untidy = discount(fitter.cohort, fit, larger)
        gain, draw = gain - untidy, partial(self._draw, null)
        if self.method == "bootstrap":
            return gain, *self._rank_of_gain(gain, draw)
        simulated = np.sort(draw(False, 0, self.replicates))
        below = simulated.searchsorted(np.array(draw(True, 0, self.replicates)) - untidy)
        # The rank-sum statistic as a share of all pairs. Its usual p-value shrinks to 0 as the
        # replicates grow, whatever the data.
        return gain, float(1 - below.mean() / self.replicates), self.replicates

    def _rank_of_gain(
        self, gain: float, draw: Callable[[bool, int, int], list[float]]
    ) -> tuple[float, int]:
        """The p-value and its replicates, which stop once all of them could no longer reject."""
        reached = 0
        looks = [0, *(look for look in _LOOKS if look < self.replicates), self.replicates]
        for first, last in pairwise(looks):
            reached += sum(simulated >= gain - 1e-6 for simulated in draw(False, first, last))
            if (1 + reached) / (1 + self.replicates) > self.alpha:
                break
        return (1 + reached) / (1 + last), last

    def _draw(self, null: Null, resample: bool, first: int, last: int) -> list[float]:
        tasks = [
            range(start, min(start + _TASK_REPLICATES, last))
            for start in range(first, last, _TASK_REPLICATES)
        ]
        stage = f"Testing K = {len(null.shares)} against {len(null.shares) + 1}"
        work = partial(_gains, null, self.fitter.seed, resample)
        return [gain for batch in self.fitter.run(work, tasks, stage=stage) for gain in batch]
