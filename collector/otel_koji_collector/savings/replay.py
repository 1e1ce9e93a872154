"""Price the recorded calls again, as they would have been billed after a change.

Whatever a change leaves alone keeps its recorded cache counts, so no saving comes from a
difference between this model and the provider.
"""

from collections.abc import Sequence
from statistics import median
from typing import Literal, NamedTuple

from otel_koji_collector.savings.cache_rules import CacheRules, Lifetime
from otel_koji_collector.savings.model import Turn
from otel_koji_collector.savings.pricing import cost_at

# What a request asks to be cached: nothing, the opening that all runs share, or all of the prompt.
Extent = Literal["none", "shared", "all"]
# A call that read less than this share of what it could have read missed the cache.
_MISSED = 0.5
# A prompt counts as cached to its end if no more than this many tokens are left over.
_LAST_TOKENS = 16


class Caching(NamedTuple):
    extent: Extent
    lifetime: Lifetime


class Plan(NamedTuple):
    """The changes that apply to one call."""

    is_dropped: bool = False
    cuts: tuple[tuple[float, float], ...] = ()  # the position and the length of each, in tokens
    is_stable: bool = False
    caching: Caching | None = None  # None for as it was recorded


class StageCache:
    """How the calls of one stage to one model use the cache."""

    def __init__(self, turns: Sequence[Turn], rules: CacheRules) -> None:
        self.turns, self.rules = turns, rules
        self.recorded = Caching(self._extent(), self._lifetime())
        self._correct_unseen_text()
        self.hit_rate = 1.0 if rules.on_request else self._hit_rate()

    def reusable(self, turn: Turn, lifetime: Lifetime, *, is_stable: bool = False) -> float:
        """Return the longest prefix that an earlier call has left in the cache."""
        tokens = 0.0
        for overlap in turn.overlaps:
            if overlap.pause <= lifetime.seconds:
                tokens = max(tokens, overlap.stable if is_stable else overlap.prefix)
        tokens = min(tokens, turn.prompt)
        return tokens // self.rules.step * self.rules.step if tokens >= self.rules.minimum else 0

    def cached(self, turn: Turn, plan: Plan) -> tuple[float, float]:
        """Return the tokens read from the cache, and the position up to which it is written."""
        extent, lifetime = plan.caching or self.recorded
        if extent == "none":
            return 0, 0
        was_reusable = self.reusable(turn, self.recorded.lifetime)
        reusable = self.reusable(turn, lifetime, is_stable=plan.is_stable)
        read: float = turn.read
        is_marked_anew = plan.caching is not None and (
            extent != self.recorded.extent or lifetime == self.recorded.lifetime
        )
        if lifetime.seconds < self.recorded.lifetime.seconds:
            read = read if reusable >= was_reusable > 0 else min(read, reusable)
        elif reusable > was_reusable or is_marked_anew:
            unreported = 0 if turn.reports_cache else was_reusable
            read = max(read, (reusable - unreported) * self.hit_rate)
        if not self.rules.on_request:
            return read, turn.prompt if turn.written else read
        end: float = turn.prompt
        if extent == "shared":
            end = max(turn.shared, turn.shared_if_stable * plan.is_stable)
            if self.recorded.extent == "shared" and not is_marked_anew:
                marked = turn.read + turn.written
                end = min(marked, end) if plan.is_stable and marked and end else marked
                end = max(end, turn.read)
        return (min(read, end), end) if end >= self.rules.minimum else (0, 0)

    def _extent(self) -> Extent:
        if not self.rules.on_request:
            return "all"
        marked = [turn for turn in self.turns if turn.read or turn.written]
        whole = sum(t.prompt - t.read - t.written <= _LAST_TOKENS for t in marked)
        return "none" if not marked else "all" if 2 * whole > len(marked) else "shared"

    def _lifetime(self) -> Lifetime:
        """Return the long lifetime if writes were billed for it, or if hits came after pauses."""
        short, long = self.rules.lifetimes[0], self.rules.lifetimes[-1]
        if any(turn.has_long_lifetime for turn in self.turns):
            return long
        paused = [
            t for t in self.turns if self.reusable(t, short) < _MISSED * self.reusable(t, long)
        ]
        hits = sum(turn.read >= _MISSED * self.reusable(turn, long) for turn in paused)
        # Where the long lifetime costs more, the bill would have shown it.
        return long if 2 * hits > len(paused) and long.write_factor is None else short

    def _correct_unseen_text(self) -> None:
        """Trust the cache counts over prompts that only look alike, being masked or unrecorded.

        Such prompts are taken to change early if most of them missed the cache.
        """
        # A producer that never states a cache count may just be losing it.
        if self.recorded.extent == "none" or not any(turn.states_cache for turn in self.turns):
            return
        unseen = [
            turn
            for turn in self.turns
            if turn.reports_cache
            and (not turn.has_text or turn.first_unseen < self._expected(turn))
        ]
        later = [turn for turn in unseen if turn.previous]
        first = [turn for turn in unseen if not turn.previous]
        loops_change, openings_change = self._mostly_miss(later), self._mostly_miss(first)
        hides_change, first_read = False, median([turn.read for turn in first] or [0])
        for turn in (later if loops_change else []) + (first if openings_change else []):
            if turn.read >= _MISSED * self._expected(turn) and turn.read:
                continue
            for overlap in turn.overlaps:
                overlap.is_hidden = overlap.prefix >= overlap.stable
                overlap.prefix = min(overlap.prefix, turn.read)
                if not (loops_change or turn.has_text):
                    overlap.stable = overlap.prefix  # nothing shows that the runs share any text
            hides_change |= loops_change or turn.has_text
        for turn in unseen if loops_change or openings_change else ():
            turn.shared = min(turn.shared, first_read)
            turn.shared_if_stable = turn.shared_if_stable if hides_change else turn.shared

    def _expected(self, turn: Turn) -> float:
        reusable = self.reusable(turn, self.recorded.lifetime)
        return min(reusable, turn.read + turn.written) if self.rules.on_request else reusable

    def _mostly_miss(self, turns: Sequence[Turn]) -> bool:
        missed = [t.read < _MISSED * expected for t in turns if (expected := self._expected(t))]
        return len(missed) > 1 and 2 * sum(missed) > len(missed)

    def _hit_rate(self) -> float:
        """Return the share of intact prefixes that were read. Automatic caches miss some."""
        lifetime, expected, read = self.recorded.lifetime, 0.0, 0.0
        for turn in self.turns:
            reusable = self.reusable(turn, lifetime)
            if turn.reports_cache and reusable == self.reusable(turn, lifetime, is_stable=True):
                expected += reusable
                read += min(turn.read, reusable)
        # One more call that hits is assumed, so that a single miss does not decide the rate.
        typical = sum(turn.prompt for turn in self.turns) / len(self.turns)
        return (read + typical) / (expected + typical)


