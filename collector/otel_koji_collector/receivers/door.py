"""Accept a port's connections up to a cap, and tell those beyond it to come back."""

import asyncio
import socket
import ssl
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import cast

from otel_koji_collector.service import metrics, throttled_log

MAX_CONNECTIONS = 1024

_BACKLOG = 1024
_HANDSHAKE_SECONDS = 10
_REFUSING = 128  # at once; the rest wait in the kernel's backlog
_REFUSAL_SECONDS = 5
_REFUSAL_READS_BYTES = 2**16
_FILES_A_CONNECTION = 4  # one on the HTTP port, and three through the gRPC relay
_OTHER_FILES = 1024

# From what a client has sent so far and the reason, its answer; None while more is needed.
Refuse = Callable[[bytes, str], bytes | None]


class Door:
    """It accepts for itself, so that a connection counts from before its TLS handshake."""

    def __init__(
        self,
        transport: str,
        listener: socket.socket,
        tls: ssl.SSLContext | None,
        limit: int,
        serve: Callable[[], asyncio.BaseProtocol],
        refuse: Refuse,
        greeting: bytes = b"",
    ) -> None:
        self._transport, self._listener, self._tls, self._limit = transport, listener, tls, limit
        self._serve, self._refuse, self._greeting = serve, refuse, greeting
        self._served: set[socket.socket] = set()
        self._refused: set[socket.socket] = set()
        self._entering: set[asyncio.Task[None]] = set()
        _allow_files(limit * _FILES_A_CONNECTION + _OTHER_FILES)
        listener.setblocking(False)
        listener.listen(_BACKLOG)
        self._accepting = asyncio.create_task(self._accept())

    def close(self) -> None:
        """Stop listening. Open connections stay."""
        self._accepting.add_done_callback(lambda _: self._listener.close())
        self._accepting.cancel()

    async def wait_until_empty(self, seconds: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while _is_full(self._served, 1):
                    await asyncio.sleep(0.005)

    async def _accept(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            while _is_full(self._refused, _REFUSING) and _is_full(self._served, self._limit):
                await asyncio.sleep(0.01)
            try:
                connection, _ = await loop.sock_accept(self._listener)
            except ConnectionError:
                continue
            except OSError as error:
                throttled_log.warn("cannot accept connections for now", error)
                await asyncio.sleep(0.1)
                continue
            is_served = not _is_full(self._served, self._limit)
            (self._served if is_served else self._refused).add(connection)
            self._entering.add(task := asyncio.create_task(self._enter(connection, is_served)))
            task.add_done_callback(self._entering.discard)

    async def _enter(self, connection: socket.socket, is_served: bool) -> None:
        seconds = _HANDSHAKE_SECONDS if is_served else _REFUSAL_SECONDS
        try:
            # asyncio leaves Nagle's algorithm on for a listener that it did not make itself.
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            await asyncio.get_running_loop().connect_accepted_socket(
                self._serve if is_served else self._refusal,
                connection,
                ssl=self._tls,
                ssl_handshake_timeout=seconds if self._tls else None,
            )
        except OSError:
            await asyncio.sleep(0)  # lets a transport that was made let go of the socket first
            connection.close()

    def _refusal(self) -> asyncio.Protocol:
        reason = f"the collector has its limit of {self._limit} connections (--max-connections)"
        metrics.REQUESTS.labels(self._transport, "too_many_connections").inc()
        throttled_log.warn(f"refusing {self._transport} connections", reason)
        return _Refusal(self._greeting, lambda received: self._refuse(received, reason))


class _Refusal(asyncio.Protocol):
    """It reads on after answering: closing on unread bytes would reset, and lose the answer."""

    def __init__(self, greeting: bytes, answer_to: Callable[[bytes], bytes | None]) -> None:
        self._greeting, self._answer_to = greeting, answer_to
        self._received: bytes | None = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._client = cast(asyncio.Transport, transport)
        self._end = asyncio.get_running_loop().call_later(_REFUSAL_SECONDS, self._client.abort)
        self._client.write(self._greeting)

    def data_received(self, data: bytes) -> None:
        if self._received is None:
            return
        self._received += data
        if answer := self._answer_to(self._received):
            self._received = None
            self._client.write(answer)
        elif len(self._received) > _REFUSAL_READS_BYTES:
            self._client.abort()

    def connection_lost(self, error: Exception | None) -> None:
        self._end.cancel()


def _is_full(connections: set[socket.socket], limit: int) -> bool:
    if len(connections) >= limit:
        connections -= {connection for connection in connections if connection.fileno() < 0}
    return len(connections) >= limit


def _allow_files(wanted: int) -> None:
    """Many systems start a process with 1,024, and let it ask for more."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < wanted:
            with suppress(ValueError, OSError):
                allowed = wanted if hard < 0 else min(wanted, hard)
                resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
