"""The store behind PgBouncer."""

import json

import psycopg
import pytest

from otel_koji.errors import BadInput
from otel_koji.store import open_store
from tests.support.collectors import Collector, cli
from tests.support.crashes import backlog, kill_with_its_children
from tests.support.servers import PgBouncer, wait_for
from tests.support.span_trees import llm, trace


@pytest.mark.parametrize("mode", ["transaction", "session"])
def test_two_collectors_deliver_each_run_once_and_one_takes_over_from_the_other(
    tmp_path, postgres, mode
):
    def delivered():
        lines = path.read_text().splitlines() if path.exists() else []
        return sorted(json.loads(line)["otel_trace_id"] for line in lines)

    def send(collector):
        collector.send(spans := trace(llm()))
        sent.append(spans[0].trace_id)

    path, sent = tmp_path / "runs.jsonl", []
    with PgBouncer(tmp_path, postgres, mode) as pooler:
        flags, db = ("--sink", f"jsonl:{path}"), pooler.through(postgres.new_database())
        with Collector(tmp_path / "first", *flags, db=db) as first:
            send(first)
            wait_for(delivered)
            with Collector(tmp_path / "second", *flags, db=db) as second:
                for _ in range(100):
                    send(first)
                    send(second)
                wait_for(lambda: len(delivered()) >= len(sent) and not backlog(db))
                kill_with_its_children(first)
                send(second)
                wait_for(lambda: sent[-1] in delivered())
                assert second.get("/v1/stats")["total"]["runs"] == len(sent)
                second.stop()
        assert delivered() == sent
        assert "deleted" in cli("prune", "--db", db, "--max-size", "1KB").stderr


def test_a_claim_is_one_clients_and_leaves_nothing_on_the_servers_connections(tmp_path, postgres):
    direct = postgres.new_database()
    with PgBouncer(tmp_path, postgres, "transaction") as pooler, psycopg.connect(direct) as admin:
        admin.autocommit, db = True, pooler.through(direct)
        admin.execute(f"ALTER DATABASE {admin.info.dbname} SET synchronous_commit = off")
        with open_store(db) as second:
            with open_store(db) as first:
                for _ in range(10):
                    assert [s.database.claim("x") for s in (first, second)] == [True, False]
                    with first.database.write() as session:
                        assert session.value("SHOW synchronous_commit") == "on"
                holding_up_vacuum = (
                    "SELECT 1 FROM pg_stat_activity WHERE state = 'idle in transaction'"
                    " AND (backend_xmin IS NOT NULL OR backend_xid IS NOT NULL)"
                )
                assert admin.execute(holding_up_vacuum).fetchall() == []
            wait_for(lambda: second.database.claim("x"))
        locks = "SELECT 1 FROM pg_locks WHERE locktype = 'advisory'"
        wait_for(lambda: not admin.execute(locks).fetchall())
        with psycopg.connect(db, autocommit=True, prepare_threshold=None) as other:
            assert {other.execute("SHOW lock_timeout").fetchone() for _ in range(10)} == {("0",)}


def test_statement_mode_is_refused_at_the_start(tmp_path, postgres):
    with PgBouncer(tmp_path, postgres, "statement") as pooler:
        said = cli("ls", "--db", pooler.through(postgres.new_database()), status=1).stderr
    assert "statement pooling mode" in said


def test_a_pooler_that_drops_the_choice_of_schema_is_refused_with_the_way_out(tmp_path, postgres):
    direct, ignoring = postgres.new_database(), {"ignore_startup_parameters": "options"}
    with psycopg.connect(direct, autocommit=True) as admin:
        admin.execute("CREATE SCHEMA team_a")
        with PgBouncer(tmp_path / "first", postgres, "transaction", **ignoring) as pooler:
            db = f"{pooler.through(direct)}?options=-csearch_path%3Dteam_a"
            with pytest.raises(BadInput, match=r"in effect is public.*SET search_path = team_a"):
                open_store(db)
        stores = "SELECT schemaname FROM pg_tables WHERE tablename = 'koji_runs'"
        assert admin.execute(stores).fetchall() == []

        admin.execute(f"ALTER ROLE postgres IN DATABASE {admin.info.dbname} SET search_path=team_a")
        with PgBouncer(tmp_path / "second", postgres, "transaction", **ignoring) as pooler:
            open_store(f"{pooler.through(direct)}?options=-csearch_path%3Dteam_a").close()
        assert admin.execute(stores).fetchall() == [("team_a",)]
