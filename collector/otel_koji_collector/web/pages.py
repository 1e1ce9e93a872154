"""The page, its static files, and signing in."""

import re
from pathlib import Path
from typing import Annotated

from aiohttp import web
from msgspec import Meta, Struct

from otel_koji.formats import Row
from otel_koji.runs.doubts import DOUBTS, MAY_OVERSTATE, OF_THE_PRODUCER
from otel_koji_collector import samples
from otel_koji_collector.api.guard import KEY_COOKIE, identify, require_same_origin
from otel_koji_collector.api.routing import ApiRequest, Routes
from otel_koji_collector.figures import SHORT_OF_TOKENS
from otel_koji_collector.service.access import Denied

routes = Routes()

_STATIC = Path(__file__).with_name("static")
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
_FOR_SIGN_IN = ("base.css", "icon.svg", "sign-in.js", "theme.js")
_PAGE_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'; trusted-types 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
}
_MAX_CHOICES = 500


class SignIn(Struct):
    key: Annotated[str, Meta(max_length=3900)]  # a browser drops a cookie of 4 KB


def _file(path: Path, status: int = 200) -> web.Response:
    return web.Response(
        status=status,
        body=path.read_bytes(),
        content_type=_TYPES[path.suffix],
        charset="utf-8",
        headers=_PAGE_HEADERS if path.suffix == ".html" else None,
    )


def _add_static(path: Path) -> None:
    """A route for each file, so that no part of a request ever becomes a file's name."""
    name = path.relative_to(_STATIC).as_posix()
    add = routes.add("GET", f"/ui/static/{name}", public=name in _FOR_SIGN_IN, described=False)
    add(lambda _: _file(path))


for _path in sorted(_STATIC.rglob("*")):
    if _path.suffix in _TYPES and _path.suffix != ".html":
        _add_static(_path)


@routes.add("GET", "/", public=True, described=False)
async def dashboard(request: ApiRequest) -> web.Response:
    try:
        await identify(request.http, request.services)
    except Denied:
        response = _file(_STATIC / "sign-in.html", 401)
        response.headers["WWW-Authenticate"] = "Bearer"
        return response
    return _file(_STATIC / "index.html")


@routes.add("POST", "/ui/sign-in", body=SignIn, public=True, described=False)
async def sign_in(request: ApiRequest) -> web.Response:
    require_same_origin(request.http)
    key, response = request.body.key.strip(), web.Response(status=204)
    if await request.services.access.identify(key) is not None:
        # Behind a proxy that ends TLS, only the browser's Origin tells of it.
        secure = request.http.secure or request.http.headers.get("Origin", "").startswith("https:")
        path = _cookie_path(request.http)
        response.set_cookie(
            KEY_COOKIE, key, path=path, httponly=True, samesite="Strict", secure=secure
        )
    return response


@routes.add("POST", "/ui/sign-out", public=True, described=False)
async def sign_out(request: ApiRequest) -> web.Response:
    require_same_origin(request.http)
    response = web.Response(status=204)
    response.del_cookie(KEY_COOKIE, path=_cookie_path(request.http))
    return response


def _cookie_path(request: web.Request) -> str:
    """Return the path of the dashboard as the browser sees it, such as `/koji/` behind a proxy.

    The cookie is limited to it, so that other applications on that host are not sent the key.
    """
    page = re.match(r"https?://[^/?]+(/(?:[\w.~%-]+/)*)", request.headers.get("Referer", ""), re.A)
    return page[1] if page else "/"


@routes.add("GET", "/ui/context", described=False)
def context(request: ApiRequest) -> Row:
    """What every page needs: who is looking, and what the filters can offer, busiest first."""

    def names(dimension: str) -> list[str]:
        groups = request.store.stats(request.caller, dimension, latency=False)
        return sorted(filter(None, groups), key=lambda name: -groups[name]["count"])[:_MAX_CHOICES]

    agents = names("agent")
    return {
        "agents": agents,
        "models": names("model"),
        "stages": names("stage"),
        "labels": request.store.label_keys(request.caller),
        "doubts": {
            code: doubt._asdict()
            | {"about_tokens": code in SHORT_OF_TOKENS, "may_overstate": code in MAY_OVERSTATE}
            | {"of_the_producer": code in OF_THE_PRODUCER}
            for code, doubt in DOUBTS.items()
        },
        "costs_are_floors": MAY_OVERSTATE.isdisjoint(names("doubt")),
        "has_samples": not samples.AGENT_IDS.isdisjoint(agents),
        "tenant": None if request.services.access.is_open() else request.caller.tenant,
        "jaeger_url": request.services.jaeger_url,
    }
