"""Traces that one destination has unpacked and derived, kept a moment for the others."""

import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from otel_koji.settings import Settings
from otel_koji.store.engines.database import Session
from otel_koji.store.records.reading import StoredTrace, load_traces

_MAX_BYTES = 24 * 2**20
_BYTES_A_SPAN = 2048  # what its objects take, beside its text
_MAX_SECONDS = 5  # `rebuild` changes a trace's runs without a sign in its row


class Due(NamedTuple):
    trace_ref: int
    span_count: int
    size: int
    state: tuple[Any, ...]  # changes whenever the trace does

    @property
    def weight(self) -> int:
        return self.size + self.span_count * _BYTES_A_SPAN


@dataclass
class _Kept:
    due: Due
    trace: StoredTrace
    takers_left: int
    until: float


class SharedTraces:
    """Destinations only read what they are given. One that falls far behind loads its own."""

    def __init__(self, settings: Settings, takers: int = 1) -> None:
        self._settings, self._takers = settings, takers
        self._kept: dict[int, _Kept] = {}
        self._weight = 0
        # Held while loading, so that two that want the same traces do not both load them.
        self._lock = threading.Lock()

    def load(self, session: Session, wanted: Sequence[Due]) -> dict[int, StoredTrace]:
        with self._lock:
            self._forget_oldest()
            found = {due.trace_ref: trace for due in wanted if (trace := self._take(due))}
            missing = [due for due in wanted if due.trace_ref not in found]
            if missing:
                found |= load_traces(session, [due.trace_ref for due in missing], self._settings)
            until = time.monotonic() + _MAX_SECONDS
            for due in missing:
                if self._takers > 1 and due.trace_ref in found:
                    trace = found[due.trace_ref]
                    self._kept[due.trace_ref] = _Kept(due, trace, self._takers - 1, until)
                    self._weight += due.weight
            return found

    def _take(self, due: Due) -> StoredTrace | None:
        if (kept := self._kept.get(due.trace_ref)) is None:
            return None
        kept.takers_left -= 1
        if kept.due != due or not kept.takers_left:
            self._forget(kept)
        return kept.trace if kept.due == due else None

    def _forget_oldest(self) -> None:
        now = time.monotonic()
        for kept in list(self._kept.values()):
            if self._weight <= _MAX_BYTES and kept.until > now:
                break
            self._forget(kept)

    def _forget(self, kept: _Kept) -> None:
        del self._kept[kept.due.trace_ref]
        self._weight -= kept.due.weight
