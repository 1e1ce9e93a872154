"""GenAI events in log records are read in every form that spans come in; the rest is counted."""

import gzip

import pytest
from google.protobuf import json_format
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import (
    ExportMetricsServiceRequest,
)

from otel_koji.compression import zstd
from otel_koji.files import read_runs
from otel_koji.settings import Settings
from otel_koji.spans import evaluations, otlp_logs
from otel_koji.spans.record import Event
from tests.support import span_files as files
from tests.support.collectors import cli
from tests.support.log_records import log_request, record

CALL = files.span(1, attributes={"gen_ai.operation.name": "chat", "gen_ai.request.model": "gpt-4o"})
RECORDS = [
    record("gen_ai.user.message", CALL, body={"content": "When is the ferry?"}),
    record("", CALL, body="the cache is cold"),
    record("", CALL, {"event.name": "gen_ai.choice"}, body='{"message": {"content": "At 09:40."}}'),
    record("gen_ai.user.message", None),
]


def as_json(body, kind=ExportLogsServiceRequest, **options):
    return json_format.MessageToJson(kind.FromString(body), **options).encode()


def framed(body):
    return len(body).to_bytes(4) + body


FORMS = {
    "protobuf": bytes,
    "gzip": gzip.compress,
    "framed": framed,
    "framed zstd": lambda body: framed(zstd.compress(body)),
    "json": as_json,
    "snake_case": lambda body: as_json(body, preserving_proto_field_name=True),
    "utf-16": lambda body: as_json(body).decode().encode("utf-16"),
}


def convert(*contents):
    notes = []
    with files.saved(*contents) as (paths, problems):
        runs = list(read_runs(paths, Settings(), problems.append, on_note=notes.append))
    return runs, problems, notes


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_spans_that_the_receiver_makes(form):
    body = log_request(RECORDS)
    received = otlp_logs.decode_protobuf(body)

    assert files.read(FORMS[form](body)) == (received.spans, [])
    assert otlp_logs.decode_json(as_json(body)) == received
    assert received.rejected == [otlp_logs.NOT_GENAI, otlp_logs.NO_SPAN]
    assert [span.events[0].attributes for span in received.spans] == [
        {"content": "When is the ferry?"},
        {"message": {"content": "At 09:40."}},
    ]


@pytest.mark.parametrize("order", [list, reversed])
def test_events_join_their_span_once_whichever_file_comes_first(order):
    logs = log_request(RECORDS)
    [run], problems, notes = convert(*order([files.protobuf([CALL]), logs, as_json(logs)]))
    [node] = run.nodes

    assert [event.name for event in node.span.events] == ["gen_ai.user.message", "gen_ai.choice"]
    assert problems == []
    assert notes == [f"{otlp_logs.NOT_GENAI}: 2 left out", f"{otlp_logs.NO_SPAN}: 2 left out"]


def test_import_keeps_events_until_their_span_comes_and_counts_them_apart(tmp_path):
    db = tmp_path / "koji.db"
    with files.saved(log_request(RECORDS), files.protobuf([CALL])) as (paths, _):
        said = [cli("import", "--db", db, path).stderr for path in paths]

    assert "stored 0 spans and 2 log events; 0 were already there" in said[0]
    assert "stored 1 spans; 0 were already there" in said[1]
    assert "At 09:40." in cli("export", "--db", db, "--format", "kaizen").stdout


def test_spans_and_logs_may_share_a_protobuf_file():
    spans, problems = files.read(log_request(RECORDS) + files.protobuf([CALL]))

    assert ([span.name for span in spans][1:], problems) == (["gen_ai.choice", CALL.name], [])


def test_events_whose_span_is_in_no_file_are_counted():
    assert convert(log_request(RECORDS[:1])) == (
        *([], []),
        ["log events whose span is in none of the files: 1 left out"],
    )


def test_messages_of_one_millisecond_keep_their_order_and_their_repeats():
    said = ["yes", "no", "yes", "a", "z"]
    body = log_request([record("gen_ai.user.message", CALL, body=text) for text in said])
    spans = otlp_logs.decode_protobuf(body).spans

    assert len({span.span_id for span in spans}) == len({span.start_ns for span in spans}) == 5
    assert [
        s.events[0].attributes["content"] for s in sorted(spans, key=lambda s: s.start_ns)
    ] == said


@pytest.mark.parametrize("form", [bytes, framed, lambda b: as_json(b, ExportMetricsServiceRequest)])
def test_a_metrics_file_is_refused_by_name(form):
    request = ExportMetricsServiceRequest()
    metrics = request.resource_metrics.add().scope_metrics.add().metrics
    # As long as a trace id and a span id, in the fields that hold those in a span.
    metrics.add(name="gen_ai.tokens.in", description="8 letter").sum.data_points.add(as_int=3)
    metrics.add(name="gen_ai.client.operation.duration").histogram.data_points.add(count=1)
    spans, [problem] = files.read(form(request.SerializeToString()))

    assert spans == []
    assert "OTLP metrics" in problem


@pytest.mark.parametrize(
    ("value", "label", "score"),
    [
        *[(0.25, "fail", 0.25), (0, None, 0), (1, "pass", 1), ("0.5", None, 0.5)],
        *[(None, "Pass", 1), (None, "incorrect", 0), (None, "relevant", None), (None, None, None)],
        *[(4, "pass", None), (1, "fail", None), (-0.5, None, None), (float("nan"), None, None)],
    ],
)
def test_a_result_is_a_score_only_where_its_scale_is_plain(value, label, score):
    given = {"gen_ai.evaluation.score.value": value, "gen_ai.evaluation.score.label": label}

    assert evaluations.value_of(Event(evaluations.RESULT, 0, given)) == score
