"""What a real broker and its producers may hand a monitor."""

import json
import socket
import time
from contextlib import closing, suppress
from datetime import UTC, datetime

import pytest
from kafka.record.memory_records import MemoryRecords

from tests.connectors.shippers import SHIPPERS, simulate
from tests.connectors.test_registry import NOW, proto, register_events
from tests.integration.topics import PATIENT, open_reader, read_all, values
from tests.monitor.running import Site
from tests.servers.kafka import PASSWORD, SCOPE, USERNAME
from tests.servers.process import wait_until
from tests.servers.registry import Registry, TokenEndpoint, unsigned_token
from tocsin.config import load_config
from tocsin.service.sources import Read, open_source
from tocsin_connectors.errors import InputError
from tocsin_connectors.kafka.cluster import Cluster
from tocsin_connectors.kafka.oauth import Tokens
from tocsin_connectors.kafka.reader import KafkaReader
from tocsin_connectors.kafka.security import KafkaSecurity
from tocsin_connectors.store import Store

pytestmark = pytest.mark.xdist_group("kafka")
both_clients = pytest.mark.parametrize("client", ["kafka-python", "confluent"])

EVENTS = simulate()


def source_of(folder, source, bookmark=None, **monitor):
    site = Site(folder)
    site.configure(source=source, **monitor)
    return closing(open_source("errors", load_config(site.config).monitors["errors"], bookmark))


def read_events(source, expected):
    """The times and keys of the next events, and all else that came with them."""
    whole = Read()

    def enough():
        read = source.read(())
        whole.pieces += read.pieces
        whole.rejects += read.rejects
        whole.gaps += read.gaps
        return read.caught_up_at and sum(len(at.batch) for at in whole.pieces) >= expected

    wait_until(enough, "the events")
    assert whole.rejects == []
    batches = [piece.batch for piece in whole.pieces]
    rows = (row for at in batches for row in zip(at.time, at.key[0].to_pylist(), strict=True))
    return sorted((datetime.fromtimestamp(time / 1e6, UTC), key) for time, key in rows), whole


def test_one_monitor_reads_a_topic_for_each_text_format(kafka, tmp_path):
    names, topics = ["rfc 3164", "rfc 5424"], [kafka.create_topic(), kafka.create_topic(2)]
    for name, topic in zip(names, topics, strict=True):
        kafka.produce(topic, [*SHIPPERS[name].messages(EVENTS[:600]), b"null"])
    config = {"kafka": kafka.address, "topic": topics, "client": "confluent"}
    with source_of(tmp_path, config, time="time", key="app") as source:
        assert read_events(source, 1200)[0] == sorted(EVENTS[:600] * 2)
        assert len(source.read(()).partitions) == 3


def test_a_pattern_takes_up_new_topics_lets_go_of_deleted_ones_and_resumes(kafka, tmp_path):
    stem, plain = kafka.topic_name(), SHIPPERS["plain"]
    config = {"kafka": kafka.address, "topic_pattern": rf"{stem}-\d"}
    with pytest.raises(InputError, match="no topic that matches"):
        source_of(tmp_path, config)
    for name in ("1", "10"):
        kafka.produce(kafka.create_topic(name=f"{stem}-{name}"), plain.messages(EVENTS[:5]))
    with source_of(tmp_path, config) as source:
        assert read_events(source, 5)[0] == EVENTS[:5]
        with kafka.admin() as admin:
            admin.delete_topics([f"{stem}-1"])
        kafka.produce(kafka.create_topic(name=f"{stem}-0"), plain.messages(EVENTS[5:9]))
        assert read_events(source, 4)[0] == EVENTS[5:9]
        bookmark = json.loads(json.dumps(source.bookmark()))
    kafka.produce(kafka.create_topic(name=f"{stem}-1"), plain.messages(EVENTS[9:11]))
    with source_of(tmp_path, config, bookmark) as source:
        events, read = read_events(source, 2)
    assert events == EVENTS[9:11]
    assert [(number, f"topic {stem}-1" in cause) for number, cause in read.gaps] == [(0, True)]


def test_protobuf_and_json_schema_share_a_topic(kafka, tmp_path):
    topic = kafka.create_topic()
    with Registry() as registry:
        first = proto("shop.First", ts=NOW, k="a").SerializeToString()
        second = json.dumps({"ts": NOW, "k": "b"}).encode()
        frames = register_events(registry) + b"\0", registry.add({}, "JSON")
        kafka.produce(topic, [frames[0] + first, frames[1] + second])
        config = {"kafka": kafka.address, "topic": topic, "schema_registry": registry.url}
        with source_of(tmp_path, config, key="k") as source:
            assert [key for _, key in read_events(source, 2)[0]] == ["a", "b"]


def test_the_events_of_a_message_count_once_across_kills(kafka, tmp_path):
    topic, site, shipper = kafka.create_topic(), Site(tmp_path), SHIPPERS["cloudtrail"]
    site.configure(source={"kafka": kafka.address, "topic": topic}, **shipper.choices)
    messages = shipper.messages(EVENTS)
    with kafka.producer() as producer:
        for first in (0, 20):
            with site.process():
                site.wait_ready()
                for number, message in enumerate(messages[first : first + 20], first):
                    producer.send(topic, message).get(PATIENT)
                    if number == first + 10:
                        site.wait_for("events_total", 50 * number)
    kafka.produce(topic, messages[40:])
    with site.service():
        site.wait_for("events_total", len(EVENTS))
    with Store(site.state, read_only=True) as store:
        stored = [time for batch in store.history("errors") for time in batch.time.tolist()]
    assert sorted(stored) == [round(time.timestamp() * 1e6) for time, _ in EVENTS]
    assert {"eventSource": "db"} in [at["key"] for at in site.incidents()]


