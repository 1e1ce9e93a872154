"""Recordings changed as an unknown producer might have written them: right, or doubted."""

import json
import re
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from otel_koji.dialects import read_content, read_facts
from otel_koji.enrich.totals import sum_calls
from otel_koji.runs.doubts import about_money
from otel_koji.spans.record import Origin
from otel_koji.spans.values import clean_value
from tests.support import corpus_cases as corpus
from tests.support.span_trees import llm, run_of, span, trace

recorded = cache(corpus.spans)
USAGE_KEY = re.compile(r"(?i)usage|token_count|^genkit:output|\.output$|spanOutputs")
RENAMES = {
    "deleted": lambda key: None,
    "in another namespace": lambda key: "acme." + key.partition(".")[2],
    "with a suffix": lambda key: key + "_v2",
    "in camel case": lambda key: re.sub("_(.)", lambda match: match[1].upper(), key),
    "unrecognisable": lambda key: f"x{sum(key.encode())}",
}
REPLIES = [
    {"id": "chatcmpl-1", "model": "gpt-4o", "usage": {"prompt_tokens": 9, "completion_tokens": 4}},
    {"id": "msg_1", "model": "claude-sonnet-4-5", "usage": {"input_tokens": 9, "output_tokens": 4}},
    {"modelVersion": "gemini-2.5-pro", "usageMetadata": {"promptTokenCount": 9}},
    {"replies": [{"meta": {"model": "gpt-4o", "usage": {"prompt_tokens": 9}}}], "step_count": 1},
    {"stopReason": "end_turn", "usage": {"inputTokens": 9, "outputTokens": 4}},
]
OUTPUT_KEYS = (
    *("output.value", "gen_ai.completion", "gen_ai.tool.call.result", "genkit:output"),
    *("mlflow.spanOutputs", "haystack.component.output", "haystack.agent.step.tool.output"),
    *("langfuse.observation.output", "gcp.vertex.agent.llm_response", "traceloop.entity.output"),
)


def figures(spans):
    runs = corpus.runs_of(spans)
    totals = sum_calls(corpus.counted_once(runs))
    counts = totals.prompt_tokens, totals.completion_tokens, totals.embedding_tokens
    return (totals.llm_calls, *counts), totals.cost_usd, {d for run in runs for d in run.doubts}


@settings(max_examples=600)
@given(st.sampled_from(corpus.EVERY_CASE), st.sampled_from(list(RENAMES)), st.data())
def test_usage_under_other_keys_is_still_right_or_is_doubted(case, rename, data):
    spans = recorded(case)
    keys = sorted({key for s in spans for key in s.attributes if USAGE_KEY.search(key)})
    chosen = data.draw(st.just(set(keys)) | st.sets(st.sampled_from(keys), min_size=1))
    if rename in ("deleted", "unrecognisable") and all("cache" in key for key in chosen):
        return  # nothing tells a span that lost only this from one that used no cache
    if rename in ("deleted", "unrecognisable") and chosen != set(keys):
        chosen = {key for key in chosen if "cache" not in key}

    def changed(attributes):
        renamed = {RENAMES[rename](k) if k in chosen else k: v for k, v in attributes.items()}
        return {key: value for key, value in renamed.items() if key}

    counts, cost, _ = figures(spans)
    new_counts, new_cost, doubts = figures(
        [replace(s, attributes=changed(s.attributes)) for s in spans]
    )
    is_doubted = about_money(doubts) or "cost_only" in doubts
    assert is_doubted or (new_counts == counts and new_cost >= cost * 0.98)


@pytest.mark.parametrize("case", sorted(set(corpus.EVERY_CASE) - {"haystack_openinference"}))
def test_a_reply_in_a_tools_or_a_chains_output_is_no_call(case):
    spans = recorded(case)
    counts, cost, doubts = figures(spans)
    for reply in REPLIES:
        text = json.dumps(reply)
        # On a span of no known kind, a reply under another key than its output's is evidence.
        planted = {"llm": {}, "embedding": {}, None: {"output.value": text}}
        everywhere = dict.fromkeys(OUTPUT_KEYS, text)
        changed = [
            replace(s, attributes=s.attributes | planted.get(read_facts(s).kind, everywhere))
            for s in spans
        ]
        assert figures(changed) == (counts, cost, doubts)


