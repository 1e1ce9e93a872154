"""Load on a collector while something is killed, and the audit afterwards."""

import random
import threading
import time
from collections import Counter
from contextlib import suppress
from functools import partial

import grpc
import psutil
import urllib3

from otel_koji.runs.model import Caller
from otel_koji.store import open_store
from otel_koji.store.records import fragments
from otel_koji.store.write import recount
from tests.support import servers
from tests.support.collectors import Collector, body_of
from tests.support.servers import wait_for
from tests.support.span_trees import llm, span, stage, trace

_MAX_REQUESTS = 20_000


class Senders:
    """Two threads, on HTTP and gRPC, whose requests cut across traces.

    Half of the failed requests are sent again, as a real exporter would; the rest are abandoned.
    """

    def __init__(self, collector, seed, pause=0, padding=0):
        self.acknowledged, self.failures = set(), 0
        self._stopping, self._pause = threading.Event(), pause
        self._more = {"input.value": "word " * (padding // 5)} if padding else None
        self._threads = [
            threading.Thread(target=self._work, args=(send, random.Random(seed + n)))
            for n, send in enumerate((collector.send, collector.send_grpc))
        ]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *exception):
        self._stopping.set()
        for thread in self._threads:
            thread.join()

    def wait_for_more(self):
        count, deadline = len(self.acknowledged), time.monotonic() + 60
        while len(self.acknowledged) == count:
            assert time.monotonic() < deadline, "nothing was acknowledged"
            time.sleep(0.005)

    def _work(self, send, rng):
        waiting = []
        for _ in range(_MAX_REQUESTS):
            if self._stopping.wait(self._pause):
                return
            while len(waiting) < 50:
                calls = (llm(7, more=self._more) for _ in range(2))
                waiting += trace(span("root", stage("extract", *calls)))[::-1]
            batch = waiting[:50]
            try:
                send(body_of(batch))
            except (AssertionError, grpc.RpcError, urllib3.exceptions.HTTPError):
                self.failures += 1
                time.sleep(0.05)
                if rng.random() < 0.5:
                    continue
            else:
                self.acknowledged.update((span.trace_id, span.span_id) for span in batch)
            del waiting[:50]


def audit(db, acknowledged):
    """Every acknowledged span is stored exactly once, and every total agrees with the spans."""
    with open_store(db, create=False) as store, store.database.read() as session:
        refs = [ref for (ref,) in session.run("SELECT id FROM koji_traces")]
        spans = [span for found in fragments.load(session, refs).values() for span in found]
        in_runs, tokens = session.run("SELECT sum(span_count), sum(prompt_tokens) FROM koji_runs")[
            0
        ]
        counted = store.stats(Caller(), "run")[""]["prompt_tokens"]
        assert list(recount.differences(store.database)) == []
    stored = Counter((span.trace_id, span.span_id) for span in spans)
    assert acknowledged and acknowledged <= stored.keys()
    assert set(stored.values()) == {1}
    assert in_runs == len(spans)
    assert tokens == counted == 7 * sum(span.name == "chat" for span in spans)
    return stored.keys()


def kill_repeatedly(collector, senders, times, rng, midway=lambda: None):
    for number in range(times):
        senders.wait_for_more()
        time.sleep(rng.uniform(0, 1.3 if number % 10 == 0 else 0.08))  # some past the first sweep
        collector.kill()
        collector.start()
        if number == times // 2:
            midway()


def kill_a_forwarding_collector(tmp_path, times):
    def restart_the_target():
        target.kill()
        time.sleep(1)
        target.start()

    with (
        Collector(tmp_path / "target") as target,
        Collector(tmp_path / "source", "--forward", f"grpc://{target.grpc}") as collector,
    ):
        with Senders(collector, seed=1) as senders:
            kill_repeatedly(collector, senders, times, random.Random(1), restart_the_target)
        stored = audit(collector.db, senders.acknowledged)
        wait_for(lambda: backlog(collector.db) == 0, 180)

    assert senders.failures >= times
    assert audit(target.db, senders.acknowledged) == stored


def kill_a_collector_and_its_postgres(tmp_path, times):
    def restart_postgres():
        for end in (postgres.stop, postgres.kill):
            senders.wait_for_more()
            end()
            assert collector.request("GET", "/healthz").status == 503
            assert collector.post_otlp(b"").status == 503
            postgres.start()

    with servers.Postgres(tmp_path / "postgres") as postgres:
        with (
            Collector(tmp_path, db=postgres.new_database()) as collector,
            Senders(collector, seed=2) as senders,
        ):
            kill_repeatedly(collector, senders, times, random.Random(2), restart_postgres)
        audit(collector.db, senders.acknowledged)


def backlog(db):
    with open_store(db, create=False) as store, store.database.read() as session:
        return session.value("SELECT count(*) FROM koji_outbox")


def kill_workers_and_their_parent(tmp_path, db, times):
    """Requests are large enough to be shared, so that a kill can leave one half stored."""
    rng = random.Random(3)
    with Collector(tmp_path, "--workers", 2, db=db) as collector:
        with Senders(collector, seed=3, padding=8000) as senders:
            for number in range(times):
                parent = psutil.Process(collector.process.pid)
                senders.wait_for_more()
                time.sleep(rng.uniform(0, 0.1))
                if number % 3 == 2:
                    kill_with_its_children(collector)
                    collector.start()
                else:
                    (dead := rng.choice(parent.children())).kill()
                    wait_for(partial(has_replaced, parent, dead), 60, "another worker")
            senders.wait_for_more()
        collector.stop()
    audit(db, senders.acknowledged)
    assert senders.failures


def kill_with_its_children(collector):
    """They outlive it by a moment, in which the one that delivers could still send."""
    children = psutil.Process(collector.process.pid).children()
    collector.kill()
    wait_for(partial(have_ended, children), 60, "its children to end")


def has_replaced(parent, dead):
    return len(set(parent.children()) - {dead}) == 2


def have_ended(processes):
    with suppress(psutil.NoSuchProcess):
        return all(not p.is_running() or p.status() == psutil.STATUS_ZOMBIE for p in processes)
