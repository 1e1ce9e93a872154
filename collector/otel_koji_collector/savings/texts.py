"""A text reduced to its size, and to hashes that show what two texts share."""

import re
import string
from array import array
from collections.abc import Iterator, Sequence
from zlib import crc32

from msgspec import Struct

# A first estimate. It only sets proportions, since the reported counts give the totals.
BYTES_A_TOKEN = 4
# The role and the delimiters that a provider puts around each message.
_TOKENS_AROUND = 3
# Tokenizers differ. Prose takes up to 1.35 times the estimate, and digits and signs take more.
_DENSEST_PROSE, _TOKENS_A_SIGN = 1.35, 0.5
_NOT_SIGNS = (string.ascii_letters + " ").encode()

_SENTENCE = re.compile(rb"[^\n.]*[\n.]+|[^\n.]+")
_WORD = re.compile(rb"[^ ,]{0,200}[ ,]?")
_LONGEST_CHUNK, _WORDS_A_CHUNK = 300, 12
_MARKS = 32
_CUT_MARK = re.compile(r"(?i)(?:truncated|omitted|trimmed)[^\n]{0,40}$|(?:\.\.\.|…)$")
SHORTEST_CUT = 100  # nobody cuts a text to fewer characters
_LONGEST_KEPT = 32_000  # a prefix that changes later than this has little left to lose
_REMEMBERED_CHARACTERS = 8_000_000


class Text(Struct, eq=False, gc=False):
    key: int  # equal for equal texts
    size: int  # in bytes
    most_tokens: float  # more than this cannot be this text alone
    is_masked: bool
    says_it_is_cut: bool = False
    # The rest is set only for the opening of a prompt.
    chunks: Sequence[int] = ()  # a hash of each sentence or so
    chunk_sizes: Sequence[int] = ()
    marks: Sequence[int] = ()  # a few of the hashes, by which similar texts find each other
    kept: str | None = None  # the text itself, to quote from

    @property
    def estimate(self) -> float:
        return self.size / BYTES_A_TOKEN + _TOKENS_AROUND


class Texts:
    """Reduces texts, and remembers recent ones, since prompts repeat most of theirs."""

    def __init__(self) -> None:
        self.may_keep = 0  # how many more characters may be kept for quoting
        self._known: dict[str, Text] = {}
        self._characters = 0

    def of(self, text: str, *, is_opening: bool) -> Text:
        found = self._known.get(text)
        if found is None:
            if self._characters > _REMEMBERED_CHARACTERS:
                self._known, self._characters = {}, 0
            self._characters += len(text) + 200  # the record itself takes about that much
            data = text.encode(errors="replace")
            signs = len(data.translate(None, _NOT_SIGNS))
            most = len(data) / BYTES_A_TOKEN * _DENSEST_PROSE + signs * _TOKENS_A_SIGN
            found = Text(hash(text), len(data), most + 3 * _TOKENS_AROUND, "[REDACTED:" in text)
            found.says_it_is_cut = len(text) >= SHORTEST_CUT and bool(_CUT_MARK.search(text[-60:]))
            self._known[text] = found
        if is_opening and not found.chunks:
            pieces = list(_chunks(text.encode(errors="replace"))) or [b""]
            found.chunks = array("I", map(crc32, pieces))
            found.chunk_sizes = array("I", map(len, pieces))
            found.marks = array("I", sorted(set(found.chunks))[:_MARKS])
        if is_opening and found.kept is None and self.may_keep > 0:
            found.kept = text[: min(self.may_keep, _LONGEST_KEPT)]
            self.may_keep -= len(found.kept)
        return found


def _chunks(data: bytes) -> Iterator[bytes]:
    """Cut where the content says, so that a change in one chunk does not move the later cuts."""
    for sentence in _SENTENCE.findall(data):
        if len(sentence) <= _LONGEST_CHUNK:
            yield sentence
            continue
        start, previous = 0, b""
        for word in _WORD.finditer(sentence):
            if crc32(previous + word[0]) % _WORDS_A_CHUNK == 0 and word.end() > start:
                yield sentence[start : word.end()]
                start = word.end()
            previous = word[0]
        if start < len(sentence):
            yield sentence[start:]
