"""Find the real calls among spans that repeat one another."""

from collections.abc import Sequence
from copy import copy

from otel_koji.dialects.circumstances import address_of
from otel_koji.dialects.facts import (
    ANSWER,
    BARE_COUNTS,
    CHAIN,
    COUNTS_DISAGREE,
    ECHO,
    EMBEDDING,
    HIDDEN_CALLS,
    LIKELY_CALL,
    LLM,
    PLUMBING,
    RAW,
    TOOL,
    Facts,
    call_kind,
)
from otel_koji.runs.candidates import find_candidates
from otel_koji.runs.doubts import POSSIBLE_DUPLICATE, USAGE_SHARED
from otel_koji.runs.merging import counts_differ, merge_facts
from otel_koji.runs.model import Call, Node
from otel_koji.runs.records import is_made_from_an_event
from otel_koji.runs.repeats import find_repeats, is_another_view
from otel_koji.runs.reported_sums import without_reported_sums
from otel_koji.runs.tree import Tree

_COUNTS = ("prompt_tokens", "completion_tokens", "cache_read_tokens", "cache_write_tokens")
# A span above more calls than this is their sum, whatever it says. It keeps the search linear.
_MAX_CALLS_BELOW = 1000
_INSTANT_NS = 1_000_000


def find_calls(tree: Tree) -> list[Call]:
    """Return each call once, by start time. Every node that records a call is pointed at it.

    A node with counts that is not a call and not plainly a sum keeps them, for the audit.
    """
    candidates = find_candidates(tree)
    repeats = find_repeats(candidates)
    # Children come before parents here, so the calls below a node are the newest in the list.
    counted: list[tuple[int, Call]] = []
    for node in reversed(candidates):
        if node in repeats:
            continue
        below = _calls_below(node, counted) if node.size > 1 else []
        node.is_explained = below is None
        if below is None or (below and _is_wrapper(tree, node, below)):
            continue
        if below and node.facts.kind == LLM and (inner := _only_call_inside(tree, node)):
            if is_another_view(node, tree.nodes[node.position + 1]):
                _absorb(inner, node)  # the client's own span knows best
                continue
            inner.facts.doubt(COUNTS_DISAGREE)
        if node.facts.role != BARE_COUNTS:
            node.call = _call_of(tree, node)
            counted.append((node.position, node.call))
    for repeat, kept in repeats.items():
        if kept.call is not None:
            _absorb(kept.call, repeat)
        elif repeat.facts.has_usage and not kept.facts.has_usage:
            _give_to_calls_below(tree, kept, repeat)
    calls = without_reported_sums([tree.nodes[position] for position, _ in reversed(counted)])
    if needless := {node for node in repeats if is_made_from_an_event(node)}:
        tree.remove_leaves(needless)  # their spans still have the events
    calls.sort(key=lambda call: (call.spans[0].start_ns, call.spans[0].span_id))
    return calls


def _call_of(tree: Tree, node: Node) -> Call:
    facts = copy(node.facts)
    call = Call([node.span], facts, extent_ns=node.extent_ns)
    if facts.kind not in (LLM, EMBEDDING, None) and node.size > 1:
        call.is_sum = True
        facts.doubt(USAGE_SHARED)
    call.is_sum |= HIDDEN_CALLS in (facts.doubts or ())
    facts.kind = EMBEDDING if facts.kind == EMBEDDING else call_kind(facts.model)
    for child in tree.children(node) if node.size > 1 else ():
        if child.facts.role == PLUMBING:
            facts.address = facts.address or address_of(child.span.attributes)
        elif child.facts.kind == TOOL and _asked_again(node, child):
            facts.doubt(HIDDEN_CALLS)
    if node.parent is not None and node.parent.facts.role == ANSWER:
        call.spans.append(node.parent.span)
    return call


def _asked_again(call: Node, tool: Node) -> bool:
    """Whether the client ran a tool and then asked the model again, all under one span.

    A second request takes a fair part of the time that the first one took.
    """
    before, after = tool.span.start_ns - call.span.start_ns, call.span.end_ns - tool.span.end_ns
    ending = call.facts.finish_reason or ("stop" if call.facts.role == LIKELY_CALL else "")
    return ending.lower() == "stop" and after * 10 >= before


def _calls_below(node: Node, counted: list[tuple[int, Call]]) -> list[Call] | None:
    """Return the calls beneath a node, or None if there are too many to look at."""
    below: list[Call] = []
    for position, call in reversed(counted):
        if position >= node.position + node.size:
            break
        if len(below) == _MAX_CALLS_BELOW:
            return None
        below.append(call)
    return below


