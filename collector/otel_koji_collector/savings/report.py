"""The answer of `otel-koji savings --json` and of `GET /v1/savings`."""

from collections.abc import Mapping, Sequence

from msgspec import Struct

from otel_koji_collector.savings.fixes import ItemKind
from otel_koji_collector.savings.model import SourceKey, SourceKind
from otel_koji_collector.savings.spots import Spot

_LABELS = {
    "system": "system prompt",
    "user": "user messages",
    "assistant": "earlier answers",
    "media": "pictures and files",
    "tool_definitions": "tool definitions",
    "tool_result": "tool results",
    "retrieved": "retrieved text",
    "output": "answers",
    "unknown": "unknown (not recorded)",
}


def label_of(source: SourceKey) -> str:
    kind, name = source
    if name is None:
        return _LABELS.get(kind, kind)
    return {"tool_result": f"results of {name}", "retrieved": f"text from {name}"}.get(kind, name)


class CostSource(Struct):
    """What put tokens into prompts or answers. The sources' costs sum to the bill."""

    kind: SourceKind
    name: str | None
    label: str
    tokens: int
    cost_usd: float


def as_sources(sums: Mapping[SourceKey, Sequence[float]]) -> list[CostSource]:
    """Turn each source's tokens and cost into a list, the most expensive first."""
    sources = [
        CostSource(*key, label_of(key), round(tokens), round(usd, 12))
        for key, (tokens, usd) in sums.items()
        if round(tokens) or usd
    ]
    return sorted(sources, key=lambda source: (-source.cost_usd, -source.tokens))


class SavingExample(Struct):
    trace_id: str
    run_id: str
    saving_usd: float


class Saving(Struct, kw_only=True):
    """A change that would lower the bill."""

    kind: ItemKind
    agent_id: str | None
    stage: str
    name: str | None  # the tool or tools, or else the model
    saving_usd: float  # over the runs read; no dollar is in two items
    saving_alone_usd: float  # if no other item is acted on
    share: float  # of the cost of all runs read
    monthly_usd: float | None  # None if the runs that match cover less than a day
    sentence: str
    evidence: str
    spot: Spot | None = None
    remedy: str
    cap_tokens: int | None = None
    examples: list[SavingExample]  # the runs with the largest saving


class CacheUse(Struct):
    agent_id: str | None
    stage: str
    model: str
    calls: int
    prompt_tokens: int
    cache_read_tokens: int
    cache_write_tokens: int
    hit_rate: float | None  # the share of prompt tokens read from the cache; None if unreported


class Savings(Struct, kw_only=True):
    runs: int
    calls: int
    cost_usd: float
    first_run_at: str | None
    last_run_at: str | None
    truncated: bool  # more runs match than were read
    sources: list[CostSource]
    items: list[Saving]
    cache: list[CacheUse]
    unseen: list[str]  # what the spans did not show, as sentences
