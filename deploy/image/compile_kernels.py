"""Fill numba's cache by running every command that computes, on simulated data."""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

import numpy as np

from tocsin.cli import main

COMMANDS = (
    "demo --exit --seconds 0 --listen 127.0.0.1:0",
    "replay events.csv --time time --key unit --type kind",
    "test scd events.csv --time time --bin 1h",
    "test bernstein events.csv --time time",
    "fit hawkes events.csv --time time --forecast 1d --report report.html",
    "fit hawkes events.csv --time time --type kind",
    "fit rkmeans events.csv --time time --key unit --bootstrap 100",
    "fit dmhp events.csv --time time --key unit --type kind --clusters 2",
    "fit dmhp events.csv --time time --key unit --type kind --clusters 2 --basis exponential",
    "fit cox lives.csv --duration age --status failed --covariates load --clusters 2",
)


def write_data() -> None:
    random = np.random.default_rng(0)
    seconds = np.sort(random.uniform(0, 10 * 86_400, 1000)) + 1_700_000_000
    events = [f"{at:.3f},u{random.integers(20)},{random.choice(['a', 'b'])}" for at in seconds]
    Path("events.csv").write_text("\n".join(["time,unit,kind", *events]))
    loads = random.normal(size=200)
    lives = [f"{random.exponential(np.exp(at))},{int(random.random() < 0.8)},{at}" for at in loads]
    Path("lives.csv").write_text("\n".join(["age,failed,load", *lives]))


def run(command: str) -> None:
    print(f"tocsin {command}", file=sys.stderr)
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            main(command.split())
    except SystemExit as stop:
        if stop.code:
            raise


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_data()
        for command in COMMANDS:
            run(command)
