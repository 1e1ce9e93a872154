"""Change a recording as a producer that nobody has seen might have written it."""

import hashlib
import json
import re
from functools import wraps

from msgspec.structs import replace

from otel_koji import attributes as koji
from otel_koji.spans import otlp_logs
from otel_koji.spans.otlp_json import write_request
from otel_koji.spans.record import Event
from tests.support.corpus_cases import runs_of

COUNT_KEY = re.compile(r"(?i)^(?!.*(max|first|per_sec)).*(token|usage)")
MODEL_KEY = re.compile(r"(?i)model(.name|.id)?$")
_TRANSPORT = re.compile(
    r"(http|url|server|net|db|rpc|messaging|exception|error|asgi|session|koji)\."
)
_RESPONSE_ID = re.compile(r"(chatcmpl-|resp_|msg_)[\w-]+")
_CACHE_FIELD = re.compile(r"(?i)(\w*)(?:cache|ephemeral)(\w*\\?[\"']?[:=] ?)\d+")


def each_span(change):
    return wraps(change)(lambda spans, chance: [change(span, chance) for span in spans])


def with_keys(span, rename):
    def renamed(attributes):
        pairs = ((k if _TRANSPORT.match(k) else rename(k), v) for k, v in attributes.items())
        return {key: value for key, value in pairs if key}

    events = tuple(replace(e, attributes=renamed(e.attributes)) for e in span.events)
    return replace(span, attributes=renamed(span.attributes), events=events)


def with_texts(span, change):
    def changed(attributes):
        return {k: change(v) if isinstance(v, str) else v for k, v in attributes.items()}

    events = tuple(replace(e, attributes=changed(e.attributes)) for e in span.events)
    return replace(span, attributes=changed(span.attributes), events=events)


def digest(text, digits):
    return hashlib.sha256(text.encode()).hexdigest()[:digits]


@each_span
def rename_scopes(span, chance):
    return replace(
        span, origin=replace(span.origin, scope_name="s" + digest(span.origin.scope_name, 5))
    )


def turn_dialects_off(spans, chance):
    """No key keeps its namespace, so no dialect knows the span."""

    def moved(key):
        return re.sub(
            r"^[a-z_]+(?=[.:])", lambda m: "acme" + digest(m[0], 2).translate(_LETTERS), key
        )

    return [with_keys(span, moved) for span in rename_scopes(spans, chance)]


_LETTERS = str.maketrans("0123456789", "ghjkmnpqrs")


@each_span
def rename_operations(span, chance):
    operation = span.attributes.get("gen_ai.operation.name")
    more = {"gen_ai.operation.name": "op_" + digest(str(operation), 4)} if operation else {}
    return replace(
        span,
        name="work " + digest(span.name, 6).translate(_LETTERS),
        attributes=span.attributes | more,
    )


def restyle_keys(spans, chance):
    style = chance.choice(
        [
            lambda key: re.sub("_(.)", lambda match: match[1].upper(), key),
            lambda key: key.replace(".", "_"),
            lambda key: key.replace("input", "in").replace("output", "out"),
            lambda key: "x." + key,
            lambda key: key + "_v2",
        ]
    )
    return [with_keys(span, lambda k: style(k) if COUNT_KEY.match(k) else k) for span in spans]


def _take_counts(span, with_model):
    counts = {k: v for k, v in span.attributes.items() if COUNT_KEY.match(k)}
    if not any(isinstance(value, int) for value in counts.values()):
        return span, {}
    models = {k: v for k, v in span.attributes.items() if MODEL_KEY.search(k) and with_model}
    kept = {key: value for key, value in span.attributes.items() if key not in counts}
    return replace(span, attributes=kept), counts | models


def move_counts_to_events(spans, chance):
    with_model, moved = chance.random() < 0.5, []
    for span, fields in (_take_counts(span, with_model) for span in spans):
        events = (Event("usage", span.end_ns, fields),) if fields else ()
        moved.append(replace(span, events=(*span.events, *events)))
    return moved


def move_counts_to_logs(spans, chance):
    """The records go through the real decoder, with or without their spans' ids."""
    has_ids, moved = chance.random() < 0.7, []
    for span, fields in (_take_counts(span, True) for span in spans):
        moved.append(span)
        if fields and koji.LOG not in span.attributes:
            fields["session.id"] = "s-1"
            (resource,) = write_request([replace(span, attributes=fields)])["resourceSpans"]
            (scope,) = resource.pop("scopeSpans")
            (sent,) = scope.pop("spans")
            record = {"eventName": "usage", "timeUnixNano": sent["endTimeUnixNano"]}
            record |= {"attributes": sent["attributes"]}
            record |= {key: sent[key] for key in ("traceId", "spanId") if has_ids}
            request = {
                "resourceLogs": [resource | {"scopeLogs": [scope | {"logRecords": [record]}]}]
            }
            moved += otlp_logs.decode_json(json.dumps(request)).spans
    return moved


@each_span
def drop_ids(span, chance):
    span = with_keys(span, lambda key: None if re.search("(?i)response.?id", key) else key)
    return with_texts(span, lambda text: _RESPONSE_ID.sub("", text))


def drop_cache_counts(spans, chance):
    """A known scope may be trusted to leave out only zeros, so the scope changes too."""
    spans = [with_keys(s, lambda key: None if "cache" in key.lower() else key) for s in spans]
    spans = [with_texts(s, lambda text: _CACHE_FIELD.sub(r'\1zz\g<2>""', text)) for s in spans]
    return rename_scopes(spans, chance)


def _a_call(spans, chance):
    counted = [call.span.span_id for run in runs_of(spans) for call in run.calls]
    calls = [s for s in spans if s.span_id in counted and koji.LOG not in s.attributes]
    return chance.choice(calls) if calls else None


def repeat_as_a_sibling(spans, chance):
    if (call := _a_call(spans, chance)) is None or not call.parent_id:
        return spans
    start, end = chance.choice(
        [
            (call.start_ns, call.end_ns),
            (call.start_ns + 1000, call.end_ns - 1000),
            (call.end_ns + 1000, call.end_ns + 50_000),
        ]
    )
    name = chance.choice([call.name, "record_usage"])
    span_id = digest(call.span_id, 16)
    return [*spans, replace(call, span_id=span_id, name=name, start_ns=start, end_ns=end)]


def repeat_in_another_trace(spans, chance):
    if (call := _a_call(spans, chance)) is None:
        return spans
    # Two lone spans of one instrumentor are two requests, so a lone span's copy has another.
    origin = call.origin if call.parent_id else replace(call.origin, scope_name="another")
    ids = {"trace_id": digest(call.span_id, 32), "span_id": digest(call.span_id, 16)[::-1]}
    times = {"start_ns": call.start_ns + 1000, "end_ns": call.end_ns - 1000}
    return [*spans, replace(call, parent_id="", flags=0x100, origin=origin, **ids, **times)]


# In the order in which they are applied.
DISGUISES = (
    *(repeat_as_a_sibling, repeat_in_another_trace, drop_ids, drop_cache_counts, rename_scopes),
    *(
        rename_operations,
        restyle_keys,
        turn_dialects_off,
        move_counts_to_events,
        move_counts_to_logs,
    ),
)
