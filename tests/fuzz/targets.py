"""Each target takes any bytes. It may raise only by finding a fault."""

import gzip
import json
import random
import zlib
from contextlib import suppress
from functools import cache
from unittest.mock import patch

import hpack
import msgspec
from google.protobuf.message import DecodeError
from msgspec.structs import replace
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from otel_koji import attributes as koji
from otel_koji import compression, core
from otel_koji.enrich.pii import Detector
from otel_koji.envelope import read_envelope
from otel_koji.errors import BadInput
from otel_koji.files.forms import read_stream
from otel_koji.files.streams import ByteStream
from otel_koji.formats import FORMATS, get_format
from otel_koji.settings import CONTENT_MODES, Settings
from otel_koji.spans import otlp_json, otlp_proto
from otel_koji.spans.record import Event, Link, Span
from otel_koji.spans.values import clean_text, clean_value, dump_json
from otel_koji_collector.receivers.grpc_relay import BadFrames, HeaderRewriter
from otel_koji_collector.service import parsed_size
from otel_koji_collector.terminal.waterfall import render
from tests.support import corpus_cases as corpus
from tests.support import span_files
from tests.support.envelopes import assert_valid

SETTINGS = [Settings(content=mode, all_traces=True) for mode in CONTENT_MODES]
DETECTOR = Detector()
SPANS = [
    span_files.span(1, status=2, status_message="no", events=(Event("exception", 5, {"a": 1.5}),)),
    span_files.span(
        2,
        parent_id=f"{1:016x}",
        attributes={"gen_ai.usage.input_tokens": 7, "tag.tags": ["a"], "b": {"c": b"\0"}},
        links=(Link("1" * 32, "2" * 16),),
    ),
]
# An unknown field of 1 MiB: a smaller request is not checked.
PADDING = b"\x7a\x80\x80\x40" + bytes(2**20)
GROUP = b"\x13\x0a\x0b" + b"\xff" * 11 + b"\x14"  # unknown, and not a message inside
ODD_VALUES = [
    *(None, True, 0, -1, 1, 2**53 + 1, 2**63 - 1, 1e308, -0.0, float("nan"), float("inf"), b"\xff"),
    *("", " ", "12", "1e999", "²", "9" * 5000, "\n", "x" * 300, "a/b", "/", "ann@example.com"),
    *("{}", "[]", "[[]]", "null", '"\\ud800"', "[" * 2000, "koji", "none", "ingress", "extract"),
    *("LLM", "EMBEDDING", "AGENT", "chat", "gpt-4o", "0000000000000001", "g" * 16, "trc_00000000"),
    *([], [None], [[]], ["a", "a"], ["", 1], ["ingress", "extract"], {}, {"": {}}),
    '{"cost_usd": 1e308, "prompt_tokens": 9007199254740992, "llm_calls": true, "reason": {}}',
]


def _json_strictly(rows):
    # A NaN, bytes or half an emoji would each fail here.
    assert json.loads(json.dumps(rows, allow_nan=False, ensure_ascii=False).encode()) == json.loads(
        dump_json(rows)
    )


def convert(spans, settings=SETTINGS[0]):
    """Whatever a reader lets in must get through every later step."""
    traces = {}
    for span in core.screen(spans, settings):
        stored = msgspec.msgpack.decode(msgspec.msgpack.encode(span), type=Span)
        traces.setdefault(span.trace_id, []).append(stored)
    for run in (run for trace in traces.values() for run in core.derive(trace, settings)):
        for rows in map(get_format, FORMATS):
            _json_strictly(rows(run))
        if koji.ENVELOPE not in run.spans[0].attributes:  # another producer's is kept as it came
            assert_valid(get_format("koji")(run)[0])
        drawn = render(run, 60, ascii_only=True).split("\n")
        assert all(line.isascii() and line.isprintable() and len(line) <= 60 for line in drawn)
        assert not otlp_json.decode(dump_json(get_format("otlp")(run)[0])).rejected
    assert not otlp_proto.decode(span_files.protobuf(spans)).rejected


def files(data):
    batches = read_stream(ByteStream(iter([data])), lambda place, cause: None)
    convert([span for spans, _ in batches for span in spans])


def _decoder(decode):
    def check(data):
        try:
            spans = decode(data).spans
        except BadInput:
            return
        convert(spans)

    return check


def inflate(data):
    for encoding in compression.ENCODINGS:
        with suppress(BadInput):
            assert len(compression.inflate(data, encoding, 2**16)) <= 2**16


def _messages_in(message):
    for field, value in message.ListFields():
        if field.message_type:
            for inner in [value] if hasattr(value, "ListFields") else value:
                yield inner
                yield from _messages_in(inner)


def protobuf_expansion(data):
    """With small limits, a request that the check lets by must be within them once parsed."""
    body = data + PADDING
    try:
        with patch.multiple(parsed_size, MAX_VALUES=30, MAX_SPANS=3):
            parsed_size.check_protobuf(body)
        parts = list(_messages_in(ExportTraceServiceRequest.FromString(body)))
    except (BadInput, DecodeError):
        return
    assert len(parts) <= 30
    assert sum(part.DESCRIPTOR.name == "Span" for part in parts) <= 5 * 3


def _relayed(data, size):
    rewriter = HeaderRewriter()
    with suppress(BadFrames):
        return b"".join(rewriter.feed(data[at : at + size]) for at in range(0, len(data), size))
    return None


