"""OTLP over HTTP."""

import asyncio
import json
import time
from collections.abc import AsyncIterator

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError
from google.protobuf import json_format
from google.protobuf.message import Message
from google.rpc import code_pb2

from otel_koji.compression import ENCODINGS
from otel_koji.errors import Unavailable
from otel_koji.runs.model import Caller
from otel_koji_collector.receivers import answers
from otel_koji_collector.receivers.signals import ENDPOINTS, Endpoint
from otel_koji_collector.service import metrics
from otel_koji_collector.service.ingest import RETRY_SECONDS, Ingest, Request

STALL_SECONDS = 10  # the longest wait for the body's next byte
BODY_SECONDS = 120  # the longest wait for the whole body

_JSON = "application/json"
_PROTOBUF = "application/x-protobuf"
_BY_PATH = {endpoint.path: endpoint for endpoint in ENDPOINTS}


def endpoint_of(request: web.Request) -> Endpoint | None:
    """Return the endpoint of an export or its CORS preflight. `GET /v1/traces` is neither."""
    is_export = request.method not in ("GET", "HEAD")
    return _BY_PATH.get(request.path.rstrip("/")) if is_export else None


async def export(request: web.Request, ingest: Ingest, caller: Caller) -> web.Response:
    """Read an export request, and answer once it is committed."""
    if request.content_type not in (_JSON, _PROTOBUF, "application/protobuf"):
        return refusal(request, 415, f"Content-Type must be {_PROTOBUF} or {_JSON}")
    encoding = request.headers.get("Content-Encoding", "").strip().lower()
    if encoding not in ("", "identity", *ENCODINGS):
        return refusal(request, 415, f"Content-Encoding must be one of {', '.join(ENCODINGS)}")
    if (request.content_length or 0) > ingest.max_request_bytes:
        raise ingest.too_large()
    endpoint = _BY_PATH[request.path.rstrip("/")]
    form = request.content_type == _JSON, encoding if encoding in ENCODINGS else None
    with ingest.admit(Request(caller, *form, endpoint.signal)) as held:
        async for chunk in body_chunks(request):
            ingest.receive(held, chunk)
        rejected = await ingest.commit(held)
    metrics.REQUESTS.labels("http", "ok").inc()
    return _reply(request, 200, endpoint.success(rejected))


async def body_chunks(request: web.Request) -> AsyncIterator[bytes]:
    """Yield the body as it arrives. A slow or broken one raises an HTTP error."""
    deadline = time.monotonic() + BODY_SECONDS
    while not request.content.at_eof():
        try:
            async with asyncio.timeout(min(STALL_SECONDS, deadline - time.monotonic())):
                chunk = await request.content.readany()
        except TimeoutError:
            raise web.HTTPRequestTimeout(text="the body arrived too slowly") from None
        # aiohttp raises RuntimeError if the client left before the first read.
        except (ConnectionError, RuntimeError, HttpProcessingError, web.RequestPayloadError):
            raise web.HTTPBadRequest(text="the body was cut short or badly framed") from None
        yield chunk


def failure(request: web.Request, error: Exception, message: str) -> web.Response:
    """Return the OTLP response for one of `answers.REFUSALS`."""
    answer = answers.answer_to(error)
    response = refusal(request, answer.http, message, answer.grpc, answer.outcome)
    if isinstance(error, Unavailable):
        response.headers["Retry-After"] = str(RETRY_SECONDS)
    return response


def refusal(
    request: web.Request,
    status: int,
    message: str,
    code: int = code_pb2.INVALID_ARGUMENT,
    outcome: str = "bad_request",
) -> web.Response:
    metrics.REQUESTS.labels("http", outcome).inc()
    return _reply(request, status, answers.status_message(code, message))


def unavailable_response(reason: str) -> bytes:
    """Return a whole 503 response, for a connection that the server will not take."""
    body = json.dumps({"code": code_pb2.UNAVAILABLE, "message": reason})
    return (
        f"HTTP/1.1 503 Service Unavailable\r\nRetry-After: {RETRY_SECONDS}\r\nConnection: close\r\n"
        f"Content-Type: {_JSON}\r\nContent-Length: {len(body)}\r\n\r\n{body}"
    ).encode()


def _reply(request: web.Request, status: int, message: Message) -> web.Response:
    """Answer in the request's own format, JSON or protobuf."""
    if request.content_type == _JSON:
        body = json_format.MessageToJson(message, indent=None).encode()
        return web.Response(status=status, body=body, content_type=_JSON)
    return web.Response(status=status, body=message.SerializeToString(), content_type=_PROTOBUF)
