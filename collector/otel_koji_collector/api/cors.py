"""Let pages of chosen origins send OTLP. No other route is opened to them."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from aiohttp import web

from otel_koji_collector.receivers.over_http import endpoint_of

_HEADER_NAMES = re.compile(r"[\w, .-]{1,2000}", re.ASCII)
_PREFLIGHT_SECONDS = 7200


def is_allowed(request: web.Request, origins: Sequence[str]) -> bool:
    origin = request.headers.get("Origin", "").lower()
    return (
        bool(origin and origin.isascii() and endpoint_of(request))
        and origin.isprintable()
        and any(origin == allowed or fnmatchcase(origin, allowed) for allowed in origins)
    )


def preflight(request: web.Request, origins: Sequence[str]) -> web.Response:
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
    """For errors too, or the page could not tell whether to try again."""
    if not is_allowed(request, origins):
        return {}
    return {
        "Access-Control-Allow-Origin": request.headers["Origin"],
        # sendBeacon always asks for this. The guard takes no cookie from such a request.
        "Access-Control-Allow-Credentials": "true",
        "Access-Control-Expose-Headers": "Retry-After",
        "Vary": "Origin",
    }
