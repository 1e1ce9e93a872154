"""A month made from one day, by SQL: a million runs would take the write path a quarter of an hour.

Each copy has its own times, ids, sessions and occasional users, and its sums and search entries.
It repeats the day's figures, texts and spans.
"""

from benchmarks.report import progress
from otel_koji.store.engines.database import Database, Session
from otel_koji.store.records import search_index
from otel_koji.store.records.search_index import A_SECOND, TAGGED
from otel_koji.store.records.sums import SPENDER_FIELDS
from otel_koji.store.records.terms import tags_of

_DAY_MS = 86_400_000
_IN_HEX = {"sqlite": "printf('%012x', {})", "postgres": "lpad(to_hex({}), 12, '0')"}


def copy_day(database: Database, days: int, users: int, old_version: str) -> None:
    """Copy the store's one day to so many before it. The earlier half gets `old_version`."""
    with database.write() as session:
        runs, last_id, last_ref, first_ms, sessions = session.run(
            "SELECT count(*), max(id), max(trace_ref), min(started_ms), count(DISTINCT session_id)"
            " FROM koji_runs"
        )[0]
        if not runs == last_id == last_ref:
            raise RuntimeError("the day's runs and traces are not numbered from one")
        _keep_documents(session)
    columns = {
        table: [name for name in next(database.query(f"SELECT * FROM {table}")) if name != "id"]
        for table in _changes(1, 1, 1, 1, 0, "", "")
    }
    for day in range(1, days + 1):
        progress(f"filling the store: copy {day} of {days}")
        version = f"'{old_version}'" if day > days // 2 else ""
        with database.write() as session:
            changes = _changes(
                day, runs, sessions, users, first_ms, version, _IN_HEX[session.dialect]
            )
            for table, (where, changed) in changes.items():
                values = ", ".join(changed.get(name) or name for name in columns[table])
                names = ", ".join(columns[table])
                session.run(f"INSERT INTO {table} ({names}) SELECT {values} FROM {table} {where}")
            session.run(
                "INSERT INTO koji_search (rowid, words)"
                f" SELECT {changes['koji_texts'][1]['entry']}, words FROM documents ORDER BY entry"
            )
    with database.write() as session:
        session.run("DROP TABLE documents")
        session.run(f"UPDATE koji_profiles SET runs = runs * {days + 1}")
        if session.dialect == "sqlite":
            session.run(f"UPDATE koji_search_counts SET entries = entries * {days + 1}")
        _sum_all_time(session)


def _keep_documents(session: Session) -> None:
    if session.dialect == "postgres":
        session.run("CREATE TABLE documents AS SELECT rowid AS entry, words FROM koji_search")
        return
    session.run("CREATE TABLE documents (entry INTEGER PRIMARY KEY, words TEXT)")
    sql = f"SELECT entry, texts, {', '.join(TAGGED)} FROM koji_texts JOIN koji_runs ON id = run"
    rows = [
        (entry, search_index.document(texts, tags_of(*tagged)))
        for entry, texts, *tagged in session.run(sql)
    ]
    session.insert("documents", ("entry", "words"), rows)


def _changes(
    day: int, runs: int, sessions: int, users: int, first_ms: int, version: str, in_hex: str
) -> dict[str, tuple[str, dict[str, str]]]:
    """For each table: the original's rows, and what a copy has in place of some columns."""

    def earlier(*names: str) -> dict[str, str]:
        return {name: f"{name} - {day * _DAY_MS}" for name in names}

    def renamed(name: str, at: int) -> str:
        return f"substr({name}, 1, {at}) || '{day:02x}' || substr({name}, {at + 3})"

    midnight, shift = first_ms // _DAY_MS * _DAY_MS, day * runs
    of_traces, ref = f"WHERE trace_ref <= {runs}", {"trace_ref": f"trace_ref + {shift}"}
    by_id, trace_id = f"WHERE id <= {runs} ORDER BY id", renamed("otel_trace_id", 4)
    next_user = f"(CAST(substr(user_id, 6) AS INTEGER) + {day * (sessions // 2)}) % {users}"
    run = {
        "otel_trace_id": trace_id,
        "koji_trace_id": renamed("koji_trace_id", 10),
        "request_id": f"request_id || '-{day}'",
        "session_id": f"session_id || '-{day}'",
        "user_id": f"CASE WHEN user_id LIKE 'u%' THEN 'user-' || ({next_user}) ELSE user_id END",
        "version": version,
    }
    # A uid begins with the call's start, in hex.
    uid = in_hex.format(f"started_ms - {day * _DAY_MS}") + " || substr(uid, 13)"
    minutes = {
        "start": f"start - {day * 1440}",
        "name": version and f"CASE WHEN dimension = 'version' THEN {version} ELSE name END",
    }
    spender = (
        f"CASE WHEN dimension = 'session' THEN name || '-{day}'"
        " WHEN dimension = 'user' AND name LIKE 'u%'"
        f" THEN 'user-' || ({next_user.replace('user_id', 'name')}) ELSE name END"
    )
    entry = {"entry": f"entry - {day * 86_400 * A_SECOND - shift}", "run": f"run + {shift}"}
    return {
        "koji_traces": (by_id, {"otel_trace_id": trace_id} | earlier("latest_ms")),
        "koji_fragments": (of_traces, ref),
        "koji_runs": (by_id, ref | run | earlier("started_ms", "trace_started_ms")),
        "koji_calls": (of_traces, ref | {"uid": uid} | earlier("started_ms", "run_started_ms")),
        "koji_texts": (f"WHERE entry >= {midnight // 1000 * A_SECOND} ORDER BY entry", entry),
        "koji_rollups": (f"WHERE start >= {midnight // 60_000}", minutes),
        "koji_spending": (
            f"WHERE width > 0 AND start >= {midnight // 60_000}",
            {"start": minutes["start"], "name": spender},
        ),
        "koji_scores": (
            f"WHERE scored_ms >= {midnight} ON CONFLICT DO NOTHING",
            {"target": renamed("target", 4)} | earlier("scored_ms"),
        ),
    }


def _sum_all_time(session: Session) -> None:
    """Make each spender's row for all time, whose width is 0, from its rows by the minute."""
    sums = ", ".join(f"sum({name})" for name in SPENDER_FIELDS)
    session.run("DELETE FROM koji_spending WHERE width = 0")
    session.run(
        "INSERT INTO koji_spending"
        f" (tenant, dimension, width, start, name, app, agent_id, {', '.join(SPENDER_FIELDS)})"
        f" SELECT tenant, dimension, 0, 0, name, '', '', {sums} FROM koji_spending"
        " WHERE width = 1 GROUP BY 1, 2, 5"
    )
