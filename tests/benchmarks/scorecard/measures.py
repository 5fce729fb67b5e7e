"""Counts that are judged against what explains them, and numbers that are no counts."""

from datetime import timedelta
from tempfile import NamedTemporaryFile

import numpy as np
import pandas as pd

from tests.benchmarks.scorecard import operations
from tests.benchmarks.scorecard.plain import Z_SETTINGS, z_score_alarms
from tests.benchmarks.scorecard.run import prose, table
from tests.conftest import DATA
from tocsin import Monitor
from tocsin.calendars import holidays_in
from tocsin.units import HOUR, SECOND, format_span, from_datetime
from tocsin_models.fleet import Fleet

SEEDS, START = 8, Fleet().start
KEYS, HOURS, FIRST_PLANT, BUDGET = 30, 60 * 24, 20 * 24, "1/15d"
ALLOWED = 4


def _frame(**columns):
    """A row for each hour and key."""
    hours, keys = np.indices((HOURS, KEYS))
    times = (START + HOUR * hours).astype("M8[us]")
    return pd.DataFrame(
        {name: each.ravel() for name, each in {"at": times, "key": keys, **columns}.items()}
    )


def _planted(random, factor, hours):
    """A factor for each hour and key, and the hour in which each key's plant begins."""
    factors, starts = np.ones((HOURS, KEYS)), random.integers(FIRST_PLANT, HOURS - 24, KEYS)
    for key, start in enumerate(starts):
        factors[start : start + hours, key] = factor
    return factors, starts


def _levels(random, median):
    day = np.exp(0.6 * np.cos(np.arange(HOURS) * np.pi / 12))
    return median * np.outer(day, random.lognormal(0, 0.5, KEYS))


def errors_in_traffic(random, factors):
    traffic = _levels(random, 3000)
    for start, key in zip(*np.nonzero(random.random(traffic.shape) < 1 / 200), strict=True):
        traffic[start : start + random.integers(1, 12), key] *= random.uniform(2, 10)
    requests = random.poisson(traffic)
    errors = random.binomial(requests, 0.01 * factors)
    return _frame(errors=errors, requests=requests), {"count": "errors", "exposure": "requests"}


def scraped_counters(random, factors):
    levels, frames = _levels(random, 10), []
    for size in (0.2, 1, 3):
        totals = np.cumsum(random.poisson(size * levels * factors), axis=0)
        for hour, key in zip(*np.nonzero(random.random(totals.shape) < 1 / 500), strict=True):
            totals[hour:, key] -= totals[hour, key]
        frame = _frame(total=totals)
        frames.append(frame[random.random(len(frame)) > 0.02])
    return pd.concat(frames), {"counter": "total"}


def patchy_counts(random, factors):
    counts = random.poisson(_levels(random, 30) * factors).astype(float)
    counts[random.random(counts.shape) < 0.05] = np.nan
    for start, key in zip(*np.nonzero(random.random(counts.shape) < 1 / 500), strict=True):
        counts[start : start + 12, key] = -1
    return _frame(n=counts), {"count": "n"}


def plain_counts(random, factors, **flags):
    return _frame(n=random.poisson(_levels(random, 3) * factors)), {"count": "n", **flags}


def rises_only(random, factors):
    return plain_counts(random, factors, direction="up")


FLEETS = {
    "exposure": (errors_in_traffic, "1% of requests fail; traffic surges tenfold", 2, 4),
    "counter": (scraped_counters, "3 counters a key; resets; 2% of scrapes missed", 2, 4),
    "unknown": (patchy_counts, "5% of counts are blank, and half days are -1", 2, 4),
    "both": (plain_counts, "3 events an hour, watched in both directions", 2.5, 6),
    "up": (rises_only, "the same with `--direction up`", 2.5, 6),
}  # fmt: skip
NAMES = (*FLEETS, "shares", "values", "holidays", "calendar", "months")


def trial(task):
    """False alarms with nothing planted, and the share of plants that are caught."""
    name, seed = task
    draw, _, factor, hours = FLEETS[name]
    factors, starts = _planted(np.random.default_rng([seed, 1]), factor, hours)

    def incidents(factors):
        rows, flags = draw(np.random.default_rng(seed), factors)
        return Monitor(time="at", key="key", bin="1h", false_alarms=BUDGET, **flags).replay(rows)

    delays = [
        (
            each.key["key"],
            (from_datetime(each.fired_at) - START) // HOUR - starts[int(each.key["key"])],
        )
        for each in incidents(factors)
        if each.key and each.direction == "up"
    ]
    return len(incidents(1.0)), len({key for key, delay in delays if 0 < delay <= 2 * hours}) / KEYS


