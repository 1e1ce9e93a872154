"""Scores move with `export --format otlp` and `import`, and what cannot move is named."""

from otel_koji import attributes as koji
from otel_koji.store import open_store
from otel_koji.store.write import erasure
from tests.support.api_cases import FEEDBACK, RECORDS, call, post, score
from tests.support.collectors import cli, cli_rows
from tests.support.span_trees import llm, span, stage, trace


def scores_in(db):
    rows = cli_rows("export", "--db", db, "--format", "kaizen")
    return {row["id"]: (row.get("score"), row.get("scored_by")) for row in rows}


def test_scores_of_runs_and_of_calls_move_to_another_store(tmp_path, collector):
    for _ in range(4):
        collector.send(trace(span("root", stage("reply", llm(), llm(7, 3, at=(200, 300))))))
    by_api, by_sdk, with_a_call, _ = collector.get("/v1/traces")["items"]
    score(collector, by_api["trace_id"], 0.1)
    score(collector, by_api["koji_trace_id"], 0.9, scored_by="ann")
    given = {koji.SCORE_TARGET: by_sdk["koji_trace_id"], koji.SCORE_VALUE: 0.5}
    collector.send(trace(span("score", attributes=given)))
    one_call = collector.get(RECORDS, agent_run_id=with_a_call["run_id"])["items"][0]["id"]
    score(collector, one_call, 0, scored_by="bo")
    expected = scores_in(collector.db)
    assert sorted(filter(any, expected.values())) == [
        *((0, "bo"), (0.5, "sdk"), (0.5, "sdk"), (0.9, "ann"), (0.9, "ann"))
    ]

    exported = cli("export", "--db", collector.db, "--format", "otlp")
    assert (len(exported.stdout.splitlines()), exported.stderr) == (4, "")
    (file := tmp_path / "runs.jsonl").write_text(exported.stdout)
    other = str(tmp_path / "other.db")
    words = "import", file, "--db", other, "--tenant", "acme", "--long-ids", "--all-traces"
    cli(*words)
    assert "stored 0 spans" in cli(*words).stderr
    assert scores_in(other) == expected
    with open_store(other) as store:
        assert len(store.page(None)[0]) == 4
        assert len(erasure.find(store.database, None, "run_id", by_api["run_id"]).verdicts) == 1


def test_the_export_names_what_spans_cannot_carry(collector):
    collector.send(trace(llm()))
    call(collector, "DELETE", f"{RECORDS}/{collector.get(RECORDS)['items'][0]['id']}")
    post(collector, FEEDBACK, {"task_name": "t", "output": "fine"})
    said = cli("export", "--db", collector.db, "--format", "otlp").stderr
    assert "soft-deleted call records (1)" in said and "posted feedback entries (1)" in said
