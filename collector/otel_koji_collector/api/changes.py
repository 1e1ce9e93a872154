"""`GET /v1/changes`."""

from msgspec import Struct

from otel_koji_collector.api.parameters import Moment, Text, moment_ms, refuse_unknown
from otel_koji_collector.api.routing import ApiRequest, Routes
from otel_koji_collector.changes.agents import Period, searches_of
from otel_koji_collector.changes.results import Changes

routes = Routes()


class ChangesQuery(Struct):
    agent_id: Text | None = None
    since: Moment | None = None
    until: Moment | None = None

    def period(self) -> Period:
        return Period(moment_ms("since", self.since), moment_ms("until", self.until))


@routes.add("GET", "/v1/changes", query=ChangesQuery, responses={200: Changes})
def changes(request: ApiRequest) -> Changes:
    """What got worse or better in each agent: since when, in which stage, why and for whom.

    The default is the last seven days. A search can take some seconds, and a busy collector may
    answer from an earlier one; `searched_at` says when that was.
    """
    query: ChangesQuery = request.query
    refuse_unknown(request)
    return searches_of(request.store).changes(
        request.store, request.caller, query.period(), query.agent_id
    )