def cancelled_shares(key):
    monitor = Monitor(share={"status": "cancelled"}, key=key, bin="1h", false_alarms="1/30d")
    return monitor.replay(DATA / "ops" / "nyc_flights_2013_h1.csv.gz")


def shares(run):
    rows, keys, days = [], [("origin",), ("carrier",), ()], operations.worst_days()
    for key, found in zip(keys, run.map(cancelled_shares, keys, "shares"), strict=True):
        rises = [each for each in found if each.direction == "up"]
        caught = sum(
            any(operations.answers(day, from_datetime(each.fired_at)) for each in rises)
            for day in days
        )
        largest = max(rises, key=lambda each: each.observed).summary.split(" is usual")[0]
        rows.append([key[0] if key else "nothing", caught, len(found), f"{largest} is usual"])
    return [
        prose(SHARES),
        table(["Keyed by", "Worst days caught", "Incidents", "The largest"], rows),
    ]


def value_tally(task):
    name, bins = task
    times, values, step, _ = operations.cloud_series(whole=False)[name]
    budget = f"1/{bins * step // SECOND}s"
    monitor = Monitor(time="at", value="value", bin=format_span(step), false_alarms=budget)
    found = monitor.replay({"at": times.astype("M8[us]"), "value": values})
    fired = [from_datetime(each.fired_at - timedelta(microseconds=step)) for each in found]
    return operations.tally(name, fired)


def values(run):
    series, rows = operations.cloud_series(whole=False), []
    for bins in operations.CLOUD_BUDGETS:
        tallies = run.map(value_tally, [(name, bins) for name in series], "values")
        rows.append([f"Tocsin, one false alarm in {bins:,} bins", *operations.f1(tallies)])
    rules = [
        operations.f1(
            [
                operations.tally(name, times[z_score_alarms(numbers, *setting)])
                for name, (times, numbers, *_) in series.items()
            ]
        )
        for setting in Z_SETTINGS
    ]
    best = max(rules, key=lambda row: row[-1])
    rows.append([f"the best of {len(rules)} z-scores, in hindsight", *best])
    header = ["Method", "Windows found", "Missed", "False alarms", "F1"]
    return [prose(VALUES.format(series=len(series))), table(header, rows)]


def births(seed):
    """Without a seed the births as they were. With one, a day a year is lowered by a fifth."""
    rows = pd.read_csv(DATA / "calendar" / "us_births_1969_1988.csv", parse_dates=["date"])
    dates, lowered = rows["date"].dt.date, []
    known = np.array(
        [day for year in range(1969, 1990) for day in holidays_in("US", year)], "M8[D]"
    )
    apart = abs(dates.to_numpy("M8[D]")[:, None] - known).min(axis=1).astype(int)
    if seed is not None:
        random = np.random.default_rng(seed)
        for year in range(1972, 1989):
            lowered.append(
                random.choice(np.flatnonzero((rows["date"].dt.year == year) & (apart > 3)))
            )
        rows.loc[lowered, "births"] = rows.loc[lowered, "births"] * 4 // 5
    found = Monitor(time="date", count="births", holidays="US").replay(rows)
    fired = [(each.fired_at.date() - dates[0]).days - 1 for each in found]
    drops = {day for day, each in zip(fired, found, strict=True) if each.direction == "down"}
    return len(found), int((apart[fired] <= 2).sum()), len(drops & set(lowered)), len(lowered)


def holidays(run):
    (count, near, *_), *planted = run.map(births, [None, *run.seed_range(SEEDS)], "holidays")
    caught, plants = np.sum(planted, axis=0)[2:]
    return [prose(HOLIDAYS.format(count=count, near=near, caught=caught, plants=plants))]


