"""Broken, odd and unmarked span trees."""

import pytest
from msgspec.structs import replace

from otel_koji import core
from otel_koji.settings import Settings
from otel_koji.spans.record import KIND_SERVER, Event
from tests.support.corpus_cases import runs_of
from tests.support.span_trees import llm, run_of, span, stage, trace

HTTP = {"http.request.method": "GET"}


def without(spans, name):
    return [span for span in spans if span.name != name]


def names(run):
    return [stage.name for stage in run.stages]


def node(name, *children, **options):
    return span(name, *children, attributes={"graph.node.id": name}, kind="CHAIN", **options)


@pytest.mark.parametrize("marks", [{"flags": 0x300}, {"flags": 0, "kind": KIND_SERVER}])
def test_a_root_whose_parent_is_elsewhere_is_the_root(marks):
    root, *rest = trace(span("POST /ask", stage("map"), parent_id="ab" * 8))
    (run,) = core.derive([replace(root, **marks), *rest], Settings(), closed=False)
    assert (run.status, run.incomplete) == ("complete", False)


def test_a_lost_middle_span_leaves_one_incomplete_run_with_its_descendants():
    tree = span(
        "root", stage("extract", span("middle", llm(10, at=(20, 30)))), stage("map", at=(0, 5))
    )
    run = run_of(without(trace(tree), "middle"))
    assert (run.status, run.incomplete, run.totals.prompt_tokens) == ("complete", True, 10)
    assert run.stages[-1].summary["prompt_tokens"] == 10


def test_a_rootless_run_is_running_until_it_is_closed():
    spans = without(
        trace(span("root", span("plan", llm()), span("answer", llm(at=(100, 200)), at=(100, 200)))),
        "root",
    )
    (waiting,) = core.derive(spans, Settings(), closed=False)
    closed = run_of(spans)
    assert (waiting.status, waiting.incomplete, waiting.end_ms) == ("running", False, None)
    assert (closed.status, closed.incomplete, names(closed)) == (
        "complete",
        True,
        ["plan", "answer"],
    )
    assert waiting.trace_id == closed.trace_id


def test_a_pipeline_that_lost_its_root_has_failed_and_keeps_its_id():
    root, *rest = trace(span("p", stage("ingress", llm()), attributes={"koji.pipeline.name": "p"}))
    rest[0].attributes["koji.run.id"] = root.span_id
    lost, whole = run_of(rest), run_of([root, *rest])
    assert (lost.status, lost.incomplete, lost.trace_id) == ("failed", True, whole.trace_id)
    assert "root span" in lost.error


@pytest.mark.parametrize(("start", "end"), [(5, 0), (9_000_000, 1), (0, 7_000_000), (0, 0)])
def test_impossible_times_give_no_negative_or_absurd_duration(start, end):
    root, child = trace(span("root", stage("map")))
    run = run_of([root, replace(child, start_ns=start, end_ns=end)])
    assert run.trace_duration_ms == 0
    assert run.duration_ms == (root.end_ns - root.start_ns) // 1_000_000
    assert (run.spans[1].start_ns, run.spans[1].end_ns) == (start, end)


def test_a_span_that_is_its_own_ancestor_is_kept():
    first, second, call = trace(span("a", span("b", llm(10))))
    for spans in (
        [replace(first, parent_id=second.span_id), second, call],
        [replace(first, parent_id=first.span_id), second, call],
    ):
        run = run_of(spans)
        assert (len(run.nodes), run.totals.prompt_tokens, run.incomplete) == (3, 10, True)


@pytest.mark.parametrize(
    "link", [lambda below: span("link", below), lambda below: llm(10, 5, below)]
)
def test_a_chain_ten_thousand_deep_is_one_run_with_one_call(link):
    top = llm(10)
    for _ in range(10_000):
        top = link(top)
    run = run_of(top)
    assert (len(run.nodes), run.totals.llm_calls, run.totals.prompt_tokens) == (10_001, 1, 10)


