"""Find the real calls among spans that repeat one another, and doubt what is left over."""

from bisect import bisect_right
from collections.abc import Sequence
from copy import copy
from itertools import accumulate

from otel_koji.dialects.circumstances import address_of
from otel_koji.dialects.facts import (
    AGENT,
    ANSWER,
    CACHE_UNPROVEN,
    CACHE_UNREPORTED,
    COUNTS_DISAGREE,
    ECHO,
    EMBEDDING,
    HIDDEN_CALLS,
    LLM,
    PLUMBING,
    RAW,
    STEPS_UNNAMED,
    TOOL,
    UNREAD_USAGE,
    UNTRACED_CALL,
    Facts,
)
from otel_koji.dialects.units import REASONING
from otel_koji.runs.doubts import PARENT_SURPLUS, USAGE_SHARED
from otel_koji.runs.model import Call, Node
from otel_koji.runs.tree import Tree
from otel_koji.runs.twins import find_twins, is_another_view

_COUNTS = ("prompt_tokens", "completion_tokens", "cache_read_tokens", "cache_write_tokens")
# A span above more calls than this is their sum, whatever it says. It keeps the search linear.
_MAX_CALLS_BELOW = 1000


def find_calls(tree: Tree) -> tuple[list[Call], set[str]]:
    """Each call once, by start time, and the doubts that belong to none of them.

    Every node that records a call is pointed at it.
    """
    candidates = [
        node
        for node in tree.nodes
        if node.facts.kind in (LLM, EMBEDDING) or node.facts.has_usage or node.facts.cost_usd
    ]
    twins = find_twins(candidates)
    # Children come before parents here, so the calls below a node are the newest in the list.
    counted: list[tuple[int, Call]] = []
    in_surplus: list[Node] = []
    for node in reversed(candidates):
        if node in twins:
            continue
        below = _calls_below(node, counted) if node.size > 1 else []
        if below is None or (below and _is_wrapper(node, below, in_surplus)):
            continue
        if below and node.facts.kind == LLM and (inner := _only_call_inside(tree, node)):
            if is_another_view(node, tree.nodes[node.position + 1]):
                _absorb(inner, node)  # the client's own span knows best
                continue
            inner.facts.doubt(COUNTS_DISAGREE)
        node.call = _call_of(tree, node)
        counted.append((node.position, node.call))
    for twin, kept in twins.items():
        if kept.call is not None:
            _absorb(kept.call, twin)
        elif twin.facts.has_usage and not kept.facts.has_usage:
            _give_to_calls_below(tree, kept, twin)
    calls = [call for _, call in counted]
    calls.sort(key=lambda call: (call.spans[0].start_ns, call.spans[0].span_id))
    _doubt_a_cache_that_none_reports(calls)
    doubts = _span_doubts(tree, calls)
    if not calls and not tree.root_id and any(map(_is_working_agent, tree.nodes)):
        doubts.add(UNTRACED_CALL)
    if in_surplus and not _are_running_totals(in_surplus, calls):
        doubts.add(PARENT_SURPLUS)
    return calls, doubts


def _is_working_agent(node: Node) -> bool:
    return node.facts.kind == AGENT and not node.span.failed


def _call_of(tree: Tree, node: Node) -> Call:
    facts = copy(node.facts)
    call = Call([node.span], facts, extent_ns=node.extent_ns)
    if facts.kind not in (LLM, EMBEDDING, None) and node.size > 1:
        call.is_sum = True
        facts.doubt(USAGE_SHARED)
    call.is_sum |= HIDDEN_CALLS in (facts.doubts or ())
    facts.kind = EMBEDDING if facts.kind == EMBEDDING else LLM
    for child in tree.children(node) if node.size > 1 else ():
        if child.facts.role == PLUMBING:
            facts.address = facts.address or address_of(child.span.attributes)
        elif child.facts.kind == TOOL and (facts.finish_reason or "").lower() == "stop":
            facts.doubt(HIDDEN_CALLS)  # the client ran the tool, and asked the model again
    if node.parent is not None and node.parent.facts.role == ANSWER:
        call.spans.append(node.parent.span)
    return call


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


def _is_wrapper(node: Node, below: list[Call], in_surplus: list[Node]) -> bool:
    """Whether `node` stands for calls below it. If so, they get what only it knows."""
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
        if facts.has_usage and not silent and not (served and repeats):
            return False
    elif facts.role == ECHO and not silent:
        return True
    elif not served:
        return False  # only the parent saw the attempt that succeeded
    if len(served or family) == 1 and (silent or repeats):
        _absorb((served or family)[0], node)
    elif silent:
        _share_remainder(facts, served, silent)
    elif not repeats and _exceeds(facts, below):
        in_surplus.append(node)
    if silent and facts.role == ECHO:
        silent[-1].facts.doubt(COUNTS_DISAGREE)
    return True


def _only_call_inside(tree: Tree, node: Node) -> Call | None:
    """With nothing beneath it but one other call, it may be that call with other counts."""
    child = tree.nodes[node.position + 1]
    call = child.call
    if child.size != node.size - 1 or call is None or call.failed or call.is_embedding:
        return None
    return None if node.facts.response_id and call.facts.response_id else call


