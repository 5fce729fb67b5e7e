"""What SQLite and PostgreSQL share: transactions that fail with the store's own errors."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

from sqlalchemy import Connection, Engine
from sqlalchemy.exc import SQLAlchemyError

from tocsin_connectors.store import schema
from tocsin_connectors.store.errors import DamageError, StoreError, StoreWriteError


class Database(ABC):
    """Where a store keeps its tables. Its `name` is for messages, and holds no secret."""

    _AFRESH: ClassVar[str]
    """How a user starts again without this store."""

    def __init__(self, name: str, reader: Engine) -> None:
        self.name = name
        self._reader = reader
        self._writer: Engine | None = None

    @contextmanager
    def reading(self) -> Iterator[Connection]:
        """A view of the store at one moment."""
        try:
            with self._reader.begin() as connection:
                yield connection
        except DamageError as error:
            raise self._damaged(error) from None
        except SQLAlchemyError as error:
            raise self._unreadable(error) from None

    @contextmanager
    def writing(self) -> Iterator[Connection]:
        """A transaction that is on disk when the block ends."""
        if (writer := self._writer) is None:
            raise StoreWriteError(f"the store {self.name} is not open for writing")
        try:
            with writer.begin() as connection:
                yield connection
        except SQLAlchemyError as error:
            cause = self._unwritable(error)
            raise StoreWriteError(f"the store {self.name} cannot be written {cause}") from None

    @abstractmethod
    def size(self) -> int:
        """Bytes on disk."""

    @abstractmethod
    def close(self) -> None:
        """Let go of files and connections."""

    def _open(self, read_only: bool) -> None:
        try:
            if read_only:
                schema.require_current(self.name, self._identify())
            else:
                self._open_to_write()
        except BaseException:
            self.close()
            raise

    @abstractmethod
    def _identify(self) -> int | None:
        """The format of the store, or None if there is nothing there yet."""

    @abstractmethod
    def _open_to_write(self) -> None:
        """Set the writer, and lay the store out or upgrade it."""

    @abstractmethod
    def _unreadable(self, error: SQLAlchemyError) -> StoreError:
        """The error for a failed read."""

    @abstractmethod
    def _unwritable(self, error: SQLAlchemyError) -> str:
        """The cause of a failed write, and what to check."""

    def _damaged(self, cause: object) -> StoreError:
        return StoreError(
            f"the store {self.name} is damaged ({cause}). It was left as it is: "
            f"restore a backup, or {self._AFRESH} to start afresh"
        )
