"""A run is one request or one job, with its stages as the author would name them."""

import json
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from otel_koji.files import read_runs
from otel_koji.formats import summary
from otel_koji.runs.places import places
from otel_koji.settings import Settings
from otel_koji.spans.record import KIND_CONSUMER, KIND_SERVER, Event, Origin
from tests.support.corpus_cases import INPUTS, runs_of
from tests.support.span_trees import llm, run_of, span, trace

EXPECTED = json.loads((INPUTS / "runs" / "expected.json").read_text())
MINUTE = 60_000


def converted(name, **chosen):
    path = str(INPUTS / "runs" / f"{name}.json")
    return list(read_runs([path], Settings.load(**chosen), pytest.fail))


def rows(runs):
    return [row for run in runs for row in summary.rows(run)]


def names(run):
    return [stage.name for stage in run.stages]


def request(*children, **options):
    return span("POST /ask", *children, **options) | {"fields": options_of(options, KIND_SERVER)}


def job(*children, **options):
    return span("run/job", *children, **options) | {"fields": options_of(options, KIND_CONSUMER)}


def options_of(options, kind):
    return span("", **options)["fields"] | {"kind": kind}


@pytest.mark.parametrize("content", ["keep", "redact", "drop"])
@pytest.mark.parametrize("name", EXPECTED)
def test_each_small_input_gives_its_right_rows(name, content):
    found = rows(converted(name, content=content))
    assert len(found) == len(EXPECTED[name])
    for row, expected in zip(found, EXPECTED[name], strict=True):
        assert {field: row[field] for field in expected} == pytest.approx(expected)


def test_the_first_run_of_a_trace_keeps_the_traces_ids_and_the_others_have_their_own():
    first, *others = rows(converted("many-users-one-trace"))
    assert first["run_id"] == first["trace_id"] + "0" * 16
    assert len({row[key] for row in (first, *others) for key in ("run_id", "koji_trace_id")}) == 6


@pytest.mark.parametrize("name", ["handle_message", "handle_*"])
def test_run_at_makes_a_run_of_each_turn(name):
    runs = converted("socket-with-five-turns", run_at=[name])
    assert [(run.duration_ms, run.totals.llm_calls) for run in runs] == [(900, 1)] * 5


def test_a_turn_is_for_the_user_of_its_socket():
    socket = span("WS", span("turn", llm()), attributes={"user.id": "u-1", "session.id": "s-1"})
    run = run_of(socket, run_at=["turn"])
    assert (run.name, run.user_id, run.session_id) == ("turn", "u-1", "s-1")


@pytest.mark.parametrize(
    ("work", "lengths"),
    [
        (job(llm(20, at=(5000, 6000)), at=(5000, 6000)), [100, 1000]),
        (job(llm(20, at=(90, 1090)), at=(90, 1090)), [100, 1000]),  # picked up before the answer
        (job(llm(20, at=(55, 101)), at=(55, 101)), [101]),  # the request waited for it
        (span("stream", llm(20, at=(110, 900)), at=(110, 900)), [900]),
        (span("later", llm(20, at=(5 * MINUTE,) * 2), at=(5 * MINUTE, 5 * MINUTE + 7)), [100, 7]),
    ],
)
def test_work_that_a_request_did_not_wait_for_is_a_run_of_its_own(work, lengths):
    runs = runs_of(trace(request(llm(10, at=(0, 50)), work)))
    assert [run.duration_ms for run in runs] == lengths
    assert sum(run.totals.prompt_tokens for run in runs) == 30


def test_a_job_that_fails_before_any_call_is_a_failed_run_beside_its_request():
    runs = runs_of(trace(request(llm(), job(at=(500, 600), error="no such file"))))
    assert [(run.status, run.error) for run in runs] == [
        ("complete", None),
        ("failed", "no such file"),
    ]


def test_entry_spans_merge_into_the_request_that_made_them_when_it_arrives():
    def served(n):
        entry = request(llm(n, at=(n, n + 5)), at=(n, n + 5), flags=0x300)
        return span("POST", entry, at=(n, n + 5))

    spans = trace(span("page", served(10), served(20)))
    downstream = [s for s in spans if s.name not in ("page", "POST")]
    assert [run.may_merge for run in runs_of(downstream)] == [False, True]
    assert run_of(spans).totals.prompt_tokens == 30


@pytest.mark.parametrize(
    ("error", "ending"),
    [
        ("asyncio.exceptions.CancelledError", ("complete", True)),
        ("AbortError: This operation was aborted", ("complete", True)),
        ("context canceled", ("complete", True)),
        ("TimeoutError", ("failed", False)),
    ],
)
def test_a_run_whose_client_left_is_cancelled_and_one_that_timed_out_has_failed(error, ending):
    run = run_of(span("job", llm(error="CancelledError"), error=error))
    assert (run.status, run.cancelled) == ending
    assert run.stages[0].status == run.status


