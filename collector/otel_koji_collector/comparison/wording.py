"""A measure and its causes as one plain sentence."""

from typing import TypeVar

from msgspec.structs import replace

from otel_koji.runs.places import UNTRACED
from otel_koji_collector.comparison.results import FIRST_TOKEN, MIX, Cause, Measure, Runaway
from otel_koji_collector.comparison.traits import NAME
from otel_koji_collector.figures import format_cost, format_duration
from otel_koji_collector.savings import growth

_WORTH_NAMING = 0.1
_MOST_NAMED = 3
_LONGEST_NAME = 80

Finding = TypeVar("Finding", bound=Measure)


def place(stage: str | None) -> str:
    return "(whole run)" if stage is None else stage


def metric(measure: Measure) -> str:
    name = measure.metric.replace("_", " ")
    named = {"p95": f"p95 {name}", "per_run": f"{name} a run", "trimmed_mean": f"typical {name}"}
    return named.get(measure.statistic, name)


def subject(measure: Measure) -> str:
    return f"{place(measure.stage)} {metric(measure)}"


def within(measure: Measure) -> str:
    """Which runs a finding is confined to; empty if it holds for all."""
    if measure.within is None:
        return ""
    key, value = measure.within.key, _cut(measure.within.value)
    return f"in runs named {value}" if key == NAME else f"where {_cut(key)} is {value}"


def new_error(measure: Measure, count: int) -> str:
    rate = "under 0.1%" if (measure.after or 0) < 0.001 else figure("failures", measure.after)
    message = _cut(measure.causes[0].name)
    return f'{place(measure.stage)} has a new error, in {count:,} runs ({rate}): "{message}"'


def runaway(run: Runaway) -> str:
    amount = figure(run.metric, run.value) + " tokens" * (run.metric == "tokens")
    return (
        f"One runaway run {run.side} ({run.trace_id}) used {amount}, {run.share:.0%} of its "
        "side's total. It is left out of tokens and cost."
    )


def figure(metric: str, value: float | None) -> str:
    if value is None:
        return "-"
    if metric in ("latency", FIRST_TOKEN):
        return format_duration(round(value))
    if metric == "cost":
        return format_cost(value)
    return f"{value:.1%}" if metric == "failures" else f"{value:,.0f}"


def sides(measure: Measure) -> tuple[str, str]:
    """A `*` marks a figure that some runs have only in part."""
    pairs = (measure.before, measure.before_partial), (measure.after, measure.after_partial)
    before, after = (
        figure(measure.metric, value) + "*" * bool(part and value is not None)
        for value, part in pairs
    )
    return before, after


def change(measure: Measure) -> str:
    if measure.change is None:
        return "up from 0" if measure.growth else ""
    return f"{measure.change:+.0%}" if abs(measure.change) >= 0.005 else "0%"


def effect(measure: Measure) -> str:
    """What a finding does to the mean run."""
    if measure.effect is None:
        return ""
    amount = figure(measure.metric, abs(measure.effect))
    if amount == figure(measure.metric, 0):
        idle = {"latency": "off the critical path", "failures": "the runs recover"}
        return idle.get(measure.metric, "none")
    unit = {"tokens": " tokens", "failures": " of runs"}.get(measure.metric, "")
    return f"{'+' if measure.effect > 0 else '-'}{amount}{unit}"


def sentence(measure: Measure) -> str:
    said = f"{subject(measure)} {change(measure)} ({' -> '.join(sides(measure))})"
    said = f"{said} {within(measure)}".rstrip()
    large = [cause for cause in measure.causes if cause.share >= _WORTH_NAMING]
    named = large[:_MOST_NAMED] or [cause for cause in measure.causes[:1] if cause.share > 0]
    parts = [f"{cause.share:.0%} from {phrase(measure, cause)}" for cause in named]
    if named and (against := measure.causes[-1]).share <= -2 * _WORTH_NAMING:
        parts.append(f"less {-against.share:.0%} from {phrase(measure, against)}")
    said = f"{said}: {', '.join(parts)}" if parts else said
    return f"{said}; {ran}" if (ran := repeats(measure)) else said


def without_quotes(finding: Finding) -> Finding:
    """Copy a finding, less the words of a prompt that a `cache` cause quotes."""
    causes, said = [], finding.sentence
    for cause in finding.causes:
        if cause.kind == "cache" and cause.name:
            unquoted = cause.name.partition(': "')[0]
            said = said and said.replace(cause.name, unquoted)
            cause = replace(cause, name=unquoted)
        causes.append(cause)
    return replace(finding, causes=causes, sentence=said)


def repeats(measure: Measure) -> str:
    """How often the place ran, unless the number of its calls says that already."""
    if measure.repeats is None or any(cause.kind == "calls" for cause in measure.causes[:2]):
        return ""
    return "it ran {:,.1f} -> {:,.1f} times a run".format(*measure.repeats)


def phrase(measure: Measure, cause: Cause) -> str:
    if measure.stage == UNTRACED:
        return "time that no span accounts for"
    if len(measure.causes) == 1 and (cause.kind, cause.name) == ("span", measure.stage):
        return "the span of that name"
    metric, name, old, new = measure.metric, _cut(cause.name), cause.before, cause.after
    if isinstance(old, str) or isinstance(new, str) or old is None or new is None:
        return f"the price of {name}" if old == new else f"another model ({_cut(old)} -> {name})"
    grew, moved = new > old, f"{figure(metric, old)} -> {figure(metric, new)}"
    if cause.kind == MIX:
        return f"more runs of {name} ({old:.0%} -> {new:.0%} of runs)"
    if cause.kind == "calls":
        if abs(new - old) < 0.05 * old and metric == "latency":
            return "how far its model calls overlap with other work"
        return f"{'more' if grew else 'fewer'} model calls ({old:,.1f} -> {new:,.1f} a run)"
    if cause.kind in ("prompt_tokens", "completion_tokens"):
        text = "prompts" if cause.kind == "prompt_tokens" else "answers"
        said = f"{'longer' if grew else 'shorter'} {text} ({old:,.0f} -> {new:,.0f} tokens a call)"
        return f"{said}, mostly {growth.source_in_words(name)}" if cause.name else said
    if cause.kind == "cache":
        said = f"{'more' if grew else 'less'} input read from cache ({old:.0%} -> {new:.0%})"
        return f"{said}, since the prefix changes at {cause.name}" if cause.name else said
    if cause.kind == "model_speed":
        return f"{name} being {'slower' if grew else 'faster'} ({moved} for as many tokens)"
    if cause.kind == "error":
        return f'{"" if metric == "failures" else "calls that failed with "}"{name}" ({moved})'
    return (
        f"{'its own untraced time' if cause.kind == 'untraced' else 'the span ' + name} ({moved})"
    )


def _cut(name: object) -> str:
    text = str(name)
    return text if len(text) <= _LONGEST_NAME else text[: _LONGEST_NAME - 3] + "..."
