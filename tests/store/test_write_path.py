"""Spans at rest, and writers that share a store."""

import random

import pytest

from otel_koji import attributes as koji
from otel_koji import core
from otel_koji.errors import Unavailable
from otel_koji.formats import summary
from otel_koji.runs.model import Caller
from otel_koji.settings import Settings
from otel_koji.spans.record import Event, Span
from otel_koji.store import open_store
from otel_koji.store.records import fragments
from otel_koji.store.write import writer, writing
from otel_koji_collector.service.request_processor import UNSTORABLE, Job, RequestProcessor
from tests.support.agents import agent_run
from tests.support.collectors import body_of
from tests.support.span_trees import llm, span, trace


def value(store, sql):
    with store.database.read() as session:
        return session.value(sql)


def stored_spans(store):
    with store.database.read() as session:
        refs = [ref for (ref,) in session.run("SELECT id FROM koji_traces ORDER BY id")]
        return [span for found in fragments.load(session, refs).values() for span in found]


def assert_rows_are_those_of(store, spans):
    store.sweep(catch_up=True)
    ((row,), _), (run,) = store.page(None), core.derive(spans, Settings())
    assert summary.rows(run)[0].items() <= row.summary.items()
    assert store.stats(Caller(), "run")[""]["prompt_tokens"] == run.totals.prompt_tokens


def log_of(parent, number):
    at, event = parent.end_ns, Event("gen_ai.choice", parent.end_ns, {"content": "hello"})
    ids = parent.trace_id, f"{number + 2**60:016x}", parent.span_id
    return Span(*ids, event.name, at, at, {koji.LOG: True}, events=(event,))


@pytest.mark.parametrize("turns", [10, 80])
def test_a_runs_spans_take_the_room_of_its_new_text_and_come_back_whole(db, turns):
    spans, new_text = agent_run(turns)
    with open_store(db) as store:
        for one in spans:
            store.add([one])
        # Hex digits take half a byte each.
        assert value(store, "SELECT sum(length(spans)) FROM koji_fragments") < 0.75 * new_text
        assert stored_spans(store) == spans
        assert_rows_are_those_of(store, spans)

        store.prune(max_bytes=1)
        for table in ("koji_traces", "koji_fragments", "koji_span_ids"):
            assert value(store, f"SELECT count(*) FROM {table}") == 0


