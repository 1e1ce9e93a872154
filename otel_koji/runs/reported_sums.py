"""Tell a report of what was used so far from a report of one more call."""

from bisect import bisect_left
from collections.abc import Sequence
from typing import cast

from otel_koji import attributes as koji
from otel_koji.dialects.facts import LIKELY_CALL, PLUMBING, Facts
from otel_koji.runs.doubts import POSSIBLE_DUPLICATE
from otel_koji.runs.model import Call, Node
from otel_koji.runs.repeats import is_report

_MAX_CALLS_BESIDE = 1000  # under one parent; it keeps the search linear
_CLOSING_NS = 5_000_000  # a span reports its sum within this time of its end

_Sum = tuple[int, int]  # input and output


def without_reported_sums(counted: Sequence[Node]) -> list[Call]:
    """Return the calls of these nodes, which are in the tree's order, less those that are sums."""
    if len(counted) > 1 and (reports := {node for node in counted if is_report(node)}):
        for node in _sums_of_parents(counted, reports):
            _discount(node)
    if len(counted) > 2 and (reports := set(filter(_may_be_a_total, counted))):
        for node in _running_totals([node for node in counted if node.call], reports):
            _discount(node)
    return [node.call for node in counted if node.call is not None]


def _may_be_a_total(node: Node) -> bool:
    """Whether a node is a report, or a span that has counts and does not say that it is a call."""
    return is_report(node) or (node.size == 1 and node.facts.role == LIKELY_CALL)


def _sums_of_parents(counted: Sequence[Node], reports: set[Node]) -> list[Node]:
    """Return the reports that equal the sum of the calls beside them. Doubt larger ones."""
    only_report: dict[Node | None, Node | None] = {}
    for node in counted:
        if node in reports:
            only_report[node.parent] = None if node.parent in only_report else node
    positions = [node.position for node in counted]
    sums: list[Node] = []
    found: set[Node] = set()
    pairs = [(parent, node) for parent, node in only_report.items() if parent and node]
    for parent, report in sorted(pairs, key=lambda pair: -pair[0].depth):
        first, last = (bisect_left(positions, parent.position + n) for n in (1, parent.size))
        beside = counted[first : min(last, first + _MAX_CALLS_BESIDE)]
        others = [node for node in beside if node is not report and node not in found]
        total, own = tuple(map(sum, zip(*map(_counts, others), strict=True))), _counts(report)
        facts = cast(Call, report.call).facts
        if not others or not own[0] or facts.response_id:
            continue
        is_closing = abs(parent.span.end_ns - report.span.end_ns) <= _CLOSING_NS
        if total == own and not any(_is_like(report, other) for other in others):
            sums.append(report)
            found.add(report)
        elif is_closing and own[0] > total[0] and own[1] > total[1]:
            facts.doubt(POSSIBLE_DUPLICATE)
    return sums


def _is_like(report: Node, call: Node) -> bool:
    """Whether a report looks like a call beside it, and so is one more call and not their sum."""
    ours, theirs = report.span, call.span
    if koji.LOG in ours.attributes:
        return ours.name == theirs.name and report.parent is call.parent
    is_alike = ours.name == theirs.name or ours.attributes.keys() == theirs.attributes.keys()
    return is_alike and ours.origin.scope_name == theirs.origin.scope_name


def _running_totals(counted: Sequence[Node], reports: set[Node]) -> list[Node]:
    """Return the reports that equal all that the run, one model or one parent had used by then.

    A report with the name of an earlier call is one more like it, whatever its counts.
    """
    used: dict[object, tuple[int, _Sum]] = {}  # with the number of calls
    names: set[str] = set()
    sums = []
    for node in sorted(counted, key=lambda node: (node.span.end_ns, node.position)):
        if not (own := _counts(node))[0]:
            continue
        groups = {"", cast(Call, node.call).facts.model, node.parent}
        so_far = {group: used.get(group, (0, (0, 0))) for group in groups}
        is_a_total = any(number > 1 and total == own for number, total in so_far.values())
        if is_a_total and node in reports and node.span.name not in names:
            sums.append(node)
        else:
            names.add(node.span.name)
            used |= {g: (n + 1, (s[0] + own[0], s[1] + own[1])) for g, (n, s) in so_far.items()}
    return sums


def _counts(node: Node) -> _Sum:
    call = cast(Call, node.call)
    if call.is_embedding:
        return 0, 0
    return call.facts.prompt_tokens or 0, call.facts.completion_tokens or 0


def _discount(node: Node) -> None:
    node.call, node.facts = None, Facts(role=PLUMBING)
