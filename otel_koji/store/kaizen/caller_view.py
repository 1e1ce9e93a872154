"""What Kaizen's routes ask of the store, each in one transaction."""

from typing import NamedTuple

from otel_koji.dialects.facts import LLM
from otel_koji.formats import Row
from otel_koji.formats.kaizen import task_id
from otel_koji.runs.model import Call, Caller, Run
from otel_koji.settings import Settings
from otel_koji.store.engines.database import Database
from otel_koji.store.kaizen import feedback, tasks
from otel_koji.store.kaizen.tasks import Task
from otel_koji.store.queries import call_lists
from otel_koji.store.queries.call_lists import CallFilter
from otel_koji.store.state import marks, scores


class CallerView(NamedTuple):
    """The store as one caller sees it."""

    database: Database
    settings: Settings
    caller: Caller

    def create_task(self, task: Task) -> bool:
        """Create a task. Return False if a task or an agent has its name already."""
        with self.database.write() as session:
            is_new = tasks.find(session, self.caller, task_id(task.name)) is None
            return is_new and tasks.keep(session, self.caller, task)

    def keep_task(self, task: Task) -> None:
        with self.database.read() as session:
            is_kept = tasks.kept(session, self.caller, task_id(task.name))
        if not is_kept:
            with self.database.write() as session:
                tasks.keep(session, self.caller, task)

    def task(self, wanted_id: str) -> Task | None:
        with self.database.read() as session:
            return tasks.find(session, self.caller, wanted_id)

    def task_record(self, task: Task) -> Row:
        with self.database.read() as session:
            return task.record(feedback.counts(session, self.caller, task.name)[task.name])

    def task_records(self, limit: int, offset: int) -> list[Row]:
        with self.database.read() as session:
            found = tasks.every(session, self.caller)[offset:][:limit]
            counts = feedback.counts(session, self.caller)
        return [task.record(counts[task.name]) for task in found]

    def post_feedback(self, task_name: str, fields: Row) -> Row:
        with self.database.write() as session:
            return feedback.post(session, self.caller, task_name, fields)

    def feedback_entries(self, task_name: str | None, limit: int, offset: int) -> list[Row]:
        chosen = feedback.FeedbackFilter(task_name)
        with self.database.read() as session:
            keys = feedback.keys(session, self.caller, chosen, limit, offset)
            return feedback.load(session, keys, self.settings)

    def traces(self, task_name: str | None, limit: int, offset: int) -> list[Row]:
        chosen = CallFilter(kind=LLM, agent_id=task_name)
        with self.database.read() as session:
            keys = call_lists.keys(session, self.caller, chosen, limit, offset)
            return marks.kaizen_traces(session, call_lists.load(session, keys, self.settings))

    def chat_call(self, uid: str) -> tuple[Run, Call] | None:
        with self.database.read() as session:
            keys = call_lists.keys(session, self.caller, CallFilter(uid=uid, kind=LLM), 1)
            return next(iter(call_lists.load(session, keys, self.settings)), None)

    def score(self, run: Run, names: list[str], score: scores.Score) -> None:
        with self.database.write() as session:
            scores.overwrite(session, self.caller.tenant, run.caller.app, names, score)
