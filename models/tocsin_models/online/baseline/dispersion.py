"""How much more than Poisson a key's counts vary, over blocks of 1, 4, 16, 64 and 256 bins.

It is measured on prediction errors, so it covers all that the baseline cannot foresee: noise in
the rate, habitual bursts, drift, and errors in the learned seasons.
"""

import math

import numpy as np

from tocsin_models.jit import piece
from tocsin_models.online.lanes import (
    Lanes,
    astype,
    bits,
    filled,
    load,
    maximum,
    minimum,
    pushed,
    store,
    where,
)
from tocsin_models.online.numerics import SHORT_PRECISION
from tocsin_models.online.records import SCALES, Fields, Record, Records
from tocsin_models.online.tails import LEAST_OUTLIER, noise_weight, outlier_limit

_MEMORY_BLOCKS = 1000.0
_LONE_VARIATION = 0.25  # how far a key without peers is expected to lie from Poisson, squared
_LEAST_PEERS = 8
_LENGTHS = tuple(np.float32(4**scale) for scale in range(SCALES))

KEY_FIELDS: Fields = [
    ("block_count", "f4", (SCALES,)),
    ("block_expected", "f4", (SCALES,)),
    ("block_slack", "f4", (SCALES,)),  # the width of the band of usual counts
    ("block_bins", "f4", (SCALES,)),
    ("blocks_seen", "f4", (SCALES,)),
    ("excess_sum", "f4", (SCALES,)),
    ("excess_weight", "f4", (SCALES,)),
    ("excess_weight_squares", "f4", (SCALES,)),
    ("excess", "f4", (SCALES,)),
    ("freedom", "f4"),
]
SHARED_FIELDS: Fields = [
    ("peer_excess", "f8", (SCALES,)),
    ("peer_excess_slope", "f8", (SCALES,)),  # per unit of level
    ("peer_variation", "f8", (SCALES,)),  # relative variance of the peers about that line
]


def start(shared: Record) -> None:
    """Until there are peers, keys are taken as roughly Poisson."""
    shared["peer_variation"] = _LONE_VARIATION


def review(shared: Record, peers: Records) -> None:
    """Fit the peers' excess as a line in their level, and see how far they lie from it."""
    for scale in range(SCALES):
        weight = peers["excess_weight"][:, scale].astype(np.float64)
        seen = weight > 0
        if seen.sum() < _LEAST_PEERS:
            shared["peer_excess"][scale] = shared["peer_excess_slope"][scale] = 0
            shared["peer_variation"][scale] = _LONE_VARIATION
            continue
        weight, level = weight[seen], peers["level"][seen]
        excess = peers["excess_sum"][seen, scale] / weight
        blocks = weight**2 / np.maximum(peers["excess_weight_squares"][seen, scale], 1e-30)
        blocks = np.minimum(blocks, 4 * peers["blocks_seen"][seen, scale])
        # A few wild keys have their own estimates, and must not loosen everyone's.
        excess = np.minimum(excess, max(np.quantile(excess, 0.97, method="lower"), 0.5))
        line = np.zeros(2)
        for _ in range(2):
            line = _rising_line(level, excess, blocks / (1 + line[0] + line[1] * level) ** 2)
        fitted = 1 + line[0] + line[1] * level
        scatter = np.average(((1 + excess) / fitted - 1) ** 2 - 2 / blocks, weights=blocks**2)
        shared["peer_excess"][scale], shared["peer_excess_slope"][scale] = line
        shared["peer_variation"][scale] = max(scatter, 0) + 4 / blocks.sum()


def _rising_line(level: Records, excess: Records, weights: Records) -> Records:
    """Weighted least squares with neither the intercept nor the slope below zero."""
    weights = weights / weights.sum()
    mean_level, mean_excess = weights @ level, weights @ excess
    variance = weights @ (level - mean_level) ** 2 + 0.01 * mean_level**2
    slope = max(weights @ ((level - mean_level) * excess) / variance, 0)
    if mean_excess >= slope * mean_level:
        return np.array([mean_excess - slope * mean_level, slope])
    return np.array([0, max(weights @ (level * excess) / (weights @ level**2), 0)])


@piece
def forget_blocks(key: Record) -> None:
    """Drop the blocks in progress."""
    store(key.block_slack, 0)
    store(key.block_count, 0)
    store(key.block_expected, 0)
    store(key.block_bins, 0)


