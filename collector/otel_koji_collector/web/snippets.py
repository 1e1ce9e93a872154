"""The words of a search, marked in the text that they were found in."""

import re

from otel_koji.store.queries.search import phrases_in

_BEFORE = 30  # characters of context, which leave the first match in sight in a narrow column


def marked(snippet: str, query: str) -> list[str]:
    """The snippet in parts, of which every second is a phrase that was searched for."""
    phrases = (
        r"[\W_]*".join(map(re.escape, words)) + (r"[^\W_]*" if goes_on else "(?![a-z0-9])")
        for words, goes_on in phrases_in(query)
    )
    parts = re.split(f"(?<![a-z0-9])({'|'.join(phrases)})", snippet, flags=re.IGNORECASE)
    if len(parts) > 1 and len(parts[0]) > _BEFORE:
        parts[0] = "…" + parts[0][-_BEFORE:].split(" ", 1)[-1]
    return parts
