"""Bound the memory that deriving one trace takes, and the time that writing its rows takes."""

from collections.abc import Iterable, Iterator
from typing import Any

from msgspec.structs import replace

from otel_koji import attributes as koji
from otel_koji.dialects import genai, read_facts
from otel_koji.enrich.dropping import with_figures_of
from otel_koji.runs.doubts import TOO_LONG
from otel_koji.runs.model import Call, Run
from otel_koji.runs.tree import is_trace_root
from otel_koji.settings import Settings
from otel_koji.spans.record import Attributes, Origin, Span
from otel_koji.store.engines.database import Session
from otel_koji.store.records import fragments
from otel_koji.store.records.traces import TraceRow

# Rows are derived from at most this many spans of a trace, which take about 3 KB each meanwhile.
MAX_SPANS = 25_000
# So many of those may have usage. Their rows are replaced in one transaction, in under a second.
MAX_CALLS = 10_000
_MAX_SUMS_BY_MINUTE = 2000  # of the further calls; after that they are summed by the hour
# A trace with more spans is derived in the background, where no sender waits for it.
LONG_TRACE = 5000
_TEXT_BYTES = 16 * 2**20  # once so much distinct text is in memory, further texts are cut
_SHORT = 200  # characters of a cut text, or items of a list
_LAST_SPANS = 64  # keep their text, since a run's answer is searched


def is_long(trace: TraceRow) -> bool:
    return trace.span_count > LONG_TRACE


def load(session: Session, trace: TraceRow, settings: Settings) -> list[Span]:
    """Return the spans to derive a trace's rows from. Do not pass them on: texts may be cut."""
    if not is_long(trace) and trace.size <= _TEXT_BYTES:
        return fragments.load(session, [trace.id])[trace.id]
    return within_limit(trace, _slimmed(trace, fragments.stream(session, trace.id)), settings)


def within_limit(trace: TraceRow, spans: Iterable[Span], settings: Settings) -> list[Span]:
    """Past the limits keep roots first, then spans with usage, and of each kind the earliest.

    Further calls are added up by model and minute, so that their tokens and cost still count.
    """
    if not trace.is_limited or trace.span_count <= MAX_CALLS:
        return list(spans)
    roots, used, others = ranks = list[Span](), list[Span](), list[Span]()
    sums: dict[tuple[Any, ...], Span] = {}
    above_usage = set()  # such a span repeats what is beneath it, and arrives after that
    for span in spans:
        facts, repeats = read_facts(span), span.span_id in above_usage
        has_usage = facts.has_usage or span.attributes.get(koji.LOG) == "call"
        above_usage.discard(span.span_id)
        if has_usage or repeats:
            above_usage.add(span.parent_id)
        if has_usage and len(used) >= MAX_CALLS and span.parent_id:
            if facts.has_usage and not repeats:
                _add_to_sums(sums, Call([span], facts), settings)
            continue
        is_root = is_trace_root(span) or koji.PIPELINE_NAME in span.attributes
        (used if has_usage else roots if is_root else others).append(span)
        if sum(map(len, ranks)) > MAX_SPANS:
            (others or roots or used).pop()
    return [*roots, *used, *others, *sums.values()]


def _add_to_sums(sums: dict[tuple[Any, ...], Span], call: Call, settings: Settings) -> None:
    """Add a call to its sum: a span in the place of the first call, with the usage of all."""
    settings.prices.price(call)
    span, facts = call.span, call.facts
    minute = span.start_ns // (60 * 10**9)
    period = minute if len(sums) < _MAX_SUMS_BY_MINUTE else minute - minute % 60
    key = facts.provider, facts.model, call.is_embedding, period
    if key not in sums:
        operation = "embeddings" if call.is_embedding else "chat"
        named = {
            genai.OPERATION: operation,
            genai.PROVIDER: facts.provider,
            genai.REQUEST_MODEL: facts.model,
        }
        sums[key] = replace(
            span, attributes={k: v for k, v in named.items() if v}, events=(), status=0
        )
    for name, amount in (
        (genai.INPUT_TOKENS, facts.prompt_tokens),
        (genai.OUTPUT_TOKENS, facts.completion_tokens),
        (genai.CACHE_READ_TOKENS, facts.cache_read_tokens),
        (genai.CACHE_WRITE_TOKENS, facts.cache_write_tokens),
        ("gen_ai.usage.cost", call.cost_usd),
    ):
        if amount is not None:
            sums[key].attributes[name] = sums[key].attributes.get(name, 0) + amount


def doubted(trace: TraceRow, spans: list[Span], runs: list[Run]) -> list[Run]:
    """Say on each run if the spans that it was derived from are not all of the trace's."""
    for run in runs if MAX_CALLS <= len(spans) < trace.span_count else ():
        run.doubts, run.trace_span_count = tuple(sorted({*run.doubts, TOO_LONG})), trace.span_count
        run.totals.cost_partial = True
    return runs


def _slimmed(trace: TraceRow, spans: Iterable[Span]) -> Iterator[Span]:
    """Hold each text and origin once, and cut new texts when there are too many."""
    texts: dict[str, str] = {}
    held, origin = 0, Origin()

    def shared(value: Any) -> Any:
        nonlocal held
        if type(value) is not str:
            held += 8 * len(value) if isinstance(value, list | dict | bytes) else 0
            return value
        if (known := texts.get(value)) is None:
            held += len(value)
            known = texts.setdefault(value, value) if held < _TEXT_BYTES else value
        return known

    def cut(attributes: Attributes) -> Attributes:
        return {
            key: value[:_SHORT]
            for key, value in attributes.items()
            if isinstance(value, str | list | bytes)
            and len(value) > _SHORT
            and not key.startswith("koji.")
            and not (type(value) is str and value in texts)
        }

    for number, span in enumerate(spans):
        origin = span.origin = origin if span.origin == origin else span.origin
        span.trace_id, span.name = trace.otel_trace_id, shared(span.name)
        span.attributes = {shared(key): shared(value) for key, value in span.attributes.items()}
        for event in span.events:
            event.attributes = {key: shared(value) for key, value in event.attributes.items()}
        if held > _TEXT_BYTES and number < trace.span_count - _LAST_SPANS:
            short = cut(span.attributes)
            if (short or span.events) and not is_trace_root(span):
                events = tuple(
                    replace(e, attributes=e.attributes | cut(e.attributes)) for e in span.events
                )
                span = with_figures_of(
                    span, replace(span, attributes=span.attributes | short, events=events)
                )
        yield span
