"""Compress a trace's next fragment, remembering the traces that are under way."""

from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

from otel_koji.spans.record import Span
from otel_koji.store.engines.database import Session
from otel_koji.store.records import fragments
from otel_koji.store.records.fragments import Fragment
from otel_koji.store.records.traces import TraceRow

# A fragment looks back a few times its own size, far enough to find the call before it.
_REACH_FACTOR = 3
_MIN_REACH, _MAX_REACH = 2**14, 2**24
_REMEMBERED_BYTES = 32 * 2**20
_REMEMBERED_TRACE_BYTES = 2**21  # of a larger one, only the dictionary is kept
_BYTES_A_SPAN = 2048  # in memory, beyond its text
# A trace that was not remembered is read again for its dictionary, or past this size starts afresh.
_MAX_REREAD_BYTES = 2**24


class _Memory(NamedTuple):
    position: int = 0
    dictionary: bytes = b""
    spans: list[Span] | None = None
    size: int = 0


_NOTHING = _Memory()


class Packer:
    """Compresses fragments, for one thread at a time. What it forgets it reads from the store."""

    def __init__(self) -> None:
        # Kept, because setting one up costs as much as packing a small trace.
        self._first = fragments.compressor()
        self._memories: OrderedDict[tuple[int, str], _Memory] = OrderedDict()
        self._size = 0

    def pack(
        self, session: Session, trace: TraceRow, spans: Sequence[Span]
    ) -> tuple[Fragment, bytes]:
        """Return the trace's next fragment, and the dictionary to pass to `remember`."""
        encoded = fragments.encode(spans)
        dictionary = self._dictionary(session, trace) if trace.span_count else b""
        prefix = dictionary[-_reach_for(encoded) :]
        packer = fragments.compressor_after(prefix, len(encoded)) if prefix else self._first
        packed = packer.compress(encoded, packer.FLUSH_FRAME)
        return Fragment(trace.span_count, len(encoded), len(prefix), packed), _grown(
            dictionary, encoded
        )

    def spans_of(self, trace: TraceRow) -> list[Span] | None:
        memory = self._memories.get(_key(trace), _NOTHING)
        return memory.spans if memory.position == trace.span_count else None

    def remember(self, trace: TraceRow, dictionary: bytes, spans: list[Span] | None) -> None:
        """Keep a trace's dictionary. Call it after the commit, or it may hold rolled-back bytes."""
        self.forget(trace)
        size = trace.size + _BYTES_A_SPAN * trace.span_count
        if spans is None or size > _REMEMBERED_TRACE_BYTES:
            spans, size = None, _BYTES_A_SPAN
        self._memories[_key(trace)] = _Memory(
            trace.span_count, dictionary, spans, size + len(dictionary)
        )
        self._size += size + len(dictionary)
        while self._size > _REMEMBERED_BYTES:
            self._size -= self._memories.popitem(last=False)[1].size

    def forget(self, trace: TraceRow) -> None:
        self._size -= self._memories.pop(_key(trace), _NOTHING).size

    def _dictionary(self, session: Session, trace: TraceRow) -> bytes:
        position, dictionary, _, _ = self._memories.get(_key(trace), _NOTHING)
        if position == trace.span_count:
            return dictionary
        if position > trace.span_count or (not position and trace.size > _MAX_REREAD_BYTES):
            return b""
        # Another process has added to it, or this one has not met it yet.
        try:
            for encoded in fragments.encoded_from(session, trace.id, position, dictionary):
                dictionary = _grown(dictionary, encoded)
        except fragments.DamagedTrace:
            return b""
        return dictionary


def _key(trace: TraceRow) -> tuple[int, str]:
    return trace.id, trace.otel_trace_id


def _reach_for(encoded: bytes) -> int:
    return min(max(_MIN_REACH, _REACH_FACTOR * len(encoded)), _MAX_REACH)


def _grown(dictionary: bytes, encoded: bytes) -> bytes:
    return (dictionary + encoded)[-max(len(dictionary), _reach_for(encoded)) :]
