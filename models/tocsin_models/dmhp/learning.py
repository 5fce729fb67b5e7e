"""A whole fit: the basis and the clusters, each chosen in the light of the other."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tocsin_models.arrays import Ints
from tocsin_models.dmhp.basis import Basis, ExponentialBasis
from tocsin_models.dmhp.basis_choice import BasisChoice
from tocsin_models.dmhp.cycle import Cycle, find_cycle
from tocsin_models.dmhp.design import build_design, spread_design
from tocsin_models.dmhp.nested_em import Effort, Fit, climb, fit_from
from tocsin_models.dmhp.parts import Holder
from tocsin_models.dmhp.search import Search
from tocsin_models.dmhp.stamps import find_rounding
from tocsin_models.dmhp.steps import flat_mixture, pose
from tocsin_models.sequences import Sequences
from tocsin_models.tasks import Runner


class Learned(NamedTuple):
    fit: Fit
    basis: Basis
    cycle: Cycle | None
    time_scale: float
    evidences: dict[int, float]  # the log evidence of each number of clusters tried with this basis


def learn(
    sequences: Sequences, options: dict[str, Any], run: Runner, holder: Holder | None = None
) -> Learned:
    """Fit the mixture. `options` are the estimator's parameters, checked."""
    learner = _Learner(sequences, options, run, holder)
    basis = learner.basis_for(np.zeros(len(sequences), dtype=np.int64), refine=False)
    search = learner.search_with(basis)
    fit = learner.first_fit(search)
    # In one process for all units, long lags stand in for the differences between the clusters.
    # So the basis is settled within the clusters.
    if (better := learner.basis_for(fit.memberships.argmax(axis=0), refine=True)) != basis:
        del search  # its design is the largest thing in memory
        basis, search = better, learner.search_with(better)
        flat = flat_mixture(search.problem, fit.n_clusters)
        flat = flat._replace(equal_weights=fit.mixture.equal_weights)
        fit = fit_from(search.problem, flat, fit.memberships, search.effort)
    fit = search.split_and_merge(fit, learner.most) if learner.automatic else search.repaired(fit)
    fit = search.reweighted(fit)
    search.effort = learner.effort
    (fit,) = search.run(
        partial(climb, search.problem, effort=search.effort), [fit.mixture], stage="Fit"
    )
    if learner.automatic:
        fit = search.pruned(fit)
    search.evidence(fit)
    if not learner.choice.fits_stamps(basis):
        warnings.warn(
            "the basis is finer than the rounding of the stamps, so the infectivity is not to be "
            "trusted: let the basis be chosen, or ask for longer lags",
            stacklevel=3,
        )
    return Learned(fit, basis, learner.cycle, learner.time_scale, search.evidences)


class _Learner:
    def __init__(
        self, sequences: Sequences, options: dict[str, Any], run: Runner, holder: Holder | None
    ) -> None:
        self.sequences, self.options, self.run, self.holder = sequences, options, run, holder
        self.random = np.random.default_rng(options["random_state"])
        self.effort = Effort(
            options["inner_iter"], options["max_iter"], options["tol"], options["variance"]
        )
        self.time_scale = float(sequences.durations.sum() / len(sequences.times))
        self.automatic = options["n_clusters"] == "auto"
        self.most = max(
            1, min(options["max_clusters"], len(sequences) // options["min_cluster_size"])
        )
        size, reach = (
            None if options[name] == "auto" else options[name] for name in ("n_basis", "max_lag")
        )
        rounding, period = find_rounding(sequences), options["period"]
        periods = rounding.heaps if period == "auto" else [period] if period else []
        self.cycle = find_cycle(sequences, periods, rounding.step)
        self.choice = BasisChoice(
            sequences, self.time_scale, rounding, self.cycle, options["basis"], size, reach, run
        )

    def basis_for(self, labels: Ints, refine: bool) -> Basis:
        if self.options["decays"] is not None:
            decays = tuple(map(float, self.options["decays"]))
            return ExponentialBasis(self.choice.rounding.step, decays)
        return self.choice.choose(labels, self.random, refine)

    def search_with(self, basis: Basis) -> Search:
        recipe = self.sequences, basis, self.cycle, self.time_scale
        design = spread_design(*recipe, self.holder) if self.holder else build_design(*recipe)
        return Search(
            pose(design),
            self.effort.rough(),
            self.options["n_init"],
            self.options["min_cluster_size"] if self.automatic else 1,
            self.random,
            # A design in parts cannot travel: each task is led from here, and uses all workers.
            partial(self.run, executor=None) if design.parts else self.run,
        )

    def first_fit(self, search: Search) -> Fit:
        if not self.automatic:
            return search.restarts(self.options["n_clusters"])
        if self.options["search"] == "prune":
            return search.prune_down(search.restarts(self.most))
        return search.split_and_merge(search.restarts(1), self.most)
