"""Decompress gzip, deflate and zstd, and stop as soon as the output passes a size limit."""

import sys
import zlib
from typing import Any

from otel_koji.errors import BadInput

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__ = ["ENCODINGS", "MAX_REQUEST_BYTES", "TooLarge", "inflate", "sniff", "zstd"]

MAX_REQUEST_BYTES = 64 * 2**20
ENCODINGS = ("gzip", "deflate", "zstd")
_CHUNK = 2**14


class TooLarge(BadInput):
    """The data is over a stated size limit."""


def sniff(head: bytes) -> str | None:
    """Return "gzip" or "zstd" if the data starts with that format's magic number, else None."""
    if head.startswith(b"\x1f\x8b"):
        return "gzip"
    if head.startswith(b"\x28\xb5\x2f\xfd"):
        return "zstd"
    return None


def inflate(data: bytes, encoding: str, limit: int = MAX_REQUEST_BYTES) -> bytes:
    """Decompress `data`, which may be several compressed members one after another.

    Raises TooLarge as soon as the output passes `limit`, and BadInput if the data is damaged.
    """
    pieces: list[bytes] = []
    room, position = limit, 0
    member: Any = None
    try:
        # The input is fed in small chunks, because the decompressor copies the unused rest of a
        # chunk each time that a member ends.
        while chunk := data[position : position + _CHUNK]:
            member = member or _decompressor(encoding)
            pieces.append(member.decompress(chunk, room + 1))
            room -= len(pieces[-1])
            if room < 0:
                raise TooLarge(f"larger than the limit of {limit / 2**20:g} MiB once inflated")
            position += len(chunk)
            if member.eof:
                position -= len(member.unused_data)
                member = None
    except (zlib.error, zstd.ZstdError) as error:
        raise BadInput(f"not valid {encoding} data: {error}") from None
    if member is not None:
        raise BadInput(f"the {encoding} data is cut short")
    return b"".join(pieces)


def _decompressor(encoding: str) -> Any:
    if encoding == "zstd":
        return zstd.ZstdDecompressor()
    return zlib.decompressobj(zlib.MAX_WBITS | 32)  # takes a gzip or a zlib header
