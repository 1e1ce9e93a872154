"""Kaizen's routes, on a real collector."""

import subprocess
import sys
from pathlib import Path
from uuid import uuid4

import pytest

from otel_koji.formats.kaizen import task_id
from otel_koji.spans.record import Span
from otel_koji.store import open_store
from otel_koji.times import now_ms
from tests.support.api_cases import (
    FEEDBACK,
    RECORDS,
    TASKS,
    TRACES,
    assert_shape,
    call,
    post,
    score,
)
from tests.support.collectors import Collector, cli, cli_rows
from tests.support.span_trees import START_MS, llm, run_of, span, trace

EXAMPLE = {
    "prompt_text": "You are an expert support engineer. Ticket: Login fails on Safari",
    "response_text": "Authentication issue on Safari browser. Check OAuth token handling.",
    "model": "gpt-4o",
    "tokens": 187,
    "latency_ms": 423.5,
    "source_file": "app/support/classifier.py",
    "source_variable": "summarizer",
}


@pytest.fixture
def served(tmp_path, db):
    with Collector(tmp_path, db=db) as running:
        yield running


def two_calls(**options):
    chats = [llm(more={"input.value": f"q{n}", "output.value": f"a{n}"}, at=(n, 9)) for n in (1, 2)]
    return trace(span("root", *chats), **options)


def score_span(target, value, at_ms=START_MS):
    attributes = {"koji.score.target": target, "koji.score.value": value}
    return Span(uuid4().hex, "1" * 16, "", "score", at_ms * 10**6, at_ms * 10**6, attributes)


def scores_of(rows):
    return [row["score"] for row in rows]


def test_the_examples_of_the_specification(served):
    key = served.create_key()
    task = post(served, TASKS, {"name": "support"}, key)
    created = post(served, TRACES, {"task_id": task["id"], **EXAMPLE}, key)
    assert_shape("KaizenTrace", created)
    unset = dict.fromkeys(("score", "scored_by", "metadata", "metadata_"))
    stamps = {name: created[name] for name in ("id", "created_at")}
    assert created == {"task_id": task["id"], **EXAMPLE, **unset, **stamps}

    scored = score(served, created["id"], 0.8, key, scored_by="user")
    assert scored == created | {"score": 0.8, "scored_by": "user"}
    assert served.get(TRACES, key, task_id=task["id"], limit=50) == [scored]

    post(served, TRACES, {"task_id": "550e8400-e29b-41d4-a716-446655440000"}, key, 404)
    score(served, "e5f6a7b8-c9d0-1234-efab-234567890123", 0.8, key, 404)
    for outside in (-0.01, 1.01, "0.5", None, True):
        assert "score" in score(served, created["id"], outside, key, 422)["detail"]
    post(served, TRACES, {"task_id": task["id"], **EXAMPLE}, status=401)
    score(served, created["id"], 0.8, status=401)
    served.get(TRACES, status=401)

    (run,) = served.get("/v1/traces", key)["items"]
    assert (run["agent_id"], run["llm_calls"], run["models"]) == ("support", 1, ["gpt-4o"])


def test_a_posted_trace_comes_back_exactly_also_after_a_rebuild(collector):
    nested = {"a": [1, None, {"b": 2.5}], "é": ""}
    bodies = [
        {},
        {"prompt_text": "", "response_text": " \n", "source_file": "", "tokens": 0, "metadata": {}},
        {"model": "openai/" + "x" * 300, "latency_ms": 0.123456789012, "metadata": nested},
        {"prompt_text": '{"model": "o3"}', "response_text": "[1,  2]", "latency_ms": 0},
    ]
    created = [post(collector, TRACES + "/", {"task_id": "t", **body}) for body in bodies]
    for body, row in zip(bodies, created, strict=True):
        fields = dict.fromkeys([*EXAMPLE, "metadata"]) | body
        assert {name: row[name] for name in fields} == fields
    cli("rebuild", "--db", collector.db)
    assert collector.get(TRACES) == created[::-1]


def test_lists_page_newest_first_and_clamp_their_limit(served):
    chats = [llm(n, at=(n, n + 1)) for n in range(1005)]
    served.send(trace(span("root", *chats), service="many") + two_calls(start_ms=START_MS - 100))
    assert len(served.get(TRACES)) == 100
    assert len(served.get(TRACES, limit=5000)) == 1000
    assert [row["tokens"] for row in served.get(TRACES, limit=2, offset=3)] == [1006, 1005]
    assert [r["prompt_text"] for r in served.get(TRACES, task_id=task_id("app"))] == ["q2", "q1"]
    assert served.get(TRACES, task_id=str(uuid4())) == []
    assert "limit" in served.get(TRACES, status=422, limit=0)["detail"]


