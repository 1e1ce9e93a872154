"""Tell whether calls in two different runs are one call that was recorded twice.

Each run keeps its own copy. Sums over runs count only one of them.
"""

import re
import zlib
from collections import OrderedDict
from typing import NamedTuple

from otel_koji import attributes as koji
from otel_koji.runs.model import Call, Run

# How a call was recorded. Of two copies with one input count, the lower number counts.
IN_A_TREE, ALONE, IN_A_LOG = range(3)
# Two instrumentors read the clock a little apart. A log record is written after its call, and
# may not say when that began.
SPAN_SLACK_MS, LOG_SLACK_MS = 50, 2000
# No model answers this quickly, or twenty times quicker than it did before; a cache does.
_REPLAY_MS, _REPLAY_RATIO = 20, 20
# `SeenCalls` keeps this many ids and keys, in some 30 MB, and this many calls under each.
_MAX_REMEMBERED, _MAX_ALIKE = 50_000, 64
# Some servers draw short response ids from a few hundred values.
SHORTEST_UNIQUE_ID = 16
INSTANT_MS = 2  # a span this short made no request, and only reports one
_TELLING_OUTPUT = 16  # shorter answers, such as labels, are often of one length
_DATE_SUFFIX = re.compile(r"[-@]\d{4}-?\d\d-?\d\d$")


class Sighting(NamedTuple):
    """The fields by which two calls are compared. Each fits a column of a store."""

    response_id: str | None
    key: int  # a 32-bit digest of its service, model and counts; 0 for a call without counts
    scope: int  # a 32-bit digest of its instrumentation scope, and of a log record's name
    recorded: int  # IN_A_TREE, ALONE or IN_A_LOG
    started_ms: int
    duration_ms: int
    prompt_tokens: int | None
    completion_tokens: int | None


class _Seen(NamedTuple):
    call: Sighting
    copied_by: set[tuple[int, int]]  # the `scope` and `recorded` of each duplicate found


def sighting(run: Run, call: Call) -> Sighting:
    facts, span = call.facts, call.span
    start, end = call.interval_ns
    key = 0
    if facts.prompt_tokens:
        service, model = span.origin.resource.get("service.name"), undated(facts.model or "")
        # Instrumentors differ on whether the input includes the cache, so it is left out of the
        # key wherever the output is telling enough.
        output = facts.completion_tokens or 0
        key = _digest(
            f"{service} {model} {output} {facts.prompt_tokens * (output < _TELLING_OUTPUT)}"
        )
    if run.is_from_logs:
        recorded = IN_A_LOG
    else:
        is_root = run.nodes[0].call is call and run.nodes[0].is_root
        recorded = ALONE if is_root or koji.LOG in span.attributes else IN_A_TREE
    return Sighting(
        facts.response_id,
        key,
        _digest(span.origin.scope_name + (span.name if recorded == IN_A_LOG else "")),
        recorded,
        start // 1_000_000,
        end // 1_000_000 - start // 1_000_000,
        facts.prompt_tokens,
        facts.completion_tokens,
    )


def is_same_call(one: Sighting, other: Sighting) -> bool:
    """Whether two records are one call: by response id if both have one, else by key and time."""
    first, second = sorted((one, other), key=lambda call: (call.started_ms, -call.duration_ms))
    gap_ms = second.started_ms - first.started_ms - max(first.duration_ms, 1)
    has_log = IN_A_LOG in (one.recorded, other.recorded)
    if one.response_id and other.response_id:
        if one.response_id != other.response_id:
            return False
        counts = one[-2:], other[-2:]
        differences = sum(bool(a and b and a != b) for a, b in zip(*counts, strict=True))
        if differences > (len(one.response_id) >= SHORTEST_UNIQUE_ID):
            return False
        if gap_ms < LOG_SLACK_MS * has_log:
            return True
        return counts[0] == counts[1] and is_replay(second.duration_ms, first.duration_ms)
    if not one.key or one.key != other.key:
        return False
    offsets_ms = second.started_ms - first.started_ms, abs(gap_ms + second.duration_ms)
    is_same_time = max(offsets_ms) <= INSTANT_MS
    if one.scope == other.scope and (one.recorded == other.recorded or not is_same_time):
        return False  # one instrumentor, serving two like requests at once
    if one.prompt_tokens != other.prompt_tokens:
        # Only two instrumentors that saw the same moments can have counted one input differently.
        has_one_end = abs(gap_ms + second.duration_ms) <= SPAN_SLACK_MS
        is_as_long = second.duration_ms * 5 >= first.duration_ms * 4 > 0
        return one.scope != other.scope and has_one_end and is_as_long
    is_report = second.recorded == ALONE and second.duration_ms <= INSTANT_MS < first.duration_ms
    if has_log or is_report:
        return gap_ms < LOG_SLACK_MS
    is_inside = gap_ms + second.duration_ms <= SPAN_SLACK_MS
    return is_inside or (gap_ms < 0 and second.started_ms - first.started_ms <= SPAN_SLACK_MS)


class SeenCalls:
    """The calls of the runs met so far, for a host that has no store to look in."""

    def __init__(self, limit: int | None = _MAX_REMEMBERED) -> None:
        self._limit = limit
        self._by_mark: OrderedDict[str | int, list[_Seen]] = OrderedDict()

    def add(self, run: Run) -> list[Call]:
        """Remember a run's calls, and return those that an earlier run has too."""
        fresh, duplicates = [], []
        for call in run.calls:
            found = sighting(run, call)
            if self._match(found):
                duplicates.append(call)
            else:
                fresh.append(_Seen(found, set()))
        for seen in fresh:
            for mark in _marks(seen.call):
                self._by_mark[mark] = [*self._by_mark.get(mark, ())[-_MAX_ALIKE:], seen]
        while self._limit and len(self._by_mark) > self._limit:
            self._by_mark.popitem(last=False)
        return duplicates

    def has_all(self, run: Run) -> bool:
        """Whether other runs have each of this run's calls that has counts, and it has one."""
        counted = [found for call in run.calls if (found := sighting(run, call)).key]
        return bool(counted) and all(self._match(found) for found in counted)

    def _match(self, call: Sighting) -> bool:
        """Whether a call was seen before. Each other instrumentor can duplicate it only once."""
        recorder = call.scope, call.recorded
        for mark in _marks(call):
            for seen in self._by_mark.get(mark, ()):
                other = seen.call
                has_ids = call.response_id and other.response_id
                if mark == call.key and (has_ids or (other.scope, other.recorded) == recorder):
                    continue  # only an id can match these, and ids were tried first
                is_free = recorder not in seen.copied_by or mark == call.response_id
                if is_free and is_same_call(other, call):
                    seen.copied_by.add(recorder)
                    return True
        return False


def _marks(call: Sighting) -> list[str | int]:
    return [mark for mark in (call.response_id, call.key) if mark]


def is_replay(duration_ms: float, original_ms: float) -> bool:
    """Whether an answer that repeats an earlier one came too quickly to be from the model."""
    is_instant = duration_ms < _REPLAY_MS and duration_ms * 4 < original_ms
    return is_instant or duration_ms * _REPLAY_RATIO < original_ms


def undated(model: str) -> str:
    return _DATE_SUFFIX.sub("", model)


def _digest(text: str) -> int:
    """Return a digest that is never 0 and fits a signed 32-bit column."""
    return zlib.crc32(text.encode(errors="replace")) >> 1 or 1
