"""The store as its users see it."""

import json
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, Self

from sqlalchemy import ColumnElement, Connection, Table, func, select, tuple_

from tocsin_connectors.batch import EventBatch
from tocsin_connectors.store import answers, checkpoints, history, outbox, pruning, schema, sharing
from tocsin_connectors.store.database import Database
from tocsin_connectors.store.errors import DamageError, FencedError, StoreError
from tocsin_connectors.store.postgres import PostgresDatabase
from tocsin_connectors.store.records import Checkpoint, Document, Reject, Retention, Saved, now
from tocsin_connectors.store.sqlite import FileDatabase

REJECTS_KEPT = 1000
"""For each monitor and reason, so that a flood of one kind does not push out the others."""
_PAYLOAD_BYTES = 1024
_HISTORY_PAGE = 32
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LEARNED = (
    schema.checkpoints,
    schema.chunks,
    schema.history,
    schema.documents,
    schema.reports,
    schema.tallies,
)


class Store:
    """A SQLite file or PostgreSQL database that holds all that a service must not lose.

    A writer creates or upgrades it if need be. A file has one writer, a database any number, and
    any number may open either `read_only`. One that is damaged, foreign, newer or taken raises
    StoreError and is left as it was. Any write may raise StoreWriteError. Safe to share between
    threads. Times are microseconds since 1970.
    """

    def __init__(self, location: str | Path, *, read_only: bool = False) -> None:
        self._database = open_database(str(location), read_only)
        self._unconfirmed: dict[tuple[str, int], tuple[Checkpoint, checkpoints.Packed]] = {}
        self._committed: dict[tuple[str, int], checkpoints.Contents] = {}
        self.outbox = outbox.Outbox(self._database)
        self.answers = answers.Answers(self._database)
        self.shards = sharing.Shards(self._database)

    @property
    def path(self) -> Path | None:
        """The file, unless this is a database that several processes may write."""
        return self._database.path if isinstance(self._database, FileDatabase) else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Let go of the file and its lock, or of the connections."""
        self._database.close()

    def commit(self, checkpoint: Checkpoint) -> None:
        """Put all of a checkpoint on disk, or none of it. Its arrays must hold still meanwhile.

        After a StoreWriteError, pass the same object again: it is stored once, even if only the
        server's answer was lost.
        """
        shard = checkpoint.monitor, checkpoint.shard
        failed = self._unconfirmed.get(shard)
        again = failed is not None and failed[0] is checkpoint
        before = self._committed.get(shard)
        packed = failed[1] if failed and again else checkpoints.pack(checkpoint, before)
        self._unconfirmed[shard] = checkpoint, packed
        try:
            self._write(checkpoint, packed, again)
        except FencedError:
            self._unconfirmed.pop(shard, None)
            raise
        self._unconfirmed.pop(shard, None)
        self._committed[shard] = packed.contents

    def _write(self, checkpoint: Checkpoint, packed: checkpoints.Packed, again: bool) -> None:
        owner = {"monitor": checkpoint.monitor, "shard": checkpoint.shard}
        events = [owner | row for row in history.pack(checkpoint.history)]
        with self._database.writing() as connection:
            sharing.require_owner(connection, checkpoint)
            if again and checkpoints.is_written(connection, checkpoint, packed):
                return
            checkpoints.write(connection, checkpoint, packed)
            sharing.add_tallies(connection, checkpoint)
            for incident in checkpoint.incidents:
                row = owner | _incident_row(incident)
                _put(connection, schema.incidents, {"id": incident["id"]}, row)
            for (incident_id, kind), trace in checkpoint.traces.items():
                place = {"incident_id": incident_id, "kind": kind}
                _put(connection, schema.traces, place, {"data": _pack_trace(trace)})
            outbox.enqueue(connection, checkpoint.monitor, checkpoint.outbox)
            if events:
                connection.execute(schema.history.insert(), events)
            _add_rejects(connection, checkpoint)

    def load(self, monitor: str, shard: int = 0, *, with_arrays: bool = True) -> Saved | None:
        """The last checkpoint, or None for a new monitor."""
        with self._database.reading() as connection:
            return checkpoints.read(connection, monitor, shard, with_arrays=with_arrays)

    def lease(self, name: str, seconds: float) -> sharing.Lease:
        """A bid for the job of that name, which is held for `seconds` after each renewal."""
        return sharing.Lease(self._database, name, seconds)

    def reset(self, monitor: str) -> None:
        """Forget all that a monitor has learned, and fence off whoever has claimed its shards.

        Incidents, answers and the outbox stay.
        """
        owners = schema.owners
        fence = owners.update().filter_by(monitor=monitor).values(epoch=owners.c.epoch + 1)
        with self._database.writing() as connection:
            connection.execute(fence)
            for table in _LEARNED:
                connection.execute(table.delete().where(table.c.monitor == monitor))

    def incident(self, incident_id: str) -> dict[str, Any] | None:
        """One incident, in its JSON form."""
        query = select(schema.incidents.c.body).filter_by(id=_text(incident_id))
        with self._database.reading() as connection:
            body = connection.scalar(query)
            return None if body is None else answers.attach(connection, [json.loads(body)])[0]

    def traces(self, incident_id: str) -> list[dict[str, Any]]:
        """The traces that were committed with an incident: the last of each kind of change."""
        query = select(schema.traces.c.data).filter_by(incident_id=_text(incident_id))
        with self._database.reading() as connection:
            return list(map(_unpack_trace, connection.scalars(query)))

    def incidents(
        self,
        monitor: str | None = None,
        *,
        is_open: bool | None = None,
        key: Mapping[str, str] | None = None,
        shard: int | None = None,
        newest_first: bool = False,
        after: str | None = None,
        limit: int | None = None,
    ) -> list[dict[str, Any]]:
        """Incidents in order of firing. For the next page, pass the last one's id as `after`."""
        table = schema.incidents
        order = (table.c.fired_at, table.c.id)
        query = select(table.c.body).where(*_incident_filter(monitor, is_open)).limit(limit)
        if key is not None:
            query = query.where(_has_key(key))
        if shard is not None:
            query = query.filter_by(shard=shard)
        query = query.order_by(*(column.desc() if newest_first else column for column in order))
        with self._database.reading() as connection:
            if after is not None:
                last = connection.execute(select(*order).filter_by(id=_text(after))).first()
                if last is None:
                    return []
                place, start = tuple_(*order), tuple_(*last)
                query = query.where(place < start if newest_first else place > start)
            return answers.attach(connection, list(map(json.loads, connection.scalars(query))))

    def count_incidents(
        self, monitor: str | None = None, *, is_open: bool | None = None, since: int = -(2**63)
    ) -> int:
        """How many `incidents` would return, of those that fired after `since`."""
        query = select(func.count(schema.incidents.c.id)).where(*_incident_filter(monitor, is_open))
        query = query.where(schema.incidents.c.fired_at > since)
        with self._database.reading() as connection:
            return connection.execute(query).scalar_one()

    def history(
        self, monitor: str, start: int = -(2**63), end: int = 2**63 - 1
    ) -> Iterator[EventBatch]:
        """The events of all shards with start <= time < end, in the order they were committed.

        Dictionary-encoded columns come back plain. No transaction is held between batches.
        """
        table = schema.history
        window = (table.c.monitor == monitor, table.c.last_time >= start, table.c.first_time < end)
        with self._database.reading() as connection:
            numbers = sorted(connection.scalars(select(table.c.number).where(*window)))
        for first in range(0, len(numbers), _HISTORY_PAGE):
            page = select(table).where(table.c.number.in_(numbers[first : first + _HISTORY_PAGE]))
            with self._database.reading() as connection:
                rows = connection.execute(page.order_by(table.c.number)).all()
                # A number that retention frees meanwhile can go to another monitor.
                batches = [history.unpack(row) for row in rows if row.monitor == monitor]
            for batch in batches:
                inside = (batch.time >= start) & (batch.time < end)
                if inside.any():
                    yield batch if inside.all() else batch.take(inside)

    def rejects(self, monitor: str, reason: str | None = None, limit: int = 100) -> list[Reject]:
        """Messages that were set aside, newest first."""
        table = schema.rejects
        query = select(table).filter_by(monitor=monitor).order_by(table.c.number.desc())
        if reason is not None:
            query = query.filter_by(reason=_text(reason))
        with self._database.reading() as connection:
            return [
                Reject(
                    row.reason,
                    row.source_partition,
                    row.source_offset,
                    row.payload,
                    row.detail,
                    row.rejected_at,
                )
                for row in connection.execute(query.limit(limit))
            ]

    def document(self, monitor: str, name: str) -> Document | None:
        """The newest version of a document."""
        query = select(schema.documents).filter_by(monitor=monitor, name=name)
        with self._database.reading() as connection:
            row = connection.execute(query).first()
        return None if row is None else Document(json.loads(row.body), row.version, row.saved_at)

    def save_document(self, monitor: str, name: str, body: Any) -> int:
        """Replace a document with this JSON, and return its new version."""
        key = {"monitor": monitor, "name": name}
        with self._database.writing() as connection:
            query = select(schema.documents.c.version).filter_by(**key).with_for_update()
            version: int = (connection.scalar(query) or 0) + 1
            row = {"version": version, "saved_at": now(), "body": json.dumps(body)}
            _put(connection, schema.documents, key, row)
        return version

    def prune(self, monitor: str, retention: Retention, watermark: int | None) -> None:
        """Delete what a monitor no longer needs; later writes reuse the space. Call it often."""
        with self._database.writing() as connection:
            pruning.prune(connection, monitor, retention, watermark)

    def size(self) -> int:
        """Bytes on disk."""
        return self._database.size()


