"""What refits do for new keys in their first three days, on a fleet of unlike groups."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from tests.benchmarks.scorecard.alarms import Alarms
from tests.benchmarks.scorecard.run import prose, table
from tests.monitor.streams import settings_for
from tocsin.engine import Engine
from tocsin.engine.feedback import roster
from tocsin.refit_options import RefitConfig
from tocsin.refits.adoption import Prepared
from tocsin.refits.dmhp import DmhpStudy
from tocsin.refits.fitting import WorseError, refit
from tocsin.refits.study import Material
from tocsin.units import HOUR
from tocsin_connectors.batch import EventBatch
from tocsin_models.fleet import Fleet, Plant, Simulation, plant_each, surge

NAMES = ("newcomers",)
SEEDS, BUDGET, OLD, NEW, ARRIVAL = 24, "1/1d", 25, 15, 14 * 24
FLEET = Fleet(keys=OLD + NEW, bins=ARRIVAL + 72, median_rate=3, rate_spread=0.3, daily=1.0)
GROUPS = ((0.0, 0), (0.3, 8), (0.6, 16))  # the branching, and the hours by which the day is shifted
CONFIG = RefitConfig(model="dmhp", window="4d", max_clusters=4)
EVERY = {"No refits": None, "Refits every day": 24}


def _stream(seed, planted):
    times, keys, plants = [], [], []
    for number, (branching, hours) in enumerate(GROUPS):

        def day(times, hours=hours):
            return np.exp(np.cos((times / HOUR - hours) * np.pi / 12)) / np.i0(1)

        fleet = replace(FLEET, branching=branching, daily=0, profile=day)
        own_seed, first = seed * len(GROUPS) + number, number * fleet.keys
        own = plant_each(fleet, surge(4, 4), own_seed, ARRIVAL)[OLD:] if planted else []
        events = Simulation(fleet, own_seed, own).events()
        seen = (events.key < OLD) | (events.time >= fleet.time_of(ARRIVAL))
        times.append(events.time[seen])
        keys.append(events.key[seen] + first)
        plants += [Plant(first + plant.key, *plant[1:]) for plant in own]
    return EventBatch(np.concatenate(times), (pa.array(np.concatenate(keys)),)), plants


def _refit(engine, batch, seed, before):
    def history(start, end):
        return [batch.take((batch.time >= start) & (batch.time < end))]

    known = roster(engine.snapshot(), FLEET.bin_width)
    study = DmhpStudy(Material(CONFIG, FLEET.bin_width, seed, known, history))
    try:
        return refit(study, CONFIG.choices(), before)
    except WorseError:
        return before


def trial(task):
    """The new keys' false alarms with nothing planted, and the share of their plants caught."""
    seed, every = task
    figures = []
    for planted in (False, True):
        batch, plants = _stream(seed, planted)
        engine, changes, result = Engine(settings_for(FLEET, false_alarms=BUDGET)), [], None
        engine.add(batch)
        for bin in range(ARRIVAL - every // 2, FLEET.bins, every) if every else ():
            changes += engine.advance(FLEET.time_of(bin))
            result = _refit(engine, batch, seed, result)
            engine.steer(Prepared.of(result).priors)
        changes += engine.advance(FLEET.end)
        alarms = Alarms.of_incidents([at.incident for at in changes if at.kind == "fired"], FLEET)
        on_new = (alarms.key >= 0) & (alarms.key % FLEET.keys >= OLD)
        figures.append(np.isfinite(alarms.delays(plants, 1, 8)).mean() if planted else on_new.sum())
    return figures


def report(run):
    rows, seeds = [], run.seed_range(SEEDS)
    for name, every in EVERY.items():
        false, caught = np.mean(run.map(trial, [(at, every) for at in seeds], name), axis=0)
        rows.append([name, f"{false:.1f}", f"{caught:.0%}"])
    header = ["DMHP", "False alarms on new keys", "Caught"]
    return "\n\n".join(["## New keys", prose(METHOD.format(seeds=len(seeds))), table(header, rows)])


METHOD = """
    Three simulated groups of 25 keys have about 3 events an hour. Their daily peaks lie 8 hours
    apart, and their branching is 0, 0.3 and 0.6. After two weeks each group gains 15 keys, which
    are followed for three days. The budget allows 3 false alarms in that time, on all keys. In a
    second run each new key has 4 times its rate for 4 hours. Figures are means over {seeds} seeds.
"""
