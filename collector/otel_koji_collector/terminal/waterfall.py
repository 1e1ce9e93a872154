"""A run on a terminal: a bar for each place in true time, with its tokens and cost."""

import codecs
import os
import shutil
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import TextIO

from otel_koji.enrich.totals import ATTRIBUTE_LIMIT_SETTING
from otel_koji.runs.doubts import DOUBTS
from otel_koji.runs.failure import error_message
from otel_koji.runs.model import Node, Run, Stage, Totals
from otel_koji.runs.places import span_name
from otel_koji.times import timestamp
from otel_koji_collector.figures import (
    cost_places,
    counted,
    format_cost,
    format_duration,
    format_partial,
    in_words,
)
from otel_koji_collector.terminal.cells import BOLD, CYAN, DIM, GREEN, RED, YELLOW, Page, cells
from otel_koji_collector.terminal.outline import LOOP, Outline, Row, lacks_tokens, length

MIN_WIDTH = 50
_MAX_WIDTH = 160
_MOST_REMARKS = 4  # under a row of repeats
_STATUS_COLORS = {"complete": GREEN, "failed": RED, "running": YELLOW}

_Remark = tuple[str, str]  # with its colour


def render(
    run: Run,
    width: int = 100,
    color: bool = False,
    *,
    ascii_only: bool = False,
    expand: bool = False,
    closing: Sequence[str] = (),
    sources: Sequence[str] = (),
) -> str:
    """No line is wider than `width` cells, or than MIN_WIDTH. There is no final line feed.

    `expand` gives each of a loop's steps its row. `sources` and `closing` are each a heading and
    its points.
    """
    page = Page(max(width, MIN_WIDTH), color, ascii_only)
    return "\n".join(_Waterfall(run, page, expand).lines(sources, closing))


def render_for(
    run: Run,
    stream: TextIO,
    *,
    expand: bool = False,
    closing: Sequence[str] = (),
    sources: Sequence[str] = (),
) -> str:
    """As `render`, in the width, colours and characters that suit `stream`."""
    on_terminal = stream.isatty()
    color = on_terminal and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
    width = min(shutil.get_terminal_size((100, 24)).columns if on_terminal else 100, _MAX_WIDTH)
    is_utf8 = codecs.lookup(stream.encoding or "utf-8").name == "utf-8"
    return render(
        run, width, color, ascii_only=not is_utf8, expand=expand, closing=closing, sources=sources
    )


