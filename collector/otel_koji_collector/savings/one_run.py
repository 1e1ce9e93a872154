"""One run's prompts, turn by turn: what each was made of, and why it missed the cache."""

from collections import defaultdict
from collections.abc import Iterable

from msgspec import Struct

from otel_koji.enrich.pii.detector import Detector
from otel_koji.runs.model import Run
from otel_koji.settings import Settings
from otel_koji_collector.savings.fixes import stage_caches
from otel_koji_collector.savings.model import SourceKey, Turn
from otel_koji_collector.savings.pricing import RateFinder, divided
from otel_koji_collector.savings.replay import StageCache
from otel_koji_collector.savings.report import CostSource, as_sources
from otel_koji_collector.savings.spots import Spot, spot_between
from otel_koji_collector.savings.turns import TurnReader
from otel_koji_collector.savings.wording import span_of_time, usual_spot

_KEPT = 2_000_000  # characters of the run's prompts, to quote from
_MOST_SPOTS = 50  # each takes a scan for personal data


class Miss(Struct):
    """Why a call read little or nothing from the cache."""

    reason: str
    text: str
    is_avoidable: bool = False
    spot: Spot | None = None


class Prompt(Struct):
    span_id: str
    stage: str
    model: str
    prompt_tokens: int
    cache_read_tokens: int
    cache_write_tokens: int
    cost_usd: float
    sources: list[CostSource]  # of the prompt alone
    miss: Miss | None


class RunPrompts(Struct):
    sources: list[CostSource]  # of the calls below, with their answers
    calls: list[Prompt]


def of_run(run: Run, settings: Settings, earlier: Iterable[Run] = ()) -> RunPrompts:
    """`earlier` runs of the same agent show what the cache held when this one began."""
    reader, rates = TurnReader(), RateFinder(settings.prices)
    own = reader.read(run, _KEPT).turns
    turns = [turn for each in earlier for turn in reader.read(each).turns.values()]
    caches = {
        turn: cache for cache in stage_caches([*turns, *own.values()]) for turn in cache.turns
    }
    total: dict[SourceKey, list[float]] = defaultdict(lambda: [0, 0])
    calls, spots = [], 0
    for call, turn in own.items():
        rates.price(call, turn)
        sums: dict[SourceKey, list[float]] = defaultdict(lambda: [0, 0])
        for source, tokens, usd in divided(turn):
            is_input = tokens and source[0] not in ("output", "reasoning")
            for each in (total, sums) if is_input else (total,):
                each[source][0] += tokens
                each[source][1] += usd
        detector = settings.detector if spots < _MOST_SPOTS else None
        miss = _miss(turn, caches[turn], detector) if turn in caches else None
        spots += bool(miss and miss.spot)
        counts = turn.prompt, turn.read, turn.written
        names = turn.span_id, turn.stage, turn.model
        calls.append(Prompt(*names, *counts, turn.cost, as_sources(sums), miss))
    return RunPrompts(as_sources(total), calls)


def _miss(turn: Turn, cache: StageCache, detector: Detector | None) -> Miss | None:
    """Return None for a call that read most of what it could have."""
    rules, lifetime = cache.rules, cache.recorded.lifetime
    best = max(turn.overlaps, key=lambda each: (each.stable, -each.pause), default=None)
    possible = best.stable if best and best.stable >= rules.minimum else 0
    previous = turn.previous
    if previous and turn.has_text and previous.prompt >= rules.minimum:
        possible = max(possible, min(previous.prompt, turn.prompt))
    if turn.read and turn.read >= 0.8 * possible - rules.step:
        return None
    if turn.prompt < rules.minimum:
        return Miss("too_short", f"The prompt is under the {rules.minimum:,} tokens a cache needs.")
    if not turn.reports_cache:
        return Miss("unreported", "The span does not say what was read from the cache.")
    if best is None or not possible:
        return Miss("new", "No earlier call is known to have this prefix.")
    intact = max(each.prefix for each in turn.overlaps)
    if intact < 0.8 * possible:
        spot = None
        if detector:
            spot = usual_spot([turn], detector) or spot_between(
                turn, previous or best.other, detector
            )
        where = f": {spot.phrase}, near token {spot.at_token:,}" if spot else ""
        return Miss("prefix_changed", f"The prefix changed{where}.", True, spot)
    if rules.on_request and not (turn.read or turn.written):
        return Miss("not_asked", "The request did not ask for the cache.", True)
    pause = min(each.pause for each in turn.overlaps if each.prefix >= 0.8 * possible)
    if pause > lifetime.seconds:
        lasts = span_of_time(lifetime.seconds)
        text = (
            f"The prefix was last sent {span_of_time(pause)} before, and the cache lasts {lasts}."
        )
        return Miss("expired", text, len(rules.lifetimes) > 1)
    if rules.on_request and turn.read + turn.written < 0.8 * possible:
        return Miss("not_asked", "The request asked to cache only part of its prefix.", True)
    return Miss("unexplained", "The prefix looks unchanged, but the provider reported a miss.")
