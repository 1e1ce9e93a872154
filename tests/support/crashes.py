"""Load on a collector while something is killed, and the audit afterwards."""

import random
import threading
import time
from collections import Counter

import grpc
import urllib3

from otel_koji.runs.model import Caller
from otel_koji.store import open_store
from otel_koji.store.records import fragments
from tests.support.collectors import body_of
from tests.support.span_trees import llm, span, stage, trace

_MAX_REQUESTS = 20_000


class Senders:
    """Two threads, on HTTP and gRPC, whose requests cut across traces.

    Half of the failed requests are sent again, as a real exporter would; the rest are abandoned.
    """

    def __init__(self, collector, seed, pause=0):
        self.acknowledged, self.failures = set(), 0
        self._stopping, self._pause = threading.Event(), pause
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
                waiting += trace(span("root", stage("extract", llm(7), llm(7))))[::-1]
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
    stored = Counter((span.trace_id, span.span_id) for span in spans)
    assert acknowledged and acknowledged <= stored.keys()
    assert set(stored.values()) == {1}
    assert in_runs == len(spans)
    assert tokens == counted == 7 * sum(span.name == "chat" for span in spans)
    return stored.keys()
