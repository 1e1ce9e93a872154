"""Spans at rest.

A fragment is the spans that one commit brought to a trace, as MessagePack under zstd. An agent
repeats its history in every call, so each is compressed against the last bytes of those before
it, and only new text takes room. Nothing refers outside its trace, which is deleted whole.

Fragments can be merged: the first then holds every span, and the rest stay as empty rows, because
queues name spans by their fragment's position.
"""

from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

import msgspec

from otel_koji.compression import zstd
from otel_koji.errors import Unavailable
from otel_koji.spans.record import Span
from otel_koji.store.engines.database import Rows, Session
from otel_koji.store.records.traces import TraceRow

# A fragment looks back a few times its own size, far enough to find the call before it.
_REACH_FACTOR = 3
_MIN_REACH, _MAX_REACH = 2**14, 2**24
_REMEMBERED_BYTES = 24 * 2**20
# A trace that was not remembered is read again for its tail, or past this size starts afresh.
_MAX_REREAD_BYTES = 2**24
_SHARE_TEXT_FROM_BYTES = 2**17

_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(list[Span]).decode
_Parameter = zstd.CompressionParameter
# The checksum turns a flipped bit on disk into an error instead of a wrong span.
_OPTIONS: dict[int, int] = {_Parameter.compression_level: 1, _Parameter.checksum_flag: 1}
_DAMAGE = (zstd.ZstdError, msgspec.DecodeError, TypeError)


class DamagedTrace(Unavailable):
    def __init__(self, trace_ref: int, cause: Exception) -> None:
        super().__init__(f"the spans of stored trace number {trace_ref} are damaged: {cause}")
        self.trace_ref = trace_ref


class Fragment(NamedTuple):
    position: int
    size: int
    reach: int
    spans: bytes


class Packer:
    """Compresses fragments, and remembers the tails of the traces that are under way."""

    def __init__(self) -> None:
        # Kept for first fragments: its set-up costs as much as packing a small trace.
        self._compressor = zstd.ZstdCompressor(options=_OPTIONS)
        self._merger = zstd.ZstdCompressor(options=_OPTIONS | {_Parameter.compression_level: 3})
        self._tails: OrderedDict[tuple[int, str], tuple[int, bytes]] = OrderedDict()
        self._remembered_bytes = 0

    def pack(
        self, session: Session, trace: TraceRow, spans: Sequence[Span]
    ) -> tuple[Fragment, bytes]:
        """The trace's next fragment, and its tail for `remember`."""
        encoded = _encode(spans)
        tail = self._tail(session, trace) if trace.span_count else b""
        prefix = tail[-_reach_for(encoded) :]
        compressor = _compressor_after(prefix, len(encoded)) if prefix else self._compressor
        packed = compressor.compress(encoded, zstd.ZstdCompressor.FLUSH_FRAME)
        fragment = Fragment(trace.span_count, len(encoded), len(prefix), packed)
        return fragment, _extended(tail, encoded)

    def merge(self, spans: Sequence[Span]) -> Fragment:
        """All of a trace's spans, for `replace`."""
        encoded = _encode(spans)
        packed = self._merger.compress(encoded, zstd.ZstdCompressor.FLUSH_FRAME)
        return Fragment(0, len(encoded), 0, packed)

    def remember(self, trace: TraceRow, tail: bytes) -> None:
        """Only after the commit: a fragment must never refer to bytes that were rolled back."""
        self.forget(trace)
        self._tails[trace.id, trace.otel_trace_id] = trace.span_count, tail
        self._remembered_bytes += len(tail)
        while self._remembered_bytes > _REMEMBERED_BYTES or len(self._tails) > 10_000:
            self._remembered_bytes -= len(self._tails.popitem(last=False)[1][1])

    def forget(self, trace: TraceRow) -> None:
        self._remembered_bytes -= len(self._tails.pop((trace.id, trace.otel_trace_id), (0, b""))[1])

    def _tail(self, session: Session, trace: TraceRow) -> bytes:
        position, tail = self._tails.get((trace.id, trace.otel_trace_id), (0, b""))
        if position == trace.span_count:
            return tail
        if position > trace.span_count or (not position and trace.size > _MAX_REREAD_BYTES):
            return b""
        # Another process has added to it, or this one has not met it yet.
        rows = session.run(
            "SELECT reach, spans FROM koji_fragments WHERE trace_ref = ? AND position >= ?"
            " ORDER BY position",
            *(trace.id, position),
        )
        if position and any(packed == b"" for _, packed in rows):
            self.forget(trace)  # it has been merged since
            return self._tail(session, trace)
        try:
            for encoded in _unpacked(rows, tail):
                tail = _extended(tail, encoded)
        except _DAMAGE:
            return b""
        return tail


