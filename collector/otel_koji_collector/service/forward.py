"""`--forward`: every span as it came, with what otel-koji knows added as searchable attributes."""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from otel_koji import attributes as koji
from otel_koji.dialects import facts as kinds
from otel_koji.dialects import genai
from otel_koji.dialects.sessions import as_it_was_sent
from otel_koji.runs.model import Node, Run
from otel_koji.sinks.base import write_around_refusals
from otel_koji.sinks.otlp_target import MAX_REQUEST_BYTES, OtlpTarget
from otel_koji.spans import otlp_proto
from otel_koji.spans.record import Attributes, Span
from otel_koji.store.delivery.outbox import Sent, TraceBatch
from otel_koji.urls import SinkUrl
from otel_koji_collector.service import throttled_log

_Unsent = tuple[Span, TraceBatch]

_OPERATIONS = {
    kinds.LLM: "chat",
    kinds.EMBEDDING: "embeddings",
    kinds.AGENT: "invoke_agent",
    kinds.TOOL: "execute_tool",
    kinds.RETRIEVER: "retrieval",
}


class Forwarder:
    takes_spans = True

    def __init__(self, address: str, name: str) -> None:
        url = SinkUrl(address)
        self._name, self._target = name, OtlpTarget(url, url.location, "traces")

    def send(self, batches: Sequence[TraceBatch]) -> Sent:
        unsent = [(span, batch) for batch in batches for span in _decorated(batch)]
        partly: list[tuple[_Unsent, str]] = []
        rejected = 0

        def export(some: Sequence[_Unsent]) -> None:
            nonlocal rejected
            for piece, body in _pieces(some):
                receipt = self._target.export(body)
                if receipt.rejected:
                    # OTLP does not say which, and forbids sending the request again unasked.
                    rejected += min(receipt.rejected, len(piece))
                    cause = f"{receipt.rejected} of the {len(piece)} spans in its request were"
                    partly.extend((item, f"{cause} rejected: {receipt.message}") for item in piece)
                elif receipt.message:
                    throttled_log.warn(f"{self._name} warns", receipt.message)

        refused = write_around_refusals(export, unsent) if unsent else []
        aside = {batch.trace_ref: (batch, why) for (_, batch), why in (*partly, *refused)}
        lost = min(len(refused) + rejected, len(unsent))
        return Sent(len(unsent) - lost, lost, list(aside.values()))

    def close(self) -> None:
        self._target.close()


def _pieces(unsent: Sequence[_Unsent]) -> Iterator[tuple[Sequence[_Unsent], bytes]]:
    body = otlp_proto.encode(span for span, _ in unsent).SerializeToString()
    if len(body) <= MAX_REQUEST_BYTES or len(unsent) == 1:
        yield unsent, body
        return
    step = max(1, len(unsent) // (len(body) // MAX_REQUEST_BYTES + 1))
    del body
    for start in range(0, len(unsent), step):
        yield from _pieces(unsent[start : start + step])


def _decorated(batch: TraceBatch) -> Iterator[Span]:
    """Yield copies of the spans with our attributes added. The sender's own values are kept."""
    placed = {node.span.span_id: (run, node) for run in batch.runs for node in run.nodes}
    for span in batch.spans:
        if koji.LOG in span.attributes:
            continue  # a log record, which is no span to anyone else
        added = _additions(*placed[span.span_id]) if span.span_id in placed else {}
        added[koji.PII] = list(span.pii) or None
        added = {k: v for k, v in added.items() if v is not None and k not in span.attributes}
        sent = as_it_was_sent(span)
        yield replace(sent, attributes=sent.attributes | added)


def _additions(run: Run, node: Node) -> Attributes:
    facts, call, stage = node.facts, node.call, node.stage
    added: Attributes = {
        koji.FORWARDED_TRACE_ID: run.trace_id,
        koji.FORWARDED_STAGE: stage and stage.name,
    }
    if node.parent is None and run.status != "running":
        added[koji.FORWARDED_RUN_COST] = run.totals.cost_usd
    if node.is_stage and stage and stage.totals:
        added[koji.FORWARDED_STAGE_COST] = stage.totals.cost_usd
    if call is None:
        if facts.kind not in (kinds.LLM, kinds.EMBEDDING):
            added[genai.OPERATION] = _OPERATIONS.get(facts.kind or "")
        if name_key := {kinds.TOOL: genai.TOOL_NAME, kinds.AGENT: genai.AGENT_NAME}.get(
            facts.kind or ""
        ):
            added[name_key] = facts.step or node.span.name
    elif call.span is node.span:
        # Only on the span that counts, so that a sum in the next system is right too.
        facts = call.facts
        added |= {
            koji.FORWARDED_COST: call.cost_usd,
            genai.OPERATION: _OPERATIONS[facts.kind or kinds.LLM],
            genai.PROVIDER: facts.provider,
            genai.REQUEST_MODEL: facts.request_model or facts.model,
            genai.RESPONSE_MODEL: None if call.failed else facts.model,
            genai.RESPONSE_ID: facts.response_id,
            genai.FINISH_REASONS: facts.finish_reason and [facts.finish_reason],
            genai.INPUT_TOKENS: facts.prompt_tokens,
            genai.OUTPUT_TOKENS: facts.completion_tokens,
            genai.CACHE_READ_TOKENS: facts.cache_read_tokens,
            genai.CACHE_WRITE_TOKENS: facts.cache_write_tokens,
        }
    return added
