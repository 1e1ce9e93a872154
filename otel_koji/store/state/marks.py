"""Scores and soft deletes: marks on runs and calls that their spans know nothing of."""

from collections import defaultdict
from collections.abc import Sequence

from otel_koji.formats import Row, calls, get_format, kaizen
from otel_koji.runs.model import Call, Caller, Run, run_id
from otel_koji.store.engines.database import Session
from otel_koji.store.records.rows import CallRow, RunRow
from otel_koji.store.state import scores
from otel_koji.times import now_ms, timestamp

Chosen = tuple[Run, Call]

_DELETION = ("tenant", "uid", "deleted_ms", "deleted_by")
_FIRST_STANDS = "ON CONFLICT DO NOTHING"


def formatted(session: Session, runs: Sequence[Run], format_name: str) -> list[Row]:
    every_call = [(run, call) for run in runs for call in run.calls]
    if format_name == "calls":
        return call_records(session, every_call)
    if format_name == "kaizen":
        return kaizen_traces(session, [pair for pair in every_call if not pair[1].is_embedding])
    shape = get_format(format_name)
    return [row for run in runs for row in shape(run)]


def call_records(session: Session, chosen: Sequence[Chosen]) -> list[Row]:
    records: dict[Call, Row] = {}
    by_tenant: dict[str, dict[str, Row]] = defaultdict(dict)
    for run, wanted in _by_run(chosen).items():
        for call, record in zip(wanted, calls.records(run, wanted), strict=True):
            records[call] = by_tenant[run.caller.tenant][call.uid] = record
    sql = "SELECT uid, deleted_ms, deleted_by FROM koji_deletions WHERE tenant = ? AND uid IN ?"
    for tenant, by_uid in by_tenant.items():
        for uid, deleted_ms, by in session.run(sql, tenant, list(by_uid)):
            record, at = by_uid[uid], timestamp(deleted_ms)
            record |= {"is_deleted": True, "deleted_at": at, "deleted_by": by or None}
            if at >= record["updated_at"]:
                record |= {"updated_at": at, "updated_by": by or None}
    return [records[call] for _, call in chosen]


def kaizen_traces(session: Session, chosen: Sequence[Chosen]) -> list[Row]:
    """Return Kaizen's records of chat calls. One without a score of its own shows its run's."""
    by_run = _by_run(chosen)
    names: dict[str, list[str]] = defaultdict(list)
    for run, wanted in by_run.items():
        names[run.caller.tenant] += run_names(run) + [scores.call_target(c.uid) for c in wanted]
    tables = {tenant: scores.ScoreTable(session, tenant, found) for tenant, found in names.items()}
    records = {}
    for run, wanted in by_run.items():
        scores_by_name, app = tables[run.caller.tenant], run.caller.app
        of_run = scores_by_name.latest(app, run_names(run))
        for call, record in zip(wanted, kaizen.records(run, wanted), strict=True):
            score = scores_by_name.latest(app, [scores.call_target(call.uid)]) or of_run
            records[call] = with_score(record, score)
    return [records[call] for _, call in chosen]


def with_score(record: Row, score: scores.Score | None) -> Row:
    return record | {"score": score.score, "scored_by": score.scored_by} if score else record


def run_names(run: Run) -> list[str]:
    """Return every name under which a loaded run can be scored, as `scores.run_targets` does."""
    return [run_id(run.otel_trace_id, run.root_id), run.otel_trace_id, run.trace_id]


def soft_delete(session: Session, caller: Caller, uid: str) -> None:
    row = caller.tenant, uid, now_ms(), caller.subject
    session.insert("koji_deletions", _DELETION, [row], _FIRST_STANDS)


def move_deletion(session: Session, tenant: str, old_uid: str, new_uid: str) -> None:
    sql = "DELETE FROM koji_deletions WHERE tenant = ? AND uid = ? RETURNING deleted_ms, deleted_by"
    moved = [(tenant, new_uid, *row) for row in session.run(sql, tenant, old_uid)]
    session.insert("koji_deletions", _DELETION, moved, _FIRST_STANDS)


def remove(session: Session, runs: Sequence[RunRow], gone: Sequence[CallRow]) -> None:
    """Delete the marks of runs and calls that were pruned."""
    scores.remove(session, runs, gone)
    for tenant in {call.tenant for call in gone}:
        uids = [call.uid for call in gone if call.tenant == tenant]
        session.run("DELETE FROM koji_deletions WHERE tenant = ? AND uid IN ?", tenant, uids)


def _by_run(chosen: Sequence[Chosen]) -> dict[Run, list[Call]]:
    grouped: dict[Run, list[Call]] = defaultdict(list)
    for run, call in chosen:
        grouped[run].append(call)
    return grouped
