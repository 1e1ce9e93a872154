"""Markdown tables, verdicts on targets, and progress."""

import sys
from collections.abc import Iterable, Sequence

Cell = str | float | None


def table(header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(figure, line))} |" for line in lines)


def figure(value: Cell) -> str:
    if value is None:
        return "-"
    if isinstance(value, str):
        return value
    return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 99.95 else f"{value:.3g}"


def at_most(value: float, limit: float, unit: str = "") -> str:
    verdict = "met" if value <= limit else "**missed**"
    return f"{figure(value)}{unit}, at most {figure(limit)}{unit}: {verdict}"


def at_least(value: float, limit: float, unit: str = "") -> str:
    verdict = "met" if value >= limit else "**missed**"
    return f"{figure(value)}{unit}, at least {figure(limit)}{unit}: {verdict}"


def progress(text: str) -> None:
    print(f"... {text}", file=sys.stderr, flush=True)
