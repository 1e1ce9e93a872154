"""The interface to SQLite and Postgres: what they must do differently. Other SQL is shared.

Shared SQL uses `?` for a value, `IN ?` for a list, and `INDEXED BY name` as a hint for SQLite.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

from otel_koji.errors import Unavailable

Rows = list[Any]  # of tuples

# Default connection options, which the URL can override.
POSTGRES_DEFAULTS = {
    "connect_timeout": 4,
    "application_name": "otel-koji",
    "client_encoding": "UTF8",
    "tcp_user_timeout": 20_000,
    "keepalives_idle": 10,
}


class DataFault(Unavailable):
    """The engine refused a value. The rest of the transaction may succeed without that value."""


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
        """Wait for the lock named `purpose`, and hold it until this transaction ends."""

    def value(self, sql: str, *values: Any) -> Any:
        """Run a statement and return the first column of its first row, or None."""
        rows = self.run(sql, *values)
        return rows[0][0] if rows else None


class Database(ABC):
    """Safe to use from many threads. A failure of the engine is raised as `Unavailable`."""

    dialect: str
    location: str  # may hold a password
    label: str  # the location without its password, for messages
    row_lock: str  # ends a SELECT whose rows the transaction goes on to change
    skip_locked: str  # the same, but skips rows that another transaction holds

    @abstractmethod
    def read(self) -> AbstractContextManager[Session]:
        """Begin a read-only transaction: a consistent snapshot that does not block writers."""

    @abstractmethod
    def write(self) -> AbstractContextManager[Session]:
        """Begin a transaction that is committed to disk when the block ends."""

    @abstractmethod
    def tables(self, session: Session) -> set[str]:
        """Return the names of the tables and views in the store's file or schema."""

    @abstractmethod
    def query(self, sql: str) -> Iterator[tuple[Any, ...]]:
        """Run a user's query read-only. Yield the column names, then the rows."""

    @abstractmethod
    def size(self) -> int:
        """Return the bytes of live data, without free space."""

    @abstractmethod
    def reclaim(self) -> None:
        """Free the space of deleted rows."""

    @abstractmethod
    def wipe(self) -> None:
        """Leave as little of deleted rows in the files as the engine allows. It may take long."""

    def writers(self, session: Session, table: str) -> set[str]:
        """Return the open transactions that may yet commit a lower id than one now visible."""
        return set()

    def checkpoint(self) -> None:  # noqa: B027
        """Copy the write-ahead log into the store now, so that no later commit has to."""

    @abstractmethod
    def claim(self, name: str) -> bool:
        """Try to become the only process that does the job `name`; return whether this one is.

        The claim lasts until this database is closed or the process dies.
        """

    @abstractmethod
    def close(self) -> None: ...


def insert_statement(table: str, columns: Sequence[str], rows: int, tail: str) -> str:
    values = ",".join([f"({','.join('?' * len(columns))})"] * rows)
    return f"INSERT INTO {table} ({', '.join(columns)}) VALUES {values} {tail}"


def in_chunks(rows: Sequence[Sequence[Any]]) -> Iterator[Sequence[Sequence[Any]]]:
    """Split rows into chunks of only a few sizes, so that each size's statement stays cached."""
    start = 0
    for size in (128, 32, 8, 2, 1):
        while len(rows) - start >= size:
            yield rows[start : start + size]
            start += size
