"""The store in one SQLite file."""

import json
import os
import shutil
import sqlite3
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

from otel_koji.errors import BadInput, Unavailable
from otel_koji.store.engines.database import Database, Rows, Session, in_chunks, insert_statement
from otel_koji.store.engines.lock_file import lock_file_of

_OLDEST = (3, 35)  # the first version with RETURNING
_BUSY_SECONDS = 4  # how long a writer waits for its turn; otelcol gives up on a request at 5
_IDLE_READERS = 4
_WIPE_SECONDS = 30  # how long an erasure waits for readers to finish
_ROOM_TO_SPARE = 1.25  # times the size of the store, since other programs use the folder too
_READ_ONLY_ACTIONS = frozenset(
    {sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION, sqlite3.SQLITE_RECURSIVE}
)


def has_wal_reset_bug(version: tuple[int, ...]) -> bool:
    """Whether a checkpoint that overlaps another connection's write can lose commits."""
    fixed_in = {(3, 44): (3, 44, 6), (3, 50): (3, 50, 7)}
    return version < fixed_in.get((version[0], version[1]), (3, 51, 3))


@lru_cache(maxsize=128)
def _insert_statement(table: str, columns: tuple[str, ...], rows: int, tail: str) -> str:
    # Any failure ends the transaction, so SQLite need not journal pages to undo one statement.
    return insert_statement(table, columns, rows, tail).replace("INSERT", "INSERT OR FAIL", 1)


class _Session(Session):
    dialect = "sqlite"

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def run(self, sql: str, *values: Any) -> Rows:
        if "IN ?" in sql:
            sql = sql.replace("IN ?", "IN (SELECT value FROM json_each(?))")
            values = tuple(json.dumps(v) if type(v) is list else v for v in values)
        return self._connection.execute(sql, values).fetchall()

    def insert(
        self, table: str, columns: Sequence[str], rows: Sequence[Sequence[Any]], tail: str = ""
    ) -> Rows:
        # Not executemany: it gives up the GIL for each row, and may wait to get it back.
        returned = []
        for chunk in in_chunks(rows):
            sql = _insert_statement(table, tuple(columns), len(chunk), tail)
            returned += self._connection.execute(sql, list(chain.from_iterable(chunk))).fetchall()
        return returned

    def exclude_others(self, purpose: str) -> None:
        pass  # there is only ever one writer


