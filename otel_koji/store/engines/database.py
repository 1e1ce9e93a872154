"""The little that SQLite and Postgres must do differently. All other SQL is shared.

Shared SQL uses `?` for a value, `IN ?` for a list, and `INDEXED BY name` as a hint for SQLite.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

from otel_koji.errors import Unavailable

Rows = list[Any]  # of tuples

# Connection options, where the URL does not say otherwise.
POSTGRES_DEFAULTS = {
    "connect_timeout": 4,
    "application_name": "otel-koji",
    "client_encoding": "UTF8",
    "tcp_user_timeout": 20_000,
    "keepalives_idle": 10,
}


class DataFault(Unavailable):
    """The engine objects to a value, so the rest of the same commit may succeed without it."""


class Session(ABC):
    """One transaction."""

    dialect: str

    @abstractmethod
    def run(self, sql: str, *values: Any) -> Rows:
        """Run a statement and return its rows, if it has any."""

    @abstractmethod
    def insert(
        self, table: str, columns: Sequence[str], rows: Sequence[Sequence[Any]], tail: str = ""
    ) -> Rows:
        """Insert many rows, in order. `tail` is an ON CONFLICT or RETURNING clause."""

    @abstractmethod
    def exclude_others(self, purpose: str) -> None:
        """Wait until no other transaction has this purpose."""

    def value(self, sql: str, *values: Any) -> Any:
        rows = self.run(sql, *values)
        return rows[0][0] if rows else None


class Database(ABC):
    """Safe to use from many threads. A failure of the engine is raised as `Unavailable`."""

    dialect: str
    location: str  # may hold a password
    label: str  # does not
    row_lock: str  # ends a SELECT whose rows the transaction goes on to change
    skip_locked: str  # the same, passing over rows that another transaction holds

    @abstractmethod
    def read(self) -> AbstractContextManager[Session]:
        """A consistent snapshot that does not hold up writers."""

    @abstractmethod
    def write(self) -> AbstractContextManager[Session]:
        """A transaction that is on disk when the block has ended."""

    @abstractmethod
    def tables(self, session: Session) -> set[str]: ...

    @abstractmethod
    def query(self, sql: str) -> Iterator[tuple[Any, ...]]:
        """A user's query, read-only: the column names, then the rows."""

    @abstractmethod
    def size(self) -> int:
        """Bytes of live data."""

    @abstractmethod
    def reclaim(self) -> None:
        """Free the space of deleted rows."""

    @abstractmethod
    def wipe(self) -> None:
        """Leave as little of deleted rows in the files as the engine allows. It may take long."""

    def writers(self, session: Session, table: str) -> set[str]:
        """The open transactions that may yet commit a row with a lower id than one now visible."""
        return set()

    def checkpoint(self) -> None:  # noqa: B027
        """Do now, off the write path, what a later commit would otherwise have to."""

    @abstractmethod
    def claim(self, name: str) -> bool:
        """Become, or confirm to be, the one process that serves `name`, until it closes or dies."""

    @abstractmethod
    def close(self) -> None: ...


def insert_statement(table: str, columns: Sequence[str], rows: int, tail: str) -> str:
    values = ",".join([f"({','.join('?' * len(columns))})"] * rows)
    return f"INSERT INTO {table} ({', '.join(columns)}) VALUES {values} {tail}"


def in_chunks(rows: Sequence[Sequence[Any]]) -> Iterator[Sequence[Sequence[Any]]]:
    """Few distinct sizes, so that the engines' statement caches keep them all."""
    start = 0
    for size in (128, 32, 8, 2, 1):
        while len(rows) - start >= size:
            yield rows[start : start + size]
            start += size
