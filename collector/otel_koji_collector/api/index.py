"""Every route. A new group of routes is a module with `routes`, and a name in this list."""

from otel_koji_collector import web
from otel_koji_collector.api import operation, runs, stats

ROUTES = [route for module in (operation, runs, stats, web) for route in module.routes]
