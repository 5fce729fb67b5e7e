"""Simulated inputs of the batch models, and their fits."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from tests.benchmarks.papers.dmhp import paper_data
from tests.benchmarks.papers.rkmeans import SETTINGS, Setting
from tocsin import DMHP, CoxMixture, Hawkes, RKMeans
from tocsin_models.cox import Component, simulate
from tocsin_models.hawkes import simulate_hawkes

BRANCHING, DECAY = 0.5, 2.0
CAUSES = [
    Component(0.3, [0.8, -0.5, 0.3, 0, 0, 0.2, 0, -0.2], "weibull", 0.5, 1.5, (4, 14)),
    Component(0.4, [-0.6, 0.5, 0, 0.4, 0, 0, -0.3, 0], "gompertz", 0.02, 0.7, (4, 14)),
    Component(0.3, [0.2, 0.6, -0.7, 0, 0.5, 0, 0, 0.3], "lognormal", 7.0, 0.4, (4, 14)),
]


def hawkes_process(types, events):
    """The baseline, branching and end of a ring in which each type excites itself and the next."""
    branching = BRANCHING * (0.6 * np.eye(types) + 0.4 * np.roll(np.eye(types), 1, axis=0))
    return np.ones(types), branching, events * (1 - BRANCHING) / types


def hawkes(types, events):
    """About that many events, and the end of their window."""
    baseline, branching, end = hawkes_process(types, events)
    return simulate_hawkes(baseline, branching, DECAY, end, random_state=0), end


def lifetimes(rows):
    """Three causes of failure, and 8 covariates."""
    return simulate(CAUSES, np.random.default_rng(0).normal(size=(rows, 8)), seed=1)


def recurrences(units):
    """Four overlapping clusters of change points, with 50 events a unit on average."""
    rates = {"before": (220, 180, 60, 140), "after": (90, 70, 170, 40)}
    return Setting(change_points=(80, 160, 240, 320), **rates, units=units).draw(0)


def sequences(count):
    """Five clusters of Xu and Zha's sine family, which overlap most and so converge slowest."""
    return paper_data("sine", 5, seed=0, size=count // 5)[1]


def fit_cox(rows):
    """This and the next ones give a function that fits the data, given `n_jobs`."""
    units = lifetimes(rows)[:3]
    return lambda n_jobs=None: CoxMixture(3, random_state=0, n_jobs=n_jobs).fit(*units)


def fit_dmhp(count):
    data = sequences(count)
    model = partial(DMHP, 5, random_state=0)
    return lambda n_jobs=None: model(n_jobs=n_jobs).fit(data.sequences, end=data.ends)


def fit_hawkes(events):
    drawn, _ = hawkes(5, events)
    return lambda n_jobs=None: Hawkes(n_jobs=n_jobs).fit(drawn.times, drawn.types)


def fit_rkmeans(units):
    data, model = recurrences(units), partial(RKMeans, 4, random_state=0)
    return lambda n_jobs=None: model(n_jobs=n_jobs).fit(data.events, end=data.ends)


def search_rkmeans(replicates):
    """For the number of clusters, in the first setting of Li, Yao and Zhang."""
    data, model = SETTINGS[1][0].draw(0), partial(RKMeans, n_bootstrap=replicates, random_state=0)
    return lambda n_jobs=None: model(n_jobs=n_jobs).fit(data.events, end=data.ends)


class Case(NamedTuple):
    """A fit whose size can vary."""

    label: str
    prepare: Callable
    least: int
    """A size that is quick, for compiling."""

    def at(self, run, size):
        """The label and the fit at this run's scale, with the code compiled."""
        self.prepare(self.least)()
        size = run.sized(size, self.least)
        return self.label.format(size), self.prepare(size)


COX = Case("Cox mixture, 3 clusters, {:,} rows", fit_cox, 1000)
DMHP_FIT = Case("DMHP, 5 clusters, {:,} sequences", fit_dmhp, 100)
HAWKES = Case("Hawkes fit, {:,} events of 5 types", fit_hawkes, 50_000)
RKMEANS = Case("RKMeans, 4 clusters, {:,} units", fit_rkmeans, 200)
RKMEANS_SEARCH = Case("RKMeans, search for K with {:,} replicates", search_rkmeans, 50)
