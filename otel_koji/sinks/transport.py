"""Sending one request over HTTP or gRPC, and telling an outage from a refusal.

Only an answer that blames the data is a refusal. Anything else, a wrong key or path included, can
be put right at the other end, so the data waits.
"""

import gzip
import re
import ssl
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import unquote, urlsplit

from otel_koji.errors import BadInput, Refused, Unavailable
from otel_koji.urls import SinkUrl

_TIMEOUT_SECONDS = 15
_REFUSALS = (400, 413, 422)
_REPLY_BYTES = 2**16
_GRPC_METHODS = {
    "traces": "/opentelemetry.proto.collector.trace.v1.TraceService/Export",
    "logs": "/opentelemetry.proto.collector.logs.v1.LogsService/Export",
}


class Transport(Protocol):
    def send(self, body: bytes) -> bytes:
        """Return the reply's body, or raise `Unavailable` or `Refused`."""

    def close(self) -> None: ...


def open_otlp(url: SinkUrl, location: str, signal: str) -> Transport:
    """`location` is grpc://, grpcs://, http:// or https://, or a bare HOST:PORT for gRPC."""
    location = f"grpc://{location}" if re.fullmatch(r"[^/]+:\d+", location) else location
    try:
        parts = urlsplit(location)
        port, has_path = parts.port, bool(parts.path.strip("/"))
    except ValueError:
        raise BadInput(f"{url}: the host or port is not valid") from None
    if parts.scheme not in ("grpc", "grpcs", "http", "https") or not parts.hostname:
        raise BadInput(f"{url}: expected grpc://, grpcs://, http:// or https://, then HOST:PORT")
    # OpenTelemetry's own settings write a gRPC endpoint as http://host:4317.
    if parts.scheme.startswith("grpc") or (port == 4317 and not has_path):
        target = parts.netloc.rpartition("@")[2] + ("" if port else ":4317")
        return Grpc(url, target, _GRPC_METHODS[signal], secure=parts.scheme.endswith("s"))
    location = location if has_path else f"{location.rstrip('/')}/v1/{signal}"
    transport = Http(url, location, "application/x-protobuf", compress=True)
    url.finish()
    return transport


def _take_tls_files(url: SinkUrl) -> list[str | None]:
    """The options `ca`, `cert` and `key`: paths of PEM files."""
    ca, cert = url.take("ca"), url.take("cert")
    key = url.take("key") if cert else None  # alone, it is a webhook's own option
    paths = [ca, cert, key]
    if any(paths):
        try:
            context = ssl.create_default_context(cafile=ca)
            if cert:
                # Without a password, OpenSSL would ask for one on the terminal.
                context.load_cert_chain(cert, key, password="")
        except OSError as error:
            raise BadInput(f"{url}: cannot use its ca, cert or key file: {error}") from None
    return paths


class Http:
    """Takes the options `header`, `ca`, `cert` and `key` from `url`."""

    def __init__(
        self, url: SinkUrl, location: str, content_type: str, *, compress: bool = False
    ) -> None:
        import urllib3

        self._url, self._compress = url, compress
        self._headers = {"content-type": content_type, "user-agent": "otel-koji"}
        if credentials := re.match(r"\w+://(([^/]*)@)", location):
            basic = urllib3.make_headers(
                basic_auth=unquote(credentials[2]), basic_auth_encoding="utf-8"
            )
            self._headers |= basic
            location = location.replace(credentials[1], "", 1)
        self._headers |= url.take_headers() | ({"content-encoding": "gzip"} if compress else {})
        self.location = location
        ca, cert, key = _take_tls_files(url)
        self._pool = urllib3.PoolManager(ca_certs=ca, cert_file=cert, key_file=key)
        self._errors = (urllib3.exceptions.HTTPError, OSError)
        try:
            host = urllib3.util.parse_url(location).host
        except ValueError:
            host = None
        if not host:
            raise BadInput(f"{url}: the host or port is not valid")
        url.hide_from("urllib3.connectionpool", "urllib3.connection")

    def send(self, body: bytes, headers: Mapping[str, str] | None = None) -> bytes:
        try:
            # A redirect is not followed: it would carry the headers to another host.
            response = self._pool.request(
                "POST",
                self.location,
                body=gzip.compress(body, 1) if self._compress else body,
                headers={**self._headers, **(headers or {})},
                timeout=_TIMEOUT_SECONDS,
                retries=False,
                preload_content=False,
            )
            reply = response.read(_REPLY_BYTES)
            if len(reply) == _REPLY_BYTES:
                response.close()
            response.release_conn()
        except self._errors as error:
            raise Unavailable(self._url.scrub(error)) from None
        if 200 <= response.status < 300:
            return reply
        said = re.sub(r"[^ -~]+", " ", self._url.scrub(reply.decode("latin-1")))[:200]
        failure = Refused if response.status in _REFUSALS else Unavailable
        raise failure(f"HTTP {response.status} {said}".strip())

    def close(self) -> None:
        self._pool.clear()


class Grpc:
    def __init__(self, url: SinkUrl, target: str, method: str, *, secure: bool) -> None:
        import grpc  # now, because the first send may come as the interpreter exits

        self._grpc = grpc
        self._url, self._target, self._method, self._secure = url, target, method, secure
        self._metadata = tuple(url.take_headers().items())
        self._pem = [Path(path).read_bytes() if path else None for path in _take_tls_files(url)]
        if any(self._pem) and not secure:
            raise BadInput(f"{url}: ca, cert and key need grpcs://")
        url.finish()
        self._channel: Any = None
        # Now, not on the sink's thread: a fork in the middle of an import would hang the child.
        import_module("grpc")

    def send(self, body: bytes) -> bytes:
        grpc = self._grpc
        if self._channel is None:
            self._channel = self._connect(grpc)
        try:
            call = self._channel.unary_unary(self._method)
            return bytes(call(body, timeout=_TIMEOUT_SECONDS, metadata=self._metadata))
        except grpc.RpcError as error:
            code, trailers = error.code(), str(error.trailing_metadata()).lower()
            refused = code is grpc.StatusCode.INVALID_ARGUMENT or (
                code is grpc.StatusCode.RESOURCE_EXHAUSTED and "retryinfo" not in trailers
            )
            message = f"gRPC {code.name}: {self._url.scrub(error.details())[:300]}"
            raise (Refused if refused else Unavailable)(message) from None

    def _connect(self, grpc: Any) -> Any:
        # Left alone, gRPC would wait up to two minutes before it tried a restarted server.
        options = [("grpc.max_reconnect_backoff_ms", 2000), ("grpc.enable_retries", 0)]
        if not self._secure:
            return grpc.insecure_channel(self._target, options, grpc.Compression.Gzip)
        ca, cert, key = self._pem
        credentials = grpc.ssl_channel_credentials(ca, key, cert)
        return grpc.secure_channel(self._target, credentials, options, grpc.Compression.Gzip)

    def close(self) -> None:
        if self._channel is not None:
            self._channel.close()
            self._channel = None
