"""The wasteful agent, written with two real SDKs and two real frameworks, each instrumented."""

import time
from contextlib import contextmanager

import anthropic
import openai
import pydantic_ai
from langchain_core.messages import SystemMessage
from langchain_core.tools import StructuredTool
from langchain_openai import ChatOpenAI
from langgraph.graph import START, MessagesState, StateGraph
from langgraph.prebuilt import ToolNode, tools_condition
from openinference.instrumentation.anthropic import AnthropicInstrumentor
from openinference.instrumentation.langchain import LangChainInstrumentor
from openinference.instrumentation.openai import OpenAIInstrumentor
from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from pydantic_ai.models.anthropic import AnthropicModel
from pydantic_ai.models.instrumented import InstrumentationSettings
from pydantic_ai.providers.anthropic import AnthropicProvider

from tests.support.caching_api import CachingApi


def record(agent, app, server):
    """Run the app, and return its spans as OTLP and the mock's bill.

    Nobody waits for a pause between runs: the mock's clock and the spans' times are moved instead.
    """
    exporter, provider = InMemorySpanExporter(), TracerProvider(shutdown_on_exit=False)
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    shift, body = -app.runs * app.pause, b""

    def now():
        return time.time() + shift

    server.api = CachingApi(now)
    with agent(app, server.url, provider, now) as run_once:
        for run in range(app.runs):
            run_once(run)
            message = encode_spans(exporter.get_finished_spans())
            exporter.clear()
            for scope in (s for r in message.resource_spans for s in r.scope_spans):
                for span in scope.spans:
                    span.start_time_unix_nano += round(shift * 1e9)
                    span.end_time_unix_nano += round(shift * 1e9)
            body += message.SerializeToString()
            shift += app.pause
    return body, server.api.bill


@contextmanager
def _instrumented(instrumentor, provider):
    instrumentor.instrument(tracer_provider=provider)
    try:
        yield
    finally:
        instrumentor.uninstrument()


def _own_loop(app, send, provider, now):
    tracer = provider.get_tracer("shop")

    def use_tool(name, result):
        attributes = {"openinference.span.kind": "TOOL", "tool.name": name, "output.value": result}
        with tracer.start_as_current_span(name, attributes=attributes):
            return result

    def run_once(run):
        with tracer.start_as_current_span("agent", attributes={"openinference.span.kind": "AGENT"}):
            app.converse(run, lambda body: send(**body).to_dict(), use_tool, now)

    return run_once


@contextmanager
def openai_sdk(app, url, provider, now):
    with (
        _instrumented(OpenAIInstrumentor(), provider),
        openai.OpenAI(base_url=f"{url}/v1", api_key="none") as client,
    ):
        yield _own_loop(app, client.chat.completions.create, provider, now)


@contextmanager
def anthropic_sdk(app, url, provider, now):
    with (
        _instrumented(AnthropicInstrumentor(), provider),
        anthropic.Anthropic(base_url=url, api_key="none") as client,
    ):
        yield _own_loop(app, client.messages.create, provider, now)


def _tool(app, name, state):
    def tool(query: str) -> str:
        return app.result(name, f"{state['run']} {query}")

    return tool


@contextmanager
def langgraph(app, url, provider, now):
    retention = {"prompt_cache_retention": "24h"} if app.is_long_lived else None
    model = ChatOpenAI(model=app.model, base_url=f"{url}/v1", api_key="none", extra_body=retention)
    state = {}
    tools = {
        name: StructuredTool.from_function(_tool(app, name, state), name=name, description=text)
        for name, text in app.tools("")
    }

    def think(graph_state):
        history = graph_state["messages"]
        chosen = [tools[name] for name, _ in app.tools(f"{state['run']} {len(history)}")]
        messages = [SystemMessage(app.system(state["run"], state["began"], now())), *history]
        answer = model.bind_tools(chosen).invoke(messages)
        if app.repeats and not answer.tool_calls:
            answer = model.bind_tools(chosen).invoke(messages)
        return {"messages": [answer]}

    graph = StateGraph(MessagesState)
    graph.add_node("think", think).add_node("tools", ToolNode(list(tools.values())))
    graph.add_edge(START, "think").add_edge("tools", "think")
    compiled = graph.add_conditional_edges("think", tools_condition).compile()

    def run_once(run):
        state.update(run=run, began=now())
        compiled.invoke({"messages": [("user", app.question(run))]})

    with _instrumented(LangChainInstrumentor(), provider):
        yield run_once


@contextmanager
def pydantic_ai_agent(app, url, provider, now):
    ttl, state = "1h" if app.is_long_lived else "5m", {}
    settings = {"max_tokens": 500}
    settings |= {} if app.cache == "none" else {"anthropic_cache_instructions": ttl}
    settings |= {"anthropic_cache_messages": ttl} if app.cache == "all" else {}
    model = AnthropicModel(app.model, provider=AnthropicProvider(base_url=url, api_key="none"))
    tracer = provider.get_tracer("shop")

    def run_once(run):
        state.update(run=run, began=now())
        agent = pydantic_ai.Agent(
            model,
            name="shop",
            model_settings=settings,
            instructions=app.system(run, state["began"], now()),
            tools=[
                pydantic_ai.Tool(_tool(app, name, state), name=name, description=text)
                for name, text in app.tools(run)
            ],
        )
        agent.instrument = InstrumentationSettings(tracer_provider=provider)
        with tracer.start_as_current_span("request"):
            for _ in range(1 + app.repeats):
                agent.run_sync(app.question(run))

    yield run_once
