"""A store written by any release opens whole in this one."""

import itertools
import re
import subprocess
import sys
from contextlib import closing
from importlib.resources import files
from operator import ge, itemgetter, le
from subprocess import PIPE

import pytest

from otel_koji.runs.model import Caller
from otel_koji.store import open_store
from otel_koji.store.engines import schema
from otel_koji.store.engines.opening import open_database
from tests.stores.write import printed, restore
from tests.support.collectors import Collector, cli, cli_rows
from tests.support.servers import wait_for
from tests.support.span_trees import llm, trace

FIRST_TABLES = files("otel_koji.store").joinpath("sql/001_tables.sql").read_text()
# Newer rules may raise more doubts. SQLite's views give those as JSON text, where "[]" is none.
DOUBTS = {
    "cost_partial": ge,
    "partial": ge,
    "doubted": ge,
    "doubts": lambda now, then: then in (now, [], "[]"),
}
# Version 1 took a run's time from its stages. The run's own can only be wider.
CORRECTED = {
    "summary": {"duration_ms": ge, "started_at": le},
    "silver_traces": {"duration_ms": ge, "started_at": le},
    "tracellm": {"latency": ge, "created_at": le, "updated_at": ge},
    "calls": {"updated_at": ge},
}
KILLED_MIGRATIONS = """
import itertools, os, signal, sys
from otel_koji.store import open_store
from otel_koji.store.engines import postgres, sqlite

def die_after(statements):
    for engine in (sqlite, postgres):
        def run(session, sql, *values, real=engine._Session.run, count=itertools.count(1)):
            if session.dialect == "sqlite":
                real(session, "PRAGMA cache_size = 1")  # so that the log gets uncommitted pages
            rows = real(session, sql, *values)
            is_last = sql.startswith("UPDATE koji_schema SET version")
            if not sql.startswith("SELECT") and (next(count) == statements or is_last):
                os.write(1, b"last\\n" if is_last else b"more\\n")
                os.kill(os.getpid(), signal.SIGKILL)
            return rows
        engine._Session.run = run
    open_store(sys.argv[1])

for statements in sys.stdin:
    if not os.fork():
        die_after(int(statements))
    assert os.wait()[1] == signal.SIGKILL
"""


def assert_holds(now, then, rules=None):
    """Later releases may add fields, but must keep every old one, or correct it by a rule."""
    if isinstance(then, dict):
        for key, value in then.items():
            if key in (rules or ()) and value is not None:
                assert rules[key](now[key], value), key
            # Estimates follow the energy library's data, which is read anew for some formats.
            elif not key.startswith(("energy_", "carbon_")):
                assert_holds(now[key], value)
    elif isinstance(then, list):
        for ours, theirs in zip(now, then, strict=True):
            assert_holds(ours, theirs, rules)
    else:
        assert now == then


def assert_reads_as_it_did(db, then, rules, **more):
    now = printed(db)
    for request, old in zip(now["otlp"], then["printed"]["otlp"], strict=True):
        del request["resourceSpans"][len(old["resourceSpans"]) :]  # scores now follow the spans
    for name, rows in then["printed"].items():
        assert rows
        for places in (rows, now[name]) if name == "run_places" else ():
            places.sort(key=itemgetter("run_id", "place"))  # the query leaves their order open
        assert_holds(now[name], rows, rules.get(name, {}) | more)


@pytest.mark.parametrize("version", range(1, schema.VERSION + 1))
def test_an_old_store_reads_as_it_did_and_takes_new_spans(tmp_path, db, version):
    then = restore(db, version)
    key, total = then["key"], then["stats"]["total"]
    # Rows that are stored stay as they were until they are derived again.
    assert_reads_as_it_did(db, then, {"tracellm": CORRECTED["tracellm"]} if version == 1 else {})
    with open_store(db) as store:
        stages = store.stats(Caller("acme"), "stage")
    for item in then["stats"]["items"]:
        figures = {name: value for name, value in item.items() if name != "stage_name"}
        assert_holds(stages[item["stage_name"]], figures)

    with Collector(tmp_path, "--forward", "grpc://127.0.0.1:1", db=db) as collector:
        wait_for(lambda: not count_outdated(db))
        assert_reads_as_it_did(db, then, CORRECTED if version == 1 else {}, **DOUBTS)
        counts = {name: value for name, value in total.items() if not name.endswith("_ms")}
        assert_holds(collector.get("/v1/stats", key, by="stage")["total"], counts, DOUBTS)

        for path, answer in then.get("answers", {}).items():
            now = collector.get(path, key)
            if "total" in answer:
                assert_holds(now["total"], answer.pop("total"), DOUBTS)
            assert_holds(now, answer)
        if "sender" in then:
            collector.get("/v1/traces", then["sender"], status=403)

        collector.send(trace(llm(10, 77), trace_id="f" * 32), key)
        cli("rebuild", "--db", db)
        assert (
            collector.get("/v1/stats", key)["total"]["prompt_tokens"] == total["prompt_tokens"] + 10
        )
        wait_for(lambda: collector.metric("backlog", key) >= total["runs"])
        assert collector.request("POST", "/v1/erase", key, json={"user_id": "x"}).status == 403


def test_an_old_store_that_cannot_be_written_is_left_as_it_is_with_the_reason(postgres):
    restore(db := postgres.new_database(), 1)
    old = contents(db)
    said = cli("ls", "--db", f"{db}?options=-cdefault_transaction_read_only%3Don", status=1).stderr
    assert "read-only" in said and "left at schema version 1" in said
    assert contents(db) == old


def count_outdated(db):
    with open_store(db) as store:
        return store.count_outdated()


def contents(db):
    """Every definition and every row, without migrating."""
    with closing(open_database(db)) as database, database.read() as session:
        if database.dialect == "sqlite":
            assert session.run("PRAGMA integrity_check") == [("ok",)]
            defined = session.run("SELECT name, sql FROM sqlite_master")
        else:
            defined = session.run(
                "SELECT table_name, column_name FROM information_schema.columns"
                " WHERE table_schema = 'public' UNION SELECT viewname, definition FROM pg_views"
                " WHERE schemaname = 'public'"
            )
        tables = re.findall(r"CREATE TABLE (\w+)", FIRST_TABLES)
        rows = {table: sorted(map(repr, session.run(f"SELECT * FROM {table}"))) for table in tables}
        return database.tables(session), sorted(map(repr, defined)), rows


@pytest.mark.long
@pytest.mark.parametrize(("version", "step"), [(1, 11), (2, 7)])
def test_a_migration_killed_at_any_point_leaves_the_old_store_whole(db, version, step):
    then = restore(db, version)
    old = contents(db)
    command = [sys.executable, "-c", KILLED_MIGRATIONS, db]
    with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, text=True) as migrations:
        for statements in itertools.count(1, step):
            print(statements, file=migrations.stdin, flush=True)
            said = migrations.stdout.readline()
            assert contents(db) == old
            if said != "more\n":
                break
    assert (said, migrations.returncode, statements > 5) == ("last\n", 0, True)
    assert_holds(cli_rows("export", "--db", db), then["printed"]["koji"])
    assert contents(db)[0] - old[0]
