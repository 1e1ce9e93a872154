"""A comparison as text for a terminal, and as Markdown for a pull request."""

from collections.abc import Sequence

from otel_koji.runs.doubts import DOUBTS
from otel_koji_collector.comparison import standouts, wording
from otel_koji_collector.comparison.measures import MIN_SAMPLES, SMALLEST_CHANGE
from otel_koji_collector.comparison.results import Comparison, Example, Measure, StageComparison
from otel_koji_collector.figures import counted
from otel_koji_collector.terminal import markdown, tables
from otel_koji_collector.terminal.text import printable

_VERDICTS = {"worse": "WORSE", "better": "better", "same": "", "too_few": "too few samples"}
_SIDES = {
    "change": ("before", "after"),
    "slowest": ("others", "slowest"),
    "dearest": ("others", "most expensive"),
    "run": ("usual", "this run"),
}
# GitHub refuses a comment of more than 65,536 characters.
_MARKDOWN_FINDINGS, _MARKDOWN_CHARACTERS = 20, 55_000


def as_text(result: Comparison, dashboard: str | None = None) -> str:
    lines = [_heading(result), ""]
    lines += [f"{_VERDICTS[m.verdict]:<7} {m.sentence}" for m in result.findings]
    lines += _remarks(result)
    parts = ["\n".join(map(printable, lines))]
    if result.findings:
        sides = [f"EXAMPLE {side.upper()}" for side in _SIDES[result.question]]
        rows = [
            [
                f"{wording.subject(m)} {wording.within(m)}".rstrip(),
                wording.effect(m),
                *(_address(side[0], dashboard) if side else "" for side in _examples(m)),
            ]
            for m in result.findings
        ]
        parts.append(tables.aligned(["FINDING", "EFFECT ON A RUN", *sides], rows))
    parts.append(tables.aligned([name.upper() for name in _columns(result)], _rows(result)))
    return "\n\n".join(filter(None, [*parts, "\n".join(_caveats(result))]))


def as_markdown(result: Comparison, verdicts: Sequence[str], dashboard: str | None = None) -> str:
    """Write the comparison for a pull request. `verdicts` are the budget's notes."""
    parts = [f"### otel-koji compare: {_heading(result)}"]
    parts += ["\n".join(f"- {markdown.escaped(note)}" for note in verdicts[:_MARKDOWN_FINDINGS])]
    if shown := result.findings[:_MARKDOWN_FINDINGS]:
        sides = [f"Examples, {side}" for side in _SIDES[result.question]]
        rows = [
            [
                f"**{m.verdict}**" if m.verdict == "worse" else m.verdict,
                markdown.escaped(m.sentence or ""),
                markdown.escaped(wording.effect(m)),
                *(" ".join(_link(run, dashboard) for run in side[:2]) for side in _examples(m)),
            ]
            for m in shown
        ]
        parts.append(markdown.table(["", "Finding", "Effect on a run", *sides], rows))
    if left_out := len(result.findings) - len(shown):
        parts.append(f"And {counted(left_out, 'more finding')}.")
    parts += [markdown.escaped(remark) for remark in _remarks(result)[:_MARKDOWN_FINDINGS]]
    figures = [[markdown.escaped(cell) for cell in row] for row in _rows(result)]
    table = markdown.table([name.capitalize() for name in _columns(result)], figures)
    if len(table) > (room := max(_MARKDOWN_CHARACTERS - sum(map(len, parts)), 0)):
        table = table[:room].rpartition("\n")[0] + "\n\nThe rest is left out; see `--json`."
    parts.append(f"<details><summary>Every figure</summary>\n\n{table}\n\n</details>")
    return "\n\n".join(filter(None, [*parts, *map(markdown.escaped, _caveats(result))]))


def against_usual(result: Comparison, *, failed: bool) -> list[str]:
    """The lines that `show` prints beneath a stored run; none if its agent has too few runs."""
    run = result.run
    if run.before_runs < MIN_SAMPLES:
        return []
    title = f"Against {counted(run.before_runs, 'usual run')} of this agent"
    lines = [f"in all: {moved}"] if (moved := _in_all(run)) else []
    costlier = {m.stage for m in result.findings if m.metric == "cost"}
    told = [m for m in result.findings if m.metric != "tokens" or m.stage not in costlier]
    lines += [m.sentence or "" for m in told]
    alone = "only its failure" if failed else "nothing"
    return [f"{title}:", *lines] if lines else [f"{title}, {alone} stands out."]


