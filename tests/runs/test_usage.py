"""Each real call counts once, and costs what the libraries say."""

import json
import logging
import re
import subprocess
import sys
from datetime import UTC, datetime

import genai_prices
import pytest
from genai_prices.data_snapshot import get_snapshot
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from otel_koji.enrich import energy
from otel_koji.errors import BadInput
from otel_koji.spans.record import Origin
from tests.support.span_trees import llm, run_of, span, stage, trace

CACHE_READ = "llm.token_count.prompt_details.cache_read"
CACHE_WRITE = "llm.token_count.prompt_details.cache_write"


def usage(top):
    totals = run_of(top).totals
    return totals.llm_calls, totals.prompt_tokens


def agent(prompt, completion, *children):
    return llm(prompt, completion, *children, kind="AGENT", model=None)


@pytest.mark.parametrize(
    ("tree", "expected"),
    [
        (agent(30, 10, llm(10), llm(20)), (2, 30)),
        (agent(20, 5, llm(10), llm(20)), (2, 30)),
        (llm(10, 5, span("chain", llm(10), kind="CHAIN")), (1, 10)),
        (llm(10, 5, span("chain", llm(None, None), kind="CHAIN")), (1, 10)),
        (agent(30, 10, llm(None, None), llm(None, None)), (2, 30)),
        (agent(30, 10, llm(10), llm(None, None)), (2, 30)),
        (agent(30, 10, span("tool", kind="TOOL")), (1, 30)),
        (llm(100, 50, span("tool", llm(10), kind="TOOL")), (2, 110)),
        (llm(10, 5, llm(10, id="b"), id="a"), (2, 20)),
        (span("root", llm(10), llm(10)), (2, 20)),
        (span("root", llm(10, id="a", at=(0, 50)), llm(10, id="a", at=(5, 45))), (1, 10)),
        (span("root", llm(10, id="a"), llm(10, id="a", at=(30_000, 30_050))), (2, 20)),
        (llm(30, 10, *[llm(n, id=f"r{n}") for n in (10, 10, 20, 20)]), (2, 30)),
        (span("root", llm(None, None, error="503"), llm(10)), (1, 10)),
        (llm(None, None, llm(10), error="could not parse the answer"), (1, 10)),
        (llm(10, 5, llm(None, None, error="503")), (1, 10)),
        (llm(None, None), (1, None)),
        (llm(25, more={CACHE_READ: 75}), (1, 100)),
        (llm(-5), (1, None)),
        (llm(float("nan")), (1, None)),
        (llm(True), (1, None)),
        (llm("12"), (1, 12)),
    ],
)
def test_calls_and_prompt_tokens_are_counted_once(tree, expected):
    assert usage(tree) == expected


def test_a_structured_answers_own_id_does_not_merge_parallel_calls():
    answer = {"output.value": '{"id": "INV-2026-0042", "total": 3}'}
    assert usage(span("root", llm(10, more=answer), llm(20, more=answer))) == (2, 30)


def test_embeddings_are_apart_from_prompt_tokens():
    embedding = llm(7, None, kind="EMBEDDING", model="text-embedding-3-small")
    totals = run_of(span("root", embedding, llm(10))).totals
    assert (totals.llm_calls, totals.prompt_tokens, totals.embedding_tokens) == (1, 10, 7)


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        (  # OpenLLMetry 0.46
            {
                "llm.request.type": "completion",
                "gen_ai.system": "Anthropic",
                "gen_ai.request.model": "claude-sonnet-4-5",
                "gen_ai.usage.prompt_tokens": 100,
                "gen_ai.usage.completion_tokens": 9,
                "gen_ai.usage.cache_read_input_tokens": 60,
                "gen_ai.usage.cache_creation_input_tokens": 30,
            },
            ("anthropic", 100, 9, 60, 30),
        ),
        (  # Vercel AI 6, whose input count already holds the cache
            {
                "ai.operationId": "ai.generateText.doGenerate",
                "ai.model.provider": "anthropic.messages",
                "ai.model.id": "claude-sonnet-4-5",
                "ai.usage.inputTokens": 100,
                "ai.usage.outputTokens": 9,
                "ai.usage.inputTokenDetails.cacheReadTokens": 60,
                "ai.usage.inputTokenDetails.cacheWriteTokens": 30,
                "ai.response.providerMetadata": json.dumps(
                    {"anthropic": {"usage": {"input_tokens": 10}, "cacheCreationInputTokens": 30}}
                ),
            },
            ("anthropic", 100, 9, 60, 30),
        ),
        (  # DSPy and LiteLLM keep the provider in the model's name
            {
                "openinference.span.kind": "LLM",
                "llm.model_name": "openai/gpt-4o",
                "llm.token_count.prompt": 100,
            },
            ("openai", 100, None, None, None),
        ),
    ],
)
def test_producers_without_a_recording_are_understood(attributes, expected):
    (call,) = run_of(span("call", attributes=attributes)).calls
    facts = call.facts
    tokens = facts.prompt_tokens, facts.completion_tokens
    assert (facts.provider, *tokens, facts.cache_read_tokens, facts.cache_write_tokens) == expected
    assert call.cost_usd > 0


