"""Events that feed on each other, by an incremental Hawkes intensity.

A series' usual intensity is its forecast, less the share that events set off, plus a sum of two
exponential kernels: one that fades within a bin and one that lasts a few. Their weights, the
branching, are learned online for each series. How much an event excites depends on its type and
mark, which is learned over all keys. The evidence is Page's cumulative sum of the log-likelihood
ratio of a process with much more branching.

Where a refit has found cohorts, a key's branching starts from its cohort's and is drawn back to it.
"""

import math

import numpy as np

from tocsin_models.arrays import Floats, Ints
from tocsin_models.jit import piece, whole
from tocsin_models.online.evidence import tails
from tocsin_models.online.evidence.detector import Detector
from tocsin_models.online.forecast.stage import Rows
from tocsin_models.online.records import (
    HAWKES,
    MAX_TYPES,
    SCORE_FLOOR,
    TOTAL,
    Record,
    Records,
    Rules,
    layout,
    peer_sample,
    take,
)
from tocsin_models.online.series import MARK_BANDS
from tocsin_models.online.stage import Arrays

DECAYS = (5.0, 0.5)  # per bin
EXTRA_BRANCHING = 0.6
MAX_COHORTS = 30
_KERNELS = len(DECAYS)
_MOST_EXPECTED = 48.0  # events in a bin: above that, excitation is lost among them
_LONGEST_CASCADE = 24  # bins
_OVER = 6.0  # nats that a sum may fall from its peak before the cascade is over
_CHANCE_GAIN, _GAIN_MEMORY = 2.0, 200.0  # nats in a bin; and bins
_JOB = 2.0  # the factor by which a forecast falls from one bin to the next
_MOST_BRANCHING = 0.9
_PRIOR_INFORMATION = 100.0  # the peers' branching is taken to hold to 0.1
_MOST_INFORMATION = 20_000.0
_LONGEST_MOVE = 0.05
_MOST_LEVERAGE = 5.0  # one close pair of events must not settle the branching for good
_CLASSES = MAX_TYPES + MARK_BANDS
_PRIOR_CHILDREN = 20.0
_MEMORY_CHILDREN = 5_000.0

_KERNEL = layout(
    [
        ("excitation", "f8"),  # events per bin, if all branching were here
        ("sum", "f8"),
        ("peak", "f4"),
        ("observed", "f4"),  # since the sum was last 0
        ("expected", "f4"),
        ("bins", "f4"),
        ("branching", "f4"),
        ("information", "f4"),
        ("slope", "f4"),  # of this row's log-likelihood in the branching
        ("curvature", "f4"),
        ("parent", "u1", (2,)),  # type and mark band
    ]
)


class Hawkes(Detector):
    NAME = "hawkes"
    SERIES = layout(
        [
            ("kernels", _KERNEL, (_KERNELS,)),
            ("active_bins", "f4"),
            ("usual_gain", "f4"),  # of the fast sum in a bin with events
            ("rate", "f4"),  # forecast for the row before
            ("cohort", "u1"),
        ]
    )
    SHARED = layout(
        [
            ("peer_branching", "f8", (_KERNELS,)),
            ("cohort_branching", "f8", (MAX_COHORTS + 1, _KERNELS)),
            ("cohort_information", "f8", (MAX_COHORTS + 1, _KERNELS)),  # 0 without cohorts
            ("potency", "f8", (_CLASSES,)),  # types, then mark bands
            ("children", "f8", (_CLASSES,)),
            ("due", "f8", (_CLASSES,)),  # the children that potency 1 would give
        ]
    )

    def __init__(self, rules: Rules, saved: Arrays | None = None) -> None:
        super().__init__(rules, saved)
        if not self.shared["potency"].any():
            self.shared["potency"] = 1
        self.intensities = np.zeros(0)
        """For the last rows: events a bin at each one's end."""

    @property
    def has_cohorts(self) -> bool:
        return bool(self.shared["cohort_information"][0, 0] > 0)

    def _weigh(self, rows: Rows, cases: Records) -> int:
        self.intensities = np.empty(len(rows.rows))
        return _weigh(self._series, self._shared, rows, self.intensities, cases)

    def intensity(self, slots: Ints, expected: Floats, bins_later: Floats) -> Floats:
        """Events a bin, that long after each series' last row, where `expected` is forecast."""
        kernels = take(self.series, slots)["kernels"]
        excitation = kernels["excitation"] * np.exp(-np.outer(bins_later, DECAYS))
        added = (kernels["branching"] * (excitation - expected[:, None])).sum(axis=1)
        return np.asarray(expected + added)

    def review(self, now: int, seen: int) -> None:
        """Refresh the branching that new keys start from, and the potency of each type and mark."""
        shared = self.shared
        peers = peer_sample(self.series[:seen])
        if len(peers):
            information = peers["kernels"]["information"].astype(np.float64)
            weights = information / (information + _PRIOR_INFORMATION)
            summed = (weights * peers["kernels"]["branching"]).sum(axis=0)
            shared["peer_branching"] = summed / (weights.sum(axis=0) + 1)
        for classes in (slice(MAX_TYPES), slice(MAX_TYPES, None)):
            children, due = shared["children"][classes], shared["due"][classes]
            if children.sum() > 0 and due.sum() > 0:
                fair = due * children.sum() / due.sum()
                potency = (children + _PRIOR_CHILDREN) / (fair + _PRIOR_CHILDREN)
                shared["potency"][classes] = potency / np.average(potency, weights=due)
                kept = min(1, _MEMORY_CHILDREN / children.sum())
                children *= kept
                due *= kept

    def set_cohorts(self, cohorts: Ints, branching: Floats, weights: Floats) -> None:
        """Give each key a prior. `cohorts` counts from 1 into `branching` (cohort, kernel).

        A key of cohort 0 could be of any. Its prior has the mean and variance of the whole mixture,
        so it learns the faster the more the cohorts differ. With no weights, all priors go.
        """
        series, kernels = self.series, self.series["kernels"]
        means, firmness = self.shared["cohort_branching"], self.shared["cohort_information"]
        former = np.where(series["cohort"][:, None], means[series["cohort"]], np.nan)
        means[:] = firmness[:] = 0
        series["cohort"] = cohorts
        if not len(weights):
            return
        summed = branching.sum(axis=1, keepdims=True)
        branching = branching * _MOST_BRANCHING / np.maximum(summed, _MOST_BRANCHING)
        means[0] = np.average(branching, axis=0, weights=weights)
        between = np.average((branching - means[0]) ** 2, axis=0, weights=weights)
        means[1 : len(weights) + 1], firmness[1:] = branching, _PRIOR_INFORMATION
        firmness[0] = 1 / (between + 1 / _PRIOR_INFORMATION)
        # A key that had a prior exchanges it for the new one, so that no refit counts twice.
        own = kernels["branching"]
        change = means[cohorts] - np.where(np.isnan(former), own, former)
        share = _PRIOR_INFORMATION / (kernels["information"] + _PRIOR_INFORMATION)
        kernels["branching"] = np.maximum(own + (cohorts > 0)[:, None] * share * change, 0)


