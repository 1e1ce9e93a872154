"""`POST /v1/traces`."""

import asyncio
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
from otel_koji_collector.service import metrics
from otel_koji_collector.service.ingest import RETRY_SECONDS, Ingest, Request

PATH = "/v1/traces"
STALL_SECONDS = 10  # without a byte of the body
BODY_SECONDS = 120  # for all of it

_JSON = "application/json"
_PROTOBUF = "application/x-protobuf"


async def export(request: web.Request, ingest: Ingest, caller: Caller) -> web.Response:
    if request.content_type not in (_JSON, _PROTOBUF, "application/protobuf"):
        return refusal(request, 415, f"Content-Type must be {_PROTOBUF} or {_JSON}")
    encoding = request.headers.get("Content-Encoding", "").strip().lower()
    if encoding not in ("", "identity", *ENCODINGS):
        return refusal(request, 415, f"Content-Encoding must be one of {', '.join(ENCODINGS)}")
    if (request.content_length or 0) > ingest.max_request_bytes:
        raise ingest.too_large()
    is_json = request.content_type == _JSON
    with ingest.admit(
        Request(caller, is_json, encoding if encoding in ENCODINGS else None)
    ) as held:
        async for chunk in body_chunks(request):
            ingest.receive(held, chunk)
        rejected = await ingest.commit(held)
    metrics.REQUESTS.labels("http", "ok").inc()
    return _reply(request, 200, answers.success(rejected))


async def body_chunks(request: web.Request) -> AsyncIterator[bytes]:
    deadline = time.monotonic() + BODY_SECONDS
    while not request.content.at_eof():
        try:
            async with asyncio.timeout(min(STALL_SECONDS, deadline - time.monotonic())):
                chunk = await request.content.readany()
        except TimeoutError:
            raise web.HTTPRequestTimeout(text="the body arrived too slowly") from None
        except (ConnectionError, HttpProcessingError, web.RequestPayloadError):
            raise web.HTTPBadRequest(text="the body was cut short or badly framed") from None
        yield chunk


def failure(request: web.Request, error: Exception) -> web.Response:
    answer = answers.answer_to(error)
    response = refusal(request, answer.http, str(error), answer.grpc, answer.outcome)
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


def _reply(request: web.Request, status: int, message: Message) -> web.Response:
    if request.content_type == _JSON:
        body = json_format.MessageToJson(message, indent=None).encode()
        return web.Response(status=status, body=body, content_type=_JSON)
    return web.Response(status=status, body=message.SerializeToString(), content_type=_PROTOBUF)
