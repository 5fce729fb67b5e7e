import json
import time
from datetime import datetime

import msgspec
import pytest

from tests.connectors.samples import announce, escalated, fired, resolved
from tests.servers.kafka import PASSWORD, USERNAME
from tests.servers.process import wait_until
from tocsin.config import NotifyConfig
from tocsin.delivery import Delivery, probe_destinations
from tocsin_connectors.kafka.reader import KafkaReader
from tocsin_connectors.store import Checkpoint, Store


@pytest.fixture
def service(tmp_path):
    """The store and delivery of a service that can be started again with another config."""

    class Service:
        delivery = None

        def start(self, monitors=("errors",), **fields):
            self.stop()
            self.store = Store(tmp_path / "tocsin.db")
            self.delivery = Delivery(msgspec.convert(fields, NotifyConfig), self.store, monitors)
            self.delivery.start()

        def stop(self):
            if self.delivery:
                self.delivery.stop()
                self.store.close()

        def announce(self, *changes, **options):
            announce(self.store, self.delivery, *changes, **options)

    running = Service()
    yield running
    running.stop()


def notified(webhook):
    return [alert["status"] for body in webhook.bodies for alert in body["alerts"]]


def ends_at(alert):
    return datetime.fromisoformat(alert["endsAt"]).timestamp()


def test_a_long_incident_is_one_alert_through_resends_escalation_and_a_restart(
    service, alertmanager, webhook
):
    service.start(alertmanager=[alertmanager.url], resend="2s", hold="0s", labels={"team": "a"})
    service.announce(fired(), url="http://127.0.0.1:9464/incidents/0")
    wait_until(lambda: notified(webhook))
    (first,) = alertmanager.alerts()
    assert first["generatorURL"] == "http://127.0.0.1:9464/incidents/0"
    assert first["annotations"]["description"] == fired().incident.summary
    assert first["labels"] == {
        "alertname": "TocsinIncident",
        "monitor": "errors",
        "incident_id": fired().incident.id,
        "direction": "up",
        "severity": "warning",
        "service": "checkout",
        "team": "a",
    }

    service.start(alertmanager=[alertmanager.url], resend="2s", hold="0s", labels={"team": "b"})
    service.announce(escalated())
    wait_until(lambda: service.delivery.stats()[0].delivered)
    grown = escalated(summary="now 900 events").incident.to_dict()
    service.store.commit(Checkpoint("errors", {}, incidents=[grown]))
    wait_until(lambda: time.time() > ends_at(first) + 2, "the first endsAt to pass")
    (later,) = alertmanager.alerts()
    assert (later["labels"], later["startsAt"]) == (first["labels"], first["startsAt"])
    assert later["annotations"]["current_severity"] == "critical"
    assert later["annotations"]["description"] == "now 900 events"

    service.start(alertmanager=[alertmanager.url], resend="1h", hold="0s")
    service.announce(resolved())
    wait_until(lambda: "resolved" in notified(webhook))
    assert notified(webhook) == ["firing", "resolved"]
    wait_until(lambda: {row.status for row in service.store.outbox.rows()} == {"delivered"})


def test_an_incident_shorter_than_group_wait_still_notifies(service, start_alertmanager, webhook):
    alertmanager = start_alertmanager(webhook.url, group_wait="2s")
    service.start(alertmanager=[alertmanager.url], hold="7s")
    service.announce(fired(), resolved())
    wait_until(lambda: "resolved" in notified(webhook))
    assert notified(webhook) == ["firing", "resolved"]


def test_every_replica_gets_all_open_incidents_though_one_was_down(
    service, start_alertmanager, webhook
):
    steady, flaky = start_alertmanager(webhook.url), start_alertmanager(webhook.url)
    service.start(alertmanager=[steady.url, flaky.url], resend="1h", hold="0s")
    service.announce(fired(0))
    wait_until(flaky.alerts)
    flaky.kill()
    service.announce(fired(1))
    wait_until(lambda: len(steady.alerts()) == 2)
    wait_until(lambda: service.delivery.stats()[1].problem == "no connection could be made")

    flaky.start()
    wait_until(lambda: len(flaky.alerts()) == 2)
    service.announce(resolved(0), resolved(1))
    wait_until(lambda: not steady.alerts() and not flaky.alerts())


def test_the_alert_of_a_removed_monitor_expires(service, alertmanager):
    service.start(alertmanager=[alertmanager.url], resend="500ms")
    service.announce(fired())
    wait_until(alertmanager.alerts)
    service.start(monitors=["other"], alertmanager=[alertmanager.url], resend="500ms")
    wait_until(lambda: not alertmanager.alerts())


