"""The routes that list, get and soft-delete call records. A record describes one model call."""

from typing import Literal

from msgspec import Struct

from otel_koji.errors import BadInput
from otel_koji.formats import Row
from otel_koji.formats.calls import record_id, uid_in
from otel_koji.store.queries.call_lists import CallFilter
from otel_koji_collector.api import shapes
from otel_koji_collector.api.parameters import Limit, Moment, Text, moment_ms
from otel_koji_collector.api.routing import ApiError, ApiRequest, Routes

routes = Routes()

_PATH = "/api/v1/telemetry/traces"


class CallsQuery(Struct):
    """The query parameters that filter and page the list of call records."""

    agent_id: Text | None = None
    agent_run_id: Text | None = None
    user_id: Text | None = None
    model: Text | None = None
    provider: Text | None = None
    span_kind: Literal["llm", "embedding"] | None = None
    finish_reason: shapes.FinishReason | None = None
    episode_id: Text | None = None
    cache_hit: bool | None = None
    since: Moment | None = None
    until: Moment | None = None
    include_deleted: bool = False
    limit: Limit = 50
    cursor: Text | None = None

    def chosen(self) -> CallFilter:
        """Return the store's filter for these parameters."""
        before_uid = self.cursor and uid_in(self.cursor)
        if self.cursor and not before_uid:
            raise BadInput("parameter cursor: must be a next_cursor from an earlier page")
        return CallFilter(
            agent_id=self.agent_id,
            run=self.agent_run_id,
            user_id=self.user_id,
            model=self.model,
            provider=self.provider,
            kind=self.span_kind,
            finish_reason=self.finish_reason,
            episode_id=self.episode_id,
            cache_hit=self.cache_hit,
            since_ms=moment_ms("since", self.since),
            until_ms=moment_ms("until", self.until),
            before_uid=before_uid,
            include_deleted=self.include_deleted,
        )


@routes.add("GET", _PATH, query=CallsQuery, responses={200: shapes.CallPage})
def list_call_records(request: ApiRequest) -> Row:
    """List call records, newest first."""
    query: CallsQuery = request.query
    items, last_uid = request.store.call_records(request.caller, query.chosen(), query.limit)
    return {"items": items, "next_cursor": last_uid and record_id(last_uid)}


@routes.add("GET", _PATH + "/{id}", responses={200: shapes.CallRecord})
def get_call_record(request: ApiRequest) -> Row:
    """Get one call record, even if it was soft-deleted."""
    name = request.path["id"]
    uid = uid_in(name)
    if uid and (found := request.store.call_records(request.caller, CallFilter(uid=uid), 1)[0]):
        return found[0]
    raise ApiError(404, f"no call record has the id {name[:100]!r}")


@routes.add("DELETE", _PATH + "/{id}", responses={200: shapes.CallRecord})
def delete_call_record(request: ApiRequest) -> Row:
    """Hide a record from default lists. Its spans stay, and it still counts in totals."""
    uid = uid_in(get_call_record(request)["id"])
    assert uid is not None
    request.store.soft_delete(request.caller, uid)
    return get_call_record(request)
