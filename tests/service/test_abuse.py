"""Hostile input and a failing machine, against a collector under a cap on memory."""

import gzip
import os
import random
import re
import resource
import signal
import socket
import sqlite3
import struct
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import grpc
import pytest

from otel_koji.compression import zstd
from otel_koji.spans import otlp_json, otlp_proto
from otel_koji.spans.values import TOO_DEEP
from tests.support.collectors import EXPORT, Collector, body_of, cli
from tests.support.crashes import audit
from tests.support.servers import Postgres, wait_for
from tests.support.span_trees import llm, span, stage, trace

pytestmark = pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")

MIB = 2**20


def a_run(text=""):
    return trace(span("root", stage("extract", llm(7, more={"input.value": text}))))


def ids(spans):
    return {(span.trace_id, span.span_id) for span in spans}


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    """Whatever a test does to it, it must go on serving, with its data whole."""
    with Collector(tmp_path_factory.mktemp("abuse")) as collector:
        collector.send(before := a_run())
        resource.prlimit(collector.process.pid, resource.RLIMIT_DATA, (1024 * MIB, 1024 * MIB))
        yield collector
        collector.send(after := a_run())
        audit(collector.db, ids(before + after))


def field(number, payload):
    size, prefix = len(payload), bytearray([number << 3 | 2])
    while size >= 128:
        prefix.append(size & 127 | 128)
        size >>= 7
    return bytes(prefix) + bytes([size]) + payload


def as_request(spans_field):
    return field(1, field(2, spans_field))


def test_a_compression_bomb_is_refused(capped):
    for encoding, member in (
        ("gzip", gzip.compress(bytes(MIB))),
        ("zstd", zstd.compress(bytes(MIB))),
    ):
        bomb = member * 8000  # 8 GB
        assert capped.post_otlp(bomb, headers={"Content-Encoding": encoding}).status == 413
        with pytest.raises(grpc.RpcError) as caught:
            capped.send_grpc(bomb)
        assert caught.value.code() is grpc.StatusCode.RESOURCE_EXHAUSTED


@pytest.mark.parametrize(
    "make",
    [
        lambda: as_request(b"\x12\x00" * (30 * MIB)),
        lambda: as_request(field(2, b"\x4a\x00" * (30 * MIB))),
        lambda: b'{"resourceSpans": [' + b"{}," * (20 * MIB) + b"{}]}",
    ],
    ids=["empty spans", "empty attributes", "empty objects"],
)
@pytest.mark.long
def test_millions_of_tiny_parts_are_refused_before_they_are_parsed(capped, make):
    response = capped.post_otlp(make())
    assert (response.status, b"more than" in response.data) == (413, True)


def test_a_protobuf_group_cannot_hide_tiny_parts_from_the_count(capped):
    group = b"\x13" + field(1, b"\xff" * 11) + b"\x14"
    reply = capped.post_otlp(group + field(1, b"") * 3_500_000)
    assert reply.status == 400 and b"group" in reply.data


def test_deep_nesting_is_cut_off_or_refused(capped):
    nested = b""
    for _ in range(5000):
        nested = field(5, field(1, nested))
    assert capped.post_otlp(as_request(field(2, field(9, field(2, nested))))).status == 400
    response = capped.post_otlp(b'{"resourceSpans":' + b"[" * 200_000)
    assert (response.status, "nested" in response.json()["message"]) == (400, True)

    spans, value = a_run(), "bottom"
    for _ in range(40):
        value = [value]
    spans[1].attributes |= {"deep": value, "koji.stage.summary": '{"a":' * 100_000}
    capped.send(spans)
    stored = capped.get(f"/v1/traces/{spans[0].trace_id}", format="otlp")
    assert TOO_DEEP in str(otlp_json.read_request(stored).spans[1].attributes["deep"])


