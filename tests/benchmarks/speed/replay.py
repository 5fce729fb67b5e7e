"""`tocsin replay` as a whole process, from a CSV file as a user's would be."""

import os
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from tests.benchmarks.speed import stream
from tests.benchmarks.speed.harness import TOCSIN, Figure, duration, require

# An installed package has its bytecode, so the warm-up must be allowed to write that.
ENVIRONMENT = {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
ARROW_READ = """
import sys, time, pyarrow.csv
start = time.process_time()
rows = len(pyarrow.csv.read_csv(sys.argv[1], pyarrow.csv.ReadOptions(**{options})))
print(rows, time.process_time() - start)
"""


def write_csv(events, path):
    """Lines such as 2026-01-05T00:00:00.003Z,1519."""
    stamps = events.time.view("datetime64[us]").astype("datetime64[ms]")
    text = pc.replace_substring(pa.array(stamps).cast(pa.string()), " ", "T")
    table = pa.table({"ts": pc.binary_join_element_wise(text, "Z", ""), "key": events.key})
    pyarrow.csv.write_csv(table, path, pyarrow.csv.WriteOptions(quoting_style="none"))


def output_of(*command):
    done = subprocess.run(command, capture_output=True, text=True, env=ENVIRONMENT)
    require(done.returncode == 0, done.stderr[-300:])
    return done


def replay(path, events):
    flags = ["--time", "ts", "--key", "key", "--bin", stream.BIN, "--json"]
    closing = output_of(TOCSIN, "replay", path, *flags).stderr
    require(f"{events:,} events" in closing, f"the replay ended with {closing!r}")


def arrow_read(path, events, **options):
    """The CPU seconds of `read_csv` itself, which parses the stamps too."""
    code = ARROW_READ.format(options=options)
    rows, seconds = output_of(sys.executable, "-c", code, path).stdout.split()
    require(int(rows) == events, f"pyarrow read {rows} rows")
    return float(seconds)


def small_replay(folder):
    path = Path(folder) / "small.csv"
    write_csv(stream.simulate(events=10_000, keys=10), path)
    return partial(replay, path, 10_000)


def csv(run):
    """Both start in a new process. Tocsin's is counted whole, and of pyarrow's only the read."""
    events = stream.for_run(run)
    with tempfile.TemporaryDirectory() as folder:
        path, size = Path(folder) / "events.csv", len(events.time)
        write_csv(events, path)
        small_replay(folder)()
        reads = []

        def read_both_ways():
            reads.append((arrow_read(path, size), arrow_read(path, size, use_threads=False)))

        ours, _ = run.race(partial(replay, path, size), read_both_ways, repeats=3, warm_up=False)
    read, unthreaded = map(statistics.median, zip(*reads, strict=True))
    detail = (
        f"{duration(ours.cpu)} against {duration(read)} with its defaults, "
        f"or {duration(unthreaded)} without its threads"
    )
    work = f"Replay of {size:,} events as CSV"
    yield Figure(work, "times pyarrow's CPU", ours.cpu / read, at_most=4, detail=detail)


def small(run):
    with tempfile.TemporaryDirectory() as folder:
        (timing,) = run.race(small_replay(folder))
    detail = f"{duration(timing.cpu)} of CPU"
    yield Figure(
        "Replay of 10,000 events, compiled", "seconds", timing.wall, at_most=2, detail=detail
    )


ROWS = (csv, small)
