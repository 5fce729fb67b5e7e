"""What a DMHP refit's cohorts do for the Hawkes detector of new and sparse keys."""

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
from tocsin.refits.fitting import refit
from tocsin.refits.study import Material
from tocsin.settings import DETECTORS
from tocsin.units import DAY
from tocsin_connectors.batch import EventBatch
from tocsin_models.fleet import Fleet, Plant, Simulation, cascade, plant_each

NAMES = ("feedback",)
SEEDS = 10
BUDGET = "1/1d"
ARRIVAL, REFITS, WITHIN = 21 * 24, (21 * 24, 23 * 24), 14
FLEET = Fleet(keys=30, bins=28 * 24, median_rate=0.5, rate_spread=0.3, daily=0.8)
BURSTY = 0.5
# Each group's fleet, and the bin in which its keys appear.
GROUPS = {
    "new, calm": (FLEET, ARRIVAL),
    "new, bursty": (replace(FLEET, branching=BURSTY), ARRIVAL),
    "sparse, calm": (replace(FLEET, median_rate=0.1), 0),
    "sparse, bursty": (replace(FLEET, median_rate=0.1, branching=BURSTY), 0),
    "busy, calm": (FLEET, 0),
    "busy, bursty": (replace(FLEET, branching=BURSTY), 0),
}
CHOICES = {"all": DETECTORS, "hawkes": ("hawkes",)}
CONFIG = RefitConfig(model="dmhp", max_clusters=6)


def _stream(seed, planted):
    times, keys, plants = [], [], []
    for number, (fleet, arrival) in enumerate(GROUPS.values()):
        own_seed, first = seed * len(GROUPS) + number, number * fleet.keys
        own = plant_each(fleet, cascade(0.9, 12), own_seed, ARRIVAL + 6, 2) if planted else []
        events = Simulation(fleet, own_seed, own).events()
        seen = events.time >= fleet.time_of(arrival)
        times.append(events.time[seen])
        keys.append(events.key[seen] + first)
        plants += [Plant(first + plant.key, *plant[1:]) for plant in own]
    return EventBatch(np.concatenate(times), (pa.array(np.concatenate(keys)),)), plants


def _priors(engine, batch, seed):
    def history(start, end):
        return [batch.take((batch.time >= start) & (batch.time < end))]

    known = roster(engine.snapshot(), FLEET.bin_width)
    study = DmhpStudy(Material(CONFIG, FLEET.bin_width, seed, known, history))
    return Prepared.of(refit(study, CONFIG.choices(), None)).priors


def _branching_errors(engine):
    """For each group, the mean square error of its keys' branching."""
    snapshot = engine.snapshot()
    groups = np.array(roster(snapshot, FLEET.bin_width).keys[0].to_pylist(), int) // FLEET.keys
    truth = np.array([fleet.branching for fleet, _ in GROUPS.values()])[groups]
    errors = (snapshot["hawkes.series"]["kernels"]["branching"][1:].sum(axis=1) - truth) ** 2
    return np.bincount(groups, errors) / np.bincount(groups)


def trial(seed):
    """By detectors and feedback: each group's false alarms, catches and error of branching."""
    results, priors = {}, {}
    for planted in (False, True):
        batch, plants = _stream(seed, planted)
        for name, steered in ((name, steered) for name in CHOICES for steered in (False, True)):
            engine = Engine(settings_for(FLEET, false_alarms=BUDGET, detectors=CHOICES[name]))
            engine.add(batch)
            changes = []
            for bin in REFITS:
                changes += engine.advance(FLEET.time_of(bin))
                # Nothing is planted before the first refit, so the twins share it.
                if (case := (bin, planted and bin > ARRIVAL)) not in priors:
                    priors[case] = _priors(engine, batch, seed)
                if steered:
                    engine.steer(priors[case])
            errors = _branching_errors(engine)
            changes += engine.advance(FLEET.end)
            fired = [change.incident for change in changes if change.kind == "fired"]
            alarms, result = (
                Alarms.of_incidents(fired, FLEET),
                results.setdefault((name, steered), {}),
            )
            if planted:
                caught = np.isfinite(alarms.delays(plants, 1, WITHIN))
                result["caught"] = caught.reshape(len(GROUPS), -1).sum(axis=1)
            else:
                keys = alarms.key[(alarms.bin >= ARRIVAL) & (alarms.key >= 0)]
                result["false"] = np.bincount(keys // FLEET.keys, minlength=len(GROUPS))
                result["error"] = errors
    return results


def report(run):
    seeds = run.seed_range(SEEDS)
    results = run.map(trial, list(seeds), "cohorts")

    def total(name, steered, field):
        return sum(each[name, steered][field] for each in results)

    def pair(name, field, group, show):
        return ", ".join(show(total(name, steered, field)[group]) for steered in (False, True))

    cells = {"false": str, "caught": lambda count: f"{count / len(seeds) / FLEET.keys:.0%}"}
    rows = [
        [
            title,
            pair("all", "error", group, lambda squares: f"{np.sqrt(squares / len(seeds)):.2f}"),
            *(pair(name, field, group, cells[field]) for name in CHOICES for field in cells),
        ]
        for group, title in enumerate(GROUPS)
    ]
    header = ["Keys", "Error of branching", "False alarms", "Caught"]
    header += ["False alarms, `hawkes` alone", "Caught, `hawkes` alone"]
    allowed = len(seeds) * (FLEET.end - FLEET.time_of(ARRIVAL)) // DAY
    counts = f"""
        Each cell is without feedback, then with it, on the same events. Seeds: {len(seeds)}, so
        {len(seeds) * FLEET.keys} cascades in each row. False alarms are summed over the null twins,
        where the budget allows {allowed} in all.
    """
    return "\n\n".join(["## Cohort feedback", prose(METHOD), table(header, rows), prose(counts)])


METHOD = f"""
    Six groups of {FLEET.keys} keys have a daily rhythm and hourly bins, and the budget is {BUDGET}.
    Sparse keys have about 2.4 events a day, and the others 12. In bursty keys it is usual for an
    event to set off {BURSTY} more. New keys appear after 21 days, and DMHP is refitted then and two
    days later. In that fourth week each key has one cascade, 12 hours at a branching of 0.9, which
    is caught if it fires within {WITHIN} hours. The error of the detector's branching is the root
    mean square just after the second refit.
"""
