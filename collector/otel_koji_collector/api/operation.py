"""OTLP intake, health and metrics."""

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from otel_koji.errors import Unavailable
from otel_koji_collector.api import shapes
from otel_koji_collector.api.routing import Ask, Media, Routes, as_json
from otel_koji_collector.receivers import over_http
from otel_koji_collector.service import metrics
from otel_koji_collector.service.access import ask_store

routes = Routes()

_PROTOBUF = "application/x-protobuf"
_OTLP_ANSWER = Media({"application/json": shapes.Object, _PROTOBUF: None})


@routes.add(
    "POST",
    over_http.PATH,
    takes=Media({"application/json": shapes.OtlpRequest, _PROTOBUF: None}),
    refuses_with=_OTLP_ANSWER,
    responses={
        200: _OTLP_ANSWER,
        400: "The request cannot be read; the google.rpc.Status says why",
        413: "The request is larger than the limit, before or after inflating",
        415: "The content type or encoding is not supported",
    },
)
async def export_spans(ask: Ask) -> web.Response:
    """Take an OTLP request, as protobuf or JSON. The answer comes after the commit."""
    return await over_http.export(ask.request, ask.services.ingest, ask.caller)


@routes.add("GET", "/healthz", public=True, responses={200: shapes.Health, 503: shapes.Health})
async def health(ask: Ask) -> web.Response:
    """200 while the store answers and takes spans; else 503."""
    ingest = ask.services.ingest
    try:
        await ask_store(ask.store.keys.exist)
        status = "draining" if ingest.draining else "refusing" if ingest.is_failing else "ok"
    except Unavailable:
        status = "store unavailable"  # the cause is in the log: this route needs no key
    return as_json({"status": status}, 200 if status == "ok" else 503)


@routes.add("GET", "/metrics", responses={200: Media({"text/plain": None})})
def prometheus_metrics(ask: Ask) -> web.Response:
    """Counters and gauges in Prometheus's text format."""
    headers = {"Content-Type": CONTENT_TYPE_LATEST}
    return web.Response(body=generate_latest(metrics.REGISTRY), headers=headers)
