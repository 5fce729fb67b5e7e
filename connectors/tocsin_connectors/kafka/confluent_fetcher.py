"""Fetching with confluent-kafka, which wraps librdkafka."""

import logging
import ssl
import time
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from itertools import compress, groupby
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, TopicPartition

from tocsin_connectors.errors import InputError
from tocsin_connectors.kafka.cluster import Cluster
from tocsin_connectors.kafka.fetching import Fetched, OffsetGoneError, Records
from tocsin_connectors.kafka.oauth import tokens_for
from tocsin_connectors.kafka.security import KafkaSecurity

_OPTIONS = {
    "client.id": "tocsin",
    # The library insists on a group. It is never joined, and nothing is committed to it.
    "group.id": "tocsin",
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "allow.auto.create.topics": False,
    "enable.metrics.push": False,
    "isolation.level": "read_committed",
    "auto.offset.reset": "error",
    "check.crcs": True,
    # The only word that markers and aborted records at a partition's end have been passed.
    "enable.partition.eof": True,
    "queued.min.messages": 40_000,
    # By default fetching rests for a second whenever the queue is full.
    "fetch.queue.backoff.ms": 10,
    "receive.message.max.bytes": 2**31 - 1,
    "reconnect.backoff.max.ms": 2000,
    # Its own lines would go to standard error, and could quote settings.
    "log_level": 0,
    "logger": logging.getLogger("kafka"),
}
_SECONDS_TO_ANSWER = 1.0
_DAMAGE = (KafkaError._BAD_MSG, KafkaError._BAD_COMPRESSION)
_OF_THE_GROUP = (KafkaError.GROUP_AUTHORIZATION_FAILED, KafkaError.COORDINATOR_NOT_AVAILABLE)
_REFUSALS = (KafkaError._AUTHENTICATION, KafkaError._SSL, KafkaError._FATAL)


class ConfluentFetcher:
    """A `Fetcher`. Lost connections come back by themselves: it is for surveys to tell of them."""

    def __init__(self, cluster: Cluster, topic: str, only_values: bool, wait_ms: int) -> None:
        self._servers, self._topic, self._only_values = cluster.servers, topic, only_values
        self._troubles: list[Any] = []
        self.positions: dict[int, int] = {}
        options = {"bootstrap.servers": cluster.servers, "error_cb": self._troubles.append}
        try:
            self._consumer = Consumer(
                _OPTIONS
                | {"fetch.wait.max.ms": wait_ms}
                | options
                | _security_options(cluster.security)
            )
        except KafkaException as error:
            raise self._failure(error.args[0]) from None
        try:
            self._reach(time.monotonic() + cluster.timeout)
        except BaseException:
            self.close()
            raise

    def assign(self, positions: Mapping[int, int]) -> None:
        """Read only these partitions, from these offsets."""
        self._consumer.assign([TopicPartition(self._topic, *at) for at in positions.items()])
        self.positions = dict(positions)

    def poll(self, timeout: float, max_records: int) -> Fetched:
        """The records that come within `timeout` seconds."""
        messages = self._consumer.consume(max_records, timeout)
        if refusal := self._refusal():
            raise self._failure(refusal)
        messages, ends, damaged = self._without_notices(messages)
        runs: dict[int, list[Any]] = defaultdict(list)
        for partition, run in groupby(messages, Message.partition):
            runs[partition] += run
        fetched = Fetched([self._columns(partition, run) for partition, run in runs.items()])
        for records in fetched.records:
            self.positions[records.partition] = records.offsets[-1] + 1
        for partition, end in ends.items():
            self.positions[partition] = max(self.positions[partition], end)
        if damaged is not None:
            partition = damaged.partition()
            offset = max(damaged.offset() or 0, self.positions[partition])
            fetched.corrupt.append((partition, offset))
            self.assign(self.positions | {partition: offset + 1})
        return fetched

    def close(self) -> None:
        """Drop the connections."""
        self._consumer.close()

    def _reach(self, deadline: float) -> None:
        """The library would try for ever in silence, even with a login that is refused."""
        while True:
            self._consumer.poll(0)  # It asks for a token, and passes on why connections failed.
            try:
                self._consumer.list_topics(self._topic, _SECONDS_TO_ANSWER)
                return
            except KafkaException as error:
                self._consumer.poll(0)
                if (refusal := self._refusal()) or time.monotonic() > deadline:
                    raise self._failure(refusal or error.args[0]) from None

    def _without_notices(self, messages: list[Any]) -> tuple[list[Any], dict[int, int], Any]:
        """The records, the ends that were reached, and any notice of a damaged batch.

        The library can lose its place after such a batch, so all that follows it is left out.
        """
        faults = list(map(Message.error, messages))
        records, ends, first = [], {}, 0
        for row in compress(range(len(faults)), faults):
            notice, code = messages[row], faults[row].code()
            records += messages[first:row]
            first = row + 1
            if code == KafkaError._PARTITION_EOF:
                ends[notice.partition()] = notice.offset()
            elif code in _DAMAGE and notice.partition() in self.positions:
                return records, ends, notice
            elif code == KafkaError._AUTO_OFFSET_RESET:
                raise OffsetGoneError
            elif code not in _OF_THE_GROUP:
                raise self._failure(faults[row])
        return records + messages[first:] if first else messages, ends, None

    def _columns(self, partition: int, messages: list[Any]) -> Records:
        whole = [] if self._only_values else messages
        return Records(
            partition,
            offsets=list(map(Message.offset, messages)),
            values=list(map(Message.value, messages)),
            keys=list(map(Message.key, whole)),
            timestamps=[stamp for _, stamp in map(Message.timestamp, whole)],
        )

    def _refusal(self) -> Any:
        refusal = next((each for each in self._troubles if each.code() in _REFUSALS), None)
        self._troubles.clear()
        return refusal

    def _failure(self, fault: Any) -> InputError:
        return InputError(
            f"the confluent client cannot read topic {self._topic!r} of Kafka at {self._servers} "
            f"({fault.str()[:300]}): check the source's security and the user's ACLs, "
            "or leave client out"
        )


def _token(security: KafkaSecurity, _config: str | None) -> tuple[str, float]:
    token = tokens_for(security).current()
    return token.text, token.expires_at


def _security_options(security: KafkaSecurity) -> dict[str, Any]:
    options: dict[str, Any] = {
        "security.protocol": security.protocol,
        "sasl.mechanism": security.sasl,
        "sasl.username": security.username,
        "sasl.password": security.password,
    }
    if security.sasl == "OAUTHBEARER":
        options["oauth_cb"] = partial(_token, security)
    if security.encrypted:
        # The wheels bring their own OpenSSL, which would look elsewhere than Python's does.
        system = ssl.get_default_verify_paths()
        options |= {
            "ssl.ca.location": security.ca_file or system.cafile or system.capath,
            "ssl.certificate.location": security.cert_file,
            "ssl.key.location": security.key_file or security.cert_file,
            "ssl.key.password": security.key_password,
            "ssl.endpoint.identification.algorithm": "https",
        }
    return {name: value for name, value in options.items() if value}
