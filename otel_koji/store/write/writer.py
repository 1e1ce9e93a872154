"""Everything that changes a store's spans and rows."""

import logging
import threading
import time
from bisect import bisect
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import accumulate
from typing import Any, NamedTuple

from otel_koji import attributes as koji
from otel_koji import core
from otel_koji.errors import Unavailable
from otel_koji.runs.model import Caller
from otel_koji.settings import Settings
from otel_koji.spans.record import Span
from otel_koji.store.engines.database import Database, DataFault, Session
from otel_koji.store.records import traces
from otel_koji.store.records.duplicates import Duplicates
from otel_koji.store.state import saved_settings
from otel_koji.store.write import recount, retention, rolling_up
from otel_koji.store.write.packing import Packer
from otel_koji.store.write.planning import Batch, Plan, Planner
from otel_koji.store.write.writing import Writing
from otel_koji.times import now_ms

logger = logging.getLogger("otel_koji")

_TRACES_A_STEP, _BYTES_A_STEP = 50, 2**23
_QUIET_SECONDS, _BUSY_SECONDS = 0.04, 0.2
_WAITING = "due_ms IS NOT NULL AND tenant = ? AND otel_trace_id IN ?"
_ANYONE = Caller()


class Added(NamedTuple):
    new: int
    known: int  # spans that were stored already
    logs: int  # new log records, which count as neither


