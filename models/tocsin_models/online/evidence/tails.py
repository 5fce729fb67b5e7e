"""How surprising a count is, given its forecast and its dispersion (variance over mean)."""

import math

from tocsin_models.jit import piece
from tocsin_models.online.records import SCALES, TINY, Record, Records


@piece
def dispersion_over(row: Record, bins: float) -> float:
    """The dispersion of a sum over that many bins like this one."""
    scale, span = 0, 1.0
    while scale < SCALES - 2 and bins > 4 * span:
        scale, span = scale + 1, 4 * span
    upper = max((bins - span) / (3 * span), 0.0)
    lower, higher = row.dispersion[scale], row.dispersion[scale + 1]
    return float(max(lower + upper * (higher - lower), min(lower, higher)))


@piece
def _log_chance(deviance: float, observed: float, falloff: float) -> float:
    """Stirling's formula turns a deviance into the chance of one count; `falloff` sums the tail."""
    return deviance + 0.5 * math.log(max(1.0, 2 * math.pi * observed * falloff * falloff))


@piece
def rise(observed: float, expected: float, dispersion: float) -> float:
    """Minus the log chance of so many events, under Consul's generalised Poisson law.

    That is the law of a Hawkes process's total. Far out, its score grows in step with the count,
    so that large episodes rank by their size.
    """
    if observed < 2 or observed <= expected:
        return 0.0
    root = math.sqrt(max(dispersion, 1.0))
    growth, base = 1 - 1 / root, max(expected, TINY) / root
    mean = base + growth * observed
    deviance = observed * math.log(observed / mean) - (observed - mean)
    next_to_this = mean / observed * math.exp(growth * (observed / mean - 1 - 1.5 / observed))
    return _log_chance(deviance, observed, (1 - next_to_this) * mean / base)


@piece
def fall(observed: float, expected: float, dispersion: float, fullness: float) -> float:
    """The deviance of so few events. `fullness` is about the share of bins that hold any.

    If few bins are empty, the dispersion comes from a wavering rate, and the law is the negative
    binomial. If most are, it comes from clusters, and a lull is only a lack of a few of those.
    """
    lack = expected - observed
    if lack <= 0:
        return 0.0
    common = observed * math.log(max(observed, TINY) / expected)
    clustered = (common + lack) / dispersion
    if dispersion < 1.001:
        return clustered
    size = observed + expected / (dispersion - 1)
    return clustered + fullness**2 * (common + size * math.log1p(lack / size) - clustered)


@piece
def offer(
    cases: Records, made: int, row: int, channel: int, figures: tuple[float, float, float, float]
) -> int:
    """Add a case: its score, onset, observed and expected. Returns how many there now are."""
    case = cases[made]
    case.row, case.channel, case.exposure = row, channel, 0.0
    case.score, case.onset, case.observed, case.expected = figures
    return made + 1
