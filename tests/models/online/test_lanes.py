"""Compiled lanes beside the numpy that says what they mean."""

import numba
import numpy as np
import pytest

from tests.models.online.driving import record
from tocsin_models.online import lanes, numerics
from tocsin_models.online.lanes import view
from tocsin_models.online.records import layout

WIDTH = 5  # not one that any processor has
FIELDS = layout(
    [
        ("single", "f4", (WIDTH,)),
        ("double", "f8", (WIDTH,)),
        ("whole", "i4", (WIDTH,)),
        ("table", "f8", (8, WIDTH)),
    ]
)


def every_operation(state, number):
    single, double, whole = (
        lanes.load(state.single),
        lanes.load(state.double),
        lanes.load(state.whole),
    )
    lanes.store_row(state.table, 0, (single + double) * number - 1 / (double * double + 1))
    lanes.store_row(state.table, 1, lanes.where((single > 0) & (double <= number), single, 7))
    lanes.store_row(state.table, 2, lanes.maximum(lanes.minimum(double, single), -0.5))
    lanes.store_row(state.table, 3, lanes.pushed(lanes.sqrt(double * double), number))
    lanes.store_row(state.table, 4, (whole << 3 >> 1 & 255 | 2) - whole)
    lanes.store_row(state.table, 5, view(single, np.int32))
    lanes.store_row(state.table, 6, lanes.astype(double * 10, np.int64))
    lanes.store_row(state.table, 7, lanes.load(state.table, 0) + lanes.filled(single, 2.0))
    lanes.store(state.single, lanes.load((number, 1.0, 2.0, 3.0, 4.0)))
    flags = (double < 0) | (whole == whole[2]) | (single >= 1)
    return lanes.total(double), lanes.bits(flags), double[3]


def test_compiled_operations_do_what_their_numpy_does():
    compiled = numba.njit(every_operation)
    for seed in range(20):
        random, states = np.random.default_rng(seed), [record(FIELDS), record(FIELDS)]
        values = *random.normal(size=(2, WIDTH)), random.integers(-999, 999, WIDTH)
        for state in states:
            state.single[:], state.double[:], state.whole[:] = values
        assert compiled(states[0], 0.3) == pytest.approx(every_operation(states[1], 0.3), rel=1e-12)
        np.testing.assert_allclose(states[0].table, states[1].table, rtol=1e-12)
        np.testing.assert_array_equal(states[0].single, states[1].single)


def applied(function, values):
    @numba.njit
    def run(rows):
        for row in rows:
            lanes.store(row.double, function(lanes.load(row.double)))

    rows = np.zeros(len(values) // WIDTH, FIELDS)
    rows["double"] = values.reshape(-1, WIDTH)
    run(rows)
    return rows["double"].ravel()


def test_exp_and_log_are_right_to_twelve_digits():
    powers = np.append(np.linspace(-700, 700, 10_000), np.linspace(-1, 1, 1000))
    np.testing.assert_allclose(applied(numerics.exp, powers), np.exp(powers), rtol=1e-12)
    numbers = np.exp(powers)
    np.testing.assert_allclose(applied(numerics.log, numbers), np.log(numbers), rtol=1e-12)


def test_short_floats_keep_three_digits_and_stop_at_their_limits():
    there_and_back = numba.njit(lambda values: numerics.lengthen(numerics.shorten(values)))
    values = np.append(np.geomspace(2**-23, 2**39, 10_000), [0, 2**-30, 1, 1500, 1e30])
    found = applied(there_and_back, values)
    np.testing.assert_allclose(found[:-5], values[:-5], rtol=numerics.SHORT_PRECISION)
    assert found[-5:].tolist() == [0, 0, 1, 1500, 2**40 - 2**29]