def _reach_for(encoded: bytes) -> int:
    return min(max(_MIN_REACH, _REACH_FACTOR * len(encoded)), _MAX_REACH)


def _extended(tail: bytes, encoded: bytes) -> bytes:
    return (
        (tail + encoded)[-max(len(tail), _reach_for(encoded)) :] if tail else encoded[-_MAX_REACH:]
    )


def _compressor_after(prefix: bytes, size: int) -> zstd.ZstdCompressor:
    # At its fastest level zstd would forget all but the last 128 KiB.
    bits = max((len(prefix) + size).bit_length(), 15)
    wide: dict[int, int] = {
        _Parameter.window_log: min(bits, 26),
        _Parameter.hash_log: min(bits - 3, 21),
    }
    return zstd.ZstdCompressor(options=_OPTIONS | wide, zstd_dict=_as_prefix(prefix))


def _as_prefix(earlier: Any) -> Any:
    return zstd.ZstdDict(earlier, is_raw=True).as_prefix


def _unpacked(rows: Rows, tail: bytes = b"") -> Iterator[bytes]:
    """The MessagePack of consecutive fragments, whose rows end with the reach and the bytes."""
    longest, earlier = max((row[-2] for row in rows), default=0), bytearray(tail)
    for *_, reach, packed in rows:
        if packed == b"":
            continue
        if reach > len(earlier):
            raise zstd.ZstdError("an earlier fragment is missing")
        frame = zstd.ZstdDecompressor(_as_prefix(memoryview(earlier)[-reach:]) if reach else None)
        encoded = frame.decompress(packed)
        if not frame.eof:
            raise zstd.ZstdError("a fragment is cut short")
        yield encoded
        if longest:
            earlier += encoded
            del earlier[:-longest]


def append(session: Session, added: Sequence[tuple[int, Fragment]]) -> None:
    rows = [(trace_ref, *fragment) for trace_ref, fragment in added]
    session.insert("koji_fragments", ("trace_ref", *Fragment._fields), rows)


def replace(session: Session, merged: Sequence[tuple[TraceRow, Fragment]]) -> None:
    """Store merged fragments, each of which adds spans to its trace as it stood."""
    if merged:
        sql = "DELETE FROM koji_fragments WHERE trace_ref IN ? RETURNING trace_ref, position"
        places = session.run(sql, [trace.id for trace, _ in merged])
        places += [(trace.id, trace.span_count) for trace, _ in merged]
        empty = [(ref, Fragment(position, 0, 0, b"")) for ref, position in places if position]
        append(session, [(trace.id, fragment) for trace, fragment in merged] + empty)


def load(session: Session, trace_refs: Sequence[int]) -> dict[int, list[Span]]:
    """The spans of each trace, in the order of their arrival."""
    spans: dict[int, list[Span]] = {trace_ref: [] for trace_ref in trace_refs}
    sql = "SELECT trace_ref, reach, spans FROM koji_fragments WHERE trace_ref IN ?"
    rows = session.run(f"{sql} ORDER BY 1, position", list(trace_refs)) if trace_refs else []
    for trace_ref, own in groupby(rows, itemgetter(0)):
        texts: dict[str, str] = {}
        try:
            for encoded in _unpacked(list(own)):
                decoded = _decode(encoded)
                if len(encoded) > _SHARE_TEXT_FROM_BYTES * len(decoded):
                    _share_text(decoded, texts)
                spans[trace_ref] += decoded
        except _DAMAGE as error:
            raise DamagedTrace(trace_ref, error) from None
    return spans


def load_sound(session: Session, trace_refs: Sequence[int]) -> dict[int, list[Span]]:
    """As `load`, leaving out the traces that are damaged."""
    refs = list(trace_refs)
    while True:
        try:
            return load(session, refs)
        except DamagedTrace as damage:
            refs.remove(damage.trace_ref)


def mentioning(session: Session, trace_refs: Sequence[int], needles: Sequence[bytes]) -> list[int]:
    """The traces whose MessagePack holds any of these, found without decoding it."""
    found = []
    sql = "SELECT trace_ref, reach, spans FROM koji_fragments WHERE trace_ref IN ?"
    rows = session.run(f"{sql} ORDER BY 1, position", list(trace_refs))
    for trace_ref, own in groupby(rows, itemgetter(0)):
        with suppress(*_DAMAGE):
            if any(needle in encoded for encoded in _unpacked(list(own)) for needle in needles):
                found.append(trace_ref)
    return found


def _share_text(spans: list[Span], texts: dict[str, str]) -> None:
    """Hold a long history's messages in memory once, and not once for every call."""
    shared = texts.setdefault
    for span in spans:
        span.attributes = {
            shared(key, key): shared(value, value) if type(value) is str else value
            for key, value in span.attributes.items()
        }
