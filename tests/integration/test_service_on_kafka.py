"""The service between real servers: what comes in is what replay finds, and it goes out."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from kafka import TopicPartition

from tests.monitor.running import PATIENCE, START, Site, Stream, clock, heard, ids, message
from tests.servers.kafka import PASSWORD, USERNAME
from tests.servers.process import free_port, wait_until
from tocsin.service import shard
from tocsin.units import DAY, MINUTE, SECOND
from tocsin_models.fleet import Fleet, Plant, Simulation, surge

pytestmark = pytest.mark.xdist_group("kafka")


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def read_new_topic(site, kafka, partitions=1, top=None, **monitor):
    topic = kafka.create_topic(partitions)
    site.configure(top, source={"kafka": kafka.address, "topic": topic}, **monitor)
    return topic


@pytest.fixture
def chicago(data):
    return data / "crime" / "chicago_aggravated_assaults_2010_2019.csv"


@pytest.fixture
def simulated_city(tmp_path):
    fleet = Fleet(8, 500, DAY, 15_000 * DAY, median_rate=3, weekend=1.3, resolution=MINUTE)
    plants = [Plant(key, 100 + 80 * key, surge(6.0, 4)) for key in range(4)]
    events = Simulation(fleet, 1, plants).events()
    dates = np.datetime_as_string(events.time.astype("M8[us]"), "m")
    with (path := tmp_path / "simulated.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("date", "district"), *zip(dates, events.key, strict=True)])
    return path


@pytest.mark.parametrize("city", ["chicago", "simulated_city"])
def test_a_file_sent_through_kafka_gives_replays_incidents_and_prometheus_sees_them(
    request, city, site, kafka, cli, start_prometheus, promtool
):
    path, topic = request.getfixturevalue(city), kafka.topic_name()
    flags = ["--time", "date", "--key", "district"]
    choices = ["--bin", "1d", "--false-alarms", "1/365d", "--name", "errors", "--json"]
    replayed = list(map(json.loads, cli("replay", path, *flags, *choices).out.splitlines()))
    sent = cli("send", path, "--kafka", kafka.address, "--topic", topic, "--partitions", 3, *flags)
    assert sent.status == 0, sent.err
    with path.open() as file:
        dates = [row["date"] for row in csv.DictReader(file)]
    # Replay closes the last day because the file ends. A stream needs an event of a later day.
    closing = np.datetime64(max(dates)[:10]) + 1
    kafka.produce(topic, [json.dumps({"date": f"{closing} 01:00", "district": "1"}).encode()] * 4)
    source = {"kafka": kafka.address, "topic": topic}
    site.configure(source=source, time="date", key=["district"], bin="1d")

    with site.process():
        site.wait_ready()
        prometheus = start_prometheus([site.address])
        watermark = closing.astype("M8[s]").astype(int)
        query = f'tocsin_watermark_timestamp_seconds{{monitor="errors"}} == {watermark}'
        wait_until(lambda: prometheus.query(query), "the end of the file", PATIENCE)
        assert prometheus.query("tocsin_events_total")[0][1] == len(dates) + 4
        assert prometheus.query("tocsin_incidents_total")[0][1] == len(replayed) > 2
        assert prometheus.query("sum(tocsin_events_rejected_total)")[0][1] == 0
        scrape = site.get("/metrics").data
    assert site.incidents() == sorted(replayed, key=lambda at: (at["fired_at"], at["id"]))
    lint = subprocess.run([promtool, "check", "metrics"], input=scrape, capture_output=True)
    assert (lint.returncode, lint.stdout + lint.stderr) == (0, b"")


@pytest.mark.parametrize("command", ["run", "check"])
def test_an_unreachable_broker_at_first_start_gets_one_clear_message(site, cli, command):
    address = f"127.0.0.1:{free_port()}"
    site.configure(source={"kafka": address, "topic": "events"})
    outcome = cli(command, site.config)
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert f"Kafka at {address} cannot be reached" in outcome.err


@pytest.mark.parametrize("command", ["run", "check"])
def test_a_client_whose_extra_is_missing_gets_one_clear_message(site, cli, command, monkeypatch):
    monkeypatch.setitem(sys.modules, "confluent_kafka", None)
    monkeypatch.delitem(sys.modules, "tocsin_connectors.kafka.confluent_fetcher", raising=False)
    address = f"127.0.0.1:{free_port()}"
    site.configure(source={"kafka": address, "topic": "events", "client": "confluent"})
    outcome = cli(command, site.config)
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert "pip install 'confluent-kafka>=2.12'" in outcome.err


def test_shards_read_with_the_confluent_client_by_the_records_own_keys_and_stamps(
    tmp_path, kafka, postgres
):
    stream, topic, site = Stream(200, [(0, 150, 10)]), kafka.create_topic(2), Site(tmp_path)
    with kafka.producer() as producer:
        for time, key in zip(stream.time.tolist(), stream.key.tolist(), strict=True):
            producer.send(topic, b"{}", b"%d" % key, partition=key % 2, timestamp_ms=time // 1000)
    source = {"kafka": kafka.address, "topic": topic, "group": topic, "client": "confluent"}
    site.state = postgres.new_store()
    site.configure({"state": site.state}, source=source, shards="partition", time=None, key="@key")
    with site.service():
        site.wait_for("events_total", len(stream))
        assert site.metric("events_rejected_total") == 0
    assert [at["key"] for at in site.incidents() if at["key"]] == [{"@key": "0"}]


def test_bad_messages_and_stray_stamps_are_kept_with_their_place_and_reading_goes_on(site, kafka):
    stream = Stream()
    stream.count = np.ones(len(stream), np.int64)
    bad = [
        ("bad_json", b'{"ts": '),
        ("bad_json", b"\xff\xfe"),
        ("bad_time", b'{"ts": NaN, "service": "0", "n": 1}'),
        ("bad_count", b'{"ts": %d, "service": "0", "n": "many"}' % START),
        ("too_large", b'{"ts": %d, "service": "0", "n": 1, "x": "%s"}' % (START, b"x" * 300_000)),
        ("key_too_long", b'{"ts": %d, "service": "%s", "n": 1}' % (START, b"x" * 2000)),
        ("missing_field", b"{}"),
        ("future", b'{"ts": %d, "service": "0", "n": 1}' % (START + DAY)),
        ("future", b'{"ts": "2124-10-04T00:00:00Z", "service": "0", "n": 1}'),
        ("late", b'{"ts": %d, "service": "0", "n": 1}' % START),
    ]
    messages = [text.replace(b"}", b', "n": 1}') for text in stream.messages()]
    messages[5000:5000] = [*(text for _, text in bad), None]  # A tombstone is no fault.
    topic = read_new_topic(site, kafka, 2, count="n", max_message_size=100_000, idle_after="1s")
    with kafka.producer() as producer:
        for text in messages:
            producer.send(topic, text, key=b"k", partition=1)
    with site.service():
        site.wait_for_end(stream)
        assert site.metric("events_total") == len(stream)
        assert site.metric("events_rejected_total") == len(bad)
        kept = site.get("/api/rejected").json()["rejected"]
    places = sorted((at["offset"], at["partition"], at["reason"]) for at in kept)
    assert places == [(offset, 1, reason) for offset, (reason, _) in enumerate(bad, 5000)]
    assert site.incidents() == stream.incidents()


def test_an_empty_partition_does_not_hold_time_back_and_one_far_behind_loses_nothing(
    site, kafka, monkeypatch
):
    monkeypatch.setattr(shard, "_MOST_BUFFERED_ROWS", 100)
    stream = Stream()
    topic = read_new_topic(site, kafka, 3, idle_after="2s")
    # Bulky messages make that partition take many fetches, where the other takes one.
    bulk = b', "bulk": "%s"}' % (b"x" * 2000)
    kafka.produce(topic, stream.messages(stream.key < 3), partition=0)
    kafka.produce(topic, [at.replace(b"}", bulk) for at in stream.messages(stream.key >= 3)], 1)
    with site.service():
        site.wait_for_end(stream)
        assert site.metric("events_rejected_total") == 0
        assert [at.value for at in site.series("source_lag_messages")] == [0, 0, 0]
    assert site.incidents() == stream.incidents()


def test_offsets_deleted_by_retention_are_reported_and_not_taken_for_silence(site, kafka, caplog):
    stream, topic = Stream(), read_new_topic(site, kafka)
    kafka.produce(topic, stream.messages(slice(stream.row(200))))
    with site.service():
        site.wait_for("events_total", stream.row(200))
    kafka.produce(topic, stream.messages(slice(stream.row(200), None)))
    with kafka.admin() as admin:
        admin.delete_records({TopicPartition(topic, 0): stream.row(260)})
    with site.service():
        site.wait_for("watermark_timestamp_seconds", stream.watermark / SECOND)
        assert site.metric("source_gaps_total") == 1
    assert f"offset {stream.row(200)} of partition 0 has been deleted by retention" in caplog.text
    assert {incident["direction"] for incident in site.incidents()} == {"up"}
    assert [at["key"]["service"] for at in site.incidents() if at["key"]] == ["0", "1"]


def test_a_burst_and_then_no_message_fires_and_resolves_by_the_wall_clock(site, kafka, webhook):
    top = {"notify": {"webhook": [webhook.url]}}
    timing = {"bin": "1s", "lateness": "1s", "idle_after": "1s", "clock": None}
    topic = read_new_topic(site, kafka, 2, top, key=[], false_alarms="1/1d", **timing)
    end = clock() // SECOND * SECOND
    usual = np.sort(np.random.default_rng(0).integers(end - 600 * SECOND, end, 60))
    kafka.produce(topic, [message(time, "") for time in [*usual, *[end] * 100]])
    with site.service():
        wait_until(lambda: heard(webhook, "resolved"), "the resolve", PATIENCE)
    incident = site.incidents()[0]
    assert (incident["direction"], incident["resolution"]) == ("up", "recovered")
    assert incident["id"] in heard(webhook, "fired") & heard(webhook, "resolved")


def test_an_incident_is_one_firing_and_one_resolve_through_alertmanager_though_it_was_down(
    site, kafka, alertmanager, webhook
):
    stream = Stream(300, [(0, 150, 30)])
    notify = {"alertmanager": [alertmanager.url], "resend": "2s", "hold": "1s"}
    topic = read_new_topic(site, kafka, top={"notify": notify}, labels={"team": "db"})
    kafka.produce(topic, stream.messages(slice(stream.row(170))))

    def notified():
        alerts = [alert for body in webhook.bodies for alert in body["alerts"]]
        return [alert for alert in alerts if alert["labels"].get("service") == "0"]

    alertmanager.stop()
    with site.service():
        site.wait_for("events_total", stream.row(170))
        site.wait_for("delivery_failures_total", 1)
        assert site.metric("delivery_up") == 0
        alertmanager.start()
        (firing,) = wait_until(notified, "the alert")
        assert site.get(firing["generatorURL"].removeprefix(f"http://{site.address}")).status == 200
        # Unless it were repeated, the alert would expire after four resends.
        site.wait_for("delivery_last_success_timestamp_seconds", clock() / SECOND + 10)
        assert [alert["status"] for alert in notified()] == ["firing"]
        kafka.produce(topic, stream.messages(slice(stream.row(170), None)))
        wait_until(lambda: len(notified()) > 1 and not alertmanager.alerts(), "the resolve")
    assert [alert["status"] for alert in notified()] == ["firing", "resolved"]
    assert firing["labels"]["team"] == "db"
    assert firing["labels"]["incident_id"] in ids(stream.incidents())


def test_it_reads_over_sasl_and_tls_and_tells_of_a_wrong_password_without_showing_it(
    site, own_kafka, cli, monkeypatch
):
    stream, topic = Stream(10, ()), own_kafka.create_topic()
    own_kafka.produce(topic, stream.messages())
    security = {"sasl": "SCRAM-SHA-512", "username": USERNAME, "password": "${KAFKA_PASSWORD}"}
    security["ca_file"] = str(own_kafka.ca_file)
    address = own_kafka.addresses["SECURE"]
    site.configure(source={"kafka": address, "topic": topic, "security": security})

    monkeypatch.setenv("KAFKA_PASSWORD", "hunter2")
    refused = cli("run", site.config)
    assert (refused.status, "refused the login" in refused.err) == (2, True)
    assert "hunter2" not in refused.err

    monkeypatch.setenv("KAFKA_PASSWORD", PASSWORD)
    assert json.loads(cli("check", site.config, "--json").out)["readable"] == len(stream)
    with site.service():
        site.wait_for_end(stream)
    assert PASSWORD.encode() not in site.state.read_bytes()
