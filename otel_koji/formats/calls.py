"""The `calls` format: one telemetry call record for each model call."""

import hashlib
import json
import re
from collections.abc import Iterable
from typing import Any

from openinference.semconv.trace import SpanAttributes as OI

from otel_koji import attributes as koji
from otel_koji.dialects import read_content
from otel_koji.formats import Row
from otel_koji.formats.details import MS, elapsed_ms, inherited, with_revision
from otel_koji.formats.guardrails import decisions_by_call
from otel_koji.runs.model import Call, Run, run_id
from otel_koji.spans.values import json_safe, parse_json, parse_object
from otel_koji.times import timestamp

SCHEMA_VERSION = 1

_CROCKFORD = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
_RECORD_ID = re.compile(f"(?:CALL_)?([0-7][{_CROCKFORD}]{{25}})")
_UID = re.compile(r"[0-9a-f]{32}")
_FINISH_SPELLINGS = {
    "stop": "stop end_turn stop_sequence pause_turn complete completed eos eos_token",
    "length": "length max_tokens max_output_tokens model_length model_context_window_exceeded",
    "tool_calls": "tool_calls tool_call tool_use function_call",
    "error": "error failed content_filter content_filtered refusal safety recitation blocklist"
    " prohibited_content guardrail_intervened malformed_function_call",
}
_FINISH = {word: name for name, words in _FINISH_SPELLINGS.items() for word in words.split()}
# The request parameters that change the answer, and so belong in the request's hash. They are
# listed because producers record transport settings and response ids in the same place.
_PARAMETERS = (
    *("temperature", "top_p", "top_k", "seed", "n", "stop", "stop_sequences", "logit_bias"),
    *("max_tokens", "max_completion_tokens", "max_output_tokens", "dimensions"),
    *("frequency_penalty", "presence_penalty", "response_format", "tools", "tool_choice"),
    *("reasoning", "reasoning_effort", "thinking", "previous_response_id"),
)
_ATTACHMENT = re.compile(
    r"llm\.tools\..*|gen_ai\.tool\.definitions|ai\.prompt\.tools|llm\.request\.functions\..*"
    r"|llm\.input_messages\..*\.url|embedding\.embeddings\..*\.text"
)
_HIDDEN = "__REDACTED__"  # OpenInference's stand-in for hidden content


def rows(run: Run) -> list[Row]:
    return with_revision(run, records(run, run.calls))


