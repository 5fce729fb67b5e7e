"""Runs one compiled detector on a stream whose baseline is given."""

from functools import cache

import numba
import numpy as np

from tocsin_models.online import spacings
from tocsin_models.online.records import EVIDENCE, POINT, STEP, layout


def record(fields):
    return np.zeros(1, fields).view(np.recarray)[0]


@cache
def compiled(detector_update):
    @numba.njit
    def visit(key, shared, step, points, up, down):
        spacings.record(key, step, points)
        detector_update(key, shared, step, points, up, down)

    return visit


class Driver:
    """Feeds a compiled detector one bin at a time. Empty bins may be passed over as a gap."""

    def __init__(self, detector, paper=False, teaches=False):
        self.detector, self.teaches = detector, teaches
        own = [*detector.key_fields, *spacings.KEY_FIELDS, ("active_bins", "i4")]
        self.key = record(layout(own))
        self.shared = record(layout([*detector.shared_fields, ("paper", "?")]))
        self.shared.paper = paper
        detector.start(self.shared)
        self.bin, self.gap, self.gap_expected = 0, 0, 0.0

    def skip(self, expected):
        self.bin, self.gap, self.gap_expected = (
            self.bin + 1,
            self.gap + 1,
            self.gap_expected + expected,
        )

    def visit(self, times, expected, level=None, types=0, bands=0):
        """`times` are shares of the bin, in order. Returns the evidence for a rise and a drop."""
        step, points = record(STEP), np.zeros(max(len(times), 1), POINT)
        points["at"][: len(times)] = times
        points["type"], points["band"] = types, bands
        points["chance"] = np.random.default_rng(self.bin).random(len(points))
        step.bin, step.count, step.points = self.bin, len(times), len(times)
        step.expected = step.high = step.low = expected
        step.gap, step.level = self.gap, level or expected
        step.gap_expected = step.gap_high = step.gap_low = self.gap_expected
        step.freedom, step.fullness, step.may_drop, step.teaches = 1e15, 1, True, self.teaches
        step.classed = True
        up, down = record(EVIDENCE), record(EVIDENCE)
        compiled(self.detector.update)(self.key, self.shared, step, points, up, down)
        self.key.active_bins += len(times) > 0
        self.bin, self.gap, self.gap_expected = self.bin + 1, 0, 0.0
        return up, down


def poisson_bins(rates, seed):
    """Each bin's event times."""
    random = np.random.default_rng(seed)
    return [np.sort(random.random(count)) for count in random.poisson(rates)]
