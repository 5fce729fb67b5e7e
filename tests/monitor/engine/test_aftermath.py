"""One change is one incident, also in the days after it."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from tests.monitor.streams import TOTAL, key_of, simulated_incidents
from tocsin.engine import Engine
from tocsin.settings import Settings
from tocsin.units import DAY, HOUR, MINUTE
from tocsin_connectors.batch import EventBatch
from tocsin_models.fleet import Fleet, Plant, Simulation, surge

HOURLY = Fleet(keys=12, bins=60 * 24, median_rate=5.0, rate_spread=0.5, daily=1.0, weekend=0.5)
MINUTES = Fleet(keys=3, bins=18 * 288, bin_width=5 * MINUTE, median_rate=20.0, rate_spread=0.0)


def outcomes(fleet, keys, first_bin, factor, bins=None):
    shape = surge(factor, bins or fleet.bins - first_bin)
    simulation = Simulation(fleet, 1, [Plant(key, first_bin, shape) for key in keys])
    found = simulated_incidents(simulation, false_alarms="1/100y")
    return [(key_of(each), each.direction, each.resolution) for each in found]


@pytest.mark.parametrize(("factor", "direction"), [(20, "up"), (0.2, "down")])
def test_a_lasting_change_in_every_key_becomes_normal_for_each(factor, direction):
    found = outcomes(HOURLY, range(HOURLY.keys), 800, factor)
    assert found == [(TOTAL, direction, "new_normal")]


@pytest.mark.parametrize("options", [{"dispersion": 0.05}, {"daily": 1.0}, {"median_rate": 1.0}])
def test_a_far_higher_new_normal_shows_up_no_noise_that_the_old_one_hid(options):
    assert outcomes(replace(MINUTES, **options), [1], 2700, 20) == [(1, "up", "new_normal")]


def test_a_quiet_key_that_gets_quieter_is_not_taken_for_gone():
    fleet = Fleet(keys=2, bins=1800, median_rate=2.0, rate_spread=0.0)
    assert outcomes(fleet, [1], 700, 0.2) == [(1, "down", "new_normal")]


def test_a_surge_just_beyond_the_first_weekends_margin_stays_one_incident():
    fleet = replace(MINUTES, bins=7 * 288, median_rate=100.0)
    assert outcomes(fleet, [1], 5 * 288 + 100, 4, bins=60) == [(1, "up", "recovered")]


def test_a_monitor_that_starts_on_a_sunday_afternoon_takes_monday_in_its_stride():
    start = Fleet().start + 6 * DAY + DAY // 2
    fleet = Fleet(keys=3, bins=3 * 1440, bin_width=MINUTE, start=start, median_rate=30, weekend=0.5)
    assert simulated_incidents(Simulation(fleet, 1), false_alarms="1/100y") == []


def test_a_stream_of_short_lived_keys_leaves_the_totals_baseline_standing():
    random, life = np.random.default_rng(1), 60
    keys = np.repeat(np.arange(1400), 5 * life)
    times = ((keys + life * random.random(len(keys))) * HOUR).astype(np.int64)
    engine = Engine(Settings(key=("key",), bin="1h"), traced=True)
    engine.add(EventBatch(times, (pa.array(keys),)))
    engine.advance(1400 * HOUR)
    last_week = engine.trace({}, 168)["expected"]
    assert np.mean(last_week) == pytest.approx(5 * life, rel=0.1)
