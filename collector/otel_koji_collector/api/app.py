"""The HTTP application: its routes, and how errors are answered."""

import asyncio
import logging
import socket
import ssl
import time

from aiohttp import web
from aiohttp.typedefs import Handler

from otel_koji.errors import Unavailable
from otel_koji.runs.model import Caller
from otel_koji_collector.api import cors
from otel_koji_collector.api.guard import identify
from otel_koji_collector.api.routing import ApiError, Route, Services, problem
from otel_koji_collector.receivers import answers, over_http
from otel_koji_collector.receivers.listener import Listener, limit_reached
from otel_koji_collector.service.ingest import RETRY_SECONDS

logger = logging.getLogger("otel_koji")

FIRST_REQUEST_SECONDS = 10
_MAX_URL_BYTES = 2**18  # every filter of a list at its longest, escaped
_SAFE_HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "Content-Security-Policy": "default-src 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}
_HEARD_FROM = web.AppKey("heard_from", set[int])
_SERVICES = web.AppKey("services", Services)


def make_app(services: Services) -> web.Application:
    app = web.Application(
        middlewares=[_answer_errors],
        handler_args={"max_field_size": answers.MAX_HEADER_BYTES, "max_line_size": _MAX_URL_BYTES},
    )
    app[_HEARD_FROM], app[_SERVICES] = set(), services
    app.on_response_prepare.append(_add_safe_headers)
    app.on_shutdown.append(lambda _: _set(services.stopping))
    for route in services.routes:
        # Some clients add a slash to a collection, and follow no redirect.
        for path in {route.path, route.path.rstrip("/") + "/"}:
            app.router.add_route(route.method, path, _endpoint(route, services))
    # aiohttp logs a traceback for each malformed request, which anyone could send.
    logging.getLogger("aiohttp.server").setLevel(logging.CRITICAL)
    return app


def start(
    runner: web.AppRunner, bound: socket.socket, tls: ssl.SSLContext | None, max_connections: int
) -> Listener:
    assert runner.server is not None
    refusal = over_http.unavailable_response(limit_reached(max_connections))
    return Listener("http", bound, tls, max_connections, runner.server, refusal)


async def _set(event: asyncio.Event) -> None:
    event.set()


def _endpoint(route: Route, services: Services) -> Handler:
    async def endpoint(request: web.Request) -> web.StreamResponse:
        caller = Caller() if route.public else await identify(request, services, route.scopes)
        response: web.StreamResponse = await route.answer(request, services, caller)
        return response

    return endpoint


@web.middleware
async def _answer_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    request.app[_HEARD_FROM].add(id(request.protocol))
    services, is_otlp = request.app[_SERVICES], over_http.endpoint_of(request) is not None
    headers = {}
    try:
        if is_otlp and request.method == "OPTIONS" and services.cors_origins:
            return cors.preflight(request, services.cors_origins)
        return await handler(request)
    except answers.REFUSALS as error:
        status, detail = (
            answers.answer_to(error).http,
            answers.public_message(error, services.store),
        )
        if is_otlp:
            return over_http.failure(request, error, detail)
        if isinstance(error, Unavailable):
            headers["Retry-After"] = str(RETRY_SECONDS)
        elif status == 401:
            headers["WWW-Authenticate"] = "Bearer"
    except ApiError as error:
        status, detail = error.status, str(error)
    except web.HTTPError as error:
        status, detail = error.status, error.text or error.reason
        headers = {name: value for name, value in error.headers.items() if name == "Allow"}
    except (web.HTTPException, ConnectionError):
        raise
    except Exception:
        logger.exception("%s %r failed", request.method, request.path)
        status, detail = 503 if is_otlp else 500, "the collector failed; see its log"
    response = (over_http.refusal if is_otlp else problem)(request, status, detail)
    response.headers.update(headers)
    return response


async def _add_safe_headers(request: web.Request, response: web.StreamResponse) -> None:
    for name, value in _SAFE_HEADERS.items():
        response.headers.setdefault(name, value)
    if origins := request.app[_SERVICES].cors_origins:
        response.headers.update(cors.answer_headers(request, origins))


async def close_silent_connections(runner: web.AppRunner) -> None:
    """aiohttp times out a connection only after its first request; do the same before it."""
    heard_from = runner.app[_HEARD_FROM]
    first_seen: dict[int, float] = {}
    while runner.server is not None:
        now = time.monotonic()
        connections = {id(connection): connection for connection in runner.server.connections}
        heard_from.intersection_update(connections)
        first_seen = {key: first_seen.get(key, now) for key in connections.keys() - heard_from}
        for key, since in first_seen.items():
            if now - since >= FIRST_REQUEST_SECONDS:
                connections[key].force_close()
        await asyncio.sleep(1)
