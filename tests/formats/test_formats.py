"""The call record, TraceLLM and Kaizen formats, as functions of a run."""

import json
import random
from uuid import UUID

import pytest
from hypothesis import given
from hypothesis import strategies as st

from otel_koji.formats import calls, get_format, kaizen, koji, summary, tracellm
from otel_koji.formats.guardrails import MAX_DECISIONS
from otel_koji.runs import imported
from otel_koji.spans.values import clean_value
from otel_koji.store import open_store
from otel_koji.times import parse_timestamp
from tests.support import corpus_cases
from tests.support.api_cases import assert_shape
from tests.support.corpus_cases import CASES, runs_of
from tests.support.span_trees import llm, run_of, span, stage, trace

SHAPES = {"calls": "CallRecord", "tracellm": "Document", "kaizen": "KaizenTrace"}
STORE_STAMPS = {"calls": ("created_at", "updated_at"), "tracellm": ("updated_at",), "kaizen": ()}


def rows_of(name, spans):
    return [row for run in runs_of(spans) for row in get_format(name)(run)]


def record(**attributes):
    (row,) = calls.rows(run_of(llm(more=attributes)))
    return row


def document(tree):
    (row,) = tracellm.rows(run_of(tree))
    assert_shape("Document", row)
    return row


@pytest.mark.parametrize("case", corpus_cases.EVERY_CASE)
def test_rows_of_recordings_fit_their_shape_in_any_order_and_from_a_store(case, tmp_path):
    spans = corpus_cases.spans(case)
    shuffled = random.Random(1).sample(spans, len(spans))
    with open_store(str(tmp_path / "koji.db")) as store:
        store.add([s for run in runs_of(spans) for s in run.spans])
        stored_runs = store.page(None, limit=100)[0]
        for name, shape in SHAPES.items():
            rows = rows_of(name, spans)
            for row in rows:
                assert_shape(shape, row)

            def comparable(found, stamps=STORE_STAMPS[name]):
                return sorted(json.dumps(row | dict.fromkeys(stamps)) for row in found)

            assert comparable(rows_of(name, shuffled), ()) == comparable(rows, ())
            assert comparable(store.formatted(stored_runs, name)) == comparable(rows)


@pytest.mark.parametrize("case", sorted(set(CASES) - {"langchain_plus_openai_split_traces"}))
def test_every_format_reports_the_true_usage(case):
    spans, truth = corpus_cases.spans(case), corpus_cases.truth(case)
    chats = [row for row in rows_of("calls", spans) if row["span_kind"] == "llm"]
    assert sum(row["finish_reason"] != "error" for row in chats) == truth["llm_calls"]
    assert sum(row["input_tokens"] or 0 for row in chats) == truth["prompt_tokens"]
    tokens = truth["prompt_tokens"] + truth["completion_tokens"]
    assert sum(row["tokens"] or 0 for row in rows_of("kaizen", spans)) == tokens
    assert sum(row["token_count"] for row in rows_of("tracellm", spans)) == tokens


_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.binary(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=4,
)
_KEYS = """input.value output.value metadata llm.invocation_parameters llm.tools.0.tool.json_schema
guardrail.result guardrail.score guardrail.name retrieval.documents koji.episode.id koji.run.outcome
retrieval.documents.0.document.score gen_ai.request.temperature llm.finish_reason code.file.path
koji.routing.rule deployment.environment"""


@given(st.dictionaries(st.sampled_from(_KEYS.split()), _VALUES.map(clean_value), max_size=6))
def test_any_attribute_values_give_strict_json_of_the_right_shape(attributes):
    kinds = [span(k, kind=k, attributes=attributes) for k in ("GUARDRAIL", "RETRIEVER", "TOOL")]
    run = run_of(span("root", llm(more=attributes), *kinds, attributes=attributes))
    for name, shape in SHAPES.items():
        (row,) = get_format(name)(run)
        assert_shape(shape, json.loads(json.dumps(row, allow_nan=False)))


