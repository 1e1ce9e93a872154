"""The output of `tail`: one line for each run, as the runs arrive.

A terminal gets colour and a running total. A pipe gets plain text.
"""

import codecs
import os
import shutil
import time
import unicodedata
from itertools import groupby
from typing import TextIO

from otel_koji.store import RunRow
from otel_koji.times import timestamp
from otel_koji_collector.figures import format_cost, format_duration, format_partial, in_words
from otel_koji_collector.terminal.cells import BOLD, DIM, GREEN, RED
from otel_koji_collector.terminal.stage_bars import Bar, stage_bars
from otel_koji_collector.terminal.text import printable

_MAX_LINES_PER_UPDATE = 10  # more lines would scroll past before anyone could read them
_STAGE_COLORS = ("34", "36", "35", "33", "32")
_CLEAR_LINE = "\r\x1b[2K"
# Each column has a heading, a width, and the least terminal width at which it is shown.
_COLUMNS = (
    ("TIME", 8, 70),
    ("RUN", 14, 0),
    ("AGENT", 20, 100),
    ("LATENCY", 8, 0),
    ("TOKENS", 7, 120),
    ("COST", 10, 60),
    ("STAGES", 16, 80),
)
_RIGHT_ALIGNED = ("LATENCY", "TOKENS", "COST")


def suits(stream: TextIO) -> bool:
    """Return whether the stream is a UTF-8 terminal that can show a `Ticker`."""
    is_utf8 = codecs.lookup(stream.encoding or "ascii").name == "utf-8"
    return stream.isatty() and is_utf8 and os.environ.get("TERM") != "dumb"


def plain_line(row: RunRow) -> str:
    """Return a run as tab-separated fields. Tabs in users' text are escaped."""
    fields = (
        timestamp(row.started_ms),
        row.koji_trace_id,
        row.status,
        row.agent_id or "-",
        row.name,
        format_duration(row.duration_ms or 0),
        _tokens(row),
        _cost(row),
        _slowest_or_failed(row, stage_bars(row)),
    )
    return "\t".join(map(printable, fields))


