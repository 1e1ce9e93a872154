"""What each engine must get right when others share its file or its database."""

import random
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, closing

import grpc
import psycopg
import pytest

from otel_koji.errors import BadInput, Unavailable
from otel_koji.runs.model import Caller
from otel_koji.store import RunFilter, open_store
from otel_koji.store.engines import sqlite
from otel_koji.store.records.run_tables import RunTables
from otel_koji.store.write import erasure
from tests.stores.write import restore
from tests.support.collectors import Collector, body_of
from tests.support.run_cases import asked
from tests.support.servers import wait_for
from tests.support.span_trees import llm, span, stage, trace

HOLDER = """
import sys
from otel_koji.store.engines.sqlite import SQLite
database = SQLite(sys.argv[1], True)
assert database.claim("forward")
with database.write():
    print(flush=True)
    sys.stdin.read()
"""


def in_schema(url, name):
    with psycopg.connect(url) as connection:
        connection.execute(f'CREATE SCHEMA "{name}"')
    return f"{url}?options=-csearch_path%3D%22{name.replace('-', '%2D')}%22"


def test_the_versions_with_the_wal_reset_bug_are_known():
    affected = [(3, 35, 0), (3, 44, 5), (3, 45, 1), (3, 50, 6), (3, 51, 0), (3, 51, 2)]
    assert all(map(sqlite.has_wal_reset_bug, affected))
    assert not any(map(sqlite.has_wal_reset_bug, [(3, 44, 6), (3, 50, 7), (3, 51, 3), (3, 53, 0)]))


@pytest.mark.parametrize(("version", "waits"), [((3, 51, 2), True), ((3, 51, 3), False)])
def test_a_checkpoint_waits_for_any_other_writer_only_where_it_must(
    tmp_path, monkeypatch, version, waits
):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", version)
    path = tmp_path / "koji.db"
    with open_store(str(path)) as store, closing(sqlite3.connect(path)) as other:
        store.add(trace(llm()))
        other.execute("BEGIN IMMEDIATE")
        size = path.stat().st_size
        (checkpoint := threading.Thread(target=store.database.checkpoint)).start()
        checkpoint.join(0.3 if waits else 60)
        assert (path.stat().st_size == size) == waits
        other.rollback()
        checkpoint.join()
        assert path.stat().st_size > size


def test_another_process_holds_its_claim_and_its_turn_until_it_dies(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite, "_BUSY_SECONDS", 0.1)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    path = str(tmp_path / "koji.db")
    with (
        open_store(path) as store,
        subprocess.Popen([sys.executable, "-c", HOLDER, path], **pipes) as other,
    ):
        assert other.stdout.readline()
        assert (store.database.claim("forward"), store.database.claim("retention")) == (False, True)
        for job in (store.database.reclaim, lambda: store.add(trace(llm()))):
            with pytest.raises(Unavailable, match="locked"):
                job()
        other.kill()
        other.wait()
        assert store.database.claim("forward") and store.add(trace(llm())) == 1


def test_of_two_users_of_a_store_one_has_a_claim_until_it_closes(db):
    with open_store(db) as second:
        with open_store(db) as first:
            assert [s.database.claim("x") for s in (first, second, first)] == [True, False, True]
        wait_for(lambda: second.database.claim("x"))


def test_stores_in_the_schemas_of_one_database_share_no_lock_and_no_row(postgres):
    url = postgres.new_database()
    urls = in_schema(url, "Koji"), in_schema(url, "koji"), in_schema(url, "team-a.b"), url
    with ExitStack() as stack:
        for location in urls:
            open_store(location).close()
            store = stack.enter_context(open_store(location, create=False))
            assert store.database.claim("retention")
            store.add(trace(llm(), trace_id="a" * 32))
            assert store.stats(Caller(), "run")[""]["count"] == len(store.page(None)[0]) == 1
            stack.enter_context(store.database.write()).exclude_others("migration")
    with pytest.raises(BadInput, match=r"search path \(Other\) names no schema.*capitals"):
        open_store(f"{url}?options=-csearch_path%3DOther")


@pytest.mark.parametrize("encoding", ["WIN1252", "LATIN1", "EUC_JP", "SQL_ASCII"])
def test_a_database_of_any_encoding_holds_any_text(postgres, encoding):
    name = f"in_{encoding.lower()}"
    with psycopg.connect(postgres.url, autocommit=True) as admin:
        admin.execute(f"CREATE DATABASE {name} ENCODING '{encoding}' TEMPLATE template0")
    url, who = f"{postgres.url.rpartition('/')[0]}/{name}", "Zoë 请 한 😀 \x7f000041"
    with open_store(url) as store:
        for text in ("请问退款", "款退 " * 300 + "退款"):
            step = stage(who, llm(), error=who)
            store.add(asked(text, step, user_id=who, koji_label_team=who, koji_agent_id=who))
        chosen = RunFilter(q="退款", user_id=who, stage=who, labels=(("team", who),))
        rows = store.page(Caller(), chosen, sort="stage_time")[0]
        assert sorted(row.input_preview[:4] for row in rows) == ["款退 款", "请问退款"]
        assert store.stats(Caller(), "agent")[who]["count"] == 2
        assert list(store.database.query("SELECT DISTINCT user_id FROM silver_traces"))[1] == (who,)
    with psycopg.connect(
        url, client_encoding="UTF8"
    ) as other:  # what it can hold is stored plainly
        assert other.execute("SELECT user_id FROM silver_traces").fetchone()[0].startswith("Zoë ")


