"""The batch models beside their peers, on simulated data."""

import warnings
from functools import partial

import numpy as np
from scipy.optimize import minimize

from tests.benchmarks.speed import samples
from tests.benchmarks.speed.harness import faster, one_thread, require
from tests.benchmarks.speed.samples import BRANCHING, DECAY
from tocsin_models.bernstein.kernels import least_squares_breaks
from tocsin_models.cox import CoxMixture
from tocsin_models.hawkes import Hawkes, simulate_hawkes
from tocsin_models.hawkes.kernels import Events, Rates
from tocsin_models.hawkes.likelihood import Sample, log_likelihood
from tocsin_models.hawkes.season import Season

# intensify needs a start. This one has the right time scale, within a factor of two.
FIRST_BASELINE, FIRST_BRANCHING, FIRST_DECAY = 0.5, 0.3, 1.0
SAME_COEFFICIENTS = 1e-3


def _by_type(drawn):
    return [drawn.times[drawn.types == code] for code in range(drawn.types.max() + 1)]


def _fit_intensify(series, end):
    import intensify

    def kernel():
        return intensify.ExponentialKernel(FIRST_BRANCHING / len(series), FIRST_DECAY)

    if len(series) == 1:
        return intensify.Hawkes(FIRST_BASELINE, kernel()).fit(series[0], T=end)
    kernels = [[kernel() for _ in series] for _ in series]
    return intensify.MultivariateHawkes(len(series), FIRST_BASELINE, kernels).fit(series, T=end)


@one_thread
def hawkes_fit(run):
    for types, events in ((1, run.sized(1_000_000)), (5, run.sized(200_000))):
        drawn, end = samples.hawkes(types, events)
        labels = drawn.types if types > 1 else None
        ours, theirs = run.race(
            partial(Hawkes(n_jobs=1).fit, drawn.times, labels, start=0, end=end),
            partial(_fit_intensify, _by_type(drawn), end),
        )
        lead = ours.answer.log_likelihood_ - theirs.answer.log_likelihood
        require(lead > -1e-3, f"with {types} types, intensify's likelihood is {-lead:.3g} higher")
        work = f"Hawkes fit with decay, {events:,} events of {types} type{'s' * (types > 1)}"
        yield faster(work, "intensify", ours, theirs, 2, f"log-likelihood higher by {lead:.2g}")


@one_thread
def hawkes_likelihood(run):
    from hawkes import univariate

    events = run.sized(1_000_000)
    drawn, end = samples.hawkes(1, events)
    sample = Sample(Events(drawn.times, drawn.types, drawn.types, np.zeros(0)), 0, end, 1, Season())
    rates = Rates(np.ones((1, 1)), np.full((1, 1, 1), BRANCHING), np.array([DECAY]), 0.0)
    parameters = univariate.Parameters(1.0, BRANCHING, DECAY)
    ours, theirs = run.race(
        partial(log_likelihood, sample, rates),
        partial(univariate.negative_log_likelihood, parameters, drawn.times, end),
        repeats=15,
    )
    require(np.isclose(ours.answer, -theirs.answer, rtol=1e-9), "the likelihoods differ")
    yield faster(f"Hawkes likelihood, {events:,} events", "hawkes-rs", ours, theirs, 1)


@one_thread
def hawkes_simulation(run):
    from hawkes import multivariate, univariate

    events = run.sized(1_000_000)
    for types in (1, 5):
        baseline, branching, end = samples.hawkes_process(types, events)
        peer = (
            partial(univariate.simulate, univariate.Parameters(1.0, BRANCHING, DECAY))
            if types == 1
            else partial(multivariate.simulate, multivariate.Parameters(baseline, branching, DECAY))
        )
        ours, theirs = run.race(
            partial(simulate_hawkes, baseline, branching, DECAY, end, random_state=0),
            partial(peer, end, 0),
            repeats=9,
        )
        series = [theirs.answer] if types == 1 else theirs.answer
        counts = len(ours.answer.times), sum(map(len, series))
        deviation = np.sqrt(events) / (1 - BRANCHING)
        require(all(abs(count - events) < 5 * deviation for count in counts), f"drew {counts}")
        work = f"Hawkes simulation, {events:,} events of {types} type{'s' * (types > 1)}"
        yield faster(work, "hawkes-rs", ours, theirs, 1)


@one_thread
def breaks(run):
    import ruptures

    means = np.repeat([1, 0.3, 1, 0.5, 1], run.sized(1000, least=10))
    spacings = np.random.default_rng(0).exponential(means)
    ours, theirs = run.race(
        lambda: least_squares_breaks(spacings, 4, 5)[4].tolist(),
        lambda: ruptures.KernelCPD(kernel="linear", min_size=5).fit(spacings).predict(4)[:-1],
    )
    require(ours.answer == theirs.answer, f"breaks at {ours.answer}, not {theirs.answer}")
    work = f"4 breaks in {len(spacings):,} gaps"
    yield faster(work, "ruptures' KernelCPD", ours, theirs, 5, "the same breaks")


def _fit_coxdev(covariates, duration, failed):
    from coxdev import CoxDeviance

    model = CoxDeviance(duration, failed, tie_breaking="breslow")

    def deviance(coefficients):
        # Taken a row, since L-BFGS then needs fewer steps.
        result = model(covariates @ coefficients)
        return result.deviance / len(failed), result.gradient @ covariates / len(failed)

    return minimize(deviance, np.zeros(covariates.shape[1]), jac=True, method="L-BFGS-B").x


def _fit_lifelines(covariates, duration, failed):
    import pandas as pd
    from lifelines import CoxPHFitter

    frame = pd.DataFrame(covariates).assign(duration=duration, failed=failed)
    with warnings.catch_warnings(action="ignore"):
        return CoxPHFitter().fit(frame, "duration", "failed").params_.to_numpy()


@one_thread
def cox(run):
    rows = run.sized(100_000)
    units = samples.lifetimes(rows)[:3]
    for name, peer, target, repeats in (
        ("lifelines", _fit_lifelines, 50, 3),
        ("coxdev with L-BFGS", _fit_coxdev, 1, 9),
    ):
        contenders = (lambda *data: CoxMixture(1, n_jobs=1).fit(*data).coef_[0]), peer
        for fit in contenders:
            fit(*samples.lifetimes(500)[:3])
        racing = (partial(fit, *units) for fit in contenders)
        ours, theirs = run.race(*racing, repeats=repeats, warm_up=False)
        gap = np.abs(ours.answer - theirs.answer).max()
        require(gap < SAME_COEFFICIENTS, f"a coefficient is {gap:.2g} from that of {name}")
        work = f"Cox, one cluster, {rows:,} rows"
        yield faster(work, name, ours, theirs, target, f"coefficients within {gap:.0e}")


ROWS = (hawkes_fit, hawkes_likelihood, hawkes_simulation, breaks, cox)
