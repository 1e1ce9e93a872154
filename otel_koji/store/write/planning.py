"""Work out what a write will change, by reading alone.

Compressing and deriving are most of a write's work. Done before the transaction, they hold no
lock, so other processes can write meanwhile.
"""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from otel_koji import attributes as koji
from otel_koji import core
from otel_koji.errors import Unavailable
from otel_koji.runs.boundaries import is_run_at
from otel_koji.runs.model import Caller, Run
from otel_koji.runs.tree import is_job, is_trace_root
from otel_koji.settings import Settings
from otel_koji.spans.record import Span
from otel_koji.store.engines.database import Session
from otel_koji.store.records import fragments, long_traces, traces
from otel_koji.store.records.duplicates import Duplicates
from otel_koji.store.records.run_tables import Prepared, prepare
from otel_koji.store.records.traces import TraceRow
from otel_koji.store.write import outdated
from otel_koji.store.write.packing import Packer

logger = logging.getLogger("otel_koji")

# A small trace is read and derived again whenever a span arrives. A larger one is derived when a
# root arrives, and otherwise after a delay in proportion to its size, so that spans arriving one
# at a time cost linear time.
SMALL_TRACE = 64
_SMALL_BYTES, _SMALL_BYTES_ONCE_ROOTED = 2**15, 2**21
_DELAY_MS_A_SPAN, _BYTES_A_MS_OF_DELAY = 1, 4096
_HUGE_TRACE_BYTES = 2**22  # only its root is a reason to derive it at once
_LOADED_BYTES = 2**26  # for one transaction; further traces are left to the next sweep

Batch = tuple[Caller, Sequence[Span]]


@dataclass(slots=True)
class Plan:
    """One trace's change. It holds only while the stored row is still `before`."""

    before: TraceRow
    after: TraceRow
    caller: Caller
    arrived: dict[str, Span] = field(default_factory=dict)
    fresh: Sequence[Span] = ()  # those that were not stored before
    fragment: fragments.Fragment | None = None
    dictionary: bytes = b""
    whole: list[Span] | None = None  # every span of the trace, if they are at hand
    span_ids: Sequence[str] = ()  # for koji_span_ids, which only a large trace needs
    drops_span_ids: bool = False
    runs: list[Run] | None = None  # None leaves its rows as they are
    prepared: Sequence[Prepared] = ()  # one for each run
    early_failure: Run | None = None  # only where there is no run
    closed: bool = False
    is_rebuilt: bool = False  # its rows are made again by other rules or prices, and not for news


