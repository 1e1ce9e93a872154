"""Cost by every dimension, from whoever served the call, and the doubts that are left."""

import json
import tracemalloc
from datetime import UTC, datetime

import genai_prices
import pytest
from hypothesis import given
from hypothesis import strategies as st

from otel_koji.enrich import listings
from otel_koji.errors import BadInput
from otel_koji.formats import summary
from otel_koji.spans import otlp_json
from tests.support.corpus_cases import INPUTS, runs_of
from tests.support.span_trees import llm, run_of, span, trace

EXPECTED = json.loads((INPUTS / "expected.json").read_text())
OTLP = [name for name in EXPECTED if "resourceSpans" in (INPUTS / f"{name}.json").read_text()]
DOUBTED = {
    "aggregate-long-context": ["cache_unreported", "usage_shared"],
    # Each has a prompt that may have been cached, and no cache count.
    "bedrock-id-other-provider": ["cache_unreported"],
    "langfuse-flex-zero": ["cache_unreported"],
    "langfuse-reasoning-tokens": ["cache_unreported"],
    "tier-priority": ["cache_unreported"],
    "web-search-fee": ["cache_unreported"],
    "local-model-via-openai-client": ["no_price"],
    "parent-surplus-dropped": ["parent_surplus"],
}
DECEMBER = datetime(2026, 12, 10, tzinfo=UTC)
CACHE_READ = "llm.token_count.prompt_details.cache_read"


def chat(model, prompt=1000, completion=100, **more):
    more = {key.replace("__", "."): value for key, value in more.items()}
    return llm(prompt, completion, model=model, more=more)


@pytest.mark.parametrize("content", ["keep", "redact", "drop"])
@pytest.mark.parametrize("name", OTLP)
def test_each_small_input_gives_its_right_values(name, content):
    spans = otlp_json.decode((INPUTS / f"{name}.json").read_bytes()).spans
    (row,) = summary.rows(*runs_of(spans, content=content))
    assert {field: row[field] for field in EXPECTED[name]} == EXPECTED[name]
    assert row["doubts"] == DOUBTED.get(name, [])


def openai_reply(a, b, c, d):
    details = {"prompt_tokens_details": {"cached_tokens": 0, "audio_tokens": b}}
    details["completion_tokens_details"] = {"audio_tokens": d, "reasoning_tokens": 0}
    usage = {"prompt_tokens": a + b, "completion_tokens": c + d, "total_tokens": a + b + c + d}
    return "openai", "chat", {"model": "gpt-realtime", "usage": usage | details}


def responses_reply(a, b, c, d):
    usage = {"input_tokens": a + b, "input_tokens_details": {"cached_tokens": b}}
    usage |= {"output_tokens": c + d, "output_tokens_details": {"reasoning_tokens": d}}
    return "openai", "responses", {"model": "gpt-5", "usage": usage}


def anthropic_reply(a, b, c, d):
    usage = {"input_tokens": a, "cache_read_input_tokens": b, "output_tokens": c}
    usage |= {
        "cache_creation_input_tokens": d + 7,
        "server_tool_use": {"web_search_requests": d % 5},
    }
    usage["cache_creation"] = {"ephemeral_5m_input_tokens": 7, "ephemeral_1h_input_tokens": d}
    return "anthropic", "default", {"model": "claude-sonnet-4-5", "usage": usage}


def gemini_reply(a, b, c, d):
    shares = [{"modality": "TEXT", "tokenCount": a}, {"modality": "AUDIO", "tokenCount": b}]
    usage = {"promptTokenCount": a + b, "promptTokensDetails": shares, "thoughtsTokenCount": d}
    usage |= {"candidatesTokenCount": c, "totalTokenCount": a + b + c + d}
    return "google", "default", {"modelVersion": "gemini-2.0-flash", "usageMetadata": usage}


def bedrock_reply(a, b, c, d):
    usage = {"inputTokens": a, "cacheReadInputTokens": b, "cacheWriteInputTokens": d}
    usage |= {"outputTokens": c, "totalTokens": a + b + c + d}
    model = "us.anthropic.claude-sonnet-4-5-20250929-v1:0"
    return "aws", "default", {"model": model, "usage": usage}


@given(
    st.sampled_from([openai_reply, responses_reply, anthropic_reply, gemini_reply, bedrock_reply]),
    st.tuples(st.integers(1, 150_000), *[st.integers(0, 150_000) | st.integers(0, 3)] * 3),
)
def test_a_raw_reply_is_read_and_priced_as_genai_prices_does(shape, numbers):
    provider, flavor, reply = shape(*numbers)
    theirs = genai_prices.extract_usage(reply, provider_id=provider, api_flavor=flavor)
    tree = llm(None, None, model=None, more={"output.value": json.dumps(reply)})
    totals = run_of(trace(tree, start_ms=int(DECEMBER.timestamp() * 1000))).totals
    assert totals.prompt_tokens == theirs.usage.input_tokens
    assert totals.completion_tokens == theirs.usage.output_tokens
    price = theirs.calc_price(genai_request_timestamp=DECEMBER).total_price
    assert totals.cost_usd == pytest.approx(float(price), abs=1e-11)