def test_a_revised_run_says_so_in_each_row():
    run = run_of(llm())
    run.revision = 2
    assert [get_format(name)(run)[0]["revision"] for name in SHAPES] == [2, 2, 2]


def test_a_call_record_has_exactly_the_specified_fields():
    fields = """id tenant_id app_id created_at updated_at created_by updated_by source source_type
    is_deleted deleted_at deleted_by schema_version parent_span_id agent_run_id user_id api_key_id
    model provider span_kind input_tokens output_tokens cache_read_tokens cache_write_tokens
    latency_ms cache_hit cost_usd finish_reason routing_rule policy_decisions security_violations
    request_hash episode_id ts"""
    row = record()
    assert list(row) == fields.split()
    assert (row["source"], row["source_type"], row["model"]) == ("edm", "api", "openai/gpt-4o-mini")
    unknown = "cache_hit finish_reason routing_rule policy_decisions request_hash episode_id"
    assert {row[name] for name in unknown.split()} == {None}


@given(st.integers(0, 2**128 - 1), st.integers(0, 2**128 - 1))
def test_record_ids_sort_as_their_uids_and_read_back(first, second):
    uids = [f"{number:032x}" for number in sorted((first, second))]
    ids = [calls.record_id(uid) for uid in uids]
    assert ids == sorted(ids)
    assert [calls.uid_in(name.lower()) for name in ids] == uids


@pytest.mark.parametrize(
    ("spelling", "reason"),
    {
        "STOP": "stop",
        "end_turn": "stop",
        "MAX_TOKENS": "length",
        "tool-calls": "tool_calls",
        "tool_use": "tool_calls",
        "content_filter": "error",
        "other": None,
    }.items(),
)
def test_a_finish_reason_is_one_of_four_or_null(spelling, reason):
    assert record(**{"llm.finish_reason": spelling})["finish_reason"] == reason


def test_a_cache_hit_is_a_cache_read():
    read = "llm.token_count.prompt_details.cache_read"
    assert [record(**{read: tokens})["cache_hit"] for tokens in (0, 4)] == [False, True]


def test_the_request_hash_follows_the_request_and_nothing_else():
    def hashed(parameters="{}", text="hi", **more):
        message = {"llm.input_messages.0.message.content": text}
        return record(**message, **{"llm.invocation_parameters": parameters}, **more)[
            "request_hash"
        ]

    same = hashed('{"temperature": 0, "seed": 1}')
    assert hashed('{"seed":1,"stream":true,"temperature":0}', **{"output.value": "x"}) == same
    image = {"llm.input_messages.0.message.contents.1.message_content.image.image.url": "a.png"}
    tool = {"llm.tools.0.tool.json_schema": '{"name": "f"}'}
    assert len({same, hashed(), hashed(text="ho"), hashed(**image), hashed(**tool)}) == 5
    assert hashed(text="__REDACTED__") is None


def test_rule_and_episode_come_from_the_nearest_span_above():
    inner = span("inner", llm(at=(1, 2)), attributes={"koji.routing.rule": "cheap"})
    outer = {"koji.routing.rule": "default", "koji.episode.id": "ep-1"}
    rows = calls.rows(run_of(span("root", inner, llm(at=(3, 4)), attributes=outer)))
    found = [(row["routing_rule"], row["episode_id"]) for row in rows]
    assert found == [("cheap", "ep-1"), ("default", "ep-1")]


def test_a_guardrail_decides_for_the_calls_beside_it():
    def guardrail(name, result, *below, at):
        return span(name, *below, kind="GUARDRAIL", attributes={"guardrail.result": result}, at=at)

    tree = span(
        "root",
        stage("draft", guardrail("topic", "pass", at=(1, 2)), llm(at=(3, 4))),
        stage("polish", llm(at=(5, 6))),
        stage("check", guardrail("judge", "fail", llm(at=(8, 9)), at=(7, 10))),
    )
    decided = [
        [(found["policy"], found["passed"]) for found in row["policy_decisions"]]
        for row in calls.rows(run_of(tree))
    ]
    assert decided[:2] == [[("topic", True), ("judge", False)], [("judge", False)]]


