"""Each online detector beside a slow, obvious twin."""

import math
from itertools import combinations, pairwise

import numpy as np
import pytest
from scipy import stats

from tests.models.online.driving import Driver, poisson_bins
from tocsin_models.online import spacings, tails
from tocsin_models.online.detectors import bernstein, hawkes, rate, scd
from tocsin_models.scd.moments import poisson_moments

EXACT = 1e15  # degrees of freedom


def seasonal(bins, mean):
    return mean * np.exp(0.5 * np.sin(np.arange(bins) / 4))


def with_surge(expected, factor, start, length):
    rates = expected.copy()
    rates[start : start + length] *= factor
    return rates


def test_scd_scores_the_count_in_bins_that_follow_busy_ones():
    expected = seasonal(150, 3)
    bins = poisson_bins(with_surge(expected, 2.5, 80, 15), seed=1)
    counts, driver, found = np.array([len(each) for each in bins]), Driver(scd.DETECTOR), []
    for now, times in enumerate(bins):
        switched = [
            index
            for index in range(max(now - scd.TERMS + 1, 1), now + 1)
            for before in [slice(max(index - scd.WINDOW, 0), index)]
            if counts[before].sum() >= scd.LEVEL * expected[before].sum()
        ]
        twin = tails.rise(float(counts[switched].sum()), expected[switched].sum(), 1.0, EXACT)
        found.append(driver.visit(times, expected[now])[0].score)
        assert found[-1] == pytest.approx(twin, rel=1e-4)
    assert max(found) > 15


def test_scd_by_the_paper_uses_the_closed_form_normal_law():
    bins = poisson_bins(with_surge(np.ones(120), 3, 60, 20), seed=2)
    counts, driver = np.array([len(each) for each in bins]), Driver(scd.DETECTOR, paper=True)
    level = math.ceil(scd.LEVEL * scd.WINDOW)
    mean, variance = poisson_moments(1.0, scd.WINDOW, level)
    found = [driver.visit(times, 1.0)[0].score for times in bins]
    for now in range(65, 95):
        terms = range(now - scd.TERMS + 1, now + 1)
        statistic = sum(counts[i] for i in terms if counts[i - scd.WINDOW : i].sum() >= level)
        z = (statistic - scd.TERMS * mean) / math.sqrt(scd.TERMS * variance)
        assert found[now] == pytest.approx(-stats.norm.logsf(z), rel=1e-6)


def best_breaks(values, count):
    """By trying every set of breaks."""

    def squares(breaks):
        parts = [values[start:end] for start, end in pairwise((0, *breaks, len(values)))]
        if min(map(len, parts)) < bernstein.SHORTEST:
            return math.inf
        return sum(np.var(part) * len(part) for part in parts)

    inner = range(bernstein.SHORTEST, len(values) - bernstein.SHORTEST + 1)
    return min(combinations(inner, count), key=squares)


def clustered_stream(seed, size):
    expected = seasonal(60, 2)
    bins = poisson_bins(expected, seed)
    burst = 0.4 + np.random.default_rng(seed).random(size) / 10
    bins[-1] = np.sort(np.append(bins[-1], burst))
    before = np.append(0, np.cumsum(expected))
    rescaled = np.concatenate([before[i] + times * expected[i] for i, times in enumerate(bins)])
    gaps = np.maximum(np.diff(rescaled)[-spacings.WINDOW :], bernstein.FINEST * expected[-1])
    return expected, bins, gaps


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_bernstein_scores_the_best_segment_between_least_squares_breaks(seed):
    expected, bins, gaps = clustered_stream(seed, 10)
    driver = Driver(bernstein.DETECTOR)
    score = [driver.visit(*each)[0].score for each in zip(bins, expected, strict=True)][-1]
    twin = max(
        tails.rise(float(end - start), gaps[start:end].sum(), 1.0, EXACT)
        for count in range(bernstein.BREAKS + 1)
        for start, end in pairwise((0, *best_breaks(np.cbrt(gaps), count), len(gaps)))
        if end > len(gaps) - len(bins[-1])
    )
    assert score == pytest.approx(twin - bernstein.CHOICE_COST, rel=1e-4)
    assert score > 10


@pytest.mark.parametrize("seed", [1, 2])
def test_the_gate_lets_through_every_cluster_that_could_count(seed):
    expected = seasonal(3000, 2)
    bins = poisson_bins(expected * np.random.default_rng(seed).gamma(8, 1 / 8, 3000), seed)
    gated, always = Driver(bernstein.DETECTOR), Driver(bernstein.DETECTOR)
    scores = []
    for each in zip(bins, expected, strict=True):
        always.key.bernstein_lead[:] = 1e6
        scores.append([driver.visit(*each)[0].score for driver in (gated, always)])
    found, twin = np.array(scores).T
    counts = twin >= bernstein.GATE - bernstein.CHOICE_COST
    assert counts.sum() > 20
    np.testing.assert_array_equal(found[counts], twin[counts])
    assert np.mean(found == twin) < 0.99


