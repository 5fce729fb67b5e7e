"""How long the mixtures take with their defaults, and what ten times the data costs."""

import tracemalloc

from tests.benchmarks.speed import samples
from tests.benchmarks.speed.harness import Figure, duration, waited


def _peak_megabytes(fit):
    """Of Python, numpy and numba, without the input. Tracing is slow, so it gets its own fit."""
    tracemalloc.start()
    try:
        fit()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def _tenfold(run, case, size, limits):
    """`limits` has the seconds allowed for the small fit and the large one, or None."""
    works, fits = zip(case.at(run, size), case.at(run, 10 * size), strict=True)
    small, large = timings = run.race(*fits, repeats=1, warm_up=False)
    for work, timing, limit in zip(works, timings, limits, strict=True):
        if limit:
            yield waited(work, timing, limit)
    detail = f"{duration(large.cpu)} against {duration(small.cpu)}"
    measure = "times the CPU time of a tenth of them"
    yield Figure(works[1], measure, large.cpu / small.cpu, at_most=13, detail=detail)
    less, more = map(_peak_megabytes, fits)
    detail = f"{more:.0f} MB against {less:.0f} MB"
    yield Figure(works[1], "times the memory", more / less, at_most=11, detail=detail)


def cox(run):
    yield from _tenfold(run, samples.COX, 100_000, (30, None))


def dmhp(run):
    yield from _tenfold(run, samples.DMHP_FIT, 2000, (10, None))


def rkmeans(run):
    yield from _tenfold(run, samples.RKMEANS, 10_000, (None, 10))
    work, search = samples.RKMEANS_SEARCH.at(run, 1000)
    yield waited(work, *run.race(search, repeats=1, warm_up=False), 15)


ROWS = (cox, dmhp, rkmeans)
