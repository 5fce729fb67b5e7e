"""Delivery to a receiver on loopback. The real Alertmanager and Kafka are in tests/integration."""

import re
import sqlite3
import ssl
import tomllib
from contextlib import ExitStack, closing
from pathlib import Path

import msgspec
import pytest
import trustme
from hypothesis import given
from hypothesis import strategies as st

from tests.connectors.samples import announce, escalated, fired, resolved
from tests.servers.process import free_port, wait_until
from tests.servers.webhook import Webhook
from tocsin.config import NotifyConfig
from tocsin.delivery import Delivery
from tocsin_connectors.errors import InputError
from tocsin_connectors.kafka.security import KafkaSecurity
from tocsin_connectors.notify import sender
from tocsin_connectors.notify.alerts import label_names
from tocsin_connectors.store import Checkpoint, Store

REFUSE_UPDATES = "CREATE TRIGGER fail BEFORE UPDATE ON outbox BEGIN SELECT RAISE(ABORT, 'no'); END"


@pytest.fixture(autouse=True)
def _quick_retries(monkeypatch):
    monkeypatch.setattr(sender, "_FIRST_PAUSE", 0.02)
    monkeypatch.setattr(sender, "_LONGEST_PAUSE", 0.2)


@pytest.fixture
def hook():
    with Webhook() as receiver:
        yield receiver


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "tocsin.db") as store:
        yield store


@pytest.fixture
def deliver(store):
    with ExitStack() as running:

        def start(**fields):
            delivery = Delivery(msgspec.convert(fields, NotifyConfig), store, ["errors"])
            delivery.start()
            running.callback(delivery.stop, 0.5)
            return delivery

        yield start


def steps(hook):
    return [(int(body["incident"]["id"], 16), body["kind"]) for body in hook.bodies]


def settled(delivery):
    return wait_until(lambda: not any(stats.pending for stats in delivery.stats()), "the outbox")


def test_a_webhook_gets_each_change_once_with_labels_link_and_a_stable_id(store, deliver, hook):
    delivery = deliver(webhook=[hook.url], labels={"team": "a", "site": "x"})
    changes = [fired(), escalated(), escalated(detectors=("rate", "scd")), resolved()]
    for _ in range(2):
        announce(store, delivery, *changes, labels={"team": "b"}, url="http://tocsin/i/0")
        settled(delivery)
    assert [body["kind"] for body in hook.bodies] == [change.kind for change in changes]
    assert hook.bodies[0] == {
        "version": 1,
        "id": "0000000000000000-fired",
        "kind": "fired",
        "incident": fired().incident.to_dict(),
        "labels": {"team": "b", "site": "x"},
        "url": "http://tocsin/i/0",
    }
    assert hook.requests[0].headers["Idempotency-Key"] == "0000000000000000-fired"
    assert delivery.stats()[0].delivered == 4


def test_messages_outlast_an_outage_and_a_restart_in_order(store, deliver, hook):
    hook.fail(503)
    first = deliver(webhook=[hook.url])
    announce(store, first, fired(0), fired(1), resolved(0), escalated(1), resolved(1))
    wait_until(lambda: first.stats()[0].failures >= 3)
    (stats,) = first.stats()
    assert (stats.pending, stats.problem, stats.last_success_at) == (5, "HTTP 503", None)
    first.stop()

    hook.recover()
    second = deliver(webhook=[hook.url])
    settled(second)
    assert [kind for number, kind in steps(hook) if number == 0] == ["fired", "resolved"]
    assert [kind for number, kind in steps(hook) if number == 1] == ["fired", "updated", "resolved"]
    assert second.stats()[0].problem is None


