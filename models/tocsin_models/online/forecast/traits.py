"""Dispersions and gains: estimated from a series' own errors, and shrunk toward its peers'.

A gain is the weight, from 0 to 1, that a component has earned by predicting errors.
"""

import math

import numpy as np

from tocsin_models.jit import piece, whole
from tocsin_models.online.forecast.state import (
    MEDIUM_GAIN,
    RATE_CLASSES,
    RHYTHM_GAINS,
    SHORT_DISPERSION,
    TRAITS,
)
from tocsin_models.online.records import GROUP, Record, Records

CLIP = 3.0  # standard deviations that one count may pull an estimate
EARNED = 0.5  # a gain above which a component is relied on
_BLOCK_MEMORY = 1000.0  # a dispersion is then known to 4%
# Later blocks count for more than early ones, because the forecast that those judged was worse.
_FIRST_BLOCKS, _LATER_GROWTH = 8, 0.5
_GAIN_FADES = 2e-4  # at each step, so that a gain which rests on little can still change
_GAIN_MEMORY = 400.0  # units of information: a gain is then known to 0.05
_FAINT_GAIN = 0.4  # below this a gain is halved and more: a few incidents can earn as much
_MOST_LEVERAGE = 9.0  # so that no single error settles a gain
_LEAST_DISPERSION = 0.01  # a heartbeat has none, and is still allowed a little
_STEADY = 0.7  # a dispersion between this and 1 is taken for chance, and counts as 1
_OWN_BEYOND = 9.0  # a trait more than three standard errors from its peers' is its own
_MARGIN = 3.0  # an error of variance v in log dispersion acts on a score s like a factor 1 + sv/2
_SURE, _FAR_LOWER = 0.1, 6.0  # chance puts twenty blocks six times too low once in 100,000
_CALM = 8.0  # a ratio of variances
_CALM_STEP = 0.05  # at most: twenty errors show a calm
_BLOCK_VARIANCE = 1.5  # relative, of one clipped squared error
_MOST_UNSURE = 0.3  # the relative variance up to which a dispersion is given a margin
# Without peers, a mean and a variance: for a rhythm's gain and a tracker's, for the dispersion of
# one bin, and for its ratio to that of a few. Longer scales carry on part of the last growth.
_LONE_RHYTHM, _LONE_TRACKER = (0.5, 0.25), (0.0, 0.05)
_LONE_BIN, _LONE_RATIO, _LONE_GROWTH = (1.0, 0.5), (1.0, 0.1), (0.6, 0.03)
_LEAST_PEERS, _ENOUGH_PEERS = 5, 24  # in a class of rates
_PEERS_DIFFER = 0.05  # the variance of their traits, as a first guess
_PEERS_KNOWN = 0.1  # the variance of their mean, below which it is used


@piece
def clipped(count: float, expected: float, variance: float) -> float:
    """The count, brought within reach of chance. Small counts are skewed, so rises get room."""
    reach = CLIP * math.sqrt(variance)
    return min(max(count, expected - reach), expected + reach + 2 * variance / (expected + 1e-12))


@piece
def regress(sums: Records, change: float, error: float, variance: float) -> None:
    """Add to the regression of errors on the changes that a component proposed."""
    weight = 1 / max(variance + 1e-30, change * change / _MOST_LEVERAGE)
    information = change * change * weight
    kept = 1 - information / _GAIN_MEMORY - _GAIN_FADES
    sums[0] = kept * sums[0] + change * error * weight
    sums[1] = kept * sums[1] + information


@piece
def learn_dispersion(
    state: Record,
    scale: int,
    error: float,
    usual: float,
    unsure: float,
    blocks: float,
    weight: float,
) -> None:
    """Learn from one sum of errors. Its variance should be `usual` x dispersion + `unsure`."""
    dispersion, seen = state.dispersion[scale], state.blocks_seen[scale]
    noise = dispersion * usual + 1e-30
    # A block with few events says little, and so does one whose forecast was unsure.
    events = 2 * usual / (max(dispersion, 1.0) if seen > 2 else 1.0)
    weight *= (noise / (noise + unsure)) ** 2 * events / (1 + events / blocks)
    shown = dispersion * error * error / blocks / (noise + unsure)
    growth = 1.0 if seen < _FIRST_BLOCKS else _LATER_GROWTH
    seen = state.blocks_seen[scale] = min(seen + weight * growth, _BLOCK_MEMORY)
    state.own_dispersion[scale] += (shown - state.own_dispersion[scale]) * min(
        weight / (seen + 1e-30), 1.0
    )


@piece
def notice_calm(state: Record, error: float, usual: float, horizons: float) -> None:
    """Errors that have stayed far below their past soon replace it: the forecast has got better."""
    own = state.own_dispersion[0]
    if own > _CALM and usual > 2:
        shown = error * error / usual
        recent = state.recent_dispersion if state.recent_dispersion > 0 else own
        state.recent_dispersion = recent + (shown - recent) * min(2 * horizons, _CALM_STEP)
        if state.recent_dispersion * _CALM < own:
            for scale in range(len(state.own_dispersion)):
                state.own_dispersion[scale] /= _CALM / 2


