"""Coding agents' logs, jobs and run boundaries, through a running collector."""

import json
from pathlib import Path

from msgspec.structs import replace

from otel_koji.spans import otlp_json, otlp_proto
from tests.support import corpus_cases as corpus
from tests.support.collectors import Collector, cli, cli_rows
from tests.support.receivers import Receiver
from tests.support.servers import wait_for
from tests.support.span_trees import llm, span, trace

GEMINI = corpus.CORPUS.with_name("recordings") / "gemini_cli"
RUNS = corpus.INPUTS / "runs"


def post_files(collector, folder):
    for path in map(Path, corpus.files(folder)):
        route = "/v1/logs" if path.name.startswith("logs") else "/v1/traces"
        kind = "application/json" if path.suffix == ".json" else "application/x-protobuf"
        answer = collector.request(
            "POST", route, body=path.read_bytes(), headers={"Content-Type": kind}
        )
        assert answer.status == 200


def test_a_coding_agents_logs_outlive_a_kill_and_are_erased_with_their_session(tmp_path):
    with Receiver() as jaeger, Collector(tmp_path, "--forward", jaeger.url) as collector:
        post_files(collector, GEMINI)
        collector.kill()
        collector.start()
        post_files(collector, GEMINI)  # as an exporter that saw no answer would
        truth = corpus.truth(GEMINI)["completion_tokens"]
        wait_for(
            lambda: (
                [r["completion_tokens"] for r in collector.get("/v1/traces")["items"]] == [truth]
            )
        )
        (row,) = collector.get("/v1/traces", q="Quillhaven")["items"]

        def forwarded():
            spans = [s for posted in jaeger.taken for s in otlp_proto.decode(posted.body).spans]
            return {(s.trace_id, s.span_id) for s in spans}

        wait_for(lambda: forwarded() == {(s.trace_id, s.span_id) for s in corpus.spans(GEMINI)})
        collector.stop()
    cli("erase", "--db", collector.db, "--session", row["session_id"], "--yes")
    assert cli_rows(
        "sql", "--db", collector.db, "--json", "SELECT count(*) AS n FROM koji_traces"
    ) == [{"n": 0}]
    assert not any(b"uillhaven" in path.read_bytes() for path in tmp_path.glob("koji.db*"))


def test_a_failed_job_is_among_the_errors_and_a_cancelled_run_is_not(collector):
    for name in ("celery-task-fails-after-202", "client-disconnect"):
        spans = otlp_json.decode((RUNS / f"{name}.json").read_bytes()).spans
        collector.send([replace(s, trace_id=f"{len(name):032x}") for s in spans])
    statuses = [(row["status"], row["cancelled"]) for row in collector.get("/v1/traces")["items"]]
    assert sorted(statuses) == [("complete", True), ("failed", False)]
    wait_for(lambda: collector.get("/v1/errors", since="2020-01-01")["items"])
    (error,) = collector.get("/v1/errors", since="2020-01-01")["items"]
    assert "bad JSON from the model" in json.dumps(error)


def test_a_store_remembers_run_at_and_rebuild_applies_it_to_old_traces(db):
    def lengths():
        return [row["duration_ms"] for row in cli_rows("export", "--db", db, "--format", "summary")]

    cli("import", "--db", db, RUNS / "socket-with-five-turns.json")
    assert lengths() == [300_000]
    cli("rebuild", "--db", db, "--run-at", "handle_message")
    assert lengths() == [900] * 5
    cli("rebuild", "--db", db)
    assert lengths() == [900] * 5


def test_a_sink_is_left_with_no_stale_run_when_a_late_parent_merges_two(tmp_path):
    def served(n):
        return span("POST", span("entry", llm(n, at=(n, n + 5)), at=(n, n + 5), flags=0x300))

    def latest():
        lines = map(json.loads, rows.read_text().splitlines()) if rows.exists() else ()
        return [
            (r["prompt_tokens"], r.get("withdrawn"))
            for r in {r["run_id"]: r for r in lines}.values()
        ]

    rows, spans = tmp_path / "rows.jsonl", trace(span("page", served(10), served(20)))
    with Collector(tmp_path, "--sink", f"jsonl:{rows}?format=summary") as collector:
        collector.send([s for s in spans if s.name not in ("page", "POST")])
        collector.stop()  # which sends what was held back
        assert latest() == [(10, None), (20, None)]
        collector.start().send(spans)
        wait_for(lambda: latest() == [(30, None), (None, True)])
