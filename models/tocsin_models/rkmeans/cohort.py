"""The units' events, in the forms that the kernels take."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from tocsin_models.arrays import Floats, Ints
from tocsin_models.jit import kernel
from tocsin_models.rkmeans.kernels import MIN_EVENTS, Rules, Table
from tocsin_models.rkmeans.timeline import Timeline
from tocsin_models.tasks import even_slices, side_by_side
from tocsin_models.times import shortest_gap

_GRID_POINTS = 64
_SHARED_EVENTS = 50_000
_UNITS_AT_ONCE = 10_000
_SORTED_PIECES = 4
_SAMPLED = 97  # One event in so many shows where to cut them.


@dataclass(frozen=True)
class Cohort:
    """The units' event times since their starts, flat and sorted within each unit."""

    times: Floats
    offsets: Ints
    durations: Floats

    def __len__(self) -> int:
        return len(self.durations)

    def take(self, units: Ints) -> "Cohort":
        """These units, in this order."""
        counts = np.diff(self.offsets)[units]
        offsets = np.concatenate(([0], np.cumsum(counts)))
        times, firsts = np.empty(offsets[-1]), self.offsets[units]
        _by_units(lambda run, edges: _gather(self.times, firsts[run], edges, times), offsets)
        return Cohort(times, offsets, self.durations[units])

    def canonical(self) -> "Cohort":
        """The units that were observed at all, in an order that their data alone decides."""
        totals = _totals(self.times, self.offsets)
        order = np.lexsort((totals, self.durations, np.diff(self.offsets)))
        return self.take(order[self.durations[order] > 0])

    def table(self, points: Floats) -> Table:
        """The counts before these candidate change points."""
        points = np.unique(points)
        before = np.empty((len(self), len(points)))
        _by_units(
            lambda run, edges: _tabulate(self.times, edges, points, before[run]), self.offsets
        )
        return Table(points, before, np.diff(self.offsets).astype(np.float64), self.durations)

    @cached_property
    def timeline(self) -> Timeline:
        """The pooled events in order: the one sort that gives every candidate."""
        owners = np.empty(len(self.times), np.int64)
        _by_units(lambda run, edges: _own(run.start, edges, owners), self.offsets)
        shares = np.arange(1, _SORTED_PIECES) / _SORTED_PIECES
        cuts = np.quantile(self.times[::_SAMPLED], shares).tolist() if self.large else []

        def in_order(ends: tuple[float, float]) -> tuple[Floats, Ints]:
            events = np.flatnonzero((self.times >= ends[0]) & (self.times < ends[1]))
            events = events[np.argsort(self.times[events])]
            return self.times[events], owners[events]

        pieces = side_by_side(in_order, list(pairwise([-np.inf, *cuts, np.inf])))
        times, sorted_owners = side_by_side(np.concatenate, list(zip(*pieces, strict=True)))
        enders = np.argsort(self.durations)
        return Timeline(times, sorted_owners, self.durations[enders], enders)

    @property
    def large(self) -> bool:
        """Whether one pass over the events is worth sharing among threads."""
        return len(self.times) > _SHARED_EVENTS

    @property
    def exposure(self) -> tuple[Floats, Floats]:
        """Time 0 and each end of observation, and how long all units had been watched by then."""
        ends = np.concatenate(([0.0], np.sort(self.durations)))
        return ends, np.append(0.0, np.cumsum(np.diff(ends) * np.arange(len(self), 0, -1)))

    @cached_property
    def grid(self) -> Floats:
        """Quantiles of the exposure, closer together towards both ends. Events play no part."""
        ends, exposure = self.exposure
        shares = (1 - np.cos(np.pi * (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS)) / 2
        return np.asarray(np.interp(shares * exposure[-1], exposure, ends))

    def rules(self, soft: bool) -> Rules:
        """The rules for clusters with rates of their own."""
        # Stamps that differ by rounding error alone count as equal.
        resolution = shortest_gap(self.timeline.times, np.inf, above=1e-9 * self.durations.max())
        min_share = float(MIN_EVENTS * resolution / self.durations.mean())
        return Rules(soft, False, float(0.01 / self.durations.sum()), min_share)


def _by_units(work: Callable[[slice, Ints], None], offsets: Ints) -> None:
    """`work(units, their_offsets)` for runs of units, side by side."""
    runs = even_slices(len(offsets) - 1, _UNITS_AT_ONCE)
    side_by_side(lambda units: work(units, offsets[units.start : units.stop + 1]), runs)


@kernel
def _gather(times: Floats, firsts: Ints, offsets: Ints, gathered: Floats) -> None:
    for unit, first in enumerate(firsts):
        for event in range(offsets[unit + 1] - offsets[unit]):
            gathered[offsets[unit] + event] = times[first + event]


@kernel
def _own(first_unit: int, offsets: Ints, owners: Ints) -> None:
    for unit in range(len(offsets) - 1):
        for event in range(offsets[unit], offsets[unit + 1]):
            owners[event] = first_unit + unit


@kernel
def _totals(times: Floats, offsets: Ints) -> Floats:
    totals = np.zeros(len(offsets) - 1)
    for unit in range(len(totals)):
        for event in range(offsets[unit], offsets[unit + 1]):
            totals[unit] += times[event]
    return totals


@kernel
def _tabulate(times: Floats, offsets: Ints, points: Floats, before: Floats) -> None:
    """Count each unit's events before each point."""
    for unit in range(len(before)):
        event = offsets[unit]
        for column in range(len(points)):
            while event < offsets[unit + 1] and times[event] < points[column]:
                event += 1
            before[unit, column] = event - offsets[unit]