class Planner:
    """Makes the plans of one transaction."""

    def __init__(self, settings: Settings, idle_ms: int, now_ms: int) -> None:
        self._settings, self._idle_ms, self._now = settings, idle_ms, now_ms
        self._loaded_bytes = 0

    def arrivals(self, session: Session, batches: Iterable[Batch], packer: Packer) -> list[Plan]:
        """Return a plan for each trace that gains a span."""
        incoming: dict[tuple[str, str], tuple[Caller, dict[str, Span]]] = {}
        for caller, spans in batches:
            for span in spans:
                entry = incoming.get(key := (span.trace_id, caller.tenant))
                if entry is None:
                    entry = incoming[key] = caller, {}
                entry[1].setdefault(span.span_id, span)
        stored = {
            (trace.otel_trace_id, tenant): trace
            for tenant in {tenant for _, tenant in incoming}
            for trace in traces.by_otel_id(session, tenant, [t for t, x in incoming if x == tenant])
        }
        plans = (
            self.arrival(
                session, stored.get(key) or self.blank(key[0], caller), caller, by_id, packer
            )
            for key, (caller, by_id) in incoming.items()
        )
        return [plan for plan in plans if plan.fresh]

    def blank(self, otel_trace_id: str, caller: Caller) -> TraceRow:
        who, now = (caller.app, caller.key_id, caller.subject), self._now
        return TraceRow(
            0, caller.tenant, otel_trace_id, *who, 0, 0, 0, now, now, 0, None, core.RULES
        )

    def arrival(
        self,
        session: Session,
        trace: TraceRow,
        caller: Caller,
        arrived: dict[str, Span],
        packer: Packer,
    ) -> Plan:
        plan = Plan(trace, trace, caller, arrived)
        earlier = packer.spans_of(trace)
        if earlier is None and _is_small(trace):
            earlier = self._load(session, trace)
        if earlier is None:  # large or damaged
            sql = "SELECT span_id FROM koji_span_ids WHERE trace_ref = ? AND span_id IN ?"
            known = {span_id for (span_id,) in session.run(sql, trace.id, list(arrived))}
        else:
            known = {span.span_id for span in earlier}
        plan.fresh = fresh = [span for span_id, span in arrived.items() if span_id not in known]
        if not fresh:
            return plan
        gains_root = not trace.rooted and any(map(_is_root, fresh))
        is_long = trace.span_count + len(fresh) > long_traces.LONG_TRACE
        is_put_off = is_long or self._loaded_bytes > _LOADED_BYTES
        if gains_root and earlier is None and not is_put_off:
            earlier = self._load(session, trace)
        plan.fragment, plan.dictionary = packer.pack(session, trace, fresh)
        plan.whole = None if earlier is None else earlier + fresh
        plan.after = grown = self._grown(trace, fresh, gains_root, plan.fragment.size)

        if earlier is not None and _is_small(grown):
            plan.drops_span_ids = not _is_small(trace)
        else:
            unlisted = earlier if earlier and _is_small(trace) else ()
            plan.span_ids = [span.span_id for span in (*unlisted, *fresh)]
            if is_long or (trace.span_count and not (earlier and gains_root)):
                if is_put_off or not _is_urgent(trace, grown, any(map(self._ends_a_run, fresh))):
                    plan.after = grown._replace(due_ms=self._due_ms(grown, gains_root))
                    return plan
                earlier = earlier or self._load(session, trace)
        if earlier is None:  # damaged: the new spans are kept, and its rows stay as they are
            plan.after = grown._replace(derived_count=grown.span_count)
        else:
            self._derive(session, plan, earlier + fresh)
        return plan

    def again(
        self, session: Session, trace: TraceRow, *, close: bool = False, reprice: bool = False
    ) -> Plan:
        """Derive a trace from its stored spans, closing it if it has been idle."""
        idle = self._now - trace.touched_ms >= self._idle_ms
        plan = Plan(trace, trace, trace.caller, closed=close or idle or trace.due_ms is None)
        plan.is_rebuilt = reprice or trace.rules < core.RULES
        try:
            spans = long_traces.load(session, trace, self._settings)
        except fragments.DamagedTrace as damage:
            logger.warning("%s; its rows are left as they are", damage)
            plan.after = trace._replace(due_ms=None, rules=core.RULES)
        else:
            self._derive(session, plan, spans, reprice)
        return plan

    def _ends_a_run(self, span: Span) -> bool:
        is_named = koji.PIPELINE_NAME in span.attributes or is_run_at(
            span.name, self._settings.run_at
        )
        return is_named or is_job(span) or _is_root(span)

    def _load(self, session: Session, trace: TraceRow) -> list[Span] | None:
        if not trace.span_count:
            return []
        self._loaded_bytes += trace.size
        return fragments.load_sound(session, [trace.id]).get(trace.id)

    def _grown(self, trace: TraceRow, fresh: Sequence[Span], has_root: bool, size: int) -> TraceRow:
        latest = max(span.end_ns or span.start_ns for span in fresh) // 1_000_000
        # A stuck process can log for ever, so only a record of a call keeps a trace from idling.
        is_touched = any(span.attributes.get(koji.LOG, "call") == "call" for span in fresh)
        return trace._replace(
            span_count=trace.span_count + len(fresh),
            size=trace.size + size,
            rooted=trace.rooted or int(has_root),
            touched_ms=self._now if is_touched else trace.touched_ms,
            latest_ms=max(trace.latest_ms, min(latest or self._now, self._now)),
        )

    def _due_ms(self, trace: TraceRow, gains_root: bool) -> int:
        delay = trace.span_count * _DELAY_MS_A_SPAN + trace.size // _BYTES_A_MS_OF_DELAY
        return min(self._now + (0 if gains_root else delay), trace.due_ms or 2**62)

    def _derive(
        self, session: Session, plan: Plan, spans: list[Span], reprice: bool = False
    ) -> None:
        trace = plan.after
        if plan.fresh and trace.touched_ms < self._now - self._idle_ms:
            plan.closed = True  # a late log record does not set a closed run going again
        try:
            if trace.rules < core.RULES and not reprice:
                runs = outdated.derive(session, trace, spans, self._settings, plan.closed)
            else:
                runs = core.derive(spans, self._settings, closed=plan.closed)
            rows = {
                run: prepare(run, trace, self._now)
                for run in long_traces.doubted(trace, spans, runs)
            }
            for run in runs:  # some producers send each call both as a span and as a log record
                if run.is_from_logs and Duplicates().are_all_in_spans(session, rows[run].calls):
                    del rows[run]
            plan.runs, plan.prepared = list(rows), list(rows.values())
            plan.early_failure = None if runs else core.early_failure(spans, self._settings)
        except Unavailable:
            raise
        except Exception:
            # Refusing the request would lose the spans; kept, they can be rebuilt after a fix.
            logger.exception(
                "trace %s is stored, but its rows could not be made", trace.otel_trace_id
            )
        waiting = any(run.status == "running" for run in plan.runs or ())
        plan.after = trace._replace(
            derived_count=trace.span_count,
            due_ms=trace.touched_ms + self._idle_ms if waiting else None,
            rules=core.RULES,
        )


def _is_root(span: Span) -> bool:
    return is_trace_root(span) and koji.LOG not in span.attributes


def _is_small(trace: TraceRow) -> bool:
    limit = _SMALL_BYTES_ONCE_ROOTED if trace.rooted else _SMALL_BYTES
    return trace.span_count <= SMALL_TRACE and trace.size <= limit


def _is_urgent(trace: TraceRow, grown: TraceRow, ends_a_run: bool) -> bool:
    """Whether a large trace is derived with this arrival, and not by a sweep."""
    if grown.size > _HUGE_TRACE_BYTES:
        return False
    if trace.span_count > SMALL_TRACE:
        return grown.span_count >= trace.derived_count * 1.5
    # Only a run that stays under way can wait.
    return trace.due_ms is None or ends_a_run
