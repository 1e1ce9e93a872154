"""Text and bars fitted to a terminal's cells, in the colours and characters that it has."""

import math
import unicodedata
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from otel_koji_collector.terminal.outline import Interval, merged
from otel_koji_collector.terminal.text import printable

BOLD, DIM, RED, GREEN, YELLOW, CYAN = "1", "2", "31", "32", "33", "36"
_MAX_LINES = 4  # of one error or note


class Glyphs(NamedTuple):
    marks: dict[str, str]
    between: str
    levels: str
    bar: str
    beside: str  # for time off the critical path
    sliver: str  # for work shorter than half a cell
    track: str
    rule: str
    branch: str
    more: str
    times: str


_STATUSES = ("complete", "failed", "running", "skipped", "pending")
_UNICODE = Glyphs(dict(zip(_STATUSES, "✓✗▸-○", strict=True)), " · ", "▁▂▃▄▅▆▇█", *"█░▏·─└…\u00d7")
_ASCII = Glyphs(dict(zip(_STATUSES, "+x>-o", strict=True)), ", ", "_.-=+*#", *"#=|.-`~x")


class Page:
    def __init__(self, width: int, color: bool, ascii_only: bool) -> None:
        self.width = width
        self.glyphs = _ASCII if ascii_only else _UNICODE
        self._color = color

    def text(self, text: str) -> str:
        text = printable(text[: _MAX_LINES * self.width * 2])
        return text.encode("ascii", "backslashreplace").decode() if self.glyphs is _ASCII else text

    def fit(self, text: str, width: int) -> str:
        """Users' text, cut or padded to exactly `width` cells."""
        text = self.text(text)
        if cells(text) > width:
            text = _head(text, width - 1) + self.glyphs.more
        return text + " " * (width - cells(text))

    def name(self, text: str, width: int) -> str:
        """Cut a name at its start, since long ones, such as dotted paths, differ at the end."""
        text = self.text(text[-2 * self.width :])
        return (
            text if cells(text) <= width else self.glyphs.more + _head(text[::-1], width - 1)[::-1]
        )

    def wrap(self, text: str, prefix: str, color: str) -> list[str]:
        text, room = self.text(text), self.width - len(prefix)
        lines: list[str] = []
        while cells(text) > room and len(lines) < _MAX_LINES - 1:
            line = _head(text, room)
            lines.append(line.rpartition(" ")[0] or line)
            text = text[len(lines[-1]) :].lstrip(" ")
        if text:
            lines.append(self.fit(text, room).rstrip())
        return [
            self.paint((" " * len(prefix) if number else prefix) + line, color)
            for number, line in enumerate(lines)
        ]

    def listed(self, items: Sequence[str], color: str) -> list[str]:
        """As many to a line as fit, so that a line breaks between items."""
        lines: list[str] = []
        for item in map(self.text, items):
            if lines and cells(longer := lines[-1] + self.glyphs.between + item) <= self.width:
                lines[-1] = longer
            else:
                lines.append(item)
        return [self.paint(self.fit(x, self.width).rstrip(), color) for x in lines[:_MAX_LINES]]

    def paint(self, text: str, color: str) -> str:
        return f"\x1b[{color}m{text}\x1b[0m" if self._color and color and text else text

    def bar(
        self,
        bars: Sequence[Interval],
        critical: Sequence[Interval],
        total_ms: int,
        width: int,
        color: str,
    ) -> str:
        """A cell is solid where the run was waiting for most of the work in it."""
        glyphs, scale = self.glyphs, width / max(total_ms, 1)
        bars = merged(bars)
        busy, awaited = (_coverage(each, scale, width) for each in (bars, critical))
        drawn = [glyphs.track] * width
        for start_ms, end_ms in bars:
            start, end = (min(max(ms * scale, 0), width) for ms in (start_ms, end_ms))
            if end - start < 0.5:
                first = min(int(start), width - 1)
                if busy[first] < 0.5:
                    drawn[first] = glyphs.sliver if drawn[first] == glyphs.track else drawn[first]
                    continue
                last = first + 1
            else:
                first = min(round(start), width - 1)
                last = max(round(end), first + 1)
            for cell in range(first, last):
                drawn[cell] = glyphs.bar if 2 * awaited[cell] >= busy[cell] else glyphs.beside
        return "".join(
            self.paint("".join(same), DIM if is_track else color)
            for is_track, same in groupby(drawn, lambda glyph: glyph == glyphs.track)
        )

    def sparkline(self, values: Sequence[int], width: int) -> str:
        levels, top, count = self.glyphs.levels, max(values), min(len(values), width)
        chosen = (values[round(n * (len(values) - 1) / max(count - 1, 1))] for n in range(count))
        return "".join(levels[math.ceil(value / top * len(levels)) - 1] for value in chosen)


def cells(text: str) -> int:
    """How many columns a terminal gives to this text."""
    if text.isascii():
        return len(text)
    visible = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in visible)


def _head(text: str, width: int) -> str:
    for index, character in enumerate(text):
        if (width := width - cells(character)) < 0:
            return text[:index]
    return text


def _coverage(intervals: Sequence[Interval], scale: float, width: int) -> list[float]:
    covered = [0.0] * width
    for start_ms, end_ms in intervals:
        start, end = max(start_ms * scale, 0), min(end_ms * scale, width)
        for cell in range(int(start), math.ceil(end)):
            covered[cell] += min(end, cell + 1) - max(start, cell)
    return covered
