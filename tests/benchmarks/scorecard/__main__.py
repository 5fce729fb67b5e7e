"""Print the scorecard as Markdown. A full run also rewrites docs/scorecard.md."""

import argparse
import os
import platform
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context
from pathlib import Path

from tests.benchmarks.scorecard import (
    aftershocks,
    chicago,
    cohorts,
    groups,
    held_out,
    measures,
    nab,
    newcomers,
    null,
    operations,
    outbreaks,
    peers,
    places,
    power,
    reported,
    rough,
    verdicts,
)
from tests.benchmarks.scorecard.run import Run, prose
from tests.conftest import DATA, NO_DATA

SIMULATED = {
    "null": null,
    "rough": rough,
    "power": power,
    "peers": peers,
    "aftershocks": aftershocks,
    "cohorts": cohorts,
    "newcomers": newcomers,
    "measures": measures,
    "reported": reported,
    "groups": groups,
    "verdicts": verdicts,
}
REAL = {
    "operations": operations,
    "nab": nab,
    "outbreaks": outbreaks,
    "chicago": chicago,
    "places": places,
    "held-out": held_out,
}
SECTIONS = SIMULATED | REAL
PAGE = Path(__file__).parents[3] / "docs" / "scorecard.md"


def parse(arguments):
    parser = argparse.ArgumentParser("python -m tests.benchmarks.scorecard", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--seeds", type=int, help="how many simulated fleets of each kind")
    parser.add_argument("--first-seed", type=int, default=0, help="for fleets not seen before")
    parser.add_argument("--only", default="", help="fleets, shapes or streams, such as flat,sparse")
    parser.add_argument("--keys", type=int, nargs="+", default=(), help="sizes of the null fleets")
    parser.add_argument("--verbose", action="store_true", help="show where incidents came from")
    parser.add_argument("--jobs", type=int, help="processes (default: 2 for a full run, else 1)")
    options = parser.parse_args(arguments)
    options.full = vars(options) | {"jobs": None} == vars(parser.parse_args([]))
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no section {min(unknown)}: choose from {', '.join(SECTIONS)}")
    options.sections = options.sections or list(SECTIONS)
    options.only = tuple(filter(None, options.only.split(",")))
    known = dict.fromkeys(name for each in options.sections for name in SECTIONS[each].NAMES)
    if unknown := set(options.only) - set(known):
        parser.error(f"nothing is called {min(unknown)}: choose from {', '.join(known)}")
    return options


def machine():
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.+)", cpuinfo.read_text()) if cpuinfo.exists() else None
    processor = model[1] if model else platform.machine()
    return f"{os.cpu_count()} cores of {processor}, Python {platform.python_version()}"


def sections(names, run):
    for name in names:
        if name in REAL and not DATA.is_dir():
            yield f"## {name}\n\nSkipped: {NO_DATA}."
        elif run.chosen(SECTIONS[name].NAMES):
            yield SECTIONS[name].report(run)


def main(arguments=None):
    options = parse(arguments)
    jobs = options.jobs or (2 if options.full else 1)
    began, parts = time.monotonic(), []
    with ProcessPoolExecutor(jobs, get_context("spawn")) if jobs > 1 else nullcontext() as pool:
        keys = tuple(options.keys)
        run = Run(options.seeds, options.first_seed, options.only, keys, options.verbose, pool)
        for part in sections(options.sections, run):
            print(part, end="\n\n", flush=True)
            parts.append(part)
    if options.full:
        minutes = (time.monotonic() - began) / 60
        preface = prose(PREFACE.format(minutes=minutes, machine=machine()))
        PAGE.write_text("\n\n".join(["# Scorecard", preface, *parts]) + "\n")
        print(f"Wrote {PAGE}", file=sys.stderr)


PREFACE = """
    How well Tocsin keeps its false-alarm budget and catches incidents: first on simulated fleets,
    where the truth is known, then on real streams. `make scorecard` writes this page; it took
    {minutes:.0f} minutes on {machine}. For one part, run
    `python -m tests.benchmarks.scorecard null --only seasons --keys 200 --seeds 3 --verbose`, or
    see `--help`. The real files are not part of the project: `TOCSIN_TEST_DATA` names their folder.
"""

if __name__ == "__main__":
    main()
