"""Spans written out in each form that `convert` reads, by the real writer where Python has it."""

import base64
import io
import json
import tempfile
from contextlib import contextmanager
from pathlib import Path

from google.protobuf import json_format
from msgspec.structs import replace
from opentelemetry import trace as api
from opentelemetry.sdk import trace as sdk
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace.export import ConsoleSpanExporter

from otel_koji.compression import zstd
from otel_koji.files import read_runs, read_spans
from otel_koji.formats import koji
from otel_koji.settings import Settings
from otel_koji.spans import otlp_json, otlp_proto
from otel_koji.spans.record import Origin, Span

START_NS = 1_790_000_000 * 10**9
KINDS = ("", "internal", "server", "client", "producer", "consumer")


def span(number, trace=1, **fields):
    start = START_NS + number * 10**6
    usual = Span(
        f"{trace:032x}",
        f"{number:016x}",
        "",
        f"span {number}",
        start,
        start + 10**6,
        {"openinference.span.kind": "CHAIN"},
        Origin({"service.name": "desk"}),
        kind=1,
    )
    return replace(usual, **fields)


def numbers(spans):
    return [int(span.span_id, 16) for span in spans]


def by_id(spans):
    return sorted(spans, key=lambda span: (span.trace_id, span.span_id))


@contextmanager
def saved(*contents):
    """Paths to files named a, b, c..., and a list that takes problems without the folder."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, chr(ord("a") + n)) for n in range(len(contents))]
        for path, data in zip(paths, contents, strict=True):
            path.write_bytes(data)
        problems = []
        yield list(map(str, paths)), problems
        problems[:] = [problem.removeprefix(folder).lstrip("/\\") for problem in problems]


def read(*contents):
    with saved(*contents) as (paths, problems):
        spans = [span for batch in read_spans(paths, problems.append) for span in batch]
    return spans, problems


def envelopes(*contents):
    with saved(*contents) as (paths, problems):
        lines = [koji.rows(run)[0] for run in read_runs(paths, Settings(), problems.append)]
    return lines, problems


def in_microseconds(span):
    def cut(ns):
        return ns // 1000 * 1000

    events = tuple(replace(event, time_ns=cut(event.time_ns)) for event in span.events)
    return replace(span, start_ns=cut(span.start_ns), end_ns=cut(span.end_ns), events=events)


def as_jaeger_keeps(span):
    kept = in_microseconds(span)
    return replace(
        kept,
        end_ns=kept.start_ns + (span.end_ns - span.start_ns) // 1000 * 1000,
        flags=0,
        origin=Origin(span.origin.resource, span.origin.scope_name, span.origin.scope_version),
    )


def compact(value):
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False).encode()


def protobuf(spans):
    return otlp_proto.encode(spans).SerializeToString()


def one_object(spans):
    return compact(otlp_json.write_request(spans))


def lines(spans):
    return b"".join(one_object([span]) + b"\n" for span in spans)


def array(spans):
    return b"[" + b",".join(one_object([span]) for span in spans) + b"]"


def pretty(spans):
    return json.dumps(json.loads(array(spans)), indent=2, ensure_ascii=False).encode()


def keys_reversed(spans):
    """Each resource and scope comes after its spans."""
    hook = lambda pairs: dict(reversed(pairs))  # noqa: E731
    return compact(json.loads(one_object(spans), object_pairs_hook=hook))


def printed(spans, **options):
    return json_format.MessageToJson(otlp_proto.encode(spans), **options).encode()


def framed(spans, encode=protobuf):
    messages = (encode([span]) for span in spans)
    return b"".join(len(message).to_bytes(4) + message for message in messages)


def console(spans):
    out = io.StringIO()
    ConsoleSpanExporter(out=out).export([_sdk_span(span) for span in spans])
    return out.getvalue().encode()


def _context(trace_id, span_id, state=""):
    entries = api.TraceState.from_header([state])
    return api.SpanContext(int(trace_id, 16), int(span_id, 16), False, trace_state=entries)


def _sdk_span(span):
    return sdk.ReadableSpan(
        span.name,
        _context(span.trace_id, span.span_id, span.trace_state),
        _context(span.trace_id, span.parent_id) if span.parent_id else None,
        Resource(span.origin.resource, span.origin.resource_schema_url),
        span.attributes,
        [sdk.Event(event.name, event.attributes, event.time_ns) for event in span.events],
        [
            api.Link(_context(x.trace_id, x.span_id, x.trace_state), x.attributes)
            for x in span.links
        ],
        api.SpanKind(max(span.kind - 1, 0)),
        status=api.Status(api.StatusCode(span.status), span.status_message or None),
        start_time=span.start_ns,
        end_time=span.end_ns,
    )


def jaeger(spans):
    """A stand-in for Jaeger's download. What a real Jaeger wrote is in tests/samples."""
    traces = {}
    for span in spans:
        trace = traces.setdefault(
            span.trace_id, {"traceID": span.trace_id, "spans": [], "processes": {}}
        )
        resource = dict(span.origin.resource)
        process = f"p{len(trace['processes'])}"
        name = resource.pop("service.name", "OTLPResourceNoServiceName")
        trace["processes"][process] = {"serviceName": name, "tags": _tags(resource)}
        trace["spans"].append(_jaeger_span(span) | {"processID": process})
    return compact({"data": list(traces.values()), "errors": None})


