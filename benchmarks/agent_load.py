"""Seeded OTLP load shaped like tool-using agents, where bytes matter more than spans.

Each run is an AGENT root over 3 to 16 turns of a model call and a tool call. As OpenInference
records it, every call repeats the tool definitions and the whole history, once as flat messages
and once in ``input.value``. Tool results are JSON records with UUIDs, timestamps, URLs and
figures, and now and then an e-mail address. Forty runs are under way at once and spans leave in
the order in which they end, so each trace arrives over many requests, root last.

    python -m benchmarks.agent_load http://127.0.0.1:4318 --traces 200
"""

from __future__ import annotations

import argparse
import json
import random
import time
import uuid
from collections.abc import Iterator
from dataclasses import asdict

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from opentelemetry.proto.trace.v1.trace_pb2 import Span

from benchmarks.otlp_load import Attributes, Request, _key_values, _Prose, send_http

SPANS_PER_REQUEST = 128
CONCURRENT_RUNS = 40
_MS = 1_000_000
_TOOLS = ("search_orders", "read_ticket", "list_invoices", "fetch_page", "query_stock")


def _tool_result(rng: random.Random, prose: _Prose) -> str:
    def record() -> dict[str, object]:
        key = str(uuid.UUID(int=rng.getrandbits(128), version=4))
        found: dict[str, object] = {
            "id": key,
            "updated_at": f"2026-{rng.randint(1, 12):02}-{rng.randint(1, 28):02}"
            f"T{rng.randint(0, 23):02}:{rng.randint(0, 59):02}:{rng.randint(0, 59):02}Z",
            "url": f"https://shop.example/records/{key[:8]}?page={rng.randint(1, 40)}",
            "amount": round(rng.uniform(1, 9999), 2),
            "note": prose.text(200),
        }
        if rng.random() < 0.02:
            found["contact"] = f"user{rng.randint(1, 9999)}@example.org"
        return found

    return json.dumps({"results": [record() for _ in range(rng.randint(1, 9))]})


def _run(
    rng: random.Random, prose: _Prose, system: str, tools: list[str], start: int
) -> Iterator[Span]:
    trace_id, root_id, clock = rng.randbytes(16), rng.randbytes(8), start

    def ended(name: str, began: int, attributes: Attributes, is_root: bool = False) -> Span:
        return Span(
            trace_id=trace_id,
            span_id=root_id if is_root else rng.randbytes(8),
            parent_span_id=b"" if is_root else root_id,
            name=name,
            start_time_unix_nano=began,
            end_time_unix_nano=clock,
            attributes=_key_values(attributes),
        )

    question, answer = prose.text(400), ""
    history = [{"role": "system", "content": system}, {"role": "user", "content": question}]
    for _ in range(rng.randint(3, 16)):
        began, clock = clock, clock + int(rng.lognormvariate(7.2, 0.4) * _MS)
        answer, tool = prose.text(250), rng.choice(_TOOLS)
        request = json.dumps({"model": "gpt-4o", "messages": history, "tools": tools})
        usage = {"prompt_tokens": len(request) // 4, "completion_tokens": rng.randint(50, 90)}
        call: dict[str, str | int] = {
            "openinference.span.kind": "LLM",
            "llm.model_name": "gpt-4o-2024-08-06",
            "llm.provider": "openai",
            "llm.token_count.prompt": usage["prompt_tokens"],
            "llm.token_count.completion": usage["completion_tokens"],
            "input.value": request,
            "output.value": json.dumps(
                {"id": "chatcmpl-" + rng.randbytes(14).hex(), "content": answer, "usage": usage}
            ),
            "llm.output_messages.0.message.role": "assistant",
            "llm.output_messages.0.message.content": answer,
        }
        for n, schema in enumerate(tools):
            call[f"llm.tools.{n}.tool.json_schema"] = schema
        for n, message in enumerate(history):
            call[f"llm.input_messages.{n}.message.role"] = message["role"]
            call[f"llm.input_messages.{n}.message.content"] = message["content"]
        yield ended("ChatCompletion", began, call)

        began, clock = clock, clock + int(rng.lognormvariate(5.5, 0.8) * _MS)
        result = _tool_result(rng, prose)
        yield ended(
            tool,
            began,
            {"openinference.span.kind": "TOOL", "tool.name": tool, "output.value": result},
        )
        history += [{"role": "assistant", "content": answer}, {"role": "tool", "content": result}]
    root = {"openinference.span.kind": "AGENT", "input.value": question, "output.value": answer}
    yield ended("support-agent", start, {**root, "session.id": f"s-{rng.randint(1, 10**6)}"}, True)


def build_requests(traces: int, *, seed: int = 0) -> list[Request]:
    """The bodies for ``traces`` runs, about 400 KB each, which all ended before now."""
    rng = random.Random(seed)
    prose = _Prose(rng)
    system = prose.text(3000)
    tools = [json.dumps({"name": name, "description": prose.text(400)}) for name in _TOOLS]
    step = 17_000 * _MS // CONCURRENT_RUNS  # a run lasts about 17 s
    first = time.time_ns() - traces * step - 120_000 * _MS
    spans = [s for n in range(traces) for s in _run(rng, prose, system, tools, first + n * step)]
    return in_requests(spans, "agent-load", SPANS_PER_REQUEST)


def in_requests(spans: list[Span], service: str, spans_per_request: int) -> list[Request]:
    """Pack one service's spans into requests, in the order in which they ended."""
    spans = sorted(spans, key=lambda span: span.end_time_unix_nano)
    requests = []
    for at in range(0, len(spans), spans_per_request):
        message = ExportTraceServiceRequest()
        resource_spans = message.resource_spans.add()
        resource_spans.resource.attributes.extend(_key_values({"service.name": service}))
        batch = spans[at : at + spans_per_request]
        resource_spans.scope_spans.add().spans.extend(batch)
        requests.append(Request(message.SerializeToString(), len(batch)))
    return requests


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("endpoint")
    parser.add_argument("--traces", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print(asdict(send_http(args.endpoint, build_requests(args.traces, seed=args.seed))))
