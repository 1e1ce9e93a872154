"""Kaizen's tasks and feedback."""

import re
from typing import Annotated

from msgspec import Meta, Struct

from otel_koji.formats import Row
from otel_koji.formats.kaizen import task_id
from otel_koji.store.kaizen import feedback, tasks
from otel_koji.store.kaizen.tasks import DEFAULT_THRESHOLD, Task
from otel_koji.times import now_ms
from otel_koji_collector.api import shapes
from otel_koji_collector.api.posted_text import screen_content, screen_label, screen_object
from otel_koji_collector.api.routing import ApiError, Ask, Routes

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
    limit: Annotated[int, Meta(ge=1, description=f"More than {MAX_LIMIT} means that many")] = 100
    offset: Annotated[int, Meta(ge=0, le=10**15)] = 0

    @property
    def size(self) -> int:
        return min(self.limit, MAX_LIMIT)


class TaskPageQuery(PageQuery):
    task_id: TaskReference | None = None


class NewTask(Struct):
    name: Name
    feedback_threshold: Annotated[int, Meta(ge=0, le=10**9)] = DEFAULT_THRESHOLD


class NewFeedback(Struct):
    """It needs task_id or task_name. Other fields are ignored, and are never stored."""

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
def create_task(ask: Ask) -> Row:
    """Create a task."""
    name = screen_label(ask.body.name, ask.store.settings)
    task = Task(name, ask.body.feedback_threshold, now_ms())
    with ask.store.database.write() as session:
        is_new = tasks.find(session, ask.caller, task_id(name)) is None
        is_new = is_new and tasks.keep(session, ask.caller, task)
    if not is_new:
        raise ApiError(409, f"body name: there is a task {name!r} already")
    return task.record


@routes.add(
    "GET", "/api/v1/tasks", query=PageQuery, invalid_status=422, responses={200: list[shapes.Task]}
)
def list_tasks(ask: Ask) -> list[Row]:
    """The tasks that were created, and one for each agent; newest first."""
    with ask.store.database.read() as session:
        found = tasks.every(session, ask.caller)
    return [task.record for task in found[ask.query.offset :][: ask.query.size]]


@routes.add("GET", "/api/v1/tasks/{id}", responses={200: shapes.Task})
def get_task(ask: Ask) -> Row:
    """One task, by its UUID or its name."""
    if task := task_named(ask, ask.path["id"]):
        return task.record
    raise ApiError(404, f"no task has the id {ask.path['id'][:100]!r}")


@routes.add(
    "POST",
    "/api/v1/feedback",
    body=NewFeedback,
    status=201,
    invalid_status=422,
    responses={201: shapes.Feedback, 404: NO_SUCH_TASK},
)
def create_feedback(ask: Ask) -> Row:
    """Add a feedback entry that comes from no trace. A new task name creates the task."""
    body: NewFeedback = ask.body
    settings = ask.store.settings
    if (reference := body.task_id or body.task_name) is None:
        raise ApiError(422, "body task_id: give this or task_name")
    task = task_to_post_to(ask, reference)
    fields = {
        "inputs": screen_object(body.inputs, settings)[0],
        "output": screen_content(body.output, settings),
        "score": body.score,
        "source": screen_label(body.source or "sdk", settings),
        "metadata": screen_object(body.metadata, settings)[0],
    }
    with ask.store.database.write() as session:
        return feedback.post(session, ask.caller, task.name, fields)


@routes.add(
    "GET",
    "/api/v1/feedback",
    query=TaskPageQuery,
    invalid_status=422,
    responses={200: list[shapes.Feedback]},
)
def list_feedback(ask: Ask) -> list[Row]:
    """An entry for each scored call or run, and the posted entries; newest first."""
    query: TaskPageQuery = ask.query
    task = task_named(ask, query.task_id) if query.task_id else None
    if query.task_id and task is None:
        return []
    chosen = feedback.FeedbackFilter(task.name if task else None)
    with ask.store.database.read() as session:
        keys = feedback.keys(session, ask.caller, chosen, query.size, query.offset)
        return feedback.load(session, keys, ask.store.settings)


def task_named(ask: Ask, reference: str) -> Task | None:
    """By its UUID, else by its name, which may look like one."""
    with ask.store.database.read() as session:
        if _is_uuid(reference) and (task := tasks.find(session, ask.caller, reference.lower())):
            return task
        return tasks.find(session, ask.caller, task_id(screen_label(reference, ask.store.settings)))


def task_to_post_to(ask: Ask, reference: str) -> Task:
    """Kaizen's SDK sends a name where the UUID belongs, and expects a new name to be accepted."""
    task = task_named(ask, reference)
    if task is None and _is_uuid(reference):
        raise ApiError(404, f"body task_id: no task has the id {reference}")
    task = task or Task(screen_label(reference, ask.store.settings), DEFAULT_THRESHOLD, now_ms())
    with ask.store.database.read() as session:
        is_kept = tasks.kept(session, ask.caller, task_id(task.name))
    if not is_kept:  # or the poster's UUID would lapse when the agent's last run is pruned
        with ask.store.database.write() as session:
            tasks.keep(session, ask.caller, task)
    return task


def _is_uuid(text: str) -> bool:
    return bool(_UUID.fullmatch(text.lower()))
