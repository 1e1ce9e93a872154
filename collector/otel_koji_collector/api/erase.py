"""`POST /v1/erase`: permanently delete the traces of a user, a session or a run."""

from typing import Annotated, TypedDict

from msgspec import Meta, Struct

from otel_koji.store.state.keys import ERASE
from otel_koji.store.write import erasure
from otel_koji.times import timestamp
from otel_koji_collector.api import shapes
from otel_koji_collector.api.routing import ApiError, ApiRequest, Routes

routes = Routes()

Id = Annotated[str, Meta(min_length=1)]
_FIELDS: tuple[erasure.Field, ...] = ("user_id", "session_id", "run_id")


class Erasure(Struct, forbid_unknown_fields=True):
    """A request to erase traces. Give exactly one of the ids."""

    user_id: Id | None = None
    session_id: Id | None = None
    run_id: Id | None = None
    confirm: Annotated[bool, Meta(description="Nothing is erased unless this is true")] = False


class ErasedRun(TypedDict):
    """A run that is erased. It has no text, because a key that may erase may be unable to read."""

    run_id: str
    koji_trace_id: str
    started_at: shapes.Time
    has_the_id: Annotated[bool, Meta(description="False if only another part of the trace has it")]


class Erased(TypedDict):
    """What was erased or, without `confirm`, what would be erased."""

    erased: bool
    runs: list[ErasedRun]
    spans: shapes.Count
    feedback: shapes.Count
    queued: shapes.Count


@routes.add("POST", "/v1/erase", body=Erasure, needs=ERASE, responses={200: Erased})
def erase(request: ApiRequest) -> Erased:
    """List the traces of a user, a session or a run. With `confirm`, delete them permanently."""
    given = [field for field in _FIELDS if getattr(request.body, field) is not None]
    if len(given) != 1:
        raise ApiError(400, f"body: give exactly one of {', '.join(_FIELDS)}")
    matched = erasure.find(
        request.store.database, request.caller, given[0], getattr(request.body, given[0])
    )
    if request.body.confirm:
        erasure.erase(request.store.database, matched, request.store.purge_search)
    runs = [
        ErasedRun(
            run_id=row.run_id,
            koji_trace_id=row.koji_trace_id,
            started_at=timestamp(row.started_ms),
            has_the_id=row.run_id in matched.asked_for,
        )
        for row in matched.runs
    ]
    return Erased(
        erased=request.body.confirm,
        runs=runs,
        spans=matched.spans,
        feedback=len(matched.feedback),
        queued=matched.queued,
    )