def grpc_headers(data):
    """The result is the same however the bytes are cut, and needs no second rewriting."""
    sent = bytes(24) + data
    whole = _relayed(sent, len(sent))
    assert whole == _relayed(sent, 1 + len(data) % 23)
    if whole is not None:
        assert _relayed(whole, len(whole)) == whole


def _frame_seeds():
    def frame(kind, flags, payload):
        return len(payload).to_bytes(3) + bytes([kind, flags]) + (1).to_bytes(4) + payload

    encoder, headers = hpack.Encoder(), [(":method", "POST"), ("grpc-encoding", "zstd")]
    first, second = encoder.encode(headers), encoder.encode(headers)
    return [
        frame(1, 0x4, first) + frame(0, 0x1, b"body") + frame(1, 0x5, second),
        frame(1, 0x28, b"\2" + bytes(5) + first[:3] + bytes(2)) + frame(9, 0x4, first[3:]),
    ]


def envelope(data):
    try:
        trace = read_envelope(data)
    except BadInput:
        return
    assert read_envelope(trace)["trace_id"] == trace["trace_id"]
    files(data)


def redact(data):
    text = clean_text(data.decode(errors="replace"))
    findings = DETECTOR.find(text)
    masked = DETECTOR.redact(text)
    assert masked.count("[REDACTED:") >= len(findings)
    assert findings or masked == text
    assert DETECTOR.categories([text]) >= {category for _, _, category in findings}
    # Much content is JSON text, which dialects still have to read afterwards.
    assert isinstance(json.loads(DETECTOR.redact(json.dumps(text))), str)


@cache
def _recordings():
    recordings = [corpus.spans(case) for case in corpus.CASES]
    keys = {key for spans in recordings for span in spans for key in span.attributes}
    own = [value for name, value in vars(koji).items() if name.isupper() and "." in value]
    return recordings, sorted(keys) + own * 10


def _odd(chance, text, old):
    """An odd value; or, for one that holds JSON, the same with an odd value somewhere inside."""
    if chance.random() < 0.8 and isinstance(old, str) and old.startswith(("{", "[")):
        with suppress(ValueError, TypeError, RecursionError):
            return json.dumps(_odd(chance, text, json.loads(old)))
    if chance.random() < 0.8 and old and isinstance(old, dict | list):
        changed = old.copy()
        key = chance.choice(list(old) if isinstance(old, dict) else range(len(old)))
        changed[key] = _odd(chance, text, old[key])
        return changed
    return text if chance.random() < 0.1 else chance.choice(ODD_VALUES)


def attributes(data):
    """The bytes choose a recording, and what to change in its spans."""
    recordings, keys = _recordings()
    start = random.Random(data[:2])
    spans = [replace(s, attributes=dict(s.attributes)) for s in start.choice(recordings)[-8:]]
    for at in range(2, min(len(data), 200), 2):
        chance = random.Random(data[at : at + 2])
        span = chance.choice(spans)
        match chance.randrange(12):
            case 0:
                span.parent_id = chance.choice(["", "f" * 16, chance.choice(spans).span_id])
            case 1:
                field = chance.choice(["start_ns", "end_ns"])
                setattr(span, field, chance.choice([0, 1, 2**63, 2**64 - 1]))
            case 2:
                span.status, span.status_message = 2, chance.choice(["", "\n", "a\nb", " "])
            case 3:
                span.name = chance.choice([v for v in ODD_VALUES if isinstance(v, str)])
            case choice:
                key = chance.choice(list(span.attributes) or keys if choice < 8 else keys)
                value = _odd(chance, data[200:].decode(errors="replace"), span.attributes.get(key))
                span.attributes[key] = clean_value(value)
    convert(spans, start.choice(SETTINGS))


def _envelope_seeds():
    (run,) = corpus.runs_of(corpus.spans("oi_openai_error"))
    (line,) = get_format("koji")(run)
    return [dump_json(line), dump_json(line["trace"])]


def _file_seeds():
    plain = [SPANS[0], replace(SPANS[1], attributes={"tag.tags": ["a"]})]
    written = [write(plain) for write in span_files.FORMS.values()]
    lines = span_files.lines(SPANS)
    return [*written, *_envelope_seeds(), gzip.compress(lines), lines.decode().encode("utf-16")]


# A target's name, to its check and a function that gives inputs to start from.
TARGETS = {
    "files": (files, _file_seeds),
    "otlp_json": (
        _decoder(otlp_json.decode),
        lambda: [span_files.one_object(SPANS), span_files.printed(SPANS)],
    ),
    "otlp_proto": (_decoder(otlp_proto.decode), lambda: [span_files.protobuf(SPANS)]),
    "inflate": (
        inflate,
        lambda: [
            pack(b"abc" * size) * 2
            for pack in (gzip.compress, zlib.compress, compression.zstd.compress)
            for size in (9, 99_999)
        ],
    ),
    "expansion": (
        protobuf_expansion,
        lambda: [
            start + span_files.protobuf(SPANS * copies)
            for start in (b"", GROUP)
            for copies in (1, 2, 9)
        ],
    ),
    "grpc_headers": (grpc_headers, _frame_seeds),
    "envelope": (envelope, _envelope_seeds),
    "redact": (
        redact,
        lambda: [
            b"ann@example.com\n4111 1111 1111 1111, GB82 WEST 1234 5698 7654 32 and 219-09-9999",
            b'"+44 20 7946 0958" \\u0040 8.8.8.8 2001:db8::1 password=hunter2hunter2\\',
        ],
    ),
    "attributes": (attributes, lambda: [random.Random(n).randbytes(n) for n in range(2, 220, 3)]),
}