def test_tasks_are_created_named_or_seen_as_agents(served):
    made = post(served, TASKS, {"name": "made"})
    assert_shape("Task", made)
    assert made["feedback_threshold"] == 50
    post(served, TRACES, {"task_id": "named"})
    served.send(two_calls(service="seen") + two_calls(service=""))
    listed = {task["name"]: task for task in served.get(TASKS)}
    assert listed.keys() == {"made", "named", "seen", "unknown_service"}
    for name, task in listed.items():
        post(served, TASKS, {"name": name}, status=409)
        assert served.get(f"{TASKS}/{task['id']}") == task
    assert len(served.get(TRACES, task_id=listed["unknown_service"]["id"])) == 2
    for name in ("", "x" * 256):
        assert "name" in post(served, TASKS, {"name": name}, status=422)["detail"]


def test_a_scored_call_is_one_feedback_entry_however_often_it_is_scored(served):
    served.send(two_calls())
    second, _ = served.get(TRACES)
    score(served, second["id"], 0.2)
    (before,) = served.get(FEEDBACK)
    score(served, second["id"], 0, scored_by="judge")
    cli("rebuild", "--db", served.db)
    (entry,) = served.get(FEEDBACK, task_id=second["task_id"])
    assert_shape("Feedback", entry)
    assert (entry["id"], entry["metadata"]["trace_id"]) == (before["id"], second["id"])
    fields = [entry[name] for name in ("inputs", "output", "score", "source")]
    assert fields == [{"prompt": "q2"}, "a2", 0, "judge"]
    assert cli_rows("export", "--db", served.db, "--format", "feedback") == [entry]
    assert cli_rows("export", "--db", served.db, "--format", "feedback", "--agent", "x") == []
    assert scores_of(cli_rows("export", "--db", served.db, "--format", "kaizen")) == [None, 0]


def test_a_run_is_one_feedback_entry_by_whichever_ids_it_is_scored(served):
    spans = two_calls()
    tomorrow = now_ms() + 86_400_000
    served.send([score_span(run_of(spans).trace_id, 0.1, tomorrow)])
    assert served.get(FEEDBACK) == []
    served.send(spans)
    assert scores_of(served.get(FEEDBACK)) == [0.1]
    (run,), (document,) = served.get("/v1/traces")["items"], served.get("/api/traces")["items"]
    names = run["run_id"], run["trace_id"], run["koji_trace_id"], document["trace_id"]
    for value, name in zip((0.2, 0.3, 0.4, 0.5), names, strict=True):
        assert score(served, name, value)["score"] == value
        (entry,) = served.get(FEEDBACK)
        assert (entry["score"], entry["inputs"], entry["output"]) == (value, {"prompt": "q1"}, "a2")
    score(served, served.get(TRACES)[0]["id"], 1)
    assert scores_of(served.get(f"/v1/traces/{names[0]}", format="kaizen")["items"]) == [0.5, 1]


def test_a_posted_trace_and_its_run_share_one_entry(collector):
    created = post(collector, TRACES, {"task_id": "t"})
    score(collector, created["id"], 0.1)
    score(collector, collector.get("/v1/traces")["items"][0]["run_id"], 0.9)
    assert scores_of(collector.get(FEEDBACK)) == scores_of(collector.get(TRACES)) == [0.9]


def test_an_id_of_several_runs_is_refused_with_their_ids(collector):
    pipelines = [span(n, llm(), attributes={"koji.pipeline.name": n}) for n in "ab"]
    collector.send(spans := trace(span("server", *pipelines)))
    detail = score(collector, spans[0].trace_id, 1, status=409)["detail"]
    assert all(spans[0].trace_id + pipeline.span_id in detail for pipeline in spans[1:3])


