"""How long a user waits for the command, by the clock."""

import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path

from tests.benchmarks.speed import stream
from tests.benchmarks.speed.harness import TOCSIN, require, timed, waited
from tests.benchmarks.speed.replay import ENVIRONMENT, output_of, write_csv

NOBODY = 65534


def usage(run):
    (timing,) = run.race(partial(output_of, TOCSIN, "--help"), repeats=9)
    yield waited("`tocsin --help`", timing, at_most=0.3)


def _replay(folder, **who):
    """What it says on standard error. Its compiled code is kept in `folder`."""
    environment = ENVIRONMENT | {"NUMBA_CACHE_DIR": str(folder / "kernels"), "HOME": str(folder)}
    command = [TOCSIN, "replay", folder / "small.csv", "--time", "ts", "--key", "key"]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, **who)
    require(done.returncode == 0, done.stderr[-300:])
    return done.stderr


def first_replay(run):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_csv(stream.simulate(events=10_000, keys=10), folder / "small.csv")
        first = timed(partial(_replay, folder))
        require("Compiling" in first.answer, "the first replay did not say that it compiles")
        yield waited("Replay of 10,000 events, the first ever", first, at_most=40)

        for path in [folder, *folder.rglob("*")]:
            path.chmod(0o555)
        who = {"user": NOBODY, "group": NOBODY, "extra_groups": []} if os.getuid() == 0 else {}
        (later,) = run.race(partial(_replay, folder, **who), warm_up=False)
        require("Compiling" not in later.answer, "a read-only cache was not used")
        yield waited("The next, by a user who can only read the compiled code", later, at_most=2)


ROWS = (usage, first_replay)
