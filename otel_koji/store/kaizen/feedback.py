"""Feedback for an optimiser: one entry for each scored call or run, and those that were posted."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple
from uuid import uuid4

import msgspec

from otel_koji.formats import Row, kaizen
from otel_koji.formats.details import uuid_of
from otel_koji.runs.model import Caller, Run
from otel_koji.settings import Settings
from otel_koji.spans.values import dump_json
from otel_koji.store.engines.database import Database, Session
from otel_koji.store.queries.call_lists import agent_ids
from otel_koji.store.queries.selection import Conditions, visible_to
from otel_koji.store.records import reading
from otel_koji.store.state import marks, scores
from otel_koji.times import now_ms, timestamp

_A_READ = 100
# A CROSS JOIN makes SQLite begin with the scores, which are few beside the runs.
_SCORED = """
    SELECT r.trace_ref, r.root_id, '' AS uid, r.tenant, r.app, r.agent_id, s.app AS scorer,
        s.scored_ms
    FROM koji_scores s CROSS JOIN koji_runs r INDEXED BY koji_runs_short_id
    WHERE r.koji_trace_id = s.target AND r.tenant = s.tenant AND {tenant}
    UNION ALL
    SELECT r.trace_ref, r.root_id, '', r.tenant, r.app, r.agent_id, s.app, s.scored_ms
    FROM koji_scores s CROSS JOIN koji_traces t CROSS JOIN koji_runs r INDEXED BY koji_runs_trace
    WHERE t.otel_trace_id = substr(s.target, 1, 32) AND t.tenant = s.tenant AND r.trace_ref = t.id
        AND substr(s.target, 33) IN ('', substr(r.root_id || '0000000000000000', 1, 16))
        AND {tenant}
    UNION ALL
    SELECT c.trace_ref, c.root_id, c.uid, c.tenant, c.app, c.agent_id, s.app, s.scored_ms
    FROM koji_scores s CROSS JOIN koji_calls c INDEXED BY koji_calls_uid
    WHERE substr(s.target, 1, 5) = 'call:' AND c.uid = substr(s.target, 6) AND c.tenant = s.tenant
        AND c.kind = 'llm' AND {tenant}
"""


class Key(NamedTuple):
    at_ms: int
    trace_ref: int  # 0 for a posted entry
    root_id: str
    name: str  # a call's uid, "" for a whole run, or a posted entry's id


class FeedbackFilter(NamedTuple):
    task_name: str | None = None
    since_ms: int | None = None  # of the scoring or posting, inclusive
    until_ms: int | None = None  # exclusive


def post(session: Session, caller: Caller, task_name: str, fields: Row) -> Row:
    """Store an entry. Its screened `fields` are inputs, output, score, source and metadata."""
    at_ms = now_ms()
    entry = _entry(str(uuid4()), kaizen.task_id(task_name), at_ms, **fields)
    session.insert(
        "koji_feedback",
        ("id", "tenant", "app", "task_name", "created_ms", "entry"),
        [(entry["id"], caller.tenant, caller.app, task_name, at_ms, dump_json(entry).decode())],
    )
    return entry


def keys(
    session: Session, caller: Caller | None, chosen: FeedbackFilter, limit: int, offset: int = 0
) -> list[Key]:
    """Return a page of entries, newest first."""
    entries, values = _entries(caller, chosen.task_name)
    period = Conditions().add("at_ms >= ?", chosen.since_ms).add("at_ms < ?", chosen.until_ms)
    rows = session.run(
        f"SELECT at_ms, trace_ref, root_id, uid FROM {entries}"
        f" WHERE {period} ORDER BY 1 DESC, 2 DESC, 3 DESC, 4 DESC LIMIT ? OFFSET ?",
        *(*values, *period.values, limit, offset),
    )
    return [Key(*row) for row in rows]


def counts(session: Session, caller: Caller, task_name: str | None = None) -> Counter[str]:
    """Return the number of entries of each task."""
    entries, values = _entries(caller, task_name)
    found = Counter[str]()
    for name, count in session.run(f"SELECT task, count(*) FROM {entries} GROUP BY task", *values):
        found[name or kaizen.NAMELESS_TASK] += count
    return found


def _entries(caller: Caller | None, task_name: str | None) -> tuple[str, list[Any]]:
    """Return a subquery with a row for each entry, and its values."""
    tenant = Conditions().add("s.tenant = ?", caller and caller.tenant)
    scored = visible_to(caller).add("scorer IN ('', app)")
    if task_name is not None:
        scored.add("coalesce(agent_id, '') IN ?", agent_ids(task_name))
    posted = visible_to(caller).equal(task_name=task_name)
    sql = (
        "(SELECT max(scored_ms) AS at_ms, trace_ref, root_id, uid, max(agent_id) AS task"
        f" FROM ({_SCORED.format(tenant=tenant)}) scored WHERE {scored}"
        " GROUP BY trace_ref, root_id, uid UNION ALL"
        f" SELECT created_ms, 0, '', id, task_name FROM koji_feedback WHERE {posted}) entries"
    )
    return sql, [*tenant.values * 3, *scored.values, *posted.values]


def load(session: Session, wanted: Sequence[Key], settings: Settings) -> list[Row]:
    refs = sorted({key.trace_ref for key in wanted} - {0})
    traces = reading.load_traces(session, refs, settings)
    sql = "SELECT id, entry FROM koji_feedback WHERE id IN ?"
    posted = dict(session.run(sql, [key.name for key in wanted if not key.trace_ref]))
    entries = []
    for key in wanted:
        if key.name in posted:
            entries.append(msgspec.json.decode(posted[key.name]))
        elif key.trace_ref in traces and (run := traces[key.trace_ref].runs.get(key.root_id)):
            entries += _from_score(session, run, key.name)
    return entries


def scan(
    database: Database, caller: Caller | None, chosen: FeedbackFilter, settings: Settings
) -> Iterator[Row]:
    """Yield every entry, oldest first, in short reads that block no writer."""
    with database.read() as session:
        wanted = keys(session, caller, chosen, 2**62)[::-1]
    for start in range(0, len(wanted), _A_READ):
        with database.read() as session:
            entries = load(session, wanted[start : start + _A_READ], settings)
        yield from entries


def _from_score(session: Session, run: Run, uid: str) -> list[Row]:
    """Return a score's entry, unless the score or its call was deleted since it was listed."""
    names = [scores.call_target(uid)] if uid else marks.run_names(run)
    score = scores.latest(session, run.caller.tenant, run.caller.app, names)
    if score is None:
        return []
    calls = [call for call in run.calls if call.uid == uid]
    return [
        _entry(
            uuid_of(f"feedback {run.caller.tenant} {names[0]}"),
            trace["task_id"],
            score.scored_ms,
            inputs={"prompt": trace["prompt_text"]},
            output=trace["response_text"],
            score=score.score,
            source=score.scored_by,
            metadata={
                "trace_id": trace["id"],
                "run_id": marks.run_names(run)[0],
                "model": trace["model"],
                "source_file": trace["source_file"],
                "source_variable": trace["source_variable"],
            },
        )
        for trace in (kaizen.records(run, calls) if uid else [kaizen.record_of_run(run)])
    ]


def _entry(name: str, task_id: str, at_ms: int, metadata: Row | None, **fields: Any) -> Row:
    return {
        "id": name,
        "task_id": task_id,
        **fields,
        "metadata": metadata,
        "metadata_": metadata,
        "created_at": timestamp(at_ms),
    }
