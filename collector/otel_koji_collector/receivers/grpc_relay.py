"""The gRPC port itself: a relay in front of grpcio, so that senders may use zstd.

grpcio fails a call whose `grpc-encoding` it does not know, before any of our code runs, and
otelcol then drops the spans. The relay passes every byte through, but calls zstd gzip in that one
header. grpcio is told not to inflate, and ingest knows each format by its first bytes.
"""

import asyncio
import socket
import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress

import hpack

_PREFACE_BYTES = 24
_FRAME_HEAD = 9
_HEADERS, _CONTINUATION = 1, 9
_END_STREAM, _END_HEADERS, _PADDED, _PRIORITY = 0x1, 0x4, 0x8, 0x20
_MAX_HEADERS = 2**14  # the smallest frame that any HTTP/2 server must take
_READ_BYTES = 2**20
_HANDSHAKE_SECONDS = 10

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class BadFrames(Exception):
    """Not HTTP/2, or headers past the limit."""


class HeaderRewriter:
    """Takes a client's bytes, however they are cut, and gives the bytes for the server."""

    def __init__(self) -> None:
        self._decoder = hpack.Decoder(_MAX_HEADERS)
        self._passing = _PREFACE_BYTES  # bytes to hand on before the next frame begins
        self._held = b""
        self._block: bytes | None = None  # a header block that has not ended yet
        self._stream, self._flags = b"", 0

    def feed(self, data: bytes) -> bytes:
        data = self._held + data
        pieces: list[bytes] = []
        start, position = 0, self._passing
        while position + _FRAME_HEAD <= len(data):
            size = _FRAME_HEAD + int.from_bytes(data[position : position + 3])
            if data[position + 3] in (_HEADERS, _CONTINUATION):
                if size > _FRAME_HEAD + _MAX_HEADERS:
                    raise BadFrames
                if position + size > len(data):
                    break
                pieces += data[start:position], self._headers(data[position : position + size])
                start = position + size
            elif self._block is not None:
                raise BadFrames
            position += size
        self._passing, self._held = max(position - len(data), 0), data[position:]
        return b"".join([*pieces, data[start:position]])

    def _headers(self, frame: bytes) -> bytes:
        kind, flags, stream, payload = frame[3], frame[4], frame[5:9], frame[9:]
        if kind == _HEADERS and self._block is None:
            padding = sum(payload[:1]) if flags & _PADDED else 0
            skipped = bool(flags & _PADDED) + 5 * bool(flags & _PRIORITY)
            self._block = payload[skipped : max(len(payload) - padding, 0)]
            self._stream, self._flags = stream, flags & _END_STREAM | _END_HEADERS
        elif kind == _CONTINUATION and self._block is not None and stream == self._stream:
            self._block += payload
        else:
            raise BadFrames
        if len(self._block) > _MAX_HEADERS:
            raise BadFrames
        if not flags & _END_HEADERS:
            return b""
        try:
            headers = self._decoder.decode(self._block, raw=True)
        except (hpack.HPACKError, ValueError):
            raise BadFrames from None
        self._block = None
        # Spelled out in full, so that the server's table of headers need not follow the client's.
        block = b"".join(_literal(*header) for header in headers)
        return len(block).to_bytes(3) + bytes([_HEADERS, self._flags]) + self._stream + block


def _literal(name: bytes, value: bytes) -> bytes:
    if (name, value) == (b"grpc-encoding", b"zstd"):
        value = b"gzip"
    lengths = [hpack.hpack.encode_integer(len(text), 7) for text in (name, value)]
    return b"".join((b"\0", lengths[0], name, lengths[1], value))


async def start_relay(
    listener: socket.socket, tls: ssl.SSLContext | None, connect: Callable[[], Awaitable[Streams]]
) -> asyncio.Server:
    async def relay(client_in: asyncio.StreamReader, client_out: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.CancelledError):
            # asyncio leaves Nagle's algorithm on for a listener that it did not make itself.
            client_out.get_extra_info("socket").setsockopt(
                socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
            )
            server_in, server_out = await connect()
            await asyncio.gather(
                _pump(client_in, server_out, HeaderRewriter().feed),
                _pump(server_in, client_out, bytes),
            )
        client_out.close()

    return await asyncio.start_server(
        relay,
        sock=listener,
        ssl=tls,
        ssl_handshake_timeout=_HANDSHAKE_SECONDS if tls else None,
        limit=_READ_BYTES,
    )


async def _pump(
    source: asyncio.StreamReader, target: asyncio.StreamWriter, change: Callable[[bytes], bytes]
) -> None:
    """Closing the target ends the opposite pump too."""
    try:
        with suppress(OSError, BadFrames):
            while (data := await source.read(_READ_BYTES)) and not target.is_closing():
                target.write(change(data))
                await target.drain()
    finally:
        target.close()
