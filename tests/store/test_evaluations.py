"""An evaluation result scores what it names, whichever of the two is stored first."""

import itertools

import pytest
from msgspec.structs import replace

from otel_koji import core
from otel_koji.spans import evaluations, otlp_logs
from otel_koji.spans.record import Event
from otel_koji.store import open_store
from tests.support.log_records import log_request, record
from tests.support.span_trees import llm, span, stage, trace


def a_run(first="resp-A", second="resp-B"):
    calls = (llm(more={"gen_ai.response.id": name}) for name in (first, second))
    return trace(span("job", *map(stage, ("draft", "check"), calls)))


def result(value=0.25, response=None):
    named = {"gen_ai.evaluation.name": "relevance", "gen_ai.evaluation.score.value": value}
    return named | ({"gen_ai.response.id": response} if response else {})


def logged(about, attributes):
    body = log_request([record(evaluations.RESULT, about, attributes)])
    return otlp_logs.decode_protobuf(body).spans


def scores(db, batches):
    """Of each call in the order of its response id; a call shows its run's if it has none."""
    with open_store(db) as store:
        for spans in batches:
            store.add(core.screen(spans, store.settings))
        store.sweep()
        rows = store.page(None)[0]
        names = [call.facts.response_id for run in store.load(rows) for call in run.calls]
        shown = [(row["score"], row["scored_by"]) for row in store.formatted(rows, "kaizen")]
    return [score and (score, by) for _, (score, by) in sorted(zip(names, shown, strict=True))]


SCORED = (0.25, "relevance")


@pytest.mark.parametrize("order", [list, reversed])
@pytest.mark.parametrize(
    ("place", "response", "expected"),
    [
        (3, None, [SCORED, None]),
        (0, None, [SCORED, SCORED]),
        (1, None, [SCORED, SCORED]),
        (0, "resp-B", [None, SCORED]),
        (None, "resp-B", [None, SCORED]),
    ],
    ids=["a call", "the root", "a stage", "the root and a response", "a response alone"],
)
def test_a_logged_result_scores_what_it_names(db, order, place, response, expected):
    spans = a_run()
    logs = logged(None if place is None else spans[place], result(response=response))

    assert scores(db, order([spans, logs, logs])) == expected


@pytest.mark.parametrize("order", list(itertools.permutations(range(2))))
def test_a_judges_result_on_its_own_span_scores_the_call_that_it_judged(db, order):
    judged, judge = a_run(), a_run("resp-C", "resp-D")
    judge[0] = replace(judge[0], events=(Event(evaluations.RESULT, 1, result(response="resp-A")),))

    assert scores(db, [(judged, judge)[n] for n in order]) == [SCORED, None, None, None]


def test_a_result_off_the_scale_stays_an_event_and_is_counted(db):
    spans = a_run()
    logs = logged(spans[3], result(4))

    assert (scores(db, [spans, logs]), evaluations.count_unscored(logs)) == ([None, None], 1)