@pytest.mark.parametrize(
    ("model", "address", "provider", "is_priced"),
    [
        ("gpt-4o", "shop.openai.azure.com", "azure", True),
        ("gpt-4o", "http://127.0.0.1:4000/v1", "openai", True),
        ("claude-sonnet-4-5", "gateway.internal", "anthropic", True),
        ("openai/gpt-4o", "openrouter.ai", "openrouter", True),
        ("openai/gpt-oss-120b", "api.groq.com", "groq", True),
        ("deepseek-chat", "api.deepseek.com", "deepseek", True),
        ("models/gemini-2.5-flash", None, "google", True),
        ("projects/p/locations/l/publishers/google/models/gemini-2.5-pro", None, "google", True),
        (
            "arn:aws:bedrock:us-east-1:1:inference-profile/us.amazon.nova-lite-v1:0",
            None,
            "aws",
            True,
        ),
        ("arn:aws:bedrock:us-east-1:1:application-inference-profile/a1b2", None, "aws", False),
        ("deepseek-chat", "10.0.0.7:8000", "self-hosted", False),
        ("gpt-oss-120b", "vllm:8000", "self-hosted", False),
        ("deepseek-r1:7b", None, "ollama", False),
        ("gpt-4o", "localhost:11434", "ollama", False),
    ],
)
def test_the_address_and_the_ids_form_outrank_the_clients_name(model, address, provider, is_priced):
    more = {"server__address": address} if address else {}
    run = run_of(chat(model, llm__provider="openai", **more))
    assert (run.calls[0].facts.provider, run.totals.cost_usd is not None) == (provider, is_priced)
    assert run.doubts == (() if is_priced else ("no_price",))


@pytest.mark.parametrize(
    ("tree", "cost", "doubts"),
    [
        (chat("tts-1"), None, ["no_price"]),
        (chat("whisper-1"), None, ["no_price"]),
        (chat("gpt-realtime"), 0.0056, ["modality_unreported"]),
        (chat("gpt-4o", openai__response__service_tier="scale"), 0.0035, ["unpriced_usage"]),
        (chat("gpt-4o", llm__cost__total=0), 0.0035, []),
        (chat("mine", llm__cost__total=0), None, ["no_price"]),
        (chat("gpt-4o", llm__cost__total=0.003), 0.003, []),
        (chat("gpt-4o", llm__cost__total=0.35), 0.35, ["cost_disagrees"]),
        # The producer's own figure, which forgot the cache.
        (chat("gpt-4o", llm__cost__total=0.0035, **{CACHE_READ: 800}), 0.0025, []),
        (chat("gpt-4o", 0, 0), 0, ["no_usage"]),
        (chat("gpt-4o", 1000, None), 0.0025, ["no_usage"]),
        (chat("gpt-4o", 1000, None, llm__token_count__total=1100), 0.0035, []),
        (chat("gpt-4o", llm__token_count__total=5000), 0.0035, ["counts_disagree"]),
        (chat("gpt-4o", gen_ai__usage__bonus_tokens=77), 0.0035, ["unread_usage"]),
        (llm(1000, 100, model="gpt-4o", dropped_attributes=3), 0.0035, ["attributes_dropped"]),
        (span("app", chat("gpt-4o"), at=(5000, 6000)), 0.0035, ["clock_skew"]),
    ],
)
def test_what_cannot_be_known_is_said(tree, cost, doubts):
    run = run_of(tree)
    assert (run.totals.cost_usd, list(run.doubts)) == (cost, doubts)
    assert run.totals.cost_partial == bool(set(doubts) - {"attributes_dropped", "clock_skew"})


def test_a_delegate_that_reports_the_runs_running_total_is_no_surplus():
    delegate = llm(30, 10, llm(20, at=(20, 30)), kind="AGENT", model=None, at=(15, 35))
    assert run_of(span("app", llm(10, at=(0, 10)), delegate)).doubts == ()


OWN = """
[" voice "]
input_mtok = 1
output_mtok = 2
input_audio_mtok = 10
cache_write_1h_mtok = 4
web_searches_kcount = 5
[" voice ".service_tier.flex]
input_mtok = 0.5
[ears]
audio_hours = 0.36
"""


@pytest.mark.parametrize(
    ("model", "more", "cost"),
    [
        ("voice", {}, 0.0012),
        ("voice", {"llm.token_count.prompt_details.audio": 400}, 0.0048),
        ("voice", {"gen_ai.usage.cache_creation.1h_input_tokens": 1000}, 0.0042),
        ("voice", {"gen_ai.usage.web_search_requests": 2}, 0.0112),
        ("voice", {"openai.response.service_tier": "flex"}, 0.0007),
        ("ears", {"gen_ai.usage.seconds": 60}, 0.006),
        ("ears", {}, None),
    ],
)
def test_a_price_file_can_state_every_rate(tmp_path, model, more, cost):
    (prices := tmp_path / "prices.toml").write_text(OWN)
    run = run_of(llm(1000, 100, model=model, more=more), prices=prices)
    assert (run.totals.cost_usd, run.doubts) == (cost, () if cost else ("no_price",))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            '{"m": {"input_mtok": 1, "output_mtok": 1, "audio_mtok": 1}}',
            "'audio_mtok' is not a rate",
        ),
        ('{"m": {"input_mtok": 1}}', "output_mtok is missing"),
        ('{"m": {"audio_hours": 1}, "M ": {"audio_hours": 2}}', "given twice"),
        (
            '{"m": {"audio_hours": 1, "service_tier": {"flex": 2}}}',
            "a table of rates for each tier",
        ),
    ],
)
def test_a_price_that_would_be_misread_is_refused(tmp_path, text, cause):
    (prices := tmp_path / "prices.json").write_text(text)
    with pytest.raises(BadInput, match=cause):
        run_of(llm(), prices=prices)


@pytest.mark.long
def test_many_unknown_models_take_bounded_memory():
    def ask(numbers):
        for n in numbers:
            listings.find_listing("ollama" if n % 20 else "openai", None, None, f"m-{n}", None)

    ask(range(5000))
    tracemalloc.start()
    ask(range(5000, 10_000))
    filled = tracemalloc.get_traced_memory()[0]
    ask(range(10_000, 30_000))
    grown = tracemalloc.get_traced_memory()[0] - filled
    tracemalloc.stop()
    assert grown < 300_000
