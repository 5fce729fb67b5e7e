"""Simulated inputs of the batch models."""

import numpy as np

from tests.benchmarks.papers.dmhp import paper_data
from tests.benchmarks.papers.rkmeans import Setting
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