def test_bernstein_by_the_paper_breaks_alternate_events_and_bounds_the_others():
    expected, bins, gaps = clustered_stream(4, 24)
    driver = Driver(bernstein.DETECTOR, paper=True)
    score = [driver.visit(*each)[0].score for each in zip(bins, expected, strict=True)][-1]
    times = np.append(0, np.cumsum(gaps))
    training, testing = np.diff(times[1::2]), np.diff(times[2::2]) / 2
    twin = max(
        (end - start) * shortfall**2 / (2 + 2 * shortfall / 3)
        for count in range(bernstein.BREAKS + 1)
        for start, end in pairwise((0, *best_breaks(training, count), len(training)))
        for shortfall in [max(1 - testing[start:end].mean(), 0)]
    )
    assert score == pytest.approx(twin, rel=1e-4)
    assert score > -math.log(0.05)


def test_the_hawkes_intensity_equals_the_direct_sum():
    bins, driver = poisson_bins([0.7] * 300, seed=5), Driver(hawkes.DETECTOR)
    branching = np.array([0.25, 0.5])
    driver.shared.hawkes_peer_branching[:] = branching
    times = np.concatenate([index + each for index, each in enumerate(bins)])
    for index, each in enumerate(bins):
        driver.visit(each, 0.7)
        lags = index + 1.3 - times[times < index + 1]
        kernels = [decay * np.exp(-decay * lags).sum() for decay in hawkes.DECAYS]
        incremental = hawkes.intensity(driver.key, 0.7, 0.3)
        assert incremental == pytest.approx(0.7 * 0.25 + branching @ kernels, rel=1e-9)


def test_hawkes_scores_the_greatest_likelihood_ratio_over_all_onsets():
    bins = poisson_bins([1] * 30 + [7] * 2, seed=6)
    driver = Driver(hawkes.DETECTOR)
    score = [driver.visit(each, 1.0)[0].score for each in bins][-1]
    times = np.concatenate([index + each for index, each in enumerate(bins)])

    def ratio(decay, first, last):
        logs = sum(
            math.log1p(hawkes.EXTRA_BRANCHING * decay * np.exp(-decay * (time - times[:i])).sum())
            for i, time in enumerate(times)
            if first <= i <= last
        )
        faded = np.exp(-decay * np.maximum(times[[[first], [last]]] - times, 0)).sum(axis=1)
        return logs - hawkes.EXTRA_BRANCHING * (faded[0] - faded[1])

    ends = np.flatnonzero(times >= len(bins) - 1)
    twin = max(ratio(d, i, j) for d in hawkes.DECAYS for j in ends for i in range(j + 1))
    assert score == pytest.approx(twin, rel=1e-9)


@pytest.mark.parametrize(("factor", "length"), [(8, 1), (3, 6), (1.5, 60), (0, 8), (0.5, 40)])
def test_rate_comes_close_to_trying_every_onset(factor, length):
    expected = seasonal(100 + length, 4)
    bins = poisson_bins(with_surge(expected, factor, 100, length), seed=7)
    driver = Driver(rate.DETECTOR)
    cases = [driver.visit(*each, level=4) for each in zip(bins, expected, strict=True)][-1]
    counts = np.cumsum([len(each) for each in bins][::-1])
    means = np.cumsum(expected[::-1])
    if factor > 1:
        score, exact = cases[0].score, -stats.poisson.logsf(counts - 1, means).min()
    else:
        score, exact = cases[1].score, -stats.poisson.logcdf(counts, means).min()
    assert exact > 10
    assert 0.9 * exact <= score <= exact + 0.2


@pytest.mark.parametrize(("expected", "spread"), [(0.02, 1), (3, 1), (500, 1), (3, 4), (0.5, 20)])
def test_the_tail_of_a_rise_is_that_of_the_generalised_poisson_law(expected, spread):
    counts = np.arange(20_000)
    base, growth = expected / math.sqrt(spread), 1 - 1 / math.sqrt(spread)
    means = base + growth * counts
    tail = np.cumsum((base / means * stats.poisson.pmf(counts, means))[::-1])[::-1]
    rare = np.flatnonzero((tail < math.exp(-7)) & (tail > math.exp(-25)))
    scores = [tails.rise(float(count), float(expected), float(spread), EXACT) for count in rare]
    np.testing.assert_allclose(scores, -np.log(tail[rare]), atol=0.1 if spread == 1 else 0.3)
