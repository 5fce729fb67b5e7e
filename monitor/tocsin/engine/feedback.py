"""Between the engine and refits: which keys it knows, and what their cohorts tell its detectors."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tocsin.engine import packing
from tocsin.engine.bins import Bins
from tocsin.engine.directory import KeyDirectory
from tocsin.engine.hashing import Hashes
from tocsin_models.arrays import Floats, Ints
from tocsin_models.online.evidence import hawkes
from tocsin_models.online.records import KEY, TOTAL
from tocsin_models.online.watch import Watch


class Cohorts(NamedTuple):
    """Groups of keys whose events set each other off alike."""

    hashes: Hashes
    labels: Ints
    """For each of those keys, a row of `branching`."""
    branching: Floats
    """By cohort, and by kernel of the Hawkes detector."""


class Roster(NamedTuple):
    """The keys that an engine remembers, and the time that it has watched."""

    keys: tuple[pa.Array, ...]
    born: Ints
    """The start of the bin of each key's first event."""
    began: int
    closed_until: int


def steer(watch: Watch, directory: KeyDirectory, cohorts: Cohorts | None) -> None:
    """Hand the cohorts to the watch. Members that the engine has forgotten are new."""
    numbers = np.zeros(watch.slots, np.int64)
    branching, sizes = np.zeros((0, len(hawkes.DECAYS))), np.zeros(0)
    if cohorts is not None:
        numbers[directory.find(cohorts.hashes)] = cohorts.labels + 1
        numbers[TOTAL] = 0
        branching = cohorts.branching
        sizes = np.bincount(cohorts.labels, minlength=len(branching)).astype(np.float64)
    watch.hawkes.set_cohorts(numbers, branching, sizes)


def roster(snapshot: packing.Arrays, bin_width: int) -> Roster | None:
    """Read an engine's snapshot without restoring it. None if no bin has closed."""
    notes, states = packing.unpack_json(snapshot["notes"]), snapshot["series.series"]
    first, shape = notes["first_bin"], notes["shape"]
    if first is None:
        return None
    bins = Bins(bin_width, shape["timezone"])
    slots = np.flatnonzero((states["active_bins"][1:] > 0) & (states["tier"][1:] == KEY)) + 1
    births, places = np.unique(states["born"][slots], return_inverse=True)
    starts = np.array([bins.start(first + birth) for birth in births.tolist()], np.int64)
    return Roster(
        keys=tuple(
            packing.unpack_texts(f"key{column}", snapshot).take(slots)
            for column in range(len(shape["key"]))
        ),
        born=starts[places],
        began=bins.start(first),
        closed_until=bins.start(first + int(snapshot["clock"][0])),
    )