def records(run: Run, calls: Iterable[Call]) -> list[Row]:
    """Return the call record of each of `calls`, which belong to `run`."""
    rules, episodes = inherited(run, koji.ROUTING_RULE), inherited(run, koji.EPISODE_ID)
    decisions = decisions_by_call(run)
    return [
        _audit_fields(run, call)
        | _call_fields(run, call)
        | {
            "routing_rule": rules.get(call),
            "policy_decisions": decisions.get(call),
            "security_violations": _violations(call),
            "request_hash": _request_hash(call),
            "episode_id": episodes.get(call),
            "ts": timestamp(call.span.interval_ns[0] // MS),
        }
        | _extra_fields(call)
        for call in calls
    ]


def record_id(uid: str) -> str:
    """Return a call record's id: `call_` and the call's uid in Crockford's base 32."""
    number = int(uid, 16)
    return "call_" + "".join(_CROCKFORD[number >> shift & 31] for shift in range(125, -1, -5))


def uid_in(name: str) -> str | None:
    """Return the `Call.uid` that a call record's id or a UUID encodes, or None for other text."""
    if match := _RECORD_ID.fullmatch(name.upper()):
        number = 0
        for digit in match[1]:
            number = number << 5 | _CROCKFORD.index(digit)
        return f"{number:032x}"
    digits = name.lower().replace("-", "")
    return digits if _UID.fullmatch(digits) else None


def finish_reason(call: Call) -> str | None:
    """Return why a call ended: stop, length, tool_calls or error. None if that is not known."""
    if call.failed:
        return "error"
    spelling = call.facts.finish_reason
    return _FINISH.get(spelling.rpartition(".")[2].lower().replace("-", "_")) if spelling else None


def _audit_fields(run: Run, call: Call) -> Row:
    caller, ended_ms = run.caller, call.span.interval_ns[1] // MS
    return {
        "id": record_id(call.uid),
        "tenant_id": caller.tenant,
        "app_id": caller.app or None,
        "created_at": timestamp(run.ingested_ms or ended_ms),
        "updated_at": timestamp(run.updated_ms or ended_ms),
        "created_by": caller.subject or None,
        "updated_by": caller.subject or None,
        "source": "edm",
        "source_type": "api",
        "is_deleted": False,
        "deleted_at": None,
        "deleted_by": None,
        "schema_version": SCHEMA_VERSION,
    }


def _call_fields(run: Run, call: Call) -> Row:
    facts = call.facts
    return {
        "parent_span_id": call.span.parent_id or None,
        "agent_run_id": run_id(run.otel_trace_id, run.root_id),
        "user_id": run.user_id,
        "api_key_id": run.caller.key_id or None,
        "model": facts.model and f"{facts.provider or 'unknown'}/{facts.model}",
        "provider": facts.provider,
        "span_kind": facts.kind,
        "input_tokens": facts.prompt_tokens,
        "output_tokens": facts.completion_tokens,
        "cache_read_tokens": facts.cache_read_tokens,
        "cache_write_tokens": facts.cache_write_tokens,
        "latency_ms": elapsed_ms(call),
        "cache_hit": None if facts.cache_read_tokens is None else facts.cache_read_tokens > 0,
        "cost_usd": call.cost_usd,
        "finish_reason": finish_reason(call),
    }


def _extra_fields(call: Call) -> Row:
    """Return the fields that otel-koji adds to the specified record, where they have a value."""
    fields = {
        "time_to_first_token_ms": call.facts.time_to_first_token_ms,
        "output_tokens_per_second": call.output_tokens_per_second,
        "doubts": list(call.doubts) or None,
    }
    return {name: value for name, value in fields.items() if value is not None}


def _violations(call: Call) -> list[Row] | None:
    categories = sorted({category for span in call.spans for category in span.pii})
    return [{"type": "pii", "category": category} for category in categories] or None


def _request_hash(call: Call) -> str | None:
    """Return a hash of the call's model, input and parameters, or None if it has no input."""
    content = read_content(*call.spans)
    messages = [[message.role, message.text] for message in content.input_messages]
    if _HIDDEN in (content.input, *(text for _, text in messages)):
        return None  # every hidden request would share one hash
    attributes = {k: v for span in reversed(call.spans) for k, v in span.attributes.items()}
    attachments = {k: _parsed(v) for k, v in attributes.items() if _ATTACHMENT.fullmatch(k)}
    if not messages and not content.input and not (call.is_embedding and attachments):
        return None
    stated = parse_object(
        attributes.get(OI.LLM_INVOCATION_PARAMETERS)
        or attributes.get(OI.EMBEDDING_INVOCATION_PARAMETERS)
    )
    parameters = {n: stated.get(n, attributes.get(f"gen_ai.request.{n}")) for n in _PARAMETERS}
    request = {
        "model": call.facts.request_model or call.facts.model,
        "input": messages or _parsed(content.input),
        "parameters": {name: value for name, value in parameters.items() if value is not None},
        "attachments": attachments,
    }
    canonical = json.dumps(
        json_safe(request), sort_keys=True, separators=(",", ":"), ensure_ascii=False
    )
    return hashlib.sha256(canonical.encode()).hexdigest()


def _parsed(value: Any) -> Any:
    """Parse JSON text, so that its spacing and the order of its keys do not change the hash."""
    parsed = parse_json(value)
    return parsed if isinstance(parsed, dict | list) else value
