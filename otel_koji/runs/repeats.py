"""Find spans that record the same call as another, without one being the other's parent."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import accumulate

from otel_koji import attributes as koji
from otel_koji.dialects.facts import BARE_COUNTS, EMBEDDING, LLM, STREAM_END
from otel_koji.runs.duplicates import INSTANT_MS, LOG_SLACK_MS, SHORTEST_UNIQUE_ID, is_replay
from otel_koji.runs.merging import counts_agree, counts_differ, models_agree
from otel_koji.runs.model import Node

_MS = 1_000_000
_MAX_COMPARED = 256  # for one span; it keeps the search linear
# A call without counts takes those of a report that follows it within this time.
_REPORT_DELAY_NS = 250 * _MS

Repeats = dict[Node, Node]


def find_repeats(candidates: Sequence[Node]) -> Repeats:
    """Map each repeating span to the one that counts in its place."""
    if len(candidates) < 2:
        return {}
    _forget_ids_of_sums(candidates)
    repeats = _by_response_id(candidates)
    _add_nested_in_time(candidates, repeats)
    if any(node.facts.role == STREAM_END for node in candidates):
        _add_stream_ends(candidates, repeats)
    _add_reports(candidates, repeats)
    for node, kept in repeats.items():
        while kept in repeats:
            kept = repeats[node] = repeats[kept]
    return repeats


def is_report(node: Node) -> bool:
    """Whether a node only tells of a call: a log record, an event, or a span of no length."""
    span = node.span
    if koji.LOG in span.attributes:
        return True
    is_instant = node.size == 1 and 0 <= span.end_ns - span.start_ns < INSTANT_MS * _MS
    return is_instant and node.facts.has_usage and span.origin.scope_name != "otel_koji"


def is_related(one: Node, other: Node) -> bool:
    """Whether one node is an ancestor of the other."""
    upper, lower = (one, other) if one.position <= other.position else (other, one)
    return lower.position < upper.position + upper.size


def is_another_view(one: Node, other: Node) -> bool:
    """Whether two nodes come from different instrumentors and name the same model."""
    is_named = bool(one.facts.model and other.facts.model)
    is_another = one.span.origin.scope_name != other.span.origin.scope_name
    return is_named and is_another and models_agree(one.facts, other.facts)


def _forget_ids_of_sums(candidates: Sequence[Node]) -> None:
    """Remove the response id of a span whose counts are the sum of several calls beneath it.

    Such a wrapper has an id of its own or that of its last call, and neither identifies a call.
    """
    wrappers = [node for node in candidates if node.size > 2 and node.facts.response_id]
    if not wrappers:
        return
    counted = [node for node in candidates if node.facts.prompt_tokens]
    innermost = [
        node
        for node, following in zip(counted, [*counted[1:], None], strict=False)
        if following is None or not is_related(node, following)
    ]
    positions = [node.position for node in innermost]
    inputs = [0, *accumulate(node.facts.prompt_tokens or 0 for node in innermost)]
    outputs = [0, *accumulate(node.facts.completion_tokens or 0 for node in innermost)]
    for node in wrappers:
        first, last = (bisect_left(positions, node.position + n) for n in (1, node.size))
        total = inputs[last] - inputs[first], outputs[last] - outputs[first]
        if last - first > 1 and total == (node.facts.prompt_tokens, node.facts.completion_tokens):
            node.facts.response_id = None


def _by_response_id(candidates: Sequence[Node]) -> Repeats:
    """Find repeats by response id: spans that overlap in time, and answers replayed by a cache."""
    by_response: dict[str, list[Node]] = {}
    for node in candidates:
        if node.facts.response_id and node.facts.kind in (LLM, EMBEDDING, None):
            by_response.setdefault(node.facts.response_id, []).append(node)
    repeats: Repeats = {}
    for response_id, nodes in by_response.items():
        if len(nodes) == 1:
            continue
        groups: list[list[Node]] = []
        for node in sorted(nodes, key=lambda node: node.span.interval_ns):
            fitting = (g for g in groups[::-1][:8] if _fits(node, g, response_id))
            if (group := next(fitting, None)) is None:
                groups.append([node])
            elif _overlaps(node, group):
                group.append(node)
            else:
                repeats[node] = group[0]
        for group in groups:
            repeats.update(_all_but_one(group))
    return repeats


def _fits(node: Node, group: list[Node], response_id: str) -> bool:
    first = group[0]
    if not _overlaps(node, group):
        times = ((n.span.end_ns - n.span.start_ns) / _MS for n in (node, first))
        return counts_agree(node.facts, first.facts) and is_replay(*times)
    if len(response_id) < SHORTEST_UNIQUE_ID and not is_related(node, first):
        return counts_agree(node.facts, first.facts) and models_agree(node.facts, first.facts)
    return is_related(node, first) or not counts_differ(node.facts, first.facts)


def _overlaps(node: Node, earlier: list[Node]) -> bool:
    start = node.span.interval_ns[0]
    near = (earlier[0], *earlier[-8:])
    return any(start < n.span.end_ns or start == n.span.start_ns for n in near)


def _all_but_one(group: Sequence[Node]) -> Repeats:
    # The deepest span is the one inside the step that made the call.
    kept = max(
        group,
        key=lambda n: (not n.span.failed, koji.LOG not in n.span.attributes, n.depth, -n.position),
    )
    return {node: kept for node in group if node is not kept}


def _add_nested_in_time(candidates: Sequence[Node], repeats: Repeats) -> None:
    """Find repeats that have no response id and are not parent and child.

    Each span is paired with another scope's that lies within its time and agrees with it.
    """
    scope = candidates[0].span.origin.scope_name
    if all(node.span.origin.scope_name == scope for node in candidates):
        return
    paired = {*repeats, *repeats.values()}
    free = [n for n in candidates if n.facts.kind in (LLM, EMBEDDING) and n not in paired]
    alike: dict[tuple[object, ...], list[Node]] = {}
    for node in sorted(free, key=lambda node: node.span.start_ns):
        alike.setdefault(_outcome(node), []).append(node)
    # Earliest end first, which leaves the most choice to the rest.
    for outer in sorted(free, key=lambda node: node.span.end_ns):
        if outer in paired:
            continue
        inners = alike[_outcome(outer)]
        first = bisect_left(inners, outer.span.start_ns, key=lambda node: node.span.start_ns)
        last = bisect_right(inners, outer.span.end_ns, key=lambda node: node.span.start_ns)
        for inner in inners[first : min(last, first + _MAX_COMPARED)]:
            if inner not in paired and _is_inside(inner, outer):
                paired.update((outer, inner))
                repeats.update(_all_but_one([outer, inner]))
                break


def _outcome(node: Node) -> tuple[object, ...]:
    return node.facts.kind, node.facts.has_usage, node.span.failed


def _is_inside(inner: Node, outer: Node) -> bool:
    return (
        inner.span.end_ns <= outer.span.end_ns
        and not (inner.facts.response_id and outer.facts.response_id)
        and not is_related(inner, outer)
        and counts_agree(inner.facts, outer.facts)
        and is_another_view(outer, inner)
    )


def _add_stream_ends(candidates: Sequence[Node], repeats: Repeats) -> None:
    """Pair each span that ends a stream with the request that ended as the stream began."""
    waiting: dict[tuple[Node | None, str | None], list[Node]] = {}
    for node in candidates:
        requests = waiting.setdefault((node.parent, node.facts.request_model), [])
        if node.facts.role != STREAM_END:
            if not node.facts.has_usage and not node.span.failed and node not in repeats:
                requests.append(node)
        elif requests and node not in repeats:
            began = node.span.start_ns - (node.facts.stream_ms or 0) * _MS
            gaps = [abs(other.span.end_ns - began) for other in requests[-_MAX_COMPARED:]]
            request = requests.pop(gaps.index(min(gaps)) - len(gaps))
            _extend(request, node)
            repeats[node] = request


def _add_reports(candidates: Sequence[Node], repeats: Repeats) -> None:
    """Pair each report with the call that it tells of: the nearest in time that fits it."""
    reports = {node for node in candidates if node not in repeats and is_report(node)}
    if not reports:
        return
    calls = [n for n in candidates if n.facts.kind in (LLM, EMBEDDING, None) and n not in repeats]
    calls.sort(key=lambda node: (node.span.start_ns, node.position))
    starts = [node.span.start_ns for node in calls]
    told: set[tuple[Node, str]] = set()  # a call has one report of each name
    # The shortest first, so that of two reports the one that knows the call's length is kept.
    for report in sorted(reports, key=lambda n: (n.span.end_ns - n.span.start_ns, -n.position)):
        stop = bisect_right(starts, report.span.end_ns + _REPORT_DELAY_NS)
        fitting = [
            (not call.facts.has_usage, abs(call.span.end_ns - report.span.end_ns), index)
            for index in range(max(stop - _MAX_COMPARED // 8, 0), stop)
            if (call := calls[index]) not in repeats
            and (call, report.span.name) not in told
            and not is_related(call, report)
            and _tells_of(report, call, call in reports)
        ]
        if fitting:
            call = repeats[report] = calls[min(fitting)[2]]
            told.add((call, report.span.name))
            if call in reports and not call.facts.has_usage:
                _extend(call, report)


def _tells_of(report: Node, call: Node, is_also_a_report: bool) -> bool:
    told, facts = report.facts, call.facts
    if (told.response_id and facts.response_id) or not models_agree(told, facts):
        is_same = bool(told.response_id) and told.response_id == facts.response_id
        return (
            is_same
            and counts_agree(told, facts)
            and (is_also_a_report or koji.LOG in report.span.attributes)
        )
    start, end = call.span.interval_ns
    delay = report.span.end_ns - end
    is_namesake = report.span.name == call.span.name
    if not facts.has_usage or not told.has_usage:
        if is_namesake or report.span.failed != call.span.failed or facts.kind is None:
            return False
        if is_also_a_report:  # a request's record, which comes when its stream begins
            return told.has_usage and delay >= 0
        return start <= report.span.end_ns and delay <= _REPORT_DELAY_NS
    if delay > LOG_SLACK_MS * _MS or not counts_agree(told, facts):
        return False
    if is_also_a_report:
        is_record = koji.LOG in report.span.attributes or told.role == BARE_COUNTS
        return not is_namesake and is_record and -delay <= LOG_SLACK_MS * _MS
    # A span like the call's own may be a second call, answered from a cache. The audit doubts it.
    is_alike = is_namesake or report.span.attributes.keys() == call.span.attributes.keys()
    return koji.LOG in report.span.attributes or not is_alike


def _extend(request: Node, ending: Node) -> None:
    start, end = request.span.interval_ns
    request.extent_ns = start, max(end, ending.span.end_ns)
