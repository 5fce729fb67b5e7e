"""Which shards this worker should run."""

from typing import Protocol

from tocsin.config import MonitorConfig
from tocsin.shards.keying import explain_resizing
from tocsin.shards.reports import TOTAL, shard_of
from tocsin_connectors.errors import InputError
from tocsin_connectors.kafka.group import Member
from tocsin_connectors.store import Lease


class Assignment(Protocol):
    """Used by the supervisor's thread."""

    problem: str | None

    def shards(self) -> frozenset[int]:
        """Those that are wanted here now."""

    def close(self) -> None:
        """Let the other workers have them."""


class ByLease:
    """A monitor of one shard goes to whoever holds its lease. The others stand by."""

    problem: str | None = None

    def __init__(self, lease: Lease) -> None:
        self._lease = lease

    def shards(self) -> frozenset[int]:
        """The only one, or none."""
        return frozenset([TOTAL] if self._lease.keep() else [])

    def close(self) -> None:
        """Give the lease up."""
        self._lease.release()


class ByGroup:
    """Partitions go where the consumer group puts them, and the total goes with the first.

    `partitions` is how many the monitor began with. If it is new, that is None, the topic is
    looked up at once, and failure raises InputError.
    """

    def __init__(
        self, name: str, config: MonitorConfig, timeout: float, partitions: int | None
    ) -> None:
        self._name, self._config, self._timeout = name, config, timeout
        self._joined = False
        self.problem: str | None = None
        self.member: Member | None = None
        try:
            found = len(self._connect().topic.partitions)
        except InputError:
            if partitions is None:
                raise
            found = partitions
        self.partitions = partitions or found
        if found != self.partitions:
            self.close()
            raise InputError(explain_resizing(name, config, self.partitions, found))

    def shards(self) -> frozenset[int]:
        """None at all once the topic has another number of partitions."""
        try:
            member = self.member or self._connect()
        except InputError as error:
            self.problem = str(error)
            return frozenset()
        if not self._joined:
            self._joined = True
            member.join()
        if (found := len(member.topic.partitions)) != self.partitions:
            self.problem = explain_resizing(self._name, self._config, self.partitions, found)
            return frozenset()
        self.problem, assigned = member.problem, member.partitions
        return frozenset([*map(shard_of, assigned), *([TOTAL] if 0 in assigned else [])])

    def close(self) -> None:
        """Leave the group."""
        if self.member:
            self.member.close()

    def _connect(self) -> Member:
        source = self._config.source
        group = source.group or f"tocsin-{self._name}"
        self.member = Member(
            source.kafka or "",
            self._config.rekey or source.only_topic,
            source.security,
            group,
            self._timeout,
        )
        return self.member
