"""Account for every token. What the calls of a run do not explain becomes a doubt.

The audit is the same for every producer. It looks at four kinds of evidence: numbers that look
like token counts, spans that name a model, calls that look alike, and missing cache counts.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate

from openinference.semconv.trace import SpanAttributes as OI

from otel_koji import attributes as koji
from otel_koji.dialects import read_content
from otel_koji.dialects.facts import (
    AGENT,
    CACHE_APART,
    CACHE_ASSUMED_IN,
    CACHE_UNREPORTED,
    CHAIN,
    HIDDEN_CALLS,
    LIKELY_CALL,
    LLM,
    PASSES_REPLY,
    PLUMBING,
    SPEECH,
    STEPS_UNNAMED,
    TOOL,
    UNREAD_USAGE,
    UNTRACED_CALL,
    Facts,
)
from otel_koji.dialects.model_names import is_language_model, is_speech_model
from otel_koji.dialects.producers import producer_of
from otel_koji.dialects.units import REASONING
from otel_koji.runs.candidates import overlap_test
from otel_koji.runs.doubts import NO_USAGE, PARENT_SURPLUS, POSSIBLE_DUPLICATE, USAGE_SHARED
from otel_koji.runs.duplicates import undated
from otel_koji.runs.merging import counts_agree, models_agree
from otel_koji.runs.model import Call, Node
from otel_koji.runs.tree import Tree
from otel_koji.spans.record import Span

_MS = 1_000_000
_QUICKEST_CALL_NS = 10 * _MS
_ADJACENT_NS = 250 * _MS
_MAX_MODELS = 64  # that a span's model is compared with; it keeps the audit linear
# Among more calls or tokens than this, nearly any smaller number is the sum of some of them.
_MAX_SUBSET_CALLS, _MAX_SUBSET_TOKENS = 24, 2**22


def audit(tree: Tree, calls: Sequence[Call]) -> set[str]:
    """Put a doubt on each call that needs one, and return the doubts that belong to no call."""
    _audit_caches(calls)
    if len(calls) > 1:
        _audit_lookalikes(calls)
    doubts: set[str] = set()
    if not calls and not tree.is_pipeline and any(map(_is_working_agent, tree.nodes)):
        doubts.add(UNTRACED_CALL)
    # Where calls were recognised only by their counts, a span of the same name without counts may
    # be a call too.
    like_calls = {_sort_of(call.span) for call in calls if call.facts.role == LIKELY_CALL}
    leftovers = [
        node
        for node in tree.nodes
        if (facts := node.facts).unread
        or (node.call is None and (facts.doubts or facts.model or facts.has_usage))
        or (like_calls and _sort_of(node.span) in like_calls)
    ]
    if leftovers or any(call.facts.unread for call in calls):
        ledger = _Ledger(tree, calls, like_calls)
        for call in calls:
            if call.facts.unread and not ledger.has_numbers(call.facts.unread, None):
                call.facts.doubt(UNREAD_USAGE)
        for node in leftovers:
            doubts.update(ledger.doubts_of(node) if node.call is None else ())
    return doubts


def _sort_of(span: Span) -> tuple[str, str]:
    return span.origin.scope_name, span.name


def _is_working_agent(node: Node) -> bool:
    return node.facts.kind == AGENT and not node.span.failed


def _audit_caches(calls: Sequence[Call]) -> None:
    """Doubt a call without a cache count, unless its instrumentor shows that it gives them.

    Pricing removes the doubt where the prompt is too short to cache, or a cache saves nothing.
    """
    chats = [call for call in calls if call.facts.kind == LLM and call.facts.mode != SPEECH]
    reporting: set[tuple[object, ...]] = set()
    reporting_writes: set[str] = set()
    apart: set[tuple[object, ...]] = set()
    silent = []
    for call in chats:
        facts = call.facts
        if facts.cache_read_tokens is None and facts.cache_write_tokens is None:
            silent.append(call)
        else:
            reporting.add((call.span.origin.scope_name, facts.provider, facts.mode))
        if facts.cache_write_tokens is not None:
            reporting_writes.add(call.span.origin.scope_name)
        if facts.cache_counting == CACHE_APART:
            apart.add((call.span.origin.scope_name, facts.provider))
    for call in silent:
        facts = call.facts
        is_shown = any(
            (s.origin.scope_name, facts.provider, facts.mode) in reporting for s in call.spans
        )
        if facts.has_usage and not is_shown and not _omits_zeros(call):
            facts.doubt(CACHE_UNREPORTED)
    for call in chats:
        # Claude charges more to write to its cache, and what is read must have been written.
        facts, scope = call.facts, call.span.origin.scope_name
        lacks_writes = facts.cache_read_tokens and scope not in reporting_writes
        if lacks_writes and "claude" in (facts.model or "") and not _omits_zeros(call):
            facts.doubt(CACHE_UNREPORTED)
    for call in chats if apart else ():
        facts = call.facts
        is_like_the_rest = (call.span.origin.scope_name, facts.provider) in apart
        if facts.cache_counting == CACHE_ASSUMED_IN and is_like_the_rest:
            facts.prompt_tokens = (facts.prompt_tokens or 0) + facts.cached_tokens


def _omits_zeros(call: Call) -> bool:
    return any(
        producer_of(span.origin.scope_name).omits_zeros
        # Phoenix's files have no scopes, and hold the spans of OpenInference's instrumentors.
        or (not span.origin.scope_name and OI.OPENINFERENCE_SPAN_KIND in span.attributes)
        for span in call.spans
    )


def _audit_lookalikes(calls: Sequence[Call]) -> None:
    """Doubt calls with one model and the same counts, unless ids, times or prompts part them."""
    for side in ("prompt_tokens", "completion_tokens"):
        latest: dict[int, Call] = {}
        for call in calls:
            if count := getattr(call.facts, side):
                if count in latest and _may_be_one(latest[count], call):
                    call.facts.doubt(POSSIBLE_DUPLICATE)
                latest[count] = call


def _may_be_one(first: Call, second: Call) -> bool:
    """Whether two calls that have at least one count in common may be one call recorded twice."""
    one, other = first.facts, second.facts
    ids = one.response_id, other.response_id
    scopes = {call.span.origin.scope_name for call in (first, second)}
    if (all(ids) and ids[0] != ids[1]) or scopes == {"otel_koji"} or not models_agree(one, other):
        return False
    if USAGE_SHARED in (other.doubts or ()):
        return False  # even shares make any calls alike, so these were judged by their times
    (start, end), (next_start, next_end) = first.interval_ns, second.interval_ns
    gap = next_start - end
    if not counts_agree(one, other):
        # One count is often shared by chance, but not by two instrumentors in one moment.
        return len(scopes) > 1 and gap < 0 and abs(next_end - end) <= _QUICKEST_CALL_NS
    if all(ids) and (next_end - next_start) * 2 < end - start:
        return True  # a cache that is some way off may have replayed the answer
    is_one_recorder = len(scopes) == 1 and (
        first.span.name == second.span.name
        or first.span.attributes.keys() == second.span.attributes.keys()
    )
    if not is_one_recorder or any(ids):
        return gap <= _ADJACENT_NS
    shorter, longer = sorted((end - start, next_end - next_start))
    is_near = (
        gap < 0
        or (start, end) == (next_start, next_end)
        or (gap <= _ADJACENT_NS and shorter * 4 < _QUICKEST_CALL_NS < longer / 2)
        or (gap < _QUICKEST_CALL_NS and koji.LOG in second.span.attributes and not longer)
    )
    prompts = [read_content(*call.spans).prompt for call in (first, second)] if is_near else []
    return is_near and not (all(prompts) and prompts[0] != prompts[1])


def _readings(facts: Facts) -> tuple[float, ...]:
    """Return every number by which a producer might state a call's usage."""
    prompt, completion, cache = (
        facts.prompt_tokens or 0,
        facts.completion_tokens or 0,
        facts.cached_tokens,
    )
    read, written = facts.cache_read_tokens or 0, facts.cache_write_tokens or 0
    reasoning = (facts.units or {}).get(REASONING, 0)
    inputs, outputs = (prompt, prompt - cache, prompt - read), (completion, completion - reasoning)
    totals = (given + answer for given in inputs for answer in outputs)
    return (*inputs, *outputs, *totals, read, written, cache, reasoning)


