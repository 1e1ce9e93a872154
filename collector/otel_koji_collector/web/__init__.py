"""The dashboard. Its routes, all under /ui but for the page itself, are not promised API."""

from otel_koji_collector.web import (
    comparing,
    conversation,
    overview,
    pages,
    run_detail,
    run_list,
    spending,
    stage_detail,
)

routes = [
    route
    for module in (
        pages,
        run_list,
        run_detail,
        overview,
        spending,
        conversation,
        stage_detail,
        comparing,
    )
    for route in module.routes
]
