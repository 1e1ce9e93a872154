"""Find what each prompt has in common with earlier ones, which is all that a cache can reuse."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import compress
from statistics import median

from otel_koji_collector.savings.model import Overlap, Part, Turn
from otel_koji_collector.savings.texts import Text

# Text counts as fixed only if this many similar prompts have it too. Fewer may share a retrieved
# passage by chance.
_WITNESSES = 4
# Reordering a prompt is worth advice only if it adds this share of the prompt to its prefix.
_LEAST_GAIN = 0.15
# Without text, first prompts count as one opening if the smallest is this share of the median.
_ALIKE = 0.8
_FEWEST_ALIKE = 3
# The size of what was not recorded is the count less an estimate, so it is off by this share.
_UNRECORDED_SLACK = 0.1


def find_overlaps(turns: Iterable[Turn]) -> None:
    """Set `overlaps` and `shared` on each turn. Each model has its own cache."""
    by_model = defaultdict(list)
    for turn in sorted(turns, key=lambda turn: turn.start):
        turn.overlaps, turn.shared, turn.shared_if_stable = [], 0, 0
        by_model[turn.run.owner, turn.model].append(turn)
    for same_model in by_model.values():
        _Matcher().match([turn for turn in same_model if turn.has_text])
        by_stage = defaultdict(list)
        for turn in same_model:
            if not turn.has_text:
                by_stage[turn.stage].append(turn)
        for same_stage in by_stage.values():
            _match_by_counts(same_stage)


def common_parts(turn: Turn, other: Turn, start: int = 0, other_start: int = 0) -> int:
    """Return how many parts the two prompts have in common, from these places on."""
    count = 0
    for mine, theirs in zip(turn.parts[start:], other.parts[other_start:], strict=False):
        if mine is not theirs and mine.key != theirs.key:
            break
        count += 1
    return count


def _in_order(turns: Sequence[Turn]) -> Iterator[tuple[Turn, list[Turn]]]:
    """Yield each turn, with the earlier ones whose prompts were cached since the turn before."""
    waiting: list[tuple[float, int]] = []
    for number, turn in enumerate(turns):
        ready = []
        while waiting and waiting[0][0] <= turn.start:
            ready.append(turns[heapq.heappop(waiting)[1]])
        yield turn, ready
        heapq.heappush(waiting, (turn.answering, number))


class _Matcher:
    """Compares each prompt with the few earlier ones that are likely to share the most with it."""

    def __init__(self) -> None:
        self._by_prefix: dict[int, Turn] = {}  # the last call that had it
        self._by_history: dict[int, Turn] = {}
        self._by_mark: dict[int, Turn] = {}
        self._like: dict[Turn, Turn] = {}  # the last call of another run with a similar opening
        self._liked_by: dict[Turn, Turn] = {}
        self._share = lru_cache(maxsize=4096)(_share_in_all)

    def match(self, turns: Sequence[Turn]) -> None:
        candidates: dict[Turn, list[Turn]] = {}
        for turn, ready in _in_order(turns):
            for earlier in ready:
                self._remember(earlier)
            candidates[turn] = self._candidates(turn)
        for turn, others in candidates.items():
            turn.overlaps = [
                self._overlap(turn, other) for other in others if _may_match(turn, other)
            ]
            for overlap in turn.overlaps:
                if not overlap.is_history:
                    for each in (turn, overlap.other):
                        each.shared = max(each.shared, min(overlap.prefix, each.prompt))
                        stable = min(overlap.stable, each.prompt)
                        each.shared_if_stable = max(each.shared_if_stable, stable)
        for turn in turns:
            if turn.previous:
                turn.shared = max(turn.shared, min(turn.previous.shared, turn.prompt))

    def _remember(self, turn: Turn) -> None:
        self._by_prefix.update(dict.fromkeys(_running_keys(turn.parts[: turn.opening]), turn))
        # The very last part may be a note that is new in each call.
        self._by_history.update(dict.fromkeys(_running_keys(_conversation(turn))[-2:], turn))
        if turn.previous is None:
            for text in _opening_texts(turn):
                self._by_mark.update(dict.fromkeys(text.marks, turn))

    def _candidates(self, turn: Turn) -> list[Turn]:
        prefixes = _running_keys(turn.parts[: turn.opening])
        holders = dict.fromkeys(filter(None, map(self._by_prefix.get, prefixes)))
        found: list[Turn | None] = [*list(holders)[-3:]]
        histories = reversed(_running_keys(_conversation(turn)))
        found.append(next(filter(None, map(self._by_history.get, histories)), None))
        if turn.previous and turn.previous.answering <= turn.start:
            found.append(turn.previous)
        if turn.previous is None:
            votes: Counter[Turn] = Counter()
            for text in _opening_texts(turn):
                for other, count in Counter(map(self._by_mark.get, text.marks)).items():
                    if other is not None:
                        votes[other] += count * text.size // len(text.marks)
            if votes:
                like = self._like[turn] = max(votes, key=votes.__getitem__)
                self._liked_by[like] = turn
                found += [other for other, _ in votes.most_common(2)]
        return [*dict.fromkeys(filter(None, found))]

    def _overlap(self, turn: Turn, other: Turn) -> Overlap:
        parts, same = turn.parts, common_parts(turn, other)
        prefix = sum(part.tokens for part in parts[:same])
        is_history = other is turn.previous or same > turn.opening
        stable = prefix
        if same < min(turn.opening, other.opening):
            stable += (inside := _common_start(parts[same], other.parts[same]))
            # A provider that caches on request reuses only whole blocks, up to a marked one.
            # Whoever adds the first mark can split a user's message after its fixed start.
            may_split = parts[same].kind == "user" and not turn.read + turn.written
            if may_split or not (turn.rules and turn.rules.on_request):
                prefix += inside
            is_same_question = parts[turn.opening - 1].key == other.parts[other.opening - 1].key
            history = 0
            if is_history or is_same_question:
                history = common_parts(turn, other, turn.opening, other.opening)
            is_history |= history > 0
            witnesses = [other] if is_history else self._witnesses(turn, other)
            openings = tuple(_opening_texts(each) for each in witnesses)
            reordered = sum(part.tokens for part in parts[:same])
            for part in parts[same : turn.opening]:
                reordered += part.tokens * (self._share(part.text, openings) if part.text else 0)
            reordered += sum(part.tokens for part in parts[turn.opening :][:history])
            stable = max(stable, reordered)
            if stable - prefix < _LEAST_GAIN * turn.prompt:
                stable = prefix
        return Overlap(other, turn.start - other.start, prefix, stable, is_history)

    def _witnesses(self, turn: Turn, other: Turn) -> list[Turn]:
        found = [other]
        for links, each in ((self._like, other), (self._liked_by, turn)):
            while len(found) < _WITNESSES and each in links:
                found.append(each := links[each])
        return found


def _may_match(turn: Turn, other: Turn) -> bool:
    """Return False if what precedes the recorded text differs in size, and so is not the same."""
    mine, theirs = (t.parts[0].tokens * (t.parts[0].kind == "unknown") for t in (turn, other))
    return abs(mine - theirs) <= _UNRECORDED_SLACK * min(turn.prompt, other.prompt)


def _opening_texts(turn: Turn) -> tuple[Text, ...]:
    return tuple(part.text for part in turn.parts[: turn.opening] if part.text)


def _conversation(turn: Turn) -> Sequence[Part]:
    """Return the parts from the first question on, which a changing system prompt leaves alone."""
    return turn.parts[max(turn.opening - 1, 0) :]


def _running_keys(parts: Sequence[Part]) -> list[int]:
    key = 0
    return [key := hash((key, part.key)) for part in parts]


def _share_in_all(text: Text, openings: tuple[tuple[Text, ...], ...]) -> float:
    """Return the share of a text that each of the openings has too, at any place."""
    common = set(text.chunks)
    for texts in openings:
        if all(each.key != text.key for each in texts):
            common = set().union(*(common.intersection(each.chunks) for each in texts))
    if not text.size:
        return 1
    return sum(compress(text.chunk_sizes, map(common.__contains__, text.chunks))) / text.size


def _common_start(mine: Part, theirs: Part) -> float:
    """Return the tokens with which two different parts both begin."""
    if mine.text is None or theirs.text is None or not mine.text.size:
        return 0
    size = 0
    pairs = zip(mine.text.chunks, theirs.text.chunks, mine.text.chunk_sizes, strict=False)
    for chunk, other_chunk, chunk_size in pairs:
        if chunk != other_chunk:
            break
        size += chunk_size
    return mine.tokens * size / mine.text.size


def _match_by_counts(turns: Sequence[Turn]) -> None:
    """Match the calls of one stage that have no text.

    A loop's prompt begins with the previous one. What runs share shows in what first calls read
    from the cache or write to it, or else in loops whose first prompts are all of about one size.
    """
    first = [turn for turn in turns if turn.previous is None]
    marked = Counter(t.read + t.written for t in first if 0 < t.read + t.written < t.prompt)
    reads = [turn.read for turn in first if turn.read]
    continued = {turn.previous for turn in turns}
    loops = [turn.prompt for turn in first if turn in continued]
    shared = 0.0
    if reads:
        shared = sorted(reads)[len(reads) // 4]  # a call that repeats another reads more
    elif marked and (most := marked.most_common(1)[0])[1] > max(len(first) / 2, 1):
        shared = most[0]
    elif len(loops) >= _FEWEST_ALIKE and min(loops) >= _ALIKE * median(loops):
        shared = min(loops)
    last: Turn | None = None
    for turn, ready in _in_order(turns):
        last = ready[-1] if ready else last
        if shared <= turn.prompt:
            turn.shared = turn.shared_if_stable = shared
        if last and turn.shared:
            turn.overlaps.append(Overlap(last, turn.start - last.start, shared, shared, False))
        if previous := turn.previous:
            pause, size = turn.start - previous.start, previous.prompt
            turn.overlaps.append(Overlap(previous, pause, size, size, True))
