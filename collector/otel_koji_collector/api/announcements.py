"""`/ws`: a WebSocket that sends TraceLLM's `trace.created` once for each run that finishes.

Each client reads the store's feed at its own pace, so at most one page is queued for it.
"""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from weakref import WeakSet

from aiohttp import WSCloseCode, WSMsgType, web

from otel_koji.errors import Unavailable
from otel_koji.formats import Row
from otel_koji.runs.model import Caller
from otel_koji.spans.values import dump_json, parse_object
from otel_koji.store import RunFilter, RunRow, Store
from otel_koji.times import now_ms, timestamp
from otel_koji_collector.api.guard import identify
from otel_koji_collector.api.routing import ApiError, ApiRequest, Routes
from otel_koji_collector.service.access import Denied

routes = Routes()

MAX_CLIENTS = 64
SEND_SECONDS = 5  # the time allowed to send one message, once the socket's buffers are full
_RECHECK_SECONDS = 2  # how often a connected client's key or token is checked again
_POLL_SECONDS = 0.2
_PAGE_SIZE = 20
_MAX_REMEMBERED_RUNS = (
    5000  # how many announced run ids are kept, so that a revision is not announced
)
_GREETING = {"type": "system.connected", "status": "connected", "message": "otel-koji is listening"}

# One thread for all clients, so that they cannot take every thread from the other routes.
_READER = ThreadPoolExecutor(1, "announcements")
_CLIENTS: WeakSet[asyncio.Task[object]] = WeakSet()


class FinishedRuns:
    """A reader of the store's feed that gives each run once, when the run has finished."""

    def __init__(self, store: Store, caller: Caller) -> None:
        self._store, self._horizon_ms = store, now_ms()
        self._feed = store.feed(caller)
        running, _ = store.page(caller, RunFilter(status="running"), 1000)
        self._awaited = {row.run_id for row in running if not row.lines}
        self._announced: dict[str, int] = {}

    def poll(self) -> tuple[list[Row], bool]:
        """Return the documents of newly finished runs, and whether more may be waiting."""
        rows = self._feed.poll(_PAGE_SIZE)
        fresh = [row for row in rows if row.status != "running" and self._claim_if_new(row)]
        return self._store.formatted(fresh, "tracellm") if fresh else [], len(rows) == _PAGE_SIZE

    def _claim_if_new(self, row: RunRow) -> bool:
        """Return whether the run is new to this client. If so, remember it as announced."""
        # A run can finish and be revised between two polls, so a revision may be the first row of
        # it that this client sees.
        is_new = row.lines == 1 or row.ingested_ms > self._horizon_ms or row.run_id in self._awaited
        if not is_new or row.run_id in self._announced:
            return False
        self._awaited.discard(row.run_id)
        self._announced[row.run_id] = row.ingested_ms
        if len(self._announced) > _MAX_REMEMBERED_RUNS:
            forgotten_ms = self._announced.pop(next(iter(self._announced)))
            self._horizon_ms = max(self._horizon_ms, forgotten_ms)
        return True


@routes.add("GET", "/ws", responses={101: None, 400: "The request is not a WebSocket handshake"})
async def announce_runs(request: ApiRequest) -> web.StreamResponse:
    """Open a WebSocket that sends `trace.created` and the TraceLLM document as each run ends."""
    socket = web.WebSocketResponse(timeout=1, heartbeat=30, compress=False, max_msg_size=2**16)
    if not socket.can_prepare(request.http):
        raise ApiError(400, "header Upgrade: this route takes only a WebSocket handshake")
    if len(_CLIENTS) >= MAX_CLIENTS:
        raise Unavailable(f"{MAX_CLIENTS} WebSocket clients are connected already")
    client = asyncio.current_task()
    assert client is not None
    _CLIENTS.add(client)
    try:
        loop = asyncio.get_running_loop()
        runs = await loop.run_in_executor(_READER, FinishedRuns, request.store, request.caller)
        await socket.prepare(request.http)
        await _serve_client(request, socket, runs)
    finally:
        _CLIENTS.discard(client)
    return socket


async def _serve_client(
    request: ApiRequest, socket: web.WebSocketResponse, runs: FinishedRuns
) -> None:
    """Serve one client until it leaves, it loses access, or the collector stops."""
    jobs = (
        _announce(socket, runs),
        _answer_pings(socket),
        _until_denied(request),
        _until_stopping(request),
    )
    tasks = [asyncio.create_task(job) for job in jobs]
    transport = request.http.transport
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        async with asyncio.timeout(2):
            await socket.close(code=done.pop().result())
    except (TimeoutError, ConnectionError):
        if transport is not None:
            transport.abort()  # a close would wait for the client to read what is buffered
    finally:
        for task in tasks:
            task.cancel()


async def _send(socket: web.WebSocketResponse, message: Row) -> None:
    async with asyncio.timeout(SEND_SECONDS):
        await socket.send_frame(dump_json(message), WSMsgType.TEXT)


async def _announce(socket: web.WebSocketResponse, runs: FinishedRuns) -> int:
    await _send(socket, _GREETING)
    while True:
        try:
            documents, more = await asyncio.get_running_loop().run_in_executor(_READER, runs.poll)
        except Unavailable:
            return WSCloseCode.TRY_AGAIN_LATER
        for document in documents:
            await _send(socket, {"type": "trace.created", "trace": document})
        if not more:
            await asyncio.sleep(_POLL_SECONDS)


async def _answer_pings(socket: web.WebSocketResponse) -> int:
    async for message in socket:
        if message.type is WSMsgType.TEXT and parse_object(message.data).get("type") == "ping":
            await _send(socket, {"type": "system.pong", "timestamp": timestamp(now_ms())})
    return WSCloseCode.OK


async def _until_denied(request: ApiRequest) -> int:
    """Wait until the client loses access, and return the code to close the socket with.

    A client loses access if its key is revoked, its token expires, or a collector that had no keys
    gets its first one.
    """
    try:
        with suppress(Denied, ApiError):
            while await identify(request.http, request.services) == request.caller:
                await asyncio.sleep(_RECHECK_SECONDS)
    except Unavailable:
        return WSCloseCode.TRY_AGAIN_LATER
    return WSCloseCode.POLICY_VIOLATION


async def _until_stopping(request: ApiRequest) -> int:
    await request.services.stopping.wait()
    return WSCloseCode.GOING_AWAY
