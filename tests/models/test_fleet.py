import doctest
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tocsin.units import DAY, HOUR, MINUTE
from tocsin_models import fleet as module
from tocsin_models.errors import DataError
from tocsin_models.fleet import (
    Fleet,
    Plant,
    Simulation,
    cascade,
    cluster,
    plant_each,
    surge,
    switching,
)

EVEN = Fleet(keys=100, bins=14 * 24, median_rate=4.0, rate_spread=0.0)


def test_the_example_runs():
    assert doctest.testmod(module) == (0, 4)


def test_a_seed_fixes_the_events():
    first, again, other = (Simulation(EVEN, seed).events() for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.time, again.time)
    np.testing.assert_array_equal(first.key, again.key)
    assert not np.array_equal(first.time[:100], other.time[:100])


@pytest.mark.parametrize(
    "options", [{}, {"daily": 1.0, "weekend": 0.5}, {"drift": 1.0}, {"lifetime": 100}]
)
def test_counts_are_poisson_around_the_expected_ones(options):
    simulation = Simulation(replace(EVEN, rate_spread=0.5, **options))
    counts, expected = simulation.counts(), simulation.expected()
    alive = expected > 0
    residuals = (counts - expected)[alive] / np.sqrt(expected[alive])
    assert not counts[~alive].any()
    assert residuals.mean() == pytest.approx(0, abs=0.04)
    assert residuals.var() == pytest.approx(1, abs=0.06)


def test_flat_times_are_uniform():
    times = Simulation(replace(EVEN, keys=5)).events().time
    assert stats.kstest(times % HOUR / HOUR, "uniform").pvalue > 0.01


def test_seasons_peak_in_the_afternoon_and_halve_at_weekends():
    week = Simulation(replace(EVEN, daily=1.0, weekend=0.5)).expected(0, 168)[:, 0].reshape(7, 24)
    np.testing.assert_allclose(week.mean(axis=1), [4, 4, 4, 4, 4, 2, 2])
    assert week[0, 14] / week[0, 2] == pytest.approx(np.e**2, rel=0.02)


@pytest.mark.parametrize(
    ("options", "variance", "correlation"),
    [
        ({"dispersion": 0.5}, 4 + 0.5 * 16, 0),
        ({"noise": 0.5}, 4 + np.expm1(0.25) * 16, 0),
        (
            {"day_noise": 0.5, "keys": 1000},
            4 + np.expm1(0.25) * 16,
            np.expm1(0.25) * 16 / 8.54 * 23 / 24,
        ),
        ({"wander": 0.3, "wander_bins": 5}, 4 + np.expm1(0.09) * 16, np.expm1(0.0737) * 16 / 5.5),
        ({"branching": 0.5, "lag": 1000.0}, 4 / (1 - 0.5) ** 2, 0),
    ],
)
def test_noise_keeps_the_mean_and_has_the_textbook_spread(options, variance, correlation):
    counts = Simulation(replace(EVEN, **options)).counts()
    assert counts.mean() == pytest.approx(4, rel=0.03)
    assert counts.var() == pytest.approx(variance, rel=0.06)
    next_bin = np.corrcoef(counts[1:].ravel(), counts[:-1].ravel())[0, 1]
    assert next_bin == pytest.approx(correlation, abs=0.03)


def test_slices_keep_their_order_and_lose_no_descendants(monkeypatch):
    monkeypatch.setattr(module, "_CELLS_PER_SLICE", 1)
    fleet = replace(EVEN, branching=0.5, lag=6 * HOUR, resolution=MINUTE, midnight_share=0.15)
    slices = list(Simulation(fleet).slices())
    assert [each.until for each in slices] == [fleet.start + day * DAY for day in range(1, 15)]
    for each in slices:
        assert each.until - DAY <= each.time[0] <= each.time[-1] < each.until
        assert (np.diff(each.time) >= 0).all()
    times = np.concatenate([each.time for each in slices[4:]])
    assert len(times) == pytest.approx(10 * 24 * 400, rel=0.02)
    assert not (times % MINUTE).any()
    assert (times % DAY == 0).mean() == pytest.approx(0.15, abs=0.01)


def test_keys_that_come_and_go_keep_a_steady_number_alive():
    alive = (Simulation(Fleet(keys=4000, bins=300, lifetime=100)).expected() > 0).sum(axis=1)
    np.testing.assert_allclose(alive, 1000, rtol=0.1)


def test_types_follow_their_shares():
    types = Simulation(replace(EVEN, type_shares=(1, 3))).events().type
    assert types.mean() == pytest.approx(0.75, abs=0.01)


@pytest.mark.parametrize(
    ("shape", "means"),
    [
        (surge(3, 2), [4, 12, 12, 4, 4, 4]),
        (surge(0, 3), [4, 0, 0, 0, 4, 4]),
        (switching(2, on=1, off=2, repeats=2), [4, 8, 4, 4, 8, 4]),
        (cascade(0.5, 2), [4, 8, 8, 4, 4, 4]),
        (cluster(10, MINUTE), [4, 14, 4, 4, 4, 4]),
    ],
)
def test_planted_shapes_change_their_own_bins_only(monkeypatch, shape, means):
    monkeypatch.setattr(module, "_CELLS_PER_SLICE", 7000)
    fleet = replace(EVEN, keys=1000, bins=30, lag=1000.0)
    plants = plant_each(fleet, shape, seed=0, after=5, margin=5)
    counts = Simulation(fleet, plants=plants).counts()
    around = [counts[plant.first_bin - 1 : plant.first_bin + 5, plant.key] for plant in plants]
    np.testing.assert_allclose(np.mean(around, axis=0), means, rtol=0.08)


def test_a_cluster_is_tight():
    fleet = replace(EVEN, median_rate=0.0)
    events = Simulation(fleet, plants=[Plant(7, 3, cluster(10, MINUTE))]).events()
    assert events.key.tolist() == [7] * 10
    assert np.ptp(events.time) < MINUTE


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Fleet(keys=0), "at least 1"),
        (lambda: Fleet(branching=1.0), "never die out"),
        (lambda: cascade(1.2, 3), "never die out"),
        (lambda: plant_each(EVEN, surge(2, 400), seed=0), "does not fit"),
        (lambda: Simulation(EVEN, plants=[Plant(100, 0, surge(2, 1))]), "use 0 to 99"),
    ],
)
def test_impossible_fleets_are_refused(build, message):
    with pytest.raises(DataError, match=message):
        build()
