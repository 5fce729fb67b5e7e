"""A simulated fleet with two planted cohorts, and refits of it that need no store."""

import json
from dataclasses import replace

import numpy as np
import pyarrow as pa

from tocsin.engine.feedback import Roster
from tocsin.refit_options import RefitConfig
from tocsin.refits.dmhp import DmhpStudy
from tocsin.refits.fitting import refit
from tocsin.refits.rkmeans import RkmeansStudy
from tocsin.refits.study import Material
from tocsin.units import DAY, HOUR
from tocsin_connectors.batch import EventBatch
from tocsin_models.fleet import Fleet, Plant, Simulation, surge

FLEET = Fleet(keys=20, bins=20 * 24, median_rate=0.4, rate_spread=0)


def day(number):
    return FLEET.start + round(number * DAY)


def group(name, seed, step=None, **fleet):
    """Errors of the keys NAME-0 and so on. `step` is the day and factor of a lasting change."""
    fleet = replace(FLEET, **fleet)
    plants = []
    if step:
        first = step[0] * 24
        plants = [
            Plant(key, first, surge(step[1], fleet.bins - first)) for key in range(fleet.keys)
        ]
    events = Simulation(fleet, seed, plants).events()
    return batch(events.time, [f"{name}-{key}" for key in events.key.tolist()])


def batch(times, keys, kind="error", load=None):
    loads = pa.nulls(len(keys), pa.string()) if load is None else pa.array(list(map(str, load)))
    return EventBatch(
        np.asarray(times, np.int64),
        (pa.array(keys, pa.string()),),
        pa.array([kind] * len(keys), pa.string()),
        fields={"load": loads},
    )


def lives(name, seed, keys, days, effect):
    """Each key boots with a load, and fails after about that many days, sooner by `effect`."""
    random = np.random.default_rng(seed)
    names, load = [f"{name}-{key}" for key in range(keys)], random.normal(size=keys).round(3)
    ages = days * (random.exponential(size=keys) / np.exp(effect * load)) ** (1 / 6)
    boots = batch(np.full(keys, day(0)), names, "boot", load)
    return EventBatch.concat([boots, batch(day(0) + ages * DAY, names, "failure")])


def messages(events):
    loads = events.fields["load"].to_pylist()
    rows = zip(
        events.time.tolist(), events.key[0].to_pylist(), events.type.to_pylist(), loads, strict=True
    )
    return [
        json.dumps(dict(zip(("ts", "service", "kind", "load"), row, strict=True))).encode()
        for row in rows
    ]


def material(batches, end=20, silent=(), incidents=(), **config):
    """As a monitor with hourly bins would leave it on that day."""
    events = EventBatch.concat(batches)

    def history(start, end):
        inside = events.take((events.time >= start) & (events.time < end))
        return [inside.take(rows) for rows in np.array_split(np.arange(len(inside)), 3)]

    known = Roster((pa.array(silent, pa.string()),), np.full(len(silent), day(0)), day(0), day(end))
    return Material(RefitConfig(**config), HOUR, 0, known, history, incidents)


def fit(batches, old=None, **options):
    given = material(batches, **options)
    study = {"dmhp": DmhpStudy, "rkmeans": RkmeansStudy}[given.config.model](given)
    return refit(study, given.config.choices(), old)


def by_group(result):
    """The cohort that holds at least nine tenths of each planted group, and little else."""
    found = {}
    for cohort in result.cohorts:
        names = [key.split("-")[0] for (key,) in cohort.members]
        name = max(names, key=names.count)
        assert name not in found, f"group {name} is split"
        assert names.count(name) >= 0.9 * len(names), f"cohort {cohort.id} is mixed"
        found[name] = cohort
    return found
