"""Events that feed on each other, by an incremental Hawkes intensity.

A key's usual intensity is its baseline, less the share that events set off, plus a sum of two
exponential kernels: one that fades within a bin and one that lasts a few. Their weights, the
branching, are learned online for each key. How much an event excites depends on its type and
mark, which is learned over all keys. The evidence is Page's cumulative sum of the log-likelihood
ratio of a process with much more branching.

Where a refit has found cohorts, a key's branching starts from its cohort's and is drawn back to it.
"""

import math

import numpy as np

from tocsin_models.arrays import Floats, Ints
from tocsin_models.jit import piece
from tocsin_models.online import numerics, tails
from tocsin_models.online.detectors.interface import Detector
from tocsin_models.online.lanes import (
    astype,
    bits,
    filled,
    load,
    maximum,
    minimum,
    pushed,
    sqrt,
    store,
    total,
    where,
)
from tocsin_models.online.records import (
    MARK_BANDS,
    MAX_TYPES,
    SCORE_FLOOR,
    TOTAL,
    UP,
    Record,
    Records,
)

DECAYS = (5.0, 0.5)  # per bin
EXTRA_BRANCHING = 0.6
MAX_COHORTS = 30
_KERNELS = len(DECAYS)
_LONGEST_CASCADE = 24  # bins
_MOST_BRANCHING = 0.9
_PRIOR_INFORMATION = 100.0
_MOST_INFORMATION = 20_000.0
_LONGEST_MOVE = 0.05
_MOST_LEVERAGE = 5.0  # one close pair of events must not settle the branching for good
_CLASSES = MAX_TYPES + MARK_BANDS
_PRIOR_CHILDREN = 20.0
_MEMORY_CHILDREN = 5_000.0


def start(shared: Record) -> None:
    """Until more is known, all events excite alike."""
    if not shared["hawkes_potency"].any():
        shared["hawkes_potency"] = 1


def review(shared: Record, peers: Records) -> None:
    """Refresh the branching that new keys start from, and the potency of each type and mark."""
    if len(peers):
        weights = peers["hawkes_information"] / (peers["hawkes_information"] + _PRIOR_INFORMATION)
        summed = (weights * peers["hawkes_branching"]).sum(axis=0, dtype=np.float64)
        shared["hawkes_peer_branching"] = summed / (weights.sum(axis=0, dtype=np.float64) + 1)
    for classes in (slice(MAX_TYPES), slice(MAX_TYPES, None)):
        children, due = shared["hawkes_children"][classes], shared["hawkes_due"][classes]
        if children.sum() > 0 and due.sum() > 0:
            fair = due * children.sum() / due.sum()
            potency = (children + _PRIOR_CHILDREN) / (fair + _PRIOR_CHILDREN)
            shared["hawkes_potency"][classes] = potency / np.average(potency, weights=due)
            kept = min(1, _MEMORY_CHILDREN / children.sum())
            children *= kept
            due *= kept


def set_cohorts(
    shared: Record, keys: Records, cohorts: Ints, branching: Floats, weights: Floats
) -> None:
    """Give each key a prior. `cohorts` counts from 1 into `branching` (cohort, kernel).

    A key of cohort 0 could be of any. Its prior has the mean and variance of the whole mixture, so
    it learns the faster the more the cohorts differ. With no weights, all priors are taken away.
    """
    means, firmness = shared["hawkes_cohort_branching"], shared["hawkes_cohort_information"]
    former = np.where(keys["hawkes_cohort"][:, None], means[keys["hawkes_cohort"]], np.nan)
    means[:] = firmness[:] = 0
    keys["hawkes_cohort"] = cohorts
    if not len(weights):
        return
    summed = branching.sum(axis=1, keepdims=True)
    branching = branching * _MOST_BRANCHING / np.maximum(summed, _MOST_BRANCHING)
    means[0] = np.average(branching, axis=0, weights=weights)
    between = np.average((branching - means[0]) ** 2, axis=0, weights=weights)
    means[1 : len(weights) + 1], firmness[1:] = branching, _PRIOR_INFORMATION
    firmness[0] = 1 / (between + 1 / _PRIOR_INFORMATION)
    # A key that had a prior exchanges it for the new one, so that no refit counts twice.
    own = keys["hawkes_branching"]
    change = means[cohorts] - np.where(np.isnan(former), own, former)
    share = _PRIOR_INFORMATION / (keys["hawkes_information"] + _PRIOR_INFORMATION)
    keys["hawkes_branching"] = np.maximum(own + (cohorts > 0)[:, None] * share * change, 0)


@piece
def intensity(key: Record, expected: float, bins_later: float) -> float:
    """Events per bin, that long after the key's last visit, where the baseline is `expected`."""
    events = expected
    for kernel in range(_KERNELS):
        excitation = key["hawkes_excitation"][kernel] * math.exp(-DECAYS[kernel] * bins_later)
        events += key["hawkes_branching"][kernel] * (excitation - expected)
    return events


