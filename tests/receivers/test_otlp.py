"""The duties of an OTLP server, over real sockets."""

import gzip
import json
import sqlite3
import zlib
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from google.rpc import error_details_pb2, status_pb2
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceResponse

from otel_koji.compression import zstd
from otel_koji.spans import otlp_json, otlp_proto
from tests.support import corpus_cases as corpus
from tests.support.collectors import Collector, body_of, cli_rows
from tests.support.span_trees import llm, span, stage, trace

COMPRESSORS = {"gzip": gzip.compress, "zstd": zstd.compress, "deflate": zlib.compress}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Collector(tmp_path_factory.mktemp("otlp")) as running:
        yield running


def a_run():
    return trace(span("root", stage("extract", llm(100, 20))))


def span_count(server, spans):
    return server.get(f"/v1/traces/{spans[0].trace_id}", format="summary")["span_count"]


def grpc_error(server, body, **options):
    with pytest.raises(grpc.RpcError) as caught:
        server.send_grpc(body, **options)
    return caught.value


def test_the_corpus_gives_the_same_rows_as_convert(tmp_path, db):
    files = [path for case in corpus.CASES for path in corpus.bodies(case)]
    with Collector(tmp_path, db=db) as collector:
        for path in files + files:
            collector.send(path.read_bytes())
        collector.stop()

    def ordered(rows):
        unstamped = ({k: v for k, v in row.items() if k != "ingested_at"} for row in rows)
        return sorted(json.dumps(row, sort_keys=True) for row in unstamped)

    for shape in ("koji", "summary", "otlp"):
        converted = cli_rows("convert", *files, "--format", shape)
        assert len(converted) > len(corpus.CASES)
        assert ordered(cli_rows("export", "--db", db, "--format", shape)) == ordered(converted)


@pytest.mark.parametrize("encoding", [None, *COMPRESSORS])
@pytest.mark.parametrize("form", ["application/x-protobuf", "application/json; charset=utf-8"])
def test_http_takes_each_form_and_answers_in_kind(server, form, encoding):
    spans = a_run()
    body = json.dumps(otlp_json.write_request(spans)).encode() if "json" in form else body_of(spans)
    headers = {"Content-Type": form} | ({"Content-Encoding": encoding} if encoding else {})

    response = server.post_otlp(COMPRESSORS.get(encoding, bytes)(body), headers=headers)

    assert (response.status, response.data) == (200, b"{}" if "json" in form else b"")
    assert response.headers["Content-Type"] == form.partition(";")[0]
    assert span_count(server, spans) == 3


@pytest.mark.parametrize("compression", list(grpc.Compression))
def test_grpc_takes_each_compression(server, compression):
    spans = trace(span("root", llm(more={"input.value": "compressible " * 500})))
    assert server.send_grpc(body_of(spans), compression=compression) == b""
    assert span_count(server, spans) == 2


def test_an_empty_request_succeeds(server):
    assert server.post_otlp(b"").status == server.post_otlp(b"{}").status == 200
    assert server.send_grpc(b"") == b""


def test_invalid_spans_are_a_partial_success_and_the_rest_are_stored(server):
    spans = a_run()
    request = otlp_proto.encode(spans)
    request.resource_spans[0].scope_spans[0].spans.add(trace_id=bytes(16), span_id=b"12345678")
    as_json = otlp_json.write_request(spans)
    as_json["resourceSpans"][0]["scopeSpans"][0]["spans"].append({"traceId": "xyz"})

    for reply in (
        server.post_otlp(request.SerializeToString()).data,
        server.send_grpc(request.SerializeToString()),
    ):
        partial = ExportTraceServiceResponse.FromString(reply).partial_success
        assert partial.rejected_spans == 1
        assert "trace id" in partial.error_message
    reply = server.post_otlp(json.dumps(as_json).encode()).json()
    assert reply["partialSuccess"]["rejectedSpans"] == "1"
    assert span_count(server, spans) == 3


