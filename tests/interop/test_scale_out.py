"""Two collectors on one Postgres give the rows that one gives, through a kill -9."""

import json
import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import cache

import pytest
import urllib3
from msgspec.structs import replace

from otel_koji.store import open_store
from tests.support.collectors import Collector, body_of, cli_rows
from tests.support.crashes import kill_with_its_children
from tests.support.receivers import Receiver
from tests.support.servers import CONFIGS, HOST, Kafka, Otelcol, free_port, wait_for
from tests.support.sink_cases import corpus_spans, small_trace, unordered
from tests.support.span_trees import llm, span, stage, trace

COPIES = 3
SHAPES = ("koji", "summary", "calls")
# When a row was stored, and how often it was revised, depend on the order of arrival.
OF_ARRIVAL = ("ingested_at", "created_at", "updated_at", "revision")


def pipeline_in_a_request():
    job = span("invoice", stage("extract", llm()), attributes={"koji.pipeline.name": "invoice"})
    _, root, extract, _ = spans = trace(span("POST /extract", job))
    extract.attributes["koji.run.id"] = root.span_id
    return spans


@cache
def requests():
    """The corpus several times over, shuffled so that every run is in several requests."""
    spans = [
        replace(record, trace_id=f"{copy:02x}{record.trace_id[2:]}")
        for copy in range(COPIES)
        for record in corpus_spans()
    ]
    spans += [record for _ in range(20) for record in pipeline_in_a_request()]
    random.Random(6).shuffle(spans)
    return [body_of(spans[start : start + 5]) for start in range(0, len(spans), 5)]


def exported(db):
    return {
        shape: unordered(cli_rows("export", "--db", db, "--format", shape), OF_ARRIVAL)
        for shape in SHAPES
    }


def stored_spans(db):
    with open_store(db) as store, store.database.read() as session:
        return session.value("SELECT coalesce(sum(span_count), 0) FROM koji_traces")


@pytest.fixture(scope="module")
def from_one_collector(tmp_path_factory):
    with Collector(tmp_path_factory.mktemp("alone")) as collector:
        for body in requests():
            collector.send(body)
        collector.stop()
    rows = exported(collector.db)
    assert len(rows["koji"]) >= 20 * COPIES
    return rows, stored_spans(collector.db)


@pytest.fixture
def stack():
    with ExitStack() as running:
        yield running


@pytest.fixture
def hook(stack):
    return stack.enter_context(Receiver())


@pytest.fixture
def pair(stack, postgres, hook, tmp_path):
    db = postgres.new_database()
    collectors = [Collector(tmp_path / name, "--sink", hook.url, db=db) for name in "ab"]
    return [stack.enter_context(collector) for collector in collectors]


@pytest.fixture
def assert_same_as_one_collector(pair, hook, from_one_collector):
    def latest_lines():
        lines = sorted(hook.taken, key=lambda posted: int(posted.headers["koji-revision"]))
        latest = {posted.headers["koji-run-id"]: json.loads(posted.body) for posted in lines}
        return unordered(latest.values(), OF_ARRIVAL)

    def check():
        rows, spans = from_one_collector
        wait_for(lambda: stored_spans(pair[0].db) >= spans, 120, "every span")
        assert stored_spans(pair[0].db) == spans
        assert exported(pair[0].db) == rows
        with suppress(TimeoutError):
            wait_for(lambda: latest_lines() == rows["koji"], 60)
        sent = latest_lines()
        assert [line for line in sent if line not in rows["koji"]] == []
        assert sent == rows["koji"]

    return check


def start_otelcol(stack, folder, config, **env):
    """Return a function that sends it a request."""
    http = f"{HOST}:{free_port()}"
    env |= {"OTELCOL_GRPC": f"{HOST}:{free_port()}", "OTELCOL_HTTP": http}
    stack.enter_context(Otelcol(folder, CONFIGS / config, env))

    def send(body):
        headers = {"Content-Type": "application/x-protobuf"}
        url = f"http://{http}/v1/traces"
        assert urllib3.request("POST", url, body=body, headers=headers, timeout=60).status == 200

    return send


def has_taken_spans(collector):
    return collector.metric("spans_stored_total") or collector.metric("spans_duplicate_total")


def send_while_one_is_killed(send, pair):
    third = len(requests()) // 3
    for body in requests()[:third]:
        send(body)
    wait_for(lambda: all(map(has_taken_spans, pair)), 90, "both to take spans")
    for number, body in enumerate(requests()[third:]):
        if number == third:
            pair[0].kill()
        send(body)


