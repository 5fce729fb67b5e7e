"""How long a user waits for the command, by the clock."""

import os
import shutil
import subprocess
import tempfile
from functools import partial
from importlib.resources import files
from pathlib import Path

from tests.benchmarks.speed import stream
from tests.benchmarks.speed.harness import TOCSIN, require, timed, waited
from tests.benchmarks.speed.replay import output_of, write_csv

PACKAGES = ("tocsin", "tocsin_connectors", "tocsin_models")
# Without its capabilities, root is bound by file modes like anyone else.
UNPRIVILEGED = ["setpriv", "--bounding-set=-all", "--inh-caps=-all"] if os.getuid() == 0 else []


def usage(run):
    (timing,) = run.race(partial(output_of, TOCSIN, "--help"), repeats=9)
    yield waited("`tocsin --help`", timing, at_most=0.3)


def _replay(folder):
    """What a replay with the packages in `folder`, which is also home, says on standard error."""
    environment = {"PATH": os.environ["PATH"], "PYTHONPATH": folder, "HOME": folder}
    command = [TOCSIN, "replay", folder / "small.csv", "--time", "ts", "--key", "key"]
    done = subprocess.run(UNPRIVILEGED + command, capture_output=True, text=True, env=environment)
    require(done.returncode == 0, done.stderr[-300:])
    return done.stderr


def first_replay(run):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for package in PACKAGES:
            fresh = shutil.ignore_patterns("__pycache__")
            shutil.copytree(files(package), folder / package, ignore=fresh)
        write_csv(stream.simulate(events=10_000, keys=10), folder / "small.csv")
        first = timed(partial(_replay, folder))
        require("Compiling" in first.answer, "the first replay did not say that it compiles")
        yield waited("Replay of 10,000 events, the first ever", first, at_most=40)

        for path in [folder, *folder.rglob("*")]:
            path.chmod(0o555)
        probe = subprocess.run([*UNPRIVILEGED, "touch", folder / "probe"], capture_output=True)
        require(probe.returncode, "the install is still writable")
        (later,) = run.race(partial(_replay, folder), warm_up=False)
        require("Compiling" not in later.answer, "a read-only cache was not used")
        yield waited("The next, with the install and home read-only", later, at_most=2)


ROWS = (usage, first_replay)