def test_a_hanging_webhook_holds_up_no_other_and_loses_nothing(store, deliver, hook):
    with Webhook() as slow:
        slow.hang()
        delivery = deliver(webhook=[slow.url, hook.url], timeout="1s")
        announce(store, delivery, fired(), resolved())
        wait_until(lambda: (0, "resolved") in steps(hook))
        wait_until(lambda: delivery.stats()[0].problem == "no answer in time")
        slow.recover()
        settled(delivery)
        assert list(dict.fromkeys(steps(slow))) == [(0, "fired"), (0, "resolved")]


def test_stopping_does_not_wait_for_a_hanging_webhook(store, deliver, hook):
    hook.hang()
    delivery = deliver(webhook=[hook.url], timeout="1h")
    announce(store, delivery, fired())
    wait_until(lambda: hook.requests)
    delivery.stop(0.1)
    assert delivery.stats()[0].pending == 1


def test_stopping_delivers_what_is_due(store, deliver, hook):
    delivery = deliver(webhook=[hook.url])
    announce(store, delivery, *map(fired, range(10)), resolved(0))
    delivery.stop(60)
    assert len(hook.bodies) == 11


def test_a_refused_message_is_kept_logged_and_passed_over(store, deliver, hook, caplog):
    hook.status = lambda body: 400 if body["kind"] == "updated" else 200
    delivery = deliver(webhook=[hook.url])
    announce(store, delivery, fired(), escalated(), resolved())
    settled(delivery)
    assert steps(hook) == [(0, "fired"), (0, "resolved")]
    (kept,) = store.outbox.rows(status="refused")
    assert (kept.error, delivery.stats()[0].refused) == ("HTTP 400", 1)
    assert kept.message.id in caplog.text


def test_messages_that_crash_the_receiver_hold_up_only_their_own_incidents(store, deliver, hook):
    hook.status = lambda body: 500 if body["incident"]["observed"] == 13 else 200
    delivery = deliver(webhook=[hook.url])
    announce(store, delivery, *(fired(n, observed=13) for n in range(4)), resolved(0))
    wait_until(lambda: delivery.stats()[0].failures > 8)
    announce(store, delivery, fired(9), resolved(9))
    wait_until(lambda: delivery.stats()[0].delivered == 2)
    assert steps(hook) == [(9, "fired"), (9, "resolved")]


def test_retry_after_pauses_the_whole_destination(store, deliver, hook):
    hook.fail(429)
    hook.headers = {"Retry-After": "200"}
    delivery = deliver(webhook=[hook.url])
    announce(store, delivery, fired(0), fired(1))
    wait_until(lambda: hook.requests)
    delivery.stop(60)
    assert len(hook.requests) == 1


def test_a_store_that_cannot_be_written_causes_no_repeats(store, deliver, hook):
    with closing(sqlite3.connect(store.path)) as other:
        other.execute(REFUSE_UPDATES)
        delivery = deliver(webhook=[hook.url])
        announce(store, delivery, fired())
        wait_until(lambda: delivery.stats()[0].failures >= 2)
        assert "cannot be written" in delivery.stats()[0].problem
        other.execute("DROP TRIGGER fail")
    settled(delivery)
    wait_until(lambda: delivery.stats()[0].problem is None)
    assert steps(hook) == [(0, "fired")]


def test_alerts_are_kept_alive_while_the_store_cannot_be_written(store, deliver, hook):
    with closing(sqlite3.connect(store.path)) as other:
        other.execute(REFUSE_UPDATES)
    announce(store, deliver(alertmanager=[hook.url], resend="50ms"), fired())
    wait_until(lambda: len(hook.bodies) >= 3)
    assert hook.bodies[2][0]["endsAt"] > hook.bodies[0][0]["endsAt"]


def test_redirects_are_not_followed(store, deliver, hook):
    with Webhook() as elsewhere:
        hook.fail(307)
        hook.headers = {"Location": elsewhere.url}
        delivery = deliver(webhook=[hook.url])
        announce(store, delivery, fired())
        wait_until(lambda: "redirects" in (delivery.stats()[0].problem or ""))
        assert elsewhere.requests == []


