"""What the workers of one store need of each other: ownership, leases, reports and tallies."""

import json
import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from sqlalchemy import BigInteger, ColumnElement, Connection, Table, cast, func, literal, select
from sqlalchemy.dialects import postgresql, sqlite

from tocsin_connectors.store.database import Database
from tocsin_connectors.store.errors import FencedError, StoreError
from tocsin_connectors.store.records import Checkpoint, now
from tocsin_connectors.store.schema import leases, owners, reports, tallies


class Report(NamedTuple):
    """What a shard's owner last said of it."""

    body: dict[str, Any]
    age: int
    """Microseconds, by the store's clock."""


class Tally(NamedTuple):
    """A shard's part of the monitor's total in one bin."""

    start: int
    shard: int
    """Its number; negative in the tally that holds the exposure of its events."""
    events: float | None
    """None if the bin was not observed."""


class Shards:
    """Who owns each shard, and what the shards of a monitor tell each other."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def claim(self, monitor: str, shard: int) -> int:
        """Take a shard over, and return its new epoch. From now on no earlier owner can commit."""
        key = {"monitor": monitor, "shard": shard}
        with self._database.writing() as connection:
            claim = insert_into(connection, owners).values(**key, epoch=1)
            claim = claim.on_conflict_do_update(
                index_elements=list(key), set_={"epoch": owners.c.epoch + 1}
            )
            epoch: int = connection.execute(claim.returning(owners.c.epoch)).scalar_one()
        return epoch

    def epochs(self, monitor: str) -> dict[int, int]:
        """The epoch of every shard that has ever been claimed."""
        query = select(owners.c.shard, owners.c.epoch).filter_by(monitor=monitor)
        with self._database.reading() as connection:
            return {row.shard: row.epoch for row in connection.execute(query)}

    def report(self, monitor: str, bodies: Mapping[int, Mapping[str, Any]]) -> None:
        """Replace the reports of these shards."""
        with self._database.writing() as connection:
            rows = [
                {"monitor": monitor, "shard": shard, "body": json.dumps(dict(body))}
                for shard, body in sorted(bodies.items())
            ]
            report = insert_into(connection, reports).values(reported_at=_clock(connection))
            later = {name: report.excluded[name] for name in ("reported_at", "body")}
            connection.execute(
                report.on_conflict_do_update(index_elements=["monitor", "shard"], set_=later), rows
            )

    def reports(self, monitor: str) -> dict[int, Report]:
        """The last report of every shard that has made one."""
        with self._database.reading() as connection:
            age = _clock(connection) - reports.c.reported_at
            query = select(reports.c.shard, reports.c.body, age).filter_by(monitor=monitor)
            found = connection.execute(query)
            return {shard: Report(json.loads(body), age) for shard, body, age in found}

    def tallies(self, monitor: str, start: int, end: int, most: int) -> tuple[list[Tally], int]:
        """The tallies of whole bins from `start` on, by bin and shard, and where they stop.

        That is at `end`, or earlier if there are more than about `most`.
        """
        later = (tallies.c.monitor == monitor) & (tallies.c.start >= start)
        query = select(tallies.c.start, tallies.c.shard, tallies.c.events).where(later)
        query = query.order_by(tallies.c.start, tallies.c.shard)
        with self._database.reading() as connection:
            last = connection.scalar(query.where(tallies.c.start < end).offset(most).limit(1))
            if last is not None:
                following = connection.scalar(query.where(tallies.c.start > last).limit(1))
                end = end if following is None else min(end, following)
            found = connection.execute(query.where(tallies.c.start < end))
            return [Tally(*row) for row in found], end

    def forget_tallies(self, monitor: str, before: int) -> None:
        """Delete those that the monitor's total has committed."""
        used = (tallies.c.monitor == monitor) & (tallies.c.start < before)
        with self._database.writing() as connection:
            connection.execute(tallies.delete().where(used))


class Lease:
    """The right of one process at a time to do a job. It lapses unless it is renewed in time.

    The store's clock decides when another may take it, so the workers' clocks need not agree.
    """

    def __init__(self, database: Database, name: str, seconds: float) -> None:
        self._database, self._name, self._seconds = database, name, seconds
        self._holder = uuid.uuid4().hex
        self._until = self._next_try = 0.0
        self.term = 0
        """Rises each time that the lease is gained, however briefly it was lost."""

    @property
    def held(self) -> bool:
        """Whether nobody else can have it now. Asks nothing of the store."""
        return time.monotonic() < self._until

    def renew(self) -> bool:
        """Take the lease if it is free, or extend it. Returns `held`, and never raises."""
        asked_at = time.monotonic()
        with suppress(StoreError):
            with self._database.writing() as connection:
                clock = _clock(connection)
                row = {"holder": self._holder, "expires_at": clock + round(self._seconds * 1e6)}
                free = (leases.c.holder == self._holder) | (leases.c.expires_at <= clock)
                take = insert_into(connection, leases).values(name=self._name, **row)
                take = take.on_conflict_do_update(index_elements=["name"], set_=row, where=free)
                taken = connection.scalar(take.returning(leases.c.name))
            self.term += bool(taken) and not self.held
            self._until = asked_at + self._seconds if taken else 0.0
        return self.held

    def keep(self) -> bool:
        """As `renew`, but seldom: once a second, or five times in the span of a lease it holds."""
        if time.monotonic() >= self._next_try:
            self._next_try = time.monotonic() + 1
            until = self._until
            if self.renew() and self._until > until:
                self._next_try = time.monotonic() + self._seconds / 5
        return self.held

    def release(self) -> None:
        """Let another have it at once. If the store is away, it lapses instead."""
        self._until = self._next_try = 0.0
        with suppress(StoreError), self._database.writing() as connection:
            connection.execute(leases.delete().filter_by(name=self._name, holder=self._holder))


def require_owner(connection: Connection, checkpoint: Checkpoint) -> None:
    """Raise FencedError after a later claim. Until the transaction ends, claims wait."""
    query = select(owners.c.epoch).filter_by(monitor=checkpoint.monitor, shard=checkpoint.shard)
    if (connection.scalar(query.with_for_update()) or 0) > checkpoint.epoch:
        raise FencedError(f"shard {checkpoint.shard} of {checkpoint.monitor} has a newer owner")


def add_tallies(connection: Connection, checkpoint: Checkpoint) -> None:
    """Add a checkpoint's tallies, in its transaction."""
    owner = {"monitor": checkpoint.monitor}
    rows = [
        owner | {"shard": sign * checkpoint.shard, "start": start, "events": figure}
        for start, *figures in checkpoint.tallies
        for sign, figure in zip((1, -1), figures, strict=False)
    ]
    if rows:
        connection.execute(tallies.insert(), rows)


def insert_into(connection: Connection, table: Table) -> Any:
    """An insert that can say what to do on a conflict."""
    return (sqlite if connection.dialect.name == "sqlite" else postgresql).insert(table)


def _clock(connection: Connection) -> ColumnElement[int]:
    if connection.dialect.name == "sqlite":
        return literal(now(), BigInteger)
    return cast(func.extract("epoch", func.clock_timestamp()) * 1_000_000, BigInteger)
