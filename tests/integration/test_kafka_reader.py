import os
import socket
import threading
import time
from contextlib import ExitStack, suppress

import pytest
from kafka import TopicPartition
from kafka.errors import RetriableError

from tests.integration.topics import (
    PATIENT,
    is_caught_up,
    open_reader,
    read_all,
    read_until,
    values,
)
from tests.servers.kafka import PASSWORD, USERNAME
from tests.servers.process import free_port, wait_until
from tocsin_connectors.errors import InputError
from tocsin_connectors.kafka.cluster import Cluster
from tocsin_connectors.kafka.fetching import Fetched, Gap
from tocsin_connectors.kafka.reader import KafkaReader, fetcher_class
from tocsin_connectors.kafka.security import KafkaSecurity
from tocsin_connectors.kafka.writer import KafkaWriter, Outgoing

pytestmark = pytest.mark.xdist_group("kafka")


CLIENTS = ("kafka-python", "confluent")


@pytest.fixture(params=CLIENTS)
def client(request):
    return request.param


def numbered(start, stop):
    return [b"%d" % number for number in range(start, stop)]


def test_records_come_with_offsets_keys_and_timestamps_from_all_partitions(kafka, client):
    topic = kafka.create_topic(partitions=3)
    with kafka.producer() as producer:
        producer.send(topic, b"one", b"k", partition=2, timestamp_ms=1_299_822_384_000)
        producer.send(topic, None, b"tombstone", partition=2, timestamp_ms=5)
        producer.send(topic, b"other", partition=0)
    with open_reader(kafka, topic, client=client) as reader:
        assert [status.lag for status in reader.partitions().values()] == [1, 0, 2]
        fetched = read_all(reader)
        assert [status.lag for status in reader.partitions().values()] == [0, 0, 0]
    (last,) = [part for part in fetched.records if part.partition == 2]
    assert (last.offsets, last.keys) == ([0, 1], [b"k", b"tombstone"])
    assert (last.values, last.timestamps) == ([b"one", None], [1_299_822_384_000, 5])
    assert values(fetched) == [b"other"]


def test_every_codec_is_read_and_a_bookmark_resumes_inside_a_batch(kafka, client):
    topic = kafka.create_topic()
    for step, codec in enumerate(["zstd", "gzip", "snappy", "lz4", None]):
        kafka.produce(topic, numbered(100 * step, 100 * step + 100), compression_type=codec)
    with open_reader(kafka, topic, client=client) as reader:
        first = wait_until(lambda: values(reader.poll(max_records=7)))
        assert reader.partitions()[0].caught_up_at is None
        second = wait_until(lambda: values(reader.poll(max_records=1)))
        assert reader.pressed
        bookmark = reader.bookmark()
    with open_reader(kafka, topic, client=client, bookmark=bookmark) as reader:
        rest = read_all(reader)
        assert not reader.pressed
    assert first + second + values(rest) == numbered(0, 500)
    assert rest.gaps == []


def test_only_committed_records_are_read_and_an_open_transaction_holds_time_back(kafka, client):
    topic = kafka.create_topic(partitions=2)
    with (
        kafka.producer(transactional_id=topic) as producer,
        open_reader(kafka, topic, client=client) as reader,
    ):
        producer.init_transactions()
        producer.begin_transaction()
        producer.send(topic, b"kept", partition=0)
        producer.commit_transaction()
        producer.begin_transaction()
        producer.send(topic, b"aborted", partition=0).get(PATIENT)
        opened = time.time()
        before = read_until(reader, lambda: (reader.partitions()[1].caught_up_at or 0) > opened)
        assert (reader.partitions()[0].caught_up_at or 0) < opened

        producer.abort_transaction()
        after = read_until(reader, lambda: reader.bookmark()["offsets"]["0"] == 4)
        assert values(before) + values(after) + values(read_all(reader)) == [b"kept"]


def test_a_partition_paused_in_the_middle_of_a_batch_goes_on_where_it_was(kafka, client):
    topic = kafka.create_topic(partitions=2)
    kafka.produce(topic, numbered(0, 50))
    with open_reader(kafka, topic, client=client) as reader:
        first = wait_until(lambda: values(reader.poll(max_records=3)))
        reader.pause_only([0])
        kafka.produce(topic, [b"other"], partition=1)
        meanwhile = read_until(reader, lambda: reader.partitions()[1].position == 1)
        assert (values(meanwhile), reader.partitions()[0].caught_up_at) == ([], None)
        reader.pause_only([0, 1])
        assert reader.poll(0) == Fetched()
        reader.pause_only([])
        assert first + values(read_all(reader)) == numbered(0, 50)


