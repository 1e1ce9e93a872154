"""CORS: let web pages from the allowed origins send OTLP. They can use no other route."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from aiohttp import web

from otel_koji_collector.receivers.over_http import endpoint_of

_HEADER_NAMES = re.compile(r"[\w, .-]{1,2000}", re.ASCII)
_PREFLIGHT_SECONDS = 7200


def is_allowed(request: web.Request, origins: Sequence[str]) -> bool:
    """Return whether the request is for an OTLP endpoint and comes from an allowed origin."""
    origin = request.headers.get("Origin", "").lower()
    return (
        bool(origin and origin.isascii() and endpoint_of(request))
        and origin.isprintable()
        and any(origin == allowed or fnmatchcase(origin, allowed) for allowed in origins)
    )


def preflight(request: web.Request, origins: Sequence[str]) -> web.Response:
    """Answer a browser's preflight request: 204 for an allowed origin, and 403 for any other."""
    if not is_allowed(request, origins):
        raise web.HTTPForbidden(text="this Origin may not send; allow it with --cors-origin")
    headers = {
        "Access-Control-Allow-Methods": "POST",
        "Access-Control-Max-Age": str(_PREFLIGHT_SECONDS),
        "Access-Control-Allow-Private-Network": "true",
    }
    if _HEADER_NAMES.fullmatch(asked := request.headers.get("Access-Control-Request-Headers", "")):
        headers["Access-Control-Allow-Headers"] = asked
    return web.Response(status=204, headers=headers)


def answer_headers(request: web.Request, origins: Sequence[str]) -> dict[str, str]:
    """Return the CORS headers for a response, or no headers if the request is not allowed.

    Error responses need them too. Without them, the page cannot tell whether to try again.
    """
    if not is_allowed(request, origins):
        return {}
    return {
        "Access-Control-Allow-Origin": request.headers["Origin"],
        # `sendBeacon` always asks for credentials. Allowing them is safe, because the access check
        # ignores the cookies of such a request.
        "Access-Control-Allow-Credentials": "true",
        "Access-Control-Expose-Headers": "Retry-After",
        "Vary": "Origin",
    }
