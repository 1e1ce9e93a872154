"""Spans of the wasteful agent over the mock API, in three dialects, on a made-up clock."""

import json

import msgspec

from otel_koji.settings import Settings
from otel_koji_collector.savings.analysis import Analysis
from tests.support.caching_api import CachingApi
from tests.support.corpus_cases import runs_of
from tests.support.span_trees import START_MS, span, trace
from tests.support.wasteful_apps import follow


def _messages(request):
    system = [{"role": "system", "content": b["text"]} for b in request.get("system", [])]
    return system + request["messages"]


def _answer(reply):
    if "choices" in reply:
        return reply["choices"][0]["message"]
    return {"role": "assistant", "content": reply["content"]}


def _usage(reply):
    usage = reply["usage"]
    if "choices" in reply:
        cached = usage["prompt_tokens_details"]["cached_tokens"]
        return usage["prompt_tokens"], usage["completion_tokens"], cached, 0, 0
    read, written = usage["cache_read_input_tokens"], usage["cache_creation_input_tokens"]
    long = usage["cache_creation"]["ephemeral_1h_input_tokens"]
    return usage["input_tokens"] + read + written, usage["output_tokens"], read, written, long


def _counts(request, reply):
    names = "input", "output", "cache_read.input", "cache_creation.input", "cache_write_1h"
    counts = zip(names, _usage(reply), strict=True)
    attributes = {"gen_ai.operation.name": "chat", "gen_ai.request.model": request["model"]}
    return attributes | {f"gen_ai.usage.{n}_tokens": v for n, v in counts if v or "1h" not in n}


def genai(request, reply):
    return _counts(request, reply) | {
        "gen_ai.input.messages": json.dumps(_messages(request)),
        "gen_ai.output.messages": json.dumps([_answer(reply)]),
        "gen_ai.tool.definitions": json.dumps(request.get("tools", [])),
    }


def raw_request(request, reply):
    """The whole request and reply as JSON, as Langfuse and MLflow record them."""
    return _counts(request, reply) | {
        "langfuse.observation.type": "generation",
        "langfuse.observation.input": json.dumps(request),
        "langfuse.observation.output": json.dumps(_answer(reply)),
    }


def flat(request, reply):
    """An attribute for each message, and no tool definitions, as early OpenLLMetry has it."""
    attributes = _counts(request, reply)
    for prefix, messages in (("prompt", _messages(request)), ("completion", [_answer(reply)])):
        for at, message in enumerate(messages):
            key, content = f"gen_ai.{prefix}.{at}", message["content"] or ""
            attributes[f"{key}.role"] = message["role"]
            attributes[f"{key}.content"] = content if type(content) is str else json.dumps(content)
            for n, call in enumerate(message.get("tool_calls", [])):
                attributes |= {f"{key}.tool_calls.{n}.{k}": v for k, v in call["function"].items()}
    return attributes


class Traffic:
    """Writes calls and tools as spans. `limit` cuts attributes, as the SDK's setting does."""

    def __init__(self, dialect=genai, limit=None, service="shop", start_ms=START_MS):
        self.clock, self.spans, self.steps = start_ms / 1000, [], []
        self.api = CachingApi(lambda: self.clock)
        self._dialect, self._limit, self._service = dialect, limit, service

    def step(self, name, seconds, attributes):
        cut = {k: v[: self._limit] if type(v) is str else v for k, v in attributes.items()}
        began, self.clock = self.clock, self.clock + seconds
        at = round(began * 1000), round(self.clock * 1000)
        self.steps.append(span(name, at=at, attributes=cut))

    def send(self, request):
        is_claude = request["model"].startswith("claude")
        reply = (self.api.anthropic if is_claude else self.api.openai)(request)
        self.step("chat", 1.013, self._dialect(request, reply))
        return reply

    def end_run(self, pause, **options):
        at = self.steps[0]["at"][0], self.steps[-1]["at"][1]
        top = span("agent", *self.steps, at=at, kind="AGENT")
        self.spans += trace(top, start_ms=0, service=self._service, **options)
        self.steps, self.clock = [], self.clock + pause

    def run(self, app, **options):
        def use_tool(name, result):
            attributes = {"gen_ai.operation.name": "execute_tool", "gen_ai.tool.name": name}
            self.step(name, app.tool_seconds, attributes | {"gen_ai.tool.call.result": result})
            return result

        for run in range(app.runs):
            app.converse(run, self.send, use_tool, lambda: self.clock)
            self.end_run(app.pause, **options)
        return self


def report(spans, content="keep", **settings):
    analysis = Analysis(Settings.load(content=content, **settings))
    for run in runs_of(spans, content=content, **settings):
        analysis.add(run)
    return msgspec.to_builtins(analysis.report())


def predicted_and_true(app, content="keep", **options):
    """Return the items, their predicted saving, and the fall of the bill on following them."""
    before = Traffic(**options).run(app)
    items = report(before.spans, content)["items"]
    for item in items:
        app = follow(app, item)
    fall = before.api.bill - Traffic().run(app).api.bill
    return items, sum(item["saving_usd"] for item in items), fall
