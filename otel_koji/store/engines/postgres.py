"""The store in a Postgres database, which several collectors may share."""

import hashlib
import itertools
import os
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from otel_koji.errors import BadInput, Unavailable, import_extra
from otel_koji.store.engines.database import (
    POSTGRES_DEFAULTS,
    Database,
    DataFault,
    Rows,
    Session,
    in_chunks,
    insert_statement,
)
from otel_koji.urls import SinkUrl

if TYPE_CHECKING:
    import psycopg
    import psycopg.conninfo
else:
    psycopg = import_extra("psycopg", "postgres")

_IDLE_CONNECTIONS = 8
_BEGIN_WRITING = "BEGIN ISOLATION LEVEL READ COMMITTED"
_SETTINGS = (
    "SET {scope} lock_timeout = '10s'; SET {scope} jit = off; SET {scope} TimeZone = 'UTC';"
    # So that the server soon notices a collector whose machine died, and frees its claims.
    "SET {scope} tcp_keepalives_idle = 10; SET {scope} tcp_keepalives_interval = 5;"
    "SELECT set_config('synchronous_commit', 'on', '{scope}' = 'LOCAL')"
    " WHERE current_setting('synchronous_commit') = 'off'"
)
_STAY_OPEN = (
    "SELECT set_config(name, '0', true) FROM pg_settings"
    " WHERE name IN ('idle_in_transaction_session_timeout', 'transaction_timeout')"
)
_TABLES = (
    "SELECT relname FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace"
    " WHERE nspname = current_schema()"
)
# The search path among libpq's options, where a backslash escapes a space.
_SEARCH_PATH = re.compile(r"(?:^|\s)(?:-c\s*|--)search[_-]path=((?:\\.|[^\s\\])+)", re.IGNORECASE)
# Postgres reuses the space of deleted rows but keeps its files' size, so live data is estimated.
_LIVE_BYTES = """
    SELECT (SELECT coalesce(sum(octet_length(spans) + 300), 0) FROM koji_fragments)
         + (SELECT coalesce(sum(pg_column_size(stages) + 1900), 0) FROM koji_runs)
         + (SELECT count(*) * 450 FROM koji_calls)
         + (SELECT coalesce(sum(octet_length(texts) + 100), 0) FROM koji_texts)
         + (SELECT coalesce(sum(pg_column_size(words) * 2), 0) FROM koji_search)
"""


@lru_cache(maxsize=512)
def _translate(sql: str) -> str:
    sql = re.sub(r"INDEXED BY \w+|NOT INDEXED", "", sql).replace("IN ?", "= ANY(?)")
    numbers = itertools.count(1)
    return re.sub(r"\?", lambda _: f"${next(numbers)}", sql)


def _lock_key(name: str) -> str:
    """Return SQL for an advisory lock's key. It includes the schema, as each may hold a store."""
    seed = int.from_bytes(hashlib.sha256(f"otel-koji {name}".encode()).digest()[:7])
    return f"hashtextextended(current_schema(), {seed})"


class _Session(Session):
    dialect = "postgres"

    def __init__(self, connection: "psycopg.Connection[Any]") -> None:
        self._cursor = psycopg.RawCursor(connection)

    def run(self, sql: str, *values: Any) -> Rows:
        # No statement is prepared: a plan made for an empty table would keep scanning it.
        self._cursor.execute(_translate(sql), values or None, prepare=False)
        return self._cursor.fetchall() if self._cursor.description else []

    def insert(
        self, table: str, columns: Sequence[str], rows: Sequence[Sequence[Any]], tail: str = ""
    ) -> Rows:
        returned: Rows = []
        if not tail and len(rows) > 1:
            with self._cursor.copy(f"COPY {table} ({', '.join(columns)}) FROM STDIN") as copy:
                for row in rows:
                    copy.write_row(row)
            return returned
        for chunk in in_chunks(rows):
            sql = insert_statement(table, columns, len(chunk), tail)
            returned += self.run(sql, *itertools.chain.from_iterable(chunk))
        return returned

    def exclude_others(self, purpose: str) -> None:
        self._cursor.execute(f"SELECT pg_advisory_xact_lock({_lock_key(purpose)})")


