"""OTLP intake, health and metrics."""

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from otel_koji.errors import Unavailable
from otel_koji_collector import metrics
from otel_koji_collector.api.routing import Ask, Routes, as_json
from otel_koji_collector.receivers import over_http

routes = Routes()


@routes.add("POST", over_http.PATH)
async def export_spans(ask: Ask) -> web.Response:
    """Take an OTLP request, as protobuf or JSON. The answer comes after the commit."""
    return await over_http.export(ask.request, ask.services.ingest, ask.caller)


@routes.add("GET", "/healthz", public=True)
def health(ask: Ask) -> web.Response:
    """200 while the store answers and takes spans; else 503."""
    ingest = ask.services.ingest
    try:
        ask.store.keys.exist()
        status = "draining" if ingest.draining else "refusing" if ingest.is_failing else "ok"
    except Unavailable:
        status = "store unavailable"  # the cause is in the log: this route needs no key
    return as_json({"status": status}, 200 if status == "ok" else 503)


@routes.add("GET", "/metrics")
def prometheus_metrics(ask: Ask) -> web.Response:
    """Counters and gauges in Prometheus's text format."""
    headers = {"Content-Type": CONTENT_TYPE_LATEST}
    return web.Response(body=generate_latest(metrics.REGISTRY), headers=headers)
