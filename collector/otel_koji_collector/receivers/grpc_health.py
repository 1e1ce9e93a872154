"""`grpc.health.v1`, for Kubernetes' probes and load balancers. Like `/healthz`, it needs no key."""

import asyncio
from collections.abc import AsyncIterator
from typing import Any

import grpc
from google.protobuf.message import DecodeError
from google.protobuf.wrappers_pb2 import StringValue, UInt32Value

from otel_koji_collector.receivers.signals import ENDPOINTS
from otel_koji_collector.service.health import OK, Health

SERVICE = "grpc.health.v1.Health"

# The service's request and response encode as StringValue and UInt32Value do. Using those saves a
# dependency on its generated classes.
_SERVING, _NOT_SERVING, _UNKNOWN = (UInt32Value(value=n).SerializeToString() for n in (1, 2, 3))
_NAMES = {"", *(endpoint.grpc_service for endpoint in ENDPOINTS)}
_MAX_REQUEST_BYTES = 1024
_WATCH_SECONDS = 1


def handlers(health: Health, read: Any) -> grpc.GenericRpcHandler:
    """Return the handlers of Check and Watch. `read` reads a call's message, in bounded memory."""

    async def is_known(context: Any) -> bool:
        try:
            body = await read(context)
            return len(body) <= _MAX_REQUEST_BYTES and StringValue.FromString(body).value in _NAMES
        except DecodeError:
            return False

    async def status() -> bytes:
        return _SERVING if await health.status() == OK else _NOT_SERVING

    async def check(_: Any, context: Any) -> bytes:
        if not await is_known(context):
            await context.abort(grpc.StatusCode.NOT_FOUND, "no service has this name")
        return await status()

    async def watch(_: Any, context: Any) -> AsyncIterator[bytes]:
        known, sent = await is_known(context), None
        while True:
            is_last = health.is_draining  # an open stream would hold up the exit
            if (now := await status() if known else _UNKNOWN) != sent:
                yield (sent := now)
            if is_last:
                return
            await asyncio.sleep(_WATCH_SECONDS)

    methods: dict[str, Any] = {
        "Check": grpc.stream_unary_rpc_method_handler(check),
        "Watch": grpc.stream_stream_rpc_method_handler(watch),
    }
    return grpc.method_handlers_generic_handler(SERVICE, methods)