class SQLite(Database):
    dialect = "sqlite"
    row_lock = skip_locked = ""

    def __init__(self, path: str, create: bool) -> None:
        if sqlite3.sqlite_version_info < _OLDEST:
            raise BadInput(f"SQLite {sqlite3.sqlite_version} is too old; the store needs 3.35")
        if path in ("", ":memory:"):
            raise BadInput("the store needs the path of a file")
        self._path = Path(path).expanduser().absolute()
        if not create and not self._path.exists():
            raise BadInput(
                f"there is no store at {path}; name one with --db, or make one with serve or import"
            )
        self.location, self.label = str(self._path), path
        self._writer: sqlite3.Connection | None = None
        self._writing = threading.Lock()
        self._locks = lock_file_of(self._path)
        self._readers: list[sqlite3.Connection] = []

    @contextmanager
    def read(self) -> Iterator[Session]:
        with self._translated():
            try:
                connection = self._readers.pop()
            except IndexError:
                connection = self._connect("PRAGMA cache_size = -4000")
            try:
                connection.execute("BEGIN")
                yield _Session(connection)
            finally:
                connection.rollback()
                if len(self._readers) < _IDLE_READERS:
                    self._readers.append(connection)
                else:
                    connection.close()

    @contextmanager
    def write(self) -> Iterator[Session]:
        with self._the_writer() as connection:
            connection.execute("BEGIN IMMEDIATE")
            try:
                yield _Session(connection)
                connection.commit()
            finally:
                connection.rollback()

    def tables(self, session: Session) -> set[str]:
        return {name for (name,) in session.run("SELECT name FROM sqlite_master")}

    def query(self, sql: str) -> Iterator[tuple[Any, ...]]:
        with self._translated():
            connection = self._connect("PRAGMA query_only = ON")
        with closing(connection):
            try:
                # The first use of json_each registers it, which the authorizer would take amiss.
                connection.execute("SELECT * FROM json_each('[]')")
                # query_only alone would still let ATTACH and VACUUM INTO make files.
                connection.set_authorizer(_allow_reading)
                cursor = connection.execute(sql)
                yield tuple(column[0] for column in cursor.description or ())
                yield from cursor
            except (sqlite3.Error, ValueError) as error:
                read_only = "authoriz" in str(error) or "readonly" in str(error)
                raise BadInput("only SELECT is allowed" if read_only else str(error)) from None

    def size(self) -> int:
        with self.read() as session:
            pages = session.value("PRAGMA page_count") - session.value("PRAGMA freelist_count")
            return int(pages * session.value("PRAGMA page_size"))

    def reclaim(self) -> None:
        before = None
        while True:  # in steps, so that ingest gets its turns
            with self._the_writer() as connection:
                (free,) = connection.execute("PRAGMA freelist_count").fetchone()
                if not free or free == before:
                    # If a reader still needs the write-ahead log, a later call empties it.
                    _empty_the_log(connection)
                    return
                connection.executescript("PRAGMA incremental_vacuum(2000)")
            before = free
            time.sleep(0.001)

    def wipe(self) -> None:
        # secure_delete would miss the copies that splitting pages and older revisions left behind.
        size = self.size()
        with self._the_writer() as connection:
            # VACUUM makes a copy of the store in the temporary folder, which is often small in a
            # container. SQLite has only one such setting for the whole process.
            folder = _temporary_folder(connection)
            if _free_bytes(folder) < min(size * _ROOM_TO_SPARE, _free_bytes(self._path.parent)):
                quoted = str(self._path.parent).replace("'", "''")
                connection.execute(f"PRAGMA temp_store_directory = '{quoted}'")
            connection.execute("VACUUM")
        deadline = time.monotonic() + _WIPE_SECONDS
        while time.monotonic() < deadline:
            with self._the_writer() as connection:
                if _empty_the_log(connection):
                    return
            time.sleep(0.05)
        raise Unavailable(f"{self.label}: a long read keeps the old pages in use")

    def checkpoint(self) -> None:
        # An automatic checkpoint needs no such care: it runs while its writer holds the lock.
        alone = self.write() if has_wal_reset_bug(sqlite3.sqlite_version_info) else nullcontext()
        with self._translated(), closing(self._connect()) as connection, alone:
            connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    def claim(self, name: str) -> bool:
        return self._locks.claim(name, self)

    def close(self) -> None:
        self._locks.drop_claims(self)
        while self._readers:
            self._readers.pop().close()
        with self._writing:
            if self._writer is not None:
                self._writer.close()
                self._writer = None

    @contextmanager
    def _the_writer(self) -> Iterator[sqlite3.Connection]:
        with self._writing, self._translated(), self._turn():
            if self._writer is None:
                self._writer = self._connect_writer()
            yield self._writer

    @contextmanager
    def _turn(self) -> Iterator[None]:
        with ExitStack() as held:
            try:
                held.enter_context(self._locks.turn(_BUSY_SECONDS))
            except TimeoutError:
                raise sqlite3.OperationalError("database is locked") from None
            yield

    def _connect_writer(self) -> sqlite3.Connection:
        connection = self._connect(
            "PRAGMA synchronous = FULL",
            "PRAGMA cache_size = -16000",
            "PRAGMA wal_autocheckpoint = 8000",
            "PRAGMA journal_size_limit = 33554432",
        )
        deadline = time.monotonic() + _BUSY_SECONDS
        while True:
            try:
                if not connection.execute("PRAGMA page_count").fetchone()[0]:
                    connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
                connection.execute("PRAGMA journal_mode = WAL")
                return connection
            except sqlite3.OperationalError as error:
                # When processes create one file together, this step does not wait by itself.
                if "locked" not in str(error) or time.monotonic() > deadline:
                    connection.close()
                    raise
                time.sleep(0.01)

    def _connect(self, *pragmas: str) -> sqlite3.Connection:
        with suppress(OSError):  # SQLite's own error follows
            self._path.parent.mkdir(parents=True, exist_ok=True)
        connection = sqlite3.connect(
            self._path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False
        )
        for pragma in pragmas:
            connection.execute(pragma)
        return connection

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.DatabaseError as error:
            if getattr(error, "sqlite_errorname", "").startswith(("SQLITE_CORRUPT", "SQLITE_NOTA")):
                raise Unavailable(
                    f"{self.label} is damaged or is not a store ({error}); restore a backup, or "
                    "salvage it with sqlite3's .recover"
                ) from None
            if getattr(error, "sqlite_errorname", "") == "SQLITE_FULL":
                raise Unavailable(f"{self.label}: {error}{self._which_disk()}") from None
            raise Unavailable(f"{self.label}: {error}") from None

    def _which_disk(self) -> str:
        """Name the temporary folder if it is on another disk. SQLite does not say which is full."""
        with suppress(OSError), closing(sqlite3.connect(":memory:")) as connection:
            temporary, own = _temporary_folder(connection), self._path.parent
            if temporary.stat().st_dev != own.stat().st_dev:
                return (
                    f". The store's disk has {_free_bytes(own) >> 20:,} MiB free, and the "
                    f"temporary folder {temporary} has {_free_bytes(temporary) >> 20:,} MiB "
                    "(SQLITE_TMPDIR chooses another)"
                )
        return ""


def _temporary_folder(connection: sqlite3.Connection) -> Path:
    """Return the folder for temporary files, looking in the order that SQLite documents."""
    chosen = [row[0] for row in connection.execute("PRAGMA temp_store_directory")]
    if sys.platform == "win32":
        chosen.append(tempfile.gettempdir())
    chosen += [os.getenv("SQLITE_TMPDIR"), os.getenv("TMPDIR"), "/var/tmp", "/usr/tmp", "/tmp"]
    usable = (name for name in chosen if name and os.path.isdir(name) and os.access(name, os.W_OK))
    return Path(next(usable, "."))


def _free_bytes(folder: Path) -> int:
    try:
        return shutil.disk_usage(folder).free
    except OSError:
        return 0


def _empty_the_log(connection: sqlite3.Connection) -> bool:
    """Truncate the write-ahead log. Return False if a reader still needs it."""
    connection.execute("PRAGMA busy_timeout = 100")
    try:
        return not connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()[0][0]
    finally:
        connection.execute(f"PRAGMA busy_timeout = {_BUSY_SECONDS * 1000}")


def _allow_reading(action: int, *_: object) -> int:
    return sqlite3.SQLITE_OK if action in _READ_ONLY_ACTIONS else sqlite3.SQLITE_DENY
