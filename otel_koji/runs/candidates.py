"""Choose the spans that may be calls, by what lies around them in the tree."""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import accumulate

from otel_koji.dialects.facts import (
    BARE_COUNTS,
    CHAIN,
    EMBEDDING,
    LIKELY_CALL,
    LLM,
    PLUMBING,
    call_kind,
)
from otel_koji.runs.model import Node
from otel_koji.runs.tree import Tree

# A span of a stream's chunk lasts under a millisecond, or under this part of its call.
_CHUNK_NS, _CHUNK_PART = 1_000_000, 0.02


def find_candidates(tree: Tree) -> list[Node]:
    """Return the spans that are said to be calls, look like calls, or have counts or a cost."""
    found = [
        node
        for node in tree.nodes
        if node.facts.kind in (LLM, EMBEDDING) or node.facts.has_usage or node.facts.cost_usd
    ]
    if all(node.facts.model and node.facts.has_usage for node in found):
        return found
    for node in found:
        if _is_a_chunk(node):
            node.facts.kind, node.facts.role = None, PLUMBING
    _inherit_models(tree, [n for n in found if n.facts.has_usage and not n.facts.model])
    _drop_parts_of_calls(tree, found)
    return [
        n
        for n in found
        if n.facts.kind in (LLM, EMBEDDING) or n.facts.has_usage or n.facts.cost_usd
    ]


def overlap_test(intervals: Iterable[tuple[int, int]]) -> Callable[[Node], bool]:
    """Return a test of whether a node's time overlaps any of these."""
    times = sorted(intervals)
    busy_until = [0, *accumulate((end for _, end in times), max)]

    def overlaps(node: Node) -> bool:
        start, end = node.span.interval_ns
        return busy_until[bisect_right(times, (end, 0))] >= max(start, 1)

    return overlaps


def _is_a_chunk(node: Node) -> bool:
    facts, parent = node.facts, node.parent
    if parent is None or parent.facts.kind != LLM or node.size > 1:
        return False
    if facts.model or facts.has_usage or facts.response_id or facts.cost_usd:
        return False
    length, whole = (n.span.end_ns - n.span.start_ns for n in (node, parent))
    return length < max(_CHUNK_NS, whole * _CHUNK_PART)


def _inherit_models(tree: Tree, unnamed: list[Node]) -> None:
    """Give each span with counts the model of its nearest ancestor that names one.

    If it is the only such span there, that ancestor's start is the call's too: its own span may
    cover no more than the reading of the last chunk.
    """
    if not unnamed:
        return
    namer: dict[Node | None, Node | None] = {None: None}
    for node in tree.nodes:
        namer[node] = node if node.facts.model else namer[node.parent]
    counts_before = [0, *accumulate(node.facts.has_usage for node in tree.nodes)]
    heirs = [
        (node, above)
        for node in unnamed
        if (above := namer[node]) is not None
        and node.facts.kind in (LLM, EMBEDDING, None)
        and counts_before[node.position + node.size] - counts_before[node.position] == 1
        and node.facts.kind in (None, above.facts.kind, call_kind(above.facts.model))
    ]
    shared = Counter(above for _, above in heirs)
    for node, above in heirs:
        facts, named = node.facts, above.facts
        facts.model, facts.request_model = named.model, named.request_model
        facts.provider = facts.provider or named.provider
        if facts.kind is None and facts.role in (None, BARE_COUNTS):
            facts.kind, facts.role = call_kind(facts.model), LIKELY_CALL
            if shared[above] == 1 and named.kind is None and above.parent is not None:
                start, end = node.span.interval_ns
                node.extent_ns = min(start, above.span.interval_ns[0]), end
                facts.step = facts.step or f"chat {named.model}"


def _drop_parts_of_calls(tree: Tree, found: list[Node]) -> None:
    """A span that only names a model is no call if another span records that call."""
    unsure = [n for n in found if n.facts.role == LIKELY_CALL and not n.facts.has_usage]
    if not unsure:
        return
    calls = {n for n in found if n.facts.kind in (LLM, EMBEDDING)}
    sure = calls.difference(unsure)
    overlaps = overlap_test(node.extent_ns for node in sure if node.extent_ns)
    calls_before = [0, *accumulate(node in calls for node in tree.nodes)]
    inside_a_call: set[Node] = set()
    for node in tree.nodes:
        parent = node.parent
        if (
            parent is not None
            and (parent in sure or parent in inside_a_call)
            and node.facts.kind in (LLM, EMBEDDING, None)
        ):
            inside_a_call.add(node)
    for node in unsure:
        has_a_call = calls_before[node.position + node.size] - calls_before[node.position] > 1
        if has_a_call or node in inside_a_call or overlaps(node):
            node.facts.kind, node.facts.role = CHAIN if has_a_call else None, None
