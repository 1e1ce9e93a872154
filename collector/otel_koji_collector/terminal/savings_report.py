"""Savings as text for a terminal, and as Markdown."""

import textwrap
from collections.abc import Sequence

from otel_koji_collector.figures import cost_places, counted, format_cost
from otel_koji_collector.savings.one_run import RunPrompts
from otel_koji_collector.savings.report import CostSource, Saving, Savings
from otel_koji_collector.terminal import markdown, tables
from otel_koji_collector.terminal.text import printable

_WIDTH = 100
_MOST_ROWS, _MOST_ITEMS = 15, 20
_SOURCES_IN_BRIEF, _MISSES_IN_BRIEF = 5, 3
_NOTHING = "No change was found that would save 5% of an agent's cost."
_SOURCE_COLUMNS = ("Source", "Tokens", "Cost", "Share")
_CACHE_COLUMNS = ("Agent", "Stage", "Model", "Calls", "Prompt tokens", "From cache")


def as_text(result: Savings) -> str:
    parts = [_heading(result)]
    for number, item in enumerate(result.items, 1):
        lines = [_wrapped(f"{number}. ", _sentence(item, result))]
        lines += [_wrapped(f"   {label + ':':<10}", text) for label, text in _details(item)]
        lines.append("   Examples: " + " ".join(run.trace_id for run in item.examples))
        parts.append("\n".join(lines))
    parts += [] if result.items else [_NOTHING]
    for columns, rows in _tables(result):
        numbers = columns.index("Tokens" if "Tokens" in columns else "Calls")
        widths = [max(len(row[n]) for row in (columns, *rows)) for n in range(len(columns))]
        cells = [
            [cell.rjust(widths[n]) if n >= numbers else cell for n, cell in enumerate(row)]
            for row in ([name.upper() for name in columns], *rows)
        ]
        parts.append(tables.aligned(cells[0], cells[1:]))
    if result.unseen:
        parts.append("\n".join(["Not seen:", *(_wrapped("  - ", x) for x in result.unseen)]))
    return "\n\n".join(parts)


def as_markdown(result: Savings) -> str:
    parts = [f"### otel-koji savings: {markdown.escaped(_heading(result))}"]
    for number, item in enumerate(result.items[:_MOST_ITEMS], 1):
        lines = [f"{number}. **{markdown.escaped(_sentence(item, result))}**"]
        lines += [f"    - {label}: {markdown.escaped(text)}" for label, text in _details(item)]
        lines.append(f"    - Examples: {' '.join(f'`{run.trace_id}`' for run in item.examples)}")
        parts.append("\n".join(lines))
    if len(result.items) > _MOST_ITEMS:
        parts.append(f"{len(result.items) - _MOST_ITEMS} smaller items are left out; see `--json`.")
    parts += [] if result.items else [_NOTHING]
    for columns, rows in _tables(result):
        parts.append(markdown.table(columns, [[*map(markdown.escaped, row)] for row in rows]))
    if result.unseen:
        parts.append("\n".join(["Not seen:", *(f"- {markdown.escaped(x)}" for x in result.unseen)]))
    return "\n\n".join(parts)


def in_brief(prompts: RunPrompts) -> list[str]:
    """Return a heading and its points for `show`, or nothing if the spans say too little."""
    sources = prompts.sources
    lines = []
    if any(source.kind not in ("unknown", "output", "reasoning") for source in sources):
        shares = zip(sources[:_SOURCES_IN_BRIEF], _shares(sources), strict=False)
        lines.append(", ".join(f"{source.label} {share}" for source, share in shares))
    misses: dict[str, list[int]] = {}
    texts: dict[str, str] = {}
    for number, call in enumerate(prompts.calls, 1):
        if (miss := call.miss) and miss.is_avoidable:
            key = miss.spot.phrase if miss.spot else miss.reason
            misses.setdefault(key, []).append(number)
            texts.setdefault(key, f"{miss.text} {miss.spot.quoted if miss.spot else ''}")
    for key, numbers in list(misses.items())[:_MISSES_IN_BRIEF]:
        which = f"call {numbers[0]}" if len(numbers) == 1 else counted(len(numbers), "call")
        lines.append(f"{which} missed the cache. {texts[key]}".rstrip())
    what = "cost" if any(source.cost_usd for source in sources) else "tokens"
    return [f"Where the {what} came from", *lines] if lines else []


def _heading(result: Savings) -> str:
    runs = counted(result.runs, "run")
    calls = counted(result.calls, "model call")
    said = f"{runs} made {calls} and cost {format_cost(result.cost_usd)}"
    if result.first_run_at and result.last_run_at and result.runs > 1:
        first, last = (t[:16].replace("T", " ") for t in (result.first_run_at, result.last_run_at))
        said += f", from {first} to {last} UTC"
    return said + (". --limit reads more." if result.truncated else ".")


def _sentence(item: Saving, result: Savings) -> str:
    has_others = any(use.agent_id != item.agent_id for use in result.cache)
    return f"{item.agent_id}: {item.sentence}" if has_others and item.agent_id else item.sentence


def _details(item: Saving) -> list[tuple[str, str]]:
    return [("Evidence", item.evidence), ("Change", item.remedy)]


def _wrapped(prefix: str, text: str) -> str:
    indent = " " * len(prefix)
    return textwrap.fill(
        printable(text),
        _WIDTH,
        initial_indent=prefix,
        subsequent_indent=indent,
        break_on_hyphens=False,
    )


def _shares(sources: Sequence[CostSource]) -> list[str]:
    """Return each source's share of the cost, or of the tokens where nothing has a price."""
    amounts = [source.cost_usd for source in sources]
    amounts = amounts if any(amounts) else [source.tokens for source in sources]
    return [f"{amount / (sum(amounts) or 1):.0%}" for amount in amounts]


def _tables(result: Savings) -> list[tuple[Sequence[str], list[list[str]]]]:
    sources = result.sources
    if len(sources) > _MOST_ROWS:
        rest = sources[_MOST_ROWS - 1 :]
        tokens, usd = sum(each.tokens for each in rest), sum(each.cost_usd for each in rest)
        others = CostSource("unknown", None, f"{len(rest)} others", tokens, usd)
        sources = [*sources[: _MOST_ROWS - 1], others]
    places = cost_places(result.cost_usd)
    by_source = [
        [source.label, f"{source.tokens:,}", format_cost(source.cost_usd, places), share]
        for source, share in zip(sources, _shares(sources), strict=True)
    ]
    by_cache = [
        [
            *(use.agent_id or "", use.stage, use.model, f"{use.calls:,}", f"{use.prompt_tokens:,}"),
            "?" if use.hit_rate is None else f"{use.hit_rate:.0%}",
        ]
        for use in result.cache[:_MOST_ROWS]
    ]
    both = (_SOURCE_COLUMNS, by_source), (_CACHE_COLUMNS, by_cache)
    return [(columns, rows) for columns, rows in both if rows]
