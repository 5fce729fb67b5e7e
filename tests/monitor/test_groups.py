"""Groups, stalls and explanations. All data is simulated."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from tocsin import Monitor
from tocsin.engine import Engine, sample
from tocsin.settings import Settings
from tocsin.units import HOUR
from tocsin_connectors.batch import EventBatch

START, HOURS, HOSTS, AT = 480_000 * HOUR, 500, 64, 400


def fleet(*changes, rate=4.0, seed=0):
    """Eight hosts make a rack, and two racks a site. A change is hosts, a factor and its hours."""
    random, rates = np.random.default_rng(seed), np.full((HOURS, HOSTS), rate)
    for hosts, factor, first, stop in changes:
        rates[first:stop, hosts] *= factor
    cells = np.repeat(np.arange(rates.size), random.poisson(rates).ravel())
    hours, hosts = np.divmod(cells, HOSTS)
    rows = pd.DataFrame({"hour": hours, "host": hosts, "rack": hosts // 8, "site": hosts // 16})
    rows["at"] = START + ((hours + random.random(len(rows))) * HOUR).astype(np.int64)
    return rows.assign(version=random.choice(["a", "b", "c"], len(rows), p=[0.8, 0.17, 0.03]))


def watch(rows, **flags):
    usual = {"time": "at", "key": "host", "group": "rack,site", "false_alarms": "1/3650d"}
    return Monitor(bin="1h", **usual | flags).replay(rows)


def keys(incidents):
    return [each.key for each in incidents]


@pytest.mark.parametrize(
    ("hosts", "key"),
    [
        (slice(9, 10), {"host": "9"}),
        (slice(8, 16), {"rack": "1"}),
        (slice(16, 32), {"site": "1"}),
        (slice(None), {}),
    ],
)
@pytest.mark.parametrize("factor", [0, 6])
def test_one_cause_is_one_incident_on_the_smallest_series_that_holds_it(hosts, key, factor):
    (found,) = watch(fleet((hosts, factor, AT, AT + 8), rate=10))
    assert found.key == key
    if key.keys() & {"rack", "site"}:
        assert sorted(int(each["host"]) for each in found.members) == list(range(HOSTS))[hosts]


def test_a_cause_that_spreads_through_a_rack_stays_one_incident():
    (found,) = watch(fleet(*((8 + n, 8, AT + 2 * n, AT + 24) for n in range(8))))
    assert (found.key, found.resolution) == ({"rack": "1"}, "recovered")
    assert found.fired_at.timestamp() * 1e6 == START + (AT + 1) * HOUR


def test_a_host_that_dwarfs_its_rack_s_incident_has_one_of_its_own():
    found = watch(fleet((slice(8, 16), 2.5, AT, AT + 12), (9, 200, AT + 8, AT + 10)))
    assert keys(found) == [{"rack": "1"}, {"host": "9"}]


def test_columns_may_cross():
    rows = fleet((slice(3, None, 8), 4, AT, AT + 6)).eval("seat = host % 8")
    assert keys(watch(rows, key="rack,seat", group="rack,seat")) == [{"seat": "3"}]


def test_a_key_that_is_spread_over_groups_does_not_fire_each_of_them():
    rows = fleet((5, 60, AT, AT + 6))
    rows["zone"] = np.random.default_rng(0).integers(3, size=len(rows))
    assert keys(watch(rows, group="zone")) == [{"host": "5"}]


def moved(rows):
    rows.loc[(rows["host"] < 4) & (rows["at"] > START + 300.5 * HOUR), "rack"] = 1
    return rows


def test_keys_that_move_take_their_usual_counts_along():
    (found,) = watch(moved(fleet(([0, 1, 2, 3, *range(8, 16)], 3, AT, AT + 6), rate=20)))
    assert (found.key, len(found.members)) == ({"rack": "1"}, 12)


def test_groups_need_no_key_and_rows_need_no_group():
    rows = fleet((slice(8, 16), 3, AT, AT + 6))
    rows["rack"] = rows["rack"].astype(str).where(rows["rack"] < 6)
    assert keys(watch(rows, key=None, group="rack")) == [{"rack": "1"}]


@pytest.mark.parametrize(("column", "value"), [("rack", 1), ("host", 9)])
def test_a_muted_rack_or_host_disturbs_no_group(tmp_path, column, value):
    start, end = pd.to_datetime(START + HOUR * np.array([AT, AT + 30]), unit="us")
    calendar = tmp_path / "calendar.csv"
    calendar.write_text(f"start,end,name,action,{column}\n{start},{end},,mute,{value}\n")
    rows = fleet(rate=30)
    rows = rows[(rows[column] != value) | ~rows["hour"].between(AT, AT + 29)]
    assert keys(watch(rows)) == [{column: str(value)}]
    assert watch(rows, calendar=calendar) == []


@pytest.mark.parametrize(("more", "directions"), [(1, ["down"]), (8, ["down", "up"])])
def test_a_stall_and_its_flush_are_one_incident_but_a_far_larger_surge_is_another(more, directions):
    rows = fleet()
    held = rows[rows["hour"].between(AT, AT + 3)]
    fresh = held.assign(at=START + (AT + 4) * HOUR + np.arange(len(held)))
    found = watch(pd.concat([rows.drop(held.index), *[fresh] * more]), group=None)
    assert [each.direction for each in found] == directions
    if more == 1:
        assert found[0].flushed == pytest.approx(len(held), rel=0.1)
        assert "stalled and flushed" in found[0].summary


def with_faulty_version(rows, version="c"):
    extra = rows[rows["hour"].between(AT, AT + 3) & (rows["rack"] == 1)]
    return pd.concat([rows, *[extra.assign(version=version)] * 3]).sort_values("at"), 3 * len(extra)


@pytest.mark.parametrize("version", ["c", "a", "<new>"])
def test_an_explanation_names_the_value_that_holds_the_excess(version):
    rows, extra = with_faulty_version(fleet(rate=10), version)
    (found,) = watch(rows, explain="version,site")
    (first,) = found.explanation
    assert (first["where"], first["share"]) == ({"version": version}, pytest.approx(1, abs=0.1))
    assert first["observed"] - first["expected"] == pytest.approx(extra, rel=0.3)


def test_the_commonest_value_is_no_explanation_of_an_even_surge():
    (found,) = watch(fleet((slice(8, 16), 6, AT, AT + 6)), explain="version")
    assert found.explanation == []


def test_a_share_is_explained_by_the_value_whose_rate_rose_and_not_by_its_traffic():
    rows, random = fleet(rate=10), np.random.default_rng(1)
    during = rows["hour"].between(AT, AT + 5)
    rows.loc[during & (random.random(len(rows)) < 0.5), "version"] = "b"
    rows["bad"] = random.random(len(rows)) < np.where(during & (rows["rack"] == 2), 0.4, 0.02)
    (found,) = watch(rows, key=None, group=None, share={"bad": True}, explain="version,rack")
    assert [each["where"] for each in found.explanation] == [{"rack": "2"}]


def test_unique_ids_keep_the_sample_bounded_and_cuts_and_restores_change_nothing(monkeypatch):
    monkeypatch.setattr(sample, "MOST_ROWS", 4096)
    rows, _ = with_faulty_version(moved(fleet((40, 9, 350, 355))))
    rows["id"] = np.arange(len(rows))
    texts = {name: pa.array(rows[name].astype(str)).cast(pa.string()) for name in rows}
    batch = EventBatch(rows["at"].to_numpy(), (texts["host"],), fields=texts)
    settings = Settings(key=("host",), bin="1h", group=("rack", "site"), explain=("id", "version"))

    def changes(cuts):
        engine, found = Engine(settings), []
        for part in np.split(np.arange(len(batch)), cuts):
            engine.add(batch.take(np.random.default_rng(0).permutation(part)))
            found += engine.advance(int(batch.time[part[-1]]))
            engine = Engine.restore(settings, engine.snapshot())
        return found, engine.snapshot()

    whole, state = changes([])
    assert changes(np.sort(np.random.default_rng(1).choice(len(batch), 25, False)))[0] == whole
    assert {"version": "c"} in [at["where"] for each in whole for at in each.incident.explanation]
    assert state["sample"].nbytes < 4096 * 120
    with pytest.raises(ValueError, match="group is"):
        Engine.restore(replace(settings, group=("rack",)), state)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"group": "host"}, "whole key"),
        ({"group": "rack,rack"}, "twice"),
        ({"group": "a,b,c,d,e"}, "at most 4"),
        ({"explain": "vresion"}, "version"),
    ],
)
def test_wrong_columns_are_refused(flags, words):
    with pytest.raises(ValueError, match=words):
        watch(fleet()[:100], **flags)
