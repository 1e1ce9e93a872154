"""A long trace is derived where no sender waits for it, from a bounded number of spans."""

import os

import pytest

from otel_koji import core
from otel_koji.runs.doubts import TOO_LONG
from otel_koji.runs.model import Caller
from otel_koji.store import RunFilter, open_store
from otel_koji.store.records import long_traces
from tests.support.span_trees import llm, span, stage, trace

ME = Caller()


@pytest.fixture
def store(db, monkeypatch):
    monkeypatch.setattr(long_traces, "LONG_TRACE", 70)
    with open_store(db) as opened:
        yield opened


def turns(count):
    """The spans of an agent in the order in which they end, so the root is last."""
    steps = []
    for n in range(count):
        at, said = (10 * n, 10 * n + 9), {"output.value": f"answer{n} {os.urandom(500).hex()}"}
        steps.append(stage("turn", llm(100, n, at=at, more=said), span("SELECT", at=at), at=at))
    spans = trace(span("agent", *steps, at=(0, 10 * count)))
    return sorted(spans, key=lambda one: (one.end_ns, one.name == "turn"))


def send(store, spans):
    for start in range(0, len(spans), 20):
        store.add(spans[start : start + 20])


def test_others_are_stored_while_it_is_derived_and_its_own_late_spans_follow(store, monkeypatch):
    *spans, late, root = turns(40)
    send(store, spans)
    derived, derive = [], core.derive

    def derive_beside_senders(given, *arguments, **options):
        derived.append(len(given))
        if len(derived) == 1:  # either would hang if the lock of senders or of writing were held
            assert store.add(trace(llm(7))) == store.add([late]) == 1
        return derive(given, *arguments, **options)

    monkeypatch.setattr(core, "derive", derive_beside_senders)
    store.add([root])
    assert derived == []
    store.derive_due()
    (row,) = store.page(ME, RunFilter(id=root.trace_id))[0]
    assert (derived, row.status, row.span_count) == ([120, 1], "complete", 120)
    store.sweep(catch_up=True)
    (row,) = store.page(ME, RunFilter(id=root.trace_id))[0]
    assert (row.span_count, row.incomplete, row.doubts) == (121, 0, "[]")
    assert store.stats(ME, "run")[""]["prompt_tokens"] == 4007


@pytest.mark.parametrize(("max_calls", "calls"), [(45, 40), (25, 26)])
def test_past_the_limits_the_money_still_counts_and_the_run_says_what_it_lacks(
    store, monkeypatch, max_calls, calls
):
    monkeypatch.setattr(long_traces, "MAX_SPANS", 60)
    monkeypatch.setattr(long_traces, "MAX_CALLS", max_calls)
    forwarder = store.outbox("forward test", takes_spans=True)
    spans = turns(40)
    for repeating in [one for one in spans if one.name == "turn"][-5:]:
        (call,) = (x for x in spans if (x.parent_id, x.name) == (repeating.span_id, "chat"))
        repeating.attributes |= call.attributes
    send(store, spans)
    store.sweep(catch_up=True)

    (row,) = rows = store.page(ME)[0]
    whole = core.derive(spans, store.settings)[0].totals
    assert (row.name, row.status, row.llm_calls) == ("agent", "complete", calls)
    assert (row.prompt_tokens, row.completion_tokens) == (4000, whole.completion_tokens)
    assert row.cost_usd == pytest.approx(whole.cost_usd)
    assert row.span_count <= 61 and TOO_LONG in row.summary["doubts"] and row.cost_partial
    (run,) = store.load(rows)
    assert (len(run.calls), list(run.doubts)) == (calls, row.summary["doubts"])
    assert len(store.load(rows, unlimited=True)[0].spans) == len(spans)
    assert forwarder.take(10, early=True)[0].spans == spans

    with store.database.write() as session:  # as in a trace that an earlier release stored
        session.run("UPDATE koji_traces SET is_limited = 0")
    store.rebuild()
    assert [(row.span_count, row.doubts) for row in store.page(ME)[0]] == [(len(spans), "[]")]


def test_texts_past_the_budget_are_cut_for_deriving_alone(store, monkeypatch):
    monkeypatch.setattr(long_traces, "_TEXT_BYTES", 5000)
    monkeypatch.setattr(long_traces, "_LAST_SPANS", 4)
    send(store, spans := turns(40))
    held, derive = [], core.derive

    def measured(given, *arguments, **options):
        held.append(sum(len(one.attributes.get("output.value", "")) for one in given))
        return derive(given, *arguments, **options)

    monkeypatch.setattr(core, "derive", measured)
    store.sweep(catch_up=True)
    assert max(held) < 15_000  # of 40,000
    rows = store.page(ME, RunFilter(q="answer39"))[0]
    (run,) = store.load(rows)
    assert rows[0].cost_usd == derive(spans, store.settings)[0].totals.cost_usd
    assert {one.span_id: one for one in run.spans} == {one.span_id: one for one in spans}
