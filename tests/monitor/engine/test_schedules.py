"""Healthy scheduled work is quiet, and missed work is not."""

import numpy as np
import pyarrow as pa
import pytest

from tests.monitor.streams import counted_incidents, replayed_incidents
from tocsin.settings import Settings
from tocsin.units import DAY, HOUR, MINUTE, from_datetime
from tocsin_connectors.batch import EventBatch
from tocsin_models.fleet import Fleet

MONDAY = Fleet().start


def nightly_backup(seed, bin, days=60):
    """The incidents of two steady keys, and of one that works for ten minutes each night."""
    random = np.random.default_rng(seed)
    nights = np.repeat(np.arange(days), random.poisson(40, days))
    times = {
        name: random.integers(0, days * DAY, random.poisson(72 * days)) for name in ("api", "web")
    }
    times["backup"] = nights * DAY + 2 * HOUR + random.integers(0, 10 * MINUTE, len(nights))
    keys = np.repeat(list(times), [len(each) for each in times.values()])
    batch = EventBatch(MONDAY + np.concatenate(list(times.values())), (pa.array(keys),))
    return replayed_incidents(Settings(key=("job",), bin=bin, false_alarms="1/30d"), batch)


@pytest.mark.parametrize("bin", ["1h", "5m"])
def test_a_healthy_nightly_job_and_the_keys_beside_it_keep_the_budget(bin):
    seeds = range(8)
    found = [each for seed in seeds for each in nightly_backup(seed, bin)]
    assert len(found) <= 2 * len(seeds)


@pytest.mark.parametrize("bin", ["1d", "1h"])
def test_a_punctual_daily_event_is_missed_the_first_time(bin):
    days = np.delete(np.arange(90), [70, 71, 72])
    (found,) = replayed_incidents(Settings(bin=bin), EventBatch(MONDAY + days * DAY + 2 * HOUR))
    assert found.direction == "down"
    assert 70 * DAY < from_datetime(found.fired_at) - MONDAY <= 71 * DAY


@pytest.mark.parametrize("seed", range(4))
def test_a_peak_on_the_first_of_the_month_is_learned_after_three(seed):
    days = np.arange("2021-01-10", "2022-07-01", dtype="datetime64[D]")
    counts = np.random.default_rng(seed).poisson(np.where(days == days.astype("M8[M]"), 90, 30))
    found = counted_incidents(Settings(bin="1d"), days.astype("M8[us]").astype(np.int64), counts)
    months = [f"{each.started_at:%Y-%m}" for each in found if each.fired_at.day == 2]
    assert months
    assert max(months) <= "2021-04"
