"""Read bytes from a file or a pipe, and decompress them one chunk at a time."""

import gzip
import os
import stat
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any

from otel_koji.compression import sniff, zstd
from otel_koji.errors import BadInput
from otel_koji.files.limits import MAX_COMPRESSIONS

CHUNK = 2**17


class ByteStream:
    """A stream of bytes with look-ahead, over an iterator of chunks.

    If the iterator raises BadInput, the stream ends there and `fault` holds the message.
    """

    def __init__(self, chunks: Iterator[bytes]) -> None:
        self._chunks = chunks
        self._buffer = b""
        self._start = 0
        self.position = 0
        self.fault: str | None = None

    def peek(self, size: int) -> bytes:
        """Return the next `size` bytes without consuming them. Only the end gives fewer."""
        missing = self._start + size - len(self._buffer)
        if missing > 0:
            pieces = [self._buffer[self._start :]]
            try:
                while missing > 0 and (chunk := next(self._chunks, b"")):
                    pieces.append(chunk)
                    missing -= len(chunk)
            except BadInput as error:
                self.fault = str(error)
            self._buffer, self._start = b"".join(pieces), 0
        return self._buffer[self._start : self._start + size]

    def read(self, size: int) -> bytes:
        data = self.peek(size)
        self._start += len(data)
        self.position += len(data)
        return data

    def chunks_until(self, end: int) -> Iterator[bytes]:
        while self.position < end and (chunk := self.read(min(CHUNK, end - self.position))):
            yield chunk

    def skip_to(self, end: int) -> bool:
        """Skip to the position `end`. Return False if the stream ends before it."""
        while self.position < end:
            if not self.read(min(CHUNK, end - self.position)):
                return False
        return True


def file_chunks(path: str, on_read: Callable[[int], None]) -> Iterator[bytes]:
    """Yield the chunks of a file, or of stdin for `-`. `on_read` gets the size of each."""
    if path == "-" and sys.stdin is None:
        raise BadInput("standard input is closed")
    try:
        with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
            while chunk := file.read(CHUNK):
                on_read(len(chunk))
                yield chunk
    except (OSError, ValueError) as error:
        raise BadInput(getattr(error, "strerror", None) or str(error)) from None


def total_size(paths: Sequence[str]) -> int | None:
    """Return the files' total size in bytes, or None if one is a pipe or a device."""
    total = 0
    for path in paths:
        if path == "-":
            return None
        try:
            status = os.stat(path)
        except (OSError, ValueError):
            continue  # the error is reported when the file is read
        if stat.S_ISREG(status.st_mode):
            total += status.st_size
        elif not stat.S_ISDIR(status.st_mode):
            return None
    return total


def compression_of(head: bytes) -> str | None:
    """Return "gzip" or "zstd" if a file with these first bytes is compressed, else None."""
    # pzstd starts its files with a skippable frame.
    return "zstd" if head[1:4] == b"\x2a\x4d\x18" and head[0] >> 4 == 5 else sniff(head)


def inflated(stream: ByteStream) -> ByteStream:
    """Return the stream with every layer of gzip or zstd compression removed."""
    layers = 0
    while encoding := compression_of(stream.peek(4)):
        layers += 1
        stream = ByteStream(_inflate(stream, encoding, layers))
    return stream


def _inflate(stream: ByteStream, encoding: str, layer: int) -> Iterator[bytes]:
    if layer > MAX_COMPRESSIONS:
        raise BadInput(f"compressed more than the limit of {MAX_COMPRESSIONS} times over")
    source: Any = stream
    try:
        with gzip.open(source) if encoding == "gzip" else zstd.ZstdFile(source) as file:
            # Use `read1`, because `read` discards what it has gathered when it meets damaged data.
            while chunk := file.read1(CHUNK):
                yield chunk
    except EOFError:
        raise BadInput(stream.fault or f"the {encoding} data is cut short") from None
    except (gzip.BadGzipFile, zlib.error, zstd.ZstdError) as error:
        raise BadInput(f"not valid {encoding} data: {error}") from None
    if stream.fault:
        raise BadInput(stream.fault)
