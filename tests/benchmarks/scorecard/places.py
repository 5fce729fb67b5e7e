"""Clusters in space and time: assaults in Chicago, and Japan's earthquakes."""

import time
from functools import cache

import numpy as np
import pandas as pd

from tests.benchmarks.scorecard.permutation_scan import STUDY_DAYS, Scan
from tests.benchmarks.scorecard.run import prose, table
from tests.conftest import DATA
from tocsin import Monitor

NAMES = ("assaults", "shuffled", "quakes")
SEEDS, PLANTS, BUDGET, DAYS = 3, 40, "1/90d", 1461
FIRST, KM = pd.Timestamp("2016-01-01"), np.array([111.2, 111.2 * np.cos(np.radians(41.85))])
PLACE = ["latitude", "longitude"]
QUAKES = {
    "Tokachi": ("2003-09-25T19:50Z", 41.815, 143.910),
    "Tohoku": ("2011-03-11T05:46Z", 38.297, 142.373),
    "Kumamoto": ("2016-04-14T12:26Z", 32.788, 130.704),
}


@cache
def assaults(seed):
    """The rows, and the day and row of each plant. With no seed nothing is planted."""
    rows = pd.read_csv(DATA / "crime" / "chicago_assault_places_2016_2019.csv.gz", parse_dates=[0])
    rows, plants, parts = rows.dropna(subset=PLACE), [], []
    random = np.random.default_rng(seed)
    for day in 200 + 31 * np.arange(PLANTS * (seed is not None)):
        at = rows.iloc[random.integers(len(rows))]
        offsets = 0.3 * np.sqrt(random.random(15)) * np.exp(2j * np.pi * random.random(15))
        points = at[PLACE].to_numpy(float) + np.column_stack([offsets.real, offsets.imag]) / KM
        dates = FIRST + pd.to_timedelta(day + 3 * random.random(15), "D").floor("min")
        parts.append(
            pd.DataFrame(points.round(3), columns=PLACE).assign(date=dates, district=at["district"])
        )
        plants.append((day, at))
    return pd.concat([rows, *parts]).sort_values("date"), plants


def _watch(rows, budget=BUDGET, **flags):
    return Monitor(time="date", bin="1d", false_alarms=budget, **flags).replay(rows)


def _day(incident):
    """The last one that it used."""
    return (incident.fired_at.date() - FIRST.date()).days - 1


def _is_near(point, at):
    return np.linalg.norm(point - at[PLACE].to_numpy(float) * KM) <= 1


def by_place(seed):
    rows, plants = assaults(seed)
    areas = [at for at in _watch(rows, place=PLACE) if at.area]
    centres = [(_day(at), np.array([at.area["lat"], at.area["lon"]]) * KM) for at in areas]
    found = [
        [0 <= then - day < 5 and _is_near(point, at) for then, point in centres]
        for day, at in plants
    ]
    return sum(then >= STUDY_DAYS for then, _ in centres), sum(map(any, found)), int(np.sum(found))


def by_district(task):
    seed, budget = task
    rows, plants = assaults(seed)
    found = [at for at in _watch(rows, budget, key="district", direction="up") if at.key]
    caught = sum(
        any(
            0 <= _day(each) - day < 5 and float(each.key["district"]) == at["district"]
            for each in found
        )
        for day, at in plants
    )
    return sum(_day(each) >= STUDY_DAYS for each in found), caught


@cache
def _scan(seed):
    rows, _ = assaults(seed)
    return Scan((rows["date"] - FIRST).dt.days.to_numpy(), rows[PLACE].to_numpy() * KM)


def twin_looks(task):
    seed, days = task
    return [_scan(seed).look(day, 99) for day in days]


def twin_power(run, seeds, allowed):
    """Its threshold gives as many alarms as Tocsin's. Those within 2 km and a week are one."""
    parts = [(None, range(day, min(day + 100, DAYS))) for day in range(STUDY_DAYS, DAYS, 100)]
    looks = [look for part in run.map(twin_looks, parts, "twin") for look in part]
    peaks = [
        height
        for day, (point, height) in enumerate(looks)
        if not any(
            other > height and np.linalg.norm(point - place) < 2
            for place, other in looks[max(day - 7, 0) : day + 8]
        )
    ]
    bar, caught = sorted(peaks, reverse=True)[allowed], 0
    for seed in seeds:
        plants = assaults(seed)[1]
        tasks = [(seed, range(day, day + 5)) for day, _ in plants]
        for (_, at), own in zip(plants, run.map(twin_looks, tasks, "twin"), strict=True):
            caught += any(height > bar and _is_near(point, at) for point, height in own)
    return caught