def test_upper_case_ids_are_read_as_hex_in_links_too(server):
    message = {"traceId": "AB" * 16, "spanId": "CD" * 8, "name": "x", "unknownField": 1}
    message["links"] = [{"traceId": "EF" * 16, "spanId": "FA" * 8}]
    message["attributes"] = [{"key": "koji.stage.name", "value": {"stringValue": "map"}}]
    server.send(json.dumps({"resourceSpans": [{"scopeSpans": [{"spans": [message]}]}]}).encode())

    stored = otlp_json.read_request(server.get(f"/v1/traces/{'ab' * 16}", format="otlp")).spans
    assert (stored[0].links[0].trace_id, stored[0].links[0].span_id) == ("ef" * 16, "fa" * 8)


def test_bad_data_is_refused_with_a_status_in_the_requests_own_form(server):
    response = server.post_otlp(b"\xff\xff\xff")
    status = status_pb2.Status.FromString(response.data)
    assert (response.status, response.headers["Content-Type"]) == (400, "application/x-protobuf")
    assert "protobuf" in status.message
    assert status.details[0].Is(error_details_pb2.BadRequest.DESCRIPTOR)

    response = server.post_otlp(b'{"resourceSpans": 3}')
    assert (response.status, "resourceSpans" in response.json()["message"]) == (400, True)
    cut = gzip.compress(body_of(a_run()))[:-20]
    assert server.post_otlp(cut, headers={"Content-Encoding": "gzip"}).status == 400
    assert server.post_otlp(b"x", headers={"Content-Type": "text/plain"}).status == 415
    assert server.post_otlp(b"x", headers={"Content-Encoding": "br"}).status == 415
    assert server.request("PUT", "/v1/traces").status == 405
    assert grpc_error(server, b"\xff\xff\xff").code() is grpc.StatusCode.INVALID_ARGUMENT


def test_the_size_limit_holds_before_and_after_inflating(server):
    too_much = bytes(64 * 2**20 + 1)
    for encoding, compress in COMPRESSORS.items():
        response = server.post_otlp(compress(too_much), headers={"Content-Encoding": encoding})
        assert response.status == 413
        assert "64 MiB" in status_pb2.Status.FromString(response.data).message
    assert server.post_otlp(too_much).status == 413
    for compression in (grpc.Compression.NoCompression, grpc.Compression.Gzip):
        error = grpc_error(server, too_much, compression=compression)
        assert error.code() is grpc.StatusCode.RESOURCE_EXHAUSTED
        assert "retryinfo" not in str(error.trailing_metadata()).lower()


def test_five_spans_of_a_mebibyte_are_accepted_over_grpc(server):
    spans = trace(span("root", *[llm(more={"input.value": "x " * 2**19})] * 5))
    server.send_grpc(body_of(spans))
    assert span_count(server, spans) == 6


def test_text_cut_in_mid_character_does_not_lose_the_batch(server):
    spans = trace(stage("map", span("half ????", attributes={"k\0": "a\0b"})))
    server.send(body_of(spans).replace(b"????", "😀".encode()[:2] + b"!!"))

    stored = otlp_json.read_request(server.get(f"/v1/traces/{spans[0].trace_id}", format="otlp"))
    assert stored.spans[1].name == "half \ufffd!!"
    assert stored.spans[1].attributes == {"k\ufffd": "a\ufffdb"}


def test_a_stalled_store_gives_retryable_refusals_and_then_recovers(collector):
    spans = a_run()
    blocker = sqlite3.connect(collector.db, timeout=30)
    blocker.execute("BEGIN IMMEDIATE")
    with ThreadPoolExecutor() as pool:
        over_grpc = pool.submit(grpc_error, collector, body_of(spans))
        response = collector.post_otlp(body_of(spans))
        error = over_grpc.result()

    assert (response.status, response.headers["Retry-After"]) == (503, "1")
    assert error.code() is grpc.StatusCode.UNAVAILABLE
    trailers = dict(error.trailing_metadata())
    delay = error_details_pb2.RetryInfo.FromString(trailers["google.rpc.retryinfo-bin"])
    assert delay.retry_delay.seconds == 1
    details = status_pb2.Status.FromString(trailers["grpc-status-details-bin"]).details
    assert details[0].Is(error_details_pb2.RetryInfo.DESCRIPTOR)
    assert collector.request("GET", "/healthz").status == 503

    blocker.close()
    collector.send(spans)
    assert span_count(collector, spans) == 3
    assert collector.get("/healthz") == {"status": "ok"}
    assert collector.metric("spans_stored_total") == 3
