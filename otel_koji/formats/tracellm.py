"""The `tracellm` format: one document for each run, with its smallest operations as steps."""

import re
from typing import Any

from otel_koji import attributes as koji
from otel_koji.dialects import read_content
from otel_koji.dialects.facts import GUARDRAIL, RERANKER, RETRIEVER, TOOL
from otel_koji.enrich.totals import call_tokens
from otel_koji.formats import Row
from otel_koji.formats.details import MS, elapsed_ms, exchange, run_uuid, uuid_of, with_revision
from otel_koji.formats.guardrails import decision
from otel_koji.formats.outcome import SLOW_MS, outcome_of, project_name
from otel_koji.runs.failure import error_message
from otel_koji.runs.inference import step_name
from otel_koji.runs.model import Node, Run
from otel_koji.spans.record import Attributes
from otel_koji.spans.values import json_safe, parse_json
from otel_koji.times import timestamp

_OPERATIONS = (TOOL, RETRIEVER, RERANKER, GUARDRAIL)
_DOCUMENT_LISTS = ("retrieval.documents", "reranker.output_documents")
_DOCUMENT_FIELD = re.compile(
    r"(?:retrieval\.documents|reranker\.output_documents)\.(\d{1,9})\.document\.(.+)", re.ASCII
)


def rows(run: Run) -> list[Row]:
    outcome = outcome_of(run)
    prompt, response = exchange(run)
    is_imported = koji.ENVELOPE in run.nodes[0].span.attributes
    steps = _stage_steps(run) if is_imported else [_step(node) for node in _operations(run)]
    errors = (step["output"]["error"] for step in steps if not step["success"])
    end_ms = run.end_ms
    if end_ms is None:
        end_ms = max(run.start_ms, *(node.span.interval_ns[1] // MS for node in run.nodes))
    document = {
        "trace_id": run_uuid(run.otel_trace_id, run.root_id, run.trace_id),
        "prompt": prompt or run.name,
        "response": response,
        "latency": float(end_ms - run.start_ms),
        "token_count": run.totals.total_tokens or 0,
        "model_name": outcome.model,
        "project_id": outcome.project,
        "project_name": project_name(run),
        "api_key": run.caller.key_id or None,
        "environment": outcome.environment,
        "status": outcome.status,
        "retry_count": outcome.retries,
        "slow_request": end_ms - run.start_ms >= SLOW_MS,
        "failure_reason": run.error or next(errors, None),
        "created_at": timestamp(run.start_ms),
        "updated_at": timestamp(run.updated_ms or end_ms),
        "steps": steps,
    }
    return with_revision(run, [document])


def _operations(run: Run) -> list[Node]:
    """Return the steps: calls, tools, retrievals, guardrails, and stages that contain none."""
    found = []
    above_a_step: set[Node | None] = set()
    for node in reversed(run.nodes):
        kind, parent = node.facts.kind, node.parent
        if node.call is not None:
            is_step = node.call.span is node.span
        elif kind in _OPERATIONS:
            # Some frameworks trace a retriever's public method and the private one inside it.
            is_step = not (kind == RETRIEVER and parent and parent.facts.kind == RETRIEVER)
        else:
            ran = node.is_stage and koji.STAGE_SKIP_REASON not in node.span.attributes
            is_step = ran and node not in above_a_step
        if is_step:
            found.append(node)
        if is_step or node in above_a_step:
            above_a_step.add(parent)
    return sorted(found, key=lambda node: (node.span.interval_ns[0], node.position))


def _step(node: Node) -> Row:
    span, call = node.span, node.call
    content = read_content(*(call.spans if call else [span]))
    if call:
        given = _without_none(model=call.facts.model, prompt=content.prompt)
        response = None if call.is_embedding else content.response
        result = _without_none(response=response, tokens=call_tokens(call), cost_usd=call.cost_usd)
    else:
        given, result = _as_object(content.input), _as_object(content.output)
        if node.facts.kind == GUARDRAIL:
            verdict = decision(node)
            result = _without_none(passed=verdict["passed"], score=verdict["score"]) | result
        elif node.facts.kind in (RETRIEVER, RERANKER):
            result = result or _without_none(documents=_documents(span.attributes))
        elif node.is_stage and node.stage:
            result = result or dict(node.stage.summary)
    if span.failed:
        result["error"] = error_message(span)
    return {
        "step_id": uuid_of(span.trace_id + span.span_id + "step"),
        "tool_name": node.stage.name if node.is_stage and node.stage else step_name(node),
        "input": given,
        "output": result,
        "duration": elapsed_ms(call or span),
        "success": not span.failed,
        "timestamp": timestamp(span.interval_ns[0] // MS),
    }


def _stage_steps(run: Run) -> list[Row]:
    """Return a step for each stage that ran. An imported envelope has no spans to make steps of."""
    return [
        {
            "step_id": uuid_of(f"{run.otel_trace_id}{run.root_id}stage {index}"),
            "tool_name": stage.name,
            "input": {},
            "output": stage.summary | ({"error": stage.error} if stage.status == "failed" else {}),
            "duration": float(max((stage.end_ms or 0) - stage.start_ms, 0)),
            "success": stage.status != "failed",
            "timestamp": timestamp(stage.start_ms),
        }
        for index, stage in enumerate(run.stages)
        if stage.start_ms is not None
    ]


def _without_none(**fields: Any) -> Row:
    return {name: value for name, value in fields.items() if value is not None}


def _as_object(value: str | None) -> Row:
    parsed = json_safe(parse_json(value))
    if isinstance(parsed, dict):
        return parsed
    return _without_none(value=parsed if isinstance(parsed, list) else value)


def _documents(attributes: Attributes) -> Any:
    for key in _DOCUMENT_LISTS:  # Coalex writes one JSON string
        if isinstance(listed := parse_json(attributes.get(key)), list):
            return json_safe(listed)
    documents: dict[int, Row] = {}
    for key, value in attributes.items():
        if match := _DOCUMENT_FIELD.fullmatch(key):
            documents.setdefault(int(match[1]), {})[match[2]] = json_safe(value)
    return [documents[index] for index in sorted(documents)] or None