def test_a_call_among_very_many_guardrails_gets_the_nearest():
    checks = [span(f"g{n}", kind="GUARDRAIL", at=(n, n)) for n in range(200)]
    (row,) = calls.rows(run_of(span("root", *checks, llm(at=(150, 151)))))
    names = [found["policy"] for found in row["policy_decisions"]]
    assert len(names) == MAX_DECISIONS
    assert {"g149", "g151"} < set(names)


def test_a_violation_names_the_category_and_not_the_value():
    row = record(**{"input.value": "write to ada@example.com"})
    assert row["security_violations"] == [{"type": "pii", "category": "email"}]


def test_the_full_example_of_tracellms_specification():
    def step(name, given, result, at, *below):
        values = {"input.value": json.dumps(given), "output.value": json.dumps(result)}
        return span(name, *below, kind="TOOL", attributes=values, at=at)

    asked = {"session_id": "abc12345", "query": "Explain transformers"}
    expected = [
        (
            "query_embedding",
            asked | {"embedding_model": "text-embedding-3-large"},
            {"vector_dimensions": 1536, "embedding_norm": 0.9983, "checksum": "0xa1b2c3"},
        ),
        (
            "vector_retrieval",
            asked | {"index": "research_embeddings_v2", "top_k": 8},
            {
                "documents_found": 18,
                "candidate_chunks": 8,
                "selected_ids": ["attention_is_all_you_need", "rag_failure_playbook"],
            },
        ),
    ]
    answer = "Transformers are neural architectures built around self-attention..."
    attempts = span("POST", at=(200, 250), error="503"), span("POST", at=(260, 500))
    root = {"input.value": asked["query"], "output.value": answer, "koji.run.outcome": "success"}
    tree = span(
        "explain",
        step(*expected[0], (0, 180)),
        step(*expected[1], (200, 540), *attempts),
        llm(1000, 247, model="gpt-4.1-mini", at=(540, 3420)),
        attributes=root,
        at=(0, 3420),
    )
    spans = trace(tree, start_ms=parse_timestamp("2026-05-31T14:22:10"))
    spans[1].end_ns += 420_000
    spans[2].end_ns += 150_000
    row = document(spans)
    steps = row.pop("steps")
    assert UUID(row.pop("trace_id")).version == 4
    assert row == {
        "prompt": "Explain transformers",
        "response": answer,
        "latency": 3420.0,
        "token_count": 1247,
        "model_name": "gpt-4.1-mini",
        "project_id": "default",
        "project_name": None,
        "api_key": None,
        "environment": "development",
        "status": "success",
        "retry_count": 1,
        "slow_request": True,
        "failure_reason": None,
        "created_at": "2026-05-31T14:22:10.000Z",
        "updated_at": "2026-05-31T14:22:13.420Z",
    }
    assert [(s["tool_name"], s["input"], s["output"]) for s in steps[:2]] == expected
    assert [(s["duration"], s["success"]) for s in steps[:2]] == [(180.42, True), (340.15, True)]
    assert {UUID(s["step_id"]).version for s in steps} == {4}


def test_status_follows_the_chain():
    attempts = llm(error="overloaded", at=(0, 10)), llm(at=(20, 30))

    def found(tree):
        row = document(tree)
        return row["status"], row["retry_count"], row["failure_reason"]

    assert found(span("root", llm(at=(0, 10)), llm(at=(20, 30)))) == ("success", 0, None)
    assert found(span("root", *attempts)) == ("warning", 1, "overloaded")
    assert found(span("root", attempts[0], error="gave up")) == ("failed", 0, "gave up")
    assert found(trace(span("root", attempts[0]))[1:]) == ("failed", 0, "overloaded")
    for stated, status in (("failed", "failed"), ("splendid", "warning")):
        assert found(span("root", *attempts, attributes={"koji.run.outcome": stated}))[0] == status