def _heading(result: Comparison) -> str:
    run = result.run
    if result.question == "change":
        return f"{run.before_runs:,} runs before, {run.after_runs:,} after"
    total = run.before_runs + run.after_runs
    return (
        f"the {_SIDES[result.question][1]} {run.after_runs:,} of {total:,} runs, against the others"
    )


def _remarks(result: Comparison) -> list[str]:
    run, lines = result.run, []
    if all(measure.verdict == "too_few" for measure in run.measures):
        lines.append(f"Too few runs to tell: each side needs {MIN_SAMPLES} or more.")
    elif all(m.is_mix for m in result.findings) and result.question == "change":
        lines.append("No stage that ran on both sides changed by more than noise.")
    elif not result.findings:
        lines.append(f"No place accounts for {standouts.WORTH_NAMING:.0%} of a difference.")
    if moved := _in_all(run):
        lines.append(f"In all{', at the same mix of runs' * bool(result.jobs)}: {moved}")
    lines += [runaway.sentence for runaway in result.runaways]
    lines += [measure.sentence for measure in run.measures if measure.sentence]
    return lines + [f"{only}: {row.stage}" for row in result.stages if (only := _only(result, row))]


def _in_all(run: StageComparison) -> str:
    moved: dict[str, Measure] = {}
    for measure in run.measures:
        if measure.verdict in ("worse", "better"):
            moved.setdefault(measure.metric, measure)
    return ", ".join(f"{wording.metric(m)} {wording.change(m)}" for m in moved.values())


def _caveats(result: Comparison) -> list[str]:
    lines = []
    if result.jobs:
        lines.append(
            "Runs of the same name are compared with each other, so the table shows both sides "
            "at the same mix of runs."
        )
    measures = (m for row in (result.run, *result.stages) for m in row.measures)
    if any(measure.before_partial or measure.after_partial for measure in measures):
        left_out = " A cost that lacks a call is left out." * (result.question == "change")
        lines.append(f"* Partial or in doubt in some runs.{left_out}")
    for code, count in result.doubts.items():
        if doubt := DOUBTS.get(code):
            lines.append(f"! {code}, in {counted(count, 'run')}: {doubt.meaning} {doubt.remedy}")
    return lines


def _columns(result: Comparison) -> list[str]:
    return ["stage", "figure", *_SIDES[result.question], "change", "samples", ""]


def _rows(result: Comparison) -> list[list[str]]:
    return [
        [
            "" if number else wording.place(row.stage),
            wording.metric(measure),
            *wording.sides(measure),
            wording.change(measure),
            f"{measure.before_samples} / {measure.after_samples}",
            (_only(result, row) if measure.verdict == "too_few" else "")
            or _VERDICTS[measure.verdict]
            or _noise(result, measure),
        ]
        for row in (*result.stages, result.run)
        for number, measure in enumerate(row.measures)
    ]


def _only(result: Comparison, row: StageComparison) -> str:
    if result.question != "change":
        return ""
    return "only after" if not row.before_runs else "only before" if not row.after_runs else ""


def _noise(result: Comparison, measure: Measure) -> str:
    return "noise" if abs(measure.growth) >= SMALLEST_CHANGE and result.question == "change" else ""


def _examples(measure: Measure) -> tuple[list[Example], list[Example]]:
    return measure.examples.before, measure.examples.after


def _address(run: Example, dashboard: str | None) -> str:
    return f"{dashboard}/#/runs/{run.run_id}" if dashboard else run.trace_id


def _link(run: Example, dashboard: str | None) -> str:
    name = _code(run.trace_id)
    return f"[{name}]({_address(run, dashboard)})" if dashboard else name


def _code(text: str) -> str:
    return f"`{printable(text).replace('`', chr(39))}`"