@pytest.mark.parametrize("version", [1, 2])
def test_a_store_under_a_publication_of_all_tables_is_upgraded_and_works(postgres, version):
    restore(url := postgres.new_database(), version)
    with psycopg.connect(url, autocommit=True) as admin:
        admin.execute("CREATE PUBLICATION everything FOR ALL TABLES")
        with open_store(url) as store:
            store.add(trace(llm()))
            assert store.scrape(Caller(), "here").counters
            (row,) = store.page(None, limit=1)[0]
            doomed = erasure.find(store.database, None, "run_id", row.run_id)
            erasure.erase(store.database, doomed, store.purge_search)
            assert store.find_runs(None, row.run_id) == []
        without_a_key = admin.execute(
            "SELECT relname FROM pg_class c WHERE relname LIKE 'koji%' AND relkind = 'r'"
            " AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = c.oid AND indisprimary)"
        )
        assert without_a_key.fetchall() == []


def test_the_longest_names_are_stored_and_can_be_found(db):
    rng = random.Random(0)  # random, so that Postgres cannot compress them to fit

    def name(length=256):
        return "".join(chr(rng.randrange(0x20000, 0x2A000)) for _ in range(length))

    caller = Caller(rng.randbytes(64).hex(), rng.randbytes(64).hex())
    with open_store(db) as store:
        for models in ([name()], [name(245)], [name(120), f"{name(100)}-2025-01-01", "o3"]):
            ids = {key: name() for key in ("agent.id", "agent.version", "request.id")}
            who = {f"koji.{key}": value for key, value in ids.items()}
            who |= {"user.id": name(), "session.id": name(), f"koji.label.{name(64)}": name()}
            calls = [llm(model=m, id=name(), more={"koji.episode.id": name()}) for m in models]
            steps = stage(name(), *calls, span(name()), error=name(2000)), span(name())
            store.add(trace(span(name(), *steps, attributes=who, error=name(2000))), caller)
            store.sweep()
            for model in (*models, models[-2:][0].removesuffix("-2025-01-01")):
                (row,) = store.page(caller, RunFilter(model=model))[0]
                assert (row.agent_id, row.version) == (ids["agent.id"], ids["agent.version"])
        assert len(store.stats(caller, "agent")) == 3


def test_the_feed_shows_a_commit_however_late_it_lands(postgres, monkeypatch):
    url, inserted, may_commit = postgres.new_database(), threading.Event(), threading.Event()
    save, clock = RunTables.save, time.monotonic

    def save_and_stall(tables):
        save(tables)
        if threading.current_thread() is late:
            inserted.set()
            may_commit.wait(60)

    monkeypatch.setattr(RunTables, "save", save_and_stall)
    with open_store(url) as store, open_store(url) as other:
        feed, shown = store.feed(None), []
        late = threading.Thread(target=other.add, args=(trace(llm(), service="late"),))
        late.start()
        assert inserted.wait(60)
        for hour in range(5):
            monkeypatch.setattr(time, "monotonic", lambda hour=hour: clock() + 3600 * hour)
            store.add(trace(llm(), service=str(hour)))
            shown += feed.poll()
        may_commit.set()
        late.join()
        shown += [row for _ in range(4) for row in feed.poll()]
    assert [row.agent_id for row in shown] == [*"01234", "late"]


def test_an_answer_never_says_where_the_store_is(tmp_path, db):
    with Collector(tmp_path, db=db) as collector:
        key = collector.create_key()
        with open_store(db) as store, store.database.write() as session:
            for table in ("koji_fragments", "koji_tasks"):
                session.run(f"ALTER TABLE {table} RENAME TO {table}_gone")
        with pytest.raises(grpc.RpcError) as caught:
            collector.send_grpc(body_of(trace(llm())), metadata=[("x-api-key", key)])
        told = [
            caught.value.details(),
            collector.post_otlp(body_of(trace(llm())), key).data.decode(errors="replace"),
            collector.get("/api/v1/tasks", key, status=503)["detail"],
        ]
        for text in told:
            assert "the store" in text and db.rpartition("/")[2] not in text
            assert "127.0.0.1" not in text
        assert "koji_fragments" in collector.log