def test_a_score_from_python_reaches_the_runs_calls(collector):
    program = f"""
import otel_koji
from opentelemetry import trace
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.trace import TracerProvider, export

provider = TracerProvider()
exporter = OTLPSpanExporter("{collector.url}/v1/traces")
provider.add_span_processor(export.SimpleSpanProcessor(exporter))
trace.set_tracer_provider(provider)
with otel_koji.pipeline("invoice") as run:
    otel_koji.score(run, 0.75, scored_by="eval")
    with run.stage("extract"):
        for _ in range(2):
            otel_koji.llm_span(lambda prompt: "answer")("question")
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=60)
    assert [(r["score"], r["scored_by"]) for r in collector.get(TRACES)] == [(0.75, "eval")] * 2
    assert scores_of(collector.get(FEEDBACK)) == [0.75]


def test_marks_follow_a_call_and_a_run_that_late_spans_rename(served):
    twice = llm(10, 5, llm(id="r1", at=(2, 8)), id="r1", at=(1, 9))
    root, outer, inner = trace(span("root", twice, attributes={"koji.pipeline.name": "p"}))
    served.send([outer])
    (early,), (run,) = served.get(TRACES), served.get("/v1/traces")["items"]
    score(served, early["id"], 0.4)
    score(served, run["run_id"], 0.6)
    call(served, "DELETE", f"{RECORDS}/{early['id']}")
    served.send([inner, root])
    (late,) = served.get(TRACES)
    assert late["id"] != early["id"]
    assert served.get("/v1/traces")["items"][0]["run_id"] != run["run_id"]
    assert sorted(scores_of(served.get(FEEDBACK))) == [0.4, 0.6]
    assert served.get(RECORDS)["items"] == []


def test_pruning_takes_the_marks_of_old_runs_and_no_others(served):
    old, new = two_calls(service="old"), two_calls(service="new", start_ms=now_ms() - 1000)
    waiting = [score_span("trc_00000000", 1), score_span("trc_11111111", 1, now_ms())]
    served.send([*old, *new, *waiting, score_span(new[0].trace_id, 1)])
    for row in served.get(TRACES):
        score(served, row["id"], 0.5)
        call(served, "DELETE", f"{RECORDS}/{row['id']}")
    post(served, FEEDBACK, {"task_name": "new"})
    with open_store(served.db) as store:

        def counts():
            with store.database.read() as session:
                tables = "scores", "deletions", "feedback", "profiles"
                return [session.value(f"SELECT count(*) FROM koji_{name}") for name in tables]

        store.prune(before_ms=now_ms() - 3_600_000)
        assert counts() == [4, 2, 1, 1]
        assert [task["name"] for task in served.get(TASKS)] == ["new"]
        store.prune(before_ms=now_ms() + 1000)
        assert counts() == [0, 0, 0, 0]


def test_posted_feedback_is_listed_beside_scores(served):
    body = {"task_name": "t", "inputs": {"q": 1}, "output": "a", "score": 0.5, "source": "user"}
    entry = post(served, FEEDBACK + "/", body)
    assert entry["task_id"] == task_id("t")
    assert all(entry[name] == body[name] for name in list(body)[1:])
    score(served, post(served, TRACES, {"task_id": "t"})["id"], 1)
    assert scores_of(served.get(FEEDBACK, task_id="t")) == [1, 0.5]
    assert served.get(FEEDBACK, offset=1) == [entry]
    assert "task_id" in post(served, FEEDBACK, {}, status=422)["detail"]
    post(served, FEEDBACK, {"task_id": str(uuid4())}, status=404)


@pytest.mark.parametrize("content", ["keep", "redact", "drop"])
def test_posted_text_is_screened_before_the_store(tmp_path, content):
    email, card, prose = "ada@example.com", 4111111111111111, "a plain sentence"
    said, fields = f"{prose} to {email}", {"to": email, "card": card, "pages": 3}
    with Collector(tmp_path, "--content", content) as collector:
        post(collector, TASKS, {"name": f"for {email}"})
        body = {"task_id": f"for {email}", "metadata": fields, "git_token": "unknown-field"}
        created = post(collector, TRACES, body | {"prompt_text": said, "source_file": email})
        score(collector, created["id"], 1, scored_by=email)
        entry = post(
            collector, FEEDBACK, body | {"inputs": fields, "output": said, "source": email}
        )
        assert entry["inputs"]["pages"] == 3
        assert len(collector.get(TASKS)) == 1
        (run,) = collector.get("/v1/traces")["items"]
        assert len(run["pii"]) == 2
        spans = collector.get(f"/v1/traces/{run['run_id']}", format="otlp")
        collector.stop()
    # Spans are compressed on disk, so they are searched as the API gives them back.
    kept = repr(spans).encode() + b"".join(map(Path.read_bytes, tmp_path.iterdir()))
    found = [text.encode() in kept for text in (email, str(card), prose, "unknown-field")]
    assert found == [content == "keep", content == "keep", content != "drop", False]


def test_a_task_keeps_its_description_and_counts_its_feedback(served):
    made = post(served, TASKS, {"name": "triage", "description": "Sorts tickets"})
    assert (made["description"], made["feedback_count"]) == ("Sorts tickets", 0)
    served.send(two_calls(service="agent"))
    for row in [post(served, TRACES, {"task_id": "triage"}), *served.get(TRACES, task_id="agent")]:
        score(served, row["id"], 0.1)
        score(served, row["id"], 0.9)
    for _ in range(2):
        post(served, FEEDBACK, {"task_name": "triage", "score": 1})
    post(served, TASKS, {"name": "unused"})

    listed = {t["name"]: (t["description"], t["feedback_count"]) for t in served.get(TASKS)}
    assert listed == {"triage": ("Sorts tickets", 3), "agent": (None, 2), "unused": (None, 0)}
    assert served.get(f"{TASKS}/{made['id']}") == made | {"feedback_count": 3}
    assert len(served.get(FEEDBACK, task_id="triage")) == 3
