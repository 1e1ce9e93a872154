"""Forwarding and sinks: fed from the store, and never at each other's expense."""

import gzip
import http.server
import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import grpc
import psutil
import pytest
from msgspec.structs import replace
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceResponse

from otel_koji import core
from otel_koji.spans import otlp_logs, otlp_proto
from otel_koji.store import open_store
from tests.support import corpus_cases as corpus
from tests.support.collectors import EXPORT, Collector, body_of, cli, cli_rows
from tests.support.log_records import log_request, record
from tests.support.receivers import Receiver
from tests.support.servers import free_port, wait_for
from tests.support.span_trees import llm, span, stage, trace


def a_run(name="extract"):
    return trace(span("root", stage(name, llm(100, 20))))


@pytest.fixture
def endpoint():
    """An OTLP/HTTP endpoint that answers with the status that a span's name asks for."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = gzip.decompress(self.rfile.read(int(self.headers["Content-Length"])))
            spans = otlp_proto.decode(body).spans
            status = max((int(s.name) for s in spans if s.name.isdigit()), default=200)
            server.spans += spans if status == 200 else []
            self.send_response(status)
            self.send_header("Content-Length", "0")
            self.end_headers()

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.spans, server.url = [], f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def test_every_span_goes_on_as_it_came_with_searchable_additions(tmp_path, endpoint):
    sent = [*corpus.spans("oi_anthropic_plus_native"), *corpus.spans("oi_openai_error")]
    sent += trace(span("GET /healthz"))
    with Collector(tmp_path, "--forward", endpoint.url) as collector:
        for batch in (sent[:3], sent, sent):
            collector.send(batch)
        wait_for(lambda: len(endpoint.spans) >= len(sent))
        row = collector.get(f"/v1/traces/{sent[0].trace_id}", format="summary")
        collector.stop()

    arrived = {span.span_id: span for span in endpoint.spans}
    assert len(endpoint.spans) == len(sent)
    for original in sent:
        copy = arrived[original.span_id]
        assert original.attributes.items() <= copy.attributes.items()
        assert replace(copy, attributes=original.attributes) == original
    ours = [span.attributes for span in endpoint.spans if span.trace_id == row["trace_id"]]
    assert {found["koji.trace_id"] for found in ours} == {row["koji_trace_id"]}
    assert {found.get("koji.stage") for found in ours} == {None, "read_rules", "look_up", "answer"}
    for key in ("koji.cost_usd", "koji.stage.cost_usd", "koji.run.cost_usd"):
        assert sum(found.get(key, 0) for found in ours) == pytest.approx(row["cost_usd"])
    call = next(
        s.attributes for s in endpoint.spans if s.attributes.get("llm.token_count.prompt") == 505
    )
    assert (call["gen_ai.operation.name"], call["gen_ai.usage.input_tokens"]) == ("chat", 505)


def test_large_spans_are_forwarded_in_pieces_that_a_default_grpc_server_takes(tmp_path):
    received = []
    handler = grpc.unary_unary_rpc_method_handler(lambda body, _: received.append(body) or b"")
    server = grpc.server(ThreadPoolExecutor(1))
    service = grpc.method_handlers_generic_handler(EXPORT.split("/")[1], {"Export": handler})
    server.add_generic_rpc_handlers([service])
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    with Collector(tmp_path, "--forward", f"127.0.0.1:{port}") as collector:
        collector.send(trace(span("root", *[llm(more={"input.value": "x " * 2**19})] * 5)))
        collector.stop()
        assert "refused" not in collector.log
    server.stop(0)

    assert sum(len(otlp_proto.decode(body).spans) for body in received) == 6
    assert max(map(len, received)) < 4 * 2**20


@pytest.mark.long
def test_a_refused_span_is_set_aside_and_one_that_always_fails_blocks_nothing(
    tmp_path, endpoint, db
):
    with Collector(tmp_path, "--forward", endpoint.url, db=db) as collector:
        refused, failing, good = a_run("400"), a_run("503"), [s for _ in range(20) for s in a_run()]
        collector.send(failing + refused + good)
        expected = {span.span_id for span in refused + good if span.name != "400"}
        wait_for(lambda: {span.span_id for span in endpoint.spans} == expected, 60)
        wait_for(lambda: collector.metric("set_aside") == collector.metric("backlog") == 1)

    (row,) = cli_rows("sql", "--db", db, "--json", "SELECT * FROM set_aside")
    assert (row["trace_id"], row["reason"]) == (refused[0].trace_id, "HTTP 400")


def test_a_destination_that_is_down_or_hangs_loses_nothing_and_slows_no_other(tmp_path, db):
    out, port = tmp_path / "out.jsonl", free_port()
    target = Collector(tmp_path / "target")
    target.grpc = f"127.0.0.1:{port}"
    with socket.create_server(("127.0.0.1", 0)) as silent:
        hanging = f"http://user:hunter2@127.0.0.1:{silent.getsockname()[1]}"
        flags = [
            "--forward",
            hanging,
            "--forward",
            f"grpc://{target.grpc}",
            "--sink",
            f"jsonl:{out}",
        ]
        with Collector(tmp_path, *flags, db=db) as collector:
            root, extract, call = a_run()
            collector.send([root, extract])
            wait_for(lambda: out.exists() and out.read_text())
            collector.send([call])
            wait_for(lambda: out.read_text().count("\n") == 2)
            collector.kill()
            with target, collector:
                wait_for(
                    lambda: [x["span_count"] for x in target.get("/v1/traces")["items"]] == [3]
                )
                assert "hunter2" not in collector.log + str(
                    collector.request("GET", "/metrics").data
                )

    first, revised = map(json.loads, out.read_text().splitlines()[:2])
    assert ("revision" in first, revised["revision"]) == (False, 1)
    assert revised["trace"]["stages"][0]["summary_json"]["prompt_tokens"] == 100


def test_sigterm_finishes_the_request_in_flight_and_empties_the_queues(tmp_path, endpoint):
    with Collector(tmp_path, "--forward", endpoint.url) as collector:
        collector.send(a_run()[1:])  # held back for its root
        body, port = body_of(a_run()), int(collector.url.rpartition(":")[2])
        head = "POST /v1/traces HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/x-protobuf"
        with socket.create_connection(("127.0.0.1", port)) as client:
            client.sendall(f"{head}\r\nContent-Length: {len(body)}\r\n\r\n".encode() + body[:10])
            wait_for(lambda: collector.metric("pending_bytes") > 0)
            collector.process.terminate()

            def refuses():
                with socket.socket() as probe:
                    return probe.connect_ex(("127.0.0.1", port)) != 0

            wait_for(refuses)
            client.sendall(body[10:])
            assert client.recv(100).startswith(b"HTTP/1.1 200")
        assert collector.process.wait(60) == 0
    assert len(endpoint.spans) == 5


def test_a_partial_success_is_counted_once_set_aside_and_can_be_sent_again(tmp_path, db):
    partial = {"rejected_spans": 1, "error_message": "too old"}
    reply = ExportTraceServiceResponse(partial_success=partial).SerializeToString()
    with Receiver() as target, Collector(tmp_path, "--forward", target.url, db=db) as collector:
        target.answer = lambda posted: (200, reply)
        collector.send(a_run())
        wait_for(lambda: collector.metric("set_aside") == 1)
        assert [collector.metric(f"{name}_total") for name in ("delivered", "refused")] == [2, 1]
        (row,) = cli_rows("sql", "--db", db, "--json", "SELECT reason FROM set_aside")
        assert "too old" in row["reason"] and len(target.seen) == 1

        target.answer = lambda posted: (200, b"")
        assert target.url in cli("resend", "--db", db, "--destination", "kafka", status=1).stderr
        assert "queued 1 again" in cli("resend", "--db", db, "--destination", "forward").stderr
        wait_for(lambda: len(target.seen) == 2)
        assert target.seen[1].body == target.seen[0].body
        assert "nothing is set aside" in cli("resend", "--db", db).stderr


def test_log_records_are_not_forwarded_as_spans(tmp_path, endpoint):
    spans = a_run()
    logs = log_request([record("gen_ai.user.message", spans[-1], body="hello")])
    with Collector(tmp_path, "--forward", endpoint.url) as collector:
        with open_store(collector.db) as store:
            store.add(core.screen(otlp_logs.decode_protobuf(logs).spans, store.settings))
        collector.send(spans)
        collector.stop()

    assert sorted(span.span_id for span in endpoint.spans) == sorted(s.span_id for s in spans)


def test_the_process_that_delivers_is_replaced_and_ends_with_the_collector(tmp_path, endpoint):
    with Collector(tmp_path, "--forward", endpoint.url) as collector:
        collector.send(a_run())
        wait_for(lambda: collector.metric("delivered_total") == 3)
        [first] = psutil.Process(collector.process.pid).children()
        first.kill()
        collector.send(a_run())
        wait_for(lambda: collector.metric("delivered_total") == len(endpoint.spans) == 6)
        [second] = psutil.Process(collector.process.pid).children()

    def has_ended():
        with suppress(psutil.NoSuchProcess):
            return second.status() == psutil.STATUS_ZOMBIE
        return True

    wait_for(has_ended)
