"""`otel-koji compare`."""

import argparse
import math
import re
import sys
from typing import NamedTuple

import msgspec

from otel_koji import core
from otel_koji.errors import BadInput
from otel_koji.files import read_derived
from otel_koji.runs.model import Run
from otel_koji.store import RunFilter
from otel_koji_collector.cli import options
from otel_koji_collector.comparison import compare, early_failures, observations, standouts, wording
from otel_koji_collector.comparison.early_failures import Requests
from otel_koji_collector.comparison.observations import Observation
from otel_koji_collector.comparison.results import FIRST_TOKEN, METRICS, Comparison
from otel_koji_collector.figures import counted
from otel_koji_collector.terminal import comparison_report
from otel_koji_collector.terminal.progress import Progress

_BUDGET = re.compile(r"(?:([a-z_]+)=)?(\d{1,6}(?:\.\d{1,6})?)%", re.ASCII)
_SIDES = ("BEFORE", "AFTER")
_FLAGS = {"slowest": "--slowest", "dearest": "--most-expensive"}


class _Found(NamedTuple):
    runs: list[Observation]
    failed_early: list[Run]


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
    for flag, question, text in (
        ("--slowest", "slowest", "slowest 5%% of runs take longer"),
        ("--most-expensive", "dearest", "most expensive 5%% of runs cost more"),
        ("--dearest", "dearest", None),  # the released name of --most-expensive
    ):
        stored.add_argument(
            flag,
            dest="question",
            action="store_const",
            const=question,
            help=f"explain why an agent's {text}" if text else argparse.SUPPRESS,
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
    options.add_structure(parser)
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="the comparison as one JSON object")
    form.add_argument("--markdown", action="store_true", help="for a pull request or a CI summary")
    parser.add_argument(
        "--dashboard",
        metavar="URL",
        type=options.argument_type(_parse_dashboard),
        help="link the example runs to this collector's dashboard",
    )
    parser.set_defaults(
        content=None, pii_patterns=None, capture=None, long_ids=None, all_traces=None, label=None
    )


def _parse_budget(text: str) -> tuple[str | None, float]:
    match = _BUDGET.fullmatch(text.strip())
    if not match or match[1] not in (None, *METRICS):
        metrics = ", ".join(METRICS)
        raise ValueError(f"{text!r} is not a budget such as 20% or cost=5%; metrics: {metrics}")
    return match[1], float(match[2]) / 100


def _parse_dashboard(text: str) -> str:
    if not re.fullmatch(r"https?://[^\s()<>|#?@]+", text):
        raise ValueError(f"{text!r} is not an address such as https://koji.example.com")
    return text.rstrip("/")


def run(arguments: argparse.Namespace) -> int:
    has_sides = bool(arguments.versions or arguments.ranges)
    if arguments.question and arguments.budget:
        arguments.usage_error(
            f"{_FLAGS[arguments.question]} has no before and after for a --budget"
        )
    if not arguments.question and len(arguments.files) != (0 if has_sides else 2):
        arguments.usage_error("give two files, or --versions, or --ranges, or --slowest")
    given = dict(arguments.budget)
    budgets = {m: limit for m in METRICS if (limit := given.get(m, given.get(None))) is not None}
    with Progress() as progress:
        if arguments.question:
            result = _extremes(arguments, progress)
        else:
            result = compare(*_sides(arguments, progress), budgets)
        passed, notes = _judge(result, budgets, set(given)) if budgets else (True, [])
        if arguments.json:
            sys.stdout.buffer.write(msgspec.json.encode(result) + b"\n")
        elif arguments.markdown:
            markdown = comparison_report.as_markdown(result, notes, arguments.dashboard)
            sys.stdout.buffer.write(markdown.encode() + b"\n")
        else:
            print(comparison_report.as_text(result, arguments.dashboard))
        sys.stdout.flush()
        if result.envelopes and any(m.metric == "latency" for m in result.findings):
            progress.note("envelopes have no spans, so they cannot say where in a stage time went")
        for note in notes:
            progress.note(note)
    return progress.status or int(not passed)