def calendar_trial(seed):
    """Every key triples in a sale each twelfth day, and one is patched and silent each fifth."""
    factors, rows = np.ones((HOURS, KEYS)), ["start,end,name,action,key"]
    sales, patches = range(9 * 24 + 8, HOURS, 12 * 24), range(4 * 24 + 1, HOURS, 5 * 24)
    spans = [(hour, "sale,learn,") for hour in sales] + [(hour, "patch,mute,0") for hour in patches]
    for hour, cells in spans:
        factors[hour : hour + 10] *= 3 if "sale" in cells else np.arange(KEYS) > 0
        rows.append(
            "{},{},{}".format(*(START + HOUR * np.array([hour, hour + 10])).astype("M8[us]"), cells)
        )
    random = np.random.default_rng(seed)
    counts = _frame(n=random.poisson(_levels(random, 10) * factors))
    with NamedTemporaryFile("w", suffix=".csv") as file:
        print(*rows, sep="\n", file=file, flush=True)
        flags = {"time": "at", "key": "key", "count": "n", "calendar": file.name}
        found = Monitor(false_alarms=BUDGET, **flags).replay(counts)
    fired = [((from_datetime(each.fired_at) - START) // HOUR, each.key) for each in found]
    in_sales = sum(0 < at - hour <= 10 for at, _ in fired for hour in sales[2:])
    muted = sum(
        0 < at - hour <= 10 and key == {"key": "0"} for at, key in fired for hour in patches
    )
    return len(found), in_sales, muted


def calendar(run):
    seeds = run.seed_range(SEEDS)
    found, sales, muted = np.sum(run.map(calendar_trial, seeds, "calendar"), axis=0)
    figures = {"found": found / len(seeds), "sales": sales, "times": 3 * len(seeds), "muted": muted}
    return [prose(CALENDAR.format(**figures))]


def months_trial(seed):
    edges = np.arange("1990-01", "2020-02", dtype="M8[M]").astype("M8[D]")
    counts = np.random.default_rng(seed).poisson(1000 * np.diff(edges).astype(int))
    monitor = Monitor(time="month", count="n", bin="1mo", false_alarms="1/3650d")
    return len(monitor.replay({"month": edges[:-1], "n": counts}))


def months(run):
    found = np.mean(run.map(months_trial, run.seed_range(SEEDS), "months"))
    return [prose(MONTHS.format(found=found))]


def report(run):
    rows, seeds = [], run.seed_range(SEEDS)
    for name in run.chosen(FLEETS):
        _, usual, factor, hours = FLEETS[name]
        false, caught = np.mean(run.map(trial, [(name, seed) for seed in seeds], name), axis=0)
        planted = f"{factor} times for {hours} h"
        rows.append([name, usual, f"{false:.1f} / {ALLOWED}", planted, f"{caught:.0%}"])
    header = ["Fleet", "What is usual", "False / allowed", "Planted", "Caught"]
    parts = ["## Exposures, values, counters and holidays"]
    if rows:
        parts += [prose(METHOD.format(seeds=len(seeds))), table(header, rows)]
    for name in run.chosen(("calendar", "months")):
        parts += {"calendar": calendar, "months": months}[name](run)
    for name in run.chosen(("shares", "values", "holidays")) if DATA.is_dir() else ():
        parts += {"shares": shares, "values": values, "holidays": holidays}[name](run)
    return "\n\n".join(parts)


METHOD = """
    Simulated fleets of 30 keys with a daily rhythm, over 60 days in hourly bins. False alarms are
    counted with nothing planted. Power is measured on a second run, with one plant on each key.
    Figures are means over {seeds} seeds.
"""
CALENDAR = """
    The same fleet with `--calendar`: all keys triple in a sale every twelfth day, and one is muted
    and silent every fifth. There are {found:.1f} incidents where 4 are allowed. From the third sale
    on, {sales} fall in {times} sales, and {muted} on the muted key in its spans.
"""
MONTHS = """
    Thirty simulated years of 1,000 events a day, with `--bin 1mo`, give {found:.1f} incidents where
    3 are allowed.
"""
SHARES = """
    The flights of the section on operations, with `--share status=cancelled --bin 1h` and a budget
    of 1/30d.
"""
VALUES = """
    The {series} cloud series that are not whole numbers, with `--value`, scored as the others are.
    They were in view while values were tuned.
"""
HOLIDAYS = """
    Daily births in the United States from 1969 to 1988, with `--holidays US` and the default
    budget, which allows 20 false alarms. There are {count} incidents, {near} of them within two
    days of a holiday. With one ordinary day a year lowered by a fifth, from the fourth year on,
    {caught} of {plants} such days fire.
"""