@piece
def _pass_time(state: Record, bins: float, expected: float) -> None:
    """Let the excitation fade over a stretch without events."""
    slow = math.exp(-DECAYS[1] * min(bins, 100.0))
    fifth = (slow * slow) ** 2 * slow  # the fast decay is ten times the slow one
    for index, faded in enumerate((fifth * fifth, slow)):
        kernel = state.kernels[index]
        before = kernel.excitation if kernel.excitation > 1e-30 else 0.0
        offspring = before * (1 - faded) * (1 / DECAYS[index])
        kernel.excitation = before * faded
        kernel.sum = max(kernel.sum - EXTRA_BRANCHING * offspring, 0.0)
        kernel.slope -= offspring - expected


@piece
def _take_event(state: Record, shared: Record, usual: float, point: Record, classed: bool) -> None:
    intensity = usual
    for kernel in state.kernels:
        intensity += kernel.branching * (kernel.excitation - usual)
    inverse, band, potency = 1 / intensity, MAX_TYPES + point.band, 1.0
    if classed:
        potency = shared.potency[point.type] * shared.potency[band]
    for index in range(_KERNELS):
        kernel, jump = state.kernels[index], DECAYS[index] * potency
        kernel.sum += math.log(1 + EXTRA_BRANCHING * inverse * kernel.excitation)
        leverage = min((kernel.excitation - usual) * inverse, _MOST_LEVERAGE)
        kernel.slope += leverage
        kernel.curvature += leverage * leverage
        if classed:
            # Credit the event to its likely parents. One, drawn by its share, stands for them all.
            child = kernel.branching * kernel.excitation * inverse
            shared.children[kernel.parent[0]] += child
            shared.children[MAX_TYPES + kernel.parent[1]] += child
            shared.due[point.type] += kernel.branching * shared.potency[band]
            shared.due[band] += kernel.branching * shared.potency[point.type]
            if point.draw * (kernel.excitation + jump) < jump:
                kernel.parent[0], kernel.parent[1] = point.type, point.band
        kernel.excitation += jump


@piece
def _take_count(state: Record, row: Record) -> None:
    """A bin too busy to take event by event: only earlier bins excite it."""
    for index in range(_KERNELS):
        kernel, faded = state.kernels[index], math.exp(-DECAYS[index])
        extra = EXTRA_BRANCHING * kernel.excitation * (1 - faded) / DECAYS[index]
        kernel.sum = max(kernel.sum + row.count * math.log1p(extra / row.high) - extra, 0.0)
        kernel.excitation = kernel.excitation * faded + row.count * (1 - faded)


