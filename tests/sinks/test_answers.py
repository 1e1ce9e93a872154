"""What an HTTP or gRPC destination's answer means: a receipt, a refusal, or a reason to wait."""

import base64
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from email.utils import formatdate

import grpc
import pytest
from google.rpc.error_details_pb2 import RetryInfo
from google.rpc.status_pb2 import Status

from otel_koji.errors import BadInput, Refused, Unavailable
from otel_koji.sinks.base import Throttled
from otel_koji.sinks.otlp_target import OtlpTarget
from otel_koji.sinks.proxies import proxy_for
from otel_koji.urls import SinkUrl
from tests.support.receivers import Receiver
from tests.support.servers import HOST, free_port
from tests.support.sink_cases import small_run, write

HTML, JSON = {"content-type": "text/html"}, {"content-type": "application/json"}
GO_ON_TLS = b"Client sent an HTTP request to an HTTPS server.\n"


@pytest.fixture
def receiver():
    with Receiver() as running:
        yield running


def target(address):
    url = SinkUrl(address)
    return closing(OtlpTarget(url, url.location, "traces"))


def export(address):
    with target(address) as opened:
        return opened.export(b"")


@pytest.mark.parametrize(
    ("body", "headers"),
    [(b"<!doctype html>", HTML), (b"", HTML), (b"OK", {}), (b"hi", {}), (b'{"ok":true}', JSON)],
)
def test_a_200_that_is_no_otlp_response_is_no_receipt(receiver, body, headers):
    receiver.answer = lambda posted: (200, body, headers)
    with pytest.raises(Unavailable, match="not an OTLP response"):
        export(receiver.url)
    with pytest.raises(Unavailable, match="not an OTLP response"):
        write(f"otlp+{receiver.url}", [small_run()])

    assert export(f"{receiver.url}?receipt=any").rejected == 0


@pytest.mark.parametrize(
    ("body", "rejected"),
    [
        *[(b"", 0), (b"\n\0", 0), (b"\n\2\10\3", 3), (b"{}", 0)],
        (b'{"partialSuccess": {"rejectedSpans": "2"}}', 2),
    ],
)
def test_an_otlp_response_is_a_receipt_in_either_encoding(receiver, body, rejected):
    receiver.answer = lambda posted: (200, body)

    assert export(receiver.url).rejected == rejected


@pytest.mark.parametrize(
    ("body", "outcome", "said"),
    [
        (GO_ON_TLS, Unavailable, "https://"),
        (b"<h1>Bad Request</h1>", Unavailable, "no OTLP status"),
        (Status(code=3, message="a bad span").SerializeToString(), Refused, "a bad span"),
        (b'{"code": 3, "message": "a bad span"}', Refused, "a bad span"),
    ],
)
def test_a_400_refuses_the_data_only_if_it_is_an_otlp_status(receiver, body, outcome, said):
    receiver.answer = lambda posted: (400, body)
    with pytest.raises(outcome, match=said):
        export(receiver.url)


def test_a_webhook_on_a_tls_port_is_a_fault_of_the_set_up(receiver):
    receiver.answer = lambda posted: (400, GO_ON_TLS)
    with pytest.raises(Unavailable, match="https://"):
        write(receiver.url, [small_run()])


@pytest.mark.parametrize(("asked", "seconds"), [("60", 60), ("date", 120), ("86400", 300)])
def test_retry_after_is_honoured_up_to_five_minutes(receiver, asked, seconds):
    header = formatdate(time.time() + 120, usegmt=True) if asked == "date" else asked
    receiver.answer = lambda posted: (429, b"", {"retry-after": header})
    with target(receiver.url) as opened:
        for _ in range(3):
            with pytest.raises(Throttled) as throttled:
                opened.export(b"")

    assert seconds - 30 < throttled.value.seconds <= seconds
    assert len(receiver.seen) == 1


@contextmanager
def exhausted(message, trailers=()):
    """A gRPC server's address, and the requests that it turned away."""
    seen = []

    class Handler(grpc.GenericRpcHandler):
        def service(self, details):
            return grpc.unary_unary_rpc_method_handler(self.answer)

        def answer(self, body, context):
            seen.append(body)
            context.set_trailing_metadata(trailers)
            context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, message)

    server = grpc.server(ThreadPoolExecutor(1), [Handler()])
    port = server.add_insecure_port(f"{HOST}:0")
    server.start()
    try:
        yield f"grpc://{HOST}:{port}", seen
    finally:
        server.stop(0)


def retry_trailers():
    info = RetryInfo(retry_delay={"seconds": 60})
    status = Status(code=8, message="slow down")
    status.details.add().Pack(info)
    yield "google.rpc.retryinfo-bin", info.SerializeToString()
    yield "grpc-status-details-bin", status.SerializeToString()


@pytest.mark.parametrize("trailer", list(retry_trailers()), ids=["python", "go"])
def test_retry_info_is_honoured_wherever_a_server_puts_it(trailer):
    with exhausted("slow down", [trailer]) as (address, seen), target(address) as opened:
        for _ in range(3):
            with pytest.raises(Throttled, match="60 s"):
                opened.export(b"")

    assert len(seen) == 1


def test_a_quota_is_waited_out_and_only_a_message_too_large_is_split():
    runs = [small_run(), small_run()]
    with exhausted("rate limit exceeded") as (address, seen), pytest.raises(Unavailable):
        write(f"otlp+{address}", runs)
    assert len(seen) == 1

    with exhausted("received message larger than max (9 vs. 4)") as (address, seen):
        assert [run for run, _ in write(f"otlp+{address}", runs)] == runs
    assert len(seen) == 3


@pytest.mark.parametrize("scheme", ["", "otlp+"])
def test_requests_go_through_the_proxy_unless_no_proxy_names_the_host(
    receiver, monkeypatch, scheme
):
    address = f"http://{HOST}:{free_port()}/hook"
    monkeypatch.setenv("http_proxy", receiver.url.replace("//", "//ann:p%40ss@"))
    monkeypatch.setenv("no_proxy", "")
    write(scheme + address, [small_run()])
    monkeypatch.setenv("no_proxy", f"localhost, {HOST}")
    with pytest.raises(Unavailable):
        write(scheme + address, [small_run()])

    [(path, headers, _)] = receiver.seen
    assert path == address
    assert headers["proxy-authorization"] == "Basic " + base64.b64encode(b"ann:p@ss").decode()


@pytest.mark.parametrize(
    ("location", "proxy"),
    [
        ("https://otel.example", "http://secure:1"),
        ("http://otel.example", "http://plain:1"),
        *[("https://a.inside.example:4318/v1", None), ("http://10.1.2.3:4318", None)],
        *[("http://[::1]:4318", None), ("http://notinside.example", "http://plain:1")],
    ],
)
def test_the_proxy_is_chosen_by_scheme_domain_and_network(monkeypatch, location, proxy):
    monkeypatch.setenv("https_proxy", "secure:1")
    monkeypatch.setenv("http_proxy", "http://plain:1")
    monkeypatch.setenv("no_proxy", ".inside.example,10.0.0.0/8,::1")

    assert proxy_for(location) == proxy


def test_a_proxy_that_cannot_be_used_is_an_error_without_its_password(monkeypatch, receiver):
    monkeypatch.setenv("http_proxy", f"socks5://ann:hunter2@{HOST}:1")
    monkeypatch.setenv("no_proxy", "")
    with pytest.raises(BadInput, match="NO_PROXY") as error:
        export(receiver.url)

    assert "hunter2" not in str(error.value)