def test_new_partitions_are_read_from_their_start(kafka, client):
    topic = kafka.create_topic()
    kafka.produce(topic, [b"old"])
    with open_reader(kafka, topic, client=client) as reader:
        assert values(read_all(reader)) == [b"old"]
        with kafka.admin() as admin:
            admin.create_partitions({topic: 2})
            wait_until(lambda: len(admin.describe_topics([topic])[0]["partitions"]) == 2)
        kafka.produce(topic, [b"new"], partition=1)
        fetched = read_all(reader)
    assert (values(fetched, 0), values(fetched, 1), fetched.gaps) == ([], [b"new"], [])


def test_a_deleted_offset_is_a_gap_that_stays_until_it_has_been_polled(kafka, client):
    topic = kafka.create_topic()
    kafka.produce(topic, numbered(0, 10))
    with open_reader(kafka, topic, client=client) as running:
        bookmark = running.bookmark()
        with kafka.admin() as admin:
            admin.delete_records({TopicPartition(topic, 0): 6})
        with open_reader(kafka, topic, client=client, bookmark=bookmark) as restarted:
            assert restarted.bookmark() == bookmark
            for reader in (running, restarted):
                fetched = read_all(reader)
                assert fetched.gaps == [Gap(0, "deleted", 0, 6)]
                assert values(fetched) == numbered(6, 10)


def test_an_offset_beyond_the_end_is_a_gap_and_nothing_is_read_twice(kafka, client):
    topic = kafka.create_topic()
    kafka.produce(topic, numbered(0, 3))
    with open_reader(kafka, topic, client=client) as reader:
        bookmark = reader.bookmark() | {"offsets": {"0": 50}}
    with open_reader(kafka, topic, client=client, bookmark=bookmark) as reader:
        assert read_all(reader) == Fetched(gaps=[Gap(0, "truncated", 50, 3)])


@pytest.mark.parametrize("new_size", [2, 9])
def test_a_recreated_topic_is_a_gap_and_is_read_from_its_start(kafka, new_size, client):
    topic = kafka.create_topic()
    kafka.produce(topic, numbered(100, 105))
    with open_reader(kafka, topic, client=client) as running:
        read_all(running)
        bookmark = running.bookmark()
        with kafka.admin() as admin:
            admin.delete_topics([topic])
            read_until(running, lambda: "has no topic" in (running.problem or ""))
            assert topic not in admin.list_topics()
        kafka.create_topic(name=topic)
        kafka.produce(topic, numbered(0, new_size))
        with open_reader(kafka, topic, client=client, bookmark=bookmark) as restarted:
            for reader in (running, restarted):
                fetched = read_all(reader)
                assert fetched.gaps == [Gap(0, "recreated", 5, 0)]
                assert values(fetched) == numbered(0, new_size)


def test_a_message_far_beyond_the_fetch_size_is_read(kafka, client):
    topic = kafka.create_topic(configs={"max.message.bytes": str(20 << 20)})
    sent = [b"before", os.urandom(8 << 20), b"after"]
    kafka.produce(topic, sent, max_request_size=20 << 20)
    with open_reader(kafka, topic, client=client) as reader:
        assert values(read_all(reader)) == sent


def test_lag_tools_see_the_committed_bookmark(kafka):
    topic = kafka.create_topic()
    kafka.produce(topic, numbered(0, 4))

    def committed():
        with suppress(RetriableError):  # A new broker has yet to make its table of groups.
            return admin.list_group_offsets(topic)[topic]

    with open_reader(kafka, topic, group=topic) as reader, kafka.admin() as admin:
        read_all(reader)
        reader.commit(reader.bookmark())
        offsets = wait_until(committed)
    assert offsets[TopicPartition(topic, 0)].offset == 4


def test_a_batch_that_rots_on_the_brokers_disk_is_skipped_and_named(own_kafka, client):
    topic = own_kafka.create_topic(partitions=2)
    for batch in ([b"first"], [b"rotten", b"beside it"], [b"last"]):
        own_kafka.produce(topic, batch, linger_ms=500)
    own_kafka.produce(topic, [b"elsewhere"], partition=1)
    (segment,) = (own_kafka.data / f"{topic}-0").glob("*.log")
    with segment.open("r+b") as file:
        file.seek(segment.read_bytes().index(b"rotten"))
        file.write(b"R")
    with open_reader(own_kafka, topic, client=client) as reader:
        fetched = read_all(reader)
    assert fetched.corrupt == [(0, 1), (0, 2)]
    assert (values(fetched), values(fetched, 1)) == ([b"first", b"last"], [b"elsewhere"])


