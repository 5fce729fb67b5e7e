"""The engine with its defaults: every stage and detector."""

import math
import re
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numba
import numpy as np
import pyarrow as pa

from tests.benchmarks.speed import stream
from tests.benchmarks.speed.harness import Figure, duration, faster, require, timed
from tests.benchmarks.speed.stream import BIN_WIDTH, BINS, SETTINGS, START
from tocsin.engine import Engine
from tocsin_connectors.batch import EventBatch

FLOOR_KEYS = 100_000
FOCUS_KEYS = 200
FOCUS_THRESHOLD = 15.0
MANY_KEYS = 1_000_000
SETTLING_BINS = 100


def feed(engine, events):
    """Hand over batches as a source would, closing bins as time passes."""
    for batch in events.batches():
        engine.add(batch)
        engine.advance(int(batch.time[-1]))


def watch(events, settings=SETTINGS):
    engine = Engine(settings)
    feed(engine, events)
    engine.finish()
    return engine.status()


def _warm_up():
    watch(stream.simulate(10_000, 10))


def _require_all_seen(status, events):
    keys = np.count_nonzero(np.bincount(events.key))
    require(status.keys == keys, f"the engine holds {status.keys:,} keys of {keys:,}")
    require(status.bins_closed == BINS, f"the engine closed {status.bins_closed} bins of {BINS}")


def _name(events):
    return f"Engine, {len(events.time):,} events, {events.key.max() + 1:,} keys"


@numba.njit
def _floor_loop(times, keys):
    """The least that a detector of excitation could do: one exp and one log an event."""
    state, total = np.zeros((FLOOR_KEYS, 2)), 0.0
    for index in range(len(times)):
        key, now = keys[index], times[index]
        faded = state[key, 0] * math.exp(state[key, 1] - now)
        total += math.log(1.0 + faded)
        state[key, 0], state[key, 1] = faded + 1.0, now
    return total


def floor(run):
    events = stream.for_run(run)
    yield _against_floor(run, _name(events), events, SETTINGS)


def seasons(run):
    events = stream.seasonal(run.sized(stream.KEYS))
    yield _against_floor(run, "The same in hourly bins, with seasons", events, stream.HOURLY)


def _against_floor(run, work, events, settings):
    shares = (events.time - START) / (BINS * settings.bin_width)
    keys = np.random.default_rng(0).integers(0, FLOOR_KEYS, len(events.time))
    _warm_up()
    _floor_loop(shares[:10], keys[:10])
    ours, least = run.race(
        partial(watch, events, settings),
        partial(_floor_loop, shares, keys),
        repeats=5,
        warm_up=False,
    )
    _require_all_seen(ours.answer, events)
    rates = [len(keys) / timing.cpu / 1e6 for timing in (ours, least)]
    detail = "{:.2f} against {:.0f} million events a second".format(*rates)
    measure = "times the floor loop's CPU time"
    return Figure(work, measure, ours.cpu / least.cpu, at_most=15, detail=detail)


def _bin_counts(events):
    cells = events.key * BINS + (events.time - START) // BIN_WIDTH
    return np.bincount(cells, minlength=(events.key.max() + 1) * BINS).reshape(-1, BINS)


def _run_focus(counts):
    """Each detector is told its key's true rate, which is FOCuS's fastest form."""
    from changepoint_online import Focus, Poisson

    usual = Poisson(stream.EVENTS / stream.KEYS / BINS)
    for series in counts.tolist():
        detector = Focus(usual)
        for count in series:
            detector.update(count)
            if detector.statistic() > FOCUS_THRESHOLD:
                detector = Focus(usual)


def focus(run):
    events = stream.for_run(run)
    counts = _bin_counts(events)
    sample = counts[:FOCUS_KEYS]
    _warm_up()
    _run_focus(sample[:1])
    contenders = partial(watch, events), partial(_bin_counts, events), partial(_run_focus, sample)
    ours, binning, sampled = run.race(*contenders, repeats=3, warm_up=False)
    _require_all_seen(ours.answer, events)
    theirs = sampled._replace(cpu=binning.cpu + sampled.cpu * len(counts) / len(sample))
    remark = f"FOCuS is timed on {len(sample)} keys and scaled up"
    yield faster(_name(events), "one FOCuS a key", ours, theirs, 20, remark)


