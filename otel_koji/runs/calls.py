"""Find the real calls among spans that repeat one another."""

from bisect import bisect_left
from collections.abc import Sequence
from copy import copy

from otel_koji.dialects.facts import EMBEDDING, LLM, Facts
from otel_koji.dialects.identity import is_langchain
from otel_koji.runs.model import Call, Node
from otel_koji.runs.tree import Tree

_COUNTS = ("prompt_tokens", "completion_tokens", "cache_read_tokens", "cache_write_tokens")
# A span above more calls than this is their sum, whatever it says. It keeps the search linear.
_MAX_CALLS_BELOW = 1000
_MAX_CONCURRENT_ALIKE = 256


def find_calls(tree: Tree) -> list[Call]:
    """Return each call once, by start time, and point every node that records one at it."""
    candidates = [
        node
        for node in tree.nodes
        if node.facts.kind in (LLM, EMBEDDING) or node.facts.has_usage or node.facts.cost_usd
    ]
    twins = _twins(candidates)
    if len(candidates) > 1:
        _add_twins_without_id(candidates, twins)
    # Children come before parents here, so the calls below a node are the newest in the list.
    counted: list[tuple[int, Call]] = []
    for node in reversed(candidates):
        if node in twins:
            continue
        below = _calls_below(node, counted) if node.size > 1 else []
        if below is None or (below and _is_wrapper(node, below)):
            continue
        facts = copy(node.facts)
        facts.kind = EMBEDDING if facts.kind == EMBEDDING else LLM
        node.call = Call([node.span], facts)
        counted.append((node.position, node.call))
    for twin, kept in twins.items():
        if kept.call is not None:
            _absorb(kept.call, twin)
    calls = [call for _, call in counted]
    calls.sort(key=lambda call: (call.spans[0].start_ns, call.spans[0].span_id))
    return calls


def _twins(candidates: Sequence[Node]) -> dict[Node, Node]:
    """Map each span to the one kept in its place: same response id, overlapping time."""
    by_response: dict[str, list[Node]] = {}
    for node in candidates:
        if node.facts.response_id and node.facts.kind in (LLM, EMBEDDING, None):
            by_response.setdefault(node.facts.response_id, []).append(node)
    twins = {}
    for nodes in by_response.values():
        if len(nodes) == 1:
            continue
        groups: list[list[Node]] = []
        group_end = -1
        for node in sorted(nodes, key=lambda node: node.span.interval_ns):
            start, end = node.span.interval_ns
            if start >= group_end and not (groups and start == groups[-1][-1].span.start_ns):
                groups.append([])
            groups[-1].append(node)
            group_end = max(group_end, end)
        for group in groups:
            twins.update(_spares(group))
    return twins


def _spares(group: Sequence[Node]) -> dict[Node, Node]:
    # The deepest span is the one inside the step that made the call.
    kept = max(group, key=lambda node: (not node.span.failed, node.depth, -node.position))
    return {node: kept for node in group if node is not kept}


def _add_twins_without_id(candidates: Sequence[Node], twins: dict[Node, Node]) -> None:
    """LangChain loses a stream's response id, and the client's own span is not beneath its span.

    Each such span is paired with one that lies within its time and agrees on everything else.
    """
    outers = [n for n in candidates if not n.facts.response_id and is_langchain(n.span)]
    if not outers:
        return
    paired = {*twins, *twins.values()}
    alike: dict[tuple[object, ...], list[Node]] = {}
    for node in sorted(candidates, key=lambda node: node.span.start_ns):
        if node.size == 1 and node not in paired and not is_langchain(node.span):
            alike.setdefault(_outcome(node), []).append(node)
    # Earliest end first, which leaves the most choice to the rest.
    for outer in sorted(outers, key=lambda node: node.span.end_ns):
        if outer.size > 1 or not (model := outer.facts.model):
            continue
        inners = alike.get(_outcome(outer), [])
        first = bisect_left(inners, outer.span.start_ns, key=lambda node: node.span.start_ns)
        for index, inner in enumerate(inners[first : first + _MAX_CONCURRENT_ALIKE], first):
            same_model = model in (inner.facts.model, inner.facts.request_model)
            if same_model and inner.span.end_ns <= outer.span.end_ns:
                twins.update(_spares([outer, inners.pop(index)]))
                break


def _outcome(node: Node) -> tuple[object, ...]:
    facts = node.facts
    return facts.kind, facts.prompt_tokens, facts.completion_tokens, node.span.failed


def _calls_below(node: Node, counted: list[tuple[int, Call]]) -> list[Call] | None:
    """None if there are too many to look at."""
    below: list[Call] = []
    for position, call in reversed(counted):
        if position >= node.position + node.size:
            break
        if len(below) == _MAX_CALLS_BELOW:
            return None
        below.append(call)
    return below


def _is_wrapper(node: Node, below: list[Call]) -> bool:
    """Whether `node` stands for calls below it. If so, they get what only it knows."""
    facts = node.facts
    family = [call for call in below if call.is_embedding == (facts.kind == EMBEDDING)]
    if not family:
        return facts.kind not in (LLM, EMBEDDING) and _repeats(facts, below)
    served = [call for call in family if not call.failed or call.facts.has_usage]
    silent = [call for call in served if not call.facts.has_usage]
    if facts.kind in (LLM, EMBEDDING):
        ids = {call.facts.response_id for call in family}
        if facts.response_id and None not in ids and facts.response_id not in ids:
            return False
        if facts.has_usage and not silent and not _repeats(facts, served):
            return False
    elif not served:
        return False  # only the parent saw the attempt that succeeded
    if len(served or family) == 1 and (silent or _repeats(facts, served or family)):
        _absorb((served or family)[0], node)
    elif silent:
        _assign_remainder(facts, served, silent[-1])
    return True


def _repeats(parent: Facts, calls: Sequence[Call]) -> bool:
    """Whether the parent's counts are the sum of these calls' counts, or those of one of them."""
    counts = [
        (
            call.facts.prompt_tokens or 0,
            call.facts.completion_tokens or 0,
            (call.facts.cache_read_tokens or 0) + (call.facts.cache_write_tokens or 0),
        )
        for call in calls
    ]
    own_cache = (parent.cache_read_tokens or 0) + (parent.cache_write_tokens or 0)
    for prompt, completion, cache in (
        [*counts, map(sum, zip(*counts, strict=True))] if calls else ()
    ):
        # Either side may have left the cache out of its input count.
        prompts = (None, prompt, prompt - cache, prompt + own_cache)
        if parent.prompt_tokens in prompts and parent.completion_tokens in (None, completion):
            return True
    return False


def _absorb(call: Call, node: Node) -> None:
    facts, other = call.facts, node.facts
    if facts.prompt_tokens is not None and other.prompt_tokens is not None:
        facts.prompt_tokens = max(facts.prompt_tokens, other.prompt_tokens)
    facts.fill_from(other)
    if other.kind in (LLM, EMBEDDING, None):
        call.spans.append(node.span)
        node.call = call


def _assign_remainder(parent: Facts, served: Sequence[Call], silent: Call) -> None:
    """What the parent reports beyond its calls belongs to those that report nothing."""
    for name in _COUNTS:
        known = sum(getattr(call.facts, name) or 0 for call in served)
        if (getattr(parent, name) or 0) > known:
            setattr(silent.facts, name, getattr(parent, name) - known)
