"""Every form of a file gives the spans, and so the envelopes, of the original."""

import gzip
import json
from pathlib import Path

import pytest
from msgspec.structs import replace

from otel_koji.compression import zstd
from otel_koji.formats import koji
from otel_koji.spans.record import Event, Link, Origin
from tests.support import corpus_cases as corpus
from tests.support import span_files as files
from tests.support.span_files import by_id, envelopes, read

SAMPLES = sorted((Path(__file__).parent.parent / "samples").glob("*.[oj]*"))
each_case = pytest.mark.parametrize("case", corpus.CASES)


def expected(spans):
    runs = sorted(corpus.runs_of(spans), key=lambda run: run.otel_trace_id)
    return [koji.rows(run)[0] for run in runs]


def in_id_order(lines):
    return sorted(lines, key=lambda line: line["otel_trace_id"])


@each_case
@pytest.mark.parametrize("form", files.FORMS)
def test_every_recording_gives_the_same_envelopes_in_every_form(case, form):
    # Jaeger and the console exporter keep microseconds, and energy depends on a call's duration.
    spans = [files.in_microseconds(span) for span in corpus.spans(case)]
    lines, problems = envelopes(files.FORMS[form](spans))
    if form == "console":  # it prints no scope, by which a producer's omissions are known
        spans = [replace(span, origin=Origin(span.origin.resource)) for span in spans]

    assert (in_id_order(lines), problems) == (expected(spans), [])


@each_case
def test_a_run_may_span_files(case):
    lines, problems = envelopes(*(path.read_bytes() for path in corpus.bodies(case)))

    assert (in_id_order(lines), problems) == (expected(corpus.spans(case)), [])


@each_case
def test_envelopes_read_back_as_they_were_written(case):
    lines = expected(corpus.spans(case))
    again, problems = envelopes("".join(json.dumps(line) + "\n" for line in lines).encode())

    assert (in_id_order(again), problems) == (lines, [])


@pytest.mark.parametrize(
    "wrap",
    [
        lambda trace: trace,
        lambda trace: {"extracted": {"spans": [1]}, "data": [{"a": 1}], "trace": trace},
        lambda trace: {"job_id": "j", "status": "complete", "result": {"trace": trace}},
        lambda trace: [{"trace": trace}],
    ],
    ids=["bare trace", "response", "job", "array"],
)
def test_an_envelope_is_found_in_a_koji_response(wrap):
    (line,) = expected(corpus.spans("langgraph_loop"))
    lines, problems = envelopes(json.dumps(wrap(line["trace"]), indent=2).encode())

    assert ([found["trace"] for found in lines], problems) == ([line["trace"]], [])


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_what_otelcol_and_jaeger_wrote_gives_the_spans_that_they_were_sent(sample):
    sent = corpus.spans(sample.stem)
    if sample.suffix == ".jaeger-ui":
        sent = [files.as_jaeger_keeps(span) for span in sent]
    elif sample.suffix == ".jaeger-v3":
        sent = [replace(s, flags=0, origin=replace(s.origin, scope_schema_url="")) for s in sent]
    spans, problems = read(sample.read_bytes())

    assert (by_id(spans), problems) == (by_id(sent), [])


@each_case
def test_jaeger_json_gives_back_arrays_scopes_events_and_statuses(case):
    sent = corpus.spans(case)

    assert by_id(read(files.jaeger(sent))[0]) == by_id(map(files.as_jaeger_keeps, sent))


def jaeger_span(**fields):
    span = {"traceID": "abc", "spanID": "1", "operationName": "x", "startTime": 5, "duration": 1}
    (found,), problems = read(json.dumps({"traceID": "abc", "spans": [span | fields]}).encode())
    assert problems == []
    return found


def reference(kind, span_id, trace_id="abc"):
    return {"refType": kind, "traceID": trace_id, "spanID": span_id}


@pytest.mark.parametrize(
    ("references", "parent", "links"),
    [
        ([reference("FOLLOWS_FROM", "2")], "2", ["2"]),
        ([reference("FOLLOWS_FROM", "2"), reference("CHILD_OF", "3")], "3", ["2"]),
        ([reference("CHILD_OF", "2", trace_id="def")], "", ["2"]),
    ],
)
def test_jaeger_parents_follow_jaegers_own_rule(references, parent, links):
    span = jaeger_span(references=references)

    assert span.trace_id == "abc".zfill(32)
    assert span.parent_id.lstrip("0") == parent
    assert [link.span_id.lstrip("0") for link in span.links] == links


