"""Traces of unusual shapes give the right money, runs and statuses, or a doubt."""

import json

import pytest
from msgspec.structs import replace

from otel_koji import core
from otel_koji.runs.places import places
from otel_koji.settings import Settings
from otel_koji.spans import otlp_json, otlp_logs
from otel_koji.spans.record import KIND_CLIENT, KIND_PRODUCER, KIND_SERVER, Event
from tests.support.corpus_cases import counted_once, runs_of
from tests.support.span_trees import START_MS, span, trace

each = pytest.mark.parametrize
COUNTS = {"model": "gpt-4o", "input_tokens": 1000, "output_tokens": 100}
BARE = {"gen_ai.operation.name": "chat", "gen_ai.request.model": "gpt-4o"}
TOOL = {"gen_ai.operation.name": "execute_tool", "gen_ai.tool.name": "t"}


def timed(name, start, end, attributes=None, *children, kind=None, **fields):
    node = span(name, *children, at=(start, end), attributes=attributes, **fields)
    node["fields"].update({"kind": kind} if kind else {})
    return node


def usage(given=1000, answered=100, model="gpt-4o"):
    return BARE | {
        "gen_ai.request.model": model,
        "gen_ai.usage.input_tokens": given,
        "gen_ai.usage.output_tokens": answered,
        "gen_ai.usage.cache_read.input_tokens": 0,
    }


def chat(start, end, given=1000, answered=100, model="gpt-4o", more=None):
    return timed(f"chat {model}", start, end, usage(given, answered, model) | (more or {}))


def event(name, ms, attributes):
    return Event(name, (START_MS + ms) * 10**6, attributes)


def scoped(spans, scope):
    return [replace(one, origin=replace(one.origin, scope_name=scope)) for one in spans]


def record(name, ms, attributes, body=None):
    fields = {"eventName": name, "timeUnixNano": str((START_MS + ms) * 10**6)}
    fields["attributes"] = otlp_json._pairs(attributes)
    return fields | ({"body": otlp_json._any_value(body)} if body else {})


def logs(*records):
    request = {"resourceLogs": [{"scopeLogs": [{"logRecords": records}]}]}
    return otlp_logs.decode_json(json.dumps(request)).spans


def runs(spans, **settings):
    return runs_of(trace(spans) if isinstance(spans, dict) else spans, **settings)


def job(*children):
    return timed("job", 0, 9000, {}, *children)


def response_id(text):
    return {"gen_ai.response.id": text}


def raised(kind, message=""):
    attributes = {"exception.type": kind, "exception.message": message}
    return {"error": message or kind, "events": (event("exception", 0, attributes),)}


def prompt_tokens(found):
    return sum(call.facts.prompt_tokens or 0 for call in counted_once(found))


def right_or_doubted(spans, tokens):
    found = runs(spans)
    assert found, "no run"
    assert prompt_tokens(found) == tokens or any(run.doubts for run in found), prompt_tokens(found)


# Money


@each("outer_id", ["chatcmpl-bbbbbbbbbbbbbbbb", "chatcmpl-cccccccccccccccc"])
@each("middle", [True, False])
def test_a_wrapper_with_a_response_id_and_the_sum_of_its_calls_is_no_call(outer_id, middle):
    inner = [
        chat(2, 1000, 400, 50, more=response_id("chatcmpl-aaaaaaaaaaaaaaaa")),
        timed("execute_tool t", 1000, 1200, TOOL),
        chat(1200, 2490, 500, 100, more=response_id("chatcmpl-bbbbbbbbbbbbbbbb")),
    ]
    sums = {"gen_ai.usage.input_tokens": 900, "gen_ai.usage.output_tokens": 150}
    sums["gen_ai.operation.name"] = "orchestrate_tools"
    below = [timed("orchestrate_tools", 1, 2499, sums, *inner)] if middle else inner
    (run,) = runs(timed("chat gpt-4o", 0, 2500, usage(900, 150) | response_id(outer_id), *below))
    assert (run.totals.prompt_tokens, run.doubts) == (900, ())


