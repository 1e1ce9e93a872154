"""Spans at rest."""

from collections.abc import Sequence

import msgspec

from otel_koji.compression import zstd
from otel_koji.errors import Unavailable
from otel_koji.spans.record import Span
from otel_koji.store.engines.database import Session

_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(list[Span]).decode
# The checksum turns a flipped bit on disk into an error instead of a wrong span.
_OPTIONS: dict[int, int] = {
    zstd.CompressionParameter.compression_level: 1,
    zstd.CompressionParameter.checksum_flag: 1,
}


class Packer:
    """Keeps one compressor, whose set-up costs as much as packing a small trace."""

    def __init__(self) -> None:
        self._compressor = zstd.ZstdCompressor(options=_OPTIONS)

    def pack(self, spans: Sequence[Span]) -> tuple[int, bytes]:
        """Their size before compression, and the bytes to store."""
        encoded = _encode(spans)
        return len(encoded), self._compressor.compress(encoded, zstd.ZstdCompressor.FLUSH_FRAME)


class DamagedTrace(Unavailable):
    def __init__(self, trace_ref: int, cause: Exception) -> None:
        super().__init__(f"the spans of stored trace number {trace_ref} are damaged: {cause}")
        self.trace_ref = trace_ref


def load(session: Session, trace_refs: Sequence[int]) -> dict[int, list[Span]]:
    """The spans of each trace, in the order of their arrival."""
    spans: dict[int, list[Span]] = {trace_ref: [] for trace_ref in trace_refs}
    sql = "SELECT trace_ref, spans FROM koji_fragments WHERE trace_ref IN ? ORDER BY 1, position"
    for trace_ref, packed in session.run(sql, list(trace_refs)) if trace_refs else ():
        try:
            spans[trace_ref] += _decode(zstd.decompress(packed))
        except (zstd.ZstdError, msgspec.DecodeError, TypeError) as error:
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
