"""A key does what its scopes say and no more, on every route and every gRPC method."""

import re

import grpc
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from otel_koji.store import open_store
from otel_koji_collector.receivers.signals import ENDPOINTS
from otel_koji_collector.routes import ROUTES
from tests.support.api_cases import TRACES, score
from tests.support.collectors import Collector, cli
from tests.support.span_trees import llm, trace

# Every route but a GET, which needs `read`. A new one must be thought about, and named here.
NEEDS = {
    "POST /v1/traces": {"send"},
    "POST /v1/logs": {"send"},
    "POST /v1/metrics": {"send"},
    "POST /api/v1/traces": {"send"},
    "POST /api/v1/traces/{id}/score": {"send"},
    "POST /api/v1/tasks": {"send"},
    "POST /api/v1/feedback": {"send"},
    "DELETE /api/v1/telemetry/traces/{id}": {"send", "read"},
    "POST /v1/erase": {"erase"},
}
PUBLIC = {"/", "/healthz", "/ui/sign-in", "/ui/sign-out"}
SCOPES = ["send", "read", "erase", "send,read", "read,erase"]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Collector(tmp_path_factory.mktemp("scopes")) as running:
        with open_store(running.db) as store:
            running.keys = {s: store.keys.create("default", "", s.split(","))[1] for s in SCOPES}
        yield running


@pytest.mark.parametrize("scopes", SCOPES)
def test_every_route_refuses_exactly_the_keys_without_its_scopes(server, scopes):
    key, has = server.keys[scopes], set(scopes.split(","))
    for route in ROUTES:
        if route.public:
            assert route.path in PUBLIC or route.path.startswith("/ui/static/")
            continue
        needs = {"read"} if route.method == "GET" else NEEDS[f"{route.method} {route.path}"]
        path, body = re.sub(r"{\w+}", "x", route.path), {} if route.method == "POST" else None
        for headers in ({"X-API-Key": key}, {"Cookie": f"otel_koji_key={key}"}):
            answer = server.request(
                route.method, path, None, headers, json=body, preload_content=False
            )
            assert answer.status not in (401, 500, 503), route.path
            assert (answer.status == 403) == (not needs <= has), route.path
            assert answer.status != 403 or b"scope" in answer.data
            answer.close()  # some are streams


@pytest.mark.parametrize("scopes", SCOPES)
def test_grpc_needs_send_and_the_websocket_and_signing_in_need_read(server, scopes):
    key = server.keys[scopes]
    with grpc.insecure_channel(server.grpc) as channel:
        for endpoint in ENDPOINTS:
            export = channel.unary_unary(f"/{endpoint.grpc_service}/Export")
            code = export.future(b"", metadata=[("x-api-key", key)], timeout=60).code()
            assert code.name == ("OK" if "send" in scopes else "PERMISSION_DENIED")

    may_read = "read" in scopes
    try:
        with connect(f"ws{server.url[4:]}/ws", additional_headers={"X-API-Key": key}) as socket:
            assert may_read and "system.connected" in socket.recv(60)
    except InvalidStatus as refusal:
        assert not may_read and refusal.response.status_code == 403
    answer = server.request("POST", "/ui/sign-in", json={"key": key})
    assert (answer.status, "Set-Cookie" in answer.headers) == (204 if may_read else 403, may_read)
    assert server.request("GET", "/", key).status == (200 if may_read else 401)


def test_a_sender_that_scores_a_call_learns_nothing_of_it(server):
    sender, reader = server.keys["send"], server.keys["read"]
    spans = trace(llm(model="private", more={"input.value": "private", "output.value": "private"}))
    server.send(spans, sender)
    answer = score(server, spans[0].trace_id, 0.5, sender)
    assert answer["score"] == 0.5 and "private" not in str(answer)
    (seen,) = server.get(TRACES, reader)
    assert (seen["prompt_text"], seen["score"], seen.keys()) == ("private", 0.5, answer.keys())
    assert score(server, spans[0].trace_id, 1, server.keys["send,read"])["model"] == "private"


def test_the_command_gives_a_key_its_scopes_and_lists_them(tmp_path):
    for flags in ([], ["--scope", "send"], ["--scope", "erase", "--scope", "read"]):
        cli("keys", "create", *flags, cwd=tmp_path)
    listed = [line.split()[-1] for line in cli("keys", "list", cwd=tmp_path).stdout.splitlines()]
    assert listed == ["SCOPES", "send,read", "send", "read,erase"]
    said = cli("keys", "create", "--scope", "write", status=2, cwd=tmp_path).stderr
    assert "not one of send, read, erase" in said
