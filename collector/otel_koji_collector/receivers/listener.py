"""Accept a port's connections up to a limit, and refuse those beyond it."""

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
_MAX_REFUSING = 128  # connections being refused at once; more wait in the kernel's backlog
_REFUSAL_SECONDS = 5
_FILES_PER_CONNECTION = 4  # one on the HTTP port, and three through the gRPC relay
_OTHER_FILES = 1024


class Listener:
    """Accepts connections itself, so that each counts from before its TLS handshake.

    A connection beyond `limit` is sent the bytes of `refusal`. With none, it is closed at once.
    """

    def __init__(
        self,
        transport: str,
        bound: socket.socket,
        tls: ssl.SSLContext | None,
        limit: int,
        make_protocol: Callable[[], asyncio.BaseProtocol],
        refusal: bytes = b"",
    ) -> None:
        self._transport, self._socket, self._tls, self._limit = transport, bound, tls, limit
        self._make_protocol, self._refusal = make_protocol, refusal
        self._served: set[socket.socket] = set()
        self._refused: set[socket.socket] = set()
        self._handshakes: set[asyncio.Task[None]] = set()
        _raise_open_file_limit(limit * _FILES_PER_CONNECTION + _OTHER_FILES)
        bound.setblocking(False)
        bound.listen(_BACKLOG)
        self._accepting = asyncio.create_task(self._accept())

    def close(self) -> None:
        """Stop listening. Open connections stay."""
        self._accepting.add_done_callback(lambda _: self._socket.close())
        self._accepting.cancel()

    async def wait_until_empty(self, seconds: float) -> None:
        """Wait for the served connections to close, for at most `seconds`."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while _has_open(self._served, 1):
                    await asyncio.sleep(0.005)

    async def _accept(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            while _has_open(self._refused, _MAX_REFUSING) and _has_open(self._served, self._limit):
                await asyncio.sleep(0.01)
            try:
                connection, _ = await loop.sock_accept(self._socket)
            except ConnectionError:
                continue
            except OSError as error:
                throttled_log.warn("cannot accept connections for now", error)
                await asyncio.sleep(0.1)
                continue
            if _has_open(self._served, self._limit):
                self._refuse(connection)
                await asyncio.sleep(0)  # a flood of connections must not starve the served ones
            else:
                self._served.add(connection)
                self._start(connection, self._make_protocol, _HANDSHAKE_SECONDS)

    def _refuse(self, connection: socket.socket) -> None:
        metrics.REQUESTS.labels(self._transport, "too_many_connections").inc()
        throttled_log.warn(f"refusing {self._transport} connections", limit_reached(self._limit))
        if self._refusal:
            self._refused.add(connection)
            self._start(connection, lambda: _Refusal(self._refusal), _REFUSAL_SECONDS)
        else:
            connection.close()

    def _start(
        self, connection: socket.socket, protocol: Callable[[], asyncio.BaseProtocol], seconds: int
    ) -> None:
        """Hand the connection to `protocol`, after a TLS handshake of at most `seconds`."""

        async def handshake() -> None:
            try:
                # asyncio leaves Nagle's algorithm on for a socket that it did not accept itself.
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                await asyncio.get_running_loop().connect_accepted_socket(
                    protocol,
                    connection,
                    ssl=self._tls,
                    ssl_handshake_timeout=seconds if self._tls else None,
                )
            except OSError:
                await asyncio.sleep(0)  # lets asyncio's transport release the socket first
                connection.close()

        self._handshakes.add(task := asyncio.create_task(handshake()))
        task.add_done_callback(self._handshakes.discard)


def limit_reached(limit: int) -> str:
    """Return the reason that a refused client and the log are given."""
    return f"the collector has its limit of {limit} connections (--max-connections)"


class _Refusal(asyncio.Protocol):
    """Answers a client's first bytes, and then discards the rest until the client closes.

    Closing with bytes unread would reset the connection, and the client would lose the answer.
    """

    def __init__(self, answer: bytes) -> None:
        self._answer = answer

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._client = cast(asyncio.Transport, transport)
        self._timer = asyncio.get_running_loop().call_later(_REFUSAL_SECONDS, self._client.abort)

    def data_received(self, data: bytes) -> None:
        self._client.write(self._answer)
        self._answer = b""

    def connection_lost(self, error: Exception | None) -> None:
        self._timer.cancel()


def _has_open(connections: set[socket.socket], count: int) -> bool:
    """Whether at least `count` of the connections are open. Closed ones are removed."""
    if len(connections) >= count:
        connections -= {connection for connection in connections if connection.fileno() < 0}
    return len(connections) >= count


def _raise_open_file_limit(wanted: int) -> None:
    """Allow `wanted` open files if the system will. Many start a process with only 1,024."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < wanted:
            with suppress(ValueError, OSError):
                allowed = wanted if hard < 0 else min(wanted, hard)
                resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
