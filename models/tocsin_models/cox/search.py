"""The best fit for each number of clusters, and the choice among them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tocsin_models.cox import em, grid
from tocsin_models.cox.em import Mixture, Problem
from tocsin_models.cox.indices import HIGHER_IS_BETTER
from tocsin_models.cox.kernels import Parameters
from tocsin_models.cox.starts import first_members
from tocsin_models.tasks import Runner

# Starts are compared after a short run on a sample that holds about this many failures.
PILOT_FAILURES = 2500
PILOT_STEPS = 40
PILOT_TOL = 1e-3
# Log-likelihood units. Evidence this close to the best does not rule a number of clusters out.
CLOSE_CALL = 3.0
# The most that the shape of the overall hazard may add to the evidence. One Cox model can take
# any shape, so a shape that a mixture explains simply is a hint, however much data there is.
SHAPE_CREDIT = 6.0

Indices = dict[str, float | None]


def fit_candidates(
    problem: Problem, sizes: Sequence[int], starts: int, seed: int, run: Runner
) -> dict[int, Mixture]:
    """Try the starts as parametric mixtures, and finish the best of each size with smoothing."""
    pilot = _pilot(problem, seed)
    trials = [(pilot, size, number, seed) for size in sizes for number in range(starts)]
    tried = run(_try_start, trials, stage="starts")
    best = {len(found.weights): found for _, found in sorted(tried, key=lambda pair: pair[0])}
    slowest_first = sorted(sizes, reverse=True)
    finished = run(_finish, [(problem, best[size]) for size in slowest_first], stage="fits")
    return dict(zip(slowest_first, finished, strict=True))


def _pilot(problem: Problem, seed: int) -> Problem:
    rows = problem.rows
    share = PILOT_FAILURES / rows.failed.sum()
    if share >= 1:
        return problem
    kept = np.random.default_rng(seed).random(len(rows.failed)) < share
    return replace(problem, rows=rows.take(kept))


def _try_start(task: tuple[Problem, int, int, int]) -> tuple[float, Parameters]:
    problem, clusters, number, seed = task
    start = (em.blank(clusters, problem.rows), first_members(problem.rows, clusters, number, seed))
    run = em.iterate(problem.rows, em.guide_only(problem, clusters), start, PILOT_STEPS, PILOT_TOL)
    return em.partial_likelihood(problem.rows, run.parameters), run.parameters


def _finish(task: tuple[Problem, Parameters]) -> Mixture:
    problem, parameters = task
    start = em.at_rest(problem, parameters)
    mixture = em.refine(problem, (parameters, start.members))
    # Memberships and a narrow bandwidth can feed each other's noise, and end up worse than the
    # guides alone.
    guided = start.log_likelihood - em.GUIDE_FREEDOM * len(start.members)
    if problem.bandwidth is None and mixture.run.log_likelihood - mixture.freedom.sum() < guided:
        widest = max(grid.BANDWIDTHS)
        if mixture.bandwidths.min() < widest:
            return em.refine(replace(problem, bandwidth=widest), (parameters, start.members))
    return mixture


def evidence(mixture: Mixture, single: Mixture, failures: int) -> float:
    """The log-likelihood gained over one cluster, less the price of the extra parameters.

    Coefficients and weights pay BIC's price, and the hazards' effective parameters AIC's.
    """
    extra = len(mixture.freedom) - 1
    terms = mixture.run.parameters.coefficients.shape[1]
    smooth = mixture.run.log_likelihood - single.run.log_likelihood
    smooth -= mixture.freedom.sum() - single.freedom.sum()
    partial = mixture.partial_likelihood - single.partial_likelihood - extra * em.GUIDE_FREEDOM
    return float(min(smooth, partial + SHAPE_CREDIT) - extra * (terms + 1) * np.log(failures) / 2)


def choose_size(indices: dict[int, Indices], index: str) -> int:
    """The number of clusters. One is the answer unless the evidence prefers more.

    Then a named index picks among 2 and more; "auto" lets VaRmS pick among the close calls.
    """

    def loss(size: int, name: str) -> float:
        value = indices[size][name]
        assert value is not None
        return -value if name in ("evidence", *HIGHER_IS_BETTER) else value

    best = min(indices, key=lambda size: loss(size, "evidence"))
    if best == 1:
        return best
    sizes = [size for size in indices if size > 1]
    if index == "auto":
        limit = loss(best, "evidence") + CLOSE_CALL
        sizes, index = [size for size in sizes if loss(size, "evidence") <= limit], "VaRmS"
    return min(sizes, key=lambda size: loss(size, index))
