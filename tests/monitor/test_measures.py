"""Shares, exposures, values, counters, unknown bins, directions and months."""

import numpy as np
import pandas as pd
import pytest

from tests.benchmarks.scorecard import measures
from tests.servers.process import wait_until
from tocsin import Monitor
from tocsin.engine import Engine
from tocsin.errors import UsageError
from tocsin.service.recounts import Recounts
from tocsin.settings import Settings
from tocsin.units import HOUR
from tocsin_connectors.batch import EventBatch
from tocsin_connectors.errors import InputError

HOURS = np.arange(1000)
TIMES = np.datetime64("2026-01-05T00") + HOURS
SURGE = (HOURS >= 900) & (HOURS < 904)
STRICT = {"time": "at", "bin": "1h", "false_alarms": "1/100y"}


def onsets(incidents):
    return [
        (
            each.direction,
            int((np.datetime64(each.started_at.replace(tzinfo=None), "h") - TIMES[0]).astype(int)),
        )
        for each in incidents
    ]


@pytest.mark.parametrize("name", ["exposure", "counter", "unknown"])
def test_a_fleet_keeps_its_budget_and_catches_a_doubling(name):
    false, caught = np.mean([measures.trial((name, seed)) for seed in range(100, 104)], axis=0)
    assert false <= 1.5 * measures.ALLOWED
    assert caught >= 0.85


def test_a_hundredfold_surge_of_traffic_is_quiet_and_a_doubled_share_is_told_as_one():
    random = np.random.default_rng(0)
    requests = random.poisson(np.where((HOURS >= 700) & (HOURS < 705), 500_000, 5000))
    errors = random.binomial(requests, np.where(SURGE, 0.04, 0.02))
    rows = {"at": TIMES, "errors": errors, "requests": requests}
    (found,) = Monitor(count="errors", exposure="requests", **STRICT).replay(rows)
    assert (found.observed, found.exposure) == (errors[SURGE].sum(), requests[SURGE].sum())
    share = f"{100 * found.observed / found.exposure:.2g}"
    assert found.summary.startswith(f"{share}% of {found.exposure:,.0f} in 4 h, where 2% is usual")


def test_a_share_of_rows_is_the_same_as_their_count_out_of_all():
    random = np.random.default_rng(0)
    hours = np.repeat(HOURS, random.poisson(np.where(HOURS % 24 < 6, 0, 80)))
    failed = random.random(len(hours)) < np.where(SURGE[hours], 0.5, 0.05)
    rows = pd.DataFrame(
        {"at": TIMES[hours], "status": np.where(failed, 503, 200), "failed": failed}
    )
    table = rows.groupby("at", as_index=False).agg(n=("failed", "sum"), all=("failed", "size"))
    by_share = Monitor(share=["status>=500"], **STRICT).replay(rows)
    assert onsets(by_share) == [("up", 900)]
    assert by_share == Monitor(count="n", exposure="all", **STRICT).replay(table)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e12])
@pytest.mark.parametrize("aggregate", ["mean", "sum", "max"])
def test_a_value_is_watched_in_its_own_unit_whatever_that_is(aggregate, scale):
    hours = np.repeat(HOURS[(HOURS < 500) | (HOURS >= 530)], 5)
    values = scale * np.random.default_rng(0).gamma(50, np.where(SURGE[hours], 6, 2))
    rows = pd.DataFrame({"at": TIMES[hours], "latency": values})
    (found,) = Monitor(value="latency", aggregate=aggregate, **STRICT).replay(rows)
    by_bin = rows.groupby("at")["latency"].agg(aggregate)
    assert (onsets([found]), found.aggregate) == ([("up", 900)], aggregate)
    assert found.observed == pytest.approx(by_bin[TIMES[SURGE]].mean(), rel=1e-3)
    assert found.expected == pytest.approx(by_bin.median(), rel=0.1)


def test_counters_that_are_scraped_at_different_times_are_told_apart_by_type():
    random, frames = np.random.default_rng(0), []
    for minute, rate in ((5, 10), (25, 300)):
        total = np.cumsum(random.poisson(rate * np.where(SURGE, 3, 1)))
        total[400 + minute :] -= total[400 + minute]
        at = TIMES + np.timedelta64(minute, "m")
        frames.append(
            pd.DataFrame({"at": at, "pod": minute, "total": total}).sample(
                frac=0.95, random_state=minute
            )
        )
    found = Monitor(counter="total", type="pod", **STRICT).replay(pd.concat(frames))
    ((direction, onset),) = onsets(found)
    assert direction == "up"
    assert SURGE[onset]