class _Ledger:
    """The counted calls of a run, arranged to answer whether they explain a span."""

    def __init__(self, tree: Tree, calls: Sequence[Call], like_calls: set[tuple[str, str]]) -> None:
        self._tree, self._calls, self._like_calls = tree, calls, like_calls
        self._counting = [n for n in tree.nodes if n.call is not None and n.call.span is n.span]
        self._positions = [node.position for node in self._counting]
        self._numbers: set[float] = set()
        self._covered: set[Node] = set()
        names = (name for call in calls for name in (call.facts.model, call.facts.request_model))
        self._models = sorted({undated(name or "") for name in names if name})[:_MAX_MODELS]
        if any(call.facts.model is None for call in calls):
            self._models = [""]  # a call that names no model may be of any
        self._overlaps = overlap_test(
            (
                *(call.interval_ns for call in calls),
                *(s.interval_ns for c in calls for s in c.spans),
            )
        )

    def doubts_of(self, node: Node) -> Iterator[str]:
        """Yield the doubts of a span that is not a model call."""
        facts, below = node.facts, self._below(node)
        # A reply that a step passes on repeats a call's, unless the run has no call at all.
        is_echo = facts.role == PASSES_REPLY and bool(self._calls)
        if facts.unread and not is_echo and not self.has_numbers(facts.unread, below):
            yield UNREAD_USAGE
        if facts.has_usage and not node.is_explained and not self._has_counts(facts, below):
            yield PARENT_SURPLUS if below else UNREAD_USAGE
        if not below and not facts.has_usage and self._may_have_asked(node):
            yield NO_USAGE
        for code in facts.doubts or ():
            if (
                code == STEPS_UNNAMED
                or (code in (HIDDEN_CALLS, UNREAD_USAGE) and not below)
                or (code == UNTRACED_CALL and not self._overlaps(node))
            ):
                yield code

    def has_numbers(self, numbers: Iterable[float], below: Sequence[Call] | None) -> bool:
        """Whether each is a count of a call, a running total, or a sum over the calls below."""
        if not self._numbers:
            self._numbers = {0, *self._counts_and_running_totals()}
        missing = set(numbers) - self._numbers
        if missing and below:
            missing.difference_update(
                map(sum, zip(*(_readings(c.facts) for c in below), strict=True))
            )
        return not missing

    def _counts_and_running_totals(self) -> Iterator[float]:
        by_end = sorted(self._calls, key=lambda call: call.span.end_ns)
        for call in by_end:
            facts = call.facts
            yield from (*_readings(facts), facts.total_tokens or 0, *(facts.estimate or ()))
            yield from (facts.units or {}).values()
        for group in (by_end, [call for call in by_end if not call.is_embedding]):
            for column in zip(*(_readings(call.facts) for call in group), strict=True):
                yield from accumulate(column)

    def _has_counts(self, facts: Facts, below: Sequence[Call]) -> bool:
        """Whether a span's own counts are those of counted calls, such as an agent's own turns."""
        stated = facts.prompt_tokens, facts.completion_tokens
        if stated == (None, None):
            return self.has_numbers([facts.total_tokens or 0], below)
        if self.has_numbers(filter(None, stated), below):
            return True
        inputs, outputs = [], []
        for call in below:
            readings, estimate = _readings(call.facts), call.facts.estimate or ()
            inputs.append((*readings[:3], *estimate[:1]))
            outputs.append((*readings[3:5], *estimate[1:]))
        return _is_sum_of_some(stated[0] or 0, inputs) and _is_sum_of_some(stated[1] or 0, outputs)

    def _may_have_asked(self, node: Node) -> bool:
        """Whether a span with no call beneath it may have made one, by its model or its name."""
        facts, span = node.facts, node.span
        if facts.kind not in (None, CHAIN, TOOL) or facts.role == PLUMBING or span.failed:
            return False
        model = undated(facts.model or "")
        is_suspect = is_language_model(model) or is_speech_model(model)
        if is_suspect and not any(model in name or name in model for name in self._models):
            return span.end_ns - span.start_ns >= _QUICKEST_CALL_NS and not self._is_covered(node)
        is_suspect = facts.kind != TOOL and (is_suspect or _sort_of(span) in self._like_calls)
        if not is_suspect or span.end_ns - span.start_ns < _QUICKEST_CALL_NS:
            return False
        return not self._is_covered(node) and not self._overlaps(node)

    def _is_covered(self, node: Node) -> bool:
        """Whether a span is beneath a call, or beneath a sum that the calls account for."""
        if not self._covered:
            for other in self._tree.nodes:
                if other.call is not None or other.is_explained or other.parent in self._covered:
                    self._covered.add(other)
        return node in self._covered

    def _below(self, node: Node) -> list[Call]:
        first = bisect_right(self._positions, node.position)
        last = bisect_right(self._positions, node.position + node.size - 1)
        return [n.call for n in self._counting[first : min(last, first + 1000)] if n.call]


def _is_sum_of_some(wanted: int, choices: Sequence[Sequence[float]]) -> bool:
    """Whether a number is a sum that takes at most one value from each group."""
    if len(choices) > _MAX_SUBSET_CALLS or wanted > _MAX_SUBSET_TOKENS:
        return wanted <= sum(map(max, choices))
    sums, mask = 1, (2 << wanted) - 1  # bit n is set if n can be reached
    for values in choices:
        before = sums
        for value in values:
            sums |= (before << int(value)) & mask if 0 < value <= wanted else 0
    return bool(sums >> wanted & 1)