def test_usage_that_grows_with_each_chunk_counts_once():
    events = tuple(
        event("chunk", 100 * n, {"input_tokens": 1000, "output_tokens": 10 * n})
        for n in range(1, 6)
    )
    right_or_doubted(job(timed("chat", 0, 900, BARE, events=events)), 1000)


@each("ms", [3, 20])
def test_a_sibling_that_reports_the_sum_is_no_call(ms):
    total = COUNTS | {"input_tokens": 1900, "output_tokens": 150}
    tree = job(
        chat(0, 900), chat(1000, 1900, 900, 50), timed("record_usage", 2000, 2000 + ms, total)
    )
    right_or_doubted(tree, 1900)


def test_one_call_in_two_records_with_no_session_counts_once():
    right_or_doubted(
        logs(record("llm_response", 900, COUNTS), record("billing", 901, COUNTS)), 1000
    )


def test_a_report_in_the_next_trace_counts_once():
    report = scoped(trace(timed("record_usage", 1000, 1001, usage(537, 113))), "billing")
    right_or_doubted(trace(job(chat(0, 900, 537, 113))) + report, 537)


def test_a_short_response_id_does_not_join_unlike_calls():
    one = trace(job(chat(0, 900, 500, 100, "gpt-4o", more=response_id("chatcmpl-12"))))
    other = trace(job(chat(0, 900, 700, 100, "gpt-4o-mini", more=response_id("chatcmpl-12"))))
    assert prompt_tokens(runs(one + other)) == 1200


def test_a_replay_from_a_remote_cache_is_doubted():
    same = response_id("chatcmpl-A1b2C3d4E5f6G7h8")
    right_or_doubted(job(chat(0, 2000, more=same), chat(3000, 3120, more=same)), 1000)


@each(
    "node",
    [
        timed("summarise", 100, 2900, {"model": "claude-opus-4-1"}),
        timed("summarise", 2000, 2900, {"model": "claude-opus-4-1"}),
        timed("execute_tool t", 2010, 2900, TOOL | {"gen_ai.request.model": "claude-opus-4-1"}),
        timed("synthesize", 2010, 2900, {"tts.model": "tts-1", "tts.characters": 2000}),
        timed("transcribe", 2010, 2900, {"model": "whisper-1", "audio.duration_seconds": 600}),
    ],
    ids=["parallel", "touching", "tool", "tts", "whisper"],
)
def test_a_span_that_names_a_model_of_no_call_is_doubted(node):
    (run,) = runs(job(chat(0, 2000), node))
    assert run.doubts or run.totals.cost_usd > 0.0036


@each(
    "model, more, usd",
    [
        ("claude-sonnet-4-6", {"gen_ai.response.inference_geo": "us"}, 0.0495),
        ("claude-sonnet-4-6", {"anthropic.request.inference_geo": "us"}, 0.0495),
        ("claude-sonnet-4-6", {"llm.invocation_parameters": '{"inference_geo":"us"}'}, 0.0495),
        ("gpt-5.4", {"llm.openai.api_base": "https://eu.api.openai.com/v1"}, 0.044),
        (
            "claude-sonnet-4-5@20250929",
            {
                "gen_ai.provider.name": "gcp.vertex_ai",
                "server.address": "europe-west1-aiplatform.googleapis.com",
            },
            0.0495,
        ),
    ],
)
def test_a_call_that_is_kept_in_a_region_costs_more(model, more, usd):
    (run,) = runs(job(chat(0, 900, 10000, 1000, model, more=more)))
    assert run.doubts or run.totals.cost_usd == pytest.approx(usd)


@each(
    "more, error",
    [
        ({}, "asyncio.CancelledError"),
        (
            {
                "gen_ai.output.messages": json.dumps(
                    [{"role": "assistant", "parts": [{"type": "text", "content": "Hello th"}]}]
                )
            },
            "httpx.RemoteProtocolError",
        ),
        ({"gen_ai.response.finish_reasons": ["length"]}, "LengthFinishReasonError"),
    ],
)
def test_a_failed_call_that_was_being_answered_makes_the_cost_partial(more, error):
    (run,) = runs(job(chat(0, 900), timed("chat", 1000, 9000, BARE | more, **raised(error))))
    assert run.totals.cost_partial