def test_a_retried_stage_is_one_retry_however_deep_its_error_began():
    first = stage("extract", llm(error="no", at=(0, 10)), error="no", at=(0, 10))
    row = document(span("root", first, stage("extract", llm(at=(20, 30)), at=(20, 30))))
    assert row["retry_count"] == 1


@pytest.mark.parametrize(("ms", "slow"), [(1499, False), (1500, True), (-5, False)])
def test_slow_begins_at_1500_ms(ms, slow):
    row = document(llm(at=(0, ms)))
    assert (row["slow_request"], row["latency"]) == (slow, max(ms, 0))


def test_steps_are_operations_and_stages_without_any():
    skipped = span("map", attributes={"koji.stage.name": "map", "koji.stage.skip_reason": "off"})
    found = {"retrieval.documents.0.document.id": "d1"}
    tree = span(
        "root",
        stage("parse", span("GET"), summary={"pages": 3}, at=(0, 10)),
        skipped,
        stage(
            "extract", span("find", kind="RETRIEVER", attributes=found, at=(10, 20)), at=(10, 40)
        ),
    )
    steps = [(step["tool_name"], step["output"]) for step in document(tree)["steps"]]
    assert steps == [("parse", {"pages": 3}), ("find", {"documents": [{"id": "d1"}]})]


def test_an_imported_envelope_has_its_stages_as_steps():
    tree = span("root", stage("parse", at=(0, 10)), stage("map", error="bad", at=(10, 30)))
    row = document([imported.span_of(koji.rows(run_of(tree))[0])])
    steps = [(step["tool_name"], step["duration"], step["success"]) for step in row["steps"]]
    assert steps == [("parse", 10, True), ("map", 20, False)]
    assert (row["status"], row["failure_reason"]) == ("warning", "bad")


def test_kaizen_rows_are_chat_calls_under_their_agents_task():
    said = {"input.value": "q", "output.value": "a", "code.filepath": "app.py"}
    tree = span("root", stage("answer", llm(more=said)), llm(kind="EMBEDDING"))
    (row,) = kaizen.rows(run_of(trace(tree, service="bot")))
    assert row["task_id"] == kaizen.task_id("bot") != kaizen.task_id("other")
    fields = "prompt_text", "response_text", "tokens", "source_file", "source_variable"
    assert [row[name] for name in fields] == ["q", "a", 15, "app.py", "answer"]


def test_the_example_trace_of_coalexs_specification():
    who = {"coalex.agent_id": "support-bot", "coalex.request_id": "req-123"}
    query, passed = {"input.value": "What is the deductible?"}, {"guardrail.result": "pass"}
    documents = {"retrieval.documents": json.dumps([{"id": str(n)} for n in range(3)])}
    run = run_of(
        span(
            "coalex_context",
            span("knowledge_base", kind="RETRIEVER", attributes=query | documents, at=(0, 50)),
            llm(512, 87, model="gpt-4o", at=(50, 1250)),
            span("validate_output", kind="GUARDRAIL", attributes=passed, at=(1250, 1260)),
            attributes=who,
        )
    )
    ((row,), (call,)) = summary.rows(run), calls.rows(run)
    assert (row["agent_id"], row["request_id"], row["span_count"]) == ("support-bot", "req-123", 4)
    assert (call["input_tokens"], call["output_tokens"], call["latency_ms"]) == (512, 87, 1200)
    assert [found["passed"] for found in call["policy_decisions"]] == [True]
    search = tracellm.rows(run)[0]["steps"][0]
    assert (search["input"]["value"], len(search["output"]["documents"])) == (*query.values(), 3)
