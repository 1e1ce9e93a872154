"""The span-kind decorators, and stages under every kind of concurrency."""

import asyncio
import contextvars
import inspect
import json
from concurrent.futures import ThreadPoolExecutor

import pytest
from openai.types.chat import ChatCompletion
from openinference.instrumentation import suppress_tracing, using_session, using_trace_config
from opentelemetry import trace
from opentelemetry.trace import StatusCode

import otel_koji

KINDS = {
    "LLM": otel_koji.llm_span,
    "CHAIN": otel_koji.chain_span,
    "AGENT": otel_koji.agent_span,
    "RETRIEVER": otel_koji.retrieval_span,
    "EMBEDDING": otel_koji.embedding_span,
    "RERANKER": otel_koji.reranker_span,
    "TOOL": otel_koji.tool_span,
    "GUARDRAIL": otel_koji.guardrail_span,
}
COMPLETION = ChatCompletion.model_validate(
    {
        "id": "chatcmpl-1",
        "object": "chat.completion",
        "created": 1,
        "model": "gpt-4o-2024-08-06",
        "choices": [
            {
                "index": 0,
                "finish_reason": "stop",
                "message": {"role": "assistant", "content": "hush"},
            }
        ],
        "usage": {
            "prompt_tokens": 100,
            "completion_tokens": 8,
            "total_tokens": 108,
            "prompt_tokens_details": {"cached_tokens": 64},
        },
    }
)


def child():
    trace.get_tracer("test").start_span("child").end()


def plain(text):
    child()
    return text


async def coroutine(text):
    await asyncio.sleep(0)
    return plain(text)


def generator(text):
    yield text[:1]
    yield plain(text[1:])


async def async_generator(text):
    yield text[:1]
    yield await coroutine(text[1:])


async def consume(function):
    result = function("hi")
    if inspect.isasyncgen(result):
        return "".join([piece async for piece in result])
    return await result if inspect.iscoroutine(result) else "".join(result)


def only(koji):
    (span,) = koji.spans
    return dict(span.attributes)


@pytest.mark.parametrize("function", [plain, coroutine, generator, async_generator])
@pytest.mark.parametrize("kind", KINDS)
def test_each_decorator_wraps_each_kind_of_function(koji, kind, function):
    decorated = KINDS[kind](function)

    assert asyncio.run(consume(decorated)) == "hi"

    inner, span = koji.spans
    assert inspect.signature(decorated) == inspect.signature(function)
    assert (span.name, span.status.status_code) == (function.__name__, StatusCode.OK)
    assert inner.parent.span_id == span.context.span_id
    assert span.attributes["openinference.span.kind"] == kind
    assert span.attributes["input.value"] == "hi"
    assert span.attributes["code.file.path"] == __file__
    assert span.attributes["code.line.number"] == function.__code__.co_firstlineno
    if kind not in ("EMBEDDING", "RETRIEVER"):
        assert span.attributes["output.value"] == "hi"


def test_a_model_call_records_messages_usage_and_model(koji):
    class Client:
        @otel_koji.llm_span(provider="openai")
        def ask(self, messages, model):
            return COMPLETION

    assert Client().ask([{"role": "user", "content": "psst"}], model="gpt-4o") is COMPLETION
    attributes = only(koji)
    assert json.loads(attributes["input.value"]).keys() == {"messages", "model"}
    assert attributes["llm.input_messages.0.message.content"] == "psst"
    assert attributes["llm.output_messages.0.message.content"] == "hush"
    assert attributes["llm.token_count.total"] == 108
    totals = koji.summary
    assert (totals["models"], totals["cache_read_tokens"]) == (["gpt-4o-2024-08-06"], 64)


def test_a_streamed_call_takes_usage_from_its_last_chunk(koji):
    @otel_koji.llm_span(model="claude-sonnet-4-5")
    def stream():
        yield {"delta": {"text": "a"}}
        yield {"usage": {"input_tokens": 5, "cache_read_input_tokens": 20, "output_tokens": 2}}

    assert len(list(stream())) == 2
    assert (only(koji)["output.value"], koji.summary["prompt_tokens"]) == ("a", 25)