class Writer:
    """The half of `Store` that writes."""

    def __init__(self, database: Database, settings: Settings, idle_seconds: float) -> None:
        self.database, self.settings = database, settings
        self.idle_seconds = idle_seconds
        self._packer = Packer()
        self._adding, self._deriving = threading.Lock(), threading.Lock()
        self._adders: list[None] = []  # its length counts; a list is safe across threads
        self._added_at = self._busy_until = 0.0
        self._duplicates = Duplicates(database.skip_locked)

    def save_settings(self) -> None:
        saved_settings.save(self.database, self.settings, self.idle_seconds)

    def add(self, spans: Sequence[Span], caller: Caller = _ANYONE) -> int:
        """Commit screened spans, and return how many were new, not counting log records."""
        return self.add_batches([(caller, spans)]).new

    def add_batches(self, batches: Sequence[Batch]) -> Added:
        """Commit the spans of several senders in one transaction."""
        with self.receiving(), self._adding:
            planner, packer = self._planner(), self._packer
            with self.database.read() as session:
                plans = planner.arrivals(session, batches, packer)
            if not plans:
                return _count(batches, plans)
            with self.database.write() as session:
                writing = Writing(session, now_ms())
                plans = writing.add(
                    plans,
                    lambda old, trace: planner.arrival(
                        session, trace, old.caller, old.arrived, packer
                    ),
                )
                writing.finish()
            for plan in plans:
                if plan.after.rooted > plan.before.rooted:
                    packer.forget(plan.after)
                else:
                    packer.remember(plan.after, plan.dictionary, plan.whole)
        return _count(batches, plans)

    @contextmanager
    def receiving(self) -> Iterator[None]:
        """Say that spans are being added, here or by a worker, so readers skip the rollup."""
        self._adders.append(None)
        try:
            yield
        finally:
            self._added_at = time.monotonic()
            self._adders.pop()

    def sweep(self, *, catch_up: bool = False) -> None:
        """Do what is due: derive large traces, close idle ones, roll up the statistics.

        `catch_up` derives large traces without waiting for their turn.
        """
        for _ in range(2):  # a rollup makes a trace due when it finds its calls recorded elsewhere
            self.derive_due(catch_up=catch_up)
            self.roll_up()

    def derive_due(self, *, catch_up: bool = False) -> None:
        due = f"due_ms <= {now_ms()}"
        self._rederive(
            f"due_ms IS NOT NULL AND ({due} OR derived_count < span_count)" if catch_up else due
        )

    def catch_up(self) -> None:
        """Sweep before reading from the command line, where no collector may be running."""
        with suppress(Unavailable):  # a read-only copy can still be read
            self.sweep(catch_up=True)

    def waiting_among(self, otel_trace_ids: Iterable[str], caller: Caller) -> set[str]:
        """Return those of these traces that still wait for a root, or to be derived."""
        with self.database.read() as session:
            sql = f"SELECT otel_trace_id FROM koji_traces WHERE {_WAITING}"
            return {found for (found,) in session.run(sql, caller.tenant, list(otel_trace_ids))}

    def close_traces(self, otel_trace_ids: Sequence[str], caller: Caller = _ANYONE) -> None:
        """Say that no more spans of these traces will come, as at the end of a file."""
        self._rederive(_WAITING, caller.tenant, list(otel_trace_ids), close=True)

    def rebuild(self) -> int:
        """Derive every trace again with the present settings, and repair the sums.

        Return the number of traces.
        """
        self.save_settings()
        count = self._rederive("1 = 1", reprice=True)
        self.sweep()
        sum(recount.repair(self.database))
        return count

    def count_outdated(self) -> int:
        """Count the traces whose rows an earlier release derived."""
        with self.database.read() as session:
            return int(
                session.value("SELECT count(*) FROM koji_traces WHERE rules < ?", core.RULES)
            )

    def upgrade_rows(self, *, send: bool = False) -> Iterator[int]:
        """Derive those again, newest first, yielding the number done by each transaction.

        Each trace records its own rules, so this can be left and begun again at any point.
        """
        sql = "SELECT id FROM koji_traces WHERE rules < ? AND id < ? ORDER BY id DESC LIMIT ?"
        before = 2**62
        while True:
            with self.database.read() as session:
                refs = [ref for (ref,) in session.run(sql, core.RULES, before, _TRACES_A_STEP)]
            if not refs:
                return
            self._rederive_some(refs, send=send)
            before = refs[-1]
            yield len(refs)

    def prune(self, *, before_ms: int | None = None, max_bytes: int | None = None) -> int:
        retention.forget_unused_destinations(self.database)
        return retention.prune(self.database, self.roll_up, before_ms, max_bytes)

    def roll_up_if_quiet(self) -> None:
        if self._is_quiet():
            with suppress(Unavailable):  # on a full disk, old figures are better than none
                self.roll_up()

    def _is_quiet(self) -> bool:
        """Whether ingest has paused. If not, a reader's rollup would queue behind it."""
        if time.monotonic() < self._busy_until:
            return False
        added_at = self._added_at
        while not self._adders and self._added_at == added_at:
            if time.monotonic() >= added_at + _QUIET_SECONDS:
                return True
            time.sleep(0.003)
        self._busy_until = time.monotonic() + _BUSY_SECONDS
        return False

    def _planner(self) -> Planner:
        return Planner(self.settings, round(self.idle_seconds * 1000), now_ms())

    def roll_up(self) -> None:
        """Bring statistics and search up to date."""
        with self.database.read() as session:
            last = session.value("SELECT max(id) FROM koji_deltas")
        while last is not None:
            with self.database.write() as session:
                rolling_up.roll_up(session, self._duplicates)
                if not session.run("SELECT 1 FROM koji_deltas WHERE id <= ? LIMIT 1", last):
                    return

    def _rederive(
        self, where: str, *values: Any, close: bool = False, reprice: bool = False
    ) -> int:
        # The partial index, where it applies, keeps a sweep from walking every trace.
        index = "INDEXED BY koji_traces_due" if "due_ms" in where else ""
        done = after = 0
        while True:
            with self.database.read() as session:
                sql = f"SELECT id FROM koji_traces {index} WHERE {where} AND id > ?"
                sql += " ORDER BY id LIMIT ?"
                refs = [ref for (ref,) in session.run(sql, *values, after, 100 * _TRACES_A_STEP)]
            if not refs:
                return done
            done, after = done + len(refs), refs[-1]
            for start in range(0, len(refs), _TRACES_A_STEP):
                some = refs[start : start + _TRACES_A_STEP]
                self._rederive_some(some, close=close, reprice=reprice)

    def _rederive_some(
        self, refs: list[int], *, close: bool = False, reprice: bool = False, send: bool = True
    ) -> None:
        while refs:
            planner, how = self._planner(), {"close": close, "reprice": reprice}
            with self._deriving:  # so that two large traces are never in memory at once
                with self.database.read() as session:
                    step, refs = _first_that_fit(session, refs)
                    plans = [planner.again(session, t, **how) for t in traces.by_ref(session, step)]
                self._apply_again(plans, planner, how, send)
                plans.clear()
            time.sleep(0.001)  # lets a waiting writer in

    def _apply_again(
        self, plans: list[Plan], planner: Planner, how: dict[str, bool], send: bool
    ) -> None:
        try:
            with self.database.write() as session:
                writing = Writing(session, now_ms())
                writing.rederive(
                    plans,
                    lambda _, trace: planner.again(session, trace, **how),
                    self.database.row_lock,
                    send=send,
                )
                writing.finish()
        except DataFault as fault:  # one trace must not hold up every sweep from now on
            if len(plans) == 1:
                if plans[0].runs is None:
                    raise
                logger.warning(
                    "trace %s keeps its old rows: %s", plans[0].after.otel_trace_id, fault
                )
                plans[0].runs, plans[0].after = None, plans[0].after._replace(due_ms=None)
            for plan in plans:
                self._apply_again([plan], planner, how, send)


def _count(batches: Sequence[Batch], plans: list[Plan]) -> Added:
    logs = sum(koji.LOG in span.attributes for plan in plans for span in plan.fresh)
    new = sum(len(plan.fresh) for plan in plans) - logs
    sent = sum(koji.LOG not in span.attributes for _, spans in batches for span in spans)
    return Added(new, sent - new, logs)


def _first_that_fit(session: Session, refs: list[int]) -> tuple[list[int], list[int]]:
    """Split off as many traces as may be in memory together, and at least one."""
    sql = "SELECT trace_ref, sum(size) FROM koji_fragments WHERE trace_ref IN ? GROUP BY trace_ref"
    sizes = dict(session.run(sql, refs))
    totals = list(accumulate(sizes.get(ref, 0) for ref in refs))
    count = max(1, bisect(totals, _BYTES_A_STEP))
    return refs[:count], refs[count:]