def test_cached_input_is_charged_at_cache_rates():
    run = run_of(llm(5000, 0, model="claude-sonnet-4-5", more={CACHE_READ: 4000, CACHE_WRITE: 900}))
    assert run.totals.prompt_tokens == 5000
    assert run.totals.cost_usd == pytest.approx((100 * 3 + 4000 * 0.3 + 900 * 3.75) / 1e6)


def test_an_unknown_model_has_no_cost_or_energy_and_is_named():
    (alone,) = run_of(stage("extract", llm(model="my-deployment"))).stages
    assert (alone.summary["cost_usd"], alone.summary["energy_kwh"]) == (None, None)
    assert alone.summary["unpriced_models"] == ["my-deployment"]

    (mixed,) = run_of(stage("extract", llm(model="my-deployment"), llm())).stages
    assert mixed.summary["cost_usd"] > 0
    assert mixed.summary["cost_partial"] is True


def test_the_users_price_beats_the_spans_which_beats_the_bundled_one(tmp_path):
    prices = tmp_path / "prices.toml"
    prices.write_text(
        '["gpt-4o"]\ninput_mtok = 0\noutput_mtok = 0\n["my-*"]\ninput_mtok = 2\noutput_mtok = 10\n'
    )
    stated = {"llm.cost.total": 0.5}

    def cost(model, more=None):
        return run_of(llm(1000, 100, model=model, more=more), prices=prices).totals.cost_usd

    assert cost("gpt-4o-2024-08-06", stated) == 0
    assert cost("my-deployment") == 0.003
    assert cost("gpt-4o-mini", stated) == 0.5
    assert cost("gpt-4o-mini") == 0.00021


def test_a_bad_price_file_names_the_model_and_the_field(tmp_path):
    (tmp_path / "p.json").write_text('{"m": {"input_mtok": -1}}')
    with pytest.raises(BadInput, match=r"p\.json.*'m'.*input_mtok"):
        run_of(llm(), prices=tmp_path / "p.json")


LISTED = [
    (provider.id, model.id)
    for provider in get_snapshot().providers
    if provider.id in ("openai", "anthropic", "google", "deepseek", "mistral", "perplexity", "x-ai")
    for model in provider.models
    if not model.id.startswith(f"{provider.id}/")  # we read that as a prefix, not as the name
]


@settings(max_examples=400)
@given(
    st.sampled_from(LISTED),
    st.tuples(*[st.integers(0, 150_000) | st.sampled_from([0, 128_000, 200_000, 200_001])] * 4),
    st.integers(1_700_000_000_000, 1_800_000_000_000),
)
def test_cost_equals_genai_prices(listed, counts, start_ms):
    (provider, model), (uncached, read, written, completion) = listed, counts
    more = {"llm.provider": provider, CACHE_READ: read, CACHE_WRITE: written}
    prompt = uncached + read + written
    tree = llm(prompt, completion, model=model, more=more)
    tokens = genai_prices.Usage(
        input_tokens=prompt,
        output_tokens=completion,
        cache_read_tokens=read,
        cache_write_tokens=written,
    )
    when = datetime.fromtimestamp(start_ms / 1000, UTC)
    try:
        price = genai_prices.calc_price(
            tokens, model, provider_id=provider, genai_request_timestamp=when
        )
    except LookupError:
        return  # a few entries are matched by other names than their own id
    cost = run_of(trace(tree, start_ms=start_ms)).totals.cost_usd
    if any(re.search("hours|chars|pages", rate) for rate in vars(price.model_price)):
        assert cost is None  # the library says 0, for want of a count that is not in tokens
    else:
        assert cost == pytest.approx(float(price.total_price), abs=1e-11)