@piece
def _learn(state: Record, shared: Record, row: Record) -> None:
    """One Newton step on the branching, unless a cascade may be under way."""
    state.active_bins += min(row.count, 1.0)
    # Rhythms that are not yet known pass for excitation, so what is learned early soon fades.
    kept = 1 - min(row.count, 1.0) * 2 / (state.active_bins + 8)
    teaches = (
        max(state.kernels[0].sum, state.kernels[1].sum) < 3 * SCORE_FLOOR and not row.first_seen
    )
    steered, room = row.slot != TOTAL and shared.cohort_information[0, 0] > 0, _MOST_BRANCHING
    for index in range(_KERNELS):
        kernel, prior = state.kernels[index], shared.peer_branching[index]
        firmness, pull, longest = _PRIOR_INFORMATION, 0.0, _LONGEST_MOVE
        if steered:
            prior = shared.cohort_branching[state.cohort, index]
            firmness = shared.cohort_information[state.cohort, index]
            longest *= math.sqrt(_PRIOR_INFORMATION / firmness)
            # What the key's own events taught fades, and what its cohort says does not.
            pull = (1 - kept) * firmness
        branching = prior if kernel.information == 0 else kernel.branching
        if teaches:
            kernel.information = min(
                kept * kernel.information + kernel.curvature, _MOST_INFORMATION
            )
            move = (kernel.slope + pull * (prior - branching)) / (kernel.information + firmness)
            branching += min(max(move, -longest), longest)
        kernel.branching = min(max(branching, 0.0), room)
        room -= kernel.branching
        kernel.slope = kernel.curvature = 0.0


@piece
def _case(
    kernel: Record, row: Record, score: float, carried: float, background: float
) -> tuple[float, float, float, float]:
    observed, expected, bins = kernel.observed + 0.0, kernel.expected + 0.0, kernel.bins + 0.0
    if observed <= expected:
        # No excess since the sum began, but this bin may hold a tight cluster by itself.
        score, observed, expected, bins = score - carried, row.count, row.high, 1.0
    # Dispersion that the usual branching does not explain makes the ratio worth less.
    score /= max(1.0, tails.dispersion_over(row, bins) * max(background, 0.5) ** 1.5)
    # A sum that crept up for so long shows a branching not yet learned, and no cascade.
    score /= max(1.0, bins / _LONGEST_CASCADE)
    return score if observed > expected else 0.0, row.bin + 1 - bins, observed, expected


@whole
def _weigh(
    series: Records, shareds: Records, rows: Rows, intensities: Floats, cases: Records
) -> int:
    made, shared = 0, shareds[0]
    for index in range(len(rows.rows)):
        row = rows.rows[index]
        state, rate = series[row.slot], row.high / row.bins
        fast, slow = state.kernels[0], state.kernels[1]
        # The events of a job that was expected, and is over, are not taken to set off more.
        left, state.rate = min(_JOB * rate / (state.rate + 1e-30), 1.0), rate
        for kernel in state.kernels:
            kernel.excitation *= left
            if kernel.sum <= max(kernel.peak - _OVER, 0.0) or row.restarted or row.after_doubt:
                kernel.sum = kernel.peak = kernel.observed = kernel.expected = kernel.bins = 0.0
            kernel.observed += row.count
            kernel.expected += row.high
            kernel.bins += row.bins
        carried, highest, background = (fast.sum, slow.sum), (0.0, 0.0), 1.0
        if row.count > 0 and (not row.timed or row.high > _MOST_EXPECTED):
            _take_count(state, row)
            highest = (fast.sum, slow.sum)
        else:
            now, background = 0.0, 1.0 - fast.branching - slow.branching
            for point in rows.points[row.first : row.stop if row.timed else row.first]:
                _pass_time(state, point.at - now, (point.at - now) * row.high)
                _take_event(state, shared, rate, point, rows.classed)
                now, highest = point.at, (max(highest[0], fast.sum), max(highest[1], slow.sum))
            _pass_time(state, (1 - now) * row.bins, (1 - now) * row.high)
        best = (0.0, 0.0, 0.0, 0.0)
        for place in range(_KERNELS):
            kernel = state.kernels[place]
            if highest[place] > max(kernel.peak, SCORE_FLOOR):
                kernel.peak = highest[place]
                case = _case(kernel, row, highest[place], carried[place], background)
                best = case if case[0] > best[0] else best
        # A job that always runs in a few minutes of its bin is tighter than any usual branching.
        score = best[0] / max(state.usual_gain / _CHANCE_GAIN, 1.0)
        if score >= SCORE_FLOOR:
            made = tails.offer(cases, made, index, HAWKES, (score, best[1], best[2], best[3]))
        if row.count > 0:
            gain = min(max(highest[0] - carried[0], 0.0), 10 * (state.usual_gain + _CHANCE_GAIN))
            state.usual_gain += (gain - state.usual_gain) / min(state.active_bins + 1, _GAIN_MEMORY)
        _learn(state, shared, row)
        intensities[index] = row.expected / row.bins * (1 - fast.branching - slow.branching) + (
            fast.branching * fast.excitation + slow.branching * slow.excitation
        )
    return made
