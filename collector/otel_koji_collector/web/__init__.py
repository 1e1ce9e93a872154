"""The dashboard. Its routes, all under /ui but for the page itself, are not promised API."""

from otel_koji_collector.web import comparing, overview, pages, run_detail, run_list

routes = [
    route
    for module in (pages, run_list, run_detail, overview, comparing)
    for route in module.routes
]
