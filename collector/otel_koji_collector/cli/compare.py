"""`otel-koji compare`."""

import argparse
import re
import sys

import msgspec

from otel_koji.errors import BadInput
from otel_koji.files import read_runs
from otel_koji.store import RunFilter, open_store
from otel_koji_collector.cli import options
from otel_koji_collector.comparison import (
    METRICS,
    MIN_SAMPLES,
    SMALLEST_CHANGE,
    Comparison,
    Measure,
    StageComparison,
    compare,
    observations,
)
from otel_koji_collector.comparison.observations import Observation
from otel_koji_collector.terminal import tables
from otel_koji_collector.terminal.progress import Progress
from otel_koji_collector.terminal.text import printable
from otel_koji_collector.terminal.waterfall import format_cost, format_duration

_BUDGET = re.compile(r"(?:([a-z]+)=)?(\d{1,6}(?:\.\d{1,6})?)%", re.ASCII)
_VERDICTS = {"worse": "WORSE", "better": "better", "same": "", "too_few": "too few samples"}
_SIDES = ("BEFORE", "AFTER")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="*", metavar="FILE", help="two span or envelope files: before, then after"
    )
    stored = parser.add_mutually_exclusive_group()
    stored.add_argument("--versions", nargs=2, metavar=_SIDES, help="two versions in the store")
    stored.add_argument(
        "--ranges",
        nargs=2,
        metavar=_SIDES,
        type=options.argument_type(observations.parse_range),
        help="two time ranges in the store, such as 2h..1h 1h..",
    )
    options.add_db(parser)
    options.add_tenant(parser)
    parser.add_argument("--agent", metavar="ID", help="only this agent's runs")
    parser.add_argument(
        "--budget",
        action="append",
        default=[],
        metavar="LIMIT",
        type=options.argument_type(_parse_budget),
        help="exit 1 if a figure grew by more than this: 20%% for all, or cost=5%% for one of "
        + ", ".join(METRICS),
    )
    parser.add_argument("--prices", metavar="FILE", help="your own prices, for span files")
    parser.add_argument("--json", action="store_true", help="the comparison as one JSON object")
    parser.set_defaults(
        content=None, pii_patterns=None, capture=None, long_ids=None, all_traces=None
    )


def _parse_budget(text: str) -> tuple[str | None, float]:
    match = _BUDGET.fullmatch(text.strip())
    if not match or match[1] not in (None, *METRICS):
        metrics = ", ".join(METRICS)
        raise ValueError(f"{text!r} is not a budget such as 20% or cost=5%; metrics: {metrics}")
    return match[1], float(match[2]) / 100


def run(arguments: argparse.Namespace) -> int:
    if len(arguments.files) != (0 if arguments.versions or arguments.ranges else 2):
        arguments.usage_error("give two files, or --versions, or --ranges")
    given = dict(arguments.budget)
    budgets = {m: limit for m in METRICS if (limit := given.get(m, given.get(None))) is not None}
    with Progress() as progress:
        sides = (_from_files if arguments.files else _from_store)(arguments, progress)
        names = arguments.files or arguments.versions or ("", "")
        for label, name, side in zip(_SIDES, names, sides, strict=True):
            if not side:
                which = f" ({name})" if name else ""
                raise BadInput(f"no finished run matches on the {label.lower()} side{which}")
        result = compare(sides[0], sides[1], budgets)
        if arguments.json:
            sys.stdout.buffer.write(msgspec.json.encode(result) + b"\n")
        else:
            print(_report(result))
        sys.stdout.flush()
        passed = not budgets or _within(result, budgets, set(given), progress)
    return progress.status or int(not passed)


def _from_files(arguments: argparse.Namespace, progress: Progress) -> list[list[Observation]]:
    settings = options.read_settings(arguments)
    sides = [
        [
            observed
            for found in read_runs([path], settings, progress.problem, progress.read)
            if arguments.agent in (None, found.agent_id)
            and (observed := observations.of_run(found))
        ]
        for path in arguments.files
    ]
    progress.clear()
    return sides


