"""Groups, places, late reports and answers in the service: on Kafka, killed, and sharded."""

import json
from functools import partial

import numpy as np
import pytest

from tests.benchmarks.scorecard.reported import FIRST, cases
from tests.integration.workers import Workers, wait_until_spread
from tests.monitor.running import PATIENCE, outline
from tests.monitor.test_groups import AT, START, fleet, with_faulty_version
from tests.monitor.test_places import city
from tests.servers.process import wait_until
from tocsin import Monitor
from tocsin.service.queries import instant
from tocsin.units import DAY, HOUR

pytestmark = pytest.mark.xdist_group("kafka")

RACKS = {"key": ["host"], "group": ["rack"], "explain": ["version"], "bin": "1h"}
BUDGET = {"time": "at", "false_alarms": "1/3650d"}


def send(kafka, topic, rows, partitions):
    stamps = rows["known"] // 1000 if "known" in rows else [None] * len(rows)
    with kafka.producer(linger_ms=50) as producer:
        for row, partition, stamp in zip(rows.to_dict("records"), partitions, stamps, strict=True):
            producer.send(topic, json.dumps(row).encode(), partition=partition, timestamp_ms=stamp)


def racks():
    return with_faulty_version(fleet(rate=1))[0], "at", START + (AT + 2) * HOUR, HOUR, RACKS


def places():
    rows = city()
    rows["at"] = rows["at"].to_numpy("M8[us]").astype(np.int64)
    flags = {"key": [], "place": ["lat", "lon"], "bin": "1d"}
    return rows, "at", int(rows["at"].min()) // DAY * DAY + 252 * DAY, DAY, flags


def reports():
    rates = np.where(abs(np.arange(400) - 305) < 5, 24.0, 8.0)
    rows = cases(np.random.default_rng(0), rates).rename(columns={"day": "at"}).sort_values("known")
    rows = rows[rows["known"] < FIRST + 390].apply(
        lambda at: at.to_numpy("M8[us]").astype(np.int64)
    )
    flags = {"key": [], "reported": "arrival", "bin": "1d"}
    return rows, "known", int((FIRST + 306).astype("M8[us]").astype(np.int64)), DAY, flags


@pytest.mark.parametrize("case", [racks, places, reports])
def test_the_service_finds_what_replay_finds_across_a_kill(tmp_path, kafka, postgres, case):
    rows, clock, kill_at, width, flags = case()
    workers = Workers(tmp_path, kafka, postgres, 1, shards=None, **BUDGET, **flags)
    site = workers.site()
    for part in (rows[rows[clock] < kill_at], rows[rows[clock] >= kill_at]):
        send(kafka, workers.topic, part, [0] * len(part))
        with site.process():
            site.wait_ready()
            site.wait_for("watermark_timestamp_seconds", (part[clock].max() - 2 * width) / 1e6)
    flags |= {"reported": "known"} if "reported" in flags else {}
    replayed = Monitor(name="errors", **BUDGET, **flags).replay(rows)
    assert len(replayed) == 1
    assert workers.incidents() == outline(each.to_dict() for each in replayed)


@pytest.mark.parametrize("rekeyed", [False, True])
def test_groups_work_with_shards_and_any_worker_takes_an_answer(tmp_path, kafka, postgres, rekeyed):
    rows, _ = with_faulty_version(fleet((slice(16, 32), 5, AT, AT + 4), rate=1))
    flags = RACKS | (
        {"key": ["rack", "host"], "rekey": f"{tmp_path.name}-keyed"} if rekeyed else {}
    )
    workers = Workers(tmp_path, kafka, postgres, 2, {"writable": True}, **BUDGET, **flags)
    sites, early = [workers.site(), workers.site()], rows["hour"] < 300

    def send_until(part, hour):
        homes = np.arange(len(part)) if rekeyed else part["rack"]
        send(kafka, workers.topic, part, (homes % 2).tolist())
        workers.wait_for_watermark(START + hour * HOUR)

    def has_heard(site):
        watermark = site.get("/api/status").json()["monitors"][0]["watermark"]
        return watermark and watermark >= instant(START + 298 * HOUR)

    with sites[0].process(), sites[1].process():
        wait_until_spread(sites, 3)
        send_until(rows[early], 298)
        for site, rack in zip(sites, "23", strict=True):
            # A mute starts at the watermark, and a worker hears of the other's a little later.
            wait_until(partial(has_heard, site), "the watermark", PATIENCE)
            assert site.post("/api/mutes", {"key": {"rack": rack}, "duration": "6d"}).status == 201

        def heeded():
            return all(at["committed"]["mutes"] == 2 for at in workers.reports().values())

        wait_until(heeded, "the mutes", PATIENCE)
        send_until(rows[~early], 498)
        (found,) = workers.incidents()
        for site, verdict in zip(sites, ("expected", "real"), strict=True):
            site.post(f"/api/incidents/{found['id']}/verdict", {"verdict": verdict})
        assert sites[0].get(f"/api/incidents/{found['id']}").json()["verdict"]["verdict"] == "real"
    assert (found["key"], len(found["members"])) == ({"rack": "1"}, 8)
    assert found["explanation"][0]["where"] == {"version": "c"}


def test_check_refuses_what_cannot_work_with_shards(tmp_path, kafka, postgres, cli):
    rows, workers = fleet()[:3000], Workers(tmp_path, kafka, postgres, 2, **BUDGET, **RACKS)
    send(kafka, workers.topic, rows, (rows["host"] % 2).tolist())
    for flags, cause in [
        ({}, "not keyed by its groups: 'rack="),
        ({"place": "lat,lon"}, "an area's events would lie in several partitions"),
        ({"rekey": "other"}, "make it one of the key's"),
    ]:
        outcome = cli("check", workers.site(**flags).config)
        assert (outcome.status, cause in outcome.err) == (2, True)