# Text that survives drop


@each(
    "spans",
    [
        trace(
            job(
                timed(
                    "agent.run",
                    0,
                    900,
                    {"agent.task": "Email my doctor about SECRET"},
                    chat(0, 800),
                )
            )
        ),
        trace(timed("t", 0, 9, TOOL | {"tool.arguments.insurance_provider": "SECRET"})),
        trace(timed("t", 0, 9, TOOL | {"input.car_model": "SECRET", "tool.args.role": "SECRET"})),
        trace(timed("chat", 0, 9, usage(), events=(event("user asked about SECRET", 0, {}),))),
        logs(
            record(
                "llm", 0, {}, {"model": {"name": "gpt-4o", "system": "SECRET"}, "input_tokens": 5}
            )
        ),
    ],
    ids=["task", "provider", "model-role", "event-name", "map-under-model"],
)
def test_drop_leaves_no_text_under_keys_that_sound_structural(spans):
    assert "SECRET" not in repr(core.screen(spans, Settings.load(content="drop")))


def test_drop_keeps_statuses():
    s = {"session.id": "s"}
    records = logs(
        record("x.api_request", 900, s | COUNTS),
        record("x.api_request", 1900, s | {"model": "gpt-4o", "http.response.status_code": "500"}),
    )
    assert runs(records, content="drop")[0].status == runs(records)[0].status


# No run

USAGE = {"model": "gpt-4o", "usage": {"prompt_tokens": 1000, "completion_tokens": 100}}


@each(
    "attributes",
    [
        {"model": "llama3.1:8b", "prompt_eval_count": 1000, "eval_count": 100},
        {"model": "gpt-4o", "cost_usd": 0.02},
        {"metadata": json.dumps(USAGE)},
        {
            "model": "gpt-4o",
            "document.summary.input_tokens": 1000,
            "document.summary.output_tokens": 9,
        },
    ],
    ids=["ollama", "cost", "json", "document"],
)
def test_a_span_with_unusual_usage_makes_a_run(attributes):
    assert runs(job(timed("work", 0, 900, attributes)))


@each(
    "body",
    [
        {"response": json.dumps(USAGE)},
        {"model": "llama3.1:8b", "prompt_eval_count": 1000, "eval_count": 100},
        {"model": "gpt-4o", "input_token": 1000, "output_token": 100},
        "LLM call model=gpt-4o input_tokens=1000 output_tokens=100",
    ],
    ids=["reply", "ollama", "singular", "logfmt"],
)
def test_a_log_record_with_unusual_usage_makes_a_run(body):
    assert runs(logs(record("", 900, {}, body)))


# Failures and boundaries


@each(
    "options",
    [
        {"kind": KIND_SERVER, "flags": 0x301},
        {"attrs": {"messaging.system": "bullmq", "messaging.operation": "process"}},
    ],
    ids=["server", "messaging-process"],
)
def test_a_job_that_fails_after_its_request_is_a_failed_run(options):
    options = dict(options)
    work = timed(
        "task", 5000, 9500, options.pop("attrs", {}), chat(5010, 9400), error="boom", **options
    )
    found = runs(
        timed(
            "POST",
            0,
            50,
            {},
            timed("enqueue", 10, 20, {}, work, kind=KIND_PRODUCER),
            kind=KIND_SERVER,
        )
    )
    assert "failed" in [run.status for run in found]


def test_a_server_span_a_day_after_its_client_is_another_run():
    later = timed(
        "RunWorkflow",
        86_400_000,
        86_403_000,
        {},
        chat(86_400_010, 86_402_000),
        kind=KIND_SERVER,
        flags=0x301,
        error="boom",
    )
    start = timed("StartWorkflow", 910, 920, {}, later, kind=KIND_CLIENT)
    found = runs(timed("POST", 0, 1000, {}, chat(0, 900, 300), start, kind=KIND_SERVER))
    assert [(r.status, r.duration_ms) for r in found] == [("complete", 1000), ("failed", 3000)]


