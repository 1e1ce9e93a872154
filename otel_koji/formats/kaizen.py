"""The `kaizen` format: one Kaizen trace for each chat call. Its task is the run's agent."""

import os
from collections.abc import Iterable
from typing import Any
from uuid import UUID

from openinference.semconv.trace import SpanAttributes as OI

from otel_koji import attributes as koji
from otel_koji.dialects import read_content
from otel_koji.dialects.facts import amount
from otel_koji.enrich.totals import call_tokens
from otel_koji.formats import Row
from otel_koji.formats.details import (
    MS,
    answering_call,
    elapsed_ms,
    exchange,
    inherited,
    run_uuid,
    uuid_of,
    with_revision,
)
from otel_koji.runs.model import Call, Run
from otel_koji.spans.record import Origin, Span
from otel_koji.spans.values import dump_json, json_safe, parse_json
from otel_koji.times import timestamp

NAMELESS_TASK = "unknown_service"  # OpenTelemetry's name for a service that gives none

# The instrumentation scope of the spans that are made from traces posted to Kaizen's API.
_POSTED = "otel_koji.kaizen"
# The attribute that keeps a posted latency. A span's own times cannot say "unknown", and cannot
# hold every fraction.
_LATENCY = "koji.latency_ms"
_FILE, _FUNCTION = "code.file.path", "code.function.name"
_TEXT_ATTRIBUTES = {
    "prompt_text": OI.INPUT_VALUE,
    "response_text": OI.OUTPUT_VALUE,
    "model": OI.LLM_MODEL_NAME,
    "source_file": _FILE,
    "source_variable": _FUNCTION,
}


def rows(run: Run) -> list[Row]:
    return with_revision(run, records(run, run.calls))


def task_id(name: str | None) -> str:
    """Return the UUID of the task with this name. The same name always gives the same UUID."""
    return uuid_of(f"task {name or NAMELESS_TASK}")


def records(run: Run, calls: Iterable[Call]) -> list[Row]:
    """Return a Kaizen trace for each chat call in `calls`. Embedding calls are left out."""
    files = inherited(run, _FILE, "code.filepath")
    functions = inherited(run, _FUNCTION, "code.function")
    found = []
    for call in calls:
        if call.is_embedding:
            continue
        span, content = call.span, read_content(*call.spans)
        fields = {
            "prompt_text": content.prompt,
            "response_text": content.response,
            "model": call.facts.model,
            "tokens": call_tokens(call),
            "latency_ms": elapsed_ms(span),
            "source_file": files.get(call),
            "source_variable": functions.get(call, call.stage_name),
        }
        if span.origin.scope_name == _POSTED:
            fields |= _as_posted(span)
        started_ms = span.interval_ns[0] // MS
        found.append(_record(str(UUID(call.uid)), run, fields, call.spans, started_ms))
    return found


def record_of_run(run: Run) -> Row:
    """Return a whole run as one Kaizen trace. A run of one chat call gives that call's trace."""
    if len(run.nodes) == 1 and (alone := records(run, run.calls)):
        return alone[0]
    (prompt, response), call = exchange(run), answering_call(run.calls)
    fields = {
        "prompt_text": prompt,
        "response_text": response,
        "model": call.facts.model if call else None,
        "tokens": run.totals.total_tokens,
        "latency_ms": None if run.duration_ms is None else float(run.duration_ms),
        "source_file": None,
        "source_variable": run.name,
    }
    name = run_uuid(run.otel_trace_id, run.root_id, run.trace_id)
    return _record(name, run, fields, [run.nodes[0].span], run.start_ms)


def span_of(task_name: str, posted: Row, now_ns: int) -> Span:
    """Make a span from a posted trace. It starts now, so the last one posted is the newest."""
    metadata, latency_ms = posted["metadata"], posted["latency_ms"]
    attributes = {
        OI.OPENINFERENCE_SPAN_KIND: "LLM",
        koji.AGENT_ID: task_name,
        OI.LLM_TOKEN_COUNT_TOTAL: posted["tokens"],
        OI.METADATA: None if metadata is None else dump_json(json_safe(metadata)).decode(),
        _LATENCY: latency_ms,
    } | {key: posted[name] for name, key in _TEXT_ATTRIBUTES.items()}
    return Span(
        trace_id=os.urandom(16).hex(),
        span_id=os.urandom(8).hex(),
        parent_id="",
        name="chat",
        start_ns=now_ns,
        end_ns=now_ns + round((latency_ms or 0) * MS),
        attributes={key: value for key, value in attributes.items() if value is not None},
        origin=Origin({"service.name": task_name}, _POSTED),
    )


def _as_posted(span: Span) -> Row:
    """Return the fields exactly as posted: a model keeps its prefix, and empty text stays empty."""
    values = {name: span.attributes.get(key) for name, key in _TEXT_ATTRIBUTES.items()}
    texts = {name: value if isinstance(value, str) else None for name, value in values.items()}
    return texts | {"latency_ms": amount(span.attributes, _LATENCY)}


def _record(name: str, run: Run, fields: Row, spans: list[Span], started_ms: int) -> Row:
    stated: Any = (parse_json(span.attributes.get(OI.METADATA)) for span in spans)
    metadata = json_safe(next((value for value in stated if isinstance(value, dict)), None))
    return {
        "id": name,
        "task_id": task_id(run.agent_id),
        **fields,
        "score": None,
        "scored_by": None,
        # Kaizen's documentation has the first name, its server the second.
        "metadata": metadata,
        "metadata_": metadata,
        "created_at": timestamp(started_ms),
    }
