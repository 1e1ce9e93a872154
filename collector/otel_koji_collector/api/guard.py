"""The checks of credentials and origin that precede every route but the public ones."""

from contextlib import suppress
from urllib.parse import urlsplit

from aiohttp import web

from otel_koji.runs.model import Caller
from otel_koji.store.state.keys import READ, Scopes
from otel_koji_collector.api import cors
from otel_koji_collector.api.routing import ApiError, ApiRequest, Services
from otel_koji_collector.service.access import Denied, presented_token
from otel_koji_collector.service.addresses import is_loopback

KEY_COOKIE = "otel_koji_key"


async def identify(request: web.Request, services: Services, needs: Scopes = READ) -> Caller:
    """Raises `Denied` without good credentials, and a 403 for what another site could send."""
    token = presented_token(request.headers)
    is_invited = cors.is_allowed(request, services.cors_origins)
    cookie = None if is_invited else request.cookies.get(KEY_COOKIE)
    caller = await services.access.identify(token or cookie, needs)
    if caller is None and services.loopback_only and not is_loopback(_host_name(request.host)):
        # A page can make its own name resolve to 127.0.0.1, but it cannot change this header.
        raise ApiError(403, "Host must be localhost or a loopback address while no key exists")
    if (caller is None or token is None) and not is_invited:
        require_same_origin(request)  # a browser adds a cookie by itself, but never a key
    return caller or Caller()


def may_read(request: ApiRequest) -> bool:
    """Return whether the caller may read, on a route that a key for sending alone may also use."""
    token = presented_token(request.http.headers) or request.http.cookies.get(KEY_COOKIE)
    try:
        request.services.access.identify_now(token, READ)
    except Denied:
        return False
    return True


def require_same_origin(request: web.Request) -> None:
    """Raise a 403 for a request that a page of another site made the browser send."""
    site = request.headers.get("Sec-Fetch-Site", "none")
    if site == "same-origin":
        return  # no page can set this header, and it holds behind a proxy that changes Host
    origin = request.headers.get("Origin")
    foreign = origin is not None and origin.partition("://")[2].lower() != request.host.lower()
    if foreign or (request.method != "GET" and site != "none"):
        raise ApiError(403, "Origin is another site; requests from other sites need an API key")


def _host_name(host: str) -> str:
    with suppress(ValueError):
        return urlsplit(f"//{host}").hostname or ""
    return ""
