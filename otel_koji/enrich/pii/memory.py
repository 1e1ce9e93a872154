"""Search each text once, and each message that a request's JSON quotes once too."""

import sys
from collections.abc import Callable, Hashable, Iterable, Sequence, Set

from otel_koji.enrich.pii.spelling import Finding

Found = dict[str, Sequence[Finding]]  # only the texts that hold something
Search = Callable[[list[str]], Found]

# Where a JSON object opens. No built-in pattern reads across it, and an agent's next request
# has the same pieces between these as its last, and a few more.
CUT = '{"'
_WORTH_CUTTING = 1024
_WORTH_REMEMBERING = 100  # a shorter text, such as an id, is searched faster than it is remembered
_CHARACTERS_A_SEARCH = 2**20  # a search copies its texts, and holds the GIL while it does
GENERATION = 30_000  # texts and findings; about 100 bytes each, and two generations are kept

# Python's keyed 64-bit hash stands for a text, so that none outlives its span here.
_fingerprint: Callable[[tuple[str, int, str]], Hashable]
_fingerprint = hash if sys.hash_info.width >= 64 else tuple


class Remembering:
    """A search that remembers its answers for each tenant. Threads may share it."""

    def __init__(self, search: Search, *, in_pieces: bool) -> None:
        self._search, self._in_pieces = search, in_pieces
        self._recent: dict[Hashable, Sequence[Finding]] = {}
        self._older: dict[Hashable, Sequence[Finding]] = {}
        self._room = GENERATION

    def find(self, texts: Set[str], tenant: str | None) -> Found:
        if tenant is None:
            return self._searched(texts)
        found: Found = {}
        short = [text for text in texts if len(text) < _WORTH_REMEMBERING]
        unseen = self._recall(texts - {*short}, tenant, found)
        cut = {
            text: text.split(CUT)
            for text in (unseen if self._in_pieces else ())
            if len(text) >= _WORTH_CUTTING and "{" in text
        }
        whole = {text: unseen.pop(text) for text, pieces in cut.items() if len(pieces) > 1}
        in_pieces: Found = {}
        if whole:
            pieces = {piece for text in whole for piece in cut[text]}
            unseen |= self._recall(pieces, tenant, in_pieces)
        if unseen:
            in_pieces |= self._searched(unseen)
            self._remember(unseen, in_pieces)
        if in_pieces:
            found |= {text: in_pieces[text] for text in in_pieces if text in texts}
            for text in whole:
                if not in_pieces.keys().isdisjoint(cut[text]):
                    found[text] = _joined(cut[text], in_pieces)
        self._remember(whole, found)
        return found | self._searched(short)

    def _searched(self, texts: Iterable[str]) -> Found:
        found: Found = {}
        group, size = [], 0
        for text in texts:
            group.append(text)
            size += len(text)
            if size >= _CHARACTERS_A_SEARCH:
                found |= self._search(group)
                group, size = [], 0
        return found | self._search(group) if group else found

    def _recall(self, texts: Iterable[str], tenant: str, found: Found) -> dict[str, Hashable]:
        """Add what is known to `found`, and return the other texts with their keys."""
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

    def _remember(self, keys: dict[str, Hashable], found: Found) -> None:
        for text, key in keys.items():
            findings = found.get(text, ())
            if self._room <= 0:
                self._recent, self._older, self._room = {}, self._recent, GENERATION
            if len(findings) < GENERATION // 10:
                self._recent[key] = findings
                self._room -= 1 + len(findings)


def _joined(pieces: list[str], found: Found) -> list[Finding]:
    findings, offset = [], 0
    for piece in pieces:
        if piece in found:
            findings += [(start + offset, end + offset, name) for start, end, name in found[piece]]
        offset += len(piece) + len(CUT)
    return findings