class _Waterfall:
    def __init__(self, run: Run, page: Page, expand: bool) -> None:
        self._run, self._page, self._glyphs = run, page, page.glyphs
        outline = Outline(run)
        self._rows, self._total_ms = outline.rows(fold=not expand), outline.total_ms
        self._inside: dict[Stage | None, list[Node]] = defaultdict(list)
        for node in run.nodes:
            if not node.is_stage and (
                node.call.span is node.span if node.call else node.facts.kind
            ):
                self._inside[node.stage].append(node)

    def _points(self, texts: Sequence[str]) -> list[str]:
        said = (
            self._page.wrap(x, "  - " if n else "", "" if n else BOLD) for n, x in enumerate(texts)
        )
        return [line for lines in said for line in lines]

    def lines(self, *closings: Sequence[str]) -> list[str]:
        parts = self._header(), self._table(), self._notes(), *map(self._points, closings)
        return [line.rstrip() for part in parts if part for line in ["", *part]][1:]

    def _header(self) -> list[str]:
        run, totals = self._run, self._run.totals
        status = f"{self._glyphs.marks[run.status]} {run.status}"
        status += " (interrupted)" * run.interrupted + " (cancelled)" * run.cancelled
        name = self._page.fit(
            run.name, self._page.width - len(run.trace_id) - len(status) - 4
        ).rstrip()
        title = self._page.paint(f"{run.trace_id}  {name}", BOLD)
        facts = [] if run.duration_ms is None else [format_duration(run.duration_ms)]
        if totals.llm_calls:
            facts.append(counted(totals.llm_calls, "LLM call"))
        if totals.prompt_tokens is not None or totals.completion_tokens is not None:
            sides = {"in": totals.prompt_tokens, "out": totals.completion_tokens}
            known = (f"{count:,} {side}" for side, count in sides.items() if count is not None)
            least = "at least " * lacks_tokens([run])
            facts.append(f"{least}{totals.total_tokens or 0:,} tokens ({', '.join(known)})")
        elif totals.total_tokens is not None:
            facts.append(f"{totals.total_tokens:,} tokens")
        if totals.embedding_tokens:
            facts.append(f"{totals.embedding_tokens:,} embedding tokens")
        if totals.cost_usd is not None:
            usd = totals.cost_usd
            facts.append(
                in_words(format_partial(usd, run.doubts))
                if totals.cost_partial
                else format_cost(usd)
            )
        elif run.calls or totals.total_tokens:
            facts.append("cost unknown")
        if (first_ms := run.time_to_first_token_ms) is not None:
            facts.append(f"first token in {format_duration(round(first_ms))}")
        about = [f"agent {run.agent_id}"] if run.agent_id else []
        about += [timestamp(run.start_ms), *totals.models]
        who = {"user": run.user_id, "session": run.session_id}
        owners = [f"{key} {value}" for key, value in (*who.items(), *run.labels.items()) if value]
        return [
            f"{title}  {self._page.paint(status, _STATUS_COLORS[run.status])}",
            *self._page.listed(about, DIM),
            *self._page.listed(owners, DIM),
            *self._page.listed(facts, ""),
        ]

    def _table(self) -> list[str]:
        page, rows = self._page, self._rows
        if not rows:
            return []
        places = cost_places(self._run.totals.cost_usd or 0)
        overlaps = any(row.ms - length(row.critical) > 0.01 * self._total_ms for row in rows)
        table = [("time", "critical", "tokens", "cost")]
        table += [_figures(row, overlaps, places) for row in rows]
        widths = [max(map(len, column)) * any(column[1:]) for column in zip(*table, strict=True)]
        while sum(width + 2 for width in widths if width) > page.width - 18:
            # Absurd figures and narrow terminals must leave room for the bars.
            widths[1 if widths[1] else widths.index(max(widths))] = 0
        figures = [
            "".join(f"  {cell:>{width}}" for cell, width in zip(row, widths, strict=True) if width)
            for row in table
        ]
        room = page.width - len(figures[0]) - 4
        longest = max(len("stage"), *(cells(page.text(r.name + self._count(r))) for r in rows))
        name_width = min(longest, room * 2 // 5)
        bar_width = room - name_width
        lines = [page.paint(f"  {'stage':<{name_width}}  {self._axis(bar_width)}{figures[0]}", DIM)]
        for row, numbers in zip(rows, figures[1:], strict=True):
            lines += self._row(row, name_width, bar_width, numbers)
        key = [f"{self._glyphs.bar} on the critical path", f"{self._glyphs.beside} beside it"]
        key = key * overlaps + ["--expand shows each repeat"] * any(
            r.kind == "repeats" for r in rows
        )
        return lines + page.wrap(self._glyphs.between.join(key), "  ", DIM)

    def _axis(self, width: int) -> str:
        end = f" {format_duration(self._total_ms)}"
        return f"0 {self._glyphs.rule * (width - len(end) - 2)}{end}"[:width]

    def _count(self, row: Row) -> str:
        count = len(row.stages or row.nodes)
        return f" {self._glyphs.times}{count}" if count > 1 else ""

    def _row(self, row: Row, name_width: int, bar_width: int, figures: str) -> list[str]:
        page, count = self._page, self._count(row)
        is_marked = bool(row.stages) or row.status == "failed"
        mark = self._glyphs.marks[row.status] if is_marked else " "
        start = f"{page.paint(mark, _STATUS_COLORS.get(row.status, DIM))} "
        name = page.name(row.name, max(name_width - len(count), 1)) + count
        name = page.fit(name, name_width)
        remarks = self._remarks(row)
        if row.bars:
            color = CYAN if row.stages else DIM if row.kind == "untraced" else YELLOW
            color = color if row.status == "complete" else _STATUS_COLORS.get(row.status, DIM)
            bar = page.bar(row.bars, row.critical, self._total_ms, bar_width, color)
            lines = [f"{start}{name}  {bar}{figures}"]
        else:
            said = remarks.pop(0)[0] if row.status == "skipped" else row.status
            if figures.strip():
                line = f"{name}  {page.fit(said, bar_width)}{figures}"
            else:
                line = f"{name}  {page.fit(said, bar_width + len(figures)).rstrip()}"
            lines = [start + page.paint(line, DIM)]
        for remark, color in remarks:
            lines += page.wrap(remark, f"  {self._glyphs.branch} ", color)
        return lines

    def _remarks(self, row: Row) -> list[_Remark]:
        said = Counter(remark for stage in row.stages for remark in _stage_remarks(stage))
        said.update((error_message(node.span), RED) for node in row.nodes if node.span.failed)
        remarks = [
            (f"{text} ({count} times)" if count > 1 else text, color)
            for (text, color), count in list(said.items())[-_MOST_REMARKS:]
        ]
        steps = defaultdict(list)
        for node in (node for stage in row.stages for node in self._inside[stage]):
            start, end = node.span.interval_ns
            steps[span_name(node)].append((end - start) // 1_000_000)
        loop = sorted(steps.items(), key=lambda step: -sum(step[1]))
        loop = [(name, times) for name, times in loop if len(times) >= LOOP]
        if len(loop) > 1 or (loop and len(loop[0][1]) > len(row.stages)):
            times = self._glyphs.times
            sums = (f"{name} {times}{len(ms)} {format_duration(sum(ms))}" for name, ms in loop[:6])
            remarks.append((self._glyphs.between.join(sums), DIM))
        sizes = [call.facts.prompt_tokens or 0 for call in row.prompts]
        if sizes and max(sizes) > 1.2 * sizes[0]:
            peak = f", at most {max(sizes):,}" * (max(sizes) > sizes[-1])
            grown = f"prompt {sizes[0]:,} -> {sizes[-1]:,} tokens{peak} over {len(sizes)} calls"
            remarks.append((f"{grown}  {self._page.sparkline(sizes, 20)}", DIM))
        return remarks

    def _notes(self) -> list[str]:
        run, totals = self._run, self._run.totals
        notes = []
        if run.error and all(stage.error != run.error for stage in run.stages):
            notes.append((f"The run failed: {run.error}", RED))
        if run.interrupted:
            notes.append(("Interrupted: it paused for a person; the rest is another run.", YELLOW))
        if run.cancelled:
            notes.append(("Cancelled: the client went away before the run finished.", YELLOW))
        for code in run.doubts:
            notes.append((f"{code}: {DOUBTS[code].meaning}", YELLOW))
            notes.append((DOUBTS[code].remedy, DIM))
        if run.incomplete:
            notes.append(("Incomplete: some spans of this run never arrived.", YELLOW))
        if totals.cost_partial and (totals.unpriced_models or not run.doubts):
            notes.append(("The cost is partial: a call has no price or no token count.", YELLOW))
        if totals.unpriced_models:
            models = ", ".join(totals.unpriced_models)
            notes.append((f"No price for {models}; give one with --prices.", YELLOW))
        if dropped := sum(span.dropped_attributes for span in run.spans):
            count = counted(dropped, "attribute")
            notes.append((f"The SDK dropped {count}; raise {ATTRIBUTE_LIMIT_SETTING}.", YELLOW))
        if run.pii:
            notes.append((f"PII found: {', '.join(run.pii)}.", YELLOW))
        marked = [(note, "  " if color == DIM else "! ", color) for note, color in notes]
        return [line for note in marked for line in self._page.wrap(*note)]


def _stage_remarks(stage: Stage) -> list[_Remark]:
    remarks = []
    if stage.status == "skipped":
        reason = stage.summary.get("reason")
        remarks.append((f"skipped: {reason}" if reason else "skipped", DIM))
    if stage.error:
        remarks.append((stage.error, RED))
    if recovered := stage.summary.get("recovered_error"):
        remarks.append((f"recovered from: {recovered}", YELLOW))
    if stage.attempts > 1:
        remarks.append((f"{stage.attempts} attempts", DIM))
    return remarks


def _figures(row: Row, overlaps: bool, places: int) -> tuple[str, str, str, str]:
    totals = row.totals or Totals()
    time = format_duration(row.ms) if row.bars and row.status != "running" else ""
    critical = format_duration(length(row.critical)) if overlaps and row.critical else ""
    counts = [n for n in (totals.total_tokens, totals.embedding_tokens) if n is not None]
    tokens = (
        f"{'>' * lacks_tokens(row.calls)}{sum(counts):,}"
        if counts
        else "?" * bool(totals.llm_calls)
    )
    if (usd := totals.cost_usd) is None:
        return time, critical, tokens, "?" if counts or totals.llm_calls else ""
    doubts = (code for call in row.calls for code in call.doubts)
    cost = format_partial(usd, doubts, places) if totals.cost_partial else format_cost(usd, places)
    return time, critical, tokens, cost
