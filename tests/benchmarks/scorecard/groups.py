"""One cause, one incident: groups, stalls and explanations."""

import numpy as np
import pandas as pd

from tests.benchmarks.scorecard import operations
from tests.benchmarks.scorecard.run import prose, table
from tests.conftest import DATA
from tocsin import Monitor
from tocsin.units import HOUR, from_datetime
from tocsin_models.fleet import Fleet

NAMES = ("racks", "explanations", "flights")
SEEDS, START = 8, Fleet().start
RACKS, HOSTS, HOURS, BUDGET, ALLOWED = 15, 300, 60 * 24, "1/10d", 6
PLANTS = 20 * 24 + 61 * np.arange(RACKS)
COLUMNS = {
    "version": (0.03, 0.17, 0.8),
    "region": (0.15, 0.25, 0.6),
    "browser": (0.1, 0.2, 0.3, 0.4),
    "page": np.full(30, 1 / 30),
    "user": np.full(100_000, 1e-5),
}


def _events(random, counts):
    """A row for each event of these counts by hour and unit."""
    hours, units = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
    times = START + ((hours + random.random(len(hours))) * HOUR).astype(np.int64)
    return {"at": times.astype("M8[us]"), "host": units}


def racks(seed, change=None):
    """Events of hosts in racks. `change` alters the counts that would be usual."""
    random = np.random.default_rng(seed)
    day = np.exp(0.6 * np.cos(np.arange(HOURS) * np.pi / 12))
    rates = np.outer(day, random.lognormal(0, 0.7, HOSTS))
    counts = random.poisson(rates)
    events = _events(random, change(random, rates, counts) if change else counts)
    return events | {"rack": events["host"] // (HOSTS // RACKS)}


def _watch(events, **flags):
    return Monitor(time="at", key="host", bin="1h", false_alarms=BUDGET, **flags).replay(events)


def _near(incidents, start, hours=12):
    return [
        at for at in incidents if 0 < (from_datetime(at.fired_at) - START) / HOUR - start <= hours
    ]


def rack_trial(task):
    """With groups and without: the share of causes that are named, and incidents a cause."""
    name, seed = task
    size = HOSTS // RACKS
    factor, plants = {
        "1.8": (
            1.8,
            [
                (at, slice(size * n, size * n + size), {"rack": str(n)})
                for n, at in enumerate(PLANTS)
            ],
        ),
        "6": (
            6,
            [
                (at, slice(size * n, size * n + size), {"rack": str(n)})
                for n, at in enumerate(PLANTS)
            ],
        ),
        "host": (
            4,
            [(480 + 3 * n, n * 41 % HOSTS, {"host": str(n * 41 % HOSTS)}) for n in range(HOSTS)],
        ),
        "none": (1, []),
    }[name]

    def surge(random, rates, counts):
        for start, hosts, _ in plants:
            counts[start : start + 6, hosts] += random.poisson(
                (factor - 1) * rates[start : start + 6, hosts]
            )
        return counts

    events, figures = racks(seed, surge), []
    for found in (_watch(events, group="rack"), _watch(events)):
        near = [(_near(found, start), key) for start, _, key in plants]
        named = [any(each.key == key for each in own) for own, key in near]
        figures.append(
            (np.mean(named), np.mean([len(own) for own, _ in near])) if plants else (0, len(found))
        )
    return figures


def stall_trial(seed):
    """A rack's collector, or all of them, holds three hours of events and then sends them."""
    stalls = [(PLANTS[1], slice(20)), (PLANTS[6], slice(100, 120)), (PLANTS[11], slice(None))]

    def stall(_, __, counts):
        for start, hosts in stalls:
            counts[start + 3, hosts] += counts[start : start + 3, hosts].sum(axis=0)
            counts[start : start + 3, hosts] = 0
        return counts

    found = _watch(racks(seed, stall), group="rack")
    near = [_near(found, start) for start, _ in stalls]
    return np.mean([[any(each.flushed for each in own), len(own)] for own in near], axis=0)


def racks_part(run):
    seeds = run.seed_range(SEEDS)
    mean = {
        name: np.mean(run.map(rack_trial, [(name, seed) for seed in seeds], "racks"), axis=0)
        for name in ("none", "1.8", "6", "host")
    }
    rows = [["Nothing", *(f"{own[1]:.1f} incidents, of {ALLOWED} allowed" for own in mean["none"])]]
    for name in ("1.8", "6"):
        (named, pages), (_, plain) = mean[name]
        cells = f"the rack named in {named:.0%}; {pages:.2f} incidents", f"{plain:.2f} incidents"
        rows.append([f"One rack at {name} times for 6 h", *cells])
    rows.append(
        [
            "One host at 4 times for 6 h",
            *(f"the host named in {own[0]:.1%}" for own in mean["host"]),
        ]
    )
    said, pages = np.mean(run.map(stall_trial, seeds, "stalls"), axis=0)
    rows.append(
        [
            "A collector stalls for 3 h, then flushes",
            f"said so in {said:.0%}; {pages:.2f} incidents",
            "not run",
        ]
    )
    header = ["Planted", "With `--group rack`", "Without"]
    return [prose(RACKS_METHOD.format(seeds=len(seeds))), table(header, rows)]


def explanation_trial(task):
    """For each surge that fires: whether the first explanation is the true one, or is absent."""
    where, seed = dict(task[0]), task[1]
    random, starts = np.random.default_rng(seed), 200 + 100 * np.arange(3)
    extra = np.zeros((500, 1), np.int64)
    extra[np.add.outer(starts, np.arange(3))] = random.poisson(130, (3, 3, 1))
    parts = []
    for counts, fixed in ((random.poisson(260, (500, 1)), {}), (extra, where)):
        events = pd.DataFrame(_events(random, counts))
        for name, shares in COLUMNS.items():
            events[name] = (
                int(fixed[name])
                if name in fixed
                else random.choice(len(shares), len(events), p=shares)
            )
        parts.append(events)
    found = _watch(pd.concat(parts), explain=list(COLUMNS))
    firsts = [own[0].explanation[:1] for start in starts if (own := _near(found, start))]
    return [(first[0]["where"] if first else {}) == where for first in firsts]


def explanations_part(run):
    rows, seeds = [], run.seed_range(5 * SEEDS)
    for name, where in {
        "wholly on a version that is 3% of events": (("version", "0"),),
        "wholly on a pair of values, which are 17% and 15%": (("version", "1"), ("region", "0")),
        "spread evenly": (),
    }.items():
        right = np.concatenate(run.map(explanation_trial, [(where, at) for at in seeds], "explain"))
        rows.append(
            [name, "It is first" if where else "None is offered", f"{right.sum()} of {len(right)}"]
        )
    return [prose(EXPLANATIONS), table(["The surge is", "Right", "Of those that fire"], rows)]


def flights_part(_):
    columns = ["origin", "carrier"]
    flags = {"share": {"status": "cancelled"}, "key": columns, "group": columns, "explain": columns}
    monitor = Monitor(bin="1h", false_alarms="1/30d", **flags)
    found = monitor.replay(DATA / "ops" / "nyc_flights_2013_h1.csv.gz")
    rises = [each for each in found if each.direction == "up"]
    caught = sum(
        any(operations.answers(day, from_datetime(each.fired_at)) for each in rises)
        for day in operations.worst_days()
    )
    blizzard = sum("02-07" <= f"{each.fired_at:%m-%d}" <= "02-11" for each in found)
    april = [
        f"`{each.key}`: {each.summary}"
        for each in found
        if f"{each.fired_at:%m-%d}" in ("04-16", "04-17")
    ]
    figures = {"caught": caught, "count": len(found), "blizzard": blizzard}
    return [prose(FLIGHTS.format(april="; and ".join(april) or "nothing", **figures))]


def report(run):
    parts = ["## Groups and explanations"]
    for name in run.chosen(NAMES if DATA.is_dir() else NAMES[:2]):
        parts += {"racks": racks_part, "explanations": explanations_part, "flights": flights_part}[
            name
        ](run)
    return "\n\n".join(parts)


RACKS_METHOD = """
    A simulated fleet of 15 racks of 20 hosts, each with about an event an hour, over 60 days in
    hourly bins. Incidents are those that fire anywhere within 12 hours of a cause, false ones
    included. Figures are means over {seeds} seeds.
"""
EXPLANATIONS = """
    A simulated stream of 260 events an hour has five columns, one of them nearly unique. It rises
    by half for three hours.
"""
FLIGHTS = """
    New York's flights, with `--share status=cancelled`, a budget of 1/30d, and origin and carrier
    as `--key`, `--group` and `--explain`: {caught} of the 8 worst days are caught, in {count}
    incidents. {blizzard} of those fall in February's blizzard. On 16 April, when most cancellations
    were on the carriers AA and MQ, it reports {april}.
"""
