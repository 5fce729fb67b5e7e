"""The paper's ten validity indices, which compare fits with different numbers of clusters."""

from itertools import combinations

import numpy as np
from scipy.special import gammainc, xlogy

from tocsin_models.arrays import Floats
from tocsin_models.cox import kernels
from tocsin_models.cox.em import Mixture, Problem
from tocsin_models.tasks import side_by_side

PAPER_INDICES = ("VaRmS", "VsRmS", "VaRaS", "VsRaS", "PC", "NPC", "PE", "NPE", "AIC", "BIC")
HIGHER_IS_BETTER = ("PC", "NPC")
MOMENT_KNOTS = 100
# A lifetime that the follow-up cuts off for certain has no variance to divide by.
MIN_VARIANCE = 1e-6


def lifetime_moments(edges: Floats, hazard: Floats, predictor: Floats) -> tuple[Floats, Floats]:
    """The mean and variance of each unit's lifetime, cut off at the end of the follow-up.

    Both depend on the unit through its predictor alone, so they are interpolated from a table.
    """
    knots = np.linspace(predictor.min(), predictor.max() + 1e-9, MOMENT_KNOTS)
    widths = np.diff(edges)
    lost = np.clip(np.exp(knots)[:, None] * hazard * widths, 1e-100, 1e3)
    entering = np.exp(lost - np.cumsum(lost, axis=1))
    lived = -np.expm1(-lost) / lost * widths
    moment = edges[:-1] * lived + gammainc(2, lost) / lost**2 * widths**2
    mean = np.sum(entering * lived, axis=1)
    variance = np.maximum(2 * np.sum(entering * moment, axis=1) - mean**2, MIN_VARIANCE)
    return np.interp(predictor, knots, mean), np.interp(predictor, knots, variance)


def validity_indices(problem: Problem, mixture: Mixture) -> dict[str, float | None]:
    """All ten. Only AIC and BIC can judge a single cluster; the others are then None."""
    parameters, members = mixture.run.parameters, mixture.run.members
    clusters, units = members.shape
    entropy = -float(xlogy(members, members).sum())
    complete = mixture.run.log_likelihood - entropy
    count = parameters.coefficients.size + clusters - 1
    indices: dict[str, float | None] = dict.fromkeys(PAPER_INDICES)
    indices |= {"AIC": 2 * count - 2 * complete, "BIC": count * float(np.log(units)) - 2 * complete}
    if clusters > 1:
        partition = float(np.sum(members**2)) / units
        indices |= _residual_indices(problem, mixture)
        indices |= {
            "PC": partition,
            "NPC": 1 - clusters / (clusters - 1) * (1 - partition),
            "PE": entropy / units,
            "NPE": entropy / units / float(np.log(clusters)),
        }
    return indices


def _residual_indices(problem: Problem, mixture: Mixture) -> dict[str, float]:
    rows, parameters = problem.rows, mixture.run.parameters
    time = problem.edges[rows.cell] + rows.exposure

    def residuals(cluster: int) -> tuple[Floats, float, float]:
        predictor = kernels.linear_predictor(rows.covariates, parameters.coefficients[cluster])
        mean, variance = lifetime_moments(problem.edges, parameters.hazard[cluster], predictor)
        residual, member = np.abs(time - mean) / np.sqrt(variance), mixture.run.members[cluster]
        return mean, float(member @ residual), float(member @ residual**2)

    means, *sums = zip(*side_by_side(residuals, range(len(parameters.weights))), strict=True)
    absolute, squared = map(sum, sums)
    gaps = (np.abs(first - second) for first, second in combinations(means, 2))
    separations = np.array([(gap.sum(), gap @ gap) for gap in gaps]) + 1e-12
    average, least = separations.mean(axis=0).tolist(), separations.min(axis=0).tolist()
    return {
        "VaRmS": absolute / least[0],
        "VsRmS": squared / least[1],
        "VaRaS": absolute / average[0],
        "VsRaS": squared / average[1],
    }
