"""Split text into the words that search compares, in the same way for both engines."""

import re
import unicodedata
from typing import Literal

# Scripts that are written without spaces: Thai and Lao, Burmese, Khmer, kana, Han and Hangul. Each
# character counts as a word, so a phrase finds any stretch of such text.
_UNSPACED = re.compile(
    "[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3005\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af"
    "\U00020000-\U0003ffff]"
)
# Marks that writers may leave out. All other marks, such as Devanagari's vowel signs, are part of
# a word's spelling.
_OPTIONAL = re.compile(
    "[\u0300-\u036f"  # accents of Latin, Greek and Cyrillic
    "\u0591-\u05bd\u05bf\u05c1\u05c2\u05c4\u05c5\u05c7"  # Hebrew vowel points and cantillation
    "\u0610-\u061a\u0640\u064b-\u065f\u0670\u06d6-\u06ed\u08d3-\u08ff"  # Arabic vowels and tatweel
    "\u0711\u0730-\u074a"  # Syriac vowels
    "\u00ad\u200d\u2060"  # the soft hyphen and the invisible joiners
    "\u20d0-\u20ff\ufe00-\ufe0f\U000e0100-\U000e01ef]"  # what changes only a symbol's look
)
# From a character outside ASCII to the next English letter: one match for a Russian paragraph, and
# a short one for the curly quote in an English paragraph.
_NOT_ENGLISH = re.compile(r"[^\0-\x7f][^a-z]*")
_WORD = re.compile(r"[a-z0-9\x80-\U0010ffff]+")
_MAX_CACHED = 30_000  # characters: more than Chinese and Korean text use together


class _Spellings(dict[int, str]):
    """A table for `str.translate` that works out each character's entry when it is first met."""

    def __missing__(self, code: int) -> str:
        if len(self) >= _MAX_CACHED:
            self.clear()
        folded = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", chr(code)).casefold())
        plain = unicodedata.normalize("NFC", _OPTIONAL.sub("", folded))
        self[code] = spelling = "".join(map(_spaced, plain))
        return spelling


def _spaced(character: str) -> str:
    if unicodedata.category(character)[0] not in "LMN":  # a letter, a mark or a number
        return " "
    return f" {character} " if _UNSPACED.match(character) else character


_SPELLINGS = _Spellings()


def normalized(text: str) -> str:
    """Return the text without case or optional marks, and with only ASCII between its words."""
    if text.isascii():
        return text.lower()
    # NFKC is slow on Chinese text. Only half-width kana need it, to join them with their marks.
    form: Literal["NFKC", "NFC"] = "NFKC" if "\uff9e" in text or "\uff9f" in text else "NFC"
    text = unicodedata.normalize(form, text).lower()
    return _NOT_ENGLISH.sub(lambda match: match[0].translate(_SPELLINGS), text)


def words_of(text: str) -> list[str]:
    """Return the text's words: runs of letters, digits and their marks."""
    return _WORD.findall(normalized(text))


def find_phrase(text: str, words: tuple[str, ...], is_prefix: bool) -> int | None:
    """Return the index in `text` at which these words begin, or None if it lacks them."""
    spelt = text.translate(_SPELLINGS)
    phrase = " +".join(words) + ("" if is_prefix else "(?![^ ])")
    if not (match := re.search(f"(?<![^ ]){phrase}", spelt)):
        return None
    if text.isascii():
        return match.start()
    length = 0  # a character's spelling may be longer or shorter than one character
    for index, character in enumerate(text):
        if (length := length + len(_SPELLINGS[ord(character)])) > match.start():
            return index
    return None
