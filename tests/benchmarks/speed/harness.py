"""What every row uses: the size of the run, a fair race, and a figure beside its target.

A group of rows is a module of this package with a tuple `ROWS` of functions. Each takes a `Run`
and yields `Figure`s. It imports its peer itself, so that other rows run without that peer.
"""

import resource
import statistics
import sys
import time
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

TOCSIN = Path(sys.executable).with_name("tocsin")
# Quix Streams pins an older confluent-kafka, so `make bench` gives it an environment of its own.
QUIX_PYTHON = Path(sys.prefix) / "quix" / "bin" / "python"


class RowError(Exception):
    """The row gives no figure, which counts as a miss."""


def require(condition, complaint):
    """Fail the row, as when Tocsin and its peer disagree."""
    if not condition:
        raise RowError(complaint)


@dataclass(frozen=True)
class Figure:
    """One measured value and its target, which is `at_least` or `at_most`."""

    work: str
    measure: str
    """What the value is, such as "times faster than lifelines" or "seconds"."""
    value: float
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""
    """The absolute numbers behind the value."""

    @property
    def met(self):
        if self.at_least is not None:
            return self.value >= self.at_least
        return self.value <= self.at_most

    @property
    def target(self):
        return f"≥ {self.at_least:g}" if self.at_least is not None else f"≤ {self.at_most:g}"


class Timing(NamedTuple):
    """Seconds, and what the work returned."""

    cpu: float
    wall: float
    answer: Any


def cpu_seconds():
    """Of all threads of this process, and of the children that it has waited for."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def timed(work):
    cpu, wall = cpu_seconds(), time.perf_counter()
    answer = work()
    return Timing(cpu_seconds() - cpu, time.perf_counter() - wall, answer)


@dataclass(frozen=True)
class Run:
    """The choices made on the command line."""

    scale: float = 1.0
    repeats: int | None = None

    def sized(self, full, least=1):
        """A number of events, keys or rows at this run's scale."""
        return max(round(full * self.scale), least)

    def race(self, *contenders, repeats=5, warm_up=True):
        """Each contender's median `Timing`. They take turns, so all meet the same machine.

        An untimed first round leaves out compiling and imports. Long rows warm up on a small input
        themselves instead.
        """
        if warm_up:
            for work in contenders:
                work()
        rounds = [[timed(work) for work in contenders] for _ in range(self.repeats or repeats)]
        return [_median(timings) for timings in zip(*rounds, strict=True)]


def _median(timings):
    cpu, wall, answers = zip(*timings, strict=True)
    return Timing(statistics.median(cpu), statistics.median(wall), answers[-1])


def one_thread(row):
    """Hold BLAS to one thread, whose idle spinning would count against whoever called it."""

    @wraps(row)
    def limited(run):
        with threadpool_limits(1):
            yield from row(run)

    return limited


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def faster(work, peer, ours, theirs, at_least, remark=""):
    """The figure of a race between Tocsin and one peer."""
    detail = f"{duration(ours.cpu)} against {duration(theirs.cpu)}" + (remark and f"; {remark}")
    measure = f"times as fast as {peer}"
    return Figure(work, measure, theirs.cpu / ours.cpu, at_least=at_least, detail=detail)


def waited(work, timing, at_most):
    """The figure of something that a person waits for."""
    detail = f"{duration(timing.cpu)} of CPU"
    return Figure(work, "seconds", timing.wall, at_most=at_most, detail=detail)