def test_jaeger_tags_get_their_types_back():
    tags = [
        ("big", "int64", "9007199254740993", 9007199254740993),
        ("whole", "float64", 1, 1.0),
        ("bytes", "binary", "AAE=", b"\0\1"),
        ("gen_ai.response.finish_reasons", "string", '["stop"]', ["stop"]),
        ("koji.run.catalog", "string", "koji", "koji"),
        ("input.value", "string", '["stop"]', '["stop"]'),
        ("error", "string", "a user's own attribute", "a user's own attribute"),
    ]
    span = jaeger_span(tags=[{"key": k, "type": kind, "value": v} for k, kind, v, _ in tags])

    assert repr(span.attributes) == repr({key: value for key, _, _, value in tags})
    assert not span.failed


def test_an_opentracing_error_tag_and_a_wrapped_duration_are_understood():
    span = jaeger_span(tags=[{"key": "error", "type": "bool", "value": True}], duration=2**64 - 2)

    assert (span.failed, span.attributes, span.end_ns) == (True, {}, 3000)


def test_the_console_form_keeps_links_events_trace_state_and_resource():
    span = replace(
        files.in_microseconds(corpus.spans("oi_openai_error")[0]),
        flags=0,
        trace_state="a=1,b=2",
        origin=Origin({"service.name": "desk"}, resource_schema_url="https://example.com/1"),
        events=(Event("retry", 1_700_000_000_000_001_000, {"n": [1, 2]}),),
        links=(Link("1" * 32, "2" * 16, {"why": "batch"}, "c=3"),),
    )

    assert read(files.console([span])) == ([span], [])


@pytest.mark.parametrize("form", ["lines", "pretty", "console", "jaeger"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff", "\n"], ids=["bare", "bom", "blank line"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_text_reads_the_same_however_it_was_saved(form, newline, mark, encoding):
    clean = files.FORMS[form]([files.span(1, name="naïve 請求書 🧾 \u2028"), files.span(2)])
    text = mark + clean.decode()
    spans, problems = read(text.replace("\n", newline).encode(encoding))

    assert (spans, problems) == (read(clean)[0], [])
    assert spans[0].name == "naïve 請求書 🧾 \u2028"


@pytest.mark.parametrize("form", files.FORMS)
@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        zstd.compress,
        lambda data: gzip.compress(data[:100]) + gzip.compress(data[100:]) + bytes(9),
        lambda data: zstd.compress(data[:100]) + zstd.compress(data[100:]),
        lambda data: b"\x50\x2a\x4d\x18\1\0\0\0x" + zstd.compress(data),
        lambda data: gzip.compress(zstd.compress(data)),
    ],
    ids=["gzip", "zstd", "gzip members", "zstd frames", "skippable frame", "twice"],
)
def test_compression_is_seen_through(form, pack):
    data = files.FORMS[form]([files.span(n) for n in range(1, 6)])
    spans, problems = read(pack(data))

    assert (len(spans), spans, problems) == (5, read(data)[0], [])


def test_files_of_different_json_forms_may_be_joined_with_their_marks():
    forms = files.lines, files.pretty, files.console, files.jaeger
    joined = b"".join(b"\xef\xbb\xbf" + form([files.span(n)]) for n, form in enumerate(forms, 1))
    spans, problems = read(joined)

    assert (files.numbers(spans), problems) == ([1, 2, 3, 4], [])


@pytest.mark.parametrize("size", range(1, 140))
def test_a_message_whose_length_looks_like_text_is_still_protobuf(size):
    spans = [files.span(1, name="x" * size, attributes={}, origin=Origin())]

    assert read(files.protobuf(spans)) == read(files.framed(spans)) == (spans, [])


@pytest.mark.parametrize("data", [b"", b" \n", b"{}\n", b"[]", b'{"data":[],"errors":null}'])
def test_a_file_without_spans_is_no_problem(data):
    assert read(data) == ([], [])
