"""Mark the words of a search in the text where they were found."""

import re

from otel_koji.store.queries.search import phrases_in

# The characters kept before the first match. More would hide the match in a narrow column.
_BEFORE = 30


def marked(snippet: str, query: str) -> list[str]:
    """Split a snippet into parts. Those at odd indexes are the phrases that the query matched."""
    phrases = (
        r"[\W_]*".join(map(re.escape, words)) + (r"[^\W_]*" if is_prefix else "(?![a-z0-9])")
        for words, is_prefix in phrases_in(query)
    )
    parts = re.split(f"(?<![a-z0-9])({'|'.join(phrases)})", snippet, flags=re.IGNORECASE)
    if len(parts) > 1 and len(parts[0]) > _BEFORE:
        parts[0] = "…" + parts[0][-_BEFORE:].split(" ", 1)[-1]
    return parts
