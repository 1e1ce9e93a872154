"""An OTLP endpoint that only counts, so that forwarding is measured and not its receiver."""

import gzip
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest


class ForwardTarget(ThreadingHTTPServer):
    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.spans = 0  # one collector sends one request at a time


class _Handler(BaseHTTPRequestHandler):
    server: ForwardTarget

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if self.headers["Content-Encoding"] == "gzip":
            body = gzip.decompress(body)
        resources = ExportTraceServiceRequest.FromString(body).resource_spans
        self.server.spans += sum(len(scope.spans) for r in resources for scope in r.scope_spans)
        self.send_response(200)
        self.send_header("Content-Type", "application/x-protobuf")
        self.send_header("Content-Length", "0")
        self.end_headers()

    def log_message(self, format: str, *args: object) -> None:
        pass


@contextmanager
def forward_target() -> Iterator[ForwardTarget]:
    with ForwardTarget() as target:
        threading.Thread(target=target.serve_forever, daemon=True).start()
        try:
            yield target
        finally:
            target.shutdown()
