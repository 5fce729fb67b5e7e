"""The service is killed, frozen and cut off while it reads from a real Kafka."""

import random
import signal
import time

import numpy as np
import pytest

from tests.monitor.running import PATIENCE, Site, Stream, clock, heard, ids, message
from tests.servers.process import wait_until
from tocsin.units import SECOND
from tocsin_connectors.store import Store

pytestmark = pytest.mark.xdist_group("kafka")


def produce(producer, topic, stream, rows):
    for key, text in zip(stream.key[rows].tolist(), stream.messages(rows), strict=True):
        producer.send(topic, text, partition=key % 3)
    producer.flush()


@pytest.mark.timeout(1800)
@pytest.mark.parametrize(("client", "kills"), [("kafka-python", 20), ("confluent", 2)])
def test_kills_change_no_incident_or_total_and_every_incident_is_delivered(
    tmp_path, kafka, webhook, client, kills
):
    surges = [(number % 6, 4400 + 150 * number, 12) for number in range(kills)]
    stream, topic = Stream(4500 + 150 * kills, surges, rate=1), kafka.create_topic(3)
    killed, calm = Site(tmp_path / "killed"), Site(tmp_path / "calm")
    source = {"kafka": kafka.address, "topic": topic, "client": client}
    # Production stops short between kills, and no partition may be given up on meanwhile.
    notify = {"notify": {"webhook": [webhook.url]}}
    killed.configure(notify, source=source, idle_after="1h")
    chance = random.Random(0)
    cuts = [stream.row(first + chance.randrange(8, 14)) for _, first, _ in surges[1:]]
    unsaved_at_kill, open_at_kill = [], []

    with kafka.producer() as producer:
        for number, rows in enumerate(np.split(np.arange(len(stream)), cuts)):
            with killed.process():
                killed.wait_ready()
                first, *rest = np.array_split(rows, 10)
                produce(producer, topic, stream, first)
                killed.wait_for("events_total", rows[0])
                for step in rest:
                    time.sleep(chance.uniform(0, 0.1))
                    produce(producer, topic, stream, step)
                if number % 4 == 0:  # However slow the machine, some kills fall in an incident.
                    killed.wait_for("events_total", rows[-20])
                if number != 1:  # However fast, one falls before its events are saved.
                    time.sleep(chance.uniform(0, 0.4))
            with Store(killed.state, read_only=True) as store:
                saved = store.load("errors", with_arrays=False).state["events"]
                unsaved_at_kill.append(rows[-1] + 1 - saved)
                open_at_kill += store.incidents(is_open=True)

    killed.configure(notify, source=source)
    calm.configure(source=source)
    for site in (killed, calm):
        with site.service():
            site.wait_for_end(stream)
            site.wait_delivered()
            assert site.metric("events_total") == len(stream)
            assert site.metric("events_rejected_total") == 0
    assert any(unsaved_at_kill)
    assert open_at_kill
    assert killed.incidents() == calm.incidents() == stream.incidents()
    assert len(killed.incidents()) >= kills // 2
    assert heard(webhook, "fired") == ids(calm.incidents())
    resolves = {
        at["incident"]["id"]: at["incident"] for at in webhook.bodies if at["kind"] == "resolved"
    }
    assert resolves == {at["id"]: at for at in calm.incidents() if at["resolved_at"]}
    with Store(killed.state, read_only=True) as store:
        assert sum(map(len, store.history("errors"))) == len(stream)


def test_a_broker_restart_is_visible_and_loses_nothing_even_across_our_own(tmp_path, own_kafka):
    stream, topic, site = Stream(), own_kafka.create_topic(), Site(tmp_path)
    site.configure(source={"kafka": own_kafka.address, "topic": topic})
    own_kafka.produce(topic, stream.messages(slice(stream.row(155))))

    def says_why():
        return b"Kafka at" in site.get("/-/ready").data and not site.metric(
            "part_up", part="source"
        )

    with site.service():
        site.wait_for("events_total", stream.row(155))
        own_kafka.restart()
        own_kafka.produce(topic, stream.messages(slice(stream.row(155), stream.row(305))))
        site.wait_for("events_total", stream.row(305))
        own_kafka.stop()
        wait_until(says_why, "the cause")
    with site.service():
        wait_until(says_why, "the cause")
        assert site.metric("incident_firing", service="1") == 1
        own_kafka.start()
        own_kafka.produce(topic, stream.messages(slice(stream.row(305), None)))
        site.wait_for_end(stream)
        site.wait_ready()
        assert site.metric("events_total") == len(stream)
    assert site.incidents() == stream.incidents()


def test_a_frozen_process_catches_up_without_taking_the_pause_for_silence(tmp_path, kafka):
    topic, site = kafka.create_topic(2), Site(tmp_path)
    source = {"kafka": kafka.address, "topic": topic}
    site.configure(source=source, clock=None, bin="1s", lateness="2s", idle_after="10s")
    sent = [clock() - 200 * SECOND]

    def keep_up(condition):
        """Send 20 events for each second of the clock, until the condition holds."""

        def send():
            times = range(sent[-1] + SECOND // 20, clock(), SECOND // 20)
            for stamp in times:
                producer.send(topic, message(stamp, "0"), partition=0)
            producer.flush()
            sent.extend(times)
            return condition()

        wait_until(send, "the service", PATIENCE)

    def has_judged(instant):
        return site.is_ready() and site.metric("watermark_timestamp_seconds") * SECOND > instant

    with kafka.producer() as producer, site.process() as process:
        started = clock()
        keep_up(lambda: has_judged(started))
        process.send_signal(signal.SIGSTOP)
        thaw = clock() + 15 * SECOND
        keep_up(lambda: clock() > thaw)
        process.send_signal(signal.SIGCONT)
        keep_up(lambda: has_judged(thaw))
        assert site.metric("warm_up_ratio") == 1
        assert site.metric("events_rejected_total") == 0
        assert site.metric("events_total") >= np.searchsorted(sent, thaw) - 1
    assert site.incidents() == []
