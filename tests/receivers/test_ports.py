"""What stands around OTLP on the two ports: browsers, probes, large headers and crowds."""

import socket
from contextlib import ExitStack

import grpc
import pytest

from otel_koji_collector.service.addresses import parse_origins
from tests.support.certificates import write_certificate
from tests.support.collectors import EXPORT, Collector, body_of, cli
from tests.support.servers import wait_for
from tests.support.span_trees import llm, trace

PAGE = "http://localhost:3000"
HEALTH = "/grpc.health.v1.Health"
SERVING, NOT_SERVING, UNKNOWN = b"\x08\x01", b"\x08\x02", b"\x08\x03"
OWN_CONNECTION = [("grpc.use_local_subchannel_pool", 1)]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    flags = "--cors-origin", f"{PAGE}/", "--cors-origin", "https://*.localhost"
    with Collector(tmp_path_factory.mktemp("ports"), *flags) as running:
        yield running


def address_of(text):
    return "127.0.0.1", int(text.rpartition(":")[2])


def preflight(server, path, origin):
    asking = {"Access-Control-Request-Headers": "content-type,x-api-key", "Origin": origin}
    return server.request("OPTIONS", path, None, asking | {"Access-Control-Request-Method": "POST"})


@pytest.mark.parametrize("origin", [PAGE, "https://shop.localhost"])
def test_a_page_of_an_allowed_origin_can_send_and_read_the_answer(server, origin):
    for path in ("/v1/traces", "/v1/logs", "/v1/metrics"):
        answer = preflight(server, path, origin)
        assert (answer.status, answer.headers["Access-Control-Allow-Origin"]) == (204, origin)
        assert answer.headers["Access-Control-Allow-Headers"] == "content-type,x-api-key"
    from_the_page = {"Origin": origin, "Sec-Fetch-Site": "cross-site"}
    for body, status in ((body_of(trace(llm())), 200), (b"\xff", 400)):
        answer = server.post_otlp(body, headers=from_the_page)
        assert (answer.status, answer.headers["Access-Control-Allow-Origin"]) == (status, origin)


def test_no_other_origin_and_no_other_route_is_opened(server):
    answers = [
        *(preflight(server, "/v1/traces", o) for o in (f"{PAGE}1", "https://localhost", "null")),
        server.post_otlp(b"", headers={"Origin": "http://localhost:3001"}),
        server.request("GET", "/v1/traces", headers={"Origin": PAGE}),
        server.request("POST", "/api/v1/tasks", headers={"Origin": PAGE}, json={"name": "x"}),
        preflight(server, "/api/v1/tasks", PAGE),
    ]
    assert [answer.status for answer in answers] == [403] * 6 + [405]
    assert not any("Access-Control-Allow-Origin" in answer.headers for answer in answers)


def test_an_allowed_page_cannot_use_the_dashboards_cookie(tmp_path):
    with Collector(tmp_path, env={"OTEL_KOJI_CORS_ORIGIN": f"https://localhost, {PAGE}"}) as server:
        key = server.create_key()
        cookie = {"Cookie": f"otel_koji_key={key}"}
        assert server.post_otlp(b"", headers=cookie | {"Origin": PAGE}).status == 401
        assert server.post_otlp(b"", key, {"Origin": PAGE}).status == 200


def test_an_origin_is_read_as_a_browser_writes_it_or_refused():
    assert parse_origins("HTTPS://Localhost:443/, http://[::1]:80,*") == [
        *("https://localhost", "http://[::1]", "*")
    ]
    assert "not an origin" in cli("serve", "--cors-origin", f"{PAGE}/app", status=2).stderr


