"""Carry out plans in one transaction: append spans, and bring their traces' rows up to date."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import cast

from otel_koji.runs.model import Run
from otel_koji.store.delivery import outbox, withdrawals
from otel_koji.store.engines.database import Session
from otel_koji.store.records import fragments, long_traces, traces
from otel_koji.store.records.fragments import Fragment
from otel_koji.store.records.rows import CallRow, RunRow
from otel_koji.store.records.run_tables import Prepared, RunTables
from otel_koji.store.records.traces import TRACE_COLUMNS, TraceRow
from otel_koji.store.state import aliases, scores
from otel_koji.store.state.evaluated import Evaluated
from otel_koji.store.write.planning import Plan

# Spans are forwarded with their run's id, stage and cost, so they wait this long for the root.
HOLD_MS = 10_000

_LOCK_OR_INSERT = (
    "ON CONFLICT (otel_trace_id, tenant) DO UPDATE SET seen_before = 1 "
    f"RETURNING seen_before, {TRACE_COLUMNS}"
)
_STATE = TraceRow._fields[TraceRow._fields.index("span_count") :]
_UPDATE = "ON CONFLICT (otel_trace_id, tenant) DO UPDATE SET " + ", ".join(
    f"{name} = excluded.{name}" for name in _STATE
)

# Plans again, for a trace that has changed since it was read.
Replan = Callable[[Plan, TraceRow], Plan]


class Writing:
    """One transaction's work. Rows are gathered, and written in bulk by `finish`."""

    def __init__(self, session: Session, now_ms: int) -> None:
        self._session, self._now = session, now_ms
        self.tables = RunTables(session, now_ms)
        self._evaluated = Evaluated(session)
        self._finished: list[outbox.Entry] = []
        self._appended: list[outbox.Entry] = []
        self._changed: list[TraceRow] = []

    def add(self, plans: Sequence[Plan], replan: Replan) -> list[Plan]:
        """Store each plan's new spans, replanning if its trace changed. Return the plans used."""
        done = [plan for plan in self._lock_or_insert(plans, replan) if plan.fresh]
        self._update_rows(done)
        session, packed, span_ids = self._session, [], []
        for plan in done:
            trace = plan.after
            packed.append((trace.id, cast(Fragment, plan.fragment)))
            span_ids += [(trace.id, span_id) for span_id in plan.span_ids]
            scores.take_from_spans(session, plan.caller, plan.fresh)
            hold = 0 if trace.due_ms is None else HOLD_MS
            self._appended.append((trace.id, str(plan.before.span_count), self._now + hold))
        fragments.append(session, packed)
        if small := [plan.after.id for plan in done if plan.drops_span_ids]:
            session.run("DELETE FROM koji_span_ids WHERE trace_ref IN ?", small)
        session.insert(
            "koji_span_ids", ("trace_ref", "span_id"), span_ids, "ON CONFLICT DO NOTHING"
        )
        return done

    def rederive(self, plans: Sequence[Plan], replan: Replan, lock: str, *, send: bool) -> None:
        """Replace traces' rows. Without `send`, a change is no new revision and goes to no sink."""
        by_ref = {plan.before.id: plan for plan in plans}
        done = []
        for trace in traces.by_ref(self._session, list(by_ref), lock):
            plan = by_ref[trace.id]
            if trace != plan.before and not long_traces.is_long(trace):
                plan = replan(plan, trace)
            elif trace != plan.before:  # deriving it again here would hold the lock for seconds
                if trace.derived_count != plan.before.derived_count:
                    continue  # another process was quicker
                # The rows are of the earlier spans. The later ones have made the trace due.
                plan.after = trace._replace(
                    derived_count=plan.after.derived_count, rules=plan.after.rules
                )
            done.append(plan)
            if plan.after != trace:
                self._changed.append(plan.after)
        self._update_rows(done, send)

    def finish(self) -> None:
        rows = [trace[1:] for trace in self._changed]
        self._session.insert("koji_traces", TraceRow._fields[1:], rows, _UPDATE)
        self.tables.save()
        self._evaluated.assign_waiting()
        outbox.enqueue(self._session, self._appended, self._finished)

    def _lock_or_insert(self, plans: Sequence[Plan], replan: Replan) -> list[Plan]:
        by_key = {(plan.before.otel_trace_id, plan.before.tenant): plan for plan in plans}
        # In one order, so two collectors cannot deadlock. A new trace needs no second write.
        proposed = [by_key[key].after[1:] for key in sorted(by_key)]
        locked = []
        for was_there, *columns in self._session.insert(
            "koji_traces", TraceRow._fields[1:], proposed, _LOCK_OR_INSERT
        ):
            trace = TraceRow(*columns)
            plan = by_key[trace.otel_trace_id, trace.tenant]
            if not was_there and not plan.before.id:
                plan.after = trace
            else:
                if not was_there:  # it has been pruned or erased meanwhile
                    trace = trace._replace(span_count=0, derived_count=0, rooted=0, size=0)
                if trace != plan.before:
                    plan = replan(plan, trace)
                self._changed.append(plan.after)
            locked.append(plan)
        return locked

    def _update_rows(self, plans: Sequence[Plan], send: bool = True) -> None:
        for plan in plans:
            self._evaluated.note(plan.caller, plan.fresh, plan.runs or ())
        derived = [plan for plan in plans if plan.runs is not None]
        seen_before = [plan.after.id for plan in derived if plan.before.span_count]
        previous = self.tables.stored(seen_before)
        self.tables.remove_early_failures([ref for ref in seen_before if ref not in previous])
        stale: list[RunRow] = []
        for plan in derived:
            if plan.early_failure:
                self.tables.keep_early_failure(plan.early_failure, plan.after)
            if plan.is_rebuilt and plan.before.due_ms is None:
                self.tables.silence([plan.after.id])
            if plan.runs or plan.after.id in previous:
                # A trace that was still waiting has yet to be sent at all.
                quiet = not send and plan.before.due_ms is None
                stale += self._keep_runs(plan, previous.get(plan.after.id, {}), quiet)
        if stale:
            self._remove(stale, {plan.after.id: plan for plan in derived})

    def _keep_runs(self, plan: Plan, previous: dict[str, RunRow], quiet: bool) -> list[RunRow]:
        """Keep the runs that have changed, and return the stored rows that are out of date."""
        trace, stale = plan.after, []
        for run, prepared in zip(plan.runs or (), plan.prepared, strict=True):
            row, before = prepared.row, previous.pop(run.root_id, None)
            same = before is not None and row.says_the_same_as(before)
            if same and plan.before.rules == trace.rules and self._has_its_calls(plan, prepared):
                continue
            stale += [before] if before else []
            if before and (same or quiet):  # other tables may still differ
                self.tables.keep(prepared, trace.id, before.lines, before.updated_ms)
                continue
            lines = row.lines + (before.lines if before else self._former_lines(plan, run))
            self.tables.keep(prepared, trace.id, lines, trace.touched_ms if quiet else self._now)
            if not quiet and run.status != "running":
                # Spans on their way may end this run, so give them time before a sink gets it.
                is_held = (run.may_merge or run.is_from_logs) and not plan.closed
                self._finished.append((trace.id, run.root_id, self._now + is_held * HOLD_MS))
        for row in previous.values():
            if row.lines:
                withdrawals.add(self._session, row, self._now, send=not quiet)
        return [*stale, *previous.values()]

    def _remove(self, stale: list[RunRow], plans: dict[int, Plan]) -> None:
        rows: dict[int, list[RunRow]] = defaultdict(list)
        calls: dict[int, list[CallRow]] = defaultdict(list)
        for row in stale:
            rows[row.trace_ref].append(row)
        for call in self.tables.remove(list(rows), stale)[1]:
            calls[call.trace_ref].append(call)
        for ref, old in rows.items():
            aliases.follow(self._session, plans[ref].before, old, calls[ref], plans[ref].runs or ())

    def _former_lines(self, plan: Plan, run: Run) -> int:
        is_new = not plan.before.span_count
        return 0 if is_new else withdrawals.take_back(self._session, plan.after.id, run.root_id)

    def _has_its_calls(self, plan: Plan, prepared: Prepared) -> bool:
        """Whether the stored calls are right. Only a rebuild checks, to repair them."""
        return not plan.is_rebuilt or self.tables.has_calls(plan.after.id, prepared)
