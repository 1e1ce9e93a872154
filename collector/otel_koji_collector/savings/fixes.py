"""The changes that might lower an agent's bill, and the choice among them."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

from otel_koji_collector.savings.model import RESULT_CAP, Part, Turn
from otel_koji_collector.savings.overlaps import find_overlaps
from otel_koji_collector.savings.replay import Caching, Extent, Plan, StageCache, cost_under

ItemKind = Literal[
    "cache_prefix_changes",
    "cache_not_used",
    "cache_expired",
    "unused_tools",
    "large_tool_result",
    "repeated_call",
]

LEAST_SHARE = 0.05  # of its agent's cost, that a change must save to be worth a person's time
LARGE_RESULT = 2 * RESULT_CAP
FEWEST_RUNS_FOR_TOOLS = 5  # in fewer runs, a tool may be idle by chance
FEWEST_CALLS = 5  # of a stage; fewer say little about how it uses the cache
_FEWEST_RUNS_FOR_WRITES = 3  # in fewer runs, what nothing read may be read by the next run
# A simpler way to cache is advised unless another saves this much more.
_CLEARLY_MORE = 1.05
_EXTENTS: tuple[Extent, ...] = ("none", "shared", "all")


@dataclass(eq=False)
class Fix:
    kind: ItemKind
    turns: Sequence[Turn]  # the calls that it applies to
    change: Callable[[Turn, Plan], Plan]
    name: str | None = None
    cache: StageCache | None = None
    caching: Caching | None = None
    parts: Sequence[Part] = ()  # the definitions or the results that it cuts
    saving_alone: float = 0
    savings: dict[Turn, float] = field(default_factory=dict)  # on top of the fixes chosen before

    @property
    def saving(self) -> float:
        return sum(self.savings.values())


@dataclass(eq=False)
class Agent:
    """What was read of one agent of one tenant and app."""

    agent_id: str | None
    runs: int = 0
    weight: float = 0  # the number of runs that these stand for, where traces were sampled
    cost: float = 0
    doubtful_runs: int = 0
    unpriced_calls: int = 0
    turns: list[Turn] = field(default_factory=list)
    called: set[str] = field(default_factory=set)
    asks_for_tools: bool = False
    hides_tool_calls: bool = False


def stage_caches(turns: Sequence[Turn]) -> list[StageCache]:
    find_overlaps(turns)
    groups = defaultdict(list)
    for turn in turns:
        groups[turn.run.owner, turn.stage, turn.model].append(turn)
    return [StageCache(group, rules) for group in groups.values() if (rules := group[0].rules)]


class Planner:
    """Chooses the fix that saves most, then the next on top of it, so no dollar counts twice."""

    def __init__(self, agent: Agent) -> None:
        self._agent = agent
        self._least = max(LEAST_SHARE * agent.cost, 1e-9)
        self.caches = stage_caches(agent.turns)
        self._cache_of = {turn: cache for cache in self.caches for turn in cache.turns}
        self._plans = dict.fromkeys(agent.turns, Plan())
        self._costs = {turn: turn.cost for turn in agent.turns}

    def choose(self) -> list[Fix]:
        turns = self._agent.turns
        others = [*_repeated_calls(turns), *_large_results(turns), *_unused_tools(self._agent)]
        caches = [
            cache
            for cache in self.caches
            if len(cache.turns) >= FEWEST_CALLS and sum(t.cost for t in cache.turns) >= self._least
        ]
        chosen: list[Fix] = []
        while True:
            others = [fix for fix in others if self._tried(fix).saving > 0]
            fixes = [*others, *(fix for cache in caches for fix in self._cache_fixes(cache))]
            best = max(fixes, key=lambda fix: fix.saving, default=None)
            if best is None or best.saving < self._least:
                return chosen
            others = [fix for fix in others if fix is not best]
            best.saving_alone = sum(
                t.cost - self._cost(t, best.change(t, Plan())) for t in best.turns
            )
            for turn, saving in best.savings.items():
                self._plans[turn] = best.change(turn, self._plans[turn])
                self._costs[turn] -= saving
            _add(best, chosen)

    def _cost(self, turn: Turn, plan: Plan) -> float:
        return cost_under(plan, turn, self._cache_of.get(turn))

    def _tried(self, fix: Fix) -> Fix:
        fix.savings = {
            turn: self._costs[turn] - self._cost(turn, fix.change(turn, self._plans[turn]))
            for turn in fix.turns
        }
        return fix

    def _cache_fixes(self, cache: StageCache) -> Iterator[Fix]:
        plan = self._plans[cache.turns[0]]
        setting = self._best_setting(cache, is_stable=False)
        if setting:
            yield setting
        if plan.is_stable or not any(o.stable > o.prefix for t in cache.turns for o in t.overlaps):
            return
        if (plan.caching or cache.recorded).extent != "none":
            yield self._tried(_cache_fix(cache, None, is_stable=True))
        elif not setting or setting.saving < self._least:
            # Neither a stable prefix nor asking for the cache saves anything without the other.
            both = self._best_setting(cache, is_stable=True)
            yield from [both] if both else []

    def _best_setting(self, cache: StageCache, *, is_stable: bool) -> Fix | None:
        rules, best, runs = cache.rules, None, len({turn.run for turn in cache.turns})
        if 2 * sum(turn.reports_cache for turn in cache.turns) <= len(cache.turns):
            return None
        for lifetime in rules.lifetimes:
            for extent in _EXTENTS if rules.on_request else _EXTENTS[-1:]:
                caching = Caching(extent, lifetime)
                # The same setting can still gain from a mark at the end of what runs share.
                may_gain = rules.on_request and extent != "none" and cache.turns[0].has_text
                if caching == cache.recorded and not may_gain:
                    continue
                fix = _cache_fix(cache, caching, is_stable=is_stable)
                if fix.kind == "cache_expired" and runs < _FEWEST_RUNS_FOR_WRITES:
                    continue
                self._tried(fix)
                if fix.saving > (best.saving * _CLEARLY_MORE if best else 0):
                    best = fix
        return best


def _add(fix: Fix, chosen: list[Fix]) -> None:
    """Add a fix. A stage gets one way to cache, so a second choice replaces the first."""
    for at, earlier in enumerate(chosen):
        if fix.caching and earlier.caching and earlier.cache is fix.cache:
            fix.savings = {turn: usd + earlier.savings[turn] for turn, usd in fix.savings.items()}
            fix.kind = earlier.kind if earlier.kind == "cache_prefix_changes" else fix.kind
            del chosen[at]
            break
    chosen.append(fix)


def _cache_fix(cache: StageCache, caching: Caching | None, *, is_stable: bool) -> Fix:
    def change(_: Turn, plan: Plan) -> Plan:
        return Plan(
            plan.is_dropped, plan.cuts, is_stable or plan.is_stable, caching or plan.caching
        )

    kind: ItemKind = "cache_prefix_changes"
    if caching and not is_stable:
        old = cache.recorded
        is_less = _EXTENTS.index(caching.extent) < _EXTENTS.index(old.extent)
        is_retimed = old.extent != "none" and caching.lifetime != old.lifetime
        kind = "cache_expired" if is_less or is_retimed else "cache_not_used"
    return Fix(kind, cache.turns, change, cache.turns[0].model, cache, caching)


def _repeated_calls(turns: Sequence[Turn]) -> Iterator[Fix]:
    seen = set()
    by_stage = defaultdict(list)
    for turn in turns:
        if turn.request_key is not None:
            # Masking can make different requests look alike, so their answers must agree too.
            key = turn.run, turn.request_key, turn.answer_key if turn.is_masked else None
            if key in seen:
                by_stage[turn.stage].append(turn)
            seen.add(key)
    for repeats in by_stage.values():
        yield Fix("repeated_call", repeats, _dropped, repeats[0].model)


def _dropped(_: Turn, plan: Plan) -> Plan:
    return plan._replace(is_dropped=True)


def _large_results(turns: Sequence[Turn]) -> Iterator[Fix]:
    cuts: dict[str | None, dict[Turn, list[tuple[float, float]]]] = defaultdict(dict)
    results: dict[str | None, dict[int, Part]] = defaultdict(dict)
    carried = set()
    for turn in turns:
        position = 0.0
        for at, part in enumerate(turn.parts):
            position += part.tokens
            if part.kind == "tool_result" and (excess := part.tokens - RESULT_CAP * part.count) > 0:
                cuts[part.name].setdefault(turn, []).append((position - excess, excess))
                results[part.name][part.key] = part
                if part.name not in carried and part.tokens >= LARGE_RESULT * part.count:
                    carried |= {part.name} if _is_carried(turn, at) else set()
    for name, its_cuts in cuts.items():
        if name in carried:
            yield _cutting("large_tool_result", name, its_cuts, [*results[name].values()])


def _is_carried(turn: Turn, at: int) -> bool:
    """Return whether the model has read this part of the prompt in an earlier turn."""
    previous = turn.previous
    if previous and previous.prompt < turn.prompt and turn.parts[at] in previous.parts:
        return True
    return any(part.kind == "assistant" for part in turn.parts[at + 1 :])


def _unused_tools(agent: Agent) -> Iterator[Fix]:
    if agent.hides_tool_calls:
        return
    sent_in = defaultdict(set)
    for turn in agent.turns:
        for part in turn.parts[: turn.opening]:
            if part.kind == "tool_definitions" and part.name not in agent.called:
                sent_in[part.name].add(turn.run)
    unused = {name for name, runs in sent_in.items() if len(runs) >= FEWEST_RUNS_FOR_TOOLS}
    cuts: dict[Turn, list[tuple[float, float]]] = {}
    definitions: dict[str, Part] = {}
    for turn in agent.turns if unused else ():
        position = 0.0
        for part in turn.parts[: turn.opening]:
            if part.kind == "tool_definitions" and part.name in unused:
                cuts.setdefault(turn, []).append((position, part.tokens))
                definitions[part.name or ""] = part
            position += part.tokens
    if cuts:
        name = ", ".join(sorted(definitions))
        yield _cutting("unused_tools", name, cuts, [*definitions.values()])


def _cutting(
    kind: ItemKind, name: str | None, cuts: dict[Turn, list[tuple[float, float]]], parts: list[Part]
) -> Fix:
    def change(turn: Turn, plan: Plan) -> Plan:
        return Plan(plan.is_dropped, (*plan.cuts, *cuts[turn]), plan.is_stable, plan.caching)

    return Fix(kind, list(cuts), change, name, parts=parts)
