"""A run on a terminal: a bar for each stage in true time, with its tokens and cost."""

import codecs
import os
import shutil
import unicodedata
from typing import NamedTuple, TextIO

from otel_koji.enrich.totals import ATTRIBUTE_LIMIT_SETTING
from otel_koji.runs.model import Run, Stage, Totals
from otel_koji.times import timestamp
from otel_koji_collector.figures import cost_places, counted, format_cost, format_duration
from otel_koji_collector.terminal.text import printable

MIN_WIDTH = 50
_MAX_WIDTH = 160
_MAX_LINES = 4  # of one error or note
_BOLD, _DIM, _RED, _GREEN, _YELLOW, _CYAN = "1", "2", "31", "32", "33", "36"
_STATUS_COLORS = {"complete": _GREEN, "failed": _RED, "running": _YELLOW}


class _Glyphs(NamedTuple):
    marks: dict[str, str]
    bar: str
    sliver: str  # for a stage shorter than half a cell
    track: str
    rule: str
    branch: str
    more: str
    between: str


_STATUSES = ("complete", "failed", "running", "skipped", "pending")
_UNICODE = _Glyphs(dict(zip(_STATUSES, "✓✗▸-○", strict=True)), "█", "▏", "·", "─", "└", "…", " · ")
_ASCII = _Glyphs(dict(zip(_STATUSES, "+x>-o", strict=True)), "#", "|", ".", "-", "`", "~", ", ")


def render(run: Run, width: int = 100, color: bool = False, *, ascii_only: bool = False) -> str:
    """No line is wider than `width` cells, or than MIN_WIDTH. There is no final line feed."""
    return "\n".join(_Waterfall(run, max(width, MIN_WIDTH), color, ascii_only).lines())


def render_for(run: Run, stream: TextIO) -> str:
    """As `render`, in the width, colours and characters that suit `stream`."""
    on_terminal = stream.isatty()
    color = on_terminal and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"
    width = shutil.get_terminal_size((100, 24)).columns if on_terminal else 100
    is_utf8 = codecs.lookup(stream.encoding or "utf-8").name == "utf-8"
    return render(run, min(width, _MAX_WIDTH), color, ascii_only=not is_utf8)


