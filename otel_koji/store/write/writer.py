"""Everything that changes a store's spans and rows."""

import logging
import threading
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from otel_koji.errors import Unavailable
from otel_koji.runs.model import Caller
from otel_koji.settings import Settings
from otel_koji.spans.record import Span
from otel_koji.store.engines.database import Database, Session
from otel_koji.store.records import rollups
from otel_koji.store.records.fragments import DamagedTrace, Packer
from otel_koji.store.records.rows import TRACE_COLUMNS, TraceRow
from otel_koji.store.state import saved_settings
from otel_koji.store.write import retention
from otel_koji.store.write.writing import Batch, Writing
from otel_koji.times import now_ms

logger = logging.getLogger("otel_koji")

_TRACES_A_STEP = 50
_QUIET_SECONDS, _BUSY_SECONDS = 0.04, 0.2
_WAITING = "due_ms IS NOT NULL AND tenant = ? AND otel_trace_id IN ?"
_ANYONE = Caller()


class Writer:
    """The half of `Store` that writes."""

    def __init__(self, database: Database, settings: Settings, idle_seconds: float) -> None:
        self.database, self.settings = database, settings
        self._idle_ms = round(idle_seconds * 1000)
        self._packer = Packer()
        self._adding = threading.Lock()
        self._added_at = self._busy_until = 0.0
        self._constant_response_ids: set[tuple[str, str]] = set()

    def save_settings(self) -> None:
        saved_settings.save(self.database, self.settings, self._idle_ms / 1000)

    def add(self, spans: Sequence[Span], caller: Caller = _ANYONE) -> int:
        """Commit screened spans, and return how many were new."""
        return self.add_batches([(caller, spans)])

    def add_batches(self, batches: Iterable[Batch]) -> int:
        """As `add`, for several senders in one transaction."""
        with self._adding:
            with self.database.write() as session:
                writing = self._writing(session)
                added = writing.add(batches, self._packer)
                writing.finish()
            self._added_at = time.monotonic()
        return added

    def sweep(self, *, catch_up: bool = False) -> None:
        """Do what is due: derive large traces, close idle ones, fold the statistics.

        `catch_up` derives large traces without waiting for their turn.
        """
        due = f"due_ms <= {now_ms()}"
        self._rederive(
            f"due_ms IS NOT NULL AND ({due} OR derived_count < span_count)" if catch_up else due
        )
        self._fold()

    def catch_up(self) -> None:
        """Sweep before reading from the command line, where no collector may be running."""
        with suppress(Unavailable):  # a read-only copy can still be read
            self.sweep(catch_up=True)

    def waiting_among(self, otel_trace_ids: Iterable[str], caller: Caller) -> set[str]:
        """Those of these traces that still wait for a root, or to be derived."""
        with self.database.read() as session:
            sql = f"SELECT otel_trace_id FROM koji_traces WHERE {_WAITING}"
            return {found for (found,) in session.run(sql, caller.tenant, list(otel_trace_ids))}

    def close_traces(self, otel_trace_ids: Sequence[str], caller: Caller = _ANYONE) -> None:
        """Say that no more spans of these traces will come, as at the end of a file."""
        self._rederive(_WAITING, caller.tenant, list(otel_trace_ids), close=True)

    def rebuild(self) -> int:
        """Derive every trace again with the present settings; return how many there were."""
        self.save_settings()
        traces = self._rederive("1 = 1")
        self._fold()
        return traces

    def prune(self, *, before_ms: int | None = None, max_bytes: int | None = None) -> int:
        retention.forget_unused_destinations(self.database)
        return retention.prune(self.database, self._writing, self._fold, before_ms, max_bytes)

    def fold_if_quiet(self) -> None:
        if self._is_quiet():
            with suppress(Unavailable):  # on a full disk, old figures are better than none
                self._fold()

    def _is_quiet(self) -> bool:
        """Whether ingest has paused. If not, folding for a reader would mean queueing behind it."""
        if time.monotonic() < self._busy_until:
            return False
        added_at = self._added_at
        while not self._adding.locked() and self._added_at == added_at:
            if time.monotonic() >= added_at + _QUIET_SECONDS:
                return True
            time.sleep(0.003)
        self._busy_until = time.monotonic() + _BUSY_SECONDS
        return False

    def _writing(self, session: Session) -> Writing:
        return Writing(session, self.settings, self._idle_ms, now_ms())

    def _fold(self) -> None:
        with self.database.read() as session:
            last = session.value("SELECT max(id) FROM koji_deltas")
        while last is not None:
            with self.database.write() as session:
                rollups.fold(session, self._constant_response_ids, self.database.skip_locked)
                if not session.run("SELECT 1 FROM koji_deltas WHERE id <= ? LIMIT 1", last):
                    return

    def _rederive(self, where: str, *values: Any, close: bool = False) -> int:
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
                self._rederive_some(refs[start : start + _TRACES_A_STEP], close)
                time.sleep(0.001)  # lets a waiting writer in

    def _rederive_some(self, refs: list[int], close: bool) -> None:
        try:
            with self.database.write() as session:
                # Locked in the order that ingest uses.
                rows = session.run(
                    f"SELECT {TRACE_COLUMNS} FROM koji_traces WHERE id IN ?"
                    f" ORDER BY otel_trace_id, tenant {self.database.row_lock}",
                    refs,
                )
                writing = self._writing(session)
                writing.rederive([TraceRow(*row) for row in rows], close_all=close)
                writing.finish()
        except DamagedTrace as damage:
            logger.warning("%s; its rows are left as they are", damage)
            with self.database.write() as session:
                session.run("UPDATE koji_traces SET due_ms = NULL WHERE id = ?", damage.trace_ref)
            self._rederive_some([ref for ref in refs if ref != damage.trace_ref], close)
