"""Remove a user, a session or a run for good.

Whole traces go: a span above or beside a run, such as its request, may hold the same text.
"""

import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Literal

import msgspec

from otel_koji import attributes as koji
from otel_koji.dialects.identity import read_identity
from otel_koji.errors import BadInput, Unavailable
from otel_koji.runs.model import Caller
from otel_koji.spans import evaluations
from otel_koji.spans.record import Span
from otel_koji.spans.values import dump_json, parse_object
from otel_koji.store.engines.database import Database, Session
from otel_koji.store.queries.selection import RunFilter, matching, visible_to
from otel_koji.store.records import counters, fragments
from otel_koji.store.records.rows import RUN_COLUMNS, RunRow
from otel_koji.store.state import scores
from otel_koji.store.write.retention import delete_traces
from otel_koji.store.write.writing import Writing
from otel_koji.times import now_ms

Field = Literal["user_id", "session_id", "run_id"]

_STEP = 200  # traces a transaction, so that ingest gets its turns
_STEP_BYTES = 2**24
_MAX_ID = 256  # a longer one is stored cut short
_WITHOUT_A_RUN = "NOT EXISTS (SELECT 1 FROM koji_runs r WHERE r.trace_ref = t.id)"


@dataclass
class Doomed:
    """What an erasure would remove."""

    runs: list[RunRow] = field(default_factory=list)
    asked_for: set[str] = field(default_factory=set)  # run ids; the other runs share their traces
    traces: dict[int, str] = field(default_factory=dict)  # with each one's tenant
    verdicts: list[int] = field(default_factory=list)  # traces that hold only scores of those
    feedback: dict[str, str] = field(default_factory=dict)  # posted entries, with each one's tenant
    user_id: str | None = None  # the user whose alerts are deleted too
    spans: int = 0
    queued: int = 0

    @property
    def tenants(self) -> list[str]:
        return sorted({*self.traces.values(), *self.feedback.values()})


def find(database: Database, caller: Caller | None, by: Field, wanted: str) -> Doomed:
    """Find everything that erasing this user, session or run would remove.

    For a user or a session it reads every span, since a run's row names only the first of each.
    """
    if not wanted.strip():
        raise BadInput("the id to erase is empty")
    doomed, wanted = Doomed(), wanted[:_MAX_ID]
    doomed.user_id = wanted if by == "user_id" else None
    with database.read() as session:
        _find_by_rows(session, caller, by, wanted, doomed)
    judged: list[tuple[int, str, set[str]]] = []
    for ref, tenant, spans in _traces(database, caller, by, wanted):
        if by != "run_id" and any(_identity(span, by) == wanted for span in spans):
            doomed.traces[ref] = tenant
        elif all(koji.LOG in s.attributes or koji.SCORE_TARGET in s.attributes for s in spans):
            judged.append((ref, tenant, set(_judged_by(spans))))

    with database.read() as session:
        refs = list(doomed.traces)
        sql = f"SELECT {RUN_COLUMNS} FROM koji_runs WHERE trace_ref IN ? ORDER BY started_ms, id"
        doomed.runs = [RunRow(*row) for row in session.run(sql, refs)]
        names = _names(session, doomed)
        doomed.verdicts = [
            ref
            for ref, tenant, targets in judged
            if ref not in doomed.traces and not targets.isdisjoint(names.get(tenant, ()))
        ]
        doomed.feedback = dict(_feedback(session, caller, by, wanted, names))
        refs += doomed.verdicts
        sql = "SELECT coalesce(sum(span_count), 0) FROM koji_traces WHERE id IN ?"
        doomed.spans = int(session.value(sql, refs))
        for table in ("koji_outbox", "koji_set_aside"):
            sql = f"SELECT count(*) FROM {table} WHERE trace_ref IN ?"
            doomed.queued += session.value(sql, refs)
    return doomed


def erase(database: Database, doomed: Doomed, purge_search: Callable[[], None]) -> None:
    """Delete what `find` found, then remove its bytes from the store's files.

    If it is interrupted, finding and erasing again completes it, even when nothing is found.
    """
    with database.write() as session:
        session.run("DELETE FROM koji_feedback WHERE id IN ?", list(doomed.feedback))
    refs = [*doomed.verdicts, *doomed.traces]  # verdicts first: they are found through the rest
    for start in range(0, len(refs), _STEP):
        with database.write() as session:
            locked = session.run(
                "SELECT id FROM koji_traces WHERE id IN ?"
                f" ORDER BY otel_trace_id, tenant {database.row_lock}",  # as ingest locks them
                refs[start : start + _STEP],
            )
            writing = Writing(session, now_ms())
            delete_traces(session, writing, [ref for (ref,) in locked])
            writing.finish()
        time.sleep(0.001)
    try:
        purge_search()
        with database.write() as session:  # after the roll-up, which could recreate these
            for tenant in doomed.tenants:
                counters.drop_unused(session, tenant)
            if doomed.user_id:
                _drop_alerts(session, doomed.tenants, doomed.user_id)
        database.wipe()
    except Unavailable as error:
        raise Unavailable(
            f"{error}. The rows were deleted, but their data may still be on disk. Run erase again"
        ) from None


