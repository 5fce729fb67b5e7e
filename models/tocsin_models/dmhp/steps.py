"""The E-step and the M-step (Xu and Zha, equations 6 to 8)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, logsumexp

from tocsin_models.arrays import Bools, Floats, Ints
from tocsin_models.dmhp import kernels, priors
from tocsin_models.dmhp.design import Design
from tocsin_models.tasks import side_by_side, summed

# The Dirichlet prior's total weight, in units.
_CONCENTRATION = 1.0


class Mixture(NamedTuple):
    coefficients: Floats  # (cluster, type, term), the baseline first
    support: Floats  # the events that each coefficient is expected to have caused
    sizes: Floats  # the units that each cluster is expected to hold
    equal_weights: bool = False  # whether the clusters are taken as equally likely beforehand

    @property
    def concentrations(self) -> Floats:
        """The parameters of the weights' Dirichlet posterior."""
        return self.sizes + _CONCENTRATION / len(self.sizes)

    @property
    def weights(self) -> Floats:
        return self.concentrations / float(self.concentrations.sum())

    def take(self, clusters: Ints | Bools) -> "Mixture":
        """These clusters alone."""
        return Mixture(self.coefficients[clusters], self.support[clusters], self.sizes[clusters])


@dataclass(frozen=True)
class Problem:
    design: Design
    usual_rates: Floats  # of each type over all units; sets the scale of the baselines' prior

    def subset(self, chosen: Bools) -> "Problem":
        """The same priors over the chosen units alone."""
        return replace(self, design=self.design.subset(chosen))


class Expectation(NamedTuple):
    memberships: Floats  # (cluster, unit)
    log_likelihoods: Floats  # (cluster, unit)
    log_likelihood: float  # of the mixture
    pulls: Floats  # under these memberships


def pose(design: Design) -> Problem:
    """The problem with priors scaled to these units."""
    rates = (design.type_counts() + 1) / (design.exposures[:, 0].sum() + 1)
    return Problem(design, rates)


def flat_mixture(problem: Problem, n_clusters: int) -> Mixture:
    """Identical clusters that put half of the events down to the baseline."""
    totals = problem.design.exposures.sum(axis=0)
    coefficients = np.empty((n_clusters, problem.design.n_types, len(totals)))
    coefficients[:, :, 0] = problem.usual_rates / 2
    counts = problem.design.type_counts() + 1
    coefficients[:, :, 1:] = (counts / 2 / (totals[1:].sum() + counts.sum()))[:, None]
    sizes = np.full(n_clusters, len(problem.design) / n_clusters)
    return Mixture(coefficients, np.zeros_like(coefficients), sizes)


def expect(design: Design, mixture: Mixture, variance: str) -> Expectation:
    """Weigh the clusters for each unit, with variances from the "posterior", "prior" or "none"."""
    if design.parts:
        members, likelihoods, totals, pulled = zip(
            *design.parts.each(expect, mixture, variance), strict=True
        )
        return Expectation(np.hstack(members), np.hstack(likelihoods), sum(totals), _sum(pulled))
    shape = len(mixture.sizes), len(design)
    units = kernels.Units(design.exposures, design.cycle_surplus, np.empty(shape), np.empty(shape))
    clusters = _clusters(mixture, variance)
    sums = side_by_side(lambda block: kernels.expect(block, units, clusters), design.blocks)
    totals, pulled = zip(*sums, strict=True)
    return Expectation(units.memberships, units.log_likelihoods, sum(totals), _sum(pulled))


def mixed_log_likelihood(log_likelihoods: Floats, log_weights: Floats) -> float:
    """The log-likelihood of all units under the mixture."""
    return float(logsumexp(log_likelihoods + log_weights[:, None], axis=0).sum())


def pulls_under(design: Design, coefficients: Floats, memberships: Floats) -> Floats:
    """What `maximise` needs of the events, for memberships other than an E-step's own."""
    if design.parts:
        return _sum(design.parts.each(pulls_under, coefficients, by_unit=memberships))
    weights, size = np.ascontiguousarray(memberships), coefficients.shape[2]

    def pull(block: kernels.Block) -> Floats:
        return kernels.pulls_of(block, kernels.intensities_of(block, coefficients), weights, size)

    return summed(pull, design.blocks)


def maximise(problem: Problem, mixture: Mixture, memberships: Floats, pulls: Floats) -> Mixture:
    """One inner iteration: share each event among its causes, then fit each cause to its share."""
    design = problem.design
    units = priors.Exposures(design.exposures, design.cycle_surplus, problem.usual_rates)
    best = priors.best_mixture(
        mixture.coefficients, pulls, np.ascontiguousarray(memberships), units
    )
    return Mixture(*best, mixture.equal_weights)


def _sum(arrays: Sequence[Floats]) -> Floats:
    return reduce(np.add, arrays)


def _clusters(mixture: Mixture, variance: str) -> kernels.Clusters:
    count = len(mixture.sizes)
    if mixture.equal_weights or count == 1:
        log_weights = expected_log_weights = np.array([-math.log(count)] * count)
    else:
        log_weights, expected_log_weights = np.log(mixture.weights), digamma(mixture.concentrations)
    variances = np.empty((0, 0, 0))
    if variance != "none" and count > 1:
        precisions = np.ones_like(mixture.coefficients)
        precisions[:, :, 0] = 1 / priors.RAYLEIGH_SPREAD
        if variance == "posterior":
            precisions += mixture.support
        variances = mixture.coefficients**2 / precisions
    return kernels.Clusters(mixture.coefficients, variances, log_weights, expected_log_weights)
