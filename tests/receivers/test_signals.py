"""Logs and metrics, from the SDK's own exporters."""
# ruff: noqa: E501

import gzip
import json
import subprocess
import sys

import grpc
import pytest
from google.protobuf import json_format
from opentelemetry.proto.collector.logs.v1 import logs_service_pb2 as logs
from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2 as metrics

from tests.support.collectors import Collector, cli_rows

APPLICATION = """
import importlib, logging, sys
from opentelemetry import context
from opentelemetry._logs import LogRecord
from opentelemetry.sdk._logs import LoggerProvider
from opentelemetry.sdk._logs.export import BatchLogRecordProcessor
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import PeriodicExportingMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor

def exporter(module, name):
    package = f"opentelemetry.exporter.otlp.proto.{sys.argv[1]}"
    return getattr(importlib.import_module(f"{package}.{module}"), name)()

logging.basicConfig(level=logging.ERROR)
spans, records = TracerProvider(), LoggerProvider()
spans.add_span_processor(BatchSpanProcessor(exporter("trace_exporter", "OTLPSpanExporter")))
records.add_log_record_processor(BatchLogRecordProcessor(exporter("_log_exporter", "OTLPLogExporter")))
meters = MeterProvider([PeriodicExportingMetricReader(exporter("metric_exporter", "OTLPMetricExporter"))])

call = {"gen_ai.operation.name": "chat", "gen_ai.request.model": "gpt-4o", "gen_ai.usage.input_tokens": 3}
with spans.get_tracer("app").start_as_current_span("chat", attributes=call) as span:
    emit, here = records.get_logger("app").emit, context.get_current()
    emit(LogRecord(event_name="gen_ai.user.message", body={"content": "Write to a@example.com"}, context=here))
    verdict = {"gen_ai.evaluation.name": "relevance", "gen_ai.evaluation.score.value": 0.75}
    emit(LogRecord(event_name="gen_ai.evaluation.result", attributes=verdict, context=here))
    emit(LogRecord(body="an ordinary line", context=here))
for route in "ab":
    meters.get_meter("app").create_counter("requests").add(1, {"route": route})
meters.get_meter("app").create_histogram("latency").record(1)
for provider in (records, spans, meters) if sys.argv[2] == "logs first" else (spans, records, meters):
    provider.shutdown()
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Collector(tmp_path_factory.mktemp("signals"), "--content", "redact") as running:
        yield running


@pytest.mark.parametrize(("protocol", "order"), [("grpc", "logs first"), ("http", "spans first")])
def test_an_sdk_with_one_endpoint_logs_no_error_and_its_events_join_their_span(
    server, protocol, order
):
    before = server.metric("not_kept_total"), server.metric("log_records_stored_total")
    env = {
        "OTEL_EXPORTER_OTLP_ENDPOINT": server.url
        if protocol == "http"
        else f"http://{server.grpc}",
        "OTEL_EXPORTER_OTLP_COMPRESSION": "gzip",
        "OTEL_SERVICE_NAME": protocol,
    }
    command = [sys.executable, "-W", "ignore", "-c", APPLICATION, protocol, order]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")

    (run,) = server.get("/v1/traces", agent_id=protocol)["items"]
    assert (run["span_count"], run["prompt_tokens"], run["pii"]) == (1, 3, ["email"])
    (call,) = server.get("/api/v1/traces", task_id=protocol)
    assert "Write to [REDACTED:email]" in call["prompt_text"] and call["score"] == 0.75
    stored = json.dumps(cli_rows("export", "--db", server.db, "--format", "otlp"))
    assert "a@example.com" not in stored and "an ordinary line" not in stored
    assert server.metric("not_kept_total") - before[0] == 1 + 3
    assert server.metric("log_records_stored_total") - before[1] == 2


def two_lines():
    request = logs.ExportLogsServiceRequest()
    for text in "ab":
        request.resource_logs.add().scope_logs.add().log_records.add().body.string_value = text
    return request


def two_points():
    request = metrics.ExportMetricsServiceRequest()
    scope = request.resource_metrics.add().scope_metrics.add()
    scope.metrics.add().gauge.data_points.add(as_int=1)
    scope.metrics.add().exponential_histogram.data_points.add(count=1)
    scope.metrics.add(name="no data")
    return request


@pytest.mark.parametrize(
    ("signal", "make", "response", "field"),
    [
        ("logs", two_lines, logs.ExportLogsServiceResponse, "rejected_log_records"),
        ("metrics", two_points, metrics.ExportMetricsServiceResponse, "rejected_data_points"),
    ],
)
def test_what_is_not_kept_is_a_partial_success_that_says_so(server, signal, make, response, field):
    def post(body, kind="x-protobuf", **headers):
        headers["Content-Type"] = f"application/{kind}"
        return server.request("POST", f"/v1/{signal}", headers=headers, body=body)

    def call(body):
        method = f"/opentelemetry.proto.collector.{signal}.v1.{signal.title()}Service/Export"
        with grpc.insecure_channel(server.grpc) as channel:
            return channel.unary_unary(method)(body, timeout=60)

    body = make().SerializeToString()
    as_json = post(json_format.MessageToJson(make()), "json")
    for answer in (
        response.FromString(call(body)),
        response.FromString(post(gzip.compress(body), **{"Content-Encoding": "gzip"}).data),
        json_format.Parse(as_json.data, response()),
    ):
        assert getattr(answer.partial_success, field) == 2
        assert "not kept" in answer.partial_success.error_message

    assert (call(b""), post(b"").data, post(b"{}", "json").json()) == (b"", b"", {})
    wrong = json.dumps({f"resource{signal.title()}": [7]})
    assert [post(b"\xff\xff").status, post(b"{", "json").status] == [400, 400]
    assert post(wrong, "json").status == 400
    with pytest.raises(grpc.RpcError) as caught:
        call(b"\xff\xff")
    assert caught.value.code() is grpc.StatusCode.INVALID_ARGUMENT
