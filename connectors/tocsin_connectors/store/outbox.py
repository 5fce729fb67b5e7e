"""Messages on their way to destinations. Checkpoints put them in; delivery settles them."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Connection, Row, Select, exists, func, select

from tocsin_connectors.store.database import Database
from tocsin_connectors.store.records import OutboxMessage, OutboxRow, Status, now
from tocsin_connectors.store.schema import answers, incidents, outbox

_REFUSED_RETRIED_FOR = 86_400_000_000
"""Of an incident that has closed, news is stale after a day."""


class Outcome(NamedTuple):
    """What became of a row. One that stays pending is next tried at `due_at`."""

    number: int
    status: Status
    error: str | None = None
    due_at: int = 0


class Backlog(NamedTuple):
    """The messages that wait for one destination."""

    messages: int
    oldest_queued_at: int


class Refusals(NamedTuple):
    """The messages that one destination has refused and still lacks."""

    messages: int
    cause: str


class Outbox:
    """The outbox of a store."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def due(self, destination: str, limit: int) -> list[OutboxRow]:
        """The first waiting message of each incident, if its time has come.

        Those that have failed least come first, so that one bad message holds up no other incident.
        """
        query = (
            select(outbox)
            .where(_is_next(destination), outbox.c.due_at <= now())
            .order_by(outbox.c.attempts, outbox.c.number)
            .limit(limit)
        )
        with self._database.reading() as connection:
            return [_row(found) for found in connection.execute(query)]

    def next_due_at(self, destination: str) -> int | None:
        """When `due` will next have something."""
        with self._database.reading() as connection:
            due_at: int | None = connection.scalar(
                select(func.min(outbox.c.due_at)).where(_is_next(destination))
            )
            return due_at

    def standing(self, destination: str) -> list[tuple[OutboxRow, dict[str, Any]]]:
        """Standing messages whose incident is open or has news waiting, with its latest form."""
        is_open = incidents.c.id.is_not(None) & incidents.c.resolved_at.is_(None)
        answered = (answers.c.kind == "acknowledgement") & (answers.c.id == outbox.c.incident_id)
        query = (
            select(outbox, incidents.c.body.label("incident"), answers.c.body.label("answer"))
            .outerjoin(incidents, incidents.c.id == outbox.c.incident_id)
            .outerjoin(answers, answered)
            .where(_has(destination, "standing"), is_open | _waiting())
        )
        with self._database.reading() as connection:
            return [(_row(row), _latest(row)) for row in connection.execute(query)]

    def settle(self, outcomes: Sequence[Outcome]) -> None:
        """Record what became of some rows. A late word never takes a row a step back."""
        with self._database.writing() as connection:
            for outcome in outcomes:
                before = ["pending"] if outcome.status == "pending" else ["pending", "standing"]
                change = outbox.update().where(
                    outbox.c.number == outcome.number, outbox.c.status.in_(before)
                )
                connection.execute(
                    change.values(
                        status=outcome.status,
                        error=outcome.error and outcome.error.replace("\0", "?"),
                        due_at=outcome.due_at,
                        attempts=outbox.c.attempts + int(outcome.error is not None),
                        settled_at=None if outcome.status == "pending" else now(),
                    )
                )

    def backlogs(self) -> dict[str, Backlog]:
        """What waits, for each destination that has anything waiting."""
        query = (
            select(outbox.c.destination, func.count(), func.min(outbox.c.queued_at))
            .where(outbox.c.status == "pending")
            .group_by(outbox.c.destination)
        )
        with self._database.reading() as connection:
            return {name: Backlog(size, oldest) for name, size, oldest in connection.execute(query)}

    def refusals(self) -> dict[str, Refusals]:
        """What `retry_refused` would offer again, for each destination that has any."""
        query = select(outbox.c.destination, func.count(), func.max(outbox.c.error))
        query = query.where(_is_owed()).group_by(outbox.c.destination)
        with self._database.reading() as connection:
            return {name: Refusals(size, cause) for name, size, cause in connection.execute(query)}

    def retry_refused(self, destination: str) -> int:
        """Queue the refused messages again that no later one has overtaken. Returns how many."""
        if destination not in self.refusals():
            return 0
        change = outbox.update().where(outbox.c.destination == destination, _is_owed())
        with self._database.writing() as connection:
            again = change.values(status="pending", due_at=0, settled_at=None)
            return connection.execute(again).rowcount

    def catch_up(self, destination: str) -> None:
        """Queue the messages of open incidents of which only other destinations were told.

        To the outbox, a destination without a name is a new one once its URL has been mended.
        """
        own = outbox.alias()
        told = select(own.c.incident_id).where(own.c.destination == destination)
        firsts = select(func.min(outbox.c.number)).group_by(outbox.c.id)
        firsts = firsts.where(outbox.c.incident_id.in_(_open_ids().except_(told)))
        with self._database.reading() as connection:
            if connection.scalar(firsts.limit(1)) is None:
                return
        with self._database.writing() as connection:
            query = select(outbox).where(outbox.c.number.in_(firsts.correlate(None)))
            for row in map(_row, connection.execute(query.order_by(outbox.c.number)).all()):
                _insert(connection, row.monitor, replace(row.message, destination=destination))

    def rows(
        self, *, status: Status | None = None, incident_id: str | None = None, limit: int = 100
    ) -> list[OutboxRow]:
        """Messages to any destination, newest first."""
        query = select(outbox).order_by(outbox.c.number.desc()).limit(limit)
        if status:
            query = query.where(outbox.c.status == status)
        if incident_id:
            query = query.where(outbox.c.incident_id == incident_id)
        with self._database.reading() as connection:
            return [_row(found) for found in connection.execute(query)]