def _give_to_calls_below(tree: Tree, wrapper: Node, twin: Node) -> None:
    call = next((node.call for node in tree.subtree(wrapper) if node.call), None)
    if call is not None:
        _absorb(call, twin)


def _triple(facts: Facts) -> tuple[int, int, int]:
    cache = (facts.cache_read_tokens or 0) + (facts.cache_write_tokens or 0)
    return facts.prompt_tokens or 0, facts.completion_tokens or 0, cache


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


def _exceeds(parent: Facts, calls: Sequence[Call]) -> bool:
    prompt, completion, _ = map(sum, zip(*(_triple(call.facts) for call in calls), strict=True))
    if parent.prompt_tokens is parent.completion_tokens is None:
        return (parent.total_tokens or 0) > prompt + completion
    return (parent.prompt_tokens or 0) > prompt or (parent.completion_tokens or 0) > completion


def _are_running_totals(parents: Sequence[Node], calls: Sequence[Call]) -> bool:
    """Whether each of these reports all that the run had used by its end, as delegates may."""
    chats = sorted((c for c in calls if not c.is_embedding), key=lambda call: call.span.end_ns)
    ends = [call.span.end_ns for call in chats]
    used = [0, *accumulate(call.facts.prompt_tokens or 0 for call in chats)]
    return all(
        node.facts.prompt_tokens == used[bisect_right(ends, node.span.end_ns + 1_000_000)]
        for node in parents
    )


def _absorb(call: Call, node: Node) -> None:
    facts, other = call.facts, node.facts
    is_twin = other.kind in (LLM, EMBEDDING, None)
    if facts.prompt_tokens is not None and other.prompt_tokens is not None:
        # Whichever has the cache knows the whole input.
        facts.prompt_tokens = max(facts.prompt_tokens, other.prompt_tokens)
    reasoning = (other.units or {}).get(REASONING)
    if reasoning and (facts.completion_tokens or 0) + reasoning == other.completion_tokens:
        facts.completion_tokens = other.completion_tokens
    if is_twin and facts.model == facts.request_model and other.model != other.request_model:
        facts.model = other.model  # the dated one
    for name in _COUNTS[2:]:
        if getattr(other, name) and not getattr(facts, name):
            setattr(facts, name, getattr(other, name))
    doubts, first_token_ms = facts.doubts, facts.time_to_first_token_ms
    facts.fill_from(other)
    if not is_twin:
        facts.doubts, facts.time_to_first_token_ms = doubts, first_token_ms
        return
    if other.units:
        facts.units = other.units | (facts.units or {})
    if first_token_ms is None and other.time_to_first_token_ms is not None:
        # It was measured from the start of the other span.
        head_start_ms = (call.span.start_ns - node.span.start_ns) / 1e6
        facts.time_to_first_token_ms = round(
            max(other.time_to_first_token_ms - head_start_ms, 0), 3
        )
    call.spans.append(node.span)
    node.call = call


def _share_remainder(parent: Facts, served: Sequence[Call], silent: Sequence[Call]) -> None:
    """What the parent reports beyond its calls belongs to those that report nothing.

    Even shares keep a sum over requests from being priced as one long prompt.
    """
    for name in _COUNTS:
        known = sum(getattr(call.facts, name) or 0 for call in served)
        if (getattr(parent, name) or 0) > known:
            share, rest = divmod(getattr(parent, name) - known, len(silent))
            for index, call in enumerate(silent):
                setattr(call.facts, name, share + (index < rest))
    for call in silent:
        facts = call.facts
        facts.model, facts.provider = facts.model or parent.model, facts.provider or parent.provider
        if len(silent) > 1 and facts.has_usage:
            facts.doubt(USAGE_SHARED)


def _doubt_a_cache_that_none_reports(calls: Sequence[Call]) -> None:
    unproven = [c.facts for c in calls if c.facts.doubts and CACHE_UNPROVEN in c.facts.doubts]
    if unproven and not any(_triple(c.facts)[2] or c.facts.cache_read_tokens == 0 for c in calls):
        for facts in unproven:
            facts.doubt(CACHE_UNREPORTED)


def _span_doubts(tree: Tree, calls: Sequence[Call]) -> set[str]:
    """Those of spans that are no call. Unread numbers above a call are taken for its echo."""
    doubts: set[str] = set()
    doubted = [node for node in tree.nodes if node.facts.doubts and node.call is None]
    if not doubted:
        return doubts
    calls_before = [0, *accumulate(node.call is not None for node in tree.nodes)]
    times = sorted(span.interval_ns for call in calls for span in call.spans)
    busy_until = [0, *accumulate((end for _, end in times), max)]
    for node in doubted:
        has_calls = calls_before[node.position + node.size] > calls_before[node.position]
        start, end = node.span.interval_ns
        overlaps_a_call = busy_until[bisect_right(times, (end, 0))] >= start
        applies = {
            STEPS_UNNAMED: True,
            UNREAD_USAGE: not has_calls,
            HIDDEN_CALLS: not has_calls,
            UNTRACED_CALL: not overlaps_a_call,
        }
        doubts.update(code for code in node.facts.doubts or () if applies.get(code))
    return doubts
