"""An OTLP client, used to forward spans and to send log records.

Data counts as delivered only if the reply is an OTLP response, unless the URL has `receipt=any`.
"""

import re
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from google.protobuf import json_format
from google.protobuf.message import DecodeError
from google.rpc.status_pb2 import Status
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceResponse
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceResponse

from otel_koji.errors import BadInput, Unavailable
from otel_koji.sinks.transport import Grpc, Http, Reply
from otel_koji.urls import SinkUrl

MAX_REQUEST_BYTES = 4 * 2**20 - 2**16  # gRPC servers accept 4 MiB by default

_PROTOBUF = "application/x-protobuf"
_SIGNALS = {
    "traces": ("trace.v1.TraceService", ExportTraceServiceResponse, "rejected_spans"),
    "logs": ("logs.v1.LogsService", ExportLogsServiceResponse, "rejected_log_records"),
}


class Receipt(NamedTuple):
    """The endpoint's answer to an export: how many items it rejected, and why."""

    rejected: int = 0
    message: str = ""  # the reason; if nothing was rejected, a warning


class OtlpTarget:
    """An OTLP endpoint for one signal, "traces" or "logs", over gRPC or HTTP."""

    def __init__(self, url: SinkUrl, location: str, signal: str) -> None:
        """`location` is grpc://, grpcs://, http:// or https://, or a bare HOST:PORT for gRPC."""
        service, self._response, self._rejected = _SIGNALS[signal]
        self._url = url
        location = f"grpc://{location}" if re.fullmatch(r"[^/]+:\d+", location) else location
        try:
            parts = urlsplit(location)
            port, has_path = parts.port, bool(parts.path.strip("/"))
        except ValueError:
            raise BadInput(f"{url}: the host or port is not valid") from None
        if parts.scheme not in ("grpc", "grpcs", "http", "https") or not parts.hostname:
            raise BadInput(
                f"{url}: expected grpc://, grpcs://, http:// or https://, then HOST:PORT"
            )
        if (receipt := url.take("receipt")) not in (None, "otlp", "any"):
            raise BadInput(f"{url}: receipt must be otlp or any")
        self._takes_any_reply = receipt == "any"
        self._transport: Grpc | Http
        # OpenTelemetry's own settings write a gRPC endpoint as http://host:4317.
        if parts.scheme.startswith("grpc") or (port == 4317 and not has_path):
            target = parts.netloc.rpartition("@")[2] + ("" if port else ":4317")
            method = f"/opentelemetry.proto.collector.{service}/Export"
            self._transport = Grpc(url, target, method, secure=parts.scheme.endswith("s"))
        else:
            location = location if has_path else f"{location.rstrip('/')}/v1/{signal}"
            self._transport = Http(url, location, _PROTOBUF, compress=True)
            url.finish()

    def export(self, request: bytes) -> Receipt:
        """Send a serialised OTLP request. Raises `Unavailable` or `Refused` if that fails."""
        if isinstance(self._transport, Http):
            reply = self._transport.send(request, blames_data=_is_status)
            said = self._transport.describe(reply)
        else:
            reply, said = Reply(200, _PROTOBUF, self._transport.send(request)), "gRPC OK"
        if (response := _parsed(reply, self._response())) is not None:
            partial = response.partial_success
            rejected = max(getattr(partial, self._rejected), 0)
            return Receipt(rejected, self._url.scrub(partial.error_message)[:300])
        if self._takes_any_reply:
            return Receipt()
        what = "a web page" if "html" in reply.content_type else "something else"
        raise Unavailable(
            f"it answered with {what}, not an OTLP response; check the port and path ({said})"
        )

    def close(self) -> None:
        self._transport.close()


def _is_status(reply: Reply) -> bool:
    return _parsed(reply, Status()) is not None


def _parsed(reply: Reply, message: Any) -> Any:
    """Parse the reply into `message`, or return None if it is not such a message.

    Parsing without an error is not enough, because much text parses as unknown protobuf fields.
    """
    if "html" in reply.content_type:
        return None
    try:
        if "protobuf" not in reply.content_type and reply.body.lstrip().startswith(b"{"):
            return json_format.Parse(reply.body, message)
        message.ParseFromString(reply.body)
    except (DecodeError, json_format.ParseError, ValueError):
        return None
    is_known = not reply.body or message.ListFields() or "protobuf" in reply.content_type
    return message if is_known else None
