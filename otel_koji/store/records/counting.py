"""Which of a fold's changes the counters take: finished runs, their revisions, and no deletion."""

from collections.abc import Sequence
from operator import itemgetter

from otel_koji.store.engines.database import Session
from otel_koji.store.records.buckets import USAGE, Usage
from otel_koji.store.records.counters import PICO, CallFigures, Changes
from otel_koji.store.records.deltas import Delta, RunSample, call_usage
from otel_koji.store.records.digests import unpack_places
from otel_koji.store.records.rows import CallRow
from otel_koji.times import now_ms

_TOKENS = itemgetter(*(USAGE.index(name) for name in CallFigures._fields if "tokens" in name))
_CALLS, _COST, _UNPRICED = map(USAGE.index, ("calls", "cost_usd", "unpriced"))


def fold(session: Session, deltas: Sequence[Delta], elected: list[tuple[int, CallRow]]) -> None:
    """`elected` are copies of calls that now count, or no longer do."""
    changes, gone = Changes(), set()
    for delta in deltas:
        passed_over = _passed_over(delta)
        unfinished = set()
        for sign, run in delta.runs:
            if run.status == "running":
                unfinished.add((sign, run.trace_ref, run.root_id))
            elif run.trace_ref not in passed_over:
                _count_run(changes, sign, run)
        for sign, call in delta.calls:
            if call.duplicate:
                continue
            if call.trace_ref in passed_over:
                gone.add(_reply(call))  # a copy that takes its place has been counted already
            elif (sign, call.trace_ref, call.root_id) not in unfinished:
                _count_call(changes, sign, call)
    _count_elected(session, changes, [pair for pair in elected if _reply(pair[1]) not in gone])
    changes.save(session, now_ms())


def _passed_over(delta: Delta) -> set[int]:
    """Traces that were deleted, and those of version 1, which are history and never counted."""
    removed = [run for sign, run in delta.runs if sign < 0]
    if not removed:
        return set()
    kept = {run.trace_ref for sign, run in delta.runs if sign > 0}
    return {
        run.trace_ref
        for run in removed
        if run.trace_ref not in kept or (run.places is None and run.status != "running")
    }


def _reply(call: CallRow) -> tuple[str, str | None]:
    return call.tenant, call.response_id


def _count_elected(session: Session, changes: Changes, elected: list[tuple[int, CallRow]]) -> None:
    sql = "SELECT trace_ref, root_id FROM koji_runs WHERE trace_ref IN ? AND status <> 'running'"
    refs = sorted({call.trace_ref for _, call in elected})
    finished = set(session.run(sql, refs) if refs else ())
    for sign, call in elected:
        if (call.trace_ref, call.root_id) in finished:
            _count_call(changes, sign, call)


def _count_run(changes: Changes, sign: int, run: RunSample) -> None:
    who, agent = (run.tenant, run.app), run.agent_id or ""
    changes.time((*who, "run", agent, "", ""), sign, run.duration_ms, run.status == "failed")
    for name, duration_ms, failed, stated in run.read_stages():
        changes.time((*who, "stage", agent, name, ""), sign, duration_ms, failed)
        if stated:
            changes.use((*who, "call", agent, name, ""), sign, _figures(stated, 0))
    for place in unpack_places(run.places or "[]"):
        if place.ms:
            series = *who, "stage", agent, place.name, ""
            changes.hold_up(series, sign, place.ms)
            if not place.is_stage:
                changes.time(series, sign, place.ms, False)


def _count_call(changes: Changes, sign: int, call: CallRow) -> None:
    names = call.agent_id, call.stage_group or call.stage_name or "", call.model or "unknown"
    changes.use(
        (call.tenant, call.app, "call", *names), sign, _figures(call_usage(call), call.failed)
    )


def _figures(usage: Usage, failed: int) -> tuple[float, ...]:
    """In the order of `CallFigures`."""
    return usage[_CALLS], failed, *_TOKENS(usage), round(usage[_COST] * PICO), usage[_UNPRICED]
