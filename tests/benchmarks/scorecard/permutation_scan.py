"""The prospective space-time permutation scan of Kulldorff et al. (2005), written plainly.

Each day it tries every circle and each of the last days as the start of a cluster. Shuffling the
days of the study period's events shows how high the best likelihood ratio gets by chance.
"""

import numba
import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

RADII_KM, GRID_KM, STUDY_DAYS, LONGEST_DAYS = (0.35, 0.6, 1.0, 2.0), 0.4, 120, 7


@numba.njit
def _best(ages, starts, circles, in_study):
    """The highest log-likelihood ratio, and its circle. Ages are in days."""
    seen, recent, total = np.zeros(len(in_study)), 0, len(ages)
    best, where = 0.0, 0
    for age in range(LONGEST_DAYS):
        events = np.flatnonzero(ages == age)
        recent += len(events)
        for event in events:
            for circle in circles[starts[event] : starts[event + 1]]:
                seen[circle] += 1
        for circle, count in enumerate(seen):
            expected = in_study[circle] * recent / total
            if count > max(expected, 1):
                ratio = count * np.log(count / expected)
                ratio += (total - count) * np.log((total - count) / (total - expected))
                if ratio > best:
                    best, where = ratio, circle
    return best, where


class Scan:
    def __init__(self, days, points):
        """`days` ascend, and `points` are in km."""
        centres = np.unique(np.round(points / GRID_KM), axis=0) * GRID_KM
        tree, inside = KDTree(centres), []
        for number, radius in enumerate(RADII_KM):
            pairs = KDTree(points).sparse_distance_matrix(tree, radius, output_type="ndarray")
            inside.append((pairs["i"], pairs["j"] + number * len(centres)))
        rows, circles = np.concatenate(inside, axis=1)
        self._inside = csr_array((np.ones(len(rows)), (rows, circles)))
        self._days, self._centres = days, np.tile(centres, (len(RADII_KM), 1))

    def look(self, day, replicates):
        """The best cluster's centre, and its height in a Gumbel law fitted to the replicates."""
        first, stop = np.searchsorted(self._days, [day - STUDY_DAYS + 1, day + 1])
        ages, inside = day - self._days[first:stop], self._inside[first:stop]
        zones, random = (
            (inside.indptr, inside.indices, inside.sum(axis=0)),
            np.random.default_rng(day),
        )
        ratio, circle = _best(ages, *zones)
        chance = [_best(random.permutation(ages), *zones)[0] for _ in range(replicates)]
        return self._centres[circle], (ratio - np.mean(chance)) / np.std(chance)