class Postgres(Database):
    dialect = "postgres"
    row_lock = "FOR UPDATE"
    skip_locked = "FOR UPDATE SKIP LOCKED"

    def __init__(self, url: str) -> None:
        self._url = SinkUrl(url)
        self.location, self.label = url, str(self._url)
        try:
            self._options: dict[str, Any] = POSTGRES_DEFAULTS | psycopg.conninfo.conninfo_to_dict(
                url
            )
        except (psycopg.Error, ValueError):
            # Its message would quote the part at fault, which may be the password.
            raise BadInput(
                f"{self.label}: not a valid Postgres URL, or an unknown option"
            ) from None
        if "@" in str(self._options.get("host")) or self._url.rest.count("@") > 1:
            raise BadInput(f"{self.label}: write an @ in the password as %40")
        self._idle: list[psycopg.Connection[Any]] = []
        self._is_pooled = False
        self._claims: psycopg.Connection[Any] | None = None
        self._claimed: set[str] = set()
        self._claiming = threading.Lock()

    def read(self) -> AbstractContextManager[Session]:
        return self._transaction("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")

    def write(self) -> AbstractContextManager[Session]:
        return self._transaction(_BEGIN_WRITING)

    def tables(self, session: Session) -> set[str]:
        path, schema = session.run("SELECT current_setting('search_path'), current_schema()")[0]
        if schema is None:
            raise BadInput(
                f"{self.label}: the search path ({path}) names no schema that exists and may be "
                "used; create it, and put a name with capitals in double quotes (%22 in a URL)"
            )
        self._require_schema_of_url(session, schema)
        return {name for (name,) in session.run(_TABLES)}

    def _require_schema_of_url(self, session: Session, in_effect: str) -> None:
        """Refuse to use another schema than the URL asks for: another team's store may be there."""
        options = self._options.get("options") or os.environ.get("PGOPTIONS", "")
        if not (paths := _SEARCH_PATH.findall(options)):
            return
        wanted = re.sub(r"\\(.)", r"\1", paths[-1])
        session.run("SELECT set_config('search_path', ?, true)", wanted)
        if session.value("SELECT current_schema()") != in_effect:
            raise BadInput(
                f"{self.label}: the options ask for the search path {wanted}, but the schema in "
                f"effect is {in_effect}. A pooler such as PgBouncer may ignore options. Give the "
                f"store a role of its own, and run ALTER ROLE ... SET search_path = {wanted}. To "
                f"keep using the store in {in_effect}, remove the option"
            )

    def writers(self, session: Session, table: str) -> set[str]:
        # An insert takes this lock before it takes an id, and keeps it until its rows are visible.
        rows = session.run(
            "SELECT virtualtransaction FROM pg_locks JOIN pg_database d ON d.oid = database"
            " WHERE datname = current_database() AND relation = to_regclass(?)"
            " AND mode = 'RowExclusiveLock'",
            table,
        )
        return {name for (name,) in rows}

    def query(self, sql: str) -> Iterator[tuple[Any, ...]]:
        with self._translated():
            connection = self._connect()
        try:
            self._start(connection, "BEGIN READ ONLY")
            # A server-side cursor streams, and takes exactly one SELECT.
            cursor = connection.cursor("query")
            cursor.itersize = 1000
            with cursor:
                cursor.execute(sql.strip().rstrip(";"))
                yield tuple(column.name for column in cursor.description or ())
                yield from cursor
        except psycopg.Error as error:
            cause = error.diag.message_primary or self._url.scrub(error)
            raise BadInput(f"{cause} (only one SELECT is allowed)") from None
        finally:
            connection.close()

    def size(self) -> int:
        with self.read() as session:
            return int(session.value(_LIVE_BYTES))

    def reclaim(self) -> None:
        with self._translated(), self._connect() as connection:
            connection.execute(
                "VACUUM koji_fragments, koji_runs, koji_calls, koji_traces, koji_search,"
                " koji_texts, koji_spending"
            )

    def wipe(self) -> None:
        """Do nothing. Only the administrator can rewrite tables, and drop the log and backups."""

    def claim(self, name: str) -> bool:
        """Take an advisory lock, which the server frees as soon as our connection ends.

        A pooler keeps a server connection for us only during a transaction. So behind one, the
        locks belong to a transaction that stays open. It has no snapshot, and so blocks no vacuum.
        """
        with self._claiming, self._translated():
            try:
                if self._claims is None:
                    self._claims = self._connect()
                    if self._is_pooled:
                        self._start(self._claims, f"{_BEGIN_WRITING}; {_STAY_OPEN}")
                if name in self._claimed:
                    self._claims.execute("SELECT 1")
                else:
                    take = f"pg_try_advisory{'_xact' if self._is_pooled else ''}_lock"
                    if self._claims.execute(f"SELECT {take}({_lock_key(name)})").fetchall()[0][0]:
                        self._claimed.add(name)
            except psycopg.Error:
                self._drop_claims()
                raise
            return name in self._claimed

    def close(self) -> None:
        with self._claiming:
            self._drop_claims()
        while self._idle:
            self._idle.pop().close()

    def _drop_claims(self) -> None:
        if self._claims is not None:
            self._claims.close()
        self._claims, self._claimed = None, set()

    @contextmanager
    def _transaction(self, begin: str) -> Iterator[Session]:
        with self._translated():
            connection = self._begin(begin)
            try:
                yield _Session(connection)
                connection.execute("COMMIT")
            except BaseException:
                connection.close()
                raise
            if len(self._idle) < _IDLE_CONNECTIONS:
                self._idle.append(connection)
            else:
                connection.close()

    def _begin(self, begin: str) -> "psycopg.Connection[Any]":
        with suppress(IndexError):
            while connection := self._idle.pop():
                try:
                    self._start(connection, begin)
                    return connection
                except psycopg.Error:
                    connection.close()  # the server was restarted while it lay idle
        connection = self._connect()
        self._start(connection, begin)
        return connection

    def _start(self, connection: "psycopg.Connection[Any]", begin: str) -> None:
        # Behind a pooler a session's settings would go to other clients, and not stay with us.
        local = f"; {_SETTINGS.format(scope='LOCAL')}" if self._is_pooled else ""
        connection.execute(begin + local)

    def _connect(self) -> "psycopg.Connection[Any]":
        # Imported here because it imports psycopg, whose absence is reported above.
        from otel_koji.store.engines.postgres_encoding import escape_missing_characters

        connection = psycopg.connect(autocommit=True, prepare_threshold=None, **self._options)
        # A pooler is detected by the process id that it reports, which is not the server's.
        served_by = connection.execute("SELECT pg_backend_pid()").fetchall()[0][0]
        self._is_pooled = self._is_pooled or served_by != connection.info.backend_pid
        if not self._is_pooled:
            connection.execute(_SETTINGS.format(scope="SESSION"))
        escape_missing_characters(connection)
        return connection

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except psycopg.Error as error:
            # The error's detail is left out, because it may quote a row.
            cause = self._url.scrub(error.diag.message_primary or error)
            is_the_data = (error.sqlstate or "")[:2] in ("22", "54")
            raise (DataFault if is_the_data else Unavailable)(f"{self.label}: {cause}") from None
