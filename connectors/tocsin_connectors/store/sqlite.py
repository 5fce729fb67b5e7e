"""A store in a SQLite file, which one process writes."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import Connection, Engine, QueuePool, create_engine, event, inspect
from sqlalchemy.exc import DBAPIError, SQLAlchemyError

from tocsin_connectors.store import checkpoints, schema
from tocsin_connectors.store.database import Database
from tocsin_connectors.store.errors import DamageError, StoreError

_BUSY_SECONDS = 5.0
_WAL_BYTES_KEPT = 64 << 20
_PAGE_BYTES = 16_384  # A checkpoint is megabytes, and each page of it is a call to the system.


class FileDatabase(Database):
    """Any number of threads may read at once; writers take turns."""

    _AFRESH = "move it away"

    def __init__(self, path: Path, *, read_only: bool) -> None:
        super().__init__(str(path), _make_engine(path, writable=False))
        self.path = path
        self._turn = threading.Lock()
        self._lock: sqlite3.Connection | None = None
        self._open(read_only)

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """A transaction that is on disk when the block ends."""
        with self._turn, super().writing() as connection:
            yield connection

    def size(self) -> int:
        """Bytes on disk, with the write-ahead log."""
        files = (self.path, Path(f"{self.path.resolve()}-wal"))
        return sum(file.stat().st_size for file in files if file.exists())

    def close(self) -> None:
        """Let go of the file, after any write in progress."""
        with self._turn:
            # The writer goes last, so that it folds the write-ahead log into the file.
            self._reader.dispose()
            if self._writer:
                self._writer.dispose()
            if self._lock:
                self._lock.close()
            self._writer = self._lock = None

    def _open_to_write(self) -> None:
        self._identify()  # Before the lock, to leave none beside a file that is not ours.
        self._lock = _lock(self.path)
        version = self._identify()
        if version is not None:
            self._check(version)
        self._writer = _make_engine(self.path, writable=True)
        with self.writing() as connection:
            if version is None:
                schema.create(connection)
            elif version < schema.current_format():
                schema.migrate(connection, version)

    def _identify(self) -> int | None:
        if self.path.is_dir():
            raise StoreError(f"the store {self.path} is a folder: name a file, such as tocsin.db")
        if not self.path.exists() or self.path.stat().st_size == 0:
            return None
        with self._inspecting() as connection:
            tables = inspect(connection).get_table_names()
            # SQLite takes a file of one byte for an empty database.
            if not tables and self.path.stat().st_size > 1:
                return None
            if schema.tocsin_format.name not in tables:
                raise self._foreign()
            return schema.readable_format(connection, self.path)

    def _check(self, version: int) -> None:
        with self._inspecting() as connection:
            _check_pages(connection, self.path)
            if version == schema.current_format():
                for table in schema.metadata.sorted_tables:
                    connection.execute(table.select().limit(0))
                checkpoints.verify_all(connection)

    @contextmanager
    def _inspecting(self) -> Iterator[Connection]:
        """As `reading`, for a file in which any table or value may be of the wrong kind."""
        with self.reading() as connection:
            try:
                yield connection
            except StoreError:
                raise
            except (AttributeError, TypeError, ValueError):
                raise DamageError("it holds a value of the wrong kind") from None
            except DBAPIError as error:
                if _error_code(error.orig) in (None, sqlite3.SQLITE_ERROR):
                    raise DamageError(error.orig) from None
                raise

    def _foreign(self) -> StoreError:
        return StoreError(
            f"{self.path} is not a Tocsin store, or is damaged at its start. It was left as it is: "
            "name another state file, or move this one away"
        )

    def _unreadable(self, error: SQLAlchemyError) -> StoreError:
        cause = getattr(error, "orig", error)
        if _error_code(cause) == sqlite3.SQLITE_NOTADB:
            return self._foreign()
        if _error_code(cause) == sqlite3.SQLITE_CORRUPT:
            return self._damaged(cause)
        return StoreError(f"the store {self.name} cannot be read: {cause}")

    def _unwritable(self, error: SQLAlchemyError) -> str:
        return (
            f"({getattr(error, 'orig', error)}): check the disk's free space, "
            "the file's permissions, and that no other program holds it"
        )


def _make_engine(path: Path, *, writable: bool) -> Engine:
    """A pool of connections. A read-only one cannot change a byte of the file."""
    uri = f"{path.resolve().as_uri()}?mode={'rwc' if writable else 'ro'}"

    def connect() -> sqlite3.Connection:
        connection = sqlite3.connect(
            uri, _BUSY_SECONDS, uri=True, isolation_level=None, check_same_thread=False
        )
        if writable:
            connection.execute(f"PRAGMA page_size = {_PAGE_BYTES}")
            connection.execute("PRAGMA journal_mode = WAL")
            connection.execute("PRAGMA synchronous = FULL")
            connection.execute(f"PRAGMA journal_size_limit = {_WAL_BYTES_KEPT}")
            # Some builds overwrite freed pages, which would double what a checkpoint writes.
            connection.execute("PRAGMA secure_delete = OFF")
        return connection

    engine = create_engine(
        "sqlite://", creator=connect, poolclass=QueuePool, max_overflow=-1, hide_parameters=True
    )

    @event.listens_for(engine, "begin")
    def begin(connection: Connection) -> None:
        # The driver would begin none for reads or for changes to tables.
        connection.exec_driver_sql("BEGIN IMMEDIATE" if writable else "BEGIN")

    return engine


def _lock(path: Path) -> sqlite3.Connection:
    """Become the only writer, until the result is closed or the process ends.

    The lock is an open transaction on an empty file beside the store, so it works wherever SQLite
    does, and child processes do not inherit it.
    """
    connection = None
    try:
        connection = sqlite3.connect(
            f"{path.resolve()}.lock", timeout=1, isolation_level=None, check_same_thread=False
        )
        connection.execute("PRAGMA journal_mode = OFF")
        connection.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        if connection:
            connection.close()
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise StoreError(
                f"the store {path} is in use by another Tocsin process: "
                "stop that one, or give this one a state file of its own"
            ) from None
        raise StoreError(
            f"the store {path} cannot be locked ({error}): "
            "check that its folder exists and can be written"
        ) from None
    return connection


def _check_pages(connection: Connection, path: Path) -> None:
    """Raise DamageError unless the file's structure is sound."""
    # SQLite reads the missing part of a last page as zeros. A log left by a crash can mend that.
    log = Path(f"{path.resolve()}-wal")
    page_size = connection.exec_driver_sql("PRAGMA page_size").scalar_one()
    if path.stat().st_size % page_size and not (log.exists() and log.stat().st_size):
        raise DamageError("it has been cut short")
    verdict = connection.exec_driver_sql("PRAGMA quick_check(1)").scalar_one()
    if verdict != "ok":
        raise DamageError(verdict.splitlines()[-1])


def _error_code(error: BaseException | None) -> int | None:
    """SQLite's primary result code."""
    code: int | None = getattr(error, "sqlite_errorcode", None)
    return code and code & 0xFF