def test_urls_and_logins_are_used_and_never_shown(store, deliver, hook, caplog):
    caplog.set_level("DEBUG")
    hook.fail()
    fields = {
        "webhook": [hook.url.replace("//", "//me:SECRET%21@") + "/SECRET?token=SECRET"],
        "slack": [{"url": f"{hook.url}/SECRET", "headers": {"X-Token": "SECRET"}}],
        "alertmanager": [f"http://127.0.0.1:{free_port()}/SECRET"],
    }
    delivery = deliver(**fields)
    announce(store, delivery, fired())
    wait_until(lambda: all(stats.failures > 1 for stats in delivery.stats()))
    delivery.stop()
    shown = [caplog.text, delivery.stats(), msgspec.convert(fields, NotifyConfig)]
    stored = b"".join(file.read_bytes() for file in store.path.parent.glob("*.db-wal"))
    assert "HTTP 500" in caplog.text
    assert b"HTTP 500" in stored
    assert "SECRET" not in repr([shown, stored])
    headers = {request.path: request.headers for request in hook.requests}
    assert headers["/SECRET?token=SECRET"]["Authorization"] == "Basic bWU6U0VDUkVUIQ=="
    assert headers["/SECRET"]["X-Token"] == "SECRET"


def test_https_needs_a_trusted_certificate(store, deliver, tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    with Webhook(context) as secure:
        trusting = {"url": f"{secure.url}/trusting", "ca_file": str(tmp_path / "ca.pem")}
        delivery = deliver(webhook=[secure.url, trusting])
        announce(store, delivery, fired())
        wait_until(lambda: "TLS" in (delivery.stats()[0].problem or "") and secure.requests)
        assert [request.path for request in secure.requests] == ["/trusting"]


def test_messages_for_a_removed_destination_wait_and_are_mentioned(store, deliver, hook, caplog):
    stopped = deliver(webhook=[{"url": f"http://127.0.0.1:{free_port()}", "name": "pager"}])
    stopped.stop()
    announce(store, stopped, fired())
    deliver()
    assert "1 messages wait for pager" in caplog.text
    settled(deliver(webhook=[{"url": hook.url, "name": "pager"}]))
    assert steps(hook) == [(0, "fired")]


def test_data_cannot_mention_link_or_add_lines_in_slack(store, deliver, hook):
    text = "<!channel> @here & [x](http://e) <http://e|y>\nRESOLVED"
    delivery = deliver(slack=[hook.url])
    announce(store, delivery, fired(key={"host": text}, summary=text), url="http://tocsin/i/0")
    (body,) = wait_until(lambda: hook.bodies)
    assert body["text"].startswith("FIRING (warning) errors: host=&lt;!channel&gt;")
    assert body["text"].splitlines()[3:] == ["http://tocsin/i/0"]
    assert not re.search(r"[<>]|@here|\]\(|& ", body["text"])


def test_a_finding_is_of_severity_info_wherever_it_goes(store, deliver, hook):
    with Webhook() as chat, Webhook() as manager:
        delivery = deliver(webhook=[hook.url], slack=[chat.url], alertmanager=[manager.url])
        rows = delivery.cohort_messages(fired().incident, labels={"severity": "page"}, url="u")
        store.commit(Checkpoint("errors", {}, outbox=rows))
        delivery.wake()
        wait_until(lambda: len(hook.bodies) == 2 and chat.bodies and manager.bodies)
        assert [body["incident"]["severity"] for body in hook.bodies] == ["info", "info"]
        assert chat.bodies[0]["text"].startswith("FOUND (info) errors")
        alert = manager.bodies[0][0]
        assert alert["labels"]["severity"] == alert["annotations"]["current_severity"] == "info"


def test_one_bad_alert_in_a_batch_is_singled_out(store, deliver, hook):
    def is_bad(alert):
        return alert["labels"]["incident_id"] == fired(3).incident.id

    hook.status = lambda alerts: 400 if any(map(is_bad, alerts)) else 200
    delivery = deliver(alertmanager=[f"{hook.url}/prefix/"])
    announce(store, delivery, *map(fired, range(300)))
    settled(delivery)
    assert [row.message.id for row in store.outbox.rows(status="refused")] == [f"{3:016x}-fired"]
    assert len({alert["labels"]["incident_id"] for body in hook.bodies for alert in body}) == 299
    assert max(len(request.body) for request in hook.requests) == 256
    assert hook.requests[0].path == "/prefix/api/v2/alerts"


@given(st.sets(st.text("ab_.1é", max_size=3) | st.sampled_from(["monitor", "key_monitor"])))
def test_key_columns_get_safe_and_distinct_label_names(columns):
    names = label_names(columns, taken=["monitor", "a"])
    assert set(names) == columns
    assert len({*names.values(), "monitor", "a"}) == len(columns) + 2
    assert all(re.fullmatch(r"(?!__)[a-zA-Z_][a-zA-Z0-9_]*", name) for name in names.values())


def test_a_destination_keeps_its_name_when_its_password_changes():
    def name(url):
        return next(NotifyConfig(webhook=(url,)).destinations())[0]

    assert name("https://a:old@host/x") == name("https://a:new@host/x") != name("https://host/y")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('webhook = ["file:///SECRET"]', "must be a URL"),
        ('alertmanager = ["127.0.0.1:9093"]', "must be a URL"),
        ('slack = ["http://host:SECRET/"]', "must be a URL"),
        ('webhook = ["http://h/SECRET", "http://h/SECRET"]', "listed twice"),
        ('webhook = [{url = "http://h", headers = {A = "SECRET\\nB: c"}}]', "one line"),
        ('labels = {"a-b" = "c"}', "not a label name"),
        ('labels = {monitor = "c"}', "set by Tocsin"),
        ('resend = "0s"', "more than zero"),
        ('hold = "long"', "not a span"),
        ('kafka = [{kafka = "h", topic = "t", security = {password = "SECRET"}}]', "needs sasl"),
    ],
)
def test_a_wrong_notify_table_is_explained_without_its_secrets(text, words):
    with pytest.raises(msgspec.ValidationError, match=words) as failure:
        msgspec.convert(tomllib.loads(text), NotifyConfig)
    assert "SECRET" not in str(failure.value)