def _drop_alerts(session: Session, tenants: list[str], user_id: str) -> None:
    """Delete the alerts and unsent messages that name the user, since they outlive the runs."""
    session.run("DELETE FROM koji_alerts WHERE tenant IN ? AND subject = ?", tenants, user_id)
    for message_id, body in session.run("SELECT id, body FROM koji_alert_messages"):
        alert = parse_object(body).get("alert", {})
        if alert.get("subject") == user_id and alert.get("tenant") in tenants:
            session.run("DELETE FROM koji_alert_messages WHERE id = ?", message_id)


def _find_by_rows(
    session: Session, caller: Caller | None, by: Field, wanted: str, doomed: Doomed
) -> None:
    if by == "run_id":
        where = matching(session, caller, RunFilter(id=wanted))
        whole = visible_to(caller).equal(otel_trace_id=wanted.strip().lower())
        sql = f"SELECT id, tenant FROM koji_traces WHERE {whole}"
        doomed.traces.update(session.run(sql, *whole.values))
    else:
        where = visible_to(caller).equal(**{by: wanted})
    sql = f"SELECT {RUN_COLUMNS} FROM koji_runs WHERE {where} ORDER BY id"
    rows = [RunRow(*row) for row in session.run(sql, *where.values)]
    doomed.asked_for = {row.run_id for row in rows}
    doomed.traces.update((row.trace_ref, row.tenant) for row in rows)
    if by == "run_id" and len({row.otel_trace_id for row in rows}) > 1:
        choices = ", ".join(row.run_id for row in rows[:10])
        raise BadInput(f"the id {wanted[:100]!r} names several runs; use one of {choices}")


def _traces(
    database: Database, caller: Caller | None, by: Field, wanted: str
) -> Iterator[tuple[int, str, list[Span]]]:
    """Yield the traces that may hold the id or a score, in short reads that block no writer."""
    needles = [koji.SCORE_TARGET.encode(), evaluations.RESULT.encode(), *_spellings(wanted)]
    after, where = 0, visible_to(caller)
    if by == "run_id":
        where.add(_WITHOUT_A_RUN)
    sql = (
        "SELECT id, tenant, (SELECT sum(size) FROM koji_fragments WHERE trace_ref = t.id)"
        f" FROM koji_traces t NOT INDEXED WHERE {where} AND id > ? ORDER BY id LIMIT {_STEP}"
    )
    while True:
        tenants, room = {}, _STEP_BYTES
        with database.read() as session:
            for ref, tenant, size in session.run(sql, *where.values, after):
                if room > 0:
                    tenants[ref], after, room = tenant, ref, room - (size or 0)
            loaded = fragments.load_sound(
                session, fragments.mentioning(session, list(tenants), needles)
            )
        if not tenants:
            return
        yield from ((ref, tenants[ref], spans) for ref, spans in loaded.items())


def _spellings(wanted: str) -> Iterator[bytes]:
    """Yield bytes, one of which is in any span that has the id: as text, in JSON or as a number."""
    yield max(re.findall(r"[\w.@:-]*", wanted, re.ASCII), key=len).encode()
    if re.fullmatch(r"-?\d{1,19}", wanted, re.ASCII) and int(wanted) >= -(2**63):
        yield msgspec.msgpack.encode(int(wanted))


def _identity(span: Span, by: Field) -> str | None:
    return read_identity([span], None)[by]


def _judged_by(spans: list[Span]) -> Iterator[str]:
    for span in spans:
        yield str(span.attributes.get(koji.SCORE_TARGET, "")).lower()
        yield from map(evaluations.response_id, span.events)


def _names(session: Session, doomed: Doomed) -> dict[str, set[str]]:
    """Return, by tenant, each id by which a score or a feedback entry can point at these runs."""
    names: dict[str, set[str]] = {tenant: set() for tenant in doomed.traces.values()}
    for run in doomed.runs:
        names[run.tenant].update(scores.run_targets(run))
    sql = "SELECT tenant, uid, response_id FROM koji_calls WHERE trace_ref IN ?"
    for tenant, uid, response_id in session.run(sql, list(doomed.traces)):
        names[tenant].update(filter(None, (scores.call_target(uid), response_id)))
    sql = "SELECT tenant, alias FROM koji_aliases WHERE trace_ref IN ?"
    for tenant, former_id in session.run(sql, list(doomed.traces)):
        names[tenant].update((former_id, scores.call_target(former_id)))
    return names


def _feedback(
    session: Session, caller: Caller | None, by: Field, wanted: str, names: dict[str, set[str]]
) -> Iterator[tuple[str, str]]:
    """Yield the posted entries whose metadata names the user, the session or one of the runs."""
    where = visible_to(caller)
    sql = f"SELECT id, tenant, entry FROM koji_feedback WHERE {where}"
    for entry_id, tenant, entry in session.run(sql, *where.values):
        metadata = parse_object(entry).get("metadata") or {}
        as_a_span = Span("", "", "", "", 0, 0, {"metadata": dump_json(metadata).decode()})
        values = {value for value in metadata.values() if isinstance(value, str)}
        if not values.isdisjoint(names.get(tenant, ())) or (
            by != "run_id" and _identity(as_a_span, by) == wanted
        ):
            yield entry_id, tenant