def growth(run):
    events, keys = run.sized(stream.EVENTS // 10), run.sized(stream.KEYS)
    sizes = {
        "events": (10 * events, keys),
        "keys": (events, 10 * keys),
        "events and keys": (10 * events, 10 * keys),
    }
    streams = [stream.simulate(*size) for size in [(events, keys), *sizes.values()]]
    _warm_up()
    small, *larger = run.race(*(partial(watch, each) for each in streams), repeats=1, warm_up=False)
    for name, large in zip(sizes, larger, strict=True):
        detail = f"{duration(large.cpu)} against {duration(small.cpu)}"
        measure = f"times the CPU time for ten times the {name}"
        yield Figure(_name(streams[0]), measure, large.cpu / small.cpu, at_most=12, detail=detail)


def measures(run):
    """The same rows as counts, as counts out of an exposure, and as values."""
    events, random = (
        stream.simulate(run.sized(stream.EVENTS // 5), run.sized(2000)),
        np.random.default_rng(0),
    )
    counts = 1 + random.poisson(5, len(events.time))
    columns = {
        "count": {"count": counts},
        "exposure": {"count": counts, "exposure": np.full(len(counts), 500.0)},
        "mean": {"value": counts / 7},
    }

    def watched(measure):
        engine = Engine(replace(SETTINGS, measure=measure))
        engine.add(EventBatch(events.time, (pa.array(events.key),), **columns[measure]))
        engine.finish()

    _warm_up()
    plain, *others = run.race(
        *(partial(watched, each) for each in columns), repeats=3, warm_up=False
    )
    for name, timing in zip(("an exposure", "a value"), others, strict=True):
        measure = f"times the CPU time of counts, with {name}"
        detail = f"{duration(timing.cpu)} against {duration(plain.cpu)}"
        yield Figure(_name(events), measure, timing.cpu / plain.cpu, at_most=1.5, detail=detail)


def causes(run):
    """The same events with two group columns, or with places spread over a city."""
    events, random = (
        stream.simulate(run.sized(stream.EVENTS // 5), run.sized(2000)),
        np.random.default_rng(0),
    )
    plain = EventBatch(events.time, (pa.array(events.key),))
    groups = {"rack": events.key // 20, "site": events.key // 400}
    north, east = np.array([41.85, -87.69])[:, None] + random.normal(0, 0.05, (2, len(plain)))
    cases = [
        (SETTINGS, plain),
        (
            replace(SETTINGS, group=tuple(groups)),
            replace(plain, fields={name: pa.array(at) for name, at in groups.items()}),
        ),
        (replace(SETTINGS, placed=True), replace(plain, latitude=north, longitude=east)),
    ]

    def watched(settings, batch):
        engine = Engine(settings)
        engine.add(batch)
        engine.finish()

    for settings, batch in cases:
        watched(settings, batch.take(slice(None, None, 200)))
    least, *others = run.race(
        *(partial(watched, *each) for each in cases), repeats=3, warm_up=False
    )
    for name, most, timing in zip(("two groups", "places"), (1.3, 10), others, strict=True):
        measure = f"times the plain CPU time, with {name}"
        detail = f"{duration(timing.cpu)} against {duration(least.cpu)}"
        yield Figure(_name(events), measure, timing.cpu / least.cpu, at_most=most, detail=detail)


def _hold(keys):
    """The keys held, their bytes of saved state, and this process's peak of resident bytes."""
    events = stream.simulate(3 * keys, keys, SETTLING_BINS)
    events.key[::3] = np.random.default_rng(0).permutation(keys)
    engine = Engine(SETTINGS)
    feed(engine, events)
    engine.finish()
    state = sum(array.nbytes for array in engine.snapshot().values())
    # getrusage would carry over the parent's peak.
    peak = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[1]
    return engine.status().keys, state, 1024 * int(peak)


def memory(run):
    keys = run.sized(MANY_KEYS)
    _warm_up()
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as fresh:
        held, state, peak = fresh.submit(_hold, keys).result()
    require(held == keys, f"the engine holds {held:,} keys of {keys:,}")
    work = f"Engine, {keys:,} keys"
    yield Figure(work, "bytes of state a key", state / keys, at_most=2000)
    yield Figure(work, "GB resident at the peak", peak / 1e9, at_most=3, detail="the whole process")


def _close(engine, batch, end):
    engine.add(batch)
    engine.advance(end)


def idle(run):
    """The idle keys have one event each, early on. Both engines then close the same bins."""
    active, sleepers = 1000, run.sized(MANY_KEYS)
    events = stream.simulate(active * stream.EVENTS // stream.KEYS, active)
    early = stream.simulate(sleepers, 1, bins=10, seed=1).time
    _warm_up()
    crowded, alone = (Engine(replace(SETTINGS, max_keys=sleepers + active)) for _ in range(2))
    crowded.add(EventBatch(early, (pa.array(active + np.arange(sleepers)),)))
    ends = START + BIN_WIDTH * np.arange(1, BINS + 1)
    cuts = np.searchsorted(events.time, ends[:-1])
    costs = []
    for time, key, end in zip(*(np.split(each, cuts) for each in events), ends, strict=True):
        work = partial(_close, batch=EventBatch(time, (pa.array(key),)), end=int(end))
        costs.append([timed(partial(work, engine)).cpu for engine in (crowded, alone)])
    require(crowded.status().keys == sleepers + active, "the engine forgot some idle keys")
    settled = np.array(costs[SETTLING_BINS:])
    slow, fast = settled.mean(axis=0)
    detail = (
        f"a mean of {duration(slow)} against {duration(fast)}; at worst {{}} against {{}}".format(
            *map(duration, settled.max(axis=0))
        )
    )
    work = f"Closing a bin of {active:,} keys beside {sleepers:,} idle ones"
    yield Figure(work, "times the CPU time without them", slow / fast, at_most=1.2, detail=detail)


ROWS = (floor, seasons, focus, growth, measures, causes, memory, idle)
