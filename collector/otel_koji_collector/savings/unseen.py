"""What the spans did not show, so that a reader knows how far to trust a report."""

from collections.abc import Iterator, Sequence

from otel_koji_collector.figures import counted
from otel_koji_collector.savings.fixes import FEWEST_CALLS, FEWEST_RUNS_FOR_TOOLS, Agent
from otel_koji_collector.savings.model import Turn
from otel_koji_collector.savings.replay import StageCache

_USUAL_MINIMUM = 1024  # most providers cache no shorter prompt
_POOR_HIT_RATE = 0.5


def unseen_in(agents: Sequence[Agent], caches: Sequence[StageCache]) -> Iterator[str]:
    turns = [turn for agent in agents for turn in agent.turns]
    defining = {agent for agent in agents if any(map(_defines_tools, agent.turns))}

    def note(calls: int, text: str) -> list[str]:
        return [text.format(counted(calls, "call"))] if calls else []

    yield from note(
        sum(not turn.has_text for turn in turns),
        "Little or no text was recorded for {}, so only token counts divide their cost."
        " Repeated requests, unused tools and the spot where a prefix changes need text.",
    )
    yield from note(
        sum(turn.has_text and _has_unknown(turn) for turn in turns),
        "The recorded text of {} accounts for only some of the tokens. The rest counts as unknown.",
    )
    undefined = [agent for agent in agents if agent.asks_for_tools and agent not in defining]
    yield from note(
        sum(turn.has_text for agent in undefined for turn in agent.turns),
        "No tool definitions were recorded for {} of agents that use tools.",
    )
    yield from note(
        sum(not turn.reports_cache for turn in turns),
        "No cache count was reported for {}, so their cost may be too high and their cache"
        " settings are not judged.",
    )
    yield from note(
        sum(len(cache.turns) for cache in caches if cache.hit_rate < _POOR_HIT_RATE),
        "In stages with {}, prompts that begin alike mostly missed the cache, and the spans do not"
        " show why. The provider may route them to different servers.",
    )
    yield from note(
        sum(
            turn.prompt >= cache.rules.minimum
            for cache in caches
            if len(cache.turns) < FEWEST_CALLS
            for turn in cache.turns
        ),
        f"The cache is not judged for {{}} in stages that made fewer than {FEWEST_CALLS}.",
    )
    yield from note(
        sum(turn.rules is None and turn.prompt >= _USUAL_MINIMUM for turn in turns),
        "The cache rules of the model are not known for {}.",
    )
    yield from note(
        sum(agent.unpriced_calls for agent in agents),
        "No price is known for {}, so the bill is too low.",
    )
    yield from note(
        sum(turn.cost > 0 and turn.rates is None for turn in turns),
        "No rates are known for {} with a stated cost, which counts as unknown.",
    )
    if any(agent.hides_tool_calls or agent.runs < FEWEST_RUNS_FOR_TOOLS for agent in defining):
        yield (
            "Unused tools are judged only for agents whose tool calls were recorded, in"
            f" {FEWEST_RUNS_FOR_TOOLS} runs or more."
        )
    if doubtful := sum(agent.doubtful_runs for agent in agents):
        yield f"The cost of {counted(doubtful, 'run')} is in doubt; `otel-koji doctor` says why."
    if any(agent.weight > agent.runs for agent in agents):
        yield "Some traces were sampled. Only monthly rates allow for the missing runs."


def _has_unknown(turn: Turn) -> bool:
    return any(part.kind == "unknown" and part.tokens for part in turn.parts)


def _defines_tools(turn: Turn) -> bool:
    return any(part.kind == "tool_definitions" for part in turn.parts[: turn.opening + 1])
