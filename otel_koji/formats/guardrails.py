"""Turn guardrail spans into policy decisions, and find the calls that each one applies to."""

from bisect import bisect_left
from itertools import accumulate
from typing import NamedTuple

from otel_koji.dialects.facts import GUARDRAIL, amount, text
from otel_koji.formats import Row
from otel_koji.runs.inference import step_name
from otel_koji.runs.model import Call, Node, Run

# The most decisions listed for one call. Without a limit, a long loop of checks and calls gives
# output of quadratic size.
MAX_DECISIONS = 32
_VERDICTS = dict.fromkeys(("pass", "passed", "allow", "allowed", "true"), True) | dict.fromkeys(
    ("fail", "failed", "block", "blocked", "deny", "denied", "false"), False
)


class _Scope(NamedTuple):
    """The guardrails that apply under one span, linked to those that apply further up."""

    guardrails: list[Node]  # by start time
    outer: "_Scope | None"


def decision(guardrail: Node) -> Row:
    """Return a guardrail span as a policy decision: its name, verdict and score."""
    attributes = guardrail.span.attributes
    result = attributes.get("guardrail.result")
    return {
        "policy": text(attributes, "guardrail.name") or step_name(guardrail),
        "passed": False if guardrail.span.failed else _VERDICTS.get(str(result).lower()),
        "score": amount(attributes, "guardrail.score"),
        "span_id": guardrail.span.span_id,
    }


def decisions_by_call(run: Run) -> dict[Call, list[Row]]:
    """Return the policy decisions that apply to each call.

    A guardrail applies to the calls under its nearest ancestor that has any calls other than the
    guardrail's own.
    """
    by_ancestor = _guardrails_by_ancestor(run)
    scopes: list[_Scope | None] = []
    decisions = {}
    for node in run.nodes if by_ancestor else ():
        scope = scopes[node.parent.position] if node.parent else None
        if node in by_ancestor:
            scope = _Scope(sorted(by_ancestor[node], key=_start), scope)
        scopes.append(scope)
        if scope and node.call and node.call.span is node.span:
            decisions[node.call] = [decision(found) for found in _nearest(scope, node)]
    return decisions


def _guardrails_by_ancestor(run: Run) -> dict[Node, list[Node]]:
    """Group the guardrails by the ancestor span whose calls they apply to."""
    counted = (node.call is not None and node.call.span is node.span for node in run.nodes)
    before = [0, *accumulate(counted)]

    def calls_under(node: Node) -> int:
        return before[node.position + node.size] - before[node.position]

    ancestors: list[Node] = []
    by_ancestor: dict[Node, list[Node]] = {}
    for node in run.nodes:
        parent = node.parent
        if parent is None:
            ancestors.append(node)
        else:
            wider = calls_under(parent) > calls_under(node)
            ancestors.append(parent if wider else ancestors[parent.position])
        if node.facts.kind == GUARDRAIL:
            by_ancestor.setdefault(ancestors[-1], []).append(node)
    return by_ancestor


def _nearest(scope: _Scope | None, call: Node) -> list[Node]:
    """Return up to MAX_DECISIONS guardrails, preferring inner scopes and nearby start times."""
    found: list[Node] = []
    while scope and (room := MAX_DECISIONS - len(found)):
        middle = bisect_left(scope.guardrails, _start(call), key=_start)
        first = max(0, min(middle - room // 2, len(scope.guardrails) - room))
        found += scope.guardrails[first : first + room]
        scope = scope.outer
    return sorted(found, key=_start)


def _start(node: Node) -> int:
    return node.span.start_ns
