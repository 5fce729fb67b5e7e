"""Three laws that hold whatever a key's past: never deaf, never nagging, and any bin will do."""

from dataclasses import replace

import numpy as np
import pytest

from tests.benchmarks.scorecard.alarms import Alarms
from tests.benchmarks.scorecard.verdicts import operator_of, with_verdicts
from tests.monitor.streams import final_incidents, settings_for, to_batch
from tocsin.engine import Engine
from tocsin.settings import Settings
from tocsin.units import HOUR, MINUTE, format_span
from tocsin_connectors.batch import EventBatch
from tocsin_models.fleet import Fleet, Simulation, plant_each, surge

START = Fleet().start


def changes(counts, width, budget, verdict_of=None):
    """The bin, the kind and the direction of each change, for one series."""
    times = START + width * np.arange(len(counts))
    engine = Engine(Settings(bin=format_span(width), false_alarms=budget), traced=True)
    batch, end = EventBatch(times, count=counts), int(times[-1]) + width
    return [
        ((change.trace["start"][-1] - START) // width - 1, change.kind, change.incident.direction)
        for change in with_verdicts(engine, batch, end, verdict_of)
    ]


def spiky(random, bins):
    return (random.random(bins) < 1 / random.choice([10, 30, 200])) * 20 * random.pareto(1.2, bins)


def stormy(random, bins):
    storms = np.convolve(spiky(random, bins) / 5, np.ones(random.integers(3, 40)))
    return storms[:bins]


def wandering(random, bins):
    return np.exp(np.convolve(random.normal(0, 0.15, bins), 0.97 ** np.arange(200))[:bins])


def shifted(random, bins):
    return np.repeat(random.choice([0, 0.2, 1, 8], 6), bins // 6 + 1)[:bins]


def scheduled(random, bins):
    return 30.0 * (np.arange(bins) % random.integers(3, 100) == 2)


PASTS = [spiky, stormy, wandering, shifted, scheduled, lambda random, bins: np.zeros(bins)]


def operator(seed, judged):
    """Calls whatever has fired so far expected, and is wrong one time in ten."""
    random = np.random.default_rng([seed, 1])
    return (lambda _: "real" if random.random() < 0.1 else "expected") if judged else None


# The last two follow a shift that has just become the level, and come within a storm.
@pytest.mark.parametrize("judged", [False, True])
@pytest.mark.parametrize("seed", [*range(108), 117, 259])
def test_a_rise_ten_times_the_largest_before_fires_or_escalates(seed, judged):
    past, budget = PASTS[seed % 6], ("1/3d", "1/30d", "1/10y")[seed // 6 % 3]
    random = np.random.default_rng(seed)
    bins, level, length = (
        random.integers(100, 1500),
        random.choice([0.3, 5, 300]),
        random.integers(1, 7),
    )
    counts = random.poisson(level * (1 + past(random, bins + length)))
    counts[0] += 1
    # The largest earlier rise is the most that any stretch of that length held, and at least 5.
    largest = max(np.convolve(counts[:bins], np.ones(length, int)).max(), 5)
    counts[bins:] += 10 * largest // length
    told = changes(counts, HOUR, budget, operator(seed, judged))
    assert any(bin >= bins and kind != "resolved" and way == "up" for bin, kind, way in told)


@pytest.mark.parametrize("judged", [False, True])
@pytest.mark.parametrize("seed", range(60))
def test_what_recurs_fires_at_most_four_times_and_then_its_absence_fires(seed, judged):
    width = (MINUTE, 5 * MINUTE, HOUR)[seed % 3]
    random = np.random.default_rng(seed)
    period, length = int(np.exp(random.uniform(np.log(5), np.log(400)))), random.integers(1, 3)
    level, first = random.choice([0.5, 5, 50]), random.integers(1, 600)
    starts = first + period * np.arange(max(12, 300 // period + 4))
    means = np.full(starts[-1] + length + 2, level)
    means[np.add.outer(starts[:-1], np.arange(length))] += random.uniform(3, 10) * (level + 20)
    counts = random.poisson(means)
    counts[0] += 1
    fired = [
        (bin, way)
        for bin, kind, way in changes(counts, width, "1/10y", operator(seed, judged))
        if kind == "fired"
    ]
    assert sum(bin < starts[-1] for bin, _ in fired) <= 4
    assert any(bin >= starts[-1] and way == "down" for bin, way in fired)


@pytest.mark.parametrize(("daily", "judged"), [(0.0, False), (1.0, False), (1.0, True)])
def test_the_same_triplings_are_caught_as_often_in_short_bins_as_in_long(daily, judged):
    fleet, caught = Fleet(keys=300, bins=30 * 24, daily=daily), {HOUR: [], 5 * MINUTE: []}
    for seed in range(3):
        plants = plant_each(fleet, surge(3, 6), seed, after=15 * 24, margin=12)
        batch = to_batch(Simulation(fleet, seed, plants).events())
        for width, answers in caught.items():
            chosen = settings_for(replace(fleet, bin_width=width), false_alarms="1/10d")
            verdict_of = operator_of(fleet, plants, seed, 0.1) if judged else None
            found = final_incidents(with_verdicts(Engine(chosen), batch, fleet.end, verdict_of))
            answers += np.isfinite(Alarms.of_incidents(found, fleet).delays(plants, 1, 12)).tolist()
    assert np.mean(caught[HOUR]) > 0.45
    assert np.mean(caught[5 * MINUTE]) == pytest.approx(np.mean(caught[HOUR]), abs=0.05)