@pytest.mark.parametrize("unknown", ["", "NA", "-1"])
def test_a_count_that_is_not_known_is_no_drop_but_a_zero_is(tmp_path, unknown):
    counts = (np.random.default_rng(0).poisson(200, len(HOURS)) / 4).astype(str)
    counts[500:600], counts[SURGE] = unknown, "0"
    pd.DataFrame({"at": TIMES, "n": counts}).to_csv(path := tmp_path / "counts.csv", index=False)
    assert onsets(Monitor(count="n", **STRICT).replay(path)) == [("down", 900)]


def test_an_unknown_bin_is_blank_in_a_trace():
    counts = np.where(HOURS % 10 == 7, np.nan, 20)
    engine = Engine(Settings(bin="1h"), traced=True)
    engine.add(EventBatch(HOURS * HOUR, count=counts))
    engine.finish()
    assert engine.trace({}, 5)["observed"] == [20, 20, None, 20, 20]


@pytest.mark.parametrize(
    ("direction", "wanted"),
    [("both", [("down", 700), ("up", 900)]), ("up", [("up", 900)]), ("down", [("down", 700)])],
)
def test_only_the_direction_that_is_watched_fires(direction, wanted):
    means = np.where(SURGE, 300, np.where((HOURS >= 700) & (HOURS < 704), 10, 100))
    rows = {"at": TIMES, "n": np.random.default_rng(0).poisson(means)}
    assert onsets(Monitor(count="n", direction=direction, **STRICT).replay(rows)) == wanted


@pytest.mark.parametrize(("bin", "months"), [(None, 1), ("1mo", 1), ("3mo", 3), ("1y", 12)])
def test_months_of_unequal_length_are_no_incident(bin, months):
    edges = (np.datetime64("1920-01") + months * np.arange(101)).astype("M8[D]")
    rates = np.where(np.arange(100) == 90, 10_200, 10_000)
    counts = np.random.default_rng(0).poisson(rates * np.diff(edges).astype(int))
    monitor = Monitor(
        time="at", count="n", bin=bin, false_alarms="1/5000y", timezone="Europe/Paris"
    )
    (found,) = monitor.replay({"at": edges[:-1].astype(str), "n": counts})
    assert found.fired_at == pd.Timestamp(str(edges[91]), tz="Europe/Paris")
    assert found.observed == counts[90]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"value": "a", "counter": "b"}, "value and counter exclude each other"),
        ({"value": "a", "count": "b"}, "count and value exclude each other"),
        ({"exposure": "a"}, "exposure needs count"),
        ({"aggregate": "max"}, "aggregate needs value"),
        ({"value": "a", "aggregate": "p99"}, "use one of mean, sum, max"),
        ({"value": "a", "min_count": 3}, "use min_ratio"),
        ({"value": "a", "detectors": "hawkes"}, "only the detector rate"),
        ({"direction": "upp"}, "did you mean 'up'"),
        ({"holidays": "Germny"}, "did you mean 'DE'"),
        ({"holidays": "DE-XX"}, "its parts are BB, BE"),
        ({"holidays": "US", "bin": "7d"}, "a bin of 1d or less"),
    ],
)
def test_choices_that_cannot_work_are_refused(flags, message):
    with pytest.raises((InputError, UsageError), match=message):
        Monitor(**flags)


def test_a_count_above_its_exposure_is_named():
    rows = {"at": TIMES[:3], "errors": [1, 12, 1], "requests": [10, 10, 10]}
    with pytest.raises(InputError, match="the count 12 is above its exposure, 10"):
        Monitor(count="errors", exposure="requests", max_unreadable=0, **STRICT).replay(rows)


def test_a_chart_stops_counting_once_it_has_found_a_bin_unknown():
    class Kept:
        def history(self, monitor, start, end):
            batch = EventBatch(np.arange(3) * HOUR, count=np.array([4, np.nan, 2.5]))
            yield batch.take((batch.time >= start) & (batch.time < end))

    recounts, asked = Recounts(Kept()), ("errors", (), np.arange(4) * HOUR, np.ones(3, bool))
    wait_until(lambda: not recounts.counts(*asked)[1], "the counting", 20)
    np.testing.assert_array_equal(recounts.counts(*asked)[0], [4, np.nan, 2.5])