@pytest.mark.parametrize(
    ("target", "words"),
    [
        ({"kafka": "sasl://me:SECRET@host", "topic": "t"}, "must be HOST:PORT"),
        ({"kafka": "host:99999", "topic": "t"}, "must be HOST:PORT"),
        ({"kafka": "host", "topic": "a b"}, "not a topic name"),
        ({"kafka": "host", "topic": "t", "security": {"ca_file": __file__}}, "PEM"),
        ({"kafka": "host", "topic": "t", "security": {"cert_file": "absent"}}, "cert_file"),
    ],
)
def test_an_unusable_kafka_destination_is_refused_at_the_start(store, target, words):
    with pytest.raises(InputError, match=words) as failure:
        Delivery(msgspec.convert({"kafka": [target]}, NotifyConfig), store, [])
    assert "SECRET" not in str(failure.value)


def test_certificate_files_are_found_beside_the_config():
    fields = {
        "slack": ["https://h", {"url": "https://i", "ca_file": "ca.pem"}],
        "kafka": [{"kafka": "h", "topic": "t", "security": {"ca_file": "/x", "cert_file": "c"}}],
    }
    config = msgspec.convert(fields, NotifyConfig).relative_to(Path("/etc/tocsin"))
    assert [target.ca_file for target in config.slack] == [None, "/etc/tocsin/ca.pem"]
    assert config.kafka[0].security == KafkaSecurity(ca_file="/x", cert_file="/etc/tocsin/c")
