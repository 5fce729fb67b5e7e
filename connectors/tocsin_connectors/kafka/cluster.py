"""Connections to a cluster, and failures in words that a user can act on."""

import logging
import re
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from kafka import IsolationLevel, KafkaAdminClient, OffsetSpec, TopicPartition, errors
from kafka.net.compat import KafkaNetClient
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector

from tocsin_connectors.errors import InputError
from tocsin_connectors.kafka.oauth import tokens_for
from tocsin_connectors.kafka.security import KafkaSecurity
from tocsin_connectors.tls import explain_distrust

# The library logs passwords at debug level, and an error for every retry.
logging.getLogger("kafka").setLevel(logging.CRITICAL)

_ADDRESS = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+)(?::(\d{1,5}))?")
_LOGIN_ERRORS = (
    errors.SaslAuthenticationFailedError,
    errors.UnsupportedSaslMechanismError,
    errors.IllegalSaslStateError,
)
_TIMEOUTS = (errors.KafkaTimeoutError, errors.RequestTimedOutError)
_REQUEST_TIMEOUT_MS = 15_000
_SECONDS_BETWEEN_LOOKS = 0.005


class MissingTopicError(InputError):
    """The cluster has no topic of that name."""


@dataclass(frozen=True)
class Topic:
    """A topic as the cluster describes it."""

    id: str | None
    """Changes when the topic is deleted and made again. None on brokers before 2.8."""
    partitions: tuple[int, ...]


class _Manager(KafkaConnectionManager):  # type: ignore[misc]
    """Remembers why connections fail, which the library only logs, and bounds TLS handshakes."""

    failure: Exception | None = None
    _answering: tuple[str, int] | None = None
    """The address that answered first, until a connection to it fails."""

    async def _do_bootstrap(self, deadline: float | None) -> Any:
        """The library would give all its time to one address, even one that never answers."""
        brokers = self.cluster.bootstrap_brokers()
        if len(brokers) < 2 or deadline is None:
            return await super()._do_bootstrap(deadline)
        first = await self._first_to_answer(brokers, deadline)
        self._answering = first.host, first.port
        self.cluster.bootstrap_brokers = lambda: [first]
        try:
            return await super()._do_bootstrap(deadline)
        finally:
            del self.cluster.bootstrap_brokers

    async def _first_to_answer(self, brokers: list[Any], deadline: float) -> Any:
        """Try all at once, and keep only that one's connection."""
        first = None
        try:
            while first is None:
                if self.closed or (left := deadline - time.monotonic()) <= 0:
                    raise errors.KafkaTimeoutError("no answer")
                for broker in brokers:
                    first = broker if self._has_answered(broker.node_id, left) else first
                await self._net.sleep(0 if first else _SECONDS_BETWEEN_LOOKS)
            return first
        finally:
            for broker in brokers:
                if broker is not first and broker.node_id in self._conns:
                    # Closed without a cause, it would pass for a broker that hung up on a login.
                    self._conns.pop(broker.node_id).close(errors.KafkaTimeoutError("no answer"))

    def _has_answered(self, node_id: Any, seconds: float) -> bool:
        with suppress(errors.NodeNotReadyError):
            quietly = {"pop_on_close": False, "refresh_metadata_on_err": False}
            attempt = self.get_connection(node_id, timeout_ms=seconds * 1000, **quietly).init_future
            if attempt.failed():
                self._conns.pop(node_id).close()
                self.update_backoff(node_id)
            return bool(attempt.succeeded())
        return False

    def least_loaded_node(self) -> Any:
        """In place of a broker picked at random, which may be a silent one."""
        chosen = super().least_loaded_node()
        if chosen in self._conns and self._conns[chosen].connected:
            return chosen
        known = (at for at in self.cluster.brokers() if (at.host, at.port) == self._answering)
        return next((at.node_id for at in known if not self.connection_delay(at.node_id)), chosen)

    def get_connection(self, node_id: Any, **options: Any) -> Any:
        if self.failure and not self.bootstrapped and _is_final(self.failure):
            raise self.failure
        known = self._conns.get(node_id)
        connection = super().get_connection(node_id, **options)
        if connection is not known:
            connection.init_future.add_errback(self._remember, connection)
            limit_ms = options.get("timeout_ms") or _REQUEST_TIMEOUT_MS
            self._net.call_later(limit_ms / 1000, lambda: self._give_up(connection))
        return connection

    def _remember(self, connection: Any, failure: Exception) -> None:
        broker = self.cluster.broker_metadata(connection.node_id)
        if broker and (broker.host, broker.port) == self._answering:
            self._answering = None
        # The library raises a connection error in place of a timeout while it opens the socket.
        if isinstance(failure.__context__, _TIMEOUTS):
            failure = failure.__context__
        # A broker hangs up as it refuses a login, and the library can miss those last words.
        logging_in = connection.sasl_enabled and connection.broker_version_data is not None
        if logging_in and isinstance(failure, errors.KafkaConnectionError):
            failure = errors.SaslAuthenticationFailedError()
        # The last attempt is often cut short by the deadline, and would hide the real cause.
        if self.failure is None or not isinstance(failure, _TIMEOUTS):
            self.failure = failure

    @staticmethod
    def _give_up(connection: Any) -> None:
        if not connection.init_future.is_done:
            connection.close(errors.KafkaTimeoutError("no answer"))