def _is_wrapper(tree: Tree, node: Node, below: list[Call]) -> bool:
    """Whether a node only repeats the calls beneath it. If so, give them what only it knows."""
    facts = node.facts
    family = [call for call in below if call.is_embedding == (facts.kind == EMBEDDING)]
    if not family:
        return facts.kind not in (LLM, EMBEDDING) and _repeats(facts, below)
    served = [call for call in family if not call.failed or call.facts.has_usage]
    silent = [call for call in served if not call.facts.has_usage]
    repeats = _repeats(facts, served or family)
    if facts.kind in (LLM, EMBEDDING):
        ids = {None if call.facts.role == RAW else call.facts.response_id for call in family}
        if facts.response_id and None not in ids and facts.response_id not in ids:
            return False
        is_direct = any(child.facts.kind != TOOL for child in tree.children(node))
        if len(served) == 1 and is_direct and not counts_differ(facts, served[0].facts):
            repeats = True  # if one count differs, merging them adds a doubt
        if facts.has_usage and not silent and not (served and repeats):
            if is_direct and _may_be_a_sum(node, served):
                facts.doubt(POSSIBLE_DUPLICATE)
            return False
        if facts.role == LIKELY_CALL:
            facts.kind, facts.role = CHAIN, None
    elif facts.role == ECHO and not silent:
        node.is_explained = True
        return True
    elif not served:
        return not any(_triple(facts))  # else only the parent saw the attempt that succeeded
    if len(served or family) == 1 and (silent or repeats):
        _absorb((served or family)[0], node)
    elif silent:
        _share_remainder(facts, served, silent)
    node.is_explained = repeats or bool(silent)
    if silent and facts.role == ECHO:
        silent[-1].facts.doubt(COUNTS_DISAGREE)
    return True


def _may_be_a_sum(node: Node, below: Sequence[Call]) -> bool:
    """Whether a span that is taken for a call may be an agent, whose counts include its calls'."""
    output = _triple(node.facts)[1]
    return node.facts.role == LIKELY_CALL and any(
        call.span.end_ns <= node.span.end_ns and _triple(call.facts)[1] <= output for call in below
    )


def _only_call_inside(tree: Tree, node: Node) -> Call | None:
    """Return the call beneath a node, if there is nothing else. The two may be the same call."""
    child = tree.nodes[node.position + 1]
    call = child.call
    if child.size != node.size - 1 or call is None or call.failed or call.is_embedding:
        return None
    return None if node.facts.response_id and call.facts.response_id else call


def _give_to_calls_below(tree: Tree, wrapper: Node, repeat: Node) -> None:
    call = next((node.call for node in tree.subtree(wrapper) if node.call), None)
    if call is not None:
        _absorb(call, repeat)


def _triple(facts: Facts) -> tuple[int, int, int]:
    return facts.prompt_tokens or 0, facts.completion_tokens or 0, facts.cached_tokens


def _repeats(parent: Facts, calls: Sequence[Call]) -> bool:
    """Whether the parent's counts are the sum of these calls' counts, or those of one of them."""
    counts = [_triple(call.facts) for call in calls]
    own_cache = _triple(parent)[2]
    is_total_only = parent.prompt_tokens is parent.completion_tokens is None
    for prompt, completion, cache in (
        [*counts, map(sum, zip(*counts, strict=True))] if calls else ()
    ):
        if is_total_only and parent.kind not in (LLM, EMBEDDING):
            if parent.total_tokens in (None, prompt + completion):
                return True
            continue
        # Either side may have left the cache out of its input count.
        prompts = (None, prompt, prompt - cache, prompt + own_cache)
        if parent.prompt_tokens in prompts and parent.completion_tokens in (None, completion):
            return True
    return False


def _absorb(call: Call, node: Node) -> None:
    facts, other = call.facts, node.facts
    is_same_call = other.kind in (LLM, EMBEDDING) or (
        other.kind is None and other.role != BARE_COUNTS
    )
    first_token_ms = facts.time_to_first_token_ms
    merge_facts(facts, other, is_same_call=is_same_call)
    node.is_explained = True
    if not is_same_call:
        return
    start, end = call.interval_ns
    if end - start < _INSTANT_NS <= node.span.end_ns - node.span.start_ns:
        call.extent_ns = node.span.interval_ns  # the span that counts only reported it
    is_timed = node.span.end_ns - node.span.start_ns >= _INSTANT_NS
    if first_token_ms is None and other.time_to_first_token_ms is not None and is_timed:
        # It was measured from the start of the other span.
        head_start_ms = (call.interval_ns[0] - node.span.start_ns) / 1e6
        facts.time_to_first_token_ms = round(
            max(other.time_to_first_token_ms - head_start_ms, 0), 3
        )
    call.spans.append(node.span)
    node.call = call


def _share_remainder(parent: Facts, served: Sequence[Call], silent: Sequence[Call]) -> None:
    """Divide the parent's extra usage evenly among the calls that report none.

    Even shares keep a sum over requests from being priced as one long prompt.
    """
    for name in _COUNTS:
        known = sum(getattr(call.facts, name) or 0 for call in served)
        if (getattr(parent, name) or 0) > known:
            share, rest = divmod(getattr(parent, name) - known, len(silent))
            for index, call in enumerate(silent):
                setattr(call.facts, name, share + (index < rest))
    has_lookalikes = len({call.interval_ns for call in silent}) < len(silent)
    for call in silent:
        facts = call.facts
        facts.model, facts.provider = facts.model or parent.model, facts.provider or parent.provider
        if len(silent) > 1 and facts.has_usage:
            facts.doubt(USAGE_SHARED)
            if has_lookalikes:
                facts.doubt(POSSIBLE_DUPLICATE)
