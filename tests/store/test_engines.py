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
from tests.support.collectors import Collector, body_of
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
