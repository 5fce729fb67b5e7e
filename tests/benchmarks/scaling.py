"""What shards cost, how fast they change hands, and whether they keep the budget.

    python -m tests.benchmarks.scaling [handover] [cpu] [budget]

Workers are processes on a real Kafka and PostgreSQL. Their CPU time is read from /proc.
"""

import os
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa

from tests.integration.workers import Workers, logged, owned, wait_until_spread
from tests.monitor.running import PATIENCE, START, message
from tests.servers.kafka import Kafka, KafkaBroker
from tests.servers.postgres import Postgres
from tests.servers.process import wait_until
from tocsin.cli.output import print_table
from tocsin.config import load_config
from tocsin.engine import Engine
from tocsin.service.sources import Piece, Read
from tocsin.settings import Settings
from tocsin.shards.partition import PartitionShard
from tocsin.shards.reports import Progress
from tocsin.shards.total import TotalShard
from tocsin.units import DAY, MINUTE, from_datetime
from tocsin_connectors.batch import EventBatch
from tocsin_connectors.store import Checkpoint, Store
from tocsin_models.fleet import Fleet, Simulation, plant_each, surge
from tocsin_models.online.rarity import TOTAL_SHARE

KEYS, BINS = 100_000, 80
MESSAGES, MESSAGE_KEYS, PARTITIONS = 600_000, 1200, 6


def timed(work):
    """CPU-seconds and seconds."""
    cpu, wall = time.process_time(), time.monotonic()
    work()
    return time.process_time() - cpu, time.monotonic() - wall


def one_bin(number, per_key):
    random = np.random.default_rng(number)
    keys = random.integers(0, KEYS, KEYS * per_key)
    times = START + number * MINUTE + np.sort(random.integers(0, MINUTE, len(keys)))
    batch = EventBatch(times, (pa.array(keys).cast(pa.string()),))
    return Read([0], pieces=[Piece(0, batch, np.arange(len(batch)))])


def fill_shard(workers, store):
    """Commit a shard of simulated keys, as a worker that had read them would have."""
    config = load_config(workers.site().config).monitors["errors"]
    shard = PartitionShard("errors", config, None, 1, Progress)
    for number in range(BINS):
        shard.feed(one_bin(number, 1), START)
        shard.take_unsaved()

    def commit(part, number, bookmark, snapshot=True):
        state = part.state() | {"bookmark": bookmark, "began_at": 0}
        arrays = part.memory.take_snapshot() if snapshot else part.memory.take_inputs()
        store.commit(Checkpoint("errors", state, arrays, extends=not snapshot, shard=number))

    commit(TotalShard("errors", config, None, 1), 0, {"until": START})
    commit(shard, 1, {"offsets": {}})
    stored = store.size()
    for number in range(BINS, BINS + 3):
        feeding, _ = timed(partial(shard.feed, one_bin(number, 6), START + DAY))
        _, inputs = timed(partial(commit, shard, 1, {"offsets": {}}, snapshot=False))
    _, replaying = timed(
        lambda: PartitionShard("errors", config, store.load("errors", 1), 1, Progress)
    )
    cpu, wall = timed(partial(commit, shard, 1, {"offsets": {}}))
    return [
        ("CPU-seconds for a bin of 100,000 keys with 6 events each, once decoded", feeding),
        ("seconds for a checkpoint of those 600,000 events", inputs),
        ("seconds to restore after a crash, replaying 1,800,000 events", replaying),
        ("bytes in PostgreSQL for each key", stored / KEYS),
        ("CPU-seconds for a snapshot in which all 100,000 keys have changed", cpu),
        ("seconds for it", wall),
    ]


def handover(new_workers, kafka):
    workers = new_workers(1)
    with Store(workers.state) as store, ExitStack() as running:
        rows = fill_shard(workers, store)
        old, new = workers.site(), workers.site()
        leaving = running.enter_context(old.process())
        wait_until_spread([old], 2)
        coming = running.enter_context(new.process())
        new.wait_ready()
        before = cpu_of([coming])
        leaving.terminate()
        leaving.wait()
        wait_until(lambda: "0" in owned(new), "the restore", PATIENCE)
        restoring = cpu_of([coming]) - before
        late = START + (BINS + 5) * MINUTE
        kafka.produce(workers.topic, [message(late, key) for key in range(100)])

        def committed():
            saved = store.load("errors", 1, with_arrays=False)
            return saved.state["bookmark"]["offsets"].get("0") and saved

        saved = wait_until(committed, "the new owner's commit", PATIENCE)
    gained = next(at for at in logged(new, "shard_gained") if at["shard"] == "0")
    assigned = datetime.fromisoformat(gained["time"]).timestamp() - gained["seconds"]
    return [
        *rows,
        ("seconds from assignment until that shard is restored", gained["seconds"]),
        ("CPU-seconds of the new owner until then", restoring),
        ("seconds until a new process begins its first commit", saved.saved_at / 1e6 - assigned),
    ]