def _jaeger_span(span):
    fields = {
        "otel.scope.name": span.origin.scope_name,
        "otel.scope.version": span.origin.scope_version,
        "span.kind": KINDS[span.kind],
        "otel.status_code": ("", "OK", "ERROR")[span.status],
        "otel.status_description": span.status_message,
        "error": span.failed,
    }
    parent = {"refType": "CHILD_OF", "traceID": span.trace_id, "spanID": span.parent_id}
    return {
        "traceID": span.trace_id,
        "spanID": span.span_id,
        "operationName": span.name,
        "references": [parent] if span.parent_id else [],
        "startTime": span.start_ns // 1000,
        "duration": (span.end_ns - span.start_ns) // 1000,
        "tags": _tags(span.attributes | {key: value for key, value in fields.items() if value}),
        "logs": [
            {"timestamp": e.time_ns // 1000, "fields": _tags({"event": e.name} | e.attributes)}
            for e in span.events
        ],
    }


def _tags(attributes):
    kinds = {bool: "bool", int: "int64", float: "float64", bytes: "binary"}
    tags = []
    for key, value in attributes.items():
        kind = kinds.get(type(value), "string")
        if isinstance(value, list | dict):
            value = compact(value).decode()
        elif isinstance(value, bytes):
            value = base64.b64encode(value).decode()
        tags.append({"key": key, "type": kind, "value": value})
    return tags


# These keep every field of a span.
OTLP_FORMS = {
    "protobuf": protobuf,
    "framed": framed,
    "framed zstd": lambda spans: framed(spans, lambda one: zstd.compress(protobuf(one))),
    "framed json zstd": lambda spans: framed(spans, lambda one: zstd.compress(one_object(one))),
    "object": one_object,
    "lines": lines,
    "array": array,
    "pretty": pretty,
    "keys reversed": keys_reversed,
    "printed": printed,
    "snake_case": lambda spans: printed(spans, preserving_proto_field_name=True),
    "jaeger v3": lambda spans: b'{"result":' + one_object(spans) + b"}",
}
FORMS = OTLP_FORMS | {"console": console, "jaeger": jaeger}


class Terminal(io.TextIOWrapper):
    """A stream that says it is a terminal, and keeps what it is sent."""

    def __init__(self, encoding="utf-8"):
        super().__init__(io.BytesIO(), encoding, newline="", write_through=True)

    def isatty(self):
        return True

    @property
    def text(self):
        return self.buffer.getvalue().decode(self.encoding)