def test_a_health_check_makes_no_run_unless_asked():
    spans = trace(span("GET /healthz", attributes=HTTP))
    assert runs_of(spans) == []
    assert names(run_of(spans, all_traces=True)) == ["GET /healthz"]


def test_a_call_beside_a_pipeline_is_not_lost():
    pipeline = span("p", stage("extract", llm(10)), attributes={"koji.pipeline.name": "p"})
    assert len(runs_of(trace(span("server", pipeline, attributes=HTTP)))) == 1
    runs = runs_of(trace(span("server", pipeline, llm(7))))
    assert sorted(run.totals.prompt_tokens for run in runs) == [7, 10]


@pytest.mark.parametrize(
    ("tree", "steps"),
    [
        (llm(), ["chat"]),
        (span("root", span("classify", llm(), span("t", kind="TOOL"))), ["classify"]),
        (span("root", span("wrap", span("wrap", span("a", llm()), span("b")))), ["a", "b"]),
        (span("root", span("GET", attributes=HTTP), span("a", llm()), span("b")), ["a", "b"]),
        (span("root", span("GET", span("a", llm()), attributes=HTTP), span("b")), ["a", "b"]),
        (span("root", span("load"), span("graph", node("x"), node("y"))), ["load", "x", "y"]),
        (span("root", span("graph", node("only", llm()))), ["only"]),
        (span("graph", node("__start__"), node("x", llm())), ["x"]),
    ],
)
def test_stages_are_inferred_as_a_person_would_name_them(tree, steps):
    assert names(run_of(tree)) == steps


def test_stages_marked_by_another_language_take_their_slots_and_unknown_ones_follow(caplog):
    run = run_of(span("root", stage("ingress"), stage("translate"), stage("extract")))
    assert [(s.name, s.order) for s in run.stages] == [
        ("ingress", 1),
        ("extract", 6),
        ("translate", 16),
    ]
    assert "'translate'" in caplog.text

    own = run_of(span("root", stage("fetch"), stage("extract"), stage("reply")))
    assert [(s.name, s.order) for s in own.stages] == [("fetch", 1), ("extract", 2), ("reply", 3)]


@pytest.mark.parametrize(
    ("status_message", "event_message", "expected"),
    [
        ("ValueError: bad", "bad", "bad"),
        ("Oops('x')Traceback (most recent call last):\n  File a\nOops: x", None, "Oops('x')"),
        ("Traceback (most recent call last):\n  File a\n    b\nOops: x\n", None, "Oops: x"),
        ("Error: no\n    at f (a.js:1)", None, "Error: no"),
        ("", None, "failed without a message"),
    ],
)
def test_an_error_message_is_one_line_and_no_traceback(status_message, event_message, expected):
    events = (Event("exception", 0, {"exception.message": event_message}),) if event_message else ()
    assert run_of(llm(error=status_message, events=events)).error == expected


def test_an_unmarked_run_blames_the_step_where_its_error_began():
    first = span("first", llm(error="timeout"), error="timeout", at=(0, 10))
    second = span("second", llm(error="quota", at=(10, 20)), at=(10, 20))
    run = run_of(span("root", first, second, error="quota"))
    assert [(s.status, s.error) for s in run.stages] == [("complete", None), ("failed", "quota")]


def test_a_graph_traced_by_openllmetry_gives_way_to_its_nodes():
    def task(name, *children, node=None):
        attributes = {"traceloop.span.kind": "task", "traceloop.entity.name": name}
        if node:
            attributes["traceloop.association.properties.langgraph_node"] = node
        return span(f"{name}.task", *children, attributes=attributes)

    first = task("LangGraph", task("draft", node="draft"), task("review", node="review"))
    second = task("LangGraph", task("review", node="review"), task("send", node="send"))
    assert names(run_of(span("app", first, second))) == ["draft", "review", "review", "send"]
