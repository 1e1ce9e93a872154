"""Langfuse's observations."""

import re
from itertools import product
from typing import Any

from otel_koji.dialects import messages, units
from otel_koji.dialects.facts import (
    AGENT,
    CHAIN,
    EMBEDDING,
    FAILED,
    GUARDRAIL,
    LLM,
    NODE,
    PAUSED,
    PLUMBING,
    RETRIEVER,
    TOOL,
    Content,
    Counts,
    Evidence,
    Facts,
    amount,
    text,
)
from otel_koji.dialects.openinference import GRAPH_ENDS
from otel_koji.dialects.reconcile import THINK_APART
from otel_koji.spans.record import Attributes, Span
from otel_koji.spans.values import parse_object

_TYPE = "langfuse.observation.type"
_INPUT = "langfuse.observation.input"
_OUTPUT = "langfuse.observation.output"
_MODEL = "langfuse.observation.model.name"
_SIDES = frozenset({"input", "output", "total"})
_KINDS = {
    "generation": LLM,
    "embedding": EMBEDDING,
    "agent": AGENT,
    "tool": TOOL,
    "retriever": RETRIEVER,
    "guardrail": GUARDRAIL,
}

_LIFETIME = re.compile("5m|1h")
_DEFINITION = re.compile(r'\{"(type":"function"|name":"[^"]*","(description|input_schema)")')
_PAUSE = re.compile(r"[(\[]?(Graph)?Interrupt\(")

MARKERS = frozenset({_TYPE})


def read_facts(span: Span, evidence: Evidence) -> Facts:
    attributes = span.attributes
    kind = (text(attributes, _TYPE) or "").lower()
    usage = parse_object(attributes.get("langfuse.observation.usage_details"))
    if "input" in usage or "output" in usage:
        evidence.counts = _flat_counts(usage, attributes)
    elif usage:
        evidence.usage = usage
    costs = parse_object(attributes.get("langfuse.observation.cost_details"))
    cost = amount(costs, "total")
    finish_reason = text(attributes, "langfuse.observation.metadata.finish_reason")
    node = messages.unquoted(attributes, "langfuse.observation.metadata.langgraph_node")
    facts = Facts(
        _KINDS.get(kind, CHAIN),
        role=PLUMBING if kind == "event" or span.name in GRAPH_ENDS else None,
        outcome=FAILED if attributes.get("langfuse.observation.level") == "ERROR" else None,
        model=text(attributes, _MODEL),
        cost_usd=cost or sum(amount(costs, part) or 0 for part in costs) or cost,
        finish_reason=finish_reason and finish_reason.strip('"'),
    )
    if node == span.name and facts.kind in (CHAIN, AGENT):
        facts.role = facts.role or NODE
    if _PAUSE.match(text(attributes, "langfuse.observation.status_message") or ""):
        facts.outcome = PAUSED
    return facts


def _flat_counts(usage: dict[str, Any], attributes: Attributes) -> Counts:
    """Read Langfuse's usage details, in which the input and output counts exclude each detail.

    A detail that names neither side was copied from another producer's span, and is still inside
    its count. Langfuse's total adds up every field, so it then counts that detail twice.
    """
    counts = units.counts_in(usage)
    copied = [key for key in usage if _SIDES.isdisjoint(units.words_of(key[:200])) and usage[key]]
    model = (text(attributes, _MODEL) or "").lower()
    if copied and not any(family in model for family in THINK_APART):
        counts.pop(units.TOTAL, None)
    readings = list(product(_sums(usage, "input"), _sums(usage, "output")))
    fitting = (pair for pair in readings if sum(pair) == counts.get(units.TOTAL))
    prompt, completion = next(fitting, readings[0])
    for unit, whole in ((units.INPUT, prompt), (units.OUTPUT, completion)):
        if whole or unit in counts:
            counts[unit] = whole
    counts.pop(units.UNKNOWN, None)  # an unknown detail is already in the input or output sum
    return counts


def _sums(usage: dict[str, Any], side: str) -> list[float]:
    """Return the possible totals of the input or the output, the likeliest first.

    There may be several, because a service tier's count can overlap other details.
    """
    names = [key for key in usage if side in units.words_of(key) and key not in (side, "total")]
    details = {key: amount(usage, key) or 0 for key in names}
    # Cache writes by lifetime are parts of the whole cache write, where that is given too.
    if any(
        count and units.unit_of(key[:200]) == units.CACHE_WRITE for key, count in details.items()
    ):
        details = {key: count for key, count in details.items() if not _LIFETIME.search(key)}
    plain = amount(usage, side) or 0
    tiers = [details[key] for tier in units.TIERS if (key := f"{side}_{tier}") in details]
    return [plain + sum(details.values()), *(plain + count for count in tiers), plain]


def read_content(span: Span) -> Content:
    attributes = span.attributes
    asked = messages.from_json(attributes.get(_INPUT))
    return Content(
        messages.as_text(attributes, _INPUT, "langfuse.trace.input"),
        messages.as_text(attributes, _OUTPUT, "langfuse.trace.output"),
        # Its LangChain handler appends each tool's definition as a message.
        [m for m in asked if m.role != "tool" or not _DEFINITION.match(m.text)],
        messages.answer_in(attributes.get(_OUTPUT)),
    )
