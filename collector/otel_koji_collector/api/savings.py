"""`GET /v1/savings`."""

from typing import Annotated

from msgspec import Meta

from otel_koji.errors import BadInput
from otel_koji_collector.api.routing import ApiRequest, Routes
from otel_koji_collector.api.runs import RunsQuery, read_filter
from otel_koji_collector.savings import stored
from otel_koji_collector.savings.report import Savings

routes = Routes()


class SavingsQuery(RunsQuery):
    limit: Annotated[int, Meta(ge=1, le=5000, description="How many runs to read")] = stored.NEWEST


@routes.add("GET", "/v1/savings", query=SavingsQuery, responses={200: Savings})
def savings(request: ApiRequest) -> Savings:
    """Where the cost of the matching runs came from, and the changes that would lower it.

    It takes the filters of /v1/traces and reads the runs' spans, which can take some seconds.
    """
    query: SavingsQuery = request.query
    if query.cursor:
        raise BadInput("parameter cursor: this route has no pages; use limit, since and until")
    return stored.of_store(
        request.store, request.caller, read_filter(request), query.limit, query.sort
    )
