"""Kaizen's routes that create, score and list traces. A Kaizen trace is one model call."""

import time
from typing import Annotated

from msgspec import Meta, Struct
from msgspec.structs import asdict

from otel_koji import core
from otel_koji.dialects.facts import MAX_COUNT
from otel_koji.errors import Unavailable
from otel_koji.formats import Row, kaizen
from otel_koji.formats.calls import uid_in
from otel_koji.runs.model import Call, Run
from otel_koji.store.state import marks, scores
from otel_koji.times import now_ms
from otel_koji_collector.api import shapes
from otel_koji_collector.api.guard import may_read
from otel_koji_collector.api.kaizen_tasks import (
    NO_SUCH_TASK,
    Scorer,
    TaskPageQuery,
    TaskReference,
    task_named,
    task_to_post_to,
    view_of,
)
from otel_koji_collector.api.posted_text import screen_label, screen_object
from otel_koji_collector.api.routing import ApiError, ApiRequest, Routes
from otel_koji_collector.api.runs import AMBIGUOUS, the_run_named
from otel_koji_collector.service import metrics

routes = Routes()

# The only fields of a scored trace that are returned to a key that may send but not read.
_FIELDS_FOR_SEND_ONLY_KEYS = ("id", "task_id", "created_at")


class NewTrace(Struct):
    task_id: TaskReference
    prompt_text: str | None = None
    response_text: str | None = None
    model: str | None = None
    tokens: Annotated[int, Meta(ge=0, le=MAX_COUNT)] | None = None
    latency_ms: Annotated[float, Meta(ge=0, le=MAX_COUNT)] | None = None
    source_file: str | None = None
    source_variable: str | None = None
    metadata: shapes.Object | None = None


class NewScore(Struct):
    score: shapes.Quality
    scored_by: Scorer | None = "sdk"


@routes.add(
    "POST",
    "/api/v1/traces",
    body=NewTrace,
    status=201,
    invalid_status=422,
    responses={201: shapes.KaizenTrace, 404: NO_SUCH_TASK},
)
def create_trace(request: ApiRequest) -> Row:
    """Record one model call, as a run of one span. A new task name creates the task."""
    if request.services.ingest.draining:
        raise Unavailable("the collector is shutting down")
    settings, posted = request.store.settings, asdict(request.body)
    task = task_to_post_to(request, posted["task_id"])
    # The metadata is masked value by value. Masked as one text, it might no longer be valid JSON.
    posted["metadata"], found = screen_object(posted["metadata"], settings)
    span = kaizen.span_of(task.name, posted, time.time_ns())
    span.pii = found
    spans = core.screen([span], settings, tenant=None)
    metrics.SPANS_STORED.inc(request.store.add(spans, request.caller))
    return kaizen.rows(core.derive(spans, settings)[0])[0]


@routes.add(
    "POST",
    "/api/v1/traces/{id}/score",
    body=NewScore,
    invalid_status=422,
    responses={200: shapes.KaizenTrace, 409: AMBIGUOUS},
)
def score_trace(request: ApiRequest) -> Row:
    """Score a chat call by its UUID, or a whole run by any of its ids. Scoring again overwrites."""
    run, call = _score_target(request, request.path["id"])
    # A run of one span is the same thing as its call. Its score is stored under the run, so that
    # there is one feedback entry whichever id was used.
    if call is None or (len(run.nodes) == 1 and run.status != "running" and not run.incomplete):
        names, record = marks.run_names(run), kaizen.record_of_run(run)
    else:
        names, record = [scores.call_target(call.uid)], kaizen.records(run, [call])[0]
    by = screen_label(request.body.scored_by or "sdk", request.store.settings)
    score = scores.Score(names[0], request.caller.app, request.body.score, by, now_ms())
    view_of(request).score(run, names, score)
    if not may_read(request):
        record = {
            name: record[name] if name in _FIELDS_FOR_SEND_ONLY_KEYS else None for name in record
        }
    return marks.with_score(record, score)


@routes.add(
    "GET",
    "/api/v1/traces",
    query=TaskPageQuery,
    invalid_status=422,
    responses={200: list[shapes.KaizenTrace]},
)
def list_traces(request: ApiRequest) -> list[Row]:
    """List chat calls, newest first, whether they were posted here or sent as spans."""
    query: TaskPageQuery = request.query
    task = task_named(request, query.task_id) if query.task_id else None
    if query.task_id and task is None:
        return []
    return view_of(request).traces(task.name if task else None, query.size, query.offset)


def _score_target(request: ApiRequest, name: str) -> tuple[Run, Call | None]:
    """Find what `name` identifies: a chat call with its run, or a whole run (with no call)."""
    if (uid := uid_in(name)) and (found := view_of(request).chat_call(uid)):
        return found
    if runs := request.store.load([the_run_named(request, name)]):
        return runs[0], None
    raise ApiError(404, f"the run {name[:100]!r} is no longer in the store")