class _Waterfall:
    def __init__(self, run: Run, width: int, color: bool, ascii_only: bool) -> None:
        self._run = run
        self._width = width
        self._color = color
        self._glyphs = _ASCII if ascii_only else _UNICODE
        ends = (stage.end_ms or stage.start_ms or 0 for stage in run.stages)
        self._span_ms = max(run.end_ms or 0, run.start_ms, *ends) - run.start_ms

    def lines(self) -> list[str]:
        parts = self._header(), self._table(), self._notes()
        return [line.rstrip() for part in parts if part for line in ["", *part]][1:]

    def _header(self) -> list[str]:
        run, totals = self._run, self._run.totals
        status = f"{self._glyphs.marks[run.status]} {run.status}"
        name = self._fit(run.name, self._width - len(run.trace_id) - len(status) - 4).rstrip()
        title = self._paint(f"{run.trace_id}  {name}", _BOLD)
        facts = [] if run.duration_ms is None else [format_duration(run.duration_ms)]
        if totals.llm_calls:
            facts.append(counted(totals.llm_calls, "LLM call"))
        if totals.prompt_tokens is not None or totals.completion_tokens is not None:
            sides = {"in": totals.prompt_tokens, "out": totals.completion_tokens}
            known = (f"{count:,} {side}" for side, count in sides.items() if count is not None)
            facts.append(f"{totals.total_tokens or 0:,} tokens ({', '.join(known)})")
        elif totals.total_tokens is not None:
            facts.append(f"{totals.total_tokens:,} tokens")
        if totals.embedding_tokens:
            facts.append(f"{totals.embedding_tokens:,} embedding tokens")
        if totals.cost_usd is not None:
            facts.append("at least " * totals.cost_partial + format_cost(totals.cost_usd))
        elif run.calls or totals.total_tokens:
            facts.append("cost unknown")
        about = [f"agent {run.agent_id}"] if run.agent_id else []
        about += [timestamp(run.start_ms), *totals.models]
        return [
            f"{title}  {self._paint(status, _STATUS_COLORS[run.status])}",
            *self._wrap(self._glyphs.between.join(about), "", _DIM),
            *self._wrap(self._glyphs.between.join(facts), "", ""),
        ]

    def _table(self) -> list[str]:
        stages = self._run.stages
        if not stages:
            return []
        places = cost_places(self._run.totals.cost_usd or 0)
        rows = [("time", "tokens", "cost"), *(_figures(stage, places) for stage in stages)]
        widths = [max(len(row[n]) for row in rows) * any(r[n] for r in rows[1:]) for n in range(3)]
        while sum(widths) > self._width - 24:  # absurd figures must leave room for the bars
            widths[widths.index(max(widths))] = 0
        figures = [
            "".join(f"  {cell:>{width}}" for cell, width in zip(row, widths, strict=True) if width)
            for row in rows
        ]
        room = self._width - len(figures[0]) - 4
        longest = max(len("stage"), *(_cells(self._text(stage.name)) for stage in stages))
        name_width = min(longest, room * 2 // 5)
        bar_width = room - name_width
        heading = f"  {'stage':<{name_width}}  {self._axis(bar_width)}{figures[0]}"
        lines = [self._paint(heading, _DIM)]
        for stage, numbers in zip(stages, figures[1:], strict=True):
            lines += self._stage(stage, name_width, bar_width, numbers)
        return lines

    def _axis(self, width: int) -> str:
        end = f" {format_duration(self._span_ms)}"
        return f"0 {self._glyphs.rule * (width - len(end) - 2)}{end}"[:width]

    def _stage(self, stage: Stage, name_width: int, bar_width: int, figures: str) -> list[str]:
        color = _STATUS_COLORS.get(stage.status, _DIM)
        start = f"{self._paint(self._glyphs.marks[stage.status], color)} "
        name = self._fit(stage.name, name_width)
        remarks = []
        if stage.status == "skipped":
            reason = stage.summary.get("reason")
            remarks.append((f"skipped: {reason}" if reason else "skipped", _DIM))
        if stage.start_ms is None:
            said = remarks.pop()[0] if remarks else stage.status
            if figures.strip():
                line = f"{name}  {self._fit(said, bar_width)}{figures}"
            else:
                line = f"{name}  {self._fit(said, bar_width + len(figures)).rstrip()}"
            lines = [start + self._paint(line, _DIM)]
        else:
            bar = self._bar(stage.start_ms, stage.end_ms, bar_width, _bar_color(stage))
            lines = [f"{start}{name}  {bar}{figures}"]
        if stage.error:
            remarks.append((stage.error, _RED))
        if recovered := stage.summary.get("recovered_error"):
            remarks.append((f"recovered from: {recovered}", _YELLOW))
        if stage.attempts > 1:
            remarks.append((f"{stage.attempts} attempts", _DIM))
        for remark, color in remarks:
            lines += self._wrap(remark, f"  {self._glyphs.branch} ", color)
        return lines

    def _bar(self, start_ms: int, end_ms: int | None, width: int, color: str) -> str:
        scale = width / max(self._span_ms, 1)
        start = max(start_ms - self._run.start_ms, 0) * scale
        end = width if end_ms is None else (end_ms - self._run.start_ms) * scale
        if end - start < 0.5:
            first, body = min(int(start), width - 1), self._glyphs.sliver
        else:
            first = min(round(start), width - 1)
            body = self._glyphs.bar * max(round(end) - first, 1)
        track = self._glyphs.track
        before, after = track * first, track * (width - first - len(body))
        return self._paint(before, _DIM) + self._paint(body, color) + self._paint(after, _DIM)

    def _notes(self) -> list[str]:
        run, totals = self._run, self._run.totals
        notes = []
        if run.error and all(stage.error != run.error for stage in run.stages):
            notes.append((f"The run failed: {run.error}", _RED))
        if run.incomplete:
            notes.append(("Incomplete: some spans of this run never arrived.", _YELLOW))
        if totals.cost_partial:
            notes.append(("The cost is partial: a call has no price or no token count.", _YELLOW))
        if totals.unpriced_models:
            models = ", ".join(totals.unpriced_models)
            notes.append((f"No price for {models}; give one with --prices.", _YELLOW))
        if dropped := sum(span.dropped_attributes for span in run.spans):
            count = counted(dropped, "attribute")
            notes.append((f"The SDK dropped {count}; raise {ATTRIBUTE_LIMIT_SETTING}.", _YELLOW))
        if run.pii:
            notes.append((f"PII found: {', '.join(run.pii)}.", _YELLOW))
        return [line for note, color in notes for line in self._wrap(note, "! ", color)]

    def _text(self, text: str) -> str:
        text = printable(text[: _MAX_LINES * self._width * 2])
        return text.encode("ascii", "backslashreplace").decode() if self._glyphs is _ASCII else text

    def _fit(self, text: str, width: int) -> str:
        """Users' text, cut or padded to exactly `width` cells."""
        text = self._text(text)
        if _cells(text) > width:
            text = _head(text, width - 1) + self._glyphs.more
        return text + " " * (width - _cells(text))

    def _wrap(self, text: str, prefix: str, color: str) -> list[str]:
        text, room = self._text(text), self._width - len(prefix)
        lines: list[str] = []
        while _cells(text) > room and len(lines) < _MAX_LINES - 1:
            line = _head(text, room)
            lines.append(line.rpartition(" ")[0] or line)
            text = text[len(lines[-1]) :].lstrip(" ")
        if text:
            lines.append(self._fit(text, room).rstrip())
        return [
            self._paint((" " * len(prefix) if number else prefix) + line, color)
            for number, line in enumerate(lines)
        ]

    def _paint(self, text: str, color: str) -> str:
        return f"\x1b[{color}m{text}\x1b[0m" if self._color and color and text else text


def _bar_color(stage: Stage) -> str:
    return _CYAN if stage.status == "complete" else _STATUS_COLORS.get(stage.status, _DIM)


def _figures(stage: Stage, places: int) -> tuple[str, str, str]:
    start, end, totals = stage.start_ms, stage.end_ms, stage.totals or Totals()
    time = "" if start is None or end is None else format_duration(end - start)
    counts = [
        count for count in (totals.total_tokens, totals.embedding_tokens) if count is not None
    ]
    tokens = f"{sum(counts):,}" if counts else ""
    if totals.cost_usd is not None:
        return time, tokens, ">" * totals.cost_partial + format_cost(totals.cost_usd, places)
    return time, tokens, "?" if counts or totals.llm_calls else ""


def _cells(text: str) -> int:
    """How many columns a terminal gives to this text."""
    if text.isascii():
        return len(text)
    visible = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in visible)


def _head(text: str, width: int) -> str:
    for index, character in enumerate(text):
        if (width := width - _cells(character)) < 0:
            return text[:index]
    return text