@pytest.mark.parametrize("content", ["keep", "drop"])
@pytest.mark.parametrize(
    "says",
    [
        {"error.type": "tool_error"},
        {"gen_ai.tool.call.result": '{"content": [{"text": "no such order"}], "isError": true}'},
        {"gen_ai.tool.status": "error"},
    ],
)
def test_a_tool_fails_by_what_its_attributes_say(says, content):
    tool = span("tool", attributes={"gen_ai.operation.name": "execute_tool"} | says)
    run = run_of(span("agent", llm(), tool), content=content)
    assert (run.status, [stage.status for stage in run.stages]) == (
        "complete",
        ["complete", "failed"],
    )


def critical(run):
    return {place.name: place.ms for place in places(run) if place.ms > 5}


def test_waiting_for_the_client_takes_no_time_from_the_stages():
    (run,) = converted("fastapi-stream")
    assert critical(run) == {"(untraced)": 172, "search": 301, "answer": 1010}


@pytest.mark.parametrize(
    "waiter",
    [
        span("watch", at=(0, 1001)),
        span("keepalive", at=(0, 1001)),
        span("receive", at=(0, 1001), attributes={"messaging.system": "sqs"}),
    ],
)
def test_a_span_with_no_work_beneath_it_yields_to_the_stages_during_it(waiter):
    steps = span("search", at=(0, 300)), span("answer", llm(at=(300, 1000)), at=(300, 1000))
    assert critical(run_of(span("app", waiter, *steps, at=(0, 1001)))) == {
        "search": 300,
        "answer": 700,
    }


def test_slow_work_beside_a_stage_keeps_the_time_that_the_run_waited_for_it():
    answer = span("answer", llm(at=(0, 1000)), at=(0, 1000))
    for name, system, expected in (
        ("SELECT", "postgresql", {"SELECT": 5000}),
        ("BLPOP", "redis", {"answer": 1000, "BLPOP": 4000}),
    ):
        query = span(name, at=(0, 5000), attributes={"db.system": system})
        assert critical(run_of(span("app", query, answer, at=(0, 5000)))) == expected
    export = span("export", at=(0, 5000))
    assert critical(run_of(span("app", export, answer, at=(0, 5000)))) == {"export": 5000}


@pytest.mark.parametrize("content", ["keep", "drop"])
@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("node.execute", "n8n.node.name"),
        ("dify.node.execution", "dify.node.title"),
        ("step", "step"),
    ],
)
def test_a_generic_span_takes_its_name_from_a_step_attribute(name, key, content):
    steps = [span(name, llm(n), attributes={key: step}) for n, step in ((1, "Draft"), (2, "Check"))]
    assert names(run_of(span("workflow", *steps), content=content)) == ["Draft", "Check"]


@pytest.mark.parametrize("content", ["keep", "drop"])
def test_a_stage_key_names_the_stages_wherever_they_are(content):
    def step(name, n):
        marks = {"metadata": json.dumps({"phase": name})}
        return span("work", span("inner", llm(n), attributes=marks), attributes=marks)

    run = run_of(
        span("app", span("wrap", step("draft", 1)), step("check", 2)),
        content=content,
        stage_keys=["phase"],
    )
    assert [(stage.name, stage.totals.prompt_tokens) for stage in run.stages] == [
        ("draft", 1),
        ("check", 2),
    ]


def test_a_program_that_traces_its_functions_has_its_calls_and_tools_as_stages():
    words = [a + b for a in "ghjkmn" for b in ("load", "save", "sync", "scan", "lock", "pack")]
    inner = span("loop", *map(span, words), span("ask", llm()), span("grep", kind="TOOL"))
    assert sorted(names(run_of(span("main", span("init"), inner)))) == ["chat", "grep"]


_KEYS = st.sampled_from(
    [
        *("token", "auth.token", "csrf_token", "access_token.expires_in", "page.next_token"),
        *(
            "token.count",
            "tokens",
            "rate_limit.tokens_remaining",
            "swap.token_in",
            "swap.token_out",
        ),
        *("request.token", "response.token", "model", "device.model.name", "django.model"),
        *("car.model_id", "usage", "cpu.usage", "disk.usage.total", "api.usage", "usage.bytes_in"),
        *("usage.requests", "db.engine", "k8s.deployment.name", "response", "search.tokens"),
    ]
)
_VALUES = st.integers(0, 10**6) | st.sampled_from(
    ["123456", "Model 3", "Order", "iPhone15,2", '{"usage": {"seats": 5}}', '{"total": 3}']
)


@settings(max_examples=150)
@given(st.lists(st.dictionaries(_KEYS, _VALUES, max_size=5), min_size=3, max_size=3))
def test_web_traffic_with_tokens_models_and_usage_makes_no_run(found):
    event = Event("cache.read", 1, found[2])
    inner = span("generate_report", attributes=found[1], events=(event,))
    spans = trace(request(inner, attributes=found[0] | {"http.request.method": "POST"}))
    assert runs_of([replace(s, origin=Origin(scope_name="shop")) for s in spans]) == []


@pytest.mark.parametrize(
    "name", ["many-users-one-trace", "celery-task-fails-after-202", "resumed-next-day"]
)
def test_the_runs_are_the_same_in_any_order(name):
    spans = [
        node.sent or node.span for run in converted(name, all_traces=True) for node in run.nodes
    ]
    for seed in range(10):
        shuffled = random.Random(seed).sample(spans * 2, len(spans) * 2)
        assert rows(runs_of(shuffled)) == rows(converted(name))
