"""Divide a change in a place's model calls among their number, model, sizes and speed.

A figure is the sum, over models, of calls times the figure of a call of the mean size. Each factor
in turn takes its value from the other side. Its part is the difference that this makes, averaged
over every order of the factors (its Shapley value), so the parts sum to the change.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from operator import attrgetter, mul
from typing import NamedTuple

from msgspec.structs import replace

from otel_koji_collector.comparison import fitting
from otel_koji_collector.comparison.results import FIRST_TOKEN, Cause
from otel_koji_collector.comparison.work import Use
from otel_koji_collector.savings import growth

_FACTORS = ("calls", "model", "prompt_tokens", "completion_tokens", "cache", "model_speed")
_SUMMED = ("count", "prompt", "completion", "cache_read", "cache_write", "cost", "ms", "waited_ms")
_FIGURES: dict[str, fitting.Figure] = {
    "latency": attrgetter("ms"),
    "tokens": lambda use: use.prompt + use.completion,
    "cost": attrgetter("cost"),
    FIRST_TOKEN: lambda use: use.first_token_ms or 0,
}


class Calls(NamedTuple):
    """The model calls of one side that did not fail."""

    uses: Sequence[Use]
    runs: int
    population: Sequence[Use]  # all of them, for fitting; `uses` may be only the slowest


class _Model(NamedTuple):
    name: str
    calls: tuple[float, float]  # per run, on each side
    means: tuple[Use, Use]
    expected: fitting.Figure  # a call's figure from its tokens, up to a factor
    factors: tuple[float, float]


def figure_of(metric: str, use: Use) -> float:
    """What a call adds to its place. Calls that overlap share the time."""
    return use.waited_ms if metric == "latency" else _FIGURES[metric](use)


def divide(metric: str, before: Calls, after: Calls) -> list[Cause]:
    """Return a cause for each factor. Its `share` is an amount in the metric's unit."""
    sides = before, after
    counts = [sum(use.count for use in side.uses) / side.runs for side in sides]
    totals = [sum(figure_of(metric, use) for use in side.uses) / side.runs for side in sides]
    calls = Cause("calls", None, totals[1] - totals[0], *counts)
    if not all(counts):
        return [calls]
    models = _models(metric, before, after)
    parts = _shapley(_evaluator(models, counts))
    if metric == "latency":
        _allow_for_overlap(parts, totals, counts, sum(use.ms for use in before.uses) / before.runs)
    calls.share = parts["calls"]
    old, new = (_mean_call(side.uses) for side in sides)
    gains = {
        model.name: model.calls[1] / counts[1] - model.calls[0] / counts[0] for model in models
    }
    came, went = max(gains, key=gains.__getitem__), min(gains, key=gains.__getitem__)
    turns = [[use.turn for use in side.uses if use.turn] for side in sides]
    is_resized = abs(new.prompt - old.prompt) > 0.02 * old.prompt
    is_less_cached = metric == "cost" and _cached(new) < _cached(old) - 0.05
    source = growth.changed_source(*turns) if is_resized else None
    spot = growth.changed_spot(turns[1]) if is_less_cached else None
    return [
        calls,
        Cause("model", came, parts["model"], went, came),
        Cause("prompt_tokens", source, parts["prompt_tokens"], old.prompt, new.prompt),
        Cause(
            "completion_tokens", None, parts["completion_tokens"], old.completion, new.completion
        ),
        Cause("cache", spot, parts["cache"], _cached(old), _cached(new)),
        *_speeds(metric, models, parts["model_speed"]),
    ]


def _models(metric: str, before: Calls, after: Calls) -> list[_Model]:
    sides, figure = (before, after), _FIGURES[metric]
    chosen = [_by_model(side.uses) for side in sides]
    known = [_by_model(side.population) for side in sides]
    models = []
    for name in sorted({*chosen[0], *chosen[1]}):
        own = [_mean_call(side[name]) if name in side else None for side in chosen]
        # On a side that never called this model, use the mean call of the models that it replaced.
        first, second = (
            mean or _mean_call([u for u in side.uses if u.model not in other] or side.uses)
            for mean, side, other in zip(own, sides, reversed(chosen), strict=True)
        )
        expected = _expectation(metric, [side.get(name, []) for side in known], own)
        factors = [figure(mean) / (expected(mean) or 1) for mean in own if mean]
        old, new = (
            sum(use.count for use in uses.get(name, ())) / side.runs
            for uses, side in zip(chosen, sides, strict=True)
        )
        models.append(
            _Model(name, (old, new), (first, second), expected, (factors[0], factors[-1]))
        )
    return models