@piece
def own_trait(state: Record, trait: int) -> tuple[float, float]:
    """A trait as the series alone would have it, and the variance of that estimate.

    For a ratio of dispersions, the variance is relative.
    """
    if trait >= MEDIUM_GAIN:
        if trait >= RHYTHM_GAINS:
            product, information = state.rhythms[trait - RHYTHM_GAINS].gain_sums
        else:
            product, information = state.tracker_sums[trait - MEDIUM_GAIN]
        return product / (information + 1e-6), 1 / (information + 1e-6)
    below = state.own_dispersion[0 if trait == SHORT_DISPERSION else trait - 1] if trait else 1.0
    seen = state.blocks_seen[trait]
    if seen < 0.1 or (
        trait and state.blocks_seen[0 if trait == SHORT_DISPERSION else trait - 1] < 2
    ):
        return 1.0, 1e6
    return state.own_dispersion[trait] / (below + 1e-6), _BLOCK_VARIANCE / seen


@piece
def rate_class(rate: float) -> int:
    """Rates from 1/256 a bin up, in steps of four."""
    return min(max(int(math.log2(rate + 1e-30) / 2 + 5), 0), RATE_CLASSES - 1)


@piece
def refresh(state: Record, shared: Record, has_peers: bool) -> None:
    """Work out the dispersions and gains in use."""
    priors = shared.prior[min(state.tier, GROUP)][rate_class(state.mean_rate)]
    dispersion, growth, unsure = 1.0, 1.0, 0.0
    for trait in range(TRAITS):
        mean, variance = priors[trait, 0], priors[trait, 1]
        if variance == 0 or not has_peers:
            mean, variance = _lone_prior(trait, growth)
        own, noise = own_trait(state, trait)
        apart = (own - mean) / (mean if trait < MEDIUM_GAIN else 1.0)
        share = variance / (variance + noise)
        if trait < MEDIUM_GAIN and noise < _SURE and _FAR_LOWER * own < mean:
            # The error of a dispersion is relative, so a very low one is known closely.
            share = 1 - (1 - share) * _FAR_LOWER * own / mean
        if noise < 1:
            share = max(share, 1 - _OWN_BEYOND * (variance + noise) / (apart * apart + 1e-12))
        value = mean + share * (own - mean)
        if trait >= MEDIUM_GAIN:
            state.gain[trait - MEDIUM_GAIN] = min(
                max(min(value, 2 * value - _FAINT_GAIN), 0.0), 1.0
            )
        elif trait == SHORT_DISPERSION:
            state.dispersion[trait] = state.dispersion[0] * min(max(value, 1e-6), 1.0)
        else:
            growth = 1.0 if trait and _STEADY / 2 < value < 1 else value
            dispersion *= growth
            unsure += share * noise
            margined = dispersion * (1 + _MARGIN * min(unsure, _MOST_UNSURE))
            state.dispersion[trait] = max(
                margined, 1.0 if margined > _STEADY else _LEAST_DISPERSION
            )


@piece
def _lone_prior(trait: int, growth: float) -> tuple[float, float]:
    """Without peers: errors that are correlated at one scale are likely to be so at the next."""
    if trait >= MEDIUM_GAIN:
        return _LONE_RHYTHM if trait >= RHYTHM_GAINS else _LONE_TRACKER
    if trait in (0, 1, SHORT_DISPERSION):
        return _LONE_RATIO if trait else _LONE_BIN
    return 1 + _LONE_GROWTH[0] * max(growth - 1, 0.0), _LONE_GROWTH[1]


@whole
def _own_traits(states: Records, classes: Records, traits: Records) -> None:
    for index in range(len(states)):
        classes[index] = rate_class(states[index].mean_rate)
        for trait in range(TRAITS):
            traits[0, index, trait], traits[1, index, trait] = own_trait(states[index], trait)


def review(priors: Records, peers: Records) -> None:
    """For each class of rates, find the typical traits and how much keys differ in them."""
    if len(peers) < _LEAST_PEERS:
        return
    classes, traits = np.empty(len(peers), np.int64), np.empty((2, len(peers), TRAITS))
    _own_traits(peers, classes, traits)
    order = np.argsort(peers["mean_rate"], kind="stable")
    classes, traits = classes[order], traits[:, order]
    firsts = np.searchsorted(classes, np.arange(RATE_CLASSES + 1))
    least, found = max(min(len(peers), _ENOUGH_PEERS), len(peers) // 8), {}
    for number in range(RATE_CLASSES):
        # A small class takes in the keys whose rates are nearest.
        first, stop = firsts[number : number + 2].tolist()
        size = max(stop - first, least)
        first = min(max((first + stop - size) // 2, 0), len(peers) - size)
        if (first, size) not in found:
            found[first, size] = _typical(*traits[:, first : first + size])
        priors[number] = found[first, size]


def _typical(own: Records, noise: Records) -> Records:
    """The mean and variance of the true traits behind noisy estimates, ignoring odd ones."""
    weight, between = 1 / (noise + _PEERS_DIFFER), np.full(TRAITS, _PEERS_DIFFER)
    mean = (weight * own).sum(axis=0) / weight.sum(axis=0)
    is_ratio = np.arange(TRAITS) < MEDIUM_GAIN
    mean[0] = np.median(own[:, 0])
    for _ in range(4):
        unit, variance = np.where(is_ratio, np.maximum(mean, _LEAST_DISPERSION), 1), noise + between
        reach = CLIP * np.sqrt(variance)
        apart, weight = np.clip((own - mean) / unit, -reach, reach), 1 / variance
        mean = mean + unit * (weight * apart).sum(axis=0) / weight.sum(axis=0)
        between = np.maximum((weight**2 * (apart**2 - noise)).sum(axis=0), 0)
        between /= (weight**2).sum(axis=0)
    unsure = 1 / weight.sum(axis=0)
    mean = np.where(is_ratio, np.maximum(mean, _LEAST_DISPERSION), mean)
    return np.column_stack([mean, np.where(unsure < _PEERS_KNOWN, between + unsure, 0)])
