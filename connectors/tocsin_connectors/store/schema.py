"""The tables, the format's version, and the steps from each version to the next.

Only types that SQLite and PostgreSQL share. JSON is ASCII text; times are microseconds since 1970.
Nothing is pickled.
"""

import zlib
from collections.abc import Callable

from sqlalchemy import (
    BigInteger,
    Column,
    Connection,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
    UniqueConstraint,
    select,
)

from tocsin_connectors.store.errors import DamageError, NoStoreError, StoreError

# SQLite numbers rows by itself only for a key of exactly this type.
_Serial = BigInteger().with_variant(Integer, "sqlite")

metadata = MetaData()

tocsin_format = Table("tocsin_format", metadata, Column("version", Integer, nullable=False))

# For one monitor and shard: JSON state, the arrays' types and shapes, a checksum, and the owner's
# epoch.
checkpoints = Table(
    "checkpoints",
    metadata,
    Column("monitor", Text, primary_key=True),
    Column("shard", Integer, primary_key=True),
    Column("epoch", BigInteger, nullable=False),
    Column("saved_at", BigInteger, nullable=False),
    Column("digest", LargeBinary, nullable=False),
    Column("state", Text, nullable=False),
    Column("arrays", Text, nullable=False),
)

# A piece of an array, compressed with LZ4, and its SHA-256 cut to 16 bytes.
chunks = Table(
    "chunks",
    metadata,
    Column("monitor", Text, primary_key=True),
    Column("shard", Integer, primary_key=True),
    Column("name", Text, primary_key=True),
    Column("number", Integer, primary_key=True),
    Column("digest", LargeBinary, nullable=False),
    Column("data", LargeBinary, nullable=False),
)

# An incident as JSON.
incidents = Table(
    "incidents",
    metadata,
    Column("id", Text, primary_key=True),
    Column("monitor", Text, nullable=False),
    Column("shard", Integer, nullable=False),
    Column("fired_at", BigInteger, nullable=False),
    Column("resolved_at", BigInteger),
    Column("saved_at", BigInteger, nullable=False),
    Column("body", Text, nullable=False),
    Index("incidents_in_order", "fired_at", "id"),
    Index("incidents_by_monitor", "monitor", "resolved_at"),
)

# For the page: the bins of an incident's key as JSON compressed with zlib, as they stood when it
# fired, was last updated or was resolved.
traces = Table(
    "traces",
    metadata,
    Column("incident_id", Text, primary_key=True),
    Column("kind", Text, primary_key=True),
    Column("data", LargeBinary, nullable=False),  # JSON, compressed with zlib
)

# A message for one destination. Its `status` is `pending`, `delivered`, `refused`, or `standing`
# while Alertmanager is reminded of it.
outbox = Table(
    "outbox",
    metadata,
    Column("number", _Serial, primary_key=True),
    Column("destination", Text, nullable=False),
    Column("id", Text, nullable=False),
    Column("monitor", Text, nullable=False),
    Column("incident_id", Text, nullable=False),
    Column("status", Text, nullable=False),
    Column("queued_at", BigInteger, nullable=False),
    Column("due_at", BigInteger, nullable=False),
    Column("attempts", Integer, nullable=False),
    Column("settled_at", BigInteger),
    Column("error", Text),
    Column("body", Text, nullable=False),
    UniqueConstraint("destination", "id"),
    Index("outbox_by_status", "status", "destination", "incident_id", "number"),
)

# Events as an Arrow IPC stream compressed with zstd, their range of time and a checksum.
history = Table(
    "history",
    metadata,
    Column("number", _Serial, primary_key=True),
    Column("monitor", Text, nullable=False),
    Column("shard", Integer, nullable=False),
    Column("first_time", BigInteger, nullable=False),
    Column("last_time", BigInteger, nullable=False),
    Column("digest", LargeBinary, nullable=False),
    Column("data", LargeBinary, nullable=False),
    Index("history_by_time", "monitor", "last_time", "first_time"),
)

# A message that was set aside, with its reason, partition and offset.
rejects = Table(
    "rejects",
    metadata,
    Column("number", _Serial, primary_key=True),
    Column("monitor", Text, nullable=False),
    Column("reason", Text, nullable=False),
    Column("source_partition", Integer),
    Column("source_offset", BigInteger),
    Column("rejected_at", BigInteger, nullable=False),
    Column("detail", Text, nullable=False),
    Column("payload", LargeBinary, nullable=False),
    Index("rejects_by_reason", "monitor", "reason", "number"),
)

