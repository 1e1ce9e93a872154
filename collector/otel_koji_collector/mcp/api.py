"""The collector's GET routes, called in this process on a store or over HTTP on a collector."""

import asyncio
import re
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, Protocol
from urllib.parse import unquote, urlencode

import msgspec
import urllib3

from otel_koji.errors import BadInput, Unavailable
from otel_koji.runs.model import Caller
from otel_koji.sinks.proxies import pool_for
from otel_koji.store import Store
from otel_koji.urls import SinkUrl
from otel_koji_collector.api.routing import ApiError
from otel_koji_collector.routes import ROUTES

_TIMEOUT = urllib3.Timeout(connect=10, read=180)  # a first search for changes can take minutes


class Api(Protocol):
    async def get(self, path: str, query: Mapping[str, str]) -> Any:
        """Return the route's JSON. Raises `BadInput` or `Unavailable`."""


class StoreApi:
    def __init__(self, store: Store, caller: Caller) -> None:
        self._caller = caller
        # The routes that the tools call use no other service, and no other part of a request.
        self._services: Any = SimpleNamespace(store=store)

    async def get(self, path: str, query: Mapping[str, str]) -> Any:
        for route in ROUTES:
            pattern = re.sub(r"\{(\w+)\}", r"(?P<\1>[^/]+)", route.path)
            if route.method == "GET" and (match := re.fullmatch(pattern, path)):
                parts = {name: unquote(value) for name, value in match.groupdict().items()}
                request: Any = SimpleNamespace(match_info=parts, query=query)
                try:
                    response = await route.answer(request, self._services, self._caller)
                except ApiError as error:
                    raise BadInput(str(error)) from None
                return msgspec.json.decode(response.body)
        raise BadInput(f"there is no route {path[:100]}")


class CollectorApi:
    def __init__(self, url: str, key: str | None) -> None:
        self._url = url
        self._pool = pool_for(SinkUrl(url), url)
        self._headers = {"X-API-Key": key} if key else {}

    async def get(self, path: str, query: Mapping[str, str]) -> Any:
        return await asyncio.to_thread(self._get, f"{self._url}{path}?{urlencode(query)}")

    def _get(self, url: str) -> Any:
        try:
            # A redirect is not followed: it would carry the key to another host.
            response = self._pool.request(
                "GET", url, headers=self._headers, timeout=_TIMEOUT, retries=False
            )
        except (urllib3.exceptions.HTTPError, OSError) as error:
            raise Unavailable(f"the collector at {self._url} does not answer: {error}") from None
        try:
            body = msgspec.json.decode(response.data)
        except msgspec.DecodeError:
            body = None
        if not isinstance(body, dict):
            raise Unavailable(f"{self._url} answered HTTP {response.status}; is it a collector?")
        if response.status == 200:
            return body
        detail = str(body.get("detail") or f"HTTP {response.status}")
        if response.status in (401, 403):
            detail += "; set OTEL_KOJI_KEY to a key that has the scope read"
        raise BadInput(detail) if response.status < 500 else Unavailable(detail)