def _sides(
    arguments: argparse.Namespace, progress: Progress
) -> tuple[list[Observation], list[Observation]]:
    if arguments.files:
        read = [_from_files([path], arguments, progress) for path in arguments.files]
        every = [run for runs, _ in read for run in runs]
        found = [Requests(runs, early_failures.like(every, failures)) for runs, failures in read]
    else:
        if arguments.versions:
            filters = [RunFilter(arguments.agent, version=name) for name in arguments.versions]
        else:
            filters = [RunFilter(arguments.agent, *times) for times in arguments.ranges]
        with options.read_store(arguments) as store:
            caller = options.read_tenant(arguments)
            found = [early_failures.stored_side(store, caller, chosen) for chosen in filters]
    for label, one in zip(_SIDES, found, strict=True):
        if one.is_cut:
            progress.note(f"{label.lower()}: the newest {len(one.every):,} runs are used")
        if one.failed_early:
            progress.note(
                f"{label.lower()}: {counted(len(one.failed_early), 'trace')} failed before any "
                "stage or model call. They count as failed runs here; `doctor` names them"
            )
    sides = [one.every for one in found]
    names = arguments.files or arguments.versions or ("", "")
    for label, name, side in zip(_SIDES, names, sides, strict=True):
        if not side:
            which = f" ({name})" if name else ""
            raise BadInput(f"no finished run matches on the {label.lower()} side{which}")
    return sides[0], sides[1]


def _extremes(arguments: argparse.Namespace, progress: Progress) -> Comparison:
    if arguments.files:
        runs, _ = _from_files(arguments.files, arguments, progress)
    else:
        with options.read_store(arguments) as store:
            caller, chosen = options.read_tenant(arguments), RunFilter(arguments.agent)
            runs, is_cut = observations.newest(store, caller, chosen, standouts.NEWEST)
        if is_cut:
            progress.note(f"the newest {len(runs):,} runs are used")
    result = standouts.extremes(runs, arguments.question)
    if not result.run.after_runs:
        priced = " with a cost" * (arguments.question == "dearest")
        raise BadInput(
            f"{_FLAGS[arguments.question]} needs {standouts.MIN_RUNS} finished runs{priced} "
            f"of one agent; {len(runs):,} runs match in all"
        )
    return result


def _from_files(paths: list[str], arguments: argparse.Namespace, progress: Progress) -> _Found:
    settings, found = options.read_settings(arguments), _Found([], [])
    for spans, runs in read_derived(
        paths, settings, progress.problem, progress.read, progress.note
    ):
        wanted = (run for run in runs if arguments.agent in (None, run.agent_id))
        found.runs.extend(filter(None, map(observations.of_run, wanted)))
        if not (runs or arguments.question) and (failure := core.early_failure(spans, settings)):
            found.failed_early.append(failure)
    progress.clear()
    return found


def _judge(
    result: Comparison, budgets: dict[str, float], named: set[str | None]
) -> tuple[bool, list[str]]:
    """Return whether every budget is met, and why. A budget that cannot be judged is not met."""
    passed, notes = True, []
    for finding in result.findings:
        if finding.growth <= (allowed := budgets.get(finding.metric, math.inf)):
            continue
        if finding.is_mix:
            notes.append(f"not counted, as only the mix of runs changed: {finding.sentence}")
        elif finding.within and finding.statistic != "per_run":
            passed = False
            notes.append(f"over the budget of {allowed * 100:g}%: {finding.sentence}")
    confined = {(m.stage, m.metric) for m in result.findings if m.within and m.verdict == "worse"}
    for metric in sorted(budgets.keys() & named - {m.metric for m in result.run.measures}):
        passed = False
        call = "streamed call's first token" if metric == FIRST_TOKEN else "model call"
        notes.append(f"cannot judge {metric}: no run on either side reports a {call}")
    for row in (result.run, *result.stages):
        for measure in row.measures:
            # A renamed stage is no regression, and a new one counts in the whole run.
            if (limit := budgets.get(measure.metric)) is None or measure.statistic == "per_run":
                continue
            sentence = wording.sentence(measure)
            is_located = (measure.stage, measure.metric) in confined
            if measure.verdict == "too_few":
                # A rare stage must not block every build, and neither must a figure that few runs
                # report, unless it was asked for by name.
                reported = measure.before_samples or measure.after_samples
                expected = measure.metric in named or (reported and measure.metric != FIRST_TOKEN)
                required = measure.stage is None and bool(expected)
                passed &= not required
                counts = f"{measure.before_samples} and {measure.after_samples}"
                outcome = "cannot judge" if required else "not judged:"
                notes.append(f"{outcome} {wording.subject(measure)}: too few samples ({counts})")
            elif measure.growth > limit and measure.verdict == "worse":
                passed = False
                notes.append(f"over the budget of {limit * 100:g}%: {sentence}")
            elif measure.growth > limit and row.is_stage and not is_located:
                notes.append(f"within noise: {sentence}")
    return passed, notes + ["within budget"] * passed
