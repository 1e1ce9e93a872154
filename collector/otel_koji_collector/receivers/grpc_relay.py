"""The gRPC port itself: a relay in front of grpcio, so that senders may use zstd.

grpcio fails a call whose `grpc-encoding` it does not know, before any of our code runs, and
otelcol then drops the spans. The relay passes every byte through, except that it changes zstd
to gzip in that header. grpcio is told not to decompress, and ingest detects the real format.
"""

import asyncio
import socket
from collections.abc import Callable
from contextlib import closing, suppress

import hpack

_PREFACE_BYTES = 24
_FRAME_HEAD = 9
_HEADERS, _CONTINUATION = 1, 9
_END_STREAM, _END_HEADERS, _PADDED, _PRIORITY = 0x1, 0x4, 0x8, 0x20
_FRAME_BYTES = 2**14  # the largest frame that every HTTP/2 server takes
_MAX_HEADERS = 2**16  # past grpcio's limit, so that it is grpcio that refuses, with a status
_READ_BYTES = 2**18


class BadFrames(Exception):
    """The client's bytes are not HTTP/2, or its headers are over the limit."""


class HeaderRewriter:
    """Turns a client's bytes, in pieces of any size, into the bytes to send to grpcio."""

    def __init__(self) -> None:
        self._decoder = hpack.Decoder(_MAX_HEADERS)
        self._passing = _PREFACE_BYTES  # bytes to pass through before the next frame begins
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
            self._stream, self._flags = stream, flags & _END_STREAM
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
        # Headers are written without HPACK's indexing, so no table must be kept in step.
        block = b"".join(_literal(*header) for header in headers)
        parts = [block[at : at + _FRAME_BYTES] for at in range(0, len(block) or 1, _FRAME_BYTES)]
        return b"".join(
            _frame(
                _CONTINUATION if number else _HEADERS,
                (0 if number else self._flags) | (_END_HEADERS if number == len(parts) - 1 else 0),
                self._stream,
                part,
            )
            for number, part in enumerate(parts)
        )


def _frame(kind: int, flags: int, stream: bytes, payload: bytes) -> bytes:
    return len(payload).to_bytes(3) + bytes([kind, flags]) + stream + payload


def _literal(name: bytes, value: bytes) -> bytes:
    """Encode one header as an HPACK literal, with zstd renamed to gzip."""
    if (name, value) == (b"grpc-encoding", b"zstd"):
        value = b"gzip"
    lengths = [hpack.hpack.encode_integer(len(text), 7) for text in (name, value)]
    return b"".join((b"\0", lengths[0], name, lengths[1], value))


def relay_to(family: int, address: str | tuple[str, int]) -> Callable[[], asyncio.Protocol]:
    """Return a factory of protocols, each of which relays one client to grpcio at `address`."""

    async def relay(client_in: asyncio.StreamReader, client_out: asyncio.StreamWriter) -> None:
        # This is a plain socket, not an asyncio transport. Once grpcio has closed, a transport that
        # failed to write a client's ping would stop reading, and lose the end of the last answer.
        with suppress(OSError, asyncio.CancelledError), socket.socket(family) as server:
            server.setblocking(False)
            if family == socket.AF_INET:
                server.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.get_running_loop().sock_connect(server, address)
            await asyncio.gather(_to_server(client_in, server), _to_client(server, client_out))
        client_out.close()

    return lambda: asyncio.StreamReaderProtocol(asyncio.StreamReader(_READ_BYTES), relay)


async def _to_server(client: asyncio.StreamReader, server: socket.socket) -> None:
    rewriter, loop = HeaderRewriter(), asyncio.get_running_loop()
    with suppress(OSError, BadFrames):
        while data := await client.read(_READ_BYTES):
            await loop.sock_sendall(server, rewriter.feed(data))
    with suppress(OSError):
        server.shutdown(socket.SHUT_RDWR)  # ends the other direction, once that has read all


async def _to_client(server: socket.socket, client: asyncio.StreamWriter) -> None:
    loop = asyncio.get_running_loop()
    with suppress(OSError), closing(client):  # which ends the other direction
        while (data := await loop.sock_recv(server, _FRAME_BYTES)) and not client.is_closing():
            client.write(data)
            await client.drain()
