"""How long a store of schema version 1 is closed while it is migrated, and an erasure in it."""

import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from benchmarks.folders import scratch
from benchmarks.report import Cell, progress, table
from otel_koji.store import open_store
from otel_koji.store.engines.database import Session
from otel_koji.store.engines.opening import open_database
from otel_koji.store.write import erasure
from tests.stores.write import restore
from tests.support.servers import Postgres

RUNS, QUICK_RUNS = 1_000_000, 2_000
_A_COMMIT = 50_000
_USERS = 50_000
_FIRST = 1000  # past the fixture's own rows

# What differs between the copies of a row; `n` numbers them. New indexes get no sorted input.
_SCATTERED = "(n * 7919 % 1000003)"
_TRACE_ID = "substr(otel_trace_id, 1, 24) || (10000000 + n)"
_STARTED = "started_ms - 2592000000 + n * 2500"
_VARIED = {
    "koji_traces": {"id": "n", "otel_trace_id": _TRACE_ID},
    "koji_fragments": {"trace_ref": "n"},
    "koji_runs": {
        "id": "n",
        "trace_ref": "n",
        "otel_trace_id": _TRACE_ID,
        "koji_trace_id": "'trc_' || (10000000 + n)",
        "started_ms": _STARTED,
        "user_id": f"'user-' || ({_SCATTERED} % {_USERS})",
        "session_id": f"'session-' || ({_SCATTERED} / 4)",
        "cost_usd": f"{_SCATTERED} / 1e8",
        "token_count": f"{_SCATTERED} % 5000",
    },
    "koji_calls": {
        "trace_ref": "n",
        "uid": "substr(uid, 1, 4) || (10000000 + n) || substr(uid, 13)",
        "response_id": "response_id || n",
        "started_ms": _STARTED,
    },
}


def run(quick: bool, runs: int | None = None) -> Iterator[str]:
    runs = runs or (QUICK_RUNS if quick else RUNS)
    with scratch() as folder:
        rows = [measure("SQLite", str(Path(folder, "koji.db")), runs)]
    with scratch() as folder, Postgres(folder) as postgres:
        rows.append(measure("Postgres", postgres.new_database(), runs))
    header = "Engine", "Runs", "Calls", "GB", "Migration, s", "Finding a user, s", "Erasing, s"
    yield table(header, rows)


def measure(engine: str, db: str, runs: int) -> list[Cell]:
    calls, size = fill(db, runs)
    progress(f"migrating {engine}")
    began = time.monotonic()
    with open_store(db) as store:
        migrated = time.monotonic()
        doomed = erasure.find(
            store.database, None, "user_id", f"user-{_FIRST * 7919 % 1000003 % _USERS}"
        )
        found = time.monotonic()
        assert doomed.runs
        erasure.erase(store.database, doomed, store.purge_search)
        erased = time.monotonic()
    return [engine, runs, calls, size / 1e9, migrated - began, found - migrated, erased - found]


def fill(db: str, runs: int) -> tuple[int, int]:
    """Copy a recorded run that version 1 stored. Return the number of calls, and the bytes."""
    restore(db, 1)
    with closing(open_database(db)) as database:
        with database.read() as session:
            model = session.value("SELECT min(trace_ref) FROM koji_runs WHERE llm_calls = 3")
        for done in range(0, runs, _A_COMMIT):
            progress(f"filling the store: {done:,} of {runs:,} runs")
            with database.write() as session:
                _copy(session, model, _FIRST + done, _FIRST + min(done + _A_COMMIT, runs) - 1)
        with database.read() as session:
            calls = session.value("SELECT count(*) FROM koji_calls")
            if session.dialect == "postgres":  # whose `size` reads tables of the new version
                return calls, session.value("SELECT pg_database_size(current_database())")
        return calls, database.size()


def _copy(session: Session, model: int, first: int, last: int) -> None:
    is_sqlite = session.dialect == "sqlite"
    columns_of = (
        "SELECT name FROM pragma_table_info(?)"
        if is_sqlite
        else "SELECT column_name FROM information_schema.columns WHERE table_name = ?"
    )
    for name, varied in _VARIED.items():
        columns = [column for (column,) in session.run(columns_of, name)]
        session.run(
            f"WITH RECURSIVE copies(n) AS (SELECT CAST({first} AS BIGINT)"
            f" UNION ALL SELECT n + 1 FROM copies WHERE n < {last})"
            f" INSERT INTO {name} ({', '.join(columns)})"
            f" {'' if is_sqlite else 'OVERRIDING SYSTEM VALUE'}"
            f" SELECT {', '.join(varied.get(column, column) for column in columns)}"
            f" FROM copies CROSS JOIN {name}"
            f" WHERE {'id' if name == 'koji_traces' else 'trace_ref'} = {model}"
        )
