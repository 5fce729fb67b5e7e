"""What the sections share: the options, the worker processes and Markdown."""

import sys
import textwrap
from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np

from tocsin_models.tasks import run_tasks


@dataclass
class Run:
    seeds: int | None = None
    first_seed: int = 0
    only: tuple[str, ...] = ()
    keys: tuple[int, ...] = ()
    verbose: bool = False
    executor: Executor | None = None
    _results: dict = field(default_factory=dict)

    def seed_range(self, default):
        return range(self.first_seed, self.first_seed + (self.seeds or default))

    def chosen(self, names):
        return [name for name in names if not self.only or name in self.only]

    def map(self, work, tasks, stage):
        """`work(task)` for each task. A result that an earlier section needed is reused."""
        fresh = [task for task in dict.fromkeys(tasks) if (work, task) not in self._results]
        results = run_tasks(
            work, fresh, stage=stage, executor=self.executor, progress=_show_progress
        )
        self._results.update(zip(((work, task) for task in fresh), results, strict=True))
        return [self._results[work, task] for task in tasks]


def _show_progress(stage, done, steps):
    if sys.stderr.isatty():
        line = f"{stage}: {done} of {steps}" if done < steps else ""
        print(f"\r\033[K{line}", end="", file=sys.stderr)


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def prose(text):
    """Paragraphs, wrapped afresh once their figures are filled in."""
    paragraphs = textwrap.dedent(text).strip().split("\n\n")
    return "\n\n".join(
        textwrap.fill(" ".join(part.split()), 100, break_long_words=False, break_on_hyphens=False)
        for part in paragraphs
    )


def mean_count(counts):
    """The mean of counts over seeds, and a standard error that is never below Poisson's."""
    counts = np.asarray(counts, float)
    variance = max(counts.var(ddof=1) if len(counts) > 1 else 0, counts.mean())
    return counts.mean(), np.sqrt(variance / len(counts))


def tally(counter):
    return ", ".join(f"{name} {count}" for name, count in sorted(counter.items())) or "none"
