"""The series stage, alone."""

import numpy as np
import pytest
from scipy import stats

from tests.models.online.driving import MONDAY, NO_PARENTS, bins, stage
from tocsin_models.online.records import HOUR, MINUTE, Events
from tocsin_models.online.series import Series


def counted(series, times, slots, count, counts=()):
    spans = bins(count)
    kinds = int, float, float, float  # of the columns that are left empty
    columns = (
        times,
        slots.astype(np.int32),
        np.array(counts, float),
        *(np.zeros(0, kind) for kind in kinds),
        np.zeros((0, 0), np.int32),
        np.zeros(0, int),
    )
    for column in columns:
        column.flags.writeable = False
    bounds = np.searchsorted(times, np.append(spans["start"], spans["end"][-1]))
    return series.count(spans, Events(*columns), bounds, NO_PARENTS)


@pytest.mark.parametrize("weighted", [False, True])
def test_cells_hold_each_keys_count_and_the_total_in_order_of_slot(weighted):
    random = np.random.default_rng(1)
    times, slots = (
        np.sort(MONDAY + random.integers(0, 20 * HOUR, 900)),
        random.integers(1, 150, 900),
    )
    weights = random.integers(1, 9, 900) if weighted else np.ones(900)
    made = counted(stage(Series, 150), times, slots, 20, weights if weighted else ())
    wanted = np.zeros((20, 150))
    np.add.at(wanted, ((times - MONDAY) // HOUR, slots), weights)
    wanted[:, 0] = wanted.sum(axis=1)
    cells = made.cells[: made.bounds[-1]]
    assert np.diff(made.bounds).tolist() == np.count_nonzero(wanted, axis=1).tolist()
    assert cells["slot"].tolist() == np.nonzero(wanted)[1].tolist()
    assert cells["count"].tolist() == wanted[wanted > 0].tolist()


def test_stamps_rounded_to_the_minute_are_spread_evenly_within_it():
    minutes = np.sort(np.random.default_rng(1).integers(0, 60 * 40, 4000))
    series, times = stage(Series), MONDAY + minutes * MINUTE
    counted(series, times, np.zeros(4000), 40)
    series.review(40, 1)
    places = counted(series, times, np.zeros(4000), 40).points["at"] * 60
    assert (places.astype(int) == minutes % 60).mean() > 0.9
    assert stats.kstest(places % 1, "uniform").pvalue > 0.01