@piece
def _pass_time(key: Record, bins: float, expected: float) -> None:
    """Let the excitation fade over a stretch without events."""
    before = load(key.hawkes_excitation)
    after = where(before > 1e-30, before, 0) * numerics.exp(load(DECAYS) * -min(bins, 100.0))
    offspring = (before - after) * (1 / load(DECAYS))
    store(key.hawkes_excitation, after)
    store(key.hawkes_sum, maximum(load(key.hawkes_sum) - EXTRA_BRANCHING * offspring, 0))
    store(key.hawkes_slope, load(key.hawkes_slope) - (offspring - expected))


@piece
def _take_event(key: Record, shared: Record, step: Record, point: Record) -> None:
    branching, excitation = load(key.hawkes_branching), load(key.hawkes_excitation)
    background = (1 - total(branching)) * max(step.high, 1e-12)
    inverse = 1 / (background + total(branching * excitation))
    gain = numerics.log(1 + EXTRA_BRANCHING * inverse * excitation)
    store(key.hawkes_sum, load(key.hawkes_sum) + gain)
    leverage = minimum((excitation - step.high) * inverse, _MOST_LEVERAGE)
    store(key.hawkes_slope, load(key.hawkes_slope) + leverage)
    store(key.hawkes_curvature, load(key.hawkes_curvature) + leverage * leverage)
    potency = _credit_parents(key, shared, step, point, inverse) if step.classed else 1.0
    store(key.hawkes_excitation, excitation + load(DECAYS) * potency)


@piece
def _credit_parents(
    key: Record, shared: Record, step: Record, point: Record, inverse: float
) -> float:
    """Count the event toward its likely parents' types and marks. Returns its own potency."""
    band = MAX_TYPES + point.band
    potency = shared.hawkes_potency[point.type] * shared.hawkes_potency[band]
    for kernel in range(_KERNELS):
        excitation, branching = key.hawkes_excitation[kernel], key.hawkes_branching[kernel]
        if step.teaches:
            child = branching * excitation * inverse
            shared.hawkes_children[key.hawkes_parent[kernel, 0]] += child
            shared.hawkes_children[MAX_TYPES + key.hawkes_parent[kernel, 1]] += child
            shared.hawkes_due[point.type] += branching * shared.hawkes_potency[band]
            shared.hawkes_due[band] += branching * shared.hawkes_potency[point.type]
        # One parent, drawn by its share of the excitation, stands for them all.
        jump = DECAYS[kernel] * potency
        if point.chance * (excitation + jump) < jump:
            key.hawkes_parent[kernel, 0], key.hawkes_parent[kernel, 1] = point.type, point.band
    return float(potency)


@piece
def _take_count(key: Record, step: Record) -> None:
    """A bin too busy to take event by event: only earlier bins excite it."""
    for kernel in range(_KERNELS):
        faded = math.exp(-DECAYS[kernel])
        extra = EXTRA_BRANCHING * key.hawkes_excitation[kernel] * (1 - faded) / DECAYS[kernel]
        gain = step.count * math.log1p(extra / max(step.high, 1e-12)) - extra
        key.hawkes_sum[kernel] = max(key.hawkes_sum[kernel] + gain, 0.0)
        excitation = key.hawkes_excitation[kernel]
        key.hawkes_excitation[kernel] = excitation * faded + step.count * (1 - faded)


@piece
def _learn(key: Record, shared: Record, step: Record) -> None:
    """One Newton step on the branching, from the step before, unless that began an incident."""
    # Seasons that are not yet known pass for excitation, so what is learned early soon fades.
    trust = (step.low / step.high) ** 2 if step.high > 0 else 0.0
    kept = 1 - min(step.count, 1.0) * 2 / (key.active_bins + 8)
    prior = load(shared.hawkes_peer_branching)
    firmness, pull = filled(prior, _PRIOR_INFORMATION), filled(prior, 0.0)
    longest = filled(prior, _LONGEST_MOVE)
    if step.slot != TOTAL and shared.hawkes_cohort_information[0, 0] > 0:
        prior = load(shared.hawkes_cohort_branching, key.hawkes_cohort)
        firmness = load(shared.hawkes_cohort_information, key.hawkes_cohort)
        longest *= sqrt(_PRIOR_INFORMATION / firmness)
        # What the key's own events taught fades, and what its cohort says does not.
        pull = (1 - kept) * firmness
    information = astype(load(key.hawkes_information), np.float64)
    branching = where(information == 0, prior, load(key.hawkes_branching))
    if step.teaches:
        information = kept * information + trust * load(key.hawkes_curvature)
        store(key.hawkes_information, minimum(information, _MOST_INFORMATION))
        slope = trust * load(key.hawkes_slope) + pull * (prior - branching)
        branching += minimum(maximum(slope / (information + firmness), 0 - longest), longest)
    branching = minimum(maximum(branching, 0), _MOST_BRANCHING)
    # The slow kernel has the room that the fast one leaves.
    store(key.hawkes_branching, minimum(branching, _MOST_BRANCHING - pushed(branching, 0.0)))
    store(key.hawkes_slope, 0)
    store(key.hawkes_curvature, 0)


