"""What each destination has yet to take. An entry is written in the transaction that stores its
spans, and removed only once the destination has confirmed it."""

from collections.abc import Sequence
from typing import NamedTuple

from otel_koji.runs.model import Caller, Run
from otel_koji.settings import Settings
from otel_koji.spans.record import Span
from otel_koji.store.delivery import withdrawals
from otel_koji.store.engines.database import Database, Session
from otel_koji.store.records.fragments import DamagedTrace
from otel_koji.store.records.reading import load_traces
from otel_koji.times import now_ms

Entry = tuple[int, str, int]  # trace, item, when it is due

_NEVER = 2**62
_MAX_SPANS_A_BATCH = 2048
_MAX_BYTES_A_BATCH = 8 * 2**20


def enqueue(session: Session, fragments: Sequence[Entry], runs: Sequence[Entry]) -> None:
    if fragments or runs:
        destinations = session.run("SELECT id, takes_spans FROM koji_destinations")
        rows = [
            (destination, *entry)
            for destination, takes_spans in destinations
            for entry in (fragments if takes_spans else runs)
        ]
        session.insert("koji_outbox", ("destination", "trace_ref", "item", "due_ms"), rows)


class TraceBatch(NamedTuple):
    """All that is queued of one trace for one destination."""

    trace_ref: int
    entries: dict[int, str]  # outbox id to item
    caller: Caller
    spans: list[Span]  # for a forwarder: those not sent before
    runs: list[Run]  # for a forwarder: all of the trace's; for a sink: those to write

    def only(self, item: str) -> "TraceBatch":
        entries = {entry_id: found for entry_id, found in self.entries.items() if found == item}
        return self._replace(entries=entries)


class Sent(NamedTuple):
    """What a destination made of some batches. The counts are of spans, or of runs."""

    delivered: int
    refused: int
    set_aside: list[tuple[TraceBatch, str]]  # with the reason


