"""Remove a span's content, after saving as attributes the figures that were inside it."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

from msgspec.structs import replace
from openinference.semconv.trace import SpanAttributes as OI

from otel_koji import attributes as koji
from otel_koji.dialects import has_usage_keys, identity, lifted, read_facts
from otel_koji.dialects.circumstances import raised_by
from otel_koji.dialects.events import event_span
from otel_koji.dialects.facts import text
from otel_koji.dialects.generic import model_under_any_key
from otel_koji.dialects.labels import label_in
from otel_koji.spans.record import Attributes, Event, Span
from otel_koji.spans.values import json_text, parse_object

DROPPED = "[dropped]"
# The keys of `--label` and of `--stage-key`, whose values are kept.
ChosenKeys = tuple[Sequence[str], Sequence[str]]

_IDENTITY = {"user_id": OI.USER_ID, "session_id": OI.SESSION_ID, "request_id": koji.REQUEST_ID}
_NAMES = re.compile(r"(step|model|provider|route|address|service_tier|response_id|finish_reason)$")

# Under `drop`, text survives only under these keys, which say what a span is, not what was said.
_STRUCTURAL = re.compile(
    r"koji\..*|coalex\.(agent|request)_.*|(service|deployment|telemetry)\..*"
    r"|code\.(function|file|namespace).*|otel\.(scope\..*|library\..*|status_code)"
    r"|rpc\.(service|method|system\.name)|(llm|gen_ai|db|rpc|messaging)\.system"
    r"|(session|user|enduser|graph\.node|gen_ai\.(response|agent|conversation|tool\.call))\.id"
    r"|(agent|tool|guardrail|graph\.node|traceloop\.(entity|workflow)|ai\.toolCall|db\.system)\.name"
    r"|gen_ai\.(operation|provider|agent|tool)\.name|gen_ai\.agent\.version|guardrail\.result"
    r"|(llm\.token_count|llm\.cost|llm\.usage|gen_ai\.(aggregated_)?usage|ai\.usage)\..*"
    r"|langfuse\.observation\.(type|model\.name|usage_details|cost_details)|llm\.request\.type"
    r"|ai\.(operationId|model\.id|response\.(id|finishReason)|telemetry\.functionId)"
    r"|http\.(method|request\.method|route|(response\.)?status_code)|"
    r"asgi\.event\.type|(exception|error)\.type"
    r"|gen_ai\.evaluation\.(name|score\.label)|gen_ai\.workflow\.name"
    r"|event\.name|(tool|function)_name|duration_ms|status_code|success|(express|koa)\.type"
)
# Keys with these endings survive too, unless they are fields of something that the user supplied.
_DESCRIPTIVE = re.compile(
    r"(.*[._])?(kind|model|model_name|provider|finish_reasons?|stop_reason|role)"
)
_SUPPLIED = re.compile(
    r"(^|[._])(args|arguments?|params|parameters|inputs?|outputs?|result|body|payload|variables)\."
)


def without_content(span: Span, chosen: ChosenKeys) -> Span:
    kept = _structure(span.attributes) | _names_held_in_content(span.attributes, chosen)
    if span.events and (model := model_under_any_key(span)):  # an event may have its counts
        kept |= {
            key: value
            for key, value in span.attributes.items()
            if value == model and key.endswith("name")
        }
    bare = replace(
        span,
        attributes=kept,
        status_message=span.status_message and (text(raised_by(span), "exception.type") or DROPPED),
        events=tuple(map(_bare_event, span.events)),
        links=tuple(replace(link, attributes=_structure(link.attributes)) for link in span.links),
    )
    return _with_lost_facts(span, bare, lambda key: True)


def _bare_event(event: Event) -> Event:
    """Drop an event's text. A name with spaces in it is a log message, and so is text too."""
    is_message = " " in event.name and not has_usage_keys(event.attributes)
    name = DROPPED if is_message else event.name
    return replace(event, name=name, attributes=_structure(event.attributes))


def with_figures_of(original: Span, masked: Span) -> Span:
    """Give a masked span the figures of the original, since masking can break their JSON.

    Names and ids stay masked.
    """
    return _with_lost_facts(original, masked, lambda key: not _NAMES.search(key))


def _with_lost_facts(whole: Span, rest: Span, is_kept: Callable[[str], bool]) -> Span:
    """Add to `rest`, and to each of its events, the facts that can only be read from `whole`."""

    def lost(before: Span, after: Span) -> Attributes:
        found = lifted.lift(read_facts(before), read_facts(after))
        return {key: value for key, value in found.items() if is_kept(key)}

    for before, after in zip(whole.events, rest.events, strict=True):
        if has_usage_keys(before.attributes):
            after.attributes |= lost(event_span(whole, before), event_span(rest, after))
    return _with(rest, lost(whole, rest))


def _with(span: Span, more: Attributes) -> Span:
    return replace(span, attributes=span.attributes | more) if more else span


@lru_cache(maxsize=4096)
def _is_structural(key: str) -> bool:
    return key in identity.KEYS or bool(_STRUCTURAL.fullmatch(key))


@lru_cache(maxsize=4096)
def _is_descriptive(key: str) -> bool:
    return bool(_DESCRIPTIVE.fullmatch(key)) and not _SUPPLIED.search(key)


def _structure(attributes: Attributes) -> Attributes:
    kept = {
        key: value
        for key, value in attributes.items()
        if _is_structural(key)
        or (_is_descriptive(key) and not isinstance(value, dict))
        or (isinstance(value, int | float) and not _is_said(key))
    }
    if koji.STAGE_SUMMARY in kept:
        kept[koji.STAGE_SUMMARY] = json_text(_numbers(parse_object(kept[koji.STAGE_SUMMARY])))
    if koji.ENVELOPE in kept:
        kept[koji.ENVELOPE] = json_text(_bare_envelope(parse_object(kept[koji.ENVELOPE])))
    return kept


def _is_said(key: str) -> bool:
    return key.endswith(".value") and not key.endswith("score.value")


def _numbers(summary: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in summary.items() if isinstance(value, int | float)}


def _bare_envelope(line: dict[str, Any]) -> dict[str, Any]:
    stages = parse_object(line.get("trace")).get("stages")
    for stage in filter(None, map(parse_object, stages if isinstance(stages, list) else [])):
        summary = parse_object(stage.get("summary_json"))
        reason = {"reason": summary.get("reason")} if stage.get("status") == "skipped" else {}
        stage["summary_json"] = _numbers(summary) | reason
        stage["error_message"] = stage.get("error_message") and DROPPED
    return line | ({"error": DROPPED} if line.get("error") else {})


def _names_held_in_content(attributes: Attributes, chosen: ChosenKeys) -> Attributes:
    labels, stage_keys = chosen
    rescued: Attributes = {koji.LABEL_PREFIX + key: label_in(attributes, key) for key in labels}
    rescued |= {key: label_in(attributes, key) for key in stage_keys}
    if OI.METADATA in attributes:
        held = identity.in_metadata(attributes)
        rescued |= {key: held[field] for field, key in _IDENTITY.items() if key not in attributes}
    return {key: value for key, value in rescued.items() if value is not None}