def _seconds(work):
    began = time.process_time()
    work()
    return time.process_time() - began


def assaults_part(run):
    seeds = run.seed_range(SEEDS)
    (alarms, *_), *planted = run.map(by_place, [None, *seeds], "places")
    _, caught, incidents = np.sum(planted, axis=0)
    budgets = [f"1/{days}d" for days in (365, 180, 90, 60, 45, 30, 20, 10)]
    calm = [count for count, _ in run.map(by_district, [(None, at) for at in budgets], "districts")]
    count, budget = next(each for each in zip(calm, budgets, strict=True) if each[0] >= alarms)
    keyed = sum(
        each[1] for each in run.map(by_district, [(at, budget) for at in seeds], "districts")
    )
    twin_looks((None, [STUDY_DAYS]))
    by_place(None)
    ours = _seconds(lambda: _watch(assaults(None)[0], place=PLACE))
    twin = (
        _seconds(lambda: [_scan(None).look(day, 999) for day in range(200, 210)])
        * (DAYS - STUDY_DAYS)
        / 10
    )
    plants = PLANTS * len(seeds)
    rows = [
        ["`--place`", alarms, f"{caught / plants:.0%}", f"{ours:.1f}"],
        ["`--key district --direction up`", count, f"{keyed / plants:.0%}", ""],
        [
            "The permutation scan",
            alarms,
            f"{twin_power(run, seeds, alarms) / plants:.0%}",
            f"{twin:.0f}",
        ],
    ]
    header = ["Method", "Alarms with nothing planted", "Plants found", "CPU seconds"]
    return [prose(ASSAULTS.format(plants=plants, each=incidents / caught)), table(header, rows)]


def shuffled_trial(seed):
    rows = assaults(None)[0]
    places = np.random.default_rng(seed).permutation(rows[PLACE].to_numpy())
    found = _watch(rows.assign(latitude=places[:, 0], longitude=places[:, 1]), place=PLACE)
    return sum(at.area is not None for at in found), len(found)


def shuffled_part(run):
    areas, every = np.mean(run.map(shuffled_trial, run.seed_range(2 * SEEDS), "shuffled"), axis=0)
    return [prose(SHUFFLED.format(areas=areas, every=every))]


def quakes_part(_):
    found = Monitor(time="time", place=PLACE).replay(
        DATA / "quakes" / "usgs_japan_m45_2000_2026.csv"
    )
    areas, rows = [at for at in found if at.area], []
    for name, (stamp, north, east) in QUAKES.items():
        hours = [(at.fired_at - pd.Timestamp(stamp)).total_seconds() / 3600 for at in areas]
        wait, at = next(each for each in zip(hours, areas, strict=True) if each[0] > 0)
        apart = 111.2 * np.hypot(
            at.area["lat"] - north, (at.area["lon"] - east) * np.cos(np.radians(north))
        )
        rows.append([name, f"{wait:.0f} h", f"{apart:.0f} km", f"{at.area['radius_km']:g} km"])
    header = ["Earthquake", "The next area fires after", "From the epicentre", "Radius"]
    return [prose(JAPAN.format(count=len(found), areas=len(areas))), table(header, rows)]


def report(run):
    parts = {"assaults": assaults_part, "shuffled": shuffled_part, "quakes": quakes_part}
    return "\n\n".join(
        ["## Places", *(text for name in run.chosen(NAMES) for text in parts[name](run))]
    )


ASSAULTS = """
    Chicago's aggravated assaults of 2016 to 2019, in daily bins with a budget of 1/90d. Each of
    {plants} simulated plants adds 15 events in 3 days, within 300 m of a random assault. It is
    found by an alarm within 5 days and 1 km, or on its district. A plant that Tocsin finds gives
    {each:.2f} incidents.

    The slow twin is Kulldorff's prospective space-time permutation scan, compiled. It has 99
    replicates a day for its power, and is timed on ten days with the usual 999. Its threshold and
    the districts' budget are set, in hindsight, to give at least as many alarms as `--place`.
"""
SHUFFLED = """
    Real assaults do cluster. With their places shuffled, {areas:.1f} areas fire, and {every:.1f}
    incidents in all, where 16 are allowed.
"""
JAPAN = """
    Japan's earthquakes of magnitude 4.5 and more, from the USGS, 2000 to 2026, with `--place` and
    the defaults: daily bins, and 26 false alarms allowed. There are {count} incidents, {areas} of
    them of areas.
"""
