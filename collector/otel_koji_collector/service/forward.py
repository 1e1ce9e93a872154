"""`--forward`: every span as it came, with what otel-koji knows added as searchable attributes."""

from collections.abc import Iterator, Sequence

from google.protobuf.message import DecodeError
from msgspec.structs import replace
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceResponse

from otel_koji import attributes as koji
from otel_koji.dialects import facts as kinds
from otel_koji.dialects import genai
from otel_koji.runs.model import Node, Run
from otel_koji.sinks.base import write_around_refusals
from otel_koji.sinks.transport import open_otlp
from otel_koji.spans import otlp_proto
from otel_koji.spans.record import Attributes, Span
from otel_koji.store.delivery.outbox import Parcel
from otel_koji.urls import SinkUrl
from otel_koji_collector.service import metrics, throttled_log

MAX_PIECE_BYTES = 4 * 2**20 - 2**16  # gRPC servers take 4 MiB unless told otherwise

_OPERATIONS = {
    kinds.LLM: "chat",
    kinds.EMBEDDING: "embeddings",
    kinds.AGENT: "invoke_agent",
    kinds.TOOL: "execute_tool",
    kinds.RETRIEVER: "retrieval",
}


class Forwarder:
    def __init__(self, address: str) -> None:
        url = SinkUrl(address)
        self.name = f"forward {url.identity}"
        self._transport = open_otlp(url, url.location, "traces")

    def send(self, parcels: Sequence[Parcel]) -> list[tuple[Parcel, str]]:
        """Return the parcels of which some span was refused for good."""
        owners = {id(span): parcel for parcel in parcels for span in _decorate(parcel)}
        spans = [span for parcel in parcels for span in parcel.spans]
        refused = write_around_refusals(self._send_spans, spans) if spans else []
        metrics.DELIVERED.labels(self.name).inc(len(spans) - len(refused))
        metrics.REFUSED.labels(self.name).inc(len(refused))
        by_trace = {owners[id(span)].trace_ref: (owners[id(span)], why) for span, why in refused}
        return list(by_trace.values())

    def close(self) -> None:
        self._transport.close()

    def _send_spans(self, spans: Sequence[Span]) -> None:
        for piece in _pieces(spans):
            try:
                partial = ExportTraceServiceResponse.FromString(self._transport.send(piece))
            except DecodeError:
                continue  # it took the spans; only its reply is odd
            if rejected := max(partial.partial_success.rejected_spans, 0):
                metrics.REFUSED.labels(self.name).inc(rejected)
                throttled_log.warn(
                    f"{self.name} rejected spans", partial.partial_success.error_message
                )


def _pieces(spans: Sequence[Span]) -> Iterator[bytes]:
    body = otlp_proto.encode(spans).SerializeToString()
    if len(body) <= MAX_PIECE_BYTES or len(spans) == 1:
        yield body
        return
    step = max(1, len(spans) // (len(body) // MAX_PIECE_BYTES + 1))
    del body
    for start in range(0, len(spans), step):
        yield from _pieces(spans[start : start + step])


def _decorate(parcel: Parcel) -> list[Span]:
    """Replace the parcel's spans by copies with our attributes. The sender's own always win."""
    placed = {node.span.span_id: (run, node) for run in parcel.runs for node in run.nodes}
    for index, span in enumerate(parcel.spans):
        added = _additions(*placed[span.span_id]) if span.span_id in placed else {}
        added[koji.PII] = list(span.pii) or None
        added = {k: v for k, v in added.items() if v is not None and k not in span.attributes}
        parcel.spans[index] = replace(span, attributes=span.attributes | added)
    return parcel.spans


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
