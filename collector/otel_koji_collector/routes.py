"""Every route. A new group of routes is a module with `routes`, and a name in this list."""

from otel_koji_collector import web
from otel_koji_collector.api import (
    announcements,
    call_records,
    changes,
    erase,
    kaizen,
    kaizen_tasks,
    openapi,
    operation,
    runs,
    savings,
    stats,
    tracellm,
)

_GROUPS = (
    *(operation, openapi, runs, stats, changes, savings, erase),
    *(call_records, tracellm, announcements, kaizen, kaizen_tasks, web),
)
ROUTES = [route for group in _GROUPS for route in group.routes]
