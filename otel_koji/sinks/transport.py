"""Sending one request over HTTP or gRPC, and telling an outage from a refusal.

Only an answer that blames the data is a refusal. Anything else, a wrong key or path included, can
be put right at the other end, so the data waits.
"""

import gzip
import re
import ssl
import time
from collections.abc import Callable, Mapping
from datetime import UTC
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Any, NamedTuple

from google.protobuf.message import DecodeError
from google.rpc.error_details_pb2 import RetryInfo
from google.rpc.status_pb2 import Status

from otel_koji.errors import BadInput, Refused, Unavailable
from otel_koji.sinks.base import Throttled
from otel_koji.sinks.proxies import pool_for
from otel_koji.urls import SinkUrl, basic_credentials

_TIMEOUT_SECONDS = 15
_REFUSALS = (400, 413, 422)
_REPLY_BYTES = 2**16
MAX_PAUSE_SECONDS = 300
# A batch that is refused is sent again in halves, which must not come as a burst.
_SECONDS_AFTER_A_REFUSAL = 0.05
# What Go, nginx, Apache and Tomcat answer, with a 400, to plain HTTP on a TLS port.
_WANTS_TLS = re.compile(rb"(?i)HTTP request (was sent )?to (an )?HTTPS|SSL-enabled|requires TLS")
# RESOURCE_EXHAUSTED is gRPC's code both for a message that is too large and for a quota.
_TOO_LARGE = re.compile(r"(?i)larger than|too.?(large|big)|max(imum)?[ _](\w+[ _])?(size|length)")


class Reply(NamedTuple):
    status: int
    content_type: str
    body: bytes


class _Pace:
    """When the destination may be asked again."""

    def __init__(self) -> None:
        self._cause = ""
        self._throttled_until = self._quiet_until = 0.0

    def wait(self) -> None:
        if (left := self._throttled_until - time.monotonic()) > 0:
            raise Throttled(self._cause, left)
        if (left := self._quiet_until - time.monotonic()) > 0:
            time.sleep(left)

    def refusal(self, cause: str) -> Refused:
        self._quiet_until = time.monotonic() + _SECONDS_AFTER_A_REFUSAL
        return Refused(cause)

    def outage(self, cause: str, asked_seconds: float | None) -> Unavailable:
        if not asked_seconds or asked_seconds < 0:
            return Unavailable(cause)
        seconds = min(asked_seconds, MAX_PAUSE_SECONDS)
        self._cause = f"{cause}; waiting {seconds:.3g} s, as it asked"
        self._throttled_until = time.monotonic() + seconds
        return Throttled(self._cause, seconds)


def take_tls_files(url: SinkUrl) -> list[str | None]:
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
        self.refusals = set(_REFUSALS)  # the statuses after which a body is not sent again
        self._headers = {"content-type": content_type, "user-agent": "otel-koji"}
        if credentials := re.match(r"\w+://(([^/]*)@)", location):
            self._headers["authorization"] = f"Basic {basic_credentials(credentials[2])}"
            location = location.replace(credentials[1], "", 1)
        self._headers |= url.take_headers() | ({"content-encoding": "gzip"} if compress else {})
        self.location = location
        ca, cert, key = take_tls_files(url)
        self._errors = (urllib3.exceptions.HTTPError, OSError)
        try:
            host = urllib3.util.parse_url(location).host
        except ValueError:
            host = None
        if not host:
            raise BadInput(f"{url}: the host or port is not valid")
        self._pool = pool_for(url, location, ca_certs=ca, cert_file=cert, key_file=key)
        self._pace = _Pace()
        url.hide_from("urllib3.connectionpool", "urllib3.connection")

    def send(
        self,
        body: bytes,
        headers: Mapping[str, str] | None = None,
        blames_data: Callable[[Reply], bool] | None = None,
    ) -> Reply:
        """Return a 2xx, or raise. `blames_data` tells a 400 that refuses from one that does not."""
        self._pace.wait()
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
            content = response.read(_REPLY_BYTES)
            if len(content) == _REPLY_BYTES:
                response.close()
            response.release_conn()
        except self._errors as error:
            raise Unavailable(self._url.scrub(error)) from None
        reply = Reply(response.status, response.headers.get("content-type", "").lower(), content)
        if 200 <= reply.status < 300:
            return reply
        cause = self.describe(reply)
        if reply.status == 400 and _WANTS_TLS.search(content):
            raise Unavailable(f"{cause}; the port expects TLS, so write https://")
        if reply.status == 400 and blames_data and not blames_data(reply):
            raise Unavailable(
                f"{cause}; that is no OTLP status, so check the scheme, port and path"
            )
        if reply.status in self.refusals:
            raise self._pace.refusal(cause)
        raise self._pace.outage(cause, _retry_after(response.headers.get("retry-after", "")))

    def describe(self, reply: Reply) -> str:
        said = re.sub(r"[^ -~]+", " ", self._url.scrub(reply.body.decode("latin-1")))[:200]
        return f"HTTP {reply.status} {said}".strip()

    def close(self) -> None:
        self._pool.clear()


def _retry_after(header: str) -> float | None:
    """Seconds, or an HTTP date."""
    if re.fullmatch(r"\s*[0-9]+(\.[0-9]+)?\s*", header):
        return float(header)
    try:
        moment = parsedate_to_datetime(header)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() - time.time()
    except (ValueError, OverflowError):
        return None


class Grpc:
    def __init__(self, url: SinkUrl, target: str, method: str, *, secure: bool) -> None:
        # Now, as the first send may come while the interpreter exits or the application forks.
        import grpc

        self._grpc = grpc
        self._url, self._target, self._method, self._secure = url, target, method, secure
        self._metadata = tuple(url.take_headers().items())
        self._pem = [Path(path).read_bytes() if path else None for path in take_tls_files(url)]
        if any(self._pem) and not secure:
            raise BadInput(f"{url}: ca, cert and key need grpcs://")
        url.finish()
        self._channel: Any = None
        self._pace = _Pace()

    def send(self, body: bytes) -> bytes:
        self._pace.wait()
        grpc = self._grpc
        if self._channel is None:
            self._channel = self._connect(grpc)
        try:
            call = self._channel.unary_unary(self._method)
            return bytes(call(body, timeout=_TIMEOUT_SECONDS, metadata=self._metadata))
        except grpc.RpcError as error:
            code, said = error.code(), self._url.scrub(error.details())
            asked = _retry_info(dict(error.trailing_metadata() or ()))
            cause = f"gRPC {code.name}: {said[:300]}"
            too_large = code is grpc.StatusCode.RESOURCE_EXHAUSTED and _TOO_LARGE.search(said)
            if code is grpc.StatusCode.INVALID_ARGUMENT or (too_large and asked is None):
                raise self._pace.refusal(cause) from None
            raise self._pace.outage(cause, asked) from None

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


def _retry_info(trailers: Mapping[str, Any]) -> float | None:
    """The pause asked for: Python's servers put it in a trailer, and Go's in the status."""
    try:
        details = Status.FromString(trailers.get("grpc-status-details-bin", b"")).details
        packed = [found.value for found in details if found.type_url.endswith(".RetryInfo")]
        for info in filter(None, (*packed, trailers.get("google.rpc.retryinfo-bin"))):
            delay = RetryInfo.FromString(info).retry_delay
            return float(delay.seconds + delay.nanos / 1e9)
    except DecodeError:
        pass
    return None