def open_database(location: str, read_only: bool) -> Database:
    """The SQLite file or PostgreSQL database at a location. Raises StoreError."""
    if location.startswith(("postgresql://", "postgres://")):
        return PostgresDatabase(location, read_only=read_only)
    if "://" in location:
        raise StoreError("the state must be the name of a SQLite file, or a postgresql:// URL")
    return FileDatabase(Path(location), read_only=read_only)


def _put(connection: Connection, table: Table, key: dict[str, Any], row: dict[str, Any]) -> None:
    if not connection.execute(table.update().filter_by(**key), row).rowcount:
        connection.execute(table.insert(), key | row)


def _pack_trace(trace: Mapping[str, Any]) -> bytes:
    return zlib.compress(json.dumps(dict(trace)).encode())


def _unpack_trace(data: bytes) -> dict[str, Any]:
    try:
        return dict(json.loads(zlib.decompress(data)))
    except zlib.error:
        raise DamageError("an incident's trace fails its checksum") from None


def _has_key(key: Mapping[str, str]) -> ColumnElement[bool]:
    # The two databases share no JSON function. Quotes within values are escaped, so none can match.
    body = schema.incidents.c.body
    return func.replace(body, f'"key": {json.dumps(dict(key))}, "direction": ', "") != body


def _text(value: str) -> str:
    """Text columns take neither lone surrogates nor, in PostgreSQL, NUL."""
    return value.encode(errors="replace").decode().replace("\0", "?")


