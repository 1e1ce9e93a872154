"""Routes as typed functions. The same types check each request and describe the API."""

import asyncio
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any, TypeVar

import msgspec
from aiohttp import web

from otel_koji.errors import BadInput
from otel_koji.runs.model import Caller
from otel_koji.spans.otlp_json import load_json
from otel_koji.spans.values import clean_text, clean_value, dump_json
from otel_koji.store import Store
from otel_koji.store.state.keys import READ, SEND, USUAL, Scopes
from otel_koji_collector.receivers.over_http import body_chunks
from otel_koji_collector.service.access import Access
from otel_koji_collector.service.ingest import Ingest

MAX_BODY_BYTES = 8 * 2**20

Handler = TypeVar("Handler", bound=Callable[..., Any])


@dataclass(frozen=True)
class Services:
    store: Store
    ingest: Ingest
    access: Access
    loopback_only: bool
    jaeger_url: str | None
    routes: Sequence["Route"]
    cors_origins: Sequence[str] = ()
    # Set at shutdown, for responses that would otherwise stream for ever.
    stopping: asyncio.Event = field(default_factory=asyncio.Event)


class ApiError(Exception):
    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status = status


@dataclass(frozen=True)
class Ask:
    """What a handler is given."""

    request: web.Request
    services: Services
    caller: Caller
    path: Mapping[str, str]
    query: Any
    body: Any

    @property
    def store(self) -> Store:
        return self.services.store


@dataclass(frozen=True)
class Media:
    """For the description: a body's type under each content type; None where it has no schema."""

    shapes: Mapping[str, Any]


@dataclass(frozen=True)
class Route:
    """A plain handler runs on a thread, so it may use the store; an async one runs on the loop.

    It returns a response, or a value to send as JSON with `status`.
    """

    method: str
    path: str
    handler: Callable[[Ask], Any]
    query: type[msgspec.Struct] | None = None
    body: type[msgspec.Struct] | None = None
    status: int = 200
    invalid_status: int = 400  # for a query or body that does not fit its type
    public: bool = False  # needs no key
    needs: Scopes | None = None  # of a key, where the method does not tell
    described: bool = True  # part of the promised API, and so of /openapi.json
    # The rest is for the description. A response is a type, a tuple of alternative types, `Media`,
    # None for no body, or the text that explains an error.
    responses: Mapping[int, Any] = field(default_factory=dict)
    takes: Media | None = None  # a body that the handler reads itself
    refuses_with: Media | None = None  # errors that are not problem details

    @property
    def scopes(self) -> Scopes:
        by_method = {"GET": READ, "POST": SEND}.get(self.method, USUAL)
        return by_method if self.needs is None else self.needs

    async def answer(self, request: web.Request, services: Services, caller: Caller) -> Any:
        path = {name: clean_text(value) for name, value in request.match_info.items()}
        ask = Ask(request, services, caller, path, self._query(request), await self._body(request))
        if inspect.iscoroutinefunction(self.handler):
            return self._response(await self.handler(ask))
        return await asyncio.to_thread(lambda: self._response(self.handler(ask)))

    def _response(self, result: Any) -> web.StreamResponse:
        return result if isinstance(result, web.StreamResponse) else as_json(result, self.status)

    def _query(self, request: web.Request) -> Any:
        if self.query is None:
            return None
        # An empty value is what a form sends for a filter that is not set.
        given = {clean_text(k): clean_text(v) for k, v in request.query.items() if v != ""}
        return self._checked(given, self.query, "parameter")

    async def _body(self, request: web.Request) -> Any:
        if self.body is None:
            return None
        body = bytearray()
        async for chunk in body_chunks(request):
            body += chunk
            if len(body) > MAX_BODY_BYTES:
                raise ApiError(413, f"the body is larger than {MAX_BODY_BYTES // 2**20} MiB")
        try:
            given = await asyncio.to_thread(lambda: clean_value(load_json(bytes(body))))
        except BadInput as error:
            raise ApiError(self.invalid_status, f"body: {error}") from None
        return self._checked(given, self.body, "body")

    def _checked(self, given: Any, shape: type[msgspec.Struct], what: str) -> Any:
        try:
            value = msgspec.convert(given, shape, strict=what == "body")
        except msgspec.ValidationError as error:
            problem, _, place = str(error).partition(" - at `$.")
            raise ApiError(
                self.invalid_status, f"{what} {place[:-1]}".strip() + f": {problem}"
            ) from None
        for name, item in msgspec.structs.asdict(value).items():
            if isinstance(item, float) and not math.isfinite(item):
                raise ApiError(self.invalid_status, f"{what} {name}: expected a finite number")
        return value


class Routes(list[Route]):
    def add(self, method: str, path: str, **options: Any) -> Callable[[Handler], Handler]:
        """A decorator; `options` are the fields of `Route`."""

        def register(handler: Handler) -> Handler:
            self.append(Route(method, path, handler, **options))
            return handler

        return register


def as_json(value: Any, status: int = 200) -> web.Response:
    return web.Response(status=status, body=dump_json(value), content_type="application/json")


def problem(request: web.Request, status: int, detail: str) -> web.Response:
    """RFC 9457."""
    body = {
        "type": "about:blank",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "detail": clean_text(detail)[:1000],
        "instance": clean_text(request.path),
    }
    return web.Response(
        status=status, body=dump_json(body), content_type="application/problem+json"
    )
