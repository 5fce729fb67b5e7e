"""The test of a whole series of counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from tocsin_models.arrays import Floats, Ints
from tocsin_models.errors import DataError
from tocsin_models.scd.laws import choose_law, draw, draw_given_total
from tocsin_models.scd.moments import Law
from tocsin_models.scd.statistics import (
    Episode,
    busiest_episodes,
    running_totals,
    switch_statistic,
    window_sums,
)
from tocsin_models.scd.switches import Switch, null_switch, switch_grid
from tocsin_models.scd.tail import SimulatedTail
from tocsin_models.tasks import Progress, team

_BINS_SIMULATED = 20_000_000
_BINS_A_TASK = 250_000
_FEWEST_REPLICATES = 99


class Cell(NamedTuple):
    """The statistic at one window and level."""

    window: int
    level: int
    statistic: int
    expected: float
    z: float


class Scan(NamedTuple):
    """The most events in any window, the bin where that window starts, and its p-value."""

    statistic: int
    start: int
    p_value: float


@dataclass(frozen=True)
class SCDResult:
    """`z`, `p_value` and `critical_value` are the paper's normal approximation, which is too
    eager in the tail. `significant` rests on the corrected ones.
    """

    statistic: int
    expected: float
    variance: float
    z: float
    p_value: float
    critical_value: float
    corrected_p_value: float
    corrected_critical_value: float
    significant: bool
    alpha: float
    window: int
    level: int
    law: str
    mean: float
    variance_ratio: float  # of the counts' variance to the law's
    bins: int
    replicates: int
    grid: list[Cell]
    scan: Scan
    episodes: list[Episode]


class _Null(NamedTuple):
    law: Law
    bins: int
    estimated: bool
    switches: list[Switch]
    scan_window: int


def scd_test(
    counts: ArrayLike,
    window: int | Sequence[int] | None = None,
    level: int | Sequence[int] | None = None,
    *,
    law: str = "poisson",
    mean: float | None = None,
    size: float | None = None,
    alpha: float = 0.05,
    grid: bool = False,
    replicates: int | None = None,
    random_state: int | None = 0,
    progress: Progress | None = None,
) -> SCDResult:
    """Test counts in equal bins for self-excitation, against independence.

    The statistic sums the counts of the bins whose previous `window` bins hold at least `level`
    events. Given several windows or levels, or `grid`, the pair with the largest z is reported,
    and the corrected p-value allows for that choice. `size` is the binomial's trials or the
    negative binomial's shape.

    >>> from tocsin_models.scd import simulate_switching
    >>> counts = simulate_switching(2000, 1.0, 1.5, window=14, level=21, random_state=1)
    >>> scd_test(counts, window=14, level=21).significant
    True

    Fama and Pozdnyakov, "A test for self-exciting clustering mechanism".
    """
    series = _checked_counts(counts)
    if not 0 < alpha < 1:
        raise DataError(f"alpha must be between 0 and 1, not {alpha}")
    bins, estimated = len(series), mean is None
    null_law = choose_law(law, series, mean, size)
    pairs = switch_grid(null_law, bins, window, level, grid)
    switches = _testable([null_switch(null_law, bins, *pair, estimated) for pair in pairs])
    totals = running_totals(series)
    cells = [_cell(switch, series, totals) for switch in switches]
    best, switch = max(zip(cells, switches, strict=True), key=lambda pair: pair[0].z)

    replicates = _replicate_count(replicates, bins, alpha)
    null = _Null(null_law, bins, estimated, switches, best.window)
    z_tail, scan_tail = map(SimulatedTail, _simulate(null, replicates, random_state, progress))
    sums = window_sums(totals, best.window)
    corrected = z_tail.p_value(best.z)
    return SCDResult(
        **best._asdict(),
        variance=switch.variance,
        p_value=float(special.ndtr(-best.z)),
        critical_value=switch.expected - float(special.ndtri(alpha)) * math.sqrt(switch.variance),
        corrected_p_value=corrected,
        corrected_critical_value=z_tail.critical_value(alpha, switch.z),
        significant=corrected <= alpha,
        alpha=alpha,
        law=law,
        mean=null_law.mean,
        variance_ratio=float(series.var(ddof=1)) / null_law.variance,
        bins=bins,
        replicates=replicates,
        grid=cells,
        scan=Scan(int(sums.max()), int(sums.argmax()), scan_tail.p_value(float(sums.max()))),
        episodes=busiest_episodes(totals, best.window, best.level, null_law.mean),
    )


def _checked_counts(counts: ArrayLike) -> Ints:
    try:
        values = np.asarray(counts, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError("counts must be numbers, one a bin") from error
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1 or len(values) < 3:
        raise DataError("counts must be one series of at least 3 bins: give more, or shorter, bins")
    wrong = np.flatnonzero(~((values >= 0) & (values == np.floor(values))))
    if len(wrong):
        raise DataError(
            f"counts must be whole numbers from 0 up, but bin {wrong[0]} holds {values[wrong[0]]:g}"
        )
    if values.sum() >= 1e15:
        raise DataError("the counts add up to 1e15 or more: check that they count events")
    return values.astype(np.int64)


def _testable(switches: list[Switch]) -> list[Switch]:
    usable = [switch for switch in switches if switch.variance > 1e-100]
    if not usable:
        raise DataError(
            f"under this law {switches[0].window} bins practically never hold "
            f"{switches[0].level} events: lower the level, or choose a law with more spread"
        )
    return usable


def _cell(switch: Switch, series: Ints, totals: Ints) -> Cell:
    statistic = int(switch_statistic(series, window_sums(totals, switch.window), switch.level))
    return Cell(switch.window, switch.level, statistic, switch.expected, switch.z(statistic))


def _replicate_count(given: int | None, bins: int, alpha: float) -> int:
    if given is None:
        return max(int(min(max(9999, 100 / alpha), _BINS_SIMULATED / bins, 1e6)), 499)
    if given < _FEWEST_REPLICATES:
        raise DataError(f"replicates must be at least {_FEWEST_REPLICATES}, not {given}")
    return given


def _simulate(null: _Null, replicates: int, seed: int | None, progress: Progress | None) -> Floats:
    """Two rows: each null series' largest z, and its scan statistic."""
    step = max(_BINS_A_TASK // null.bins, 1)
    sizes = [min(step, replicates - done) for done in range(0, replicates, step)]
    tasks = list(zip(sizes, np.random.SeedSequence(seed).spawn(len(sizes)), strict=True))
    with team(None, progress=progress) as run:
        return np.hstack(run(partial(_simulate_some, null), tasks, stage="simulating the null"))


def _simulate_some(null: _Null, task: tuple[int, np.random.SeedSequence]) -> Floats:
    size, seed = task
    sampler = draw_given_total if null.estimated else draw
    counts = sampler(null.law, (size, null.bins), np.random.default_rng(seed))
    totals = running_totals(counts)
    sums = {width: window_sums(totals, width) for width in {each.window for each in null.switches}}
    scores = [
        (switch_statistic(counts, sums[switch.window], switch.level) - switch.expected)
        / math.sqrt(switch.variance)
        for switch in null.switches
    ]
    return np.stack([np.max(scores, axis=0), sums[null.scan_window].max(axis=1)])
