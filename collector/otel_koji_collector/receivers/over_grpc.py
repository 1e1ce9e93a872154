"""OTLP's TraceService over gRPC."""

import asyncio
import secrets
import socket
import ssl
import sys
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import grpc

from otel_koji.compression import sniff
from otel_koji.errors import BadInput, Unavailable
from otel_koji.runs.model import Caller
from otel_koji_collector import metrics
from otel_koji_collector.access import Access, presented_token
from otel_koji_collector.ingest import Ingest, Request
from otel_koji_collector.receivers import answers
from otel_koji_collector.receivers.grpc_relay import Streams, start_relay

_SERVICE = "opentelemetry.proto.collector.trace.v1.TraceService"
_CODES = {code.value[0]: code for code in grpc.StatusCode}
# gRPC shows a message only when it is whole, so memory is bounded by how many are read at once.
_READERS = 8
_TURN_SECONDS = 2
_READ_SECONDS = 15


def make_server(ingest: Ingest, access: Access) -> grpc.aio.Server:
    reading = asyncio.Semaphore(_READERS)

    async def read(context: Any) -> bytes:
        try:
            async with asyncio.timeout(_TURN_SECONDS) as limit, reading:
                limit.reschedule(asyncio.get_running_loop().time() + _READ_SECONDS)
                body = await context.read()
        except TimeoutError:
            raise Unavailable("the collector is busy, or the request arrived too slowly") from None
        if not isinstance(body, bytes):
            raise BadInput("the call carried no message")
        return body

    async def export(_: Any, context: Any) -> bytes:
        try:
            token = presented_token(dict(context.invocation_metadata() or ()))
            caller = await access.identify(token) or Caller()
            with ingest.admit(Request(caller)) as request:
                ingest.receive(request, await read(context))
                request.encoding = _encoding(request.chunks[0])
                rejected = await ingest.commit(request)
        except answers.REFUSALS as error:
            await _abort(context, error)
        metrics.REQUESTS.labels("grpc", "ok").inc()
        return answers.success(rejected).SerializeToString()

    server = grpc.aio.server(
        options=[
            ("grpc.max_receive_message_length", ingest.max_request_bytes),
            # We inflate, not gRPC: it has no zstd, and the limit must hold while inflating.
            ("grpc.per_message_decompression", 0),
            ("grpc.so_reuseport", 0),
            ("grpc.server_handshake_timeout_ms", 10_000),
            ("grpc.max_connection_idle_ms", 300_000),
            ("grpc.max_concurrent_streams", 64),
        ]
    )
    # On the wire a stream of one is a unary call; declared so, the body is read only when allowed.
    methods: dict[str, Any] = {"Export": grpc.stream_unary_rpc_method_handler(export)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(_SERVICE, methods)])
    return server


async def start(
    server: grpc.aio.Server, listener: socket.socket, tls: ssl.SSLContext | None
) -> asyncio.Server:
    """Start grpcio on a private address, with the relay on `listener` in front of it."""
    connect: Callable[[], Awaitable[Streams]]
    if sys.platform == "linux":  # a name outside the file system leaves nothing behind in a crash
        name = f"otel-koji-{secrets.token_hex(16)}"
        server.add_insecure_port(f"unix-abstract:{name}")
        connect = partial(asyncio.open_unix_connection, f"\0{name}")
    else:
        port = server.add_insecure_port("127.0.0.1:0")
        connect = partial(asyncio.open_connection, "127.0.0.1", port)
    await server.start()
    return await start_relay(listener, tls, connect)


def _encoding(body: bytes) -> str | None:
    """gRPC does not pass on its encoding header, but no real request starts as these do."""
    is_zlib = body[:1] == b"\x78" and int.from_bytes(body[:2]) % 31 == 0
    return "deflate" if is_zlib else sniff(body)


async def _abort(context: Any, error: Exception) -> None:
    answer = answers.answer_to(error)
    metrics.REQUESTS.labels("grpc", answer.outcome).inc()
    status = answers.status_message(answer.grpc, str(error))
    trailers = [("grpc-status-details-bin", status.SerializeToString())]
    if isinstance(error, Unavailable):
        # otelcol reads the delay from the status's details, Python's exporter from this trailer.
        trailers.append(("google.rpc.retryinfo-bin", answers.RETRY_INFO.SerializeToString()))
    await context.abort(_CODES[answer.grpc], status.message, tuple(trailers))
