"""Every token is accounted for, in attributes, events and log records, or the run says so."""

import json

import pytest
from msgspec.structs import replace

from otel_koji.spans import otlp_logs
from otel_koji.spans.record import Event
from tests.support.corpus_cases import runs_of
from tests.support.span_trees import START_MS, llm, run_of, span, trace

each_content = pytest.mark.parametrize("content", ["keep", "redact", "drop"])
DETAILS = "gen_ai.client.inference.operation.details"
CLAUDE = "claude-sonnet-4-5"


def usage(prompt, completion, model="gpt-4o-mini"):
    counts = {"gen_ai.usage.input_tokens": prompt, "gen_ai.usage.output_tokens": completion}
    return counts | ({"gen_ai.request.model": model} if model else {})


def figures(run):
    return run.totals.llm_calls, run.totals.prompt_tokens, run.doubts


def logs(*records, under=None, scope="app"):
    """Each record is a name, a time in milliseconds and its attributes."""

    def encoded(name, ms, attributes):
        pairs = [
            {"key": key, "value": {"intValue" if type(value) is int else "stringValue": value}}
            for key, value in (attributes | {"event.name": name}).items()
        ]
        ids = {"traceId": under.trace_id, "spanId": under.span_id} if under else {}
        return {"timeUnixNano": (START_MS + ms) * 10**6, "attributes": pairs} | ids

    scoped = {"scope": {"name": scope}, "logRecords": [encoded(*record) for record in records]}
    return otlp_logs.decode_json(json.dumps({"resourceLogs": [{"scopeLogs": [scoped]}]})).spans


@each_content
@pytest.mark.parametrize(
    ("tree", "expected"),
    [
        # A number that looks like a token count.
        (
            span("app", llm(), span("x", attributes={"acme.input_tokens": 77})),
            (1, 10, ("unread_usage",)),
        ),
        (span("app", llm(), span("x", attributes={"acme.input_tokens": 10})), (1, 10, ())),
        (llm(more={"acme.prompt_tokens": 99}), (1, 10, ("unread_usage",))),
        (
            span("app", llm(), kind="CHAIN", attributes=usage(7, 3, None)),
            (1, 10, ("parent_surplus",)),
        ),
        (
            span("app", llm(), llm(20), llm(40), kind="AGENT", attributes=usage(50, 10, None)),
            (3, 70, ()),
        ),
        # A span that names a model.
        (
            span("app", llm(at=(0, 9)), span("x", attributes={"engine": "gpt-4o"}, at=(20, 90))),
            (1, 10, ("no_usage",)),
        ),
        (span("app", llm(), attributes={"model": "gpt-4o-mini"}), (1, 10, ())),
        (span("llm.call", attributes={"model": "gpt-4o"}), (1, None, ("no_usage",))),
        # Two calls that look alike.
        (span("app", llm(at=(0, 50)), llm(at=(1, 49))), (2, 20, ("possible_duplicate",))),
        (span("app", llm(at=(0, 50), id="a"), llm(at=(1, 49), id="b")), (2, 20, ())),
        (span("app", llm(at=(0, 50)), llm(at=(51, 99))), (2, 20, ())),
        (
            span("app", llm(at=(0, 50)), span("note", attributes=usage(10, 5), at=(50, 50))),
            (1, 10, ()),
        ),
        # A report of the sum so far.
        (
            span(
                "app",
                llm(at=(0, 40)),
                llm(20, at=(40, 90)),
                span("total", attributes=usage(30, 10), at=(99, 99)),
            ),
            (2, 30, ()),
        ),
    ],
)
def test_evidence_is_explained_or_doubted(tree, expected, content):
    assert figures(run_of(tree, content=content)) == expected


def test_a_model_and_counts_make_a_call_under_any_operation_unless_they_are_a_sum():
    def odd(prompt, completion, *children):
        marks = usage(prompt, completion) | {"gen_ai.operation.name": "ponder"}
        return span("ponder", *children, attributes=marks)

    assert figures(run_of(odd(30, 10, llm(10), llm(20)))) == (2, 30, ())
    with_a_tool = odd(7, 2, span("tool", llm(10), kind="TOOL"))
    assert figures(run_of(with_a_tool)) == (2, 17, ("hidden_calls",))


def test_a_call_with_no_model_takes_its_nearest_ancestors():
    inner = span(
        "turn", span("read", attributes=usage(1000, 100, None)), attributes={"model": "gpt-4o"}
    )
    run = run_of(span("app", inner, attributes={"model": "gpt-4o-mini"}))
    assert (run.totals.models, run.totals.cost_usd) == (("gpt-4o",), 0.0035)


@each_content
@pytest.mark.parametrize("as_logs", [False, True])
def test_three_records_under_one_span_are_three_calls(content, as_logs):
    records = [(DETAILS, 10 * n, usage(n, n)) for n in (1, 2, 3)]
    (root,) = spans = trace(span("app"))
    if as_logs:
        spans += logs(*records, under=root)
    else:
        events = tuple(Event(name, (START_MS + ms) * 10**6, a) for name, ms, a in records)
        spans = [replace(root, events=events)]
    assert figures(run_of(spans, content=content)) == (3, 6, ())


@each_content
def test_a_record_completes_its_span_and_stands_alone_without_it(content):
    root, call = trace(span("app", llm(None, None)))
    record = logs(
        ("usage", 99, {"model": "gpt-4o-mini", "input_tokens": "10", "output_tokens": "5"}),
        under=call,
    )
    assert figures(run_of([root, call, *record], content=content)) == (1, 10, ())
    assert figures(run_of(record, content=content)) == (1, 10, ())


def claude_code(ms, prompt_id, uncached):
    counts = {"input_tokens": uncached, "output_tokens": 50, "cache_read_tokens": 2000}
    more = {
        "cache_creation_tokens": 0,
        "model": CLAUDE,
        "duration_ms": 900,
        "user.email": "a@example.com",
    }
    return (
        "api_request",
        ms,
        counts | more | {"session.id": "s-1"} | ({"prompt.id": prompt_id} if prompt_id else {}),
    )


@each_content
@pytest.mark.parametrize("ids", [("p-1", "p-1", "p-2"), (None, None, None)])
def test_records_form_runs_by_prompt_or_else_by_session_and_pauses(content, ids):
    later = 3000 if ids[0] else 600_000
    records = map(claude_code, (1000, 2000, later), ids, (10, 3000, 30))
    runs = runs_of(logs(*records, scope="com.anthropic.claude_code.events"), content=content)
    assert [figures(run) for run in runs] == [(2, 7010, ()), (1, 2030, ())]
    assert [(run.status, run.session_id) for run in runs] == [("complete", "s-1")] * 2
    assert (runs[0].duration_ms, runs[0].pii) == (1900, ("email",))
    assert ("a@example.com" in repr([node.sent for node in runs[0].nodes])) == (content == "keep")


def test_a_prompt_whose_last_request_failed_is_a_failed_run():
    failure = {"session.id": "s-1", "model": CLAUDE, "error": "overloaded", "status_code": "529"}
    run = run_of(logs(claude_code(1000, None, 10), ("api_error", 2000, failure)))
    assert (run.status, run.error, run.totals.failed_calls) == ("failed", "overloaded", 1)


@pytest.mark.parametrize(
    "attributes",
    [{"token": "123456", "model": "Order"}, {"max_tokens": 5, "model": "gpt-4o"}, {"usage": 5}],
)
def test_other_log_records_are_not_kept(attributes):
    assert logs(("request", 0, attributes)) == []
