"""The test of a whole series of event times."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tocsin_models.arrays import Floats
from tocsin_models.bernstein.kernels import bernstein_log_bound, bernstein_threshold
from tocsin_models.bernstein.segments import locate_edges
from tocsin_models.bernstein.stamps import observed_window, spread_ties
from tocsin_models.errors import DataError
from tocsin_models.times import as_times

_MOST_TABLE_CELLS = 250_000_000


class Segment(NamedTuple):
    """A stretch between two breaks, judged by the paper's bound."""

    start: float
    end: float
    events: int
    tested: int  # the paper's N: every second event
    rate: float
    mean_spacing: float  # the paper's u: 1 for uniform events
    threshold: float
    p_value: float
    significant: bool


class ExactSegment(NamedTuple):
    """A stretch located on a random half of the events, and tested on the other half."""

    start: float
    end: float
    events: int
    tested: int
    rate: float
    p_value: float
    adjusted_p_value: float  # Holm's, over the segments that the locating half found dense
    significant: bool


@dataclass(frozen=True)
class BernsteinResult:
    """Times are in the data's own unit, or in days since 1970 for dates."""

    segments: list[Segment]
    exact_segments: list[ExactSegment]
    start: float
    end: float
    events: int
    tested: int  # the paper's n
    breaks: int
    alpha: float
    ties: int
    resolution: float


class _Plan(NamedTuple):
    start: float
    end: float
    breaks: int | None
    min_size: int
    alpha: float


def bernstein_test(
    times: ArrayLike,
    start: Any = None,
    end: Any = None,
    *,
    breaks: int | None = None,
    alpha: float = 0.05,
    min_size: int = 5,
    resolution: float | None = None,
    random_state: int | None = 0,
) -> BernsteinResult:
    """Find the stretches in which events are denser than uniform, and test each.

    Breaks are located on alternate events, in segments of at least `min_size`, and the segments
    are tested on the other events. Tied stamps are first spread over `resolution`.

    >>> from tocsin_models.bernstein import simulate_clusters
    >>> times = simulate_clusters(2000, [(0.7, 0, 100), (0.3, 70, 80)], random_state=1)
    >>> segments = bernstein_test(times, 0, 100).segments
    >>> [(round(each.start), round(each.end)) for each in segments if each.significant]
    [(70, 80)]

    Dematteï and Molinari (2007), "P-value calculations for multiple temporal cluster detection".
    """
    if not 0 < alpha < 1:
        raise DataError(f"alpha must be between 0 and 1, not {alpha}")
    if min_size < 1:
        raise DataError(f"min_size must be at least 1, not {min_size}")
    stamps = as_times(times)
    stamps = stamps[:, 0] if stamps.shape[1:] == (1,) else stamps
    first, last, inside = observed_window(stamps, start, end, fewest=2 * min_size)
    _check_breaks(breaks, int(inside.sum()), min_size)
    # Not the stream of default_rng(random_state), which may be the one that made the data.
    rng = np.random.default_rng(np.random.SeedSequence(random_state).spawn(1)[0])
    spread = spread_ties(np.sort(stamps[inside]), last, resolution, rng)
    events = np.sort(spread.times)
    plan = _Plan(first, spread.end, breaks, min_size, alpha)
    segments = _bounded_segments(events, plan)
    return BernsteinResult(
        segments=segments,
        exact_segments=_exact_segments(events, plan, rng),
        start=plan.start,
        end=plan.end,
        events=len(events),
        tested=len(events) // 2,
        breaks=len(segments) - 1,
        alpha=alpha,
        ties=spread.ties,
        resolution=spread.resolution,
    )


def _check_breaks(breaks: int | None, events: int, min_size: int) -> None:
    half = events // 2
    most = min(half // min_size - 1, _MOST_TABLE_CELLS // half)
    if breaks is not None and not 0 <= breaks <= most:
        raise DataError(
            f"{events} events, in segments of at least {min_size} tested ones, allow 0 to {most} "
            f"breaks, not {breaks}: ask for fewer"
        )


def _bounded_segments(events: Floats, plan: _Plan) -> list[Segment]:
    total = len(events) // 2
    spacings = np.diff(events[: 2 * total : 2], prepend=plan.start)
    edges = locate_edges(spacings, plan.breaks, plan.min_size, shape=2)
    testing = np.append(plan.start, events[1::2])
    segments = []
    for low, high in pairwise(edges.tolist()):
        size, start = high - low, float(testing[low])
        mean = float(testing[high] - start) / (plan.end - plan.start) * (total + 1) / size
        # An odd event at the very end is in neither half, but belongs to the last segment.
        stop = len(events) if high == total else 2 * high
        end, count = float(events[stop - 1]), stop - 2 * low
        p_value = math.exp(bernstein_log_bound(size, mean, total))
        segments.append(
            Segment(
                start=start,
                end=end,
                events=count,
                tested=size,
                rate=count / (end - start) if end > start else math.inf,
                mean_spacing=mean,
                threshold=bernstein_threshold(size, plan.alpha, total),
                p_value=p_value,
                significant=p_value <= plan.alpha,
            )
        )
    return segments


def _exact_segments(events: Floats, plan: _Plan, rng: np.random.Generator) -> list[ExactSegment]:
    from scipy import special  # Here, since the engine imports this package for its kernels.

    # An event on the window's edge most likely set that edge, so its place is not random.
    inner = events[(events > plan.start) & (events < plan.end)]
    chosen = rng.random(len(inner)) < 0.5
    locating, testing = inner[chosen], inner[~chosen]
    # The gap after the last event counts too, so that the segments fill the window.
    points = np.concatenate([[plan.start], locating, [plan.end]])
    edges = locate_edges(np.diff(points), plan.breaks, plan.min_size, shape=1)
    bounds = points[edges]
    shares = np.diff(bounds) / (plan.end - plan.start)
    tested, counts = (
        np.diff(np.searchsorted(times, bounds[1:], side="right"), prepend=0)
        for times in (testing, events)
    )
    p_values = np.where(tested > 0, special.bdtrc(tested - 1, len(testing), shares), 1.0)
    dense = np.diff(edges) > shares * edges[-1]
    adjusted = np.ones(len(shares))
    adjusted[dense] = _holm(p_values[dense])
    with np.errstate(divide="ignore", invalid="ignore"):
        rates = counts / np.diff(bounds)
    columns = bounds[:-1], bounds[1:], counts, tested, rates, p_values, adjusted
    return [
        ExactSegment(*row)
        for row in zip(*(each.tolist() for each in (*columns, adjusted <= plan.alpha)), strict=True)
    ]


def _holm(p_values: Floats) -> Floats:
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)
