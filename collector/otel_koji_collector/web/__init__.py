"""The dashboard."""

from otel_koji_collector.api.routing import Routes

routes = Routes()