@pytest.mark.parametrize("seed", range(6))
def test_writers_in_turn_with_retries_and_failed_commits_store_each_span_once(
    db, seed, monkeypatch
):
    def fail(_):
        raise Unavailable("the disk is full")

    rng = random.Random(seed)
    spans, _ = agent_run(rng.choice([6, 14, 36]), seed)
    spans.insert(rng.randrange(len(spans) // 2, len(spans)), spans.pop())  # some come late
    with open_store(db) as one, open_store(db) as other:
        sent = 0
        while sent < len(spans):
            store, count = rng.choice([one, other]), rng.randint(1, 4)
            if rng.random() < 0.2:
                with monkeypatch.context() as broken, pytest.raises(Unavailable):
                    broken.setattr(writing.Writing, "finish", fail)
                    store.add(spans[sent : sent + count][::-1])
                continue
            new = spans[sent : sent + count]
            assert store.add(rng.sample(spans[:sent], min(sent, 2)) + new) == len(new)
            sent += len(new)
        assert other.add(spans) == 0
        assert stored_spans(one) == spans
        assert_rows_are_those_of(one, spans)


@pytest.mark.parametrize("stored", [0, 2, 20])
@pytest.mark.parametrize("meanwhile", ["added", "pruned"])
def test_a_trace_that_changes_between_planning_and_writing_is_planned_again(
    db, stored, meanwhile, monkeypatch
):
    spans, _ = agent_run(12)
    with open_store(db) as store, open_store(db) as other:
        store.add(spans[:stored])
        write = store.database.write

        def write_after_the_other():
            monkeypatch.undo()
            if meanwhile == "added":
                other.add(spans[: stored + 2])
            else:
                other.prune(max_bytes=1)
            return write()

        monkeypatch.setattr(store.database, "write", write_after_the_other)
        added = store.add(spans[stored:])
        kept = spans if meanwhile == "added" else spans[stored:]
        assert added == len(spans) - stored - 2 * (meanwhile == "added")
        assert stored_spans(store) == kept
        assert_rows_are_those_of(store, kept)


def test_tenants_with_the_same_trace_share_no_bytes(db):
    spans, new_text = agent_run(10)
    with open_store(db) as store:
        for one in spans[:-1]:
            store.add_batches([(Caller("ours"), [one]), (Caller("theirs"), [one])])
        assert value(store, "SELECT sum(length(spans)) FROM koji_fragments") > new_text
        with store.database.write() as session:
            ours = "(SELECT id FROM koji_traces WHERE tenant = 'ours')"
            session.run(f"DELETE FROM koji_fragments WHERE trace_ref = {ours}")
        assert stored_spans(store) == spans[:-1]


def test_a_forwarder_gets_each_span_once_though_the_fragments_are_merged_meanwhile(db):
    spans, _ = agent_run(10)
    with open_store(db) as store:
        outbox, forwarded = store.outbox("forward test", takes_spans=True), []
        for number, one in enumerate(spans, 1):
            store.add([one])
            if number in (7, len(spans)):
                outbox.confirm(batches := outbox.take(100, early=True))
                forwarded += [span for batch in batches for span in batch.spans]
    assert forwarded == spans


def test_new_spans_of_a_damaged_trace_do_not_depend_on_the_damage(db):
    spans, _ = agent_run(10)
    with open_store(db) as store:
        store.add(spans[:10])
        with store.database.write() as session:
            session.run("UPDATE koji_fragments SET spans = substr(spans, 1, 500)")
    with open_store(db) as store:
        assert store.add(spans[8:]) == len(spans) - 10
        with pytest.raises(fragments.DamagedTrace):
            stored_spans(store)
        with store.database.write() as session:
            session.run("DELETE FROM koji_fragments WHERE position = 0")
        assert stored_spans(store) == spans[10:]


def test_log_records_are_no_spans_and_keep_no_trace_waiting(db, monkeypatch):
    _, call = trace(span("root", llm()))
    clock = [writer.now_ms()]
    monkeypatch.setattr(writer, "now_ms", lambda: clock[0])
    with open_store(db, idle_seconds=60) as store:
        assert store.add_batches([(Caller(), [log_of(call, 0)])]) == (0, 0, 1)
        assert store.page(None)[0] == [] and not store.waiting_among([call.trace_id], Caller())
        assert store.add_batches([(Caller(), [call, log_of(call, 0)])]) == (1, 0, 0)

        statuses = []
        for number in range(1, 4):
            clock[0] += 40_000
            store.add([log_of(call, number)])
            ((row,), _) = store.page(None)
            statuses.append((row.status, row.span_count))
        assert statuses == [("running", 1), ("complete", 1), ("complete", 1)]
        assert value(store, "SELECT rooted FROM koji_traces") == 0


def test_a_trace_that_the_engine_refuses_holds_up_neither_a_request_nor_a_rebuild(postgres):
    good, bad = trace(llm()), trace(llm())
    with open_store(postgres.new_database()) as store:
        store.add(earlier := trace(llm()) + trace(span("earlier", llm())))
        with store.database.write() as session:  # a division by zero is a fault of the data
            refused = f"otel_trace_id IN ('{bad[0].trace_id}', '{earlier[0].trace_id}')"
            session.run(f"ALTER TABLE koji_runs ADD CHECK (1 / (NOT {refused})::int = 1) NOT VALID")
            session.run("UPDATE koji_traces SET rules = 1")
        job = Job(Caller(), "traces", False, None, body_of(good + bad), (0, 1), float("inf"))
        assert RequestProcessor(store, 2**20).take([job]).outcomes == [[UNSTORABLE]]
        assert store.rebuild() == len(store.page(None)[0]) == 3
        assert store.count_outdated() == 0