def _incident_row(incident: Mapping[str, Any]) -> dict[str, Any]:
    def instant(text: str) -> int:
        return (datetime.fromisoformat(text) - _EPOCH) // timedelta(microseconds=1)

    return {
        "fired_at": instant(incident["fired_at"]),
        "resolved_at": incident["resolved_at"] and instant(incident["resolved_at"]),
        "saved_at": now(),
        "body": json.dumps(dict(incident)),
    }


def _incident_filter(monitor: str | None, is_open: bool | None) -> Iterator[ColumnElement[bool]]:
    columns = schema.incidents.c
    if monitor is not None:
        yield columns.monitor == _text(monitor)
    if is_open is not None:
        yield columns.resolved_at.is_(None) if is_open else columns.resolved_at.is_not(None)


def _add_rejects(connection: Connection, checkpoint: Checkpoint) -> None:
    table = schema.rejects
    by_reason = defaultdict(list)
    for reject in checkpoint.rejects:
        by_reason[reject.reason].append(reject)
    for reason, rejects in by_reason.items():
        kind = {"monitor": checkpoint.monitor, "reason": reason}
        rows = [kind | _reject_row(reject) for reject in rejects[-REJECTS_KEPT:]]
        connection.execute(table.insert(), rows)
        newest = select(table.c.number).filter_by(**kind).order_by(table.c.number.desc())
        surplus = connection.scalar(newest.offset(REJECTS_KEPT).limit(1))
        if surplus is not None:
            connection.execute(table.delete().filter_by(**kind).where(table.c.number <= surplus))


def _reject_row(reject: Reject) -> dict[str, Any]:
    return {
        # A numpy integer would be stored as a blob.
        "source_partition": None if reject.partition is None else int(reject.partition),
        "source_offset": None if reject.offset is None else int(reject.offset),
        "rejected_at": reject.rejected_at,
        "detail": _text(reject.detail[:_PAYLOAD_BYTES]),
        "payload": reject.payload[:_PAYLOAD_BYTES],
    }
