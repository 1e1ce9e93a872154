"""Kaizen's tasks: each agent that has a run, and each name that was created or posted to."""

from typing import NamedTuple

from otel_koji.formats import Row
from otel_koji.formats.kaizen import NAMELESS_TASK, task_id
from otel_koji.runs.model import Caller
from otel_koji.store.engines.database import Session
from otel_koji.store.queries.selection import Conditions, visible_to
from otel_koji.times import timestamp

DEFAULT_THRESHOLD = 50


class Task(NamedTuple):
    name: str
    feedback_threshold: int
    created_ms: int
    description: str | None = None

    def record(self, feedback_count: int) -> Row:
        return {
            "id": task_id(self.name),
            "name": self.name,
            "description": self.description,
            "feedback_count": feedback_count,
            "feedback_threshold": self.feedback_threshold,
            "created_at": timestamp(self.created_ms),
        }


def every(session: Session, caller: Caller) -> list[Task]:
    """Return the tasks, newest first."""
    by_name = {task.name: task for task in (*_agents(session, caller), *kept(session, caller))}
    return sorted(by_name.values(), key=lambda task: (-task.created_ms, task.name))


def find(session: Session, caller: Caller, wanted_id: str) -> Task | None:
    if found := kept(session, caller, wanted_id):
        return found[-1]
    return next((t for t in _agents(session, caller) if task_id(t.name) == wanted_id), None)


def keep(session: Session, caller: Caller, task: Task) -> bool:
    """Return whether it is new."""
    columns = ("tenant", "id", "app", *Task._fields)
    row = caller.tenant, task_id(task.name), caller.app, *task
    return bool(session.insert("koji_tasks", columns, [row], "ON CONFLICT DO NOTHING RETURNING 1"))


def kept(session: Session, caller: Caller, wanted_id: str | None = None) -> list[Task]:
    """Return the created tasks, newest first. One made for a whole tenant is open to its apps."""
    where = Conditions().equal(tenant=caller.tenant, id=wanted_id)
    where.add("app IN ('', ?)", caller.app or None)
    sql = f"SELECT {', '.join(Task._fields)} FROM koji_tasks WHERE {where} ORDER BY created_ms DESC"
    return [Task(*row) for row in session.run(sql, *where.values)]


def _agents(session: Session, caller: Caller) -> list[Task]:
    where = visible_to(caller)
    sql = f"SELECT agent_id, min(created_ms) FROM koji_profiles WHERE {where} GROUP BY agent_id"
    return [
        Task(agent_id or NAMELESS_TASK, DEFAULT_THRESHOLD, created_ms)
        for agent_id, created_ms in session.run(sql, *where.values)
    ]