def cpu_of(processes):
    stats = [
        Path(f"/proc/{at.pid}/stat").read_text().rpartition(")")[2].split() for at in processes
    ]
    return sum(int(stat[11]) + int(stat[12]) for stat in stats) / os.sysconf("SC_CLK_TCK")


def cpu(new_workers, kafka):
    """One worker and two read the same topic at the same time, into stores of their own."""
    one, two = new_workers(PARTITIONS), new_workers(PARTITIONS)
    source = {"kafka": kafka.address, "topic": one.topic, "group": two.topic}
    supervisors = {one: [one.site()], two: [two.site(source=source), two.site(source=source)]}
    fleet = Fleet(MESSAGE_KEYS, 3 + MESSAGES // MESSAGE_KEYS // 5, MINUTE, START, 5, 0)
    events = Simulation(fleet, 1).events()
    rows, warming = np.arange(len(events.time)), np.searchsorted(events.time, fleet.time_of(3))
    with ExitStack() as running:
        processes = {
            at: [running.enter_context(s.process()) for s in supervisors[at]] for at in supervisors
        }
        for sites in supervisors.values():
            wait_until_spread(sites, PARTITIONS + 1)
        one.send(events, rows[:warming])
        for workers in supervisors:
            workers.wait_for_watermark(fleet.time_of(2))
        started = {at: cpu_of(processes[at]) for at in supervisors}
        time.sleep(10)
        idle = (cpu_of(processes[one]) - started[one]) / 10
        before, spent = {}, {}
        one.send(
            events,
            rows[warming:],
            lambda: before.update({at: cpu_of(processes[at]) for at in supervisors}),
        )

        def all_done():
            for workers in supervisors.keys() - spent.keys():
                reports = workers.reports().values()
                if sum(report["committed"]["events"] for report in reports) == len(rows):
                    spent[workers] = cpu_of(processes[workers]) - before[workers]
            return len(spent) == 2

        wait_until(all_done, "the events", PATIENCE)
    return [
        ("CPU-seconds for a worker to start", started[one]),
        ("cores for an idle worker with 6 partitions", idle),
        ("messages for each CPU-second of one worker", (len(rows) - warming) / spent[one]),
        ("CPU of two workers over that of one", spent[two] / spent[one]),
    ]


def fired_in(fleet, events, settings, partitions):
    batch = EventBatch(events.time, (pa.array(events.key).cast(pa.string()),))
    changes, sums = [], Counter()
    for partition in range(partitions):
        engine = Engine(settings, budget_share=1 / partitions, tallied=partitions > 1)
        engine.add(batch.take(events.key % partitions == partition))
        changes += engine.advance(fleet.end)
        sums.update(dict(engine.take_tallies()))
    total = Engine(replace(settings, key=()), budget_share=TOTAL_SHARE)
    counts = np.round(list(sums.values())).astype(np.int64)
    total.add(EventBatch(np.array(list(sums), np.int64), count=counts))
    return [at.incident for at in changes + total.advance(fleet.end) if at.kind == "fired"]


def budget(*_):
    """Engines alone, on 120 simulated keys for a year, with a budget of 1/7d."""
    fleet = Fleet(120, 364 * 24, daily=1.0, weekend=0.6)
    settings = Settings("errors", ("service",), "1h", "1/7d")
    plants = plant_each(fleet, surge(3.0, 6), seed=1, after=28 * 24)
    quiet, troubled = Simulation(fleet, 1).events(), Simulation(fleet, 2, plants).events()
    rows = []
    for partitions in (1, PARTITIONS):
        fired = {
            (int(at.key["service"]), (from_datetime(at.fired_at) - fleet.start) // fleet.bin_width)
            for at in fired_in(fleet, troubled, settings, partitions)
            if at.key
        }
        found = [any((at.key, at.first_bin + n) in fired for n in range(1, 9)) for at in plants]
        false = len(fired_in(fleet, quiet, settings, partitions))
        rows += [(f"false alarms of 52 allowed, in {partitions} shards", false)]
        rows += [(f"share of threefold surges found, in {partitions} shards", np.mean(found))]
    return rows


def main():
    known = {part.__name__: part for part in (handover, cpu, budget)}
    parts = [known[name] for name in sys.argv[1:] or known]
    with ExitStack() as running:
        folder = Path(running.enter_context(tempfile.TemporaryDirectory()))
        address = os.environ.get("TOCSIN_TEST_KAFKA")
        kafka = Kafka(address) if address else running.enter_context(KafkaBroker(folder / "kafka"))
        postgres = running.enter_context(Postgres(fsync=True))

        def new_workers(partitions):
            return Workers(folder, kafka, postgres, partitions, {"worker_timeout": "30s"})

        for part in parts:
            rows = [
                (what, f"{value:,.{0 if value > 99 else 2}f}")
                for what, value in part(new_workers, kafka)
            ]
            print_table([part.__name__, ""], rows)
            sys.stdout.flush()


if __name__ == "__main__":
    main()
