"""What the people on call have said: acknowledgements, verdicts and mutes."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from sqlalchemy import Connection, exists, func, select

from tocsin_connectors.store import outbox
from tocsin_connectors.store.database import Database
from tocsin_connectors.store.records import OutboxMessage, now
from tocsin_connectors.store.schema import answers, incidents
from tocsin_connectors.store.sharing import insert_into

Kind = Literal["acknowledgement", "verdict", "mute"]
_OF_INCIDENTS = ("acknowledgement", "verdict")
_IDS_AT_ONCE = 500


class Answers:
    """The answers in a store. Any worker may write them, whichever shards it runs."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def save(
        self,
        monitor: str,
        kind: Kind,
        id: str,
        body: Mapping[str, Any],
        *,
        ends_at: int | None = None,
        messages: Sequence[OutboxMessage] = (),
    ) -> None:
        """Replace any answer of that kind and id, and queue its messages in one transaction."""
        row = {"monitor": monitor, "saved_at": now(), "ends_at": ends_at, "body": json.dumps(body)}
        with self._database.writing() as connection:
            put = insert_into(connection, answers).values(kind=kind, id=id, **row)
            connection.execute(put.on_conflict_do_update(index_elements=["kind", "id"], set_=row))
            outbox.enqueue(connection, monitor, messages)

    def delete(self, kind: Kind, id: str) -> bool:
        """False if there is no such answer."""
        with self._database.writing() as connection:
            return bool(connection.execute(answers.delete().filter_by(kind=kind, id=id)).rowcount)

    def version(self) -> tuple[int, int]:
        """Changes whenever an answer does."""
        query = select(func.count(), func.coalesce(func.sum(answers.c.saved_at % 2**32), 0))
        with self._database.reading() as connection:
            count, stamps = connection.execute(query.select_from(answers)).one()
        return count, int(stamps)

    def mutes(self, monitor: str) -> list[dict[str, Any]]:
        """In the order in which they were made. Some may have ended."""
        query = select(answers.c.body).filter_by(kind="mute", monitor=monitor)
        with self._database.reading() as connection:
            return list(map(json.loads, connection.scalars(query.order_by(answers.c.saved_at))))

    def judged(self, monitor: str, most: int) -> list[dict[str, Any]]:
        """The incidents with the latest verdicts, the oldest verdict first."""
        query = select(incidents.c.body).join(answers, answers.c.id == incidents.c.id)
        query = query.where(answers.c.kind == "verdict", answers.c.monitor == monitor)
        with self._database.reading() as connection:
            bodies = connection.scalars(query.order_by(answers.c.saved_at.desc()).limit(most))
            return attach(connection, list(map(json.loads, bodies)))[::-1]

    def verdicts(self, monitor: str, since: int) -> Counter[str]:
        """How many of the incidents that fired after `since` have each verdict."""
        query = select(answers.c.body).join(incidents, answers.c.id == incidents.c.id)
        query = query.where(answers.c.kind == "verdict", answers.c.monitor == monitor)
        with self._database.reading() as connection:
            bodies = connection.scalars(query.where(incidents.c.fired_at > since))
            return Counter(json.loads(body)["verdict"] for body in bodies)


def attach(connection: Connection, found: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Put their acknowledgements and verdicts into these incidents, and return them."""
    for first in range(0, len(found), _IDS_AT_ONCE):
        some = {each["id"]: each for each in found[first : first + _IDS_AT_ONCE] if each}
        query = select(answers).where(answers.c.kind.in_(_OF_INCIDENTS), answers.c.id.in_(some))
        for row in connection.execute(query):
            some[row.id][row.kind] = json.loads(row.body)
    return found


def prune(connection: Connection, monitor: str, ended_before: int | None) -> None:
    """Delete the answers to incidents that are gone, and the mutes that ended long ago."""
    stale = answers.c.kind.in_(_OF_INCIDENTS) & ~exists().where(incidents.c.id == answers.c.id)
    if ended_before is not None:
        stale |= answers.c.ends_at < ended_before
    connection.execute(answers.delete().where(answers.c.monitor == monitor, stale))
