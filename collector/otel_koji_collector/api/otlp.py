"""The routes that receive OTLP traces, logs and metrics over HTTP."""

from collections.abc import Callable
from typing import Any

from aiohttp import web

from otel_koji_collector.api import shapes
from otel_koji_collector.api.routing import ApiRequest, Media, Routes
from otel_koji_collector.receivers import over_http, signals

routes = Routes()

_PROTOBUF = "application/x-protobuf"
_ANSWER = Media({"application/json": shapes.Object, _PROTOBUF: None})


def _route(endpoint: signals.Endpoint, shape: Any) -> Callable[..., Any]:
    return routes.add(
        "POST",
        endpoint.path,
        takes=Media({"application/json": shape, _PROTOBUF: None}),
        refuses_with=_ANSWER,
        responses={
            200: _ANSWER,
            400: "The request cannot be read; the google.rpc.Status says why",
            413: "The request is larger than the limit, before or after decompression",
            415: "The content type or encoding is not supported",
        },
    )


@_route(signals.TRACES, shapes.OtlpRequest)
async def export_spans(request: ApiRequest) -> web.Response:
    """Store the spans of an OTLP request, in protobuf or JSON. The answer follows the commit."""
    return await over_http.export(request.http, request.services.ingest, request.caller)


@_route(signals.LOGS, shapes.Object)
async def export_logs(request: ApiRequest) -> web.Response:
    """Store the OTLP log records that are GenAI events. A partial success counts the others."""
    return await over_http.export(request.http, request.services.ingest, request.caller)


@_route(signals.METRICS, shapes.Object)
async def export_metrics(request: ApiRequest) -> web.Response:
    """Answer OTLP metrics with a partial success. The metrics are counted, but not stored."""
    return await over_http.export(request.http, request.services.ingest, request.caller)
