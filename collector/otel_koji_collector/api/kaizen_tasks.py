"""Kaizen's routes for tasks and feedback."""

import re
from typing import Annotated

from msgspec import Meta, Struct

from otel_koji.formats import Row
from otel_koji.formats.kaizen import task_id
from otel_koji.store.kaizen.caller_view import CallerView
from otel_koji.store.kaizen.tasks import DEFAULT_THRESHOLD, Task
from otel_koji.times import now_ms
from otel_koji_collector.api import shapes
from otel_koji_collector.api.posted_text import screen_content, screen_label, screen_object
from otel_koji_collector.api.routing import ApiError, ApiRequest, Routes

routes = Routes()

MAX_LIMIT = 1000
NO_SUCH_TASK = "task_id is a UUID that no task has"

Name = Annotated[str, Meta(min_length=1, max_length=255)]
TaskReference = Annotated[
    str, Meta(min_length=1, max_length=255, description="A task's UUID, or its name")
]
Scorer = Annotated[str, Meta(max_length=255)]
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")


class PageQuery(Struct):
    limit: Annotated[int, Meta(ge=1, description=f"At most {MAX_LIMIT} are returned")] = 100
    offset: Annotated[int, Meta(ge=0, le=10**15)] = 0

    @property
    def size(self) -> int:
        return min(self.limit, MAX_LIMIT)


class TaskPageQuery(PageQuery):
    task_id: TaskReference | None = None


class NewTask(Struct):
    name: Name
    feedback_threshold: Annotated[int, Meta(ge=0, le=10**9)] = DEFAULT_THRESHOLD
    description: Annotated[str, Meta(max_length=10_000)] | None = None


class NewFeedback(Struct):
    """A feedback entry. Give task_id or task_name. Unknown fields are ignored and never stored."""

    task_id: TaskReference | None = None
    task_name: Name | None = None
    inputs: shapes.Object | None = None
    output: str | None = None
    score: shapes.Quality | None = None
    source: Scorer | None = None
    metadata: shapes.Object | None = None


@routes.add(
    "POST",
    "/api/v1/tasks",
    body=NewTask,
    status=201,
    invalid_status=422,
    responses={201: shapes.Task, 409: "A task or an agent has this name already"},
)
def create_task(request: ApiRequest) -> Row:
    """Create a task."""
    body: NewTask = request.body
    name = screen_label(body.name, request.store.settings)
    description = body.description and screen_label(body.description, request.store.settings)
    task = Task(name, body.feedback_threshold, now_ms(), description)
    if not view_of(request).create_task(task):
        raise ApiError(409, f"body name: there is a task {name!r} already")
    return task.record(feedback_count=0)


@routes.add(
    "GET", "/api/v1/tasks", query=PageQuery, invalid_status=422, responses={200: list[shapes.Task]}
)
def list_tasks(request: ApiRequest) -> list[Row]:
    """List the tasks, newest first: those that were created, and one for each agent."""
    return view_of(request).task_records(request.query.size, request.query.offset)


@routes.add("GET", "/api/v1/tasks/{id}", responses={200: shapes.Task})
def get_task(request: ApiRequest) -> Row:
    """Get one task, by its UUID or its name."""
    if task := task_named(request, request.path["id"]):
        return view_of(request).task_record(task)
    raise ApiError(404, f"no task has the id {request.path['id'][:100]!r}")


@routes.add(
    "POST",
    "/api/v1/feedback",
    body=NewFeedback,
    status=201,
    invalid_status=422,
    responses={201: shapes.Feedback, 404: NO_SUCH_TASK},
)
def create_feedback(request: ApiRequest) -> Row:
    """Add a feedback entry that comes from no trace. A new task name creates the task."""
    body: NewFeedback = request.body
    settings = request.store.settings
    if (reference := body.task_id or body.task_name) is None:
        raise ApiError(422, "body task_id: give this or task_name")
    task = task_to_post_to(request, reference)
    fields = {
        "inputs": screen_object(body.inputs, settings)[0],
        "output": screen_content(body.output, settings),
        "score": body.score,
        "source": screen_label(body.source or "sdk", settings),
        "metadata": screen_object(body.metadata, settings)[0],
    }
    return view_of(request).post_feedback(task.name, fields)


@routes.add(
    "GET",
    "/api/v1/feedback",
    query=TaskPageQuery,
    invalid_status=422,
    responses={200: list[shapes.Feedback]},
)
def list_feedback(request: ApiRequest) -> list[Row]:
    """List feedback, newest first: the posted entries, and one for each scored call or run."""
    query: TaskPageQuery = request.query
    task = task_named(request, query.task_id) if query.task_id else None
    if query.task_id and task is None:
        return []
    return view_of(request).feedback_entries(task.name if task else None, query.size, query.offset)


def view_of(request: ApiRequest) -> CallerView:
    """Return the caller's view of the stored tasks, scores and feedback."""
    return CallerView(request.store.database, request.store.settings, request.caller)


def task_named(request: ApiRequest, reference: str) -> Task | None:
    """Find a task by its UUID, or else by its name. A name may look like a UUID."""
    view = view_of(request)
    if _is_uuid(reference) and (task := view.task(reference.lower())):
        return task
    return view.task(task_id(screen_label(reference, request.store.settings)))


def task_to_post_to(request: ApiRequest, reference: str) -> Task:
    """Return the task that a trace or feedback is posted to. Create it if its name is new.

    Kaizen's SDK sends a name in place of the UUID, and expects a new name to be accepted.
    """
    task = task_named(request, reference)
    if task is None and _is_uuid(reference):
        raise ApiError(404, f"body task_id: no task has the id {reference}")
    task = task or Task(
        screen_label(reference, request.store.settings), DEFAULT_THRESHOLD, now_ms()
    )
    # Save the task even if it only stands for an agent. Otherwise the UUID that the client holds
    # would stop working when the agent's last run is pruned.
    view_of(request).keep_task(task)
    return task


def _is_uuid(text: str) -> bool:
    return bool(_UUID.fullmatch(text.lower()))
