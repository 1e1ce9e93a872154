"""Guardrail spans as policy decisions, and the calls that each one concerns."""

from bisect import bisect_left
from itertools import accumulate
from typing import NamedTuple

from otel_koji.dialects.facts import GUARDRAIL, amount, text
from otel_koji.formats import Row
from otel_koji.runs.inference import step_name
from otel_koji.runs.model import Call, Node, Run

# For one call. Without a limit, a long loop of checks and calls gives rows of quadratic size.
MAX_DECISIONS = 32
_VERDICTS = dict.fromkeys(("pass", "passed", "allow", "allowed", "true"), True) | dict.fromkeys(
    ("fail", "failed", "block", "blocked", "deny", "denied", "false"), False
)


class _Scope(NamedTuple):
    guardrails: list[Node]  # by start time
    outer: "_Scope | None"


def decision(guardrail: Node) -> Row:
    attributes = guardrail.span.attributes
    result = attributes.get("guardrail.result")
    return {
        "policy": text(attributes, "guardrail.name") or step_name(guardrail),
        "passed": False if guardrail.span.failed else _VERDICTS.get(str(result).lower()),
        "score": amount(attributes, "guardrail.score"),
        "span_id": guardrail.span.span_id,
    }


def decisions_by_call(run: Run) -> dict[Call, list[Row]]:
    """A guardrail concerns the calls under the nearest span above it that has any but its own."""
    placed = _place(run)
    scopes: list[_Scope | None] = []
    decisions = {}
    for node in run.nodes if placed else ():
        scope = scopes[node.parent.position] if node.parent else None
        if node in placed:
            scope = _Scope(sorted(placed[node], key=_start), scope)
        scopes.append(scope)
        if scope and node.call and node.call.span is node.span:
            decisions[node.call] = [decision(found) for found in _nearest(scope, node)]
    return decisions


def _place(run: Run) -> dict[Node, list[Node]]:
    counted = (node.call is not None and node.call.span is node.span for node in run.nodes)
    before = [0, *accumulate(counted)]

    def calls_under(node: Node) -> int:
        return before[node.position + node.size] - before[node.position]

    homes: list[Node] = []
    placed: dict[Node, list[Node]] = {}
    for node in run.nodes:
        parent = node.parent
        if parent is None:
            homes.append(node)
        else:
            wider = calls_under(parent) > calls_under(node)
            homes.append(parent if wider else homes[parent.position])
        if node.facts.kind == GUARDRAIL:
            placed.setdefault(homes[-1], []).append(node)
    return placed


def _nearest(scope: _Scope | None, call: Node) -> list[Node]:
    found: list[Node] = []
    while scope and (room := MAX_DECISIONS - len(found)):
        middle = bisect_left(scope.guardrails, _start(call), key=_start)
        first = max(0, min(middle - room // 2, len(scope.guardrails) - room))
        found += scope.guardrails[first : first + room]
        scope = scope.outer
    return sorted(found, key=_start)


def _start(node: Node) -> int:
    return node.span.start_ns
