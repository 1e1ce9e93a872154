"""OTLP over gRPC."""

import asyncio
import secrets
import socket
import ssl
import sys
from functools import partial
from typing import Any

import grpc

from otel_koji.compression import sniff
from otel_koji.errors import BadInput, Unavailable
from otel_koji.runs.model import Caller
from otel_koji.store.state.keys import SEND
from otel_koji_collector.receivers import answers, grpc_health, grpc_relay
from otel_koji_collector.receivers.listener import MAX_CONNECTIONS, Listener
from otel_koji_collector.receivers.signals import ENDPOINTS, Endpoint
from otel_koji_collector.service import metrics
from otel_koji_collector.service.access import Access, presented_token
from otel_koji_collector.service.health import Health
from otel_koji_collector.service.ingest import Ingest, Request

_CODES = {code.value[0]: code for code in grpc.StatusCode}
# gRPC shows a message only when it is whole, so memory is bounded by how many are read at once.
_READERS = 8
_WAITERS = 256  # calls that wait for a slot; each may have sent its first 128 KiB
_WAIT_SECONDS = 2  # the longest wait for a slot
_SLOW_SECONDS = 1  # a read that has taken this long may be cancelled for a waiting call
_READ_SECONDS = 15


class _ReadSlots:
    """Lets a few calls read their message at once, and cancels a slow one when another waits.

    Without that, eight stalled senders would shut out all others for `_READ_SECONDS`, which is
    longer than the SDK's exporter retries.
    """

    def __init__(self) -> None:
        self._free = asyncio.Semaphore(_READERS)
        self._began: dict[asyncio.Timeout, float] = {}
        self._calls = 0

    async def read(self, context: Any) -> bytes:
        if self._calls >= _READERS + _WAITERS:
            raise Unavailable("the collector is busy")
        self._calls += 1
        loop = asyncio.get_running_loop()
        timer = (
            loop.call_later(_SLOW_SECONDS, self._cancel_slow_read) if self._free.locked() else None
        )
        try:
            async with asyncio.timeout(_WAIT_SECONDS) as limit, self._free:
                if timer:
                    timer.cancel()
                limit.reschedule(loop.time() + _READ_SECONDS)
                self._began[limit] = loop.time()
                try:
                    body = await context.read()
                finally:
                    self._began.pop(limit, None)
        except TimeoutError:
            raise Unavailable("the collector is busy, or the request arrived too slowly") from None
        finally:
            self._calls -= 1
            if timer:
                timer.cancel()
        if not isinstance(body, bytes):
            raise BadInput("the call carried no message")
        return body

    def _cancel_slow_read(self) -> None:
        now = asyncio.get_running_loop().time()
        slow = [limit for limit, began in self._began.items() if now - began >= _SLOW_SECONDS]
        # Cancel the newest, and never the oldest four, so that senders on a slow link still finish.
        for limit in slow[_READERS // 2 :][-1:]:
            del self._began[limit]
            if not limit.expired():
                limit.reschedule(now)


def make_server(ingest: Ingest, access: Access) -> grpc.aio.Server:
    """Build the server, with the three OTLP services and the health service."""
    exports, probes = _ReadSlots(), _ReadSlots()  # a probe must not wait behind senders

    async def export(endpoint: Endpoint, _: Any, context: Any) -> bytes:
        try:
            token = presented_token(dict(context.invocation_metadata() or ()))
            caller = await access.identify(token, SEND) or Caller()
            with ingest.admit(Request(caller, signal=endpoint.signal)) as request:
                ingest.receive(request, await exports.read(context))
                request.encoding = _encoding(request.chunks[0])
                rejected = await ingest.commit(request)
        except answers.REFUSALS as error:
            # gRPC keeps the error in a cycle, and its traceback would keep the body with it.
            await _abort(
                context, error.with_traceback(None), answers.public_message(error, access.store)
            )
        metrics.REQUESTS.labels("grpc", "ok").inc()
        return endpoint.success(rejected).SerializeToString()

    async def read_a_probe(context: Any) -> bytes:
        try:
            return await probes.read(context)
        except answers.REFUSALS as error:
            await _abort(context, error.with_traceback(None), str(error))
            raise

    server = grpc.aio.server(
        options=[
            ("grpc.max_receive_message_length", ingest.max_request_bytes),
            # We inflate, not gRPC: it has no zstd, and the limit must hold while inflating.
            ("grpc.per_message_decompression", 0),
            # A waiting call may send 128 KiB. Left to probe, gRPC would allow it megabytes.
            ("grpc.http2.bdp_probe", 0),
            ("grpc.http2.lookahead_bytes", 2**17),
            ("grpc.http2.max_frame_size", 2**20),
            ("grpc.so_reuseport", 0),
            ("grpc.server_handshake_timeout_ms", 10_000),
            ("grpc.max_connection_idle_ms", 300_000),
            ("grpc.max_concurrent_streams", 64),
            # Between these two, gRPC would refuse calls at random.
            ("grpc.max_metadata_size", answers.MAX_HEADER_BYTES),
            ("grpc.absolute_max_metadata_size", answers.MAX_HEADER_BYTES + 1),
            # A client may send keepalive pings at any pace, between calls too.
            ("grpc.keepalive_permit_without_calls", 1),
            ("grpc.http2.max_ping_strikes", 0),
        ]
    )
    # Export is declared as streaming, which looks the same on the wire as a unary call. grpcio then
    # reads the message only when asked to, after the key and the memory limit have been checked.
    handlers = [grpc_health.handlers(Health(access.store, ingest), read_a_probe)]
    for endpoint in ENDPOINTS:
        method: Any = grpc.stream_unary_rpc_method_handler(partial(export, endpoint))
        handlers.append(
            grpc.method_handlers_generic_handler(endpoint.grpc_service, {"Export": method})
        )
    server.add_generic_rpc_handlers(handlers)
    return server


async def start(
    server: grpc.aio.Server,
    bound: socket.socket,
    tls: ssl.SSLContext | None,
    max_connections: int = MAX_CONNECTIONS,
) -> Listener:
    """Start grpcio on a private address, with the relay on `bound` in front of it.

    A connection beyond the limit is closed, which a gRPC client reports as UNAVAILABLE.
    """
    if sys.platform == "linux":  # an abstract socket leaves no file behind after a crash
        name = f"otel-koji-{secrets.token_hex(16)}"
        server.add_insecure_port(f"unix-abstract:{name}")
        relay = grpc_relay.relay_to(socket.AF_UNIX, f"\0{name}")
    else:
        port = server.add_insecure_port("127.0.0.1:0")
        relay = grpc_relay.relay_to(socket.AF_INET, ("127.0.0.1", port))
    await server.start()
    return Listener("grpc", bound, tls, max_connections, relay)


def _encoding(body: bytes) -> str | None:
    """Detect the compression from the first bytes, since grpcio hides the encoding header."""
    is_zlib = body[:1] == b"\x78" and int.from_bytes(body[:2]) % 31 == 0
    return "deflate" if is_zlib else sniff(body)


async def _abort(context: Any, error: Exception, message: str) -> None:
    answer = answers.answer_to(error)
    metrics.REQUESTS.labels("grpc", answer.outcome).inc()
    status = answers.status_message(answer.grpc, message)
    trailers = [("grpc-status-details-bin", status.SerializeToString())]
    if isinstance(error, Unavailable):
        # otelcol reads the delay from the status's details, Python's exporter from this trailer.
        trailers.append(("google.rpc.retryinfo-bin", answers.RETRY_INFO.SerializeToString()))
    await context.abort(_CODES[answer.grpc], status.message, tuple(trailers))
