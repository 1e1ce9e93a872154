"""TraceLLM's routes and its WebSocket, on a real collector."""

import json
import socket
import time
from urllib.parse import urlencode, urlsplit

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from otel_koji.runs.model import Caller
from otel_koji.store import open_store
from otel_koji.times import now_ms, timestamp
from otel_koji_collector.api.announcements import FinishedRuns
from tests.support.api_cases import assert_shape, new_key, revoke
from tests.support.collectors import Collector, cli
from tests.support.servers import wait_for
from tests.support.span_trees import llm, span, trace


def named(name, *children, **options):
    return span(name, *(children or [llm()]), **options)


@pytest.fixture
def served(tmp_path, db):
    start = now_ms() - 60_000
    elsewhere = {"service.namespace": "shop", "deployment.environment.name": "production"}
    retried = trace(
        named("retried", llm(error="503", at=(0, 10)), llm(at=(20, 200))), start_ms=start
    )
    slow = named("slow", llm(100, 50, model="gpt-4o-2024-08-06", at=(0, 2000)))
    with Collector(tmp_path, db=db) as running:
        running.send(retried[:2])  # it is counted once, as what it ends up being
        running.send(
            retried
            + trace(named("quick"), start_ms=start + 1)
            + trace(slow, start_ms=start + 2, resource=elsewhere)
            + trace(named("broken", llm(error="no"), error="no"), start_ms=start + 3)
            + trace(named("unfinished"), start_ms=start + 4)[1:]
        )
        yield running


def prompts(documents):
    return [document["prompt"] for document in documents]


def listen(collector, key=None, **options):
    address = collector.url.replace("http", "ws") + "/ws"
    return connect(address, additional_headers={"X-API-Key": key or ""}, proxy=None, **options)


def heard(client):
    return json.loads(client.recv(20))


def test_each_filter_chooses_and_counts_its_finished_runs(served):
    for fields, expected in [
        ({}, ["broken", "slow", "quick", "retried"]),
        ({"status": "success"}, ["slow", "quick"]),
        ({"status": "warning"}, ["retried"]),
        ({"status": "failed"}, ["broken"]),
        ({"model": "gpt-4o"}, ["slow"]),
        ({"project_id": "shop", "environment": "production"}, ["slow"]),
        ({"project_id": "shop", "environment": "development"}, []),
        ({"latency_min": 100.5, "latency_max": 2000}, ["slow", "retried"]),
        ({"latency_max": 0}, []),
        ({"token_min": 30, "token_max": 149}, ["retried"]),
    ]:
        page = served.get(f"/api/traces?{urlencode(fields)}")
        assert (prompts(page["items"]), page["total"]) == (expected, len(expected)), fields
    page = served.get("/api/traces", limit=1)
    assert (len(page["items"]), page["total"]) == (1, 4)
    assert served.get(f"/api/traces/{page['items'][0]['trace_id']}") == page["items"][0]
    assert "nothing" in served.get("/api/traces/nothing", status=404)["detail"]
    for name, value in {"limit": 201, "status": "splendid", "token_min": -1}.items():
        assert name in served.get(f"/api/traces?{name}={value}", status=422)["detail"]


def test_analytics_and_failures_agree_with_the_documents(served):
    cli("rebuild", "--db", served.db, "--long-ids")  # which replaces every row
    analytics, failures = served.get("/api/analytics"), served.get("/api/failures")
    assert_shape("Analytics", analytics)
    assert analytics["summary"] == {
        "total_traces": 4,
        "success_rate": 50,
        "average_latency": 600,
        "p95_latency": pytest.approx(2000, rel=0.01),
        "total_token_usage": 225,
        "failed_traces": 1,
        "warning_traces": 1,
        "retries": 1,
        "slow_requests": 1,
    }
    assert len(analytics["charts"]) == 24
    assert timestamp(now_ms() - 60_000)[11:13] + ":00" in [h["label"] for h in analytics["charts"]]
    assert sum(hour["tokens"] for hour in analytics["charts"][-2:]) == 225
    projects = [{"key": "default", "count": 3}, {"key": "shop", "count": 1}]
    assert analytics["project_breakdown"] == projects
    assert analytics["model_breakdown"][0] == {"key": "gpt-4o-mini", "count": 3}
    assert prompts(analytics["recent_failures"]) == ["broken"]
    assert failures.pop("totals") == dict.fromkeys(failures, 1)
    assert list(map(prompts, failures.values())) == [["broken"], ["retried"], ["slow"]]


def test_a_finished_run_is_announced_once_whoever_stored_it(served):
    root, first, late = trace(named("one", llm(), llm()))
    with listen(served) as client, open_store(served.db) as other_collector:
        assert heard(client)["type"] == "system.connected"
        served.send([first])
        client.send("not JSON")
        client.send(json.dumps({"type": "ping", "ts": 1}))
        assert heard(client)["type"] == "system.pong"
        served.send([root])
        event = heard(client)
        assert event["type"] == "trace.created"
        assert event["trace"] == served.get(f"/api/traces/{root.trace_id}")
        served.send([late])
        other_collector.add(trace(named("another tenant's")), Caller("other"))
        other_collector.add(trace(named("two")))
        assert heard(client)["trace"]["prompt"] == "two"
        served.stop()
        with pytest.raises(ConnectionClosed, match="1001"):
            heard(client)


def test_a_run_revised_between_polls_is_announced_but_an_old_one_is_not(db):
    old, begun, new = (trace(named(name, llm(), llm())) for name in ("old", "begun", "new"))
    with open_store(db) as store:
        store.add([*old[:2], begun[1]])
        runs = FinishedRuns(store, Caller())
        time.sleep(0.002)  # arrivals are told from earlier runs by the millisecond
        store.add([begun[0], *new[:2]])
        store.add([old[2], begun[2], new[2]])
        assert sorted(prompts(runs.poll()[0])) == ["begun", "new"]


def test_a_revoked_key_is_cut_off(collector):
    _, key = new_key(collector)
    with listen(collector, key) as client:
        heard(client)
        revoke(collector, key)
        with pytest.raises(ConnectionClosed, match="1008"):
            heard(client)


def test_a_client_that_does_not_read_holds_up_nobody_and_is_dropped(collector):
    address = urlsplit(collector.url)
    handshake = (
        f"GET /ws HTTP/1.1\r\nHost: {address.netloc}\r\nUpgrade: websocket\r\nConnection: Upgrade"
        f"\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: {'A' * 22}==\r\n\r\n"
    )
    with socket.socket() as stalled, listen(collector, max_size=None) as reader:
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        stalled.connect((address.hostname, address.port))
        stalled.sendall(handshake.encode())
        assert b" 101 " in stalled.recv(64)
        heard(reader)
        for _ in range(16):
            collector.send(trace(llm(more={"input.value": "word " * 100_000})))
            assert heard(reader)["type"] == "trace.created"

        def is_dropped():
            try:
                stalled.send(b"\x8a\x80\0\0\0\0")  # an empty pong
            except ConnectionError:
                return True
            return False

        wait_for(is_dropped, 30, "the stalled client to be dropped")
        collector.send(trace(named("after")))
        assert heard(reader)["trace"]["prompt"] == "after"