def test_hostile_keys_arrive_as_text_and_replace_no_label(service, alertmanager):
    text = '"}{{ .Labels }}\n<script>\0\x1b[31m\u202e😀'
    key = {"severity": "none", "alertname": "x", "a.b": text, "a_b": "1", "__name__": "2", "9": ""}
    service.start(alertmanager=[alertmanager.url])
    service.announce(fired(key=key))
    (alert,) = wait_until(alertmanager.alerts)
    assert alert["labels"] == {
        "alertname": "TocsinIncident",
        "monitor": "errors",
        "incident_id": fired().incident.id,
        "direction": "up",
        "severity": "warning",
        "key_severity": "none",
        "key_alertname": "x",
        "key_a_b": text,
        "a_b": "1",
        "key___name__": "2",
    }


def read_notices(kafka, topic, count):
    found = []

    def poll():
        for part in reader.poll().records:
            found.extend(zip(part.keys, map(json.loads, part.values), strict=True))
        return len({notice["id"] for _, notice in found}) >= count

    with KafkaReader(kafka.address, topic, timeout=60) as reader:
        wait_until(poll)
    return found


@pytest.mark.xdist_group("kafka")
def test_a_topic_gets_every_change_in_order_over_sasl_and_tls_despite_an_outage(service, own_kafka):
    topic = own_kafka.topic_name()
    login = {"sasl": "SCRAM-SHA-256", "username": USERNAME, "password": PASSWORD}
    target = {
        "kafka": own_kafka.addresses["SECURE"],
        "topic": topic,
        "security": {"ca_file": str(own_kafka.ca_file), **login},
    }
    service.start(kafka=[target])
    service.announce(fired())
    wait_until(lambda: service.delivery.stats()[0].delivered == 1)
    own_kafka.stop()
    service.announce(escalated(), resolved())
    wait_until(lambda: service.delivery.stats()[0].problem)
    own_kafka.start()

    found = read_notices(own_kafka, topic, 3)
    kinds = list(dict.fromkeys(notice["kind"] for _, notice in found))
    assert kinds == ["fired", "updated", "resolved"]
    assert {key for key, _ in found} == {fired().incident.id.encode()}


@pytest.mark.xdist_group("kafka")
def test_a_notice_too_large_for_the_topic_is_refused_and_the_next_arrives(service, kafka):
    topic = kafka.create_topic(configs={"max.message.bytes": "2000"})
    service.start(kafka=[{"kafka": kafka.address, "topic": topic}])
    service.announce(fired(summary="x" * 5000), resolved())
    assert [notice["kind"] for _, notice in read_notices(kafka, topic, 1)] == ["resolved"]
    assert "too large" in service.store.outbox.rows(status="refused")[0].error


def test_plain_http_on_a_tls_port_is_named_and_loses_no_alert(service, start_alertmanager, webhook):
    alertmanager = start_alertmanager(webhook.url, tls=True)
    wrong = {"alertmanager": [alertmanager.url.replace("https", "http")]}
    mended = {"alertmanager": [{"url": alertmanager.url, "ca_file": str(alertmanager.ca_file)}]}
    bad, good = (probe_destinations(msgspec.convert(at, NotifyConfig))[0] for at in (wrong, mended))
    assert ("expects TLS" in bad.error, good.error, alertmanager.alerts()) == (True, None, [])

    service.start(**wrong)
    service.announce(*map(fired, range(5)))
    wait_until(lambda: "expects TLS" in (service.delivery.stats()[0].problem or ""))
    service.start(**mended)
    wait_until(lambda: len(alertmanager.alerts()) == 5)


@pytest.mark.xdist_group("kafka")
def test_probing_a_topic_writes_nothing_and_creates_nothing(kafka):
    there, absent = kafka.create_topic(), kafka.topic_name()
    targets = [{"kafka": kafka.address, "topic": topic} for topic in (there, absent)]
    found, missing = probe_destinations(msgspec.convert({"kafka": targets}, NotifyConfig))
    assert (found.error, found.warning, missing.error) == (None, None, None)
    assert "no topic" in missing.warning
    with KafkaReader(kafka.address, there, timeout=60) as reader, kafka.admin() as admin:
        assert (reader.partitions()[0].end, absent in admin.list_topics()) == (0, False)


def test_an_acknowledgement_annotates_its_alert_through_updates_and_a_restart(
    service, alertmanager
):
    def annotations():
        return [alert["annotations"] for alert in alertmanager.alerts()]

    service.start(alertmanager=[alertmanager.url])
    service.announce(fired())
    answer, id = {"at": "2026-01-01T00:00:00Z", "note": "on it"}, fired().incident.id
    incident = fired().incident.to_dict() | {"acknowledgement": answer}
    messages = service.delivery.acknowledgement_messages(incident, labels={}, url="")
    service.store.answers.save("errors", "acknowledgement", id, answer, messages=messages)
    service.announce(escalated())
    wait_until(lambda: [at["current_severity"] for at in annotations()] == ["critical"])
    assert annotations()[0]["acknowledged"] == "on it"
    service.store.commit(
        Checkpoint("errors", {}, incidents=[escalated(summary="more").incident.to_dict()])
    )
    service.start(alertmanager=[alertmanager.url])
    wait_until(lambda: annotations()[0]["description"] == "more")
    assert annotations()[0]["acknowledged_at"] == answer["at"]
