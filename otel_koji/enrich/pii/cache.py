"""Cache the scan's findings, so that repeated text is searched once.

An agent sends its whole history with each call, as one long JSON text. That text is new every
time, so it is cut into pieces, which do repeat, and each piece is cached too.
"""

import sys
from collections.abc import Callable, Hashable, Iterable, Sequence, Set

from otel_koji.enrich.pii.spelling import Finding

Found = dict[str, Sequence[Finding]]  # only the texts that hold something
Search = Callable[[list[str]], Found]

# Texts are cut where a JSON object opens. No built-in pattern can match across these characters.
CUT = '{"'
_WORTH_CUTTING = 1024  # a shorter text is searched faster than its pieces are looked up
_WORTH_CACHING = 100  # a shorter text, such as an id, is searched faster than it is cached
_CHARACTERS_PER_SEARCH = 2**20  # a search copies its texts, and holds the GIL while it does
# The cache holds two generations, each of this many texts and findings, at about 100 bytes each.
GENERATION = 30_000

# The key is Python's randomized 64-bit hash of the text, so the cache holds no personal data.
_fingerprint: Callable[[tuple[str, int, str]], Hashable]
_fingerprint = hash if sys.hash_info.width >= 64 else tuple


class CachedSearch:
    """Wraps a search, and caches its findings for each tenant apart. Threads may share it."""

    def __init__(self, search: Search, *, in_pieces: bool) -> None:
        self._search, self._in_pieces = search, in_pieces
        self._recent: dict[Hashable, Sequence[Finding]] = {}
        self._older: dict[Hashable, Sequence[Finding]] = {}
        self._room = GENERATION

    def find(self, texts: Set[str], tenant: str | None) -> Found:
        """Return the findings of the texts that have any. A tenant of None bypasses the cache."""
        if tenant is None:
            return self._search_in_groups(texts)
        found: Found = {}
        short = [text for text in texts if len(text) < _WORTH_CACHING]
        unseen = self._look_up(texts - {*short}, tenant, found)
        cut = {
            text: text.split(CUT)
            for text in (unseen if self._in_pieces else ())
            if len(text) >= _WORTH_CUTTING and "{" in text
        }
        whole = {text: unseen.pop(text) for text, pieces in cut.items() if len(pieces) > 1}
        in_pieces: Found = {}
        if whole:
            pieces = {piece for text in whole for piece in cut[text]}
            unseen |= self._look_up(pieces, tenant, in_pieces)
        if unseen:
            in_pieces |= self._search_in_groups(unseen)
            self._store(unseen, in_pieces)
        if in_pieces:
            found |= {text: in_pieces[text] for text in in_pieces if text in texts}
            for text in whole:
                if not in_pieces.keys().isdisjoint(cut[text]):
                    found[text] = _joined(cut[text], in_pieces)
        self._store(whole, found)
        return found | self._search_in_groups(short)

    def _search_in_groups(self, texts: Iterable[str]) -> Found:
        found: Found = {}
        group, size = [], 0
        for text in texts:
            group.append(text)
            size += len(text)
            if size >= _CHARACTERS_PER_SEARCH:
                found |= self._search(group)
                group, size = [], 0
        return found | self._search(group) if group else found

    def _look_up(self, texts: Iterable[str], tenant: str, found: Found) -> dict[str, Hashable]:
        """Add cached findings to `found`, and return the uncached texts with their keys."""
        unseen = {}
        recent, older = self._recent, self._older
        for text in texts:
            key = _fingerprint((tenant, len(text), text))
            findings = recent.get(key)
            if findings is None:
                findings = older.get(key)
                if findings is None:
                    unseen[text] = key
                    continue
                recent[key] = findings
                self._room -= 1 + len(findings)
            if findings:
                found[text] = findings
        return unseen

    def _store(self, keys: dict[str, Hashable], found: Found) -> None:
        for text, key in keys.items():
            findings = found.get(text, ())
            if self._room <= 0:
                self._recent, self._older, self._room = {}, self._recent, GENERATION
            if len(findings) < GENERATION // 10:
                self._recent[key] = findings
                self._room -= 1 + len(findings)


def _joined(pieces: list[str], found: Found) -> list[Finding]:
    """Move the findings of each piece to their positions in the whole text."""
    findings, offset = [], 0
    for piece in pieces:
        if piece in found:
            findings += [(start + offset, end + offset, name) for start, end, name in found[piece]]
        offset += len(piece) + len(CUT)
    return findings
