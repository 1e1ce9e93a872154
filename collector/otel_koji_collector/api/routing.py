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
    """The parts and settings of a running collector that route handlers use."""

    store: Store
    ingest: Ingest
    access: Access
    loopback_only: bool
    jaeger_url: str | None
    routes: Sequence["Route"]
    cors_origins: Sequence[str] = ()
    # This event is set at shutdown, to end responses that would otherwise stream forever.
    stopping: asyncio.Event = field(default_factory=asyncio.Event)


class ApiError(Exception):
    """An error that a handler raises to answer with this HTTP status and detail."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(detail)
        self.status = status


@dataclass(frozen=True)
class ApiRequest:
    """A handler's argument: the request, its caller, and its validated path, query and body."""

    http: web.Request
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
    """The type of a body for each content type, for OpenAPI. None means that it has no schema."""

    shapes: Mapping[str, Any]


@dataclass(frozen=True)
class Route:
    """One HTTP method and path, with its handler, the types that it takes and the scopes it needs.

    A plain handler runs on a thread, so it may use the store. An async handler runs on the event
    loop. A handler returns a response, or a value to send as JSON with `status`.
    """

    method: str
    path: str
    handler: Callable[[ApiRequest], Any]
    query: type[msgspec.Struct] | None = None
    body: type[msgspec.Struct] | None = None
    status: int = 200
    invalid_status: int = 400  # for a query or body that does not fit its type
    public: bool = False  # needs no key
    needs: Scopes | None = None  # the scopes that a key needs, if not the default for the method
    described: bool = True  # part of the promised API, and so of /openapi.json
    # The remaining fields are only for /openapi.json. A response is a type, a tuple of alternative
    # types, `Media`, None for no body, or the text that explains an error.
    responses: Mapping[int, Any] = field(default_factory=dict)
    takes: Media | None = None  # a body that the handler reads itself
    # The body of errors, if they are not RFC 9457 problem details.
    refuses_with: Media | None = None

    @property
    def scopes(self) -> Scopes:
        """The scopes that a key needs: by default, read for GET, send for POST, and else both."""
        by_method = {"GET": READ, "POST": SEND}.get(self.method, USUAL)
        return by_method if self.needs is None else self.needs

    async def answer(self, request: web.Request, services: Services, caller: Caller) -> Any:
        """Validate the request, call the handler, and return its result as a response."""
        path = {name: clean_text(value) for name, value in request.match_info.items()}
        checked = ApiRequest(
            request, services, caller, path, self._query(request), await self._body(request)
        )
        if inspect.iscoroutinefunction(self.handler):
            return self._response(await self.handler(checked))
        return await asyncio.to_thread(lambda: self._response(self.handler(checked)))

    def _response(self, result: Any) -> web.StreamResponse:
        return result if isinstance(result, web.StreamResponse) else as_json(result, self.status)

    def _query(self, request: web.Request) -> Any:
        if self.query is None:
            return None
        # An empty value is what a form sends for a filter that is not set.
        given = {clean_text(k): clean_text(v) for k, v in request.query.items() if v != ""}
        return self._validate(given, self.query, "parameter")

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
        return self._validate(given, self.body, "body")

    def _validate(self, given: Any, shape: type[msgspec.Struct], what: str) -> Any:
        """Convert a query or a body to its type, or raise an ApiError that names the bad field."""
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
    """A list of routes, which the decorator `add` fills."""

    def add(self, method: str, path: str, **options: Any) -> Callable[[Handler], Handler]:
        """Return a decorator that registers a handler. `options` are the fields of `Route`."""

        def register(handler: Handler) -> Handler:
            self.append(Route(method, path, handler, **options))
            return handler

        return register


def as_json(value: Any, status: int = 200) -> web.Response:
    return web.Response(status=status, body=dump_json(value), content_type="application/json")


def problem(request: web.Request, status: int, detail: str) -> web.Response:
    """Return an error response in the "problem details" format of RFC 9457."""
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
