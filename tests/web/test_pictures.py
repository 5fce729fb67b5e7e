"""What the charts are given to draw, against slow and obvious twins."""

import numpy as np
import pytest
from scipy import stats

from tocsin.web import blocks, traces
from tocsin.web.pictures.hawkes import counts_in_bins, picture
from tocsin.web.pictures.rkmeans import mean_cumulative
from tocsin_models.hawkes import Hawkes, simulate_hawkes
from tocsin_models.hawkes.fitted import Fitted
from tocsin_models.sequences import as_sequences


@pytest.mark.parametrize("spread", [1.0, 1.3, 40.0])
def test_the_usual_range_holds_the_central_99_percent(spread):
    means = np.array([0, 1e-4, 0.02, 0.7, 6.2, 480, 2e6])
    law = stats.poisson(means)
    if spread > 1:
        law = stats.nbinom(np.maximum(means, 1e-9) / (spread - 1), 1 / spread)
    low, high = traces.usual_range(means, np.full(len(means), spread))
    np.testing.assert_allclose([low, high], law.ppf([[0.005], [0.995]]), rtol=1e-5)


def trace(first, observed):
    start = list(range(first, first + len(observed) + 1))
    same = dict.fromkeys(("observed", "intensity"), observed)
    usual = dict.fromkeys(("expected", "spread"), [1.0] * len(observed))
    reason = ["below_floor" if count == 3 else None for count in observed]
    lists = {"start": start, "evidence": {"rate": observed}, "reason": reason, "muted": []}
    return lists | same | usual


def test_traces_from_before_and_after_a_restart_fill_each_other_in():
    joined = traces.merged([trace(2, [None, None, 5, 6]), trace(0, [1, 2, 3])])
    assert joined == trace(0, [1, 2, 3, None, 5, 6])


def test_traces_with_a_hole_between_them_give_the_newer():
    assert traces.merged([trace(0, [1, 2]), trace(5, [7, 8])]) == trace(5, [7, 8])


def test_the_drawn_intensity_is_the_integral_of_the_fitted_one():
    times = simulate_hawkes(1.0, 0.5, 2.0, end=300, random_state=1).times
    model = Hawkes().fit(times, start=0, end=300)
    edges = np.linspace(0, 310, 32)
    fitted = Fitted.from_dict(model.to_dict()["fitted"])
    observed, background, triggered = counts_in_bins(fitted, {"time": times[::-1]}, edges)
    ends = np.minimum(edges, 300)
    spent = [(1 - np.exp(-model.decay_ * (end - times[times < end]))).sum() for end in ends]
    assert model.branching_ > 0.2
    np.testing.assert_array_equal(observed, np.histogram(times, edges)[0])
    np.testing.assert_allclose(background, model.baseline_ * np.diff(ends))
    np.testing.assert_allclose(triggered, model.branching_ * np.diff(spent), atol=1e-9)


def test_a_rare_type_counts_for_little_in_the_drawn_offspring():
    random = np.random.default_rng(0)
    rare = random.uniform(0, 1000, 30)
    common = np.append(
        random.uniform(0, 1000, 2000), rare.repeat(5) + random.exponential(0.02, 150)
    )
    events = {"time": np.append(rare, common), "type": np.repeat(["rare", "common"], [30, 2150])}
    _, group = picture(Hawkes().fit(events), events, np.zeros(0), blocks.Times())
    assert group["blocks"][0]["series"][0]["values"][-1] == pytest.approx(150 / 2180, abs=0.02)


def test_cumulative_events_count_only_the_units_still_observed():
    units = as_sequences([[1, 4], [2], [3]], end=[5, 2, 9])
    found = mean_cumulative(units, np.array([True, True, False]), np.arange(7.0))
    np.testing.assert_array_equal(found, [0, 0.5, 1, 1, 2, 2, np.nan])


@pytest.mark.parametrize("zone", [None, "UTC"])
@pytest.mark.parametrize(
    ("start", "end", "step"),
    [(0, 1e-3, 0), (3.5, 3.5, 0), (-40, 900, 7), (20_000.1, 20_003, 1 / 24), (0, 5e5, 0)],
)
def test_bins_cover_the_window_and_never_beat_against_the_stamps(zone, start, end, step):
    edges, width = blocks.Times(zone).edges(start, end, 400, step)
    assert edges[0] <= start <= end < edges[-1]
    assert len(edges) <= 403
    assert not step or width >= 20 * step or width / step == pytest.approx(round(width / step))


def test_a_huge_table_is_cut_short_and_says_so():
    table = blocks.table("Members", ["Unit"], [["é" * 50]] * 100_000)
    assert len(blocks.embedded(table)) < 1_300_000
    assert f"first {len(table['rows']):,} of 100,000 rows" in table["caption"]
