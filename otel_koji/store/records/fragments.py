"""Spans at rest.

A fragment is the spans that one commit brought to a trace, as MessagePack under zstd. An agent
repeats its history in every call, so each is compressed against the last bytes of those before
it, and only new text takes room. Nothing refers outside its trace, which is deleted whole.

Schema version 2 merged some traces' fragments: the first then holds every span, and the rest are
empty rows, because queues name spans by their fragment's position.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

import msgspec

from otel_koji.compression import zstd
from otel_koji.errors import Unavailable
from otel_koji.spans.record import Span
from otel_koji.store.engines.database import Session

_SHARE_TEXT_FROM_BYTES = 2**17

encode = msgspec.msgpack.Encoder().encode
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


def compressor() -> zstd.ZstdCompressor:
    return zstd.ZstdCompressor(options=_OPTIONS)


def compressor_after(prefix: bytes, size: int) -> zstd.ZstdCompressor:
    # At its fastest level zstd would forget all but the last 128 KiB.
    bits = max((len(prefix) + size).bit_length(), 15)
    wide: dict[int, int] = {
        _Parameter.window_log: min(bits, 26),
        _Parameter.hash_log: min(bits - 3, 21),
    }
    return zstd.ZstdCompressor(options=_OPTIONS | wide, zstd_dict=_as_prefix(prefix))


def _as_prefix(earlier: Any) -> Any:
    return zstd.ZstdDict(earlier, is_raw=True).as_prefix


def _unpacked(
    rows: Iterable[Any], longest: int | None = None, dictionary: bytes = b""
) -> Iterator[bytes]:
    """Yield the MessagePack of consecutive fragments, whose rows end with the reach and the bytes.

    `longest` is the greatest reach among them, if it is known.
    """
    if longest is None:
        rows = list(rows)
        longest = max((row[-2] for row in rows), default=0)
    earlier = bytearray(dictionary)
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


def encoded_from(
    session: Session, trace_ref: int, position: int, dictionary: bytes
) -> Iterator[bytes]:
    """Yield the MessagePack of the fragments from `position` on, given the bytes before them."""
    sql = "SELECT reach, spans FROM koji_fragments WHERE trace_ref = ? AND position >= ?"
    rows = session.run(f"{sql} ORDER BY position", trace_ref, position)
    try:
        if position and any(packed == b"" for _, packed in rows):
            raise zstd.ZstdError("they were merged, so those bytes are no longer theirs")
        yield from _unpacked(rows, dictionary=dictionary)
    except _DAMAGE as error:
        raise DamagedTrace(trace_ref, error) from None


def append(session: Session, added: Sequence[tuple[int, Fragment]]) -> None:
    rows = [(trace_ref, *fragment) for trace_ref, fragment in added]
    session.insert("koji_fragments", ("trace_ref", *Fragment._fields), rows)


def load(session: Session, trace_refs: Sequence[int]) -> dict[int, list[Span]]:
    """Return the spans of each trace, in the order of their arrival."""
    spans: dict[int, list[Span]] = {trace_ref: [] for trace_ref in trace_refs}
    sql = "SELECT trace_ref, reach, spans FROM koji_fragments WHERE trace_ref IN ?"
    rows = session.run(f"{sql} ORDER BY 1, position", list(trace_refs)) if trace_refs else []
    for trace_ref, own in groupby(rows, itemgetter(0)):
        texts: dict[str, str] = {}
        try:
            for encoded in _unpacked(own):
                decoded = _decode(encoded)
                if len(encoded) > _SHARE_TEXT_FROM_BYTES * len(decoded):
                    _share_text(decoded, texts)
                spans[trace_ref] += decoded
        except _DAMAGE as error:
            raise DamagedTrace(trace_ref, error) from None
    return spans


def stream(session: Session, trace_ref: int) -> Iterator[Span]:
    """Yield a trace's spans in the order of their arrival, reading a few fragments at a time."""
    of_trace = "FROM koji_fragments WHERE trace_ref = ?"
    longest = session.value(f"SELECT max(reach) {of_trace}", trace_ref)

    def rows(after: int = -1) -> Iterator[Any]:
        sql = f"SELECT position, reach, spans {of_trace} AND position > ? ORDER BY 1 LIMIT 8"
        while some := session.run(sql, trace_ref, after):
            yield from some
            after = some[-1][0]

    try:
        for encoded in _unpacked(rows(), longest):
            yield from _decode(encoded)
    except _DAMAGE as error:
        raise DamagedTrace(trace_ref, error) from None


def load_sound(session: Session, trace_refs: Sequence[int]) -> dict[int, list[Span]]:
    """Load as `load` does, but leave out the traces that are damaged."""
    refs = list(trace_refs)
    while True:
        try:
            return load(session, refs)
        except DamagedTrace as damage:
            refs.remove(damage.trace_ref)


def mentioning(session: Session, trace_refs: Sequence[int], needles: Sequence[bytes]) -> list[int]:
    """Return the traces whose MessagePack holds any of these byte strings, without decoding it."""
    found = []
    sql = "SELECT trace_ref, reach, spans FROM koji_fragments WHERE trace_ref IN ?"
    rows = session.run(f"{sql} ORDER BY 1, position", list(trace_refs))
    for trace_ref, own in groupby(rows, itemgetter(0)):
        with suppress(*_DAMAGE):
            if any(needle in encoded for encoded in _unpacked(own) for needle in needles):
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