def test_spans_scattered_over_both_give_the_same_rows(pair, assert_same_as_one_collector):
    def send(number):
        chosen = pair[number % 2]
        if number == len(requests()) // 2:
            pair[0].process.send_signal(signal.SIGKILL)
        try:
            chosen.send(requests()[number])
        except urllib3.exceptions.HTTPError:
            pair[1].send(requests()[number])  # as an SDK behind a load balancer retries
        return number

    with ThreadPoolExecutor(6) as pool:
        assert len(list(pool.map(send, range(len(requests()))))) > 50
    assert pair[0].process.wait(10) == -signal.SIGKILL
    assert "deadlock" not in pair[0].log + pair[1].log
    assert pair[1].metric("spans_stored_total") < stored_spans(pair[1].db)
    assert_same_as_one_collector()


def test_behind_otelcols_load_balancing(stack, pair, tmp_path, assert_same_as_one_collector):
    addresses = {"OTEL_KOJI_GRPC": pair[0].grpc, "OTEL_KOJI_GRPC_2": pair[1].grpc}
    send = start_otelcol(stack, tmp_path / "balancer", "load-balancing.yaml", **addresses)
    send_while_one_is_killed(send, pair)
    pair[0].start()  # a static list has no failover
    assert_same_as_one_collector()


def test_fed_from_kafka(stack, pair, tmp_path, assert_same_as_one_collector):
    broker = {"KAFKA_BROKER": stack.enter_context(Kafka(tmp_path / "kafka")).bootstrap}
    send = start_otelcol(stack, tmp_path / "producer", "to-kafka.yaml", **broker)
    send(requests()[0])  # makes the topic
    readers = [
        Otelcol(tmp_path / name, CONFIGS / "from-kafka.yaml", broker | {"OTEL_KOJI_GRPC": c.grpc})
        for name, c in zip("ab", pair, strict=True)
    ]
    for reader in readers:
        stack.enter_context(reader)
    # Until the group has settled, the first reader may hold both partitions.
    resent = iter(requests()[: len(requests()) // 3] * 100)
    wait_for(lambda: send(next(resent)) or all(map(has_taken_spans, pair)), 90)
    send_while_one_is_killed(send, pair)
    readers[0].kill()  # the rest of that machine; Kafka gives its partition to the other reader
    assert_same_as_one_collector()


def test_one_collector_at_a_time_serves_a_sink_and_the_other_takes_over(pair, hook):
    def send_some(collectors):
        for number in range(10):
            collectors[number % len(collectors)].send(small_trace())
            time.sleep(0.05)  # long enough for both to have looked for work

    def waiting():
        return cli_rows("sql", "--db", pair[0].db, "--json", "SELECT id FROM koji_outbox")

    send_some(pair)
    wait_for(lambda: not waiting())
    wait_for(lambda: sum(collector.metric("delivered_total") for collector in pair) >= 10)
    idle, serving = sorted(pair, key=lambda collector: collector.metric("delivered_total"))
    assert (idle.metric("delivered_total"), serving.metric("delivered_total")) == (0, 10)

    hook.answer = lambda posted: (503, b"")
    send_some(pair)
    kill_with_its_children(serving)
    hook.answer = lambda posted: (200, b"")
    send_some([idle])
    wait_for(lambda: not waiting())
    wait_for(lambda: idle.metric("delivered_total") >= 20)
    assert idle.metric("delivered_total") == 20
    assert len({posted.headers["koji-run-id"] for posted in hook.taken}) == len(hook.taken) == 30


def test_a_call_that_overtakes_its_pipeline_makes_no_run_of_its_own_in_a_sink(pair, hook):
    request, root, extract, call = pipeline_in_a_request()
    pair[0].send([request, call])
    pair[0].send(marker := small_trace())
    wait_for(lambda: any(marker[0].trace_id in p.headers["koji-run-id"] for p in hook.taken))
    pair[1].send([root, extract])
    wait_for(lambda: len(hook.taken) > 1)
    assert [p.headers["koji-run-id"] for p in hook.taken[1:]] == [root.trace_id + root.span_id]


def test_a_live_view_sees_the_runs_of_every_collector_once(pair):
    traces = [small_trace() for _ in range(40)]
    seen = []
    with open_store(pair[0].db) as store, ThreadPoolExecutor(4) as pool:
        feed = store.feed(None)
        sent = [pool.submit(pair[n % 2].send, spans) for n, spans in enumerate(traces)]
        wait_for(lambda: seen.extend(feed.poll()) or len(seen) >= len(traces))
        assert [future.result() for future in sent] == [None] * 40 and feed.poll() == []
    assert sorted(row.otel_trace_id for row in seen) == [spans[0].trace_id for spans in traces]
    for collector in pair:
        assert len(collector.get("/v1/traces", limit=100)["items"]) == 40