def test_a_huge_attribute_is_stored_whole(capped):
    text = "word " * (12 * MIB)
    capped.send(spans := a_run(text))
    stored = otlp_json.read_request(capped.get(f"/v1/traces/{spans[0].trace_id}", format="otlp"))
    assert stored.spans[2].attributes["input.value"] == text


def test_text_made_to_slow_the_pii_patterns_is_answered(capped):
    units = ["a", "a@", "a.", "@a.", "1", "1 ", "1.", "1-", "+1", ":", "a:", "AA11", "AA11 ", "\\n"]
    units += ["eyJ", "sk-", "bearer ", "%40", "-----BEGIN ", "4111111111111111 ", "1.1.1.1 "]
    every_hint = " @ %40 AA11 12345678 1.1.1 :: " + "x" * 20
    for unit in units:
        # Anything quadratic in 200 KB would outlast the collector's own limit on an answer.
        capped.send(a_run(unit * (200_000 // len(unit)) + every_hint))


@pytest.mark.long
def test_slow_and_abandoned_connections_are_closed_and_hold_up_nobody(capped):
    address = "127.0.0.1", int(capped.url.rpartition(":")[2])
    head = (
        b"POST /v1/traces HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/x-protobuf\r\n"
    )
    openings = [b"", head[:20], head + b"Content-Length: 1000000\r\n\r\nabc"]
    with ExitStack() as stack:
        clients = [stack.enter_context(socket.create_connection(address, 60)) for _ in range(150)]
        for number, client in enumerate(clients):
            client.sendall(openings[number % 3])
        for client in clients[:30]:
            client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            client.close()
        grpc_address = "127.0.0.1", int(capped.grpc.rpartition(":")[2])
        silent = stack.enter_context(socket.create_connection(grpc_address, 60))

        capped.send(a_run())
        capped.send_grpc(body_of(a_run()))
        assert {client.recv(12) for client in clients[30:]} == {b"", b"HTTP/1.1 408"}
        wait_for(lambda: not silent.recv(1000))
    wait_for(lambda: capped.metric("pending_bytes") == 0)


@pytest.mark.long
def test_senders_that_outrun_a_stalled_store_get_retryable_refusals(capped):
    body = body_of(a_run("x " * (4 * MIB)))
    blocker = sqlite3.connect(capped.db, timeout=30)
    blocker.execute("BEGIN IMMEDIATE")
    with ThreadPoolExecutor(40) as pool:
        replies = list(pool.map(capped.post_otlp, [body] * 160))  # more than the cap on memory
    blocker.close()
    assert {(reply.status, reply.headers["Retry-After"]) for reply in replies} == {(503, "1")}


def peak_mib(collector):
    status = Path(f"/proc/{collector.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s+(\d+)", status)[1]) / 1024


@pytest.mark.long
def test_many_grpc_senders_against_a_stalled_store_do_not_fill_memory(collector):
    body = body_of(a_run("x" * (3 * MIB)))
    with ExitStack() as stack:
        stack.enter_context(closing(sqlite3.connect(collector.db, timeout=30))).execute(
            "BEGIN IMMEDIATE"
        )
        options = [("grpc.use_local_subchannel_pool", 1)]  # a connection for each
        channels = [grpc.insecure_channel(collector.grpc, options) for _ in range(50)]
        exports = [stack.enter_context(channel).unary_unary(EXPORT) for channel in channels]
        calls = [export.future(body, timeout=60) for export in exports * 4]
        assert {call.code() for call in calls} == {grpc.StatusCode.UNAVAILABLE}
    assert peak_mib(collector) < 550  # they sent 600


def test_grpc_calls_that_never_send_their_message_give_way_to_others(capped):
    over = threading.Event()
    with grpc.insecure_channel(capped.grpc) as channel:
        calls = [channel.stream_unary(EXPORT).future(iter(over.wait, True)) for _ in range(8)]
        try:
            wait_for(lambda: capped.metric("pending_bytes") == 8 * 2**14)
            capped.send_grpc(body_of(a_run()))
            wait_for(lambda: any(call.done() for call in calls))
            assert [call.code() for call in calls if call.done()] == [grpc.StatusCode.UNAVAILABLE]
        finally:
            over.set()


def test_one_damaged_trace_fails_neither_the_health_check_nor_the_rest_of_an_export(collector):
    collector.send((first := a_run())[:2])
    collector.send(second := a_run())
    with closing(sqlite3.connect(collector.db, timeout=30)) as connection, connection:
        connection.execute("UPDATE koji_fragments SET spans = x'00' WHERE trace_ref = 1")
    collector.post_otlp(body_of(first[2:]))
    assert collector.get("/healthz") == {"status": "ok"}
    done = cli("export", "--db", collector.db, "--format", "otlp", status=1)
    assert second[0].trace_id in done.stdout and "number 1 are damaged" in done.stderr


@contextmanager
def frozen(parent):
    """Stop a process and its children."""
    os.kill(parent, signal.SIGSTOP)
    with ExitStack() as thaw:
        thaw.callback(os.kill, parent, signal.SIGCONT)
        for status in Path("/proc").glob("[0-9]*/status"):
            with suppress(OSError):  # it has ended since
                if f"\nPPid:\t{parent}\n" in status.read_text():
                    os.kill(child := int(status.parent.name), signal.SIGSTOP)
                    thaw.callback(os.kill, child, signal.SIGCONT)
        yield


@pytest.mark.long
def test_a_frozen_postgres_gives_retryable_refusals_and_cannot_hold_up_the_exit(tmp_path):
    with Postgres(tmp_path) as server, Collector(tmp_path, db=server.url) as collector:
        collector.send(spans := a_run())
        with frozen(server.process.pid):
            assert collector.get("/healthz", status=503) == {"status": "store unavailable"}
            assert collector.post_otlp(body_of(a_run())).status == 503
            collector.stop()
        audit(server.url, ids(spans))


def test_a_full_disk_gives_retryable_refusals_and_loses_nothing_acknowledged(collector):
    # A limit on the size of files fails writes as a full disk does, and needs no privileges.
    unlimited = resource.RLIM_INFINITY
    resource.prlimit(collector.process.pid, resource.RLIMIT_FSIZE, (2 * MIB, unlimited))
    acknowledged = set()
    for _ in range(100):
        response = collector.post_otlp(body_of(spans := a_run(os.urandom(50_000).hex())))
        if response.status != 200:
            break
        acknowledged |= ids(spans)
    assert (response.status, response.headers["Retry-After"]) == (503, "1")
    assert b"disk" in response.data
    assert len(collector.get("/v1/traces", limit=100)["items"]) == len(acknowledged) / 3
    assert collector.get("/v1/stats")["total"]["runs"] <= len(acknowledged) / 3

    resource.prlimit(collector.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    collector.send(spans)
    audit(collector.db, acknowledged | ids(spans))


@pytest.mark.parametrize("damage", ["header", "middle", "cut short"])
def test_a_damaged_database_file_is_named_and_not_made_worse(tmp_path, damage):
    rng = random.Random(0)
    spans = [span for _ in range(100) for span in a_run(rng.randbytes(3000).hex())]
    (tmp_path / "in.pb").write_bytes(otlp_proto.encode(spans).SerializeToString())
    cli("import", "in.pb", cwd=tmp_path)
    data = (db := tmp_path / "koji.db").read_bytes()
    third = len(data) // 3
    damaged = {
        "header": rng.randbytes(100) + data[100:],
        "middle": data[:third] + rng.randbytes(third) + data[2 * third :],
        "cut short": data[:third],
    }[damage]
    db.write_bytes(damaged)

    said = cli("export", "--format", "otlp", status=1, cwd=tmp_path).stderr
    assert "damaged" in said
    assert db.read_bytes() == damaged