class Ticker:
    """A live table of runs on a terminal, with a running total on its last line."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._color = not os.environ.get("NO_COLOR")
        self._runs = self._failed = 0
        self._cost, self._partial = 0.0, False
        self._doubts: set[str] = set()
        self._id_width = 0
        self._heading_shown = False

    def show(self, rows: list[RunRow]) -> None:
        """Print these runs and update the total."""
        width = shutil.get_terminal_size((100, 24)).columns - 1
        self._id_width = max([self._id_width, *(len(row.koji_trace_id) + 2 for row in rows)])
        lines = []
        if not self._heading_shown:
            cells = {name: (name, DIM) for name, _, _ in _COLUMNS}
            lines.append(self._line(cells, ("SLOWEST OR FAILED STAGE", DIM), width))
            self._heading_shown = True
        for row in rows:
            if row.lines <= 1:  # a revised run was counted when it first arrived
                self._runs += 1
                self._failed += row.status == "failed"
                self._cost += row.cost_usd or 0
                self._partial |= bool(row.cost_partial) or row.unpriced_models != "[]"
                self._doubts.update(row.summary["doubts"] if row.cost_partial else ())
        # When there are too many runs to show, failed runs are shown in preference to others.
        ranked = sorted(range(len(rows)), key=lambda n: (rows[n].status == "failed", n))
        lines += [self._run(rows[n], width) for n in sorted(ranked[-_MAX_LINES_PER_UPDATE:])]
        if (hidden := len(rows) - _MAX_LINES_PER_UPDATE) > 0:
            lines.append(self._paint(f"… and {hidden:,} more", DIM))
        partial = in_words(format_partial(self._cost, self._doubts))
        cost = partial if self._partial else format_cost(self._cost)
        total = f"{self._runs:,} runs · {self._failed:,} failed · {cost} · Ctrl-C to stop"
        footer = f"{self._paint('●', GREEN)} {self._paint(_fit(total, width - 2).rstrip(), DIM)}"
        self._stream.write(_CLEAR_LINE + "\n".join([*lines, footer]))
        self._stream.flush()

    def _run(self, row: RunRow, width: int) -> str:
        failed, bars = row.status == "failed", stage_bars(row)
        cells = {
            "TIME": (time.strftime("%H:%M:%S", time.localtime(row.started_ms // 1000)), DIM),
            "RUN": (f"{'✗' if failed else '✓'} {row.koji_trace_id}", RED if failed else GREEN),
            "AGENT": (row.agent_id or row.name, ""),
            "LATENCY": (format_duration(row.duration_ms or 0), BOLD),
            "TOKENS": (_tokens(row), ""),
            "COST": (_cost(row), ""),
        }
        return self._line(
            cells, (_slowest_or_failed(row, bars), RED if failed else DIM), width, row
        )

    def _line(
        self,
        cells: dict[str, tuple[str, str]],
        last: tuple[str, str],
        width: int,
        row: RunRow | None = None,
    ) -> str:
        parts, room = [], width
        for name, size, needs in _COLUMNS:
            if width + 1 < needs:
                continue
            size = max(size, self._id_width) if name == "RUN" else size
            room -= size + 2
            if name in cells:
                text, color = cells[name]
                text = text.rjust(size) if name in _RIGHT_ALIGNED else text
                parts.append(self._paint(_fit(text, size), color))
            else:
                parts.append(self._bar(row, size) if row else "")
        return "  ".join([*parts, self._paint(_fit(last[0], max(room, 1)).rstrip(), last[1])])

    def _bar(self, row: RunRow, size: int) -> str:
        """Draw the run's stages on a timeline of `size` cells. Failed stages are drawn on top."""
        bars = stage_bars(row)
        scale = size / max(
            [row.duration_ms or 1, *(bar.offset_ms + bar.duration_ms for bar in bars)]
        )
        cells = [("·", DIM)] * size
        for bar in sorted(bars, key=lambda bar: bar.status == "failed"):
            first = max(min(round(bar.offset_ms * scale), size - 1), 0)
            end = round((bar.offset_ms + bar.duration_ms) * scale)
            if bar.status == "failed":
                cell, end = ("▓", RED), max(end, first + 1)
            else:
                glyph = "━" if self._color or bar.order % 2 else "─"
                cell = glyph, _STAGE_COLORS[bar.order % len(_STAGE_COLORS)]
            cells[first:end] = [cell] * (end - first)
        return "".join(self._paint(g * len(list(same)), c) for (g, c), same in groupby(cells))

    def _paint(self, text: str, color: str) -> str:
        return f"\x1b[{color}m{text}\x1b[0m" if self._color and color else text


def _tokens(row: RunRow) -> str:
    counts = [count for count in (row.prompt_tokens, row.completion_tokens) if count is not None]
    return f"{sum(counts):,}" if counts else "-"


def _cost(row: RunRow) -> str:
    if row.cost_usd is None:
        return "-"
    usd = row.cost_usd
    return format_partial(usd, row.summary["doubts"]) if row.cost_partial else format_cost(usd)


def _slowest_or_failed(row: RunRow, bars: list[Bar]) -> str:
    """Return the last column: the failed stage with its error, or else the slowest place."""
    revised = "(revised) " * (row.lines > 1)
    if row.status == "failed":
        return revised + (f"{bars[0].name}: " if bars else "") + (row.error or "failed")
    # A row of an older store has no places until it is derived again.
    times = [(place.name, place.ms) for place in row.read_places() or ()]
    times = times or [(bar.name, bar.duration_ms) for bar in bars]
    name, ms = max(times, key=lambda pair: pair[1], default=(None, 0))
    return revised + ("-" if name is None else f"{name} {format_duration(ms)}")


def _fit(text: str, width: int) -> str:
    """Escape users' text, and cut or pad it to `width` terminal cells."""
    text = printable(text[: width + 1])
    sizes = [2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in text]
    if sum(sizes) > width:
        while sizes and sum(sizes) >= width:
            sizes.pop()
        text, sizes = text[: len(sizes)] + "…", [*sizes, 1]
    return text + " " * (width - sum(sizes))
