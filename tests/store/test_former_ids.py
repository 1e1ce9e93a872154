"""A run or a call that gets another id keeps its old one, its marks, and its place at sinks."""

import pytest

from otel_koji import attributes as koji
from otel_koji.formats.calls import uid_in
from otel_koji.runs.model import Call, Caller
from otel_koji.spans.record import FLAG_KNOWS_REMOTE, FLAG_REMOTE_PARENT, Link
from otel_koji.store import RunFilter, open_store
from otel_koji.store.queries.call_lists import CallFilter
from otel_koji.store.state import scores
from tests.support import corpus_cases as corpus
from tests.support.span_trees import START_MS, llm, span, stage, trace

ME = Caller()


@pytest.fixture
def store(db):
    with open_store(db) as opened:
        yield opened


def score(store, target, value):
    with store.database.write() as session:
        scores.put(session, ME.tenant, scores.Score(target, "", value, "me", START_MS))


def record(store, uid, caller=ME):
    return store.call_records(caller, CallFilter(uid=uid), 1)[0]


def request_with_a_pipeline():
    """Return all but the pipeline's own span, and that."""
    job = span("job", llm(), attributes={koji.PIPELINE_NAME: "job"})
    request, pipeline, call = trace(span("GET /job", job))
    return [request, call], [pipeline]


def test_a_call_that_another_span_comes_to_count_keeps_its_id_score_and_deletion(store):
    root, outer, inner = trace(span("root", llm(10, 5, llm(10, 5, at=(1, 99)))))
    store.add([root, outer])
    ((old,),) = (run.calls for run in store.find_runs(ME, root.trace_id))
    score(store, scores.call_target(old.uid), 0.25)
    store.soft_delete(ME, old.uid)
    store.add([inner])

    (run,) = store.find_runs(ME, root.trace_id)
    assert [call.uid != old.uid for call in run.calls] == [True]
    assert record(store, old.uid) == record(store, run.calls[0].uid) != []
    assert record(store, old.uid)[0]["is_deleted"]
    assert store.formatted(store.page(ME)[0], "kaizen")[0]["score"] == 0.25
    assert record(store, old.uid, Caller("another")) == []
    store.prune(max_bytes=1)
    assert list(store.database.query("SELECT * FROM koji_aliases"))[1:] == []


@pytest.mark.parametrize("rules", [1, 2])
def test_a_score_on_a_call_that_the_first_release_read_from_its_stage_survives(store, rules):
    """That release counted the stage's span. The second replaced its row, and left the score."""
    store.add(corpus.spans("litellm_otel_callback"))
    run = max(store.load(store.page(ME)[0]), key=lambda run: len(run.nodes))
    node = next(
        n for n in run.nodes if n.facts.has_usage and n.span not in [c.span for c in run.calls]
    )
    old = Call([node.span], node.facts).uid
    (call,) = (c for c in run.calls if c.facts.prompt_tokens == node.facts.prompt_tokens)
    with store.database.write() as session:
        session.run("UPDATE koji_traces SET rules = ?", rules)
        if rules == 1:
            sql = "UPDATE koji_calls SET uid = ?, span_id = ? WHERE uid = ?"
            session.run(sql, old, node.span.span_id, call.uid)
    score(store, scores.call_target(old), 0.25)
    assert bool(record(store, old)) == (rules == 1)
    assert list(store.upgrade_rows()) != []
    assert record(store, old) == record(store, call.uid) != []
    scored = [row for row in store.formatted(store.page(ME)[0], "kaizen") if row["score"]]
    assert [(uid_in(row["id"]), row["score"]) for row in scored] == [(call.uid, 0.25)]


def test_a_score_stays_with_its_request_when_an_earlier_one_takes_the_first_runs_id(store):
    remote = {"flags": FLAG_KNOWS_REMOTE | FLAG_REMOTE_PARENT, "parent_id": "f" * 16}
    first, second = (
        trace(span(name, llm(tokens), **remote), trace_id="a" * 32, start_ms=START_MS + ms)
        for name, tokens, ms in (("first", 10, 0), ("second", 20, 5000))
    )
    store.add(second)
    score(store, store.page(ME)[0][0].run_id, 0.25)
    store.add(first)
    found = {row.name: (row.root_id, store.score_of(row)) for row in store.page(ME)[0]}
    assert found["first"] == ("", None) and found["second"][1].score == 0.25


def test_a_run_that_joins_another_keeps_its_ids_and_scores_even_a_late_one(store):
    early, late = request_with_a_pipeline()
    store.add(early)
    (old,) = store.page(ME)[0]
    score(store, old.koji_trace_id, 0.25)
    store.add(late)

    (new,) = store.page(ME)[0]
    assert (new.run_id != old.run_id, store.score_of(new).score) == (True, 0.25)
    for name in (old.run_id, old.koji_trace_id):
        assert store.page(ME, RunFilter(id=name))[0] == [new]
        assert store.page(Caller("another"), RunFilter(id=name))[0] == []
    verdict = {koji.SCORE_TARGET: old.run_id, koji.SCORE_VALUE: 0.75}
    store.add(trace(span("score", attributes=verdict), start_ms=START_MS + 1000))
    assert store.score_of(new).score == 0.75


@pytest.mark.parametrize("was_sent", [False, True])
def test_a_run_that_ceases_to_exist_is_withdrawn_from_a_sink_that_had_it(store, was_sent):
    outbox, (early, late) = store.outbox("sink test", takes_spans=False), request_with_a_pipeline()
    store.add(early)
    outbox.confirm(batches := outbox.take(10, early=was_sent))
    assert len(batches) == was_sent
    store.add(late)
    sent = [(run.root_id, run.withdrawn, run.revision) for run in outbox.take(10)[0].runs]
    assert sent == [(late[0].span_id, False, 0), *[("", True, 1)] * was_sent]


def test_runs_of_one_trace_and_linked_runs_lead_to_each_other(store):
    jobs = [span(name, llm(), attributes={koji.PIPELINE_NAME: name}) for name in "ab"]
    producer = trace(span("request", *jobs))
    link = Link(producer[0].trace_id, producer[3].span_id)  # the call of `a`
    store.add(producer + trace(span("consumer", stage("work"), links=(link,))))
    store.add(trace(span("theirs", stage("work"), links=(link,))), Caller("another"))

    runs = store.load(store.page(ME)[0])
    assert {
        run.name: {row.name: relation for relation, row in store.related(None, run)} for run in runs
    } == {
        "a": {"consumer": "linked_from", "b": "same_trace"},
        "b": {"a": "same_trace"},
        "consumer": {"a": "links_to"},
    }
    assert [store.related(Caller(app="another"), run) for run in runs] == [[]] * 3
    store.prune(max_bytes=1)
    assert list(store.database.query("SELECT * FROM koji_links"))[1:] == []