# A monitor's named piece of JSON, with a version that counts its saves.
documents = Table(
    "documents",
    metadata,
    Column("monitor", Text, primary_key=True),
    Column("name", Text, primary_key=True),
    Column("version", BigInteger, nullable=False),
    Column("saved_at", BigInteger, nullable=False),
    Column("body", Text, nullable=False),
)

# A shard's epoch, which rises with each claim. A checkpoint of an earlier one is refused.
owners = Table(
    "owners",
    metadata,
    Column("monitor", Text, primary_key=True),
    Column("shard", Integer, primary_key=True),
    Column("epoch", BigInteger, nullable=False),
)

# A shard's counts and health as JSON, for the other workers.
reports = Table(
    "reports",
    metadata,
    Column("monitor", Text, primary_key=True),
    Column("shard", Integer, primary_key=True),
    Column("reported_at", BigInteger, nullable=False),
    Column("body", Text, nullable=False),
)

# A shard's part of the total in one bin, until the total has committed that bin. An exposure has a
# row of its own, under the negative of the shard's number.
tallies = Table(
    "tallies",
    metadata,
    Column("monitor", Text, primary_key=True),
    Column("start", BigInteger, primary_key=True),
    Column("shard", Integer, primary_key=True),
    Column("events", Double),
)

# Which worker has a job, such as delivery, and until when by the database's clock.
leases = Table(
    "leases",
    metadata,
    Column("name", Text, primary_key=True),
    Column("holder", Text, nullable=False),
    Column("expires_at", BigInteger, nullable=False),
)

# What people have said: it may come through any worker, so no checkpoint holds it.
answers = Table(
    "answers",
    metadata,
    Column("kind", Text, primary_key=True),  # "acknowledgement", "verdict" or "mute"
    Column("id", Text, primary_key=True),  # the incident's, or the mute's
    Column("monitor", Text, nullable=False),
    Column("saved_at", BigInteger, nullable=False),
    Column("ends_at", BigInteger),
    Column("body", Text, nullable=False),
)


def _add_traces(connection: Connection) -> None:
    connection.exec_driver_sql("CREATE TABLE traces (incident_id TEXT, kind TEXT, body TEXT)")


def _add_sharing(connection: Connection) -> None:
    for table in (owners, reports, tallies, leases):
        table.create(connection)


def _compress_traces(connection: Connection) -> None:
    rows = [
        {"incident_id": row.incident_id, "kind": row.kind, "data": zlib.compress(row.body.encode())}
        for row in connection.exec_driver_sql("SELECT * FROM traces")
    ]
    traces.drop(connection)
    traces.create(connection)
    if rows:
        connection.execute(traces.insert(), rows)


MIGRATIONS: list[Callable[[Connection], None]] = [
    _add_traces,
    _add_sharing,
    _compress_traces,
    answers.create,
]
"""The first takes format 1 to format 2, and so on. To change a table, append a step,
and add a sample beside tests/connectors/format_5.sql."""


def current_format() -> int:
    """The format that this release writes."""
    return 1 + len(MIGRATIONS)


def readable_format(connection: Connection, name: object) -> int:
    """The format of the existing store of that name. Raises StoreError for a newer one."""
    version = connection.scalar(select(tocsin_format.c.version))
    if not isinstance(version, int) or version < 1:
        raise DamageError("it does not say which format it has")
    if version > current_format():
        raise StoreError(
            f"the store {name} has format {version}, and this Tocsin reads up to "
            f"{current_format()}: upgrade Tocsin, or name another state"
        )
    return version


def require_current(name: object, version: int | None) -> None:
    """Raise StoreError for a store that cannot be read until a writer has opened it."""
    if version is None:
        raise NoStoreError(f"there is no store at {name} yet: tocsin run creates it")
    if version < current_format():
        raise StoreError(f"the store {name} has the older format {version}: tocsin run upgrades it")


def create(connection: Connection) -> None:
    """Lay out an empty store."""
    metadata.create_all(connection)
    connection.execute(tocsin_format.insert().values(version=current_format()))


def migrate(connection: Connection, version: int) -> None:
    """Bring a store of that format up to date, in the caller's transaction."""
    for step in MIGRATIONS[version - 1 :]:
        step(connection)
    connection.execute(tocsin_format.update().values(version=current_format()))
