"""Small span trees, written as they are drawn."""

import itertools
import json

from otel_koji.formats import koji
from otel_koji.spans.record import FLAG_KNOWS_REMOTE, STATUS_ERROR, Origin, Span
from tests.support.corpus_cases import runs_of
from tests.support.envelopes import assert_valid

START_MS = 1_776_420_000_000  # 2026-04-17T10:00:00Z
_ids = itertools.count(1)


def span(name, *children, at=(0, 100), kind=None, error=None, attributes=None, **fields):
    """A node for `trace`. `at` is its start and end, in milliseconds."""
    attributes = dict(attributes or {}) | ({"openinference.span.kind": kind} if kind else {})
    if error is not None:
        fields |= {"status": STATUS_ERROR, "status_message": error}
    return {"name": name, "at": at, "attributes": attributes, "fields": fields, "below": children}


def llm(prompt=10, completion=5, *children, model="gpt-4o-mini", id=None, more=None, **options):
    attributes = {
        "llm.model_name": model,
        "llm.token_count.prompt": prompt,
        "llm.token_count.completion": completion,
        "gen_ai.response.id": id,
    }
    attributes = {key: value for key, value in attributes.items() if value is not None}
    options = {"kind": "LLM", "attributes": attributes | (more or {})} | options
    return span("chat", *children, **options)


def stage(name, *children, summary=None, **options):
    attributes = {"koji.stage.name": name}
    if summary:
        attributes["koji.stage.summary"] = json.dumps(summary)
    return span(name, *children, attributes=attributes, **options)


def trace(top, *, service="app", start_ms=START_MS, trace_id=None, resource=None):
    """The span records of a tree, parents first."""
    trace_id = trace_id or f"{next(_ids):032x}"
    origin = Origin({"service.name": service} | (resource or {}))
    spans, queue = [], [(top, "")]
    for node, parent_id in queue:
        start, end = ((start_ms + ms) * 1_000_000 for ms in node["at"])
        fields = {"flags": FLAG_KNOWS_REMOTE, "parent_id": parent_id} | node["fields"]
        span_id = f"{next(_ids):016x}"
        spans.append(
            Span(
                trace_id=trace_id,
                span_id=span_id,
                name=node["name"],
                start_ns=start,
                end_ns=end,
                attributes=dict(node["attributes"]),
                origin=origin,
                **fields,
            )
        )
        queue += [(child, span_id) for child in node["below"]]
    return spans


def run_of(top_or_spans, **settings):
    """The one run of a tree or of span records. Its envelope must be valid."""
    spans = trace(top_or_spans) if isinstance(top_or_spans, dict) else top_or_spans
    (run,) = runs_of(spans, **settings)
    assert_valid(koji.rows(run)[0])
    return run