def test_a_stopped_broker_is_not_silence_and_reading_resumes_by_itself(own_kafka):
    topic = own_kafka.create_topic()
    own_kafka.produce(topic, numbered(0, 5))
    with ExitStack() as opened:
        readers = [
            opened.enter_context(KafkaReader(own_kafka.address, topic, timeout=15, client=client))
            for client in CLIENTS
        ]
        befores = list(map(read_all, readers))
        own_kafka.stop()
        stopped = time.time()
        for reader in readers:
            read_until(reader, lambda reader=reader: reader.problem)
            assert "cannot be reached" in reader.problem
            assert not is_caught_up(reader, stopped)

        own_kafka.start()
        own_kafka.produce(topic, numbered(5, 9))
        afters = list(map(read_all, readers))
    for before, after in zip(befores, afters, strict=True):
        assert values(before) + values(after) == numbered(0, 9)
        assert after.gaps == []


@pytest.mark.parametrize(
    ("listener", "sasl"),
    [
        ("TLS", None),
        ("MUTUAL", None),
        ("SASL", "PLAIN"),
        ("SECURE", "PLAIN"),
        ("SECURE", "SCRAM-SHA-256"),
        ("SECURE", "SCRAM-SHA-512"),
    ],
)
def test_records_pass_through_tls_and_sasl(own_kafka, listener, sasl, caplog, capfd):
    caplog.set_level("DEBUG")
    security = KafkaSecurity(
        ca_file=None if listener == "SASL" else str(own_kafka.ca_file),
        cert_file=str(own_kafka.client_file) if listener == "MUTUAL" else None,
        **({"sasl": sasl, "username": USERNAME, "password": PASSWORD} if sasl else {}),
    )
    address, topic = own_kafka.addresses[listener], own_kafka.topic_name()
    with KafkaWriter(Cluster(address, security, PATIENT), topic) as writer:
        writer.write([Outgoing(None, b"secure")])
    for client in CLIENTS:
        with KafkaReader(address, topic, security, timeout=PATIENT, client=client) as reader:
            assert wait_until(lambda reader=reader: values(reader.poll())) == [b"secure"]
    assert PASSWORD not in caplog.text + repr(security)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("listener", "settings", "words"),
    [
        ("SASL", {"sasl": "PLAIN"}, "refused the login of 'tester'"),
        ("SASL", {"sasl": "SCRAM-SHA-512"}, "refused the login of 'tester'"),
        ("PLAIN", {"sasl": "PLAIN"}, "takes no login"),
        ("TLS", {"tls": True}, "certificate that is not trusted"),
        ("TLS", {}, "expects no TLS"),
        ("SASL", {}, "no SASL login"),
    ],
)
def test_wrong_security_settings_get_a_message_that_names_them(
    own_kafka, listener, settings, words
):
    login = {"username": USERNAME, "password": "hunter2"} if "sasl" in settings else {}
    security = KafkaSecurity(**settings, **login)
    timeout = PATIENT if settings else 1  # A broker that just hangs up is tried to the end.
    with pytest.raises(InputError, match=words) as failure:
        KafkaReader(own_kafka.addresses[listener], "events", security, timeout=timeout)
    assert "hunter2" not in str(failure.value)


@pytest.mark.parametrize(
    ("host", "trusted", "words"),
    [
        ("127.0.0.1", True, "Authentication failed"),
        ("127.0.0.1", False, "certificate verify failed"),
        ("localhost", True, "certificate verify failed"),
    ],
)
def test_librdkafka_checks_login_authority_and_host_itself_and_prints_nothing(
    own_kafka, host, trusted, words, caplog, capfd
):
    """A reader's survey would be refused first, so the fetcher is made on its own."""
    caplog.set_level("DEBUG")
    ca_file = str(own_kafka.ca_file) if trusted else None
    login = {"sasl": "PLAIN", "username": USERNAME, "password": "hunter2"}
    address = own_kafka.addresses["SECURE"].replace("127.0.0.1", host)
    cluster = Cluster(address, KafkaSecurity(tls=True, ca_file=ca_file, **login), PATIENT)
    with pytest.raises(InputError, match=words) as failure:
        fetcher_class("confluent")(cluster, "events", only_values=True, wait_ms=100)
    assert "hunter2" not in str(failure.value) + caplog.text
    assert capfd.readouterr().err == ""


def test_a_missing_topic_is_named_and_not_created(kafka):
    topic = kafka.topic_name()
    with pytest.raises(InputError, match=f"has no topic '{topic}'"):
        open_reader(kafka, topic)
    with kafka.admin() as admin:
        assert topic not in admin.list_topics()


def test_an_unreachable_broker_is_named_and_leaves_no_thread():
    address = f"127.0.0.1:{free_port()}"
    before = set(threading.enumerate())
    with pytest.raises(InputError, match=f"Kafka at {address} cannot be reached"):
        KafkaReader(address, "events", timeout=0.5)
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize("tls", [False, True])
def test_a_port_that_never_answers_is_given_up_on(tls):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        address = f"127.0.0.1:{mute.getsockname()[1]}"
        with pytest.raises(InputError, match="no answer in time"):
            KafkaReader(address, "events", KafkaSecurity(tls=tls), timeout=0.5)