def _from_store(arguments: argparse.Namespace, progress: Progress) -> list[list[Observation]]:
    if arguments.versions:
        filters = [RunFilter(arguments.agent, version=name) for name in arguments.versions]
    else:
        filters = [RunFilter(arguments.agent, since, until) for since, until in arguments.ranges]
    sides = []
    with open_store(arguments.db, create=False) as store:
        store.catch_up()
        for label, chosen in zip(_SIDES, filters, strict=True):
            runs, cut = observations.newest(store, options.read_tenant(arguments), chosen)
            sides.append(runs)
            if cut:
                progress.note(f"{label.lower()}: the newest {observations.NEWEST:,} runs are used")
    return sides


def _within(
    result: Comparison, budgets: dict[str, float], named: set[str | None], progress: Progress
) -> bool:
    """Judge each budget, and say why. One that cannot be judged is not met."""
    passed = True
    for metric in sorted(budgets.keys() & named - {m.metric for m in result.run.measures}):
        passed = False
        progress.note(f"cannot judge {metric}: no run on either side reports a model call")
    for measure in (m for row in (result.run, *result.stages) for m in row.measures):
        if (limit := budgets.get(measure.metric)) is None:
            continue
        subject = _subject(measure)
        if measure.verdict == "too_few":
            # A rare stage must not block every build, and neither must a figure that nothing
            # reports, unless it was asked for by name.
            reported = measure.before_samples or measure.after_samples
            required = measure.stage is None and bool(reported or measure.metric in named)
            passed &= not required
            counts = f"{measure.before_samples} and {measure.after_samples}"
            outcome = "cannot judge" if required else "not judged:"
            progress.note(f"{outcome} {subject}: too few samples ({counts})")
        elif measure.growth > limit and measure.verdict == "worse":
            passed = False
            progress.note(f"over the budget of {limit * 100:g}%: {_sentence(measure)}")
        elif measure.growth > limit:
            progress.note(f"within noise: {_sentence(measure)}")
    if passed:
        progress.note("within budget")
    return passed


def _report(result: Comparison) -> str:
    run = result.run
    lines = [f"{run.before_runs:,} runs before, {run.after_runs:,} after", ""]
    lines += [f"{_VERDICTS[m.verdict]:<7} {_sentence(m)}" for m in result.findings]
    if all(measure.verdict == "too_few" for measure in run.measures):
        lines.append(f"Too few runs to tell: each side needs {MIN_SAMPLES} or more.")
    elif not result.findings:
        lines.append("No stage that ran on both sides changed by more than noise.")
    lines += [f"{only}: {row.stage}" for row in result.stages if (only := _only(row))]
    rows = [
        [
            "" if place else _name(row.stage),
            _metric(measure),
            _figure(measure, measure.before),
            _figure(measure, measure.after),
            _change(measure),
            f"{measure.before_samples} / {measure.after_samples}",
            _only(row) or _VERDICTS[measure.verdict] or _noise(measure),
        ]
        for row in (*result.stages, run)
        for place, measure in enumerate(row.measures)
    ]
    table = tables.aligned(["STAGE", "FIGURE", *_SIDES, "CHANGE", "SAMPLES", ""], rows)
    return "\n".join([*map(printable, lines), "", table])


def _only(row: StageComparison) -> str:
    return "only after" if not row.before_runs else "only before" if not row.after_runs else ""


def _noise(measure: Measure) -> str:
    return "noise" if abs(measure.growth) >= SMALLEST_CHANGE else ""


def _name(stage: str | None) -> str:
    return "(whole run)" if stage is None else stage


def _metric(measure: Measure) -> str:
    return "p95 latency" if measure.statistic == "p95" else measure.metric


def _subject(measure: Measure) -> str:
    return f"{_name(measure.stage)} {_metric(measure)}"


def _sentence(measure: Measure) -> str:
    before, after = _figure(measure, measure.before), _figure(measure, measure.after)
    return f"{_subject(measure)} {_change(measure)} ({before} -> {after})"


def _change(measure: Measure) -> str:
    if measure.change is None:
        return "up from 0" if measure.growth else ""
    return f"{measure.change:+.0%}" if abs(measure.change) >= 0.005 else "0%"


def _figure(measure: Measure, value: float | None) -> str:
    if value is None:
        return "-"
    if measure.metric == "latency":
        return format_duration(round(value))
    if measure.metric == "cost":
        return format_cost(value)
    return f"{value:.1%}" if measure.metric == "failures" else f"{value:,.0f}"
