"""Which runs fail, which stage is blamed, and what is never a stage."""

import pytest
from msgspec.structs import replace

from otel_koji.formats import otlp
from otel_koji.spans import otlp_json
from otel_koji.spans.record import STATUS_ERROR, STATUS_OK, Event
from tests.support import corpus_cases as corpus
from tests.support.span_trees import llm, run_of, span

each_mode = pytest.mark.parametrize("content", ["keep", "drop"])
TRACEBACK = (
    'Traceback (most recent call last):\n  File "/app/a.py", line 3, in f\n    g()\nOops: 503'
)


def raised(message, kind="Exception"):
    return (Event("exception", 0, {"exception.type": kind, "exception.message": message}),)


def main_run(case, change, **settings):
    runs = corpus.runs_of([change(s) for s in corpus.spans(case)], **settings)
    return max(runs, key=lambda run: len(run.nodes))


def statuses(run):
    return [(stage.name, stage.status) for stage in run.stages]


@each_mode
def test_an_exception_fails_a_span_whose_producer_cannot_set_the_status(content):
    def fail(s):
        is_failing = s.name in ("answer_rider", "review", "ChatAnthropic")
        return replace(s, events=raised(f"Oops('503'){TRACEBACK}")) if is_failing else s

    run = main_run("langsmith_langgraph", fail, content=content)
    assert (run.status, statuses(run)[-1]) == ("failed", ("review", "failed"))
    assert (
        run.error == run.stages[-1].error == ("Oops('503')" if content == "keep" else "Exception")
    )
    assert {s.status for s in otlp_json.read_request(otlp.rows(run)[0]).spans} == {STATUS_OK}


def test_a_handled_exception_fails_nothing():
    run = run_of(span("app", span("a", llm(events=raised("retrying")), events=raised("retrying"))))
    assert (run.status, statuses(run), run.totals.llm_calls) == ("complete", [("a", "complete")], 1)


@each_mode
def test_an_agno_agent_fails_with_its_last_call_and_its_workflow_goes_on(content):
    def fail(s):
        is_failing = s.attributes.get("llm.model_name") == "gpt-4o"
        return replace(s, status=STATUS_ERROR, status_message="503") if is_failing else s

    assert main_run("agno_team", fail, content=content).status == "failed"
    workflow = main_run("agno_workflow", fail, content=content)
    assert (workflow.status, workflow.totals.failed_calls) == ("complete", 1)


def test_the_agent_that_failed_is_blamed_although_its_error_was_wrapped_and_passed_round():
    def fail(s):
        if s.name == "ferry_desk":
            message = f"Oops: the model said 503\nTraceback:\n{TRACEBACK}"
        elif s.name == "invoke_agent lookup":
            message = "the model said 503"
        elif s.name.startswith("autogen process answer"):
            message = "Unhandled message in agent container"
        else:
            return s
        return replace(s, status=STATUS_ERROR, status_message=message)

    run = main_run("autogen_round_robin", fail)
    assert run.error == "Oops: the model said 503"
    assert [(s.name, s.error) for s in run.stages if s.error] == [("lookup", "the model said 503")]


@each_mode
@pytest.mark.parametrize(
    ("event", "interrupted"),
    [
        (raised("wait", "langgraph.errors.GraphInterrupt"), True),
        (raised("GraphInterrupt((Interrupt(value='ok?'),))"), True),
        (raised("Command(goto='b')", "ParentCommand"), False),
    ],
)
@pytest.mark.parametrize("error", ["x", None])
def test_control_flow_is_no_failure(content, event, interrupted, error):
    node = span("approve", kind="CHAIN", error=error, events=event)
    run = run_of(span("graph", span("draft", llm()), node), content=content)
    assert (run.status, run.interrupted) == ("complete", interrupted)
    assert {stage.status for stage in run.stages} == {"complete"}


@pytest.mark.parametrize(
    "message",
    [
        f"no\nTraceback:\n{TRACEBACK}",
        'no\n  File "/app/a.py", line 3, in f\n    g()',
        "no\n\tat com.acme.Desk.ask(Desk.java:3)",
        "no\n   at Acme.Desk.Ask() in Desk.cs:line 3",
        "no\n\ngoroutine 1 [running]:\nmain.main()",
        "no\\nTraceback (most recent call last):\\n  File",
    ],
)
def test_no_language_leaves_its_stack_in_the_message(message):
    assert run_of(llm(error=message)).error == "no"


def test_a_failed_call_with_nothing_but_its_name_is_a_failed_call():
    run = run_of(span("app", span("chat gpt-4o", error="503"), llm()))
    assert (run.totals.failed_calls, run.totals.llm_calls, run.doubts) == (1, 1, ())


@pytest.mark.parametrize("times", [1, 300])
@pytest.mark.parametrize(
    "noise",
    [
        span("jobs receive", attributes={"messaging.operation": "receive"}),
        span("poll_queue"),
        span("got {n} rows", attributes={"logfire.span_type": "log"}),
        span("a log line", at=(5, 5)),
        span("create_agent x", attributes={"gen_ai.operation.name": "create_agent"}),
    ],
)
def test_plumbing_is_never_a_stage_and_hides_no_wrapper(noise, times):
    work = span("wrapper", span("a", llm()), span("b", llm()))
    assert statuses(run_of(span("app", work, *[noise] * times))) == [
        ("a", "complete"),
        ("b", "complete"),
    ]


def test_a_step_whose_name_only_contains_such_a_word_is_a_stage():
    steps = ["Pack", "feedback", "apollo", "pollinate"]
    run = run_of(span("app", span("a", llm()), *(span(name, at=(1, 9)) for name in steps)))
    assert {stage.name for stage in run.stages} == {"a", *steps}


def test_a_loops_ticks_are_no_stages_whatever_their_name():
    ticks = [span(f"tick {n}") for n in range(50)]
    assert [stage.name for stage in run_of(span("app", span("a", llm()), *ticks)).stages] == ["a"]