def enqueue(connection: Connection, monitor: str, messages: Sequence[OutboxMessage]) -> None:
    """Add messages, in the caller's transaction."""
    for message in messages:
        _insert(connection, monitor, message)


def _insert(connection: Connection, monitor: str, message: OutboxMessage) -> None:
    identity = {"destination": message.destination, "id": message.id}
    if connection.scalar(select(outbox.c.number).filter_by(**identity)) is None:
        row = {
            "monitor": monitor,
            "incident_id": message.incident_id,
            "status": "pending",
            "queued_at": now(),
            "due_at": 0,
            "attempts": 0,
            "body": json.dumps(dict(message.body)),
        }
        connection.execute(outbox.insert(), identity | row)


def prune(connection: Connection, monitor: str, before: int) -> None:
    """Delete messages that were settled before that time and are no longer needed."""
    incident_kept = exists().where(incidents.c.id == outbox.c.incident_id)
    incident_open = incident_kept.where(incidents.c.resolved_at.is_(None))
    finished = outbox.c.status.in_(["delivered", "refused"]) & ~incident_open
    abandoned = (outbox.c.status == "standing") & ~incident_kept & ~_waiting()
    connection.execute(
        outbox.delete().where(
            outbox.c.monitor == monitor, outbox.c.settled_at < before, finished | abandoned
        )
    )


def _latest(row: Row[Any]) -> dict[str, Any]:
    answer = {"acknowledgement": json.loads(row.answer)} if row.answer else {}
    return json.loads(row.incident) | answer if row.incident else {}


def _has(destination: str, status: Status) -> ColumnElement[bool]:
    return (outbox.c.status == status) & (outbox.c.destination == destination)


def _waiting(*, earlier: bool = False) -> ColumnElement[bool]:
    """Whether a message of the row's incident waits for the row's destination."""
    other = outbox.alias()
    found = exists().where(
        other.c.status == "pending",
        other.c.destination == outbox.c.destination,
        other.c.incident_id == outbox.c.incident_id,
    )
    return found.where(other.c.number < outbox.c.number) if earlier else found


def _open_ids() -> Select[Any]:
    return select(incidents.c.id).where(incidents.c.resolved_at.is_(None))


def _is_owed() -> ColumnElement[bool]:
    """Whether the row was refused, is still news, and has not been overtaken."""
    later = outbox.alias()
    overtaken = exists().where(
        later.c.status.in_(["delivered", "standing"]),
        later.c.destination == outbox.c.destination,
        later.c.incident_id == outbox.c.incident_id,
        later.c.number > outbox.c.number,
    )
    recent = outbox.c.queued_at > now() - _REFUSED_RETRIED_FOR
    news = recent | outbox.c.incident_id.in_(_open_ids())
    return (outbox.c.status == "refused") & news & ~overtaken


def _is_next(destination: str) -> ColumnElement[bool]:
    return _has(destination, "pending") & ~_waiting(earlier=True)


def _row(found: Row[Any]) -> OutboxRow:
    return OutboxRow(
        number=found.number,
        monitor=found.monitor,
        message=OutboxMessage(
            found.destination, found.id, found.incident_id, json.loads(found.body)
        ),
        status=found.status,
        queued_at=found.queued_at,
        attempts=found.attempts,
        settled_at=found.settled_at,
        error=found.error,
    )