@piece
def grow(key: Record, ratio: float) -> None:
    """The level has risen that many times. Until more is seen, take it that the rate wavers."""
    store(key.excess_sum, load(key.excess_sum) * ratio)
    store(key.excess, load(key.excess) * ratio)


@piece
def learn(key: Record, step: Record, count: float, expected: float) -> bool:
    """Add a step to the blocks. Returns whether a block of 4 bins or more has ended."""
    slack = load(key.block_slack) + step.slack
    counts, means = load(key.block_count) + count, load(key.block_expected) + expected
    bins = load(key.block_bins) + (1 if step.woke else step.gap + 1)
    ended = bins >= load(_LENGTHS)
    store(key.block_slack, where(ended, 0, slack))
    store(key.block_count, where(ended, 0, counts))
    store(key.block_expected, where(ended, 0, means))
    store(key.block_bins, where(ended, 0, bins))
    growth, residual = noise_weight(means, bins * key.level), counts - means
    # Errors made while a season is still unknown say little about later ones.
    sureness = (means + 1e-9) / (means + 1e-9 + slack * slack / 16)
    weight = where(ended, maximum(sureness * sureness, 1e-9), 0)
    if bits(ended & (residual * residual > LEAST_OUTLIER**2 * means)) and key.blocks_seen[0] > 24:
        # One outlier may not say much; a habit gets through, as each one lifts the limit.
        limit = outlier_limit(means, 1 + load(key.excess) * growth + step.doubt)
        residual = minimum(maximum(residual, 0 - limit), limit)
        counts = maximum(means + residual, 0)
    basis = growth * (maximum(means, counts) if step.woke else means)
    surplus = residual * residual - counts - means * step.doubt
    _add_blocks(key, where(ended, minimum(basis, 1), 0), weight * surplus, weight * basis)
    return bits(ended) > 1


@piece
def _add_blocks(key: Record, novelty: Lanes, surplus: Lanes, basis: Lanes) -> None:
    seen = load(key.blocks_seen) + novelty
    # Early errors, made while the baseline was rough, fade faster than the rest.
    kept = 1 - novelty * maximum(3 / (seen + 8), 1 / _MEMORY_BLOCKS)
    store(key.blocks_seen, seen)
    store(key.excess_sum, kept * load(key.excess_sum) + surplus)
    store(key.excess_weight, kept * load(key.excess_weight) + basis)
    store(key.excess_weight_squares, kept * kept * load(key.excess_weight_squares) + basis * basis)


@piece
def refit(key: Record, shared: Record, has_peers: bool) -> None:
    """Estimate each scale, drawn toward the scale below times the step that the peers take."""
    weight, lengths = astype(load(key.excess_weight), np.float64), load(_LENGTHS)
    peers, variations = filled(weight, 1.0), filled(weight, _LONE_VARIATION)
    if has_peers:
        peers += load(shared.peer_excess) + load(shared.peer_excess_slope) * key.level
        variations = load(shared.peer_variation)
    blocks = weight * weight / maximum(load(key.excess_weight_squares), 1e-30)
    peers_step, own = peers / pushed(peers, 1.0), 1 + load(key.excess_sum) / weight
    steady_noise, burst_noise = 2 / blocks, 4 / (blocks * maximum(lengths * key.level, 0.5))
    # The seasons are kept to three digits, which a count of many millions would show up.
    rounding = minimum(lengths, shared.bins_per_hour + 1) * (SHORT_PRECISION**2 * key.level)
    key.freedom = 4 + blocks[0] + 2 / variations[0]
    below = last_step = 1.0
    for scale in range(SCALES):
        spread, variation = below * peers_step[scale], variations[scale]
        if variation == _LONE_VARIATION:
            # With no peers to go by, spread that has grown with the scale is taken to go on.
            spread *= math.sqrt(last_step)
        if weight[scale] > 0:
            noise = steady_noise[scale] + max(spread - 1, 0.0) * burst_noise[scale]
            departure = own[scale] - spread
            stands_out = 1 - 9 * noise * spread * spread / max(departure * departure, 1e-12)
            spread += departure * max(variation / (variation + noise), stands_out)
        last_step = min(max(spread / below, 1.0), 4.0) if scale else 1.0
        below = max(spread, below)
        key.excess[scale] = below - 1 + rounding[scale]