def cost_under(plan: Plan, turn: Turn, cache: StageCache | None) -> float:
    rates = turn.rates
    if plan.is_dropped:
        return 0
    if rates is None:
        return turn.cost
    recorded = cost_at(rates, turn.prompt, turn.read, turn.written, 0)
    read: float = turn.read
    end: float = turn.read + turn.written
    if cache and (plan.caching or plan.is_stable):
        read, end = cache.cached(turn, plan)
        factor = (plan.caching or cache.recorded).lifetime.write_factor
        if plan.caching or not turn.written:
            rates = rates._replace(write=rates.input * factor if factor else rates.default_write)
    elif cache and not turn.written and (factor := cache.recorded.lifetime.write_factor):
        rates = rates._replace(write=rates.input * factor)
    prompt: float = turn.prompt
    if plan.cuts:
        minimum = cache.rules.minimum if cache else 0
        prompt, short_read, short_end = (_after_cuts(at, plan) for at in (prompt, read, end))
        # A prefix that the cuts bring below the minimum is no longer cached.
        read = 0 if short_read < minimum <= read else short_read
        end = 0 if short_end < minimum <= end else short_end
        if not (turn.written or (cache and cache.rules.on_request)):
            end = read
    return max(turn.cost - recorded + cost_at(rates, prompt, read, max(end - read, 0), 0), 0)


def _after_cuts(position: float, plan: Plan) -> float:
    return position - sum(min(position - at, length) for at, length in plan.cuts if at < position)
