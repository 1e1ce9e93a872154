"""Markdown for a pull request or a CI summary, in which users' text stays text."""

import re
from collections.abc import Sequence

from otel_koji_collector.terminal.text import printable


def table(columns: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (columns, ["---"] * len(columns), *rows))


def escaped(text: str) -> str:
    """Escape markup, and break the links, mentions and references that a forge would make."""
    text = re.sub(
        r"[\\`*\[\]<|~&$]|(?<![A-Za-z0-9])_|^[#>+=-](?=[ #])", r"\\\g<0>", printable(text)
    )
    return re.sub(r"@(?=\w)|#(?=\d)|:(?=//|\w+:)|\bwww(?=\.)", "\\g<0>\u200b", text)
