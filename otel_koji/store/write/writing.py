"""The write path: append new spans, and bring their traces' rows up to date, in one transaction."""

import logging
from collections.abc import Iterable, Sequence
from typing import Any

from otel_koji import core
from otel_koji.runs.model import Caller, Run
from otel_koji.runs.tree import is_trace_root
from otel_koji.settings import Settings
from otel_koji.spans.record import Span
from otel_koji.store.delivery import outbox
from otel_koji.store.engines.database import Session
from otel_koji.store.records import fragments
from otel_koji.store.records.rows import (
    TRACE_COLUMNS,
    RunRow,
    TraceRow,
)
from otel_koji.store.records.run_tables import RunTables
from otel_koji.store.state import marks, scores

logger = logging.getLogger("otel_koji")

# Up to this size a trace is derived again whenever a span arrives. A larger one is derived when
# it has grown by half or its root arrives, and otherwise after a delay in proportion to its
# size, so that spans arriving one at a time cost linear time.
SMALL_TRACE = 64
_DELAY_MS_A_SPAN = 1
# Spans are forwarded with their run's id, stage and cost, so they wait this long for the root.
FORWARD_HOLD_MS = 10_000

_UPSERT = (
    "ON CONFLICT (otel_trace_id, tenant) DO UPDATE SET seen_before = 1 "
    f"RETURNING seen_before, {TRACE_COLUMNS}"
)
_STATE = ("span_count", "derived_count", "rooted", "touched_ms", "latest_ms", "due_ms")
_UPDATE = f"UPDATE koji_traces SET {', '.join(f'{name} = ?' for name in _STATE)} WHERE id = ?"

Batch = tuple[Caller, Sequence[Span]]