def test_documents_and_vectors_are_recorded(koji):
    documents = [{"id": 7, "content": "psst", "score": 0.5, "metadata": {"page": 1}}, "plain"]
    otel_koji.retrieval_span(lambda query: documents)("q")
    otel_koji.reranker_span(model="m")(lambda query, found: found[::-1])("q", documents)
    otel_koji.embedding_span(lambda texts: [[0.5, 1], [2, 3]])(["a", "b"])

    retrieval, rerank, embedding = (span.attributes for span in koji.spans)
    assert [
        retrieval[f"retrieval.documents.0.document.{k}"] for k in ("id", "score", "metadata")
    ] == [
        "7",
        0.5,
        '{"page":1}',
    ]
    assert (rerank["reranker.query"], rerank["reranker.model_name"]) == ("q", "m")
    assert rerank["reranker.input_documents.0.document.content"] == "psst"
    assert rerank["reranker.output_documents.0.document.content"] == "plain"
    assert embedding["embedding.embeddings.1.embedding.text"] == "b"
    assert embedding["embedding.embeddings.0.embedding.vector"] == (0.5, 1.0)


@pytest.mark.parametrize(
    ("result", "verdict"),
    [
        (False, "fail"),
        (True, "pass"),
        (None, "pass"),
        ({"passed": False}, "fail"),
        ((False, "x"), "fail"),
    ],
)
def test_a_guardrail_that_returns_false_has_not_passed(koji, result, verdict):
    assert otel_koji.guardrail_span("check")(lambda: result)() is result
    assert (only(koji)["guardrail.name"], only(koji)["guardrail.result"]) == ("check", verdict)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("by_variable", [True, False])
def test_hidden_content_is_on_no_attribute(koji, monkeypatch, kind, by_variable):
    answer = COMPLETION if kind == "LLM" else ["hush"]
    decorated = KINDS[kind](lambda query, messages: answer)
    arguments = "psst", [{"role": "user", "content": "psst"}]
    if by_variable:
        monkeypatch.setenv("OPENINFERENCE_HIDE_INPUTS", "true")
        monkeypatch.setenv("OPENINFERENCE_HIDE_OUTPUTS", "True")
        decorated(*arguments)
    else:
        with using_trace_config(hide_inputs=True, hide_outputs=True):
            decorated(*arguments)

    assert only(koji)["input.value"] == "__REDACTED__"
    assert "psst" not in str(only(koji)) and "hush" not in str(only(koji))


def test_a_block_is_told_its_values_and_inherits_the_session(koji):
    with using_session("chat-1"), otel_koji.tool_span("lookup") as span:
        span.set_input({"port": "north"})
        span.set_output(3)
    recorded = [
        only(koji)[key] for key in ("tool.name", "input.value", "output.value", "session.id")
    ]
    assert recorded == ["lookup", '{"port":"north"}', "3", "chat-1"]


def test_values_that_fight_back_do_not_reach_the_application(koji):
    class Hostile(Exception):
        def __repr__(self):
            raise RuntimeError

        __str__ = __repr__

    @otel_koji.llm_span
    def call(value, stream):
        raise value

    stream = iter([1, 2])
    with pytest.raises(Hostile):
        call(Hostile(), stream)
    assert list(stream) == [1, 2]
    assert koji.envelope["stages"][0]["error_message"] == "Hostile"


def test_a_generator_keeps_send_throw_and_return_and_does_not_leak_its_span(koji):
    @otel_koji.chain_span
    def echo():
        try:
            yield (yield 1)
        except KeyError:
            yield "caught"
        return "done"

    running = echo()
    assert (next(running), running.send(2), running.throw(KeyError())) == (1, 2, "caught")
    assert not trace.get_current_span().get_span_context().is_valid
    with pytest.raises(StopIteration, match="done"):
        next(running)
    assert koji.spans[0].status.is_ok


def test_an_async_generator_closed_from_another_task_ends_once_without_error(koji, caplog):
    @otel_koji.chain_span
    async def stream():
        with otel_koji.tool_span("inner"):
            yield 1
            yield 2

    async def main():
        running = stream()
        await asyncio.create_task(anext(running))
        await asyncio.create_task(running.aclose())

    asyncio.run(main())
    assert [(span.name, span.status.is_ok) for span in koji.spans] == [
        ("inner", True),
        ("stream", True),
    ]
    assert caplog.text == ""