class Cluster:
    """Makes kafka-python clients for `servers`: HOST:PORT, or several joined by commas."""

    def __init__(self, servers: str, security: KafkaSecurity | None, timeout: float) -> None:
        self.servers = _checked_servers(servers)
        self.timeout = timeout
        self.security = security or KafkaSecurity()

    def connect(self, client_class: Any = KafkaAdminClient, **options: Any) -> Any:
        """A connected admin client, consumer or producer. Raises InputError within the timeout."""
        login = {}
        if self.security.sasl == "OAUTHBEARER":
            tokens = tokens_for(self.security)
            tokens.current()  # Within the library, its failure would look like the broker's.
            login = {"sasl_oauth_token_provider": tokens}
        made: list[tuple[Any, _Manager]] = []

        def make_network_client(**config: Any) -> Any:
            selector = NetworkSelector(**config)
            manager = _Manager(selector, **config)
            # The option of this name does not reach the metadata requests in kafka-python 3.0.
            manager.cluster.config["allow_auto_create_topics"] = False
            made.append((KafkaNetClient(selector, manager), manager))
            return made[0][0]

        try:
            return client_class(
                bootstrap_servers=self.servers,
                client_id="tocsin",
                kafka_client=make_network_client,
                bootstrap_timeout_ms=self.timeout * 1000,
                request_timeout_ms=_REQUEST_TIMEOUT_MS,
                reconnect_backoff_max_ms=2000,
                **self.security.client_options(),
                **login,
                **options,
            )
        except errors.KafkaError as error:
            cause = error
            for client, manager in made:
                cause = manager.failure or error
                client.close()
            raise self._unreachable(cause) from None

    def describe(self, admin: Any, topic: str) -> Topic:
        """Look a topic up, without creating it."""
        (found,) = admin.describe_topics([topic])
        failure = errors.for_code(found["error_code"])
        if failure is errors.UnknownTopicOrPartitionError:
            raise MissingTopicError(
                f"Kafka at {self.servers} has no topic {topic!r}: "
                "check the name, or create the topic (tocsin send does)"
            )
        if failure is not errors.NoError:
            raise failure()
        partitions = sorted(partition["partition_index"] for partition in found["partitions"])
        topic_id = found.get("topic_id")
        return Topic(str(topic_id) if topic_id else None, tuple(partitions))

    def offsets(
        self, admin: Any, topic: str, partitions: Iterable[int], which: OffsetSpec
    ) -> dict[int, int]:
        """Where these partitions begin or end, counting the records of open transactions."""
        wanted = {TopicPartition(topic, number): which for number in partitions}
        found = admin.list_partition_offsets(
            wanted, IsolationLevel.READ_UNCOMMITTED, self.timeout * 1000
        )
        return {where.partition: place.offset for where, place in found.items()}

    def explain(self, error: Exception, topic: str) -> InputError:
        """What went wrong with a request about a topic."""
        if isinstance(error, InputError):
            return error
        if isinstance(error, errors.AuthorizationError):
            return InputError(
                f"Kafka at {self.servers} denies this user access to topic {topic!r}: "
                "grant it in the cluster's ACLs"
            )
        if isinstance(error, errors.UnknownBrokerIdError):
            return InputError(f"a broker of Kafka at {self.servers} has left the cluster")
        if isinstance(error, errors.KafkaConnectionError | errors.NodeNotReadyError):
            return InputError(
                f"a broker of Kafka at {self.servers} cannot be reached ({_brief(error)}): check "
                "that it is running and that its advertised.listeners can be reached from here"
            )
        return InputError(f"Kafka at {self.servers} failed on topic {topic!r}: {_brief(error)}")

    def _unreachable(self, cause: Exception) -> InputError:
        security = self.security
        if isinstance(cause, errors.UnsupportedSaslMechanismError):
            problem = f"does not offer SASL {security.sasl}: choose a mechanism that it has"
        elif isinstance(cause, errors.SaslAuthenticationFailedError) and not security.username:
            problem = "refused the token: check its issuer, audience, scope and expiry"
        elif isinstance(cause, errors.SaslAuthenticationFailedError):
            problem = f"refused the login of {security.username!r}: check the username and password"
        elif isinstance(cause, errors.IllegalSaslStateError):
            problem = "takes no login on this port: leave SASL out, or use the port that has it"
        elif distrust := explain_distrust(cause, security.ca_file):
            problem = f"has {distrust}"
        else:
            problem = (
                f"cannot be reached ({_brief(cause)}): check the address, that the broker is "
                f"running, and that this port expects {'TLS' if security.encrypted else 'no TLS'} "
                f"and {'a' if security.sasl else 'no'} SASL login"
            )
        return InputError(f"Kafka at {self.servers} {problem}")


def check_topic_name(topic: str) -> None:
    """Raise InputError unless Kafka allows the name."""
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", topic) or topic in (".", ".."):
        raise InputError(
            f"{topic!r} is not a topic name: use up to 249 letters, digits, '.', '_' and '-'"
        )


def _checked_servers(servers: str) -> str:
    addresses = [address.strip() for address in servers.split(",")]
    for address in addresses:
        match = _ADDRESS.fullmatch(address)
        if not match or not 0 < int(match[2] or 9092) < 65536:
            # Not quoted: someone who writes a URL here may have put a password in it.
            raise InputError("the Kafka address must be HOST:PORT, or several joined by commas")
    return ",".join(addresses)


def _is_final(failure: Exception) -> bool:
    """Whether trying again at once would be pointless."""
    return isinstance(failure, _LOGIN_ERRORS) or bool(explain_distrust(failure, None))


def _brief(error: Exception) -> str:
    if isinstance(error, _TIMEOUTS):
        return "no answer in time"
    if isinstance(error, errors.BrokerResponseError):
        return str(error.message)
    return re.sub(r"\b\w+Error: ", "", str(error))[:200] or type(error).__name__