class Writing:
    """One transaction's work. Rows are gathered, and written in bulk by `finish`."""

    def __init__(self, session: Session, settings: Settings, idle_ms: int, now_ms: int) -> None:
        self._session, self._settings, self._idle_ms, self._now = session, settings, idle_ms, now_ms
        self.tables = RunTables(session, now_ms)
        self._finished: list[outbox.Entry] = []
        self._appended: list[outbox.Entry] = []

    def add(self, batches: Iterable[Batch], packer: fragments.Packer) -> int:
        """Return how many of the spans were new."""
        incoming: dict[tuple[str, str], tuple[Caller, dict[str, Span]]] = {}
        for caller, spans in batches:
            for span in spans:
                entry = incoming.get(key := (span.trace_id, caller.tenant))
                if entry is None:
                    entry = incoming[key] = caller, {}
                entry[1].setdefault(span.span_id, span)
        # The upsert locks each trace's row. In one order, so two collectors cannot deadlock.
        proposed = [self._proposal(*incoming[key]) for key in sorted(incoming)]
        returned = self._session.insert("koji_traces", TraceRow._fields[1:], proposed, _UPSERT)
        traces = sorted((TraceRow(*row[1:]), row[0]) for row in returned)
        small = [trace.id for trace, old in traces if old and trace.span_count <= SMALL_TRACE]
        stored = fragments.load_sound(self._session, small)
        previous = self.tables.stored(small)

        packed, added = [], 0
        for trace, old in traces:
            caller, by_id = incoming[trace.otel_trace_id, trace.tenant]
            earlier = stored.get(trace.id) if old else []
            fresh = self._fresh(trace, earlier, by_id)
            if not fresh:
                continue
            position = trace.span_count if old else 0
            packed.append((trace.id, position, *packer.pack(fresh)))
            added += len(fresh)
            scores.take_from_spans(self._session, caller, fresh)
            grown = self._grown(trace, fresh) if old else trace
            if earlier is not None:
                updated = self._derive(grown, earlier + fresh, previous.get(trace.id, {}))
            else:
                updated = self._derive_or_put_off(grown, fresh, trace.rooted)
            if old or updated.due_ms is not None:
                self._save(updated)
            hold = 0 if updated.due_ms is None else FORWARD_HOLD_MS
            self._appended.append((trace.id, str(position), self._now + hold))
        self._session.insert("koji_fragments", ("trace_ref", "position", "size", "spans"), packed)
        return added

    def rederive(self, traces: Sequence[TraceRow], *, close_all: bool = False) -> None:
        """Derive locked traces from their stored spans, closing those that have been idle."""
        refs = [trace.id for trace in traces]
        stored, previous = fragments.load(self._session, refs), self.tables.stored(refs)
        for trace in traces:
            idle = self._now - trace.touched_ms >= self._idle_ms
            closed = close_all or idle or trace.due_ms is None
            updated = self._derive(trace, stored[trace.id], previous.get(trace.id, {}), closed)
            if updated != trace:
                self._save(updated)

    def finish(self) -> None:
        self.tables.save()
        outbox.enqueue(self._session, self._appended, self._finished)

    def _proposal(self, caller: Caller, spans: dict[str, Span]) -> tuple[Any, ...]:
        """A new trace's row, as it stays if the trace is whole: most need no second write."""
        count, now, listed = len(spans), self._now, spans.values()
        who = caller.app, caller.key_id, caller.subject
        trace_id = next(iter(listed)).trace_id
        state = count, count, _has_root(listed), now, now, self._latest_ms(listed), None
        return caller.tenant, trace_id, *who, *state

    def _grown(self, trace: TraceRow, fresh: Sequence[Span]) -> TraceRow:
        return trace._replace(
            span_count=trace.span_count + len(fresh),
            rooted=trace.rooted or _has_root(fresh),
            touched_ms=self._now,
            latest_ms=max(trace.latest_ms, self._latest_ms(fresh)),
        )

    def _latest_ms(self, spans: Iterable[Span]) -> int:
        latest = max(span.end_ns or span.start_ns for span in spans) // 1_000_000
        return min(latest or self._now, self._now)

    def _fresh(
        self, trace: TraceRow, earlier: list[Span] | None, by_id: dict[str, Span]
    ) -> list[Span]:
        """The spans not stored before. `earlier` is None for a large or damaged trace."""
        if earlier is None:
            sql = "SELECT span_id FROM koji_span_ids WHERE trace_ref = ? AND span_id IN ?"
            known = {span_id for (span_id,) in self._session.run(sql, trace.id, list(by_id))}
        else:
            known = {span.span_id for span in earlier}
        fresh = [span for span_id, span in by_id.items() if span_id not in known]
        if earlier is None or len(earlier) + len(fresh) > SMALL_TRACE:
            ids = [(trace.id, span.span_id) for span in (*(earlier or ()), *fresh)]
            self._session.insert("koji_span_ids", ("trace_ref", "span_id"), ids)
        return fresh

    def _derive_or_put_off(self, trace: TraceRow, fresh: list[Span], was_rooted: int) -> TraceRow:
        if trace.rooted > was_rooted or trace.span_count >= trace.derived_count * 1.5:
            earlier = fragments.load_sound(self._session, [trace.id]).get(trace.id)
            if earlier is None:  # damaged: the new spans are kept, and its rows stay as they are
                return trace._replace(derived_count=trace.span_count)
            spans = earlier + fresh
            return self._derive(trace, spans, self.tables.stored([trace.id]).get(trace.id, {}))
        due = self._now + trace.span_count * _DELAY_MS_A_SPAN
        return trace._replace(due_ms=min(due, trace.due_ms or due))

    def _derive(
        self, trace: TraceRow, spans: list[Span], previous: dict[str, RunRow], closed: bool = False
    ) -> TraceRow:
        try:
            runs = core.derive(spans, self._settings, closed=closed)
            rows = [self.tables.row_of(run, trace) for run in runs]
        except Exception:
            # Refusing the request would lose the spans; kept, they can be rebuilt after a fix.
            logger.exception(
                "trace %s is stored, but its rows could not be made", trace.otel_trace_id
            )
            return trace._replace(derived_count=trace.span_count, due_ms=None)
        stale = set(previous)
        for run, row in zip(runs, rows, strict=True):
            before = previous.get(run.root_id)
            if before is not None and row.says_the_same_as(before):
                stale.remove(run.root_id)
            else:
                counted = row._replace(lines=row.lines + before.lines) if before else row
                self._keep(run, counted, trace, closed)
        if stale:
            removed = self.tables.remove("trace_ref = ? AND root_id IN ?", trace.id, sorted(stale))
            marks.follow(self._session, *removed, runs)
        waiting = any(run.status == "running" for run in runs)
        due = trace.touched_ms + self._idle_ms if waiting else None
        if due == trace.due_ms and trace.derived_count == trace.span_count:
            return trace
        return trace._replace(derived_count=trace.span_count, due_ms=due)

    def _keep(self, run: Run, row: RunRow, trace: TraceRow, closed: bool) -> None:
        self.tables.add(run, row, trace)
        if run.status != "running":
            # Stray spans may belong to a pipeline that is still on its way. This run would then
            # cease to exist, and a sink cannot take a row back.
            doubtful = run.incomplete and not run.root_id and not closed
            self._finished.append((trace.id, run.root_id, self._now + doubtful * FORWARD_HOLD_MS))

    def _save(self, trace: TraceRow) -> None:
        self._session.run(_UPDATE, *(getattr(trace, name) for name in _STATE), trace.id)


def _has_root(spans: Iterable[Span]) -> int:
    return int(any(map(is_trace_root, spans)))
