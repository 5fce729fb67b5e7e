"""What verdicts teach, when they come a day late."""

from dataclasses import replace

import numpy as np

from tests.benchmarks.scorecard import operations
from tests.benchmarks.scorecard.alarms import Alarms
from tests.benchmarks.scorecard.run import prose, table
from tests.conftest import DATA
from tests.monitor.streams import settings_for, to_batch
from tocsin.engine import Engine
from tocsin.settings import Settings
from tocsin.units import DAY, SECOND, format_span, from_datetime
from tocsin_connectors.batch import EventBatch
from tocsin_models.fleet import Fleet, Simulation, plant_each, surge

NAMES = ("taught", "mistaught")
SEEDS, BUDGET, ALLOWED = 8, "1/10d", 9
FLEET = Fleet(keys=200, bins=90 * 24, daily=1.0)


def with_verdicts(engine, batch, end, verdict_of):
    """The changes. Each incident gets `verdict_of(incident)`, if any, a day after it fires."""
    engine.add(batch)
    if verdict_of is None:
        return engine.advance(end)
    changes, latest, waiting = [], {}, []
    step = max(DAY // 8, engine.settings.bin_width)
    for now in [*range(int(batch.time[0]), end, step), end]:
        for change in engine.advance(now):
            changes.append(change)
            latest[change.incident.id] = change.incident
            waiting += [change.incident] * (change.kind == "fired")
        while waiting and from_datetime(waiting[0].fired_at) + DAY <= now:
            incident = latest[waiting.pop(0).id]
            if verdict := verdict_of(incident):
                engine.teach(incident, verdict)
    return changes


def cloud_tally(task):
    name, whole, bins, taught = task
    times, numbers, step, windows = operations.cloud_series(whole)[name]
    settings = Settings(bin=format_span(step), false_alarms=f"1/{bins * step // SECOND}s")
    batch = EventBatch(times, count=np.nan_to_num(numbers))
    if not whole:
        settings, batch = replace(settings, measure="mean"), EventBatch(times, value=numbers)

    def verdict_of(incident):
        first = from_datetime(incident.fired_at) - step
        last = from_datetime(incident.resolved_at) if incident.resolved_at else first + DAY
        real = any(a - step <= last and first <= b + 3 * step for a, b in windows)
        return taught and ("real" if real else "expected")

    changes = with_verdicts(Engine(settings), batch, int(times[-1]) + step, verdict_of)
    fired = [from_datetime(at.incident.fired_at) - step for at in changes if at.kind == "fired"]
    return operations.tally(name, fired)


def taught(run):
    rows = []
    for bins in operations.CLOUD_BUDGETS:
        rows.append([f"{bins:,} bins"])
        for kinds in ([True, False], [True], [False]):
            names = [(name, whole) for whole in kinds for name in operations.cloud_series(whole)]
            tasks = ([(*name, bins, each) for name in names] for each in (False, True))
            scores = (operations.f1(run.map(cloud_tally, each, "verdicts"))[-1] for each in tasks)
            rows[-1].append(", ".join(scores))
    header = ["One false alarm in", "All 33 series", "The 10 counts", "The 23 values"]
    return [prose(CLOUD), table(header, rows)]


def operator_of(fleet, plants, seed, wrong):
    """Knows which incidents are of plants, but says the opposite of a share of them."""
    starts = {str(plant.key): fleet.time_of(plant.first_bin) for plant in plants}
    random = np.random.default_rng(seed)

    def verdict_of(incident):
        start = starts.get(next(iter(incident.key.values()), None), 0)
        real = 0 < from_datetime(incident.fired_at) - start <= DAY / 2
        return "real" if real != (random.random() < wrong) else "expected"

    return verdict_of


def fleet_trial(task):
    """False alarms with nothing planted, and the share of plants that are caught."""
    seed, wrong = task
    figures = []
    for plants in ([], plant_each(FLEET, surge(3, 6), seed, after=30 * 24, margin=12)):
        verdict_of = None if wrong is None else operator_of(FLEET, plants, seed, wrong)
        engine = Engine(settings_for(FLEET, false_alarms=BUDGET))
        batch = to_batch(Simulation(FLEET, seed, plants).events())
        changes = with_verdicts(engine, batch, FLEET.end, verdict_of)
        fired = [change.incident for change in changes if change.kind == "fired"]
        delays = Alarms.of_incidents(fired, FLEET).delays(plants, 1, 12) if plants else None
        figures.append(np.isfinite(delays).mean() if plants else len(fired))
    return figures


def mistaught(run):
    rows, seeds = [], run.seed_range(SEEDS)
    for name, wrong in {"None": None, "All right": 0.0, "One in ten wrong": 0.1}.items():
        false, caught = np.mean(run.map(fleet_trial, [(at, wrong) for at in seeds], name), axis=0)
        rows.append([name, f"{false:.1f} / {ALLOWED}", f"{caught:.0%}"])
    return [prose(FLEETS), table(["Verdicts", "False / allowed", "Caught"], rows)]


def report(run):
    names = run.chosen(NAMES if DATA.is_dir() else NAMES[1:])
    parts = (
        text for name in names for text in {"taught": taught, "mistaught": mistaught}[name](run)
    )
    return "\n\n".join(["## Verdicts", *parts])


CLOUD = """
    Each incident on the cloud series gets a verdict a day after it fires: `real` if it overlaps a
    labelled window, and else `expected`. A cell is F1 without verdicts, and then with them.
    These series were in view while the effect of verdicts was tuned.
"""
FLEETS = """
    A simulated fleet of 200 keys with a daily rhythm. In a second run each key triples for 6 hours.
"""
