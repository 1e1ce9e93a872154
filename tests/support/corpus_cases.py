"""The recordings in tests/corpus: real instrumentation over a mock model API."""

import json
from datetime import UTC, datetime
from pathlib import Path

import genai_prices

from otel_koji import core
from otel_koji.runs.duplicates import SeenCalls
from otel_koji.settings import Settings
from otel_koji.spans import otlp_json, otlp_logs, otlp_proto

CORPUS = Path(__file__).parent.parent / "corpus"
_PROVIDERS = (
    ("us.", "aws"),
    ("claude", "anthropic"),
    ("gemini", "google"),
    ("mistral", "mistral"),
    ("", "openai"),
)
INPUTS = CORPUS.with_name("inputs")
EVERY_CASE = sorted(path.parent.name for path in CORPUS.glob("*/truth.json"))
# Enough for the tests of files, sinks and routes, which would learn nothing from the rest.
_SAMPLE = (
    *("coalex", "fastapi", "langchain_plus", "langfuse", "langgraph", "litellm_two", "llama_index"),
    *("oi_", "openai_agents", "openllmetry", "pydantic_ai", "vercel"),
)
CASES = [case for case in EVERY_CASE if case.startswith(_SAMPLE) or case == "otel_openai_v2"]


def bodies(case):
    """The request bodies of a case, in arrival order."""
    return sorted((CORPUS / case).glob("0*"))


def truth(case):
    """The true totals, less what the spans cannot carry."""
    known = json.loads((CORPUS / case / "truth.json").read_text())
    return known | known.get("recoverable", {})


def spans(case):
    decoders = {".pb": otlp_proto.decode, ".json": otlp_json.decode}
    return [s for path in bodies(case) for s in decoders[path.suffix](path.read_bytes()).spans]


def log_bodies(case):
    return sorted((CORPUS / case).glob("logs-*"))


def logs(case):
    decoders = {".pb": otlp_logs.decode_protobuf, ".json": otlp_logs.decode_json}
    return [s for path in log_bodies(case) for s in decoders[path.suffix](path.read_bytes()).spans]


def true_cost(case):
    """What genai-prices charges for the calls in the mock's log."""
    total = 0
    when = datetime.fromtimestamp((spans(case) or logs(case))[0].start_ns / 1e9, UTC)
    for call in truth(case)["served"]:
        if call["http_status"] == 200:
            usage = genai_prices.Usage(
                input_tokens=call["prompt_tokens"],
                output_tokens=call.get("completion_tokens"),
                cache_read_tokens=call.get("cache_read_tokens"),
                cache_write_tokens=call.get("cache_write_tokens"),
            )
            provider = next(p for start, p in _PROVIDERS if call["model"].startswith(start))
            total += genai_prices.calc_price(
                usage, call["model"], provider_id=provider, genai_request_timestamp=when
            ).total_price
    return float(total)


def files(case):
    return [str(path) for path in bodies(case) + log_bodies(case)]


def counted_once(runs):
    """The calls of some runs, as the product counts them where it has no store."""
    seen, calls = SeenCalls(), []
    for run in sorted(runs, key=lambda run: -len(run.nodes)):
        duplicates = seen.add(run)
        calls += [call for call in run.calls if call not in duplicates]
    return calls


def runs_of(spans, **settings):
    """Spans of any number of traces to their runs, by the same two steps as every host."""
    chosen = Settings.load(**settings)
    traces = {}
    for span in core.screen(spans, chosen):
        traces.setdefault(span.trace_id, []).append(span)
    return [run for trace in traces.values() for run in core.derive(trace, chosen)]
