import numpy as np
import pytest

from tocsin.errors import UsageError
from tocsin.replay.plan import Timeline, check_bin, default_bin
from tocsin.units import DAY, HOUR, MINUTE, SECOND, WEEK

NOW = 19_700 * DAY
YEAR = 365 * DAY


def extent_of(*times, pieces=7):
    timeline = Timeline()
    shuffled = np.random.default_rng(0).permutation(np.concatenate(times).astype(np.int64))
    for piece in np.array_split(shuffled, pieces):
        timeline.add(piece)
    return timeline.extent()


def poisson(rows, spacing, grid=1, seed=0):
    times = NOW + np.cumsum(np.random.default_rng(seed).exponential(spacing, rows)).astype(np.int64)
    return times // grid * grid


def steps(rows, step):
    return NOW + step * np.arange(rows)


@pytest.mark.parametrize("rows", [40, 20_000])
@pytest.mark.parametrize("spacing", [SECOND, 10 * MINUTE])
@pytest.mark.parametrize("distance", [DAY, 100 * YEAR])
def test_lone_stamps_far_ahead_or_behind_are_strays(rows, spacing, distance):
    times = poisson(rows, spacing)
    strays = [times[0] - distance, times[-1] + distance, times[-1] + 2 * distance]
    extent = extent_of(times, strays)
    assert extent[:4] == (times[0], times[-1], rows, strays)


def test_many_rows_at_a_placeholder_date_are_strays():
    assert extent_of(poisson(5000, MINUTE), [0] * 40).strays == [0]


@pytest.mark.parametrize("rows", [2, 10, 30, 300])
def test_sparse_data_has_no_strays(rows):
    assert not any(extent_of(poisson(rows, 90 * DAY, seed=seed)).strays for seed in range(100))


def test_data_that_resumes_after_an_outage_has_no_strays():
    assert not extent_of(poisson(5000, SECOND), poisson(4, SECOND) + WEEK).strays


MONTHS = np.arange("2010-01", "2020-01", dtype="datetime64[M]").astype("datetime64[us]")
SUMMER = (np.arange(300) > 90) * HOUR


@pytest.mark.parametrize(
    ("times", "counted", "bin"),
    [
        (steps(9000, 5 * MINUTE) + 53 * SECOND, True, "5m"),
        (steps(500, MINUTE) + np.random.default_rng(0).integers(0, SECOND, 500), True, "1m"),
        (steps(300, DAY) - SUMMER, True, "1d"),
        (steps(200, WEEK), True, "7d"),
        (poisson(300, 5 * HOUR, grid=HOUR), True, "1h"),
        (poisson(50_000, SECOND // 10), False, "1s"),
        (poisson(50_000, 30 * SECOND), False, "5m"),
        (poisson(50_000, 40 * MINUTE), False, "1h"),
        (poisson(50_000, MINUTE, grid=DAY), False, "1d"),
        (poisson(300, 3 * DAY, grid=DAY) - SUMMER, False, "7d"),
        (steps(1, DAY), False, "1s"),
    ],
)
def test_the_default_bin_suits_the_stamps(times, counted, bin):
    assert default_bin(extent_of(times), counted) == bin


@pytest.mark.parametrize(
    ("times", "width", "warning"),
    [
        (poisson(500, 9 * HOUR, grid=DAY), HOUR, "use --bin 1d"),
        (steps(500, 5 * MINUTE), 7 * MINUTE, "a multiple of 5m"),
        (MONTHS.astype(np.int64), 31 * DAY, "use --bin 1mo"),
        (steps(500, 5 * MINUTE), HOUR, None),
        (poisson(500, HOUR), SECOND, None),
    ],
)
def test_a_bin_that_does_not_suit_the_stamps_gets_a_warning(times, width, warning):
    told = []
    check_bin(width, extent_of(times), True, told.append)
    assert [warning in line for line in told] == [True] * bool(warning)


def test_too_many_bins_are_refused_with_a_bin_that_would_do():
    with pytest.raises(UsageError, match="use --bin 1m or more"):
        check_bin(SECOND, extent_of(poisson(1000, WEEK)), False, print)