def test_stages_in_tasks_and_threads_are_siblings_in_their_own_run(koji):
    @otel_koji.stage("task")
    async def in_a_task(owner):
        await asyncio.sleep(0)
        otel_koji.summary(owner=owner)

    @otel_koji.stage("copied")
    def with_a_copied_context(owner):
        otel_koji.summary(owner=owner)

    def with_the_run(run, owner):
        with run.stage("thread") as stage:
            stage.summary(owner=owner)

    async def one_run(owner):
        with otel_koji.pipeline(owner, catalog=None) as run, ThreadPoolExecutor() as pool:
            await asyncio.gather(in_a_task(owner), in_a_task(owner))
            pool.submit(with_the_run, run, owner).result()
            pool.submit(contextvars.copy_context().run, with_a_copied_context, owner).result()
        return [(s["stage_name"], s["summary_json"]["owner"]) for s in run.envelope()["stages"]]

    async def main():
        return await asyncio.gather(one_run("a"), one_run("b"))

    for owner, stages in zip("ab", asyncio.run(main()), strict=True):
        assert stages == [(name, owner) for name in ("task", "task", "thread", "copied")]
    roots = {span.context.span_id for span in koji.spans if span.parent is None}
    assert {span.parent.span_id for span in koji.spans if span.parent} == roots


def test_a_pipeline_decorates_a_function_and_each_call_is_a_run(koji):
    @otel_koji.pipeline("invoice", agent_id="bot")
    def handle():
        with otel_koji.stage("ingress"):
            return otel_koji.current_run()

    assert handle().trace_id != handle().trace_id
    assert [row["agent_id"] for row in koji.rows("summary")] == ["bot", "bot"]
    with pytest.raises(AssertionError, match="expected one run, found 2"):
        koji.stage("ingress")


def test_past_the_attribute_limit_identity_and_usage_survive_and_the_loss_is_shown(koji):
    messages = [{"role": "user", "content": str(n)} for n in range(70)]
    with otel_koji.pipeline("p") as run, run.stage("extract") as stage:
        trace.get_current_span().set_attributes({f"extra.{n}": n for n in range(140)})
        stage.summary(groups=4)
        otel_koji.llm_span(lambda messages: COMPLETION)(messages)

    summary = koji.stage("extract")["summary_json"]
    assert (summary["groups"], summary["prompt_tokens"]) == (4, 100)
    assert summary["dropped_attributes"] > 30
    assert summary["dropped_attributes_setting"] == "OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT"


@pytest.mark.parametrize(
    "response",
    [
        {"usage": {"prompt_tokens": 100, "completion_tokens": 30, "cache_read_input_tokens": 90}},
        {
            "usage_metadata": {
                "prompt_token_count": 100,
                "candidates_token_count": 5,
                "thoughts_token_count": 25,
            }
        },
    ],
    ids=["litellm", "gemini"],
)
def test_cached_and_thinking_tokens_count_once(koji, response):
    otel_koji.llm_span(lambda: response)()
    assert (koji.summary["prompt_tokens"], koji.summary["completion_tokens"]) == (100, 30)


def test_a_responses_stream_is_priced_by_the_model_in_its_last_event(koji):
    @otel_koji.llm_span
    def events():
        usage = {"input_tokens": 10, "output_tokens": 5}
        yield {"type": "response.completed", "response": {"model": "gpt-4o", "usage": usage}}

    list(events())
    assert koji.summary["cost_usd"] > 0


def test_a_span_lasts_until_the_coroutine_that_a_plain_function_returns_is_done(koji):
    async def ask():
        return COMPLETION

    behind_a_wrapper = otel_koji.llm_span(lambda: ask())
    assert asyncio.run(behind_a_wrapper()) is COMPLETION
    assert koji.summary["prompt_tokens"] == COMPLETION.usage.prompt_tokens


def test_nothing_is_recorded_where_instrumentation_is_suppressed(koji):
    with suppress_tracing(), otel_koji.pipeline("p") as run, run.stage("map"):
        assert otel_koji.tool_span(lambda: 3)() == 3
    assert (koji.spans, run.envelope()["status"]) == ((), "complete")


def test_a_sink_that_calls_a_traced_function_does_not_feed_itself(koji):
    processor = otel_koji.configure([otel_koji.tool_span(lambda line: None)])
    with otel_koji.pipeline("p"):
        pass
    assert processor.force_flush() and processor.force_flush()
    processor.shutdown()
    assert processor.counts()["runs_written"] == 1