def test_headers_of_16_kib_are_always_taken_and_larger_ones_get_a_status(server):
    token = "Bearer " + "x" * (16 * 1024 - 20)
    with grpc.insecure_channel(server.grpc) as channel:
        export = channel.unary_unary(EXPORT)
        for _ in range(20):
            assert export(b"", metadata=[("authorization", token)], timeout=60) == b""
        with pytest.raises(grpc.RpcError) as caught:
            export(b"", metadata=[("authorization", token * 2)], timeout=60)
        assert caught.value.code() is grpc.StatusCode.RESOURCE_EXHAUSTED
    assert server.post_otlp(b"", headers={"Authorization": token}).status == 200
    assert server.post_otlp(b"", headers={"Authorization": token * 2}).status in (400, 431)


def test_keepalive_pings_between_calls_are_answered(server):
    def frame(kind, payload=b"", flags=0):
        return len(payload).to_bytes(3) + bytes([kind, flags]) + bytes(4) + payload

    with socket.create_connection(address_of(server.grpc), 60) as client:
        client.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(4))
        for number in range(10):  # gRPC's default hangs up after the third
            client.sendall(frame(6, payload := number.to_bytes(8)))
            received = b""
            while frame(6, payload, flags=1) not in received:
                more = client.recv(4096)
                assert more and b"too_many_pings" not in more
                received += more


def test_a_probe_needs_no_key_and_a_watcher_hears_of_the_shutdown(collector):
    assert preflight(collector, "/v1/traces", PAGE).status == 405  # no origin is allowed unasked
    collector.create_key()
    with grpc.insecure_channel(collector.grpc) as channel:
        check, watch = (
            channel.unary_unary(f"{HEALTH}/Check"),
            channel.unary_stream(f"{HEALTH}/Watch"),
        )
        service = EXPORT.split("/")[1].encode()
        assert check(b"") == check(bytes([10, len(service)]) + service) == SERVING
        for request in (b"\n\1x", b"\xff"):
            with pytest.raises(grpc.RpcError) as caught:
                check(request)
            assert caught.value.code() is grpc.StatusCode.NOT_FOUND
        assert next(watch(b"\n\1x")) == UNKNOWN
        assert next(changes := watch(b"", timeout=60)) == SERVING
        collector.stop()
        assert list(changes) == [NOT_SERVING]


@pytest.mark.parametrize("is_tls", [False, True])
def test_past_the_cap_a_sender_is_told_to_retry_and_is_served_once_another_leaves(tmp_path, is_tls):
    cert, key = write_certificate(tmp_path)
    flags = ["--max-connections", 3, *(["--tls-cert", cert, "--tls-key", key] if is_tls else [])]
    body = body_of(trace(llm(more={"input.value": "x" * 500_000})))

    def connect():
        if not is_tls:
            return grpc.insecure_channel(server.grpc, OWN_CONNECTION)
        trusted = grpc.ssl_channel_credentials(cert.read_bytes())
        return grpc.secure_channel(server.grpc, trusted, OWN_CONNECTION)

    def export():
        with connect() as channel:
            call = channel.unary_unary(EXPORT).future(body, timeout=60)
            return call.code()

    with Collector(tmp_path, *flags, ca=cert if is_tls else None) as server:
        with ExitStack() as crowd:
            channels = [crowd.enter_context(connect()) for _ in range(3)]
            assert [channel.unary_unary(EXPORT)(b"") for channel in channels] == [b""] * 3
            assert export() is grpc.StatusCode.UNAVAILABLE
            assert "limit of 3 connections" in server.log
            assert channels[0].unary_unary(EXPORT)(body) == b""

            for _ in range(3):  # over TLS, they count before any handshake
                crowd.enter_context(socket.create_connection(address_of(server.url), 60))
            answer = server.post_otlp(body)
            assert (answer.status, answer.headers["Retry-After"]) == (503, "1")
            assert "limit of 3 connections" in answer.json()["message"]
            assert "--max-connections" in server.get("/v1/traces", status=503)["message"]
        wait_for(lambda: server.post_otlp(body).status == 200)
        wait_for(lambda: export() is grpc.StatusCode.OK)
        assert b'outcome="too_many_connections"' in server.request("GET", "/metrics").data
