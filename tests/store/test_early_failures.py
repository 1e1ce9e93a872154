"""Requests that fail before any stage or model call make no run, and are counted beside them."""

import random

import pytest

from otel_koji.runs.model import Caller
from otel_koji.settings import Settings
from otel_koji.store import open_store
from otel_koji.times import now_ms
from tests.support.collectors import Collector
from tests.support.jobs import failed_early, job
from tests.support.span_trees import START_MS, llm, span, trace

ME = Caller()


@pytest.fixture
def store(db):
    with open_store(db) as opened:
        yield opened


def marks(store):
    with store.database.read() as session:
        return session.value("SELECT count(*) FROM koji_early_failures")


@pytest.mark.parametrize("seed", range(3))
def test_only_requests_like_an_agents_runs_count_in_any_order_and_with_retries(store, seed):
    spans = job("GET /orders/17") + failed_early(3, "GET /orders/42")
    spans += failed_early(2, "GET /health") + failed_early(2, "GET /orders/1", service="other")
    spans += trace(span("GET /orders/5", span("SELECT", error="tried again")))
    spans += trace(span("GET /orders/6", span("SELECT"), llm(), error="after the call"))
    for one in random.Random(seed).sample(spans * 2, len(spans) * 2):
        store.add([one])
    assert store.early_failures(ME) == {"app": 3}
    assert store.stats(ME, "run")[""]["errors"] == 1


def test_they_are_counted_by_time_agent_tenant_and_app(store):
    for caller in (Caller("ours", "one"), Caller("ours", "two"), Caller("theirs")):
        store.add(job() + failed_early(1) + failed_early(2, start_ms=START_MS), caller)
    store.add(failed_early(1), Caller("without runs"))
    assert store.early_failures(Caller("ours")).total() == 6
    assert store.early_failures(Caller("ours", "one")).total() == 3
    assert store.early_failures(Caller("theirs"), START_MS + 1).total() == 1
    assert store.early_failures(Caller("theirs"), None, START_MS + 1).total() == 2
    assert store.early_failures(Caller("theirs"), agent_id="other").total() == 0
    assert store.early_failures(Caller("without runs")).total() == 0


def test_a_rebuild_or_a_prune_leaves_no_mark_that_is_untrue(db):
    with open_store(db) as store:
        store.add(job() + failed_early(2))
        store.rebuild()
        assert marks(store) == 2
    for all_traces, left in ((True, 0), (False, 2)):
        with open_store(db, Settings(all_traces=all_traces)) as store:
            store.rebuild()
            assert (marks(store), store.stats(ME, "run")[""]["errors"]) == (left, 2 - left)
    with open_store(db) as store:
        store.prune(before_ms=now_ms() + 1000)
        assert marks(store) == 0


def test_traces_of_an_earlier_release_are_marked_by_the_upgrade(store):
    store.add(job() + failed_early(2))
    with store.database.write() as session:
        session.run("DELETE FROM koji_early_failures")
        session.run("UPDATE koji_traces SET rules = 1")
    assert sum(store.upgrade_rows()) == 3
    assert store.early_failures(ME) == {"app": 2}


def test_each_answer_with_a_count_of_failures_gives_their_number(tmp_path):
    with Collector(tmp_path) as collector:
        ours, theirs = collector.create_key("ours"), collector.create_key("theirs")
        collector.send(job() + failed_early(2), ours)
        collector.send(job(), theirs)
        sides = {"by": "time", "before": "2h..1h", "after": "1h.."}
        for key, count in ((ours, 2), (theirs, 0)):
            answers = [collector.get("/v1/stats", key, by=by)["total"] for by in ("agent", "user")]
            answers += [collector.get(f"/ui/{page}", key) for page in ("overview", "errors")]
            answers.append(collector.get("/ui/compare", key, **sides))
            assert [answer["failed_early"] for answer in answers] == [count] * 5
