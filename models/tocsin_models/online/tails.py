"""How surprising a count is, given what the baseline expects and how widely counts spread."""

import math

from tocsin_models.jit import piece
from tocsin_models.online.lanes import Lanes, maximum, sqrt
from tocsin_models.online.records import SCALES, SCORE_FLOOR, Record

_TINY = 1e-12
LEAST_OUTLIER = 2.4  # standard deviations


@piece
def noise_weight(expected: Lanes, usual: Lanes) -> Lanes:
    """How excess variance grows with the expected count, `usual` being its seasonal mean.

    Clusters add variance in proportion to the mean, and a wavering rate in proportion to its
    square. Taking the larger is safe for both.
    """
    return maximum(expected / maximum(usual, _TINY), 1.0)


@piece
def fano(step: Record, expected: float, bins: float) -> float:
    """Variance over mean of the count in that many bins."""
    scale, length = 0, 1.0
    while scale < SCALES - 2 and bins > 4 * length:
        scale, length = scale + 1, 4 * length
    upper = min(max((bins - length) / (3 * length), 0.0), 1.0)
    excess = (1 - upper) * step.excess[scale] + upper * step.excess[scale + 1]
    weight = noise_weight(expected, max(bins, 1.0) * step.level)
    return float(1 + excess * weight + step.doubt)


@piece
def least_fano(step: Record) -> float:
    """What `fano` is at least, for any count and span."""
    return float(1 + step.excess[0] + step.doubt)


@piece
def rise_gate(spread: float) -> float:
    """A surplus whose square is under this, times the expected count, scores below the floor."""
    return SCORE_FLOOR * spread


@piece
def fall_gate(spread: float) -> float:
    """The same for a lack. The wider the spread, the shorter the lower tail."""
    return SCORE_FLOOR * max(0.5 * spread, 0.85)


@piece
def outlier_limit(expected: Lanes, spread: Lanes) -> Lanes:
    """How far one count may pull an estimate. Small counts are skewed, so they get more room."""
    small = 1 / (1 + expected / 8)
    return (LEAST_OUTLIER + 3.2 * small) * sqrt(expected * spread) + 4 * small * spread


@piece
def _log_chance(deviance: float, observed: float, falloff: float) -> float:
    """Stirling's formula turns a deviance into the chance of one count; `falloff` sums the tail."""
    return deviance + 0.5 * math.log(max(1.0, 2 * math.pi * observed * falloff * falloff))


@piece
def _tempered(deviance: float, freedom: float) -> float:
    """Student's tail in place of the normal one, because the spread is an estimate."""
    return 0.5 * freedom * math.log1p(2 * deviance / freedom)


@piece
def rise(observed: float, expected: float, spread: float, freedom: float) -> float:
    """Minus the log chance of so many events, under Consul's generalised Poisson law.

    That is the law of a Hawkes process's total, and its tail is heavier than that of a negative
    binomial with the same `spread` (variance over mean).
    """
    surplus = observed - expected
    if observed < 2 or surplus <= 0 or surplus * surplus < expected * rise_gate(spread):
        return 0.0
    growth, base = 1 - 1 / math.sqrt(spread), max(expected, _TINY) / math.sqrt(spread)
    mean = base + growth * observed
    deviance = observed * math.log(observed / mean) - (observed - mean)
    next_to_this = mean / observed * math.exp(growth * (observed / mean - 1 - 1.5 / observed))
    return _log_chance(_tempered(deviance, freedom), observed, (1 - next_to_this) * mean / base)


@piece
def fall(observed: float, expected: float, spread: float, step: Record) -> float:
    """Minus the log chance of so few events.

    If few bins are empty, the spread comes from a wavering rate and the law is the negative
    binomial. If most are, it comes from clusters, and a lull is only a lack of a few of those.
    """
    lack = expected - observed
    if lack <= 0 or lack * lack < expected * fall_gate(spread):
        return 0.0
    size = expected / max(spread - 1, 1e-9)
    common = observed * math.log(max(observed, _TINY) / expected)
    wavering = common + (observed + size) * math.log1p(lack / (observed + size))
    clustered = (common + lack) / spread
    deviance = clustered + step.fullness**2 * (wavering - clustered)
    return _log_chance(
        _tempered(deviance, step.freedom), observed, lack / (expected * math.sqrt(spread))
    )


@piece
def offer(evidence: Record, score: float, start: float, observed: float, expected: float) -> None:
    """Keep this case if it is the best so far."""
    if score > evidence.score:
        evidence.score, evidence.start = score, start
        evidence.observed, evidence.expected = observed, expected