@settings(max_examples=200)
@given(st.data(), st.integers(0, 100_000), st.integers(0, 600_000))
def test_energy_and_carbon_equal_ecologits(data, tokens, duration_ms):
    library = energy._ecologits()
    model = data.draw(st.sampled_from(library.models.list_models()))
    provider = model.provider.value
    tree = llm(1, tokens, model=model.name, more={"llm.provider": provider}, at=(0, duration_ms))
    (call,) = run_of(tree).calls
    impacts = library.llm_impacts(provider, model.name, tokens, duration_ms / 1000)

    for ours, theirs in ((call.energy_kwh, impacts.energy), (call.carbon_kgco2eq, impacts.gwp)):
        ends = [getattr(theirs.value, end, theirs.value) for end in ("min", "max")]
        assert [ours.low, ours.high] == pytest.approx(ends, rel=1e-6, abs=1e-18)


def test_estimating_energy_leaves_the_applications_logging_alone():
    script = """
import logging, otel_koji
mine = logging.getLogger("ecologits")
with otel_koji.pipeline("p") as run, run.stage("extract"), otel_koji.llm_span(model="gpt-4o") as c:
    c.set_usage(prompt_tokens=1, completion_tokens=50)
assert run.envelope()["stages"][0]["summary_json"]["energy_kwh"] > 0
assert logging.getLoggerClass() is logging.Logger and logging.getLogger("ecologits") is mine
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_an_enricher_that_raises_costs_a_figure_not_the_run(monkeypatch, caplog):
    monkeypatch.setattr(energy, "estimate", lambda call: 1 / 0)
    with caplog.at_level(logging.WARNING):
        totals = run_of(llm()).totals
    assert (totals.energy_kwh, totals.cost_usd > 0) == (None, True)
    assert "ZeroDivisionError" in caplog.text


@pytest.mark.parametrize(
    ("client_spans", "calls"),
    [
        ([llm(id="a", at=(11, 19))], 1),
        ([llm(id="a", at=(11, 18)), llm(id="b", at=(12, 19))], 2),
        ([llm(id="a", at=(11, 21))], 2),
        ([llm(id="a", at=(9, 19))], 2),
        ([llm(11, id="a", at=(11, 19))], 2),
        ([llm(id="a", at=(11, 19), model="gpt-4o")], 2),
    ],
)
def test_a_langchain_stream_is_one_call_with_the_matching_client_span_within_it(
    client_spans, calls
):
    *others, streamed = trace(span("app", stage("extract", llm(at=(10, 20))), *client_spans))
    langchain = Origin(scope_name="openinference.instrumentation.langchain")
    run = run_of([*others, replace(streamed, origin=langchain)])
    assert (run.totals.llm_calls, len(run.stages[0].calls)) == (calls, 1)


def test_langfuse_does_not_add_the_cache_to_a_count_that_includes_it():
    details = {"prompt_tokens": 100, "cache_read_input_tokens": 90}
    attributes = {
        "langfuse.observation.type": "generation",
        "langfuse.observation.usage_details": json.dumps(details),
    }
    assert usage(span("chat", attributes=attributes)) == (1, 100)


def test_stated_usage_counts_unless_a_nested_stage_has_the_calls():
    stated = {"prompt_tokens": 10}
    nested = stage("extract", span("step", stage("gap_fill", llm())), summary=stated)
    assert usage(span("root", stage("map", summary=stated), nested)) == (1, 20)


@pytest.mark.parametrize("content", ["keep", "drop"])
def test_dspys_usage_is_read_from_its_printed_response(content):
    printed = (
        "Response(\n    text='usage=Usage(input_tokens=1)',\n    finish_reason='stop',\n"
        "    usage=Usage(input_tokens=107, output_tokens=11, total_tokens=118, "
        "cache_read_tokens=50, cache_write_tokens=None),\n    id='resp_da50b246',\n)"
    )
    call = llm(None, None, more={"output.value": json.dumps(printed)})
    totals = run_of(call, content=content).totals
    assert (totals.prompt_tokens, totals.completion_tokens, totals.cache_read_tokens) == (
        107,
        11,
        50,
    )
