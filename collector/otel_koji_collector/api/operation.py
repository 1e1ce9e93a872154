"""OTLP intake, health and metrics."""

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from otel_koji_collector.api import otlp, shapes
from otel_koji_collector.api.routing import Ask, Media, Routes, as_json
from otel_koji_collector.service import metrics
from otel_koji_collector.service.health import OK, Health

routes = Routes(otlp.routes)


@routes.add("GET", "/healthz", public=True, responses={200: shapes.Health, 503: shapes.Health})
async def health(ask: Ask) -> web.Response:
    """200 while the store answers and takes spans; else 503."""
    status = await Health(ask.store, ask.services.ingest).status()
    return as_json({"status": status}, 200 if status == OK else 503)


@routes.add("GET", "/metrics", responses={200: Media({"text/plain": None})})
def prometheus_metrics(ask: Ask) -> web.Response:
    """Counters and gauges in Prometheus's text format."""
    headers = {"Content-Type": CONTENT_TYPE_LATEST}
    return web.Response(body=generate_latest(metrics.REGISTRY), headers=headers)