def test_the_empty_control_batches_that_compaction_leaves_are_passed_over(own_kafka):
    eager = {"segment.ms": "50", "min.cleanable.dirty.ratio": "0", "delete.retention.ms": "0"}
    topic = own_kafka.create_topic(configs={"cleanup.policy": "compact", **eager})
    with own_kafka.producer(transactional_id=topic) as producer:
        producer.init_transactions()
        producer.begin_transaction()
        producer.send(topic, b"aborted", b"key").get(PATIENT)
        # The marker of this abort is all that the new epoch has written, so its batch is kept.
        with own_kafka.producer(transactional_id=topic) as successor:
            successor.init_transactions()
    sent = []

    def has_an_empty_control_batch():
        sent.append(b"%d" % len(sent))
        plain.send(topic, sent[-1], sent[-1]).get(PATIENT)
        with suppress(FileNotFoundError):  # The cleaner is swapping it.
            segment = MemoryRecords((own_kafka.data / f"{topic}-0" / f"{0:020}.log").read_bytes())
            batches = iter(segment.next_batch, None)
            return any(at.is_control_batch and not at.records_count for at in batches)

    with own_kafka.producer() as plain:
        wait_until(has_an_empty_control_batch, "the log cleaner")
    with open_reader(own_kafka, topic) as reader:
        fetched = read_all(reader)
    assert (values(fetched), fetched.corrupt) == (sent, [])


def test_a_send_without_keys_to_a_compacted_topic_names_the_flag(cli, kafka, tmp_path):
    topic = kafka.create_topic(configs={"cleanup.policy": "compact"})
    (tmp_path / "rows.csv").write_text("unit,n\na,1\n")
    command = ["send", tmp_path / "rows.csv", "--kafka", kafka.address, "--topic", topic]
    assert "compacted topic does so with any that has no key: give --key" in cli(*command).err
    assert cli(*command, "--key", "unit").status == 0


def test_silent_addresses_beside_a_live_one_never_fail_a_start(kafka):
    with (
        socket.create_server(("127.0.0.1", 0)) as one,
        socket.create_server(("127.0.0.1", 0)) as two,
    ):
        silent = [f"127.0.0.1:{server.getsockname()[1]}" for server in (one, two)]
        for _ in range(10):
            with Cluster(",".join([*silent, kafka.address]), None, 10).connect() as admin:
                assert admin.describe_cluster()["brokers"]
        # The deadline may pass before the socket is open, or while the first answer is due.
        for seconds in (0.0005, 0.001, 0.002, 0.1) * 5:
            with pytest.raises(InputError, match="no answer in time"):
                Cluster(",".join(silent), None, seconds).connect()


def test_a_login_that_is_cut_short_for_a_quicker_broker_is_no_refusal(own_kafka):
    address = own_kafka.addresses["SASL"]
    security = KafkaSecurity(sasl="SCRAM-SHA-512", username=USERNAME, password=PASSWORD)
    both = f"{address},{address.replace('127.0.0.1', 'localhost')}"
    for _ in range(30):
        with Cluster(both, security, PATIENT).connect() as admin:
            assert admin.describe_cluster()["brokers"]


def by_client(endpoint, **changes):
    client_id, secret = endpoint.CLIENT
    usual = {"token_url": endpoint.url, "client_id": client_id, "client_secret": secret}
    return KafkaSecurity(sasl="OAUTHBEARER", **usual | {"scope": SCOPE} | changes)


@both_clients
def test_a_token_signs_in_and_is_fetched_once(own_kafka, client, cli, tmp_path):
    topic, address = own_kafka.create_topic(), own_kafka.addresses["SECURE"]
    (tmp_path / "rows.csv").write_text("unit,n\na,1\n")
    (tmp_path / "token").write_text(unsigned_token(SCOPE) + "\n")
    login = [
        "--sasl=OAUTHBEARER",
        "--token-file",
        tmp_path / "token",
        "--ca-file",
        own_kafka.ca_file,
    ]
    assert (
        cli("send", tmp_path / "rows.csv", "--kafka", address, "--topic", topic, *login).status == 0
    )
    with TokenEndpoint() as endpoint:
        security = by_client(endpoint, ca_file=str(own_kafka.ca_file))
        with KafkaReader(address, topic, security, timeout=PATIENT, client=client) as reader:
            assert values(read_all(reader)) == [b'{"unit":"a","n":"1"}']
    assert len(endpoint.asked) == 1
    assert endpoint.CLIENT[1] not in repr(security)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"scope": "other"}, "refused the token"),
        ({"client_secret": "no"}, r"no token \(status 401"),
    ],
)
def test_a_token_that_is_refused_or_not_granted_is_explained(own_kafka, changes, words):
    with TokenEndpoint() as endpoint, pytest.raises(InputError, match=words):
        Cluster(own_kafka.addresses["SASL"], by_client(endpoint, **changes), PATIENT).connect()


def test_a_token_is_renewed_before_it_expires_and_serves_while_that_fails(monkeypatch):
    start = time.time()
    with TokenEndpoint(seconds=1000) as endpoint:
        tokens = Tokens(by_client(endpoint))
        for seconds, requests in ((0, 1), (700, 1), (900, 2)):
            monkeypatch.setattr(time, "time", lambda now=start + seconds: now)
            token = tokens.token()
            assert len(endpoint.asked) == requests
    monkeypatch.setattr(time, "time", lambda: start + 1800)
    assert tokens.token() == token
    monkeypatch.setattr(time, "time", lambda: start + 2000)
    with pytest.raises(InputError, match="token_url gave no token"):
        tokens.token()
