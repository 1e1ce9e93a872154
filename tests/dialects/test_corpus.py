"""Every recording gives its true figures, or says that it may not."""

import pytest

from otel_koji.dialects import read_content
from otel_koji.enrich.totals import sum_calls
from otel_koji.formats import calls, koji, otlp, summary
from otel_koji.runs.doubts import about_money
from otel_koji.spans import otlp_json, otlp_proto
from tests.support import corpus_cases as corpus
from tests.support.envelopes import assert_valid

TOTALS = (
    "llm_calls",
    "prompt_tokens",
    "completion_tokens",
    "cache_read_tokens",
    "cache_write_tokens",
    "embedding_calls",
    "embedding_tokens",
)
# Their other traces hold nothing but set-up or unrelated HTTP requests.
RUNS = {"agent_framework_workflow": 1, "openlit_two_providers": 1}
# Its agent's two calls are one span.
CALL_SPANS = {"haystack_openinference": 2}

each_case = pytest.mark.parametrize("case", corpus.EVERY_CASE)


def runs_of(case, **settings):
    return corpus.runs_of(corpus.spans(case) + corpus.logs(case), **settings)


def chats(runs):
    found = [call for call in corpus.counted_once(runs) if not call.is_embedding]
    return sorted(found, key=lambda call: call.span.start_ns)


@each_case
@pytest.mark.parametrize("content", ["keep", "redact", "drop"])
def test_a_recording_gives_its_true_totals_status_and_steps(case, content):
    truth = corpus.truth(case)
    truth["llm_calls"] = CALL_SPANS.get(case, truth["llm_calls"])
    runs = runs_of(case, content=content)
    main = max(runs, key=lambda run: len(run.nodes))
    totals = sum_calls(corpus.counted_once(runs))

    assert len(runs) == RUNS.get(case, truth["traces"])
    assert sum(len(run.nodes) for run in runs) == truth["spans"] - (truth["traces"] - len(runs))
    assert {name: getattr(totals, name) or 0 for name in TOTALS} == {n: truth[n] for n in TOTALS}
    assert list(totals.models) == truth["models"]
    assert {(run.status, run.incomplete) for run in runs} == {(truth["status"], False)}
    if truth["steps"] is not None:
        assert [stage.name for stage in main.stages] == truth["steps"]
    for run in runs:
        assert_valid(koji.rows(run)[0])
        assert sum(stage.summary.get("llm_calls", 0) for stage in run.stages) == (
            run.totals.llm_calls
        )


def test_a_call_in_two_traces_is_whole_in_each():
    runs = runs_of("langchain_plus_openai_split_traces")
    main = max(runs, key=lambda run: len(run.nodes))
    copies = sum_calls([call for run in runs if run is not main for call in run.calls])
    assert [getattr(copies, n) for n in TOTALS] == [getattr(main.totals, n) for n in TOTALS]


@each_case
@pytest.mark.parametrize("content", ["redact", "drop"])
def test_every_figure_is_the_same_without_the_content(case, content):
    def figures(runs):
        rows = [row for run in runs for row in summary.rows(run) + calls.rows(run)]
        return [row | {"error": None, "request_hash": None} for row in rows]

    assert figures(runs_of(case, content=content)) == figures(runs_of(case))


@each_case
def test_cost_is_that_of_the_mocks_log_and_is_doubted_only_where_spans_lack_counts(case):
    runs = runs_of(case)
    doubts = {code for run in runs for code in run.doubts}
    if case == "langgraph_loop":  # its embedding has no span at all, and nothing hints at one
        assert doubts == set()
    elif corpus.truth(case).get("recoverable", {}).keys() & set(TOTALS):
        assert about_money(doubts)
        assert any(run.totals.cost_partial for run in runs)
    else:
        assert doubts == set()
        cost = sum_calls(corpus.counted_once(runs)).cost_usd
        assert cost == pytest.approx(corpus.true_cost(case), rel=0.001)


@each_case
def test_text_is_readable_wherever_the_spans_have_any(case):
    recorded = repr(corpus.spans(case) + corpus.logs(case))
    contents = [read_content(*call.spans) for call in chats(runs_of(case)) if not call.is_sum]
    if "Quillhaven" in recorded:
        assert any("Quillhaven" in (content.prompt or "") for content in contents)
        for text in filter(None, (text for c in contents for text in (c.prompt, c.response))):
            assert '"role"' not in text and '"usage"' not in text
    else:
        assert {(content.prompt, content.response) for content in contents} == {(None, None)}


@each_case
def test_a_reported_finish_reason_is_the_one_served(case):
    served = [c for c in corpus.truth(case)["served"] if c.get("finish_reason") == "length"]
    reasons = [calls.finish_reason(call) for call in chats(runs_of(case))]
    assert reasons.count("length") == len(served)
    if not case.startswith(("agno", "langfuse", "haystack_openinference", "otel_openai_v2")):
        assert None not in reasons


@pytest.mark.parametrize(
    ("case", "session", "user"),
    [
        ("adk_sequential", "chat-8812", None),
        ("agent_framework_agents", None, None),  # its conversation id is a response's
        ("langchain_js_openinference", "chat-3358", "rider-742"),
        ("langsmith_langgraph", "chat-3358", "rider-742"),
        ("logfire_openai", None, "rider-742"),  # its session id is scrubbed
        ("mastra_workflow", "chat-3358", "rider-742"),
        ("strands_tool_loop", "chat-8812", "rider-17"),
    ],
)
def test_session_and_user_are_read(case, session, user):
    main = max(runs_of(case), key=lambda run: len(run.nodes))
    assert (main.session_id, main.user_id) == (session, user)


@pytest.mark.parametrize(
    ("case", "ms"),
    [
        ("crewai_crew", 259),
        ("google_genai_official", 121),
        ("mastra_workflow", 327),
        ("mlflow_autolog", 139),
        ("openlit_two_providers", 72),  # its later call was not streamed
        ("strands_graph", 842),
        ("vercel_ai_v5", 100),
    ],
)
def test_time_to_first_token_is_read_in_each_producers_unit(case, ms):
    assert round(runs_of(case)[0].time_to_first_token_ms) == ms


@each_case
def test_ids_timestamps_counts_and_hashes_are_not_pii(case):
    assert [run.pii for run in runs_of(case) if run.pii] == []


@each_case
def test_every_served_call_with_usage_and_a_model_has_a_price(case):
    for run in runs_of(case):
        assert set(run.totals.unpriced_models) <= ({"unknown"} if case in CALL_SPANS else set())
        assert all(c.cost_usd > 0 for c in run.calls if c.facts.has_usage and c.facts.model)


@each_case
def test_spans_survive_both_otlp_encodings(case):
    spans = sorted(corpus.spans(case), key=lambda span: span.span_id)
    as_proto = otlp_proto.decode(otlp_proto.encode(spans).SerializeToString()).spans
    rows = [row for run in corpus.runs_of(spans, all_traces=True) for row in otlp.rows(run)]
    as_json = [span for row in rows for span in otlp_json.read_request(row).spans]

    assert sorted(as_proto, key=lambda span: span.span_id) == spans
    assert sorted(as_json, key=lambda span: span.span_id) == spans