class Outbox:
    """One destination's queue."""

    def __init__(
        self, database: Database, settings: Settings, name: str, takes_spans: bool
    ) -> None:
        self._database, self._settings = database, settings
        self._name, self._takes_spans = name, takes_spans
        self._id = 0
        self.register()

    def register(self) -> None:
        """Have new spans queued for it from now on, and show that it is still in use."""
        with self._database.write() as session:
            self._id = session.insert(
                "koji_destinations",
                ("name", "takes_spans", "seen_ms"),
                [(self._name, int(self._takes_spans), now_ms())],
                "ON CONFLICT (name) DO UPDATE SET seen_ms = excluded.seen_ms RETURNING id",
            )[0][0]

    def claim(self) -> bool:
        """Whether this process is the one that serves the destination."""
        return self._database.claim(f"destination {self._id}")

    def take(self, limit: int, *, early: bool = False) -> list[TraceBatch]:
        """Return up to `limit` traces that are due; with `early`, also those still held."""
        try:
            with self._database.read() as session:
                return self._batches(session, limit, _NEVER if early else now_ms())
        except DamagedTrace as damage:
            with self._database.read() as session:
                entries = self._entries(session, [damage.trace_ref], _NEVER)[damage.trace_ref]
            self.confirm(
                [], [(TraceBatch(damage.trace_ref, entries, Caller(), [], []), str(damage))]
            )
            return []

    def confirm(
        self, done: Sequence[TraceBatch], refused: Sequence[tuple[TraceBatch, str]] = ()
    ) -> None:
        """Remove batches from the queue; the refused ones are set aside with their reasons."""
        batches = [*done, *(batch for batch, _ in refused)]
        with self._database.write() as session:
            session.run("DELETE FROM koji_outbox WHERE id IN ?", _ids(batches))
            session.insert(
                "koji_set_aside",
                ("destination", "trace_ref", "item", "reason", "at_ms"),
                [
                    (self._id, batch.trace_ref, item, reason[:1000], now_ms())
                    for batch, reason in refused
                    for item in set(batch.entries.values())
                ],
            )

    def postpone(self, batches: Sequence[TraceBatch], delay_ms: int) -> None:
        with self._database.write() as session:
            sql = "UPDATE koji_outbox SET due_ms = ? WHERE id IN ?"
            session.run(sql, now_ms() + delay_ms, _ids(batches))

    def backlog(self) -> tuple[int, int]:
        """Return how many entries wait, and how many were set aside."""
        with self._database.read() as session:
            waiting, set_aside = (
                session.value(f"SELECT count(*) FROM {table} WHERE destination = ?", self._id)
                for table in ("koji_outbox", "koji_set_aside")
            )
        return waiting, set_aside

    def _batches(self, session: Session, limit: int, due_ms: int) -> list[TraceBatch]:
        due = session.run(
            "SELECT id, span_count, (SELECT sum(size) FROM koji_fragments WHERE trace_ref = t.id)"
            " FROM koji_traces t WHERE id IN (SELECT trace_ref FROM koji_outbox"
            "  WHERE destination = ? AND due_ms <= ? ORDER BY due_ms LIMIT ?) ORDER BY id",
            *(self._id, due_ms, limit),
        )
        refs, spans, size = [], 0, 0
        for trace_ref, span_count, trace_size in due:
            if spans < _MAX_SPANS_A_BATCH and size < _MAX_BYTES_A_BATCH:
                refs.append(trace_ref)
                spans, size = spans + span_count, size + int(trace_size or 0)
        if not refs:
            return []
        traces = load_traces(session, refs, self._settings)
        starts = _fragment_starts(session, refs) if self._takes_spans else {}
        withdrawn = [] if self._takes_spans else list(withdrawals.load(session, refs, traces))
        batches = []
        # A trace's spans all go together, but each of its runs waits until it is due itself.
        queued = self._entries(session, refs, _NEVER if self._takes_spans else due_ms)
        for trace_ref, entries in queued.items():
            caller, stored, runs = traces[trace_ref]
            items = set(entries.values())
            if self._takes_spans:
                unsent = _spans_of(starts[trace_ref], stored, items)
                batches.append(TraceBatch(trace_ref, entries, caller, unsent, list(runs.values())))
            else:
                every = [*runs.values(), *(run for ref, run in withdrawn if ref == trace_ref)]
                # One that is running again will be queued anew when it finishes.
                finished = [run for run in every if run.root_id in items and run.end_ms is not None]
                batches.append(TraceBatch(trace_ref, entries, caller, [], finished))
        return batches

    def _entries(self, session: Session, refs: list[int], due_ms: int) -> dict[int, dict[int, str]]:
        """Return, by trace and id, every entry of the items that have one due by then."""
        rows = session.run(
            "SELECT id, trace_ref, item, due_ms FROM koji_outbox INDEXED BY koji_outbox_trace"
            " WHERE trace_ref IN ? AND destination = ?",
            *(refs, self._id),
        )
        due = {(trace_ref, item) for _, trace_ref, item, at_ms in rows if at_ms <= due_ms}
        entries: dict[int, dict[int, str]] = {trace_ref: {} for trace_ref in refs}
        for entry_id, trace_ref, item, _ in rows:
            if (trace_ref, item) in due:
                entries[trace_ref][entry_id] = item
        return entries


def _fragment_starts(session: Session, refs: list[int]) -> dict[int, list[int]]:
    starts: dict[int, list[int]] = {trace_ref: [] for trace_ref in refs}
    sql = "SELECT trace_ref, position FROM koji_fragments WHERE trace_ref IN ? ORDER BY 1, 2"
    for trace_ref, position in session.run(sql, refs):
        starts[trace_ref].append(position)
    return starts


def _spans_of(starts: list[int], spans: list[Span], items: set[str]) -> list[Span]:
    bounds = zip(starts, [*starts[1:], len(spans)], strict=False)
    return [span for start, end in bounds if str(start) in items for span in spans[start:end]]


def _ids(batches: Sequence[TraceBatch]) -> list[int]:
    return [entry_id for batch in batches for entry_id in batch.entries]