@piece
def update(
    key: Record, shared: Record, step: Record, points: Records, up: Record, down: Record
) -> None:
    """Carry the intensity through the bin, and offer each sum's highest point in it."""
    _learn(key, shared, step)
    if step.gap:
        _pass_time(key, float(step.gap), step.gap_high)
    carried = load(key.hawkes_sum)
    running = carried > 0
    store(key.hawkes_observed, where(running, load(key.hawkes_observed), 0) + step.count)
    expected = where(running, load(key.hawkes_expected) + step.gap_high, 0)
    store(key.hawkes_expected, expected + step.high)
    store(key.hawkes_bins, where(running, load(key.hawkes_bins) + step.gap, 0) + 1)
    peak, background = filled(carried, 0.0), 1.0
    if step.count > step.points:
        _take_count(key, step)
    else:
        now, background = 0.0, 1 - total(load(key.hawkes_branching))
        for index in range(step.points):
            point = points[index]
            _pass_time(key, point.at - now, (point.at - now) * step.high)
            _take_event(key, shared, step, point)
            now, peak = point.at, maximum(peak, load(key.hawkes_sum))
        _pass_time(key, 1 - now, (1 - now) * step.high)
    peak = maximum(peak, load(key.hawkes_sum))
    if bits(peak >= SCORE_FLOOR):
        for kernel in range(_KERNELS):
            _offer(key, step, kernel, (carried[kernel], peak[kernel], background), up)


@piece
def _offer(
    key: Record, step: Record, kernel: int, sums: tuple[float, float, float], up: Record
) -> None:
    carried, score, background = sums
    observed = astype(key.hawkes_observed[kernel], np.float64)
    expected = astype(key.hawkes_expected[kernel], np.float64)
    bins = astype(key.hawkes_bins[kernel], np.float64)
    if observed <= expected:
        # No excess since the sum began, but this bin may hold a tight cluster by itself.
        score, observed, expected, bins = score - carried, step.count, step.high, 1.0
    if score >= SCORE_FLOOR and observed > expected:
        # Spread that the usual branching does not explain makes the ratio worth less.
        background = max(background, 0.5)
        score /= max(1.0, tails.fano(step, expected, bins) * background * math.sqrt(background))
        # A sum that crept up for so long shows a branching not yet learned, and no cascade.
        score /= max(1.0, bins / _LONGEST_CASCADE)
        tails.offer(up, score, step.bin + 1 - bins, observed, expected)


@piece
def forget(key: Record, direction: int) -> None:
    """Empty the sums, and drop what the last step would have taught."""
    if direction == UP:
        for kernel in range(_KERNELS):
            key.hawkes_sum[kernel] = key.hawkes_slope[kernel] = key.hawkes_curvature[kernel] = 0.0


DETECTOR = Detector(
    name="hawkes",
    shares=(0.08, 0.0),
    key_fields=[
        ("hawkes_excitation", "f8", (_KERNELS,)),  # events per bin, if all branching were here
        ("hawkes_sum", "f8", (_KERNELS,)),
        ("hawkes_observed", "f4", (_KERNELS,)),  # since the sum was last 0
        ("hawkes_expected", "f4", (_KERNELS,)),
        ("hawkes_bins", "f4", (_KERNELS,)),
        ("hawkes_branching", "f4", (_KERNELS,)),
        ("hawkes_information", "f4", (_KERNELS,)),
        ("hawkes_slope", "f4", (_KERNELS,)),  # of the last step's log-likelihood in the branching
        ("hawkes_curvature", "f4", (_KERNELS,)),
        ("hawkes_parent", "u1", (_KERNELS, 2)),  # type and mark band
        ("hawkes_cohort", "u1"),
    ],
    shared_fields=[
        ("hawkes_peer_branching", "f8", (_KERNELS,)),
        ("hawkes_cohort_branching", "f8", (MAX_COHORTS + 1, _KERNELS)),
        ("hawkes_cohort_information", "f8", (MAX_COHORTS + 1, _KERNELS)),  # 0 without cohorts
        ("hawkes_potency", "f8", (_CLASSES,)),  # types, then mark bands
        ("hawkes_children", "f8", (_CLASSES,)),
        ("hawkes_due", "f8", (_CLASSES,)),  # the children that potency 1 would give
    ],
    update=update,
    forget=forget,
    start=start,
    review=review,
)
