"""The simulated stream that the engine, replay and Kafka rows share."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tocsin.settings import Settings
from tocsin.units import MINUTE
from tocsin_connectors.batch import EventBatch

EVENTS, KEYS, BINS = 10_000_000, 10_000, 500
BIN, BIN_WIDTH = "1m", MINUTE
START = 1_767_571_200_000_000  # Monday 2026-01-05 UTC, in microseconds
SETTINGS = Settings(key=("key",), bin=BIN)


class Stream(NamedTuple):
    """Events in time order."""

    time: np.ndarray
    """Microseconds since 1970."""
    key: np.ndarray
    """Integers from 0."""

    def batches(self, rows=65_536):
        for first in range(0, len(self.time), rows):
            part = slice(first, first + rows)
            yield EventBatch(self.time[part], (pa.array(self.key[part]),))


def simulate(events=EVENTS, keys=KEYS, bins=BINS, seed=0):
    """Poisson keys of one rate. That is the engine's hardest case: the fewest idle bins."""
    random = np.random.default_rng(seed)
    time = START + np.sort(random.integers(0, bins * BIN_WIDTH, events))
    return Stream(time, random.integers(0, keys, events))


def for_run(run):
    """The stream at a run's scale: fewer keys, each as busy and over as many bins."""
    keys = run.sized(KEYS)
    return simulate(keys * (EVENTS // KEYS), keys)
