"""The service when it saves many keys, and when it has nothing to do."""

import os
import tempfile
import time
from itertools import count
from pathlib import Path

import numpy as np

from tests.benchmarks.speed import live, stream
from tests.benchmarks.speed.harness import Figure, duration, require
from tests.integration.workers import KeyedStream, Workers
from tests.monitor.running import PATIENCE, BatchSource, Site
from tests.servers.postgres import Postgres
from tests.servers.process import wait_until

KEYS, SNAPSHOTS, IDLE_SECONDS = 100_000, 5, 30


class _TimedSource(BatchSource):
    """Notes how long its reader stays away."""

    def __init__(self, batches):
        super().__init__(batches)
        self.absences, self._left_at = [], time.perf_counter()

    def read(self, paused):
        self.absences.append(time.perf_counter() - self._left_at)
        read = super().read(paused)
        self._left_at = time.perf_counter()
        return read


def snapshot(run):
    """A mute forces a snapshot, and all keys have changed before each."""
    keys, held_up, written = run.sized(KEYS), [], []
    events, waiting = stream.simulate(30 * keys, keys, 60), []
    parts = events.batches(len(events.time) // SNAPSHOTS)
    source = _TimedSource(waiting.pop(0) if waiting else None for _ in count())
    with tempfile.TemporaryDirectory() as folder:
        site, sent = Site(Path(folder)), 0
        site.configure({"writable": True}, key="key", retention={"history": "0s"})
        with site.service(open_source=lambda *_: source) as service:
            for part in parts:
                waiting.append(part)
                sent += len(part)
                wait_until(
                    lambda n=sent: service.views()[0].committed.events == n, "reading", PATIENCE
                )
                before, source.absences = service.views()[0].committed.mutes, []
                site.post("/api/mutes", {"key": {"key": "none"}, "duration": "1d"})
                wait_until(
                    lambda n=before: service.views()[0].committed.mutes > n,
                    "the snapshot",
                    PATIENCE,
                )
                time.sleep(0.2)
                held_up.append(max(source.absences))
                written.append(service.views()[0].checkpoint_seconds)
            require(service.views()[0].committed.engine.keys == keys, "keys are missing")
    detail = f"at worst {duration(max(held_up))}; writing takes {duration(np.median(written))}"
    work = f"A snapshot of {keys:,} keys"
    yield Figure(work, "seconds that reading waits", np.median(held_up), at_most=0.2, detail=detail)


def _cpu_seconds(pid):
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def idle(run):
    with tempfile.TemporaryDirectory() as name, live.broker() as kafka, Postgres() as postgres:
        events, top = KeyedStream(), {"worker_timeout": "30s"}
        workers = Workers(Path(name), kafka, postgres, top=top, idle_after=None)
        workers.send(events, events.rows())
        with workers.site().process() as process:
            workers.wait_for_all_sent()
            time.sleep(IDLE_SECONDS / 2)
            before = _cpu_seconds(process.pid)
            time.sleep(IDLE_SECONDS)
            used = _cpu_seconds(process.pid) - before
    work = f"An idle worker with {workers.partitions} partitions and the total"
    yield Figure(work, "of a core", used / IDLE_SECONDS, at_most=0.03)


ROWS = (snapshot, idle)