def test_a_span_that_waits_does_not_hide_a_long_pause():
    resume = timed("resume", 86_400_000, 86_403_000, {}, chat(86_400_000, 86_402_900))
    wait = timed("wait_for_approval", 1950, 86_400_000)
    assert (
        len(runs(timed("POST", 0, 2000, {}, chat(0, 1900, 300), wait, resume, kind=KIND_SERVER)))
        == 2
    )


def test_parentless_requests_that_share_a_trace_id_are_a_run_each():
    spans = [
        span
        for at, user in ((0, "ann"), (500, "bob"), (5000, "cy"))
        for span in trace(
            timed(
                "POST",
                at,
                at + 1000,
                {"user.id": user},
                chat(at, at + 900, at + 1),
                kind=KIND_SERVER,
            ),
            trace_id="7" * 32,
        )
    ]
    assert [run.user_id for run in runs(spans)] == ["ann", "bob", "cy"]


def test_a_timeout_that_answers_500_has_failed():
    error = raised("AbortError", "The operation was aborted due to timeout")
    http = {"http.status_code": 500, "http.method": "POST"}
    (run,) = runs(timed("POST", 0, 30010, http, chat(0, 30000), kind=KIND_SERVER, **error))
    assert (run.status, run.cancelled) == ("failed", False)


@each(
    "more, error",
    [
        ({}, raised("System.Threading.Tasks.TaskCanceledException", "A task was canceled.")),
        ({}, raised("ActionController::Live::ClientDisconnected", "client disconnected")),
        ({}, raised("*fmt.wrapError", "stream: context canceled")),
        ({}, raised("aiohttp.client_exceptions.ClientConnectionResetError")),
        (
            {},
            raised("org.springframework.web.context.request.async.AsyncRequestNotUsableException"),
        ),
        ({"rpc.system": "grpc", "rpc.grpc.status_code": 1}, {"error": "CANCELLED"}),
    ],
    ids=["dotnet", "rails", "go", "aiohttp", "spring", "grpc"],
)
def test_a_client_that_leaves_cancels_the_run_in_any_language(more, error):
    (run,) = runs(timed("POST", 0, 1000, more, chat(0, 900), kind=KIND_SERVER, **error))
    assert run.cancelled


@each(
    "result, status",
    [
        (
            {"content": [{"type": "text", "text": "return {isError: true}"}], "isError": False},
            "complete",
        ),
        ({"status": "error", "content": []}, "failed"),
        ({"success": False}, "failed"),
        ({"error": "not found"}, "failed"),
    ],
)
def test_a_tool_fails_only_if_its_results_own_fields_say_so(result, status):
    tool = timed("t", 1000, 2000, TOOL | {"gen_ai.tool.call.result": json.dumps(result)})
    assert runs(job(chat(0, 900), tool))[0].stages[-1].status == status


# Critical path and ordinary traffic


@each("name", ["watch_client", "queue.get", "listen_for_cancel"])
def test_a_watcher_does_not_take_the_critical_path(name):
    search = timed("search", 5, 500, {"openinference.span.kind": "RETRIEVER"})
    answer = timed("answer", 500, 1900, {}, chat(500, 1900))
    (run,) = runs(
        timed(
            "POST",
            0,
            2000,
            {"http.method": "POST"},
            timed(name, 0, 2000),
            search,
            answer,
            kind=KIND_SERVER,
        )
    )
    assert {place.name: place.ms for place in places(run)}.get("answer") == 1400


@each(
    "attributes",
    [
        {"swap.tokens_in": 100, "swap.tokens_out": 3},
        {"oauth.tokens_generated": 2, "oauth.request_tokens": 1},
    ],
)
def test_other_tokens_of_web_requests_make_no_run(attributes):
    assert not runs(
        timed("GET /x", 0, 100, {"http.request.method": "GET"} | attributes, kind=KIND_SERVER)
    )