@pytest.mark.parametrize(
    "attributes",
    [
        {"acme.model": "gpt-4o", "acme.tokens.input": 100, "acme.tokens.output": 7},
        {"model_name": "gpt-4o", "promptTokens": 100, "completionTokens": 7},
        {"llm.model": "gpt-4o", "usage.prompt_tokens": "100", "usage.total_tokens": "107"},
        {"x.modelId": "gpt-4o", "x.usage": '{"input_tokens": 100, "output_tokens": 7}'},
        {"model": "gpt-4o", "token_usage": "{'prompt_tokens': 100, 'completion_tokens': 7}"},
    ],
)
def test_a_model_and_its_counts_make_a_call_under_any_names(attributes):
    for content in ("keep", "drop"):
        run = run_of(span("app", span("ask", attributes=attributes)), content=content)
        totals = run.totals
        assert (totals.llm_calls, totals.prompt_tokens, totals.completion_tokens) == (1, 100, 7)
        assert (totals.cost_usd, run.doubts) == (0.00032, ())


def test_counts_without_a_model_are_doubted_unless_they_echo_calls_beneath():
    counts = {"input_tokens": 10, "output_tokens": 5}
    alone = run_of(span("app", span("ask", attributes=counts)))
    assert (alone.calls, alone.doubts, alone.totals.cost_partial) == ([], ("unread_usage",), True)
    assert run_of(span("app", llm(), attributes=counts)).doubts == ()


@pytest.mark.parametrize(
    "key", ["max_tokens", "chunk.token_count", "gen_ai.request.max_output_tokens", "memory.usage"]
)
def test_limits_and_sizes_are_not_usage(key):
    assert corpus.runs_of(trace(span("split", attributes={key: 512, "model": "gpt-4o"}))) == []


_KEYS = sorted({key for case in corpus.EVERY_CASE for s in recorded(case) for key in s.attributes})
_WORDS = st.sampled_from(
    [
        *("usage", "role", "content", "parts", "message", "messages", "type", "text", "reasoning"),
        *("image", "input_tokens", "modality", "id", "choices", "kwargs", "total", "input"),
        *("output", "cache_creation", "thinking", "toolResult", "anthropic"),
    ]
)
_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | _WORDS | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(_WORDS, inner, max_size=3),
    max_leaves=8,
)


@settings(max_examples=500)
@given(st.sampled_from(corpus.EVERY_CASE), st.data())
def test_any_value_under_any_producers_key_is_read_without_an_error(case, data):
    original = data.draw(st.sampled_from([s for s in recorded(case) if s.attributes]))
    keys = st.sampled_from(list(original.attributes)) | st.sampled_from(_KEYS)
    odd = data.draw(st.dictionaries(keys, _VALUES | _VALUES.map(json.dumps), max_size=6))
    changed = replace(original, attributes=original.attributes | clean_value(odd))
    for content in ("keep", "drop"):
        for run in corpus.runs_of([changed], content=content):
            assert (run.totals.cost_usd or 0) >= 0
    assert isinstance(read_content(changed).prompt or "", str)


@pytest.mark.parametrize("content", ["keep", "drop"])
def test_a_model_request_that_only_http_saw_is_doubted(content):
    http = {"http.request.method": "POST", "url.full": "https://api.openai.com/v1/chat/completions"}

    def doubts(at):
        post = span("POST", attributes=http, at=at)
        return run_of(span("app", llm(at=(0, 40)), post), content=content).doubts

    assert (doubts((5, 35)), doubts((50, 90))) == ((), ("untraced_call",))


def test_an_answer_from_a_gateways_own_cache_is_no_call():
    def replayed(s):
        is_hit = s.name == "chat gpt-4o"
        more = {"litellm.cache_hit": True, "litellm.cost.total": 0.0} if is_hit else {}
        return replace(s, attributes=s.attributes | more)

    (run,) = corpus.runs_of(map(replayed, recorded("litellm_otel_v2")))
    assert (run.totals.llm_calls, run.doubts) == (3, ())


@pytest.mark.parametrize("content", ["keep", "drop"])
def test_a_long_prompt_is_doubted_until_its_scope_shows_a_cache_count(content):
    def doubts(scope, *calls):
        spans = [replace(s, origin=Origin(scope_name=scope)) for s in trace(span("app", *calls))]
        return run_of(spans, content=content).doubts

    def cached(count, **more):
        more = {"llm.token_count.prompt_details.cache_read": count} | more
        return llm(3000, more=more, at=(200, 300))

    for scope in ("acme.telemetry", "shop"):
        assert doubts(scope, llm(2000)) == ("cache_unreported",)
        assert doubts(scope, llm(2000), cached(1024)) == doubts(scope, llm(2000), cached(0)) == ()
        assert doubts(scope, llm(2000), cached(1024, stream=True)) == ("cache_unreported",)
        assert doubts(scope, llm(500)) == ()
    assert doubts("otel_koji", llm(2000)) == doubts("pydantic-ai", llm(2000)) == ()