def _expectation(metric: str, sides: list[list[Use]], means: list[Use | None]) -> fitting.Figure:
    figure = _FIGURES[metric]
    if metric == "tokens":
        return figure
    if metric == "cost":
        rates = fitting.rates([*sides[0], *sides[1]])
        # Never zero: a producer may state a cost and no tokens.
        return lambda use: sum(map(mul, rates, fitting.billed(use))) + 1e-15
    shift, (old, new) = None, means
    if old and new:
        moved = [b - a for a, b in zip(fitting.sizes(old), fitting.sizes(new), strict=True)]
        shift = moved, math.log1p(figure(new)) - math.log1p(figure(old))
    assumed = fitting.READING if metric == FIRST_TOKEN else fitting.WRITING
    powers = fitting.powers(sides, figure, assumed, shift)
    return lambda use: math.exp(sum(map(mul, powers, fitting.sizes(use))))


def _evaluator(models: list[_Model], counts: list[float]) -> Callable[..., float]:
    gained = sum(max(model.calls[1] - model.calls[0], 0) for model in models)
    lost = sum(max(model.calls[0] - model.calls[1], 0) for model in models)
    # More calls to one of two models shift the mix too, but no call went to another model.
    is_swap = min(gained, lost) > 0.25 * max(gained, lost) or (
        any(not model.calls[0] for model in models) and any(not model.calls[1] for model in models)
    )

    def evaluate(calls: int, mix: int, prompt: int, output: int, cache: int, speed: int) -> float:
        """Each argument is the side, 0 or 1, that its factor is taken from."""
        total, mix = 0.0, mix if is_swap else calls
        for model in models:
            cached, size = model.means[cache], model.means[prompt].prompt
            scale = size / cached.prompt if cached.prompt else 0
            read, written = cached.cache_read * scale, cached.cache_write * scale
            call = Use(model.name, 1, size, model.means[output].completion, read, written)
            number = counts[calls] * model.calls[mix] / counts[mix]
            total += number * model.factors[speed] * model.expected(call)
        return total

    return evaluate


def _shapley(evaluate: Callable[..., float]) -> dict[str, float]:
    size = len(_FACTORS)
    values = {sides: evaluate(*sides) for sides in product((0, 1), repeat=size)}
    parts = dict.fromkeys(_FACTORS, 0.0)
    for sides, value in values.items():
        for n, factor in enumerate(_FACTORS):
            if not sides[n]:
                changed = values[(*sides[:n], 1, *sides[n + 1 :])]
                parts[factor] += (changed - value) / (size * math.comb(size - 1, sum(sides)))
    return parts


def _allow_for_overlap(
    parts: dict[str, float], waited: list[float], counts: list[float], took_before: float
) -> None:
    """Scale the parts from the calls' summed time to the time that the place waited for them.

    The two differ when calls overlap.
    """
    change, took = waited[1] - waited[0], (took_before, took_before + sum(parts.values()))
    if abs(counts[1] / counts[0] - 1) < 0.05 and abs(took[1] - took[0]) > 0.05 * took[0]:
        scale = change / (took[1] - took[0])
    else:
        scale = sum(waited) / sum(took) if sum(took) > 1e-6 else 0
    for factor in parts:
        parts[factor] *= scale
    parts["calls"] += change - sum(parts.values())


def _speeds(metric: str, models: list[_Model], part: float) -> Iterable[Cause]:
    """Divide what tokens do not explain among the models: their speed, or else their price."""
    figures = [[factor * m.expected(m.means[0]) for factor in m.factors] for m in models]
    weights = [sum(m.calls) * (new - old) for m, (old, new) in zip(models, figures, strict=True)]
    # Models that moved in opposite ways could cancel, so only those that moved its way share it.
    total = sum(weight for weight in weights if weight * part > 0)
    for model, (old, new), weight in zip(models, figures, weights, strict=True):
        if weight * part > 0 and metric != "tokens":
            amount = part * weight / total
            if metric == "cost":
                yield Cause("model", model.name, amount, model.name, model.name)
            else:
                yield Cause("model_speed", model.name, amount, old, new)


def _by_model(uses: Iterable[Use]) -> dict[str, list[Use]]:
    grouped = defaultdict(list)
    for use in uses:
        grouped[use.model].append(use)
    return dict(grouped)


def _mean_call(uses: Sequence[Use]) -> Use:
    count = sum(use.count for use in uses)
    means = {name: sum(map(attrgetter(name), uses)) / count for name in _SUMMED}
    first_token_ms = sum(use.first_token_ms or 0 for use in uses) / count
    return replace(uses[0], first_token_ms=first_token_ms, **means)


def _cached(use: Use) -> float:
    return use.cache_read / use.prompt if use.prompt else 0
