"""The routes that every collector serves: OTLP, the health check and Prometheus metrics."""

import socket

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from otel_koji.errors import Unavailable
from otel_koji_collector.api import otlp, shapes
from otel_koji_collector.api.routing import ApiRequest, Media, Routes, as_json
from otel_koji_collector.service import metrics, throttled_log
from otel_koji_collector.service.health import OK, Health
from otel_koji_collector.service.pipeline_metrics import PipelineMetrics

routes = Routes(otlp.routes)

_ADDRESSES: dict[int, str] = {}


@routes.add("GET", "/healthz", public=True, responses={200: shapes.Health, 503: shapes.Health})
async def health(request: ApiRequest) -> web.Response:
    """Answer 200 while the store responds and accepts spans, and 503 otherwise."""
    status = await Health(request.store, request.services.ingest).status()
    return as_json({"status": status}, 200 if status == OK else 503)


@routes.add("GET", "/metrics", responses={200: Media({"text/plain": None})})
def prometheus_metrics(request: ApiRequest) -> web.Response:
    """Get the metrics of the collector and of the caller's runs, in Prometheus's text format."""
    text = generate_latest(metrics.REGISTRY)
    try:
        text += generate_latest(
            PipelineMetrics(request.store.scrape(request.caller, _own_address(request)))
        )
    except Unavailable as error:  # still answer: the collector's own metrics matter most now
        throttled_log.warn("/metrics leaves out the figures of runs", error)
    return web.Response(body=text, headers={"Content-Type": CONTENT_TYPE_LATEST})


def _own_address(request: ApiRequest) -> str:
    """Return a name that identifies this collector and stays the same after a restart."""
    host, port, *_ = request.http.get_extra_info("sockname") or ("", 0)
    # A collector that listens on every interface is reached at several addresses. The first one
    # seen is kept, so that the name does not change.
    return _ADDRESSES.setdefault(port, f"{socket.gethostname()} {host} {port}")
