"""Find personal data and secrets in text. Names and postal addresses are not found.

Every repeat in a pattern is bounded, or can start only once in a run of characters, so the time
is linear in the text. Most text never reaches the patterns: `suspects` rules it out first.
"""

import ipaddress
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import cache
from typing import Any

from otel_koji.enrich.pii_suspects import suspects
from otel_koji.errors import BadInput

Finding = tuple[int, int, str]  # start, end, category

_WORTH_LOOKING_FOR = 200
_REMEMBERED_LENGTH, _REMEMBERED_TEXTS = 512, 2048
_NUMBER_START = r"(?<![\w.+-])"
_NUMBER_END = r"(?![\w]|[.-]\w)"
_PATTERNS = {
    "email": r"(?<![\w.+%-])[\w.+%-]++@(?:[^\W_][\w-]{0,62}\.){1,8}"
    r"[A-Za-z]{2,24}(?![A-Za-z0-9])",
    "encoded_email": r"(?<![\w.+-])[\w.+-]{1,64}+%40(?:[\w-]{1,63}\.){1,8}[A-Za-z]{2,24}\b",
    "card": _NUMBER_START
    + r"(?:[2-6]\d{12,18}|[2-6]\d{3}([ -])\d{4}\1\d{4}\1\d{4}|3\d{3}([ -])\d{6}\2\d{4,5})"
    + _NUMBER_END,
    "iban": r"(?<![A-Za-z0-9])[A-Z]{2}\d\d(?: ?[A-Z0-9]){11,30}",
    "ssn": _NUMBER_START + r"(?!000|666|9)\d{3}([- ])(?!00)\d\d\1(?!0000)\d{4}" + _NUMBER_END,
    "phone": _NUMBER_START
    + r"(?:\+[1-9](?:[ .()-]{0,2}\d){7,14}"  # international
    + r"|(?:1[ .-])?(?:\([2-9]\d\d\) ?|[2-9]\d\d[ -])\d{3}[ -]\d{4}"  # North American
    + r"|(?:1\.)?[2-9]\d\d\.\d{3}\.\d{4}"
    + r"|\(?0[1-9]\d{1,3}\)? \d{3,4} ?\d{3,4}"  # with a trunk prefix
    + r"|0[1-9](?: \d\d){4}|0[1-9](?:\.\d\d){4})"
    + _NUMBER_END,
    "ipv4": r"(?<![\w.-])(?:\d{1,3}\.){3}\d{1,3}(?!\w|\.\d)",
    "ipv6": r"(?<![\w:.])(?:[0-9A-Fa-f]{0,4}:){2,7}[0-9A-Fa-f]{1,4}(?![\w:]|\.\d)",
    "secret": r"(?<![\w-])(?:sk-[\w-]{16,}|[sr]k_(?:live|test)_\w{16,}|(?:AKIA|ASIA)[A-Z0-9]{16}\b"
    r"|gh[pousr]_\w{30,}|github_pat_\w{30,}|glpat-[\w-]{20,}|xox[abprs]-[\w-]{14,}|AIza[\w-]{35}"
    r"|hf_[A-Za-z0-9]{30,}|gsk_\w{30,}|npm_\w{30,}|okj_[\w-]{30,}"
    r"|eyJ[\w-]{8,}+\.eyJ[\w-]{8,}+\.[\w-]*)",
    "labelled_secret": r"(?i:\bbearer {1,3}|(?:api[_-]?key|secret(?:[_-]access)?(?:[_-]?key)?"
    r"|access[_-]?token)[\"']? {0,3}[:=] {0,3}(?:[\"'] {0,3})?)(?P<value>[\w+/~.-]{20,}=*)",
    "private_key": r"-----BEGIN [A-Z ]{0,20}PRIVATE KEY-----[A-Za-z0-9+/=\s]*+"
    r"(?:-----END [A-Z ]{0,20}PRIVATE KEY-----)?",
}
_CATEGORIES = {
    "encoded_email": "email",
    "ipv4": "ip_address",
    "ipv6": "ip_address",
    "labelled_secret": "secret",
    "private_key": "secret",
}
_CARD_PREFIXES = re.compile(
    r"4(?:\d{12}|\d{15}|\d{18})|(?:5[1-5]|2[2-7]|35)\d{14}|3[47]\d{13}|3[0689]\d{12}"
    r"|6(?:011|4[4-9]\d|[25]\d\d)\d{12,15}"
)
# JSON inside JSON, such as a tool call's arguments in a response, multiplies the backslashes.
_JSON_ESCAPE = re.compile(r"\\\\{0,7}+(?:u([0-9a-fA-F]{4})|[nrtbf\"])")
_CATEGORY_NAME = re.compile(r"[a-z][a-z0-9_]{0,39}")


def _is_card(value: str) -> str | None:
    digits = re.sub(r"\D", "", value)
    doubled = sum(sum(divmod(int(digit) * 2, 10)) for digit in digits[-2::-2])
    luhn = doubled + sum(map(int, digits[::-2]))
    return value if luhn % 10 == 0 and _CARD_PREFIXES.fullmatch(digits) else None


# Countries in the IBAN registry, by the length of their numbers.
_IBAN_LENGTHS = {
    country: length
    for length, countries in {
        15: "NO",
        16: "BE",
        18: "DK FI FK FO GL NL SD",
        19: "MK SI",
        20: "AT BA EE KZ LT LU MN XK",
        21: "CH HR LI LV",
        22: "BG BH CR DE GB GE IE ME RS VA",
        23: "AE GI IL IQ OM SO TL",
        24: "AD CZ ES MD PK RO SA SE SK TN VG",
        25: "LY PT ST",
        26: "IS TR",
        27: "BI DJ FR GR IT MC MR SM",
        28: "AL AZ BY CY DO GT HN HU LB NI PL SV",
        29: "BR EG PS QA UA",
        30: "JO KW MU YE",
        31: "MT SC",
        32: "LC",
        33: "RU",
    }.items()
    for country in countries.split()
}


def _is_iban(value: str) -> str | None:
    """The pattern may run on into the next word, so cut the match to its country's length."""
    length = _IBAN_LENGTHS.get(value[:2], 0)
    places = [index for index, character in enumerate(value) if character != " "]
    if not 0 < length <= len(places):
        return None
    value = value[: places[length - 1] + 1]
    compact = value.replace(" ", "")
    number = "".join(str(int(character, 36)) for character in compact[4:] + compact[:4])
    return value if int(number) % 97 == 1 else None


def _is_address(value: str) -> str | None:
    try:
        address = ipaddress.ip_address(value)
    except ValueError:
        return None
    # In code, `a::b` and `x[1::2]` read as addresses; real ones start with a full group.
    is_code = address.version == 6 and not re.match(r"(?i)[23f][0-9a-f]{3}:", value)
    return None if is_code or address.is_loopback or address.is_unspecified else value


# Each returns the part of the match that is real, or None.
_CHECKS: dict[str, Callable[[str], str | None]] = {
    "card": _is_card,
    "iban": _is_iban,
    "ipv4": _is_address,
    "ipv6": _is_address,
}


@cache
def _compiled(name: str) -> re.Pattern[str]:
    return re.compile(_PATTERNS[name], 0 if name == "email" else re.ASCII)


def _unescape(match: re.Match[str]) -> str:
    """Spell a JSON escape at its own length, so that `\\n` does not glue itself to a value."""
    size = len(match[0])
    if match[1] is None:
        return ('"' if match[0][-1] == '"' else "").ljust(size)
    character = chr(int(match[1], 16))
    if character == "@":
        return "@".rjust(size, "x")
    is_latin_letter = character.isalpha() and character < "\u0250"
    return "x" * size if is_latin_letter else ("+" if character == "+" else "").rjust(size)


class Detector:
    def __init__(self, patterns: Mapping[str, Any] | None = None) -> None:
        """`patterns` maps the user's own categories to regular expressions."""
        self._clean: set[str] = set()  # most spans repeat the same few short values
        self._own = [
            (category, _own_pattern(category, pattern))
            for category, pattern in (patterns or {}).items()
        ]

    def find(self, text: str) -> list[Finding]:
        """Findings in order of position. Overlapping ones are joined, under the first's name."""
        if "\\" in text:
            text = _JSON_ESCAPE.sub(_unescape, text)
        if not text.isascii():  # pages and PDFs group digits with no-break spaces
            text = text.replace("\xa0", " ").replace("\u202f", " ")
        findings: list[Finding] = []
        for start, end, category in sorted(self._matches(text), key=lambda f: (f[0], -f[1])):
            if findings and start < findings[-1][1]:
                first_start, first_end, first_category = findings[-1]
                findings[-1] = first_start, max(first_end, end), first_category
            else:
                findings.append((start, end, category))
        return findings

    def categories(self, texts: Iterable[str]) -> set[str]:
        """What `find` would find in any of `texts`, in one pass over each distinct one."""
        distinct = dict.fromkeys(texts)
        found: set[str] = set()
        # The user's patterns may be anchored, so they must see each text alone.
        for part in distinct if self._own else (_joined(distinct),):
            is_short = len(part) <= _REMEMBERED_LENGTH
            if is_short and part in self._clean:
                continue
            if findings := self.find(part):
                found.update(category for _, _, category in findings)
            elif is_short:
                if len(self._clean) >= _REMEMBERED_TEXTS:
                    self._clean.clear()
                self._clean.add(part)
        return found

    def redact(self, text: str) -> str:
        pieces: list[str] = []
        position = 0
        for start, end, category in self.find(text):
            pieces += text[position:start], f"[REDACTED:{category}]"
            position = end
        return "".join(pieces) + text[position:]

    def _matches(self, text: str) -> Iterator[Finding]:
        for name, start, end in suspects(text):
            yield from matches_of(name, text, start, end)
        for category, pattern in self._own:
            yield from ((*match.span(), category) for match in pattern.finditer(text) if match[0])


def _joined(texts: Collection[str]) -> str:
    """The texts as one, less those that the longest quotes, as a request does its messages."""
    joined = "\0".join(texts)
    if len(joined) <= _REMEMBERED_LENGTH:
        return joined
    longest = max(texts, key=len)
    return "\0".join([t for t in texts if len(t) < _WORTH_LOOKING_FOR or not _quotes(longest, t)])


def _quotes(outer: str, text: str) -> bool:
    start = outer.find(text[:16]) - 1
    # Between quotes and with no escape of its own, it reads the same there as alone.
    return start >= 0 and "\\" not in text and outer.startswith(f'"{text}"', start)


def matches_of(name: str, text: str, position: int, end: int) -> Iterator[Finding]:
    pattern = _compiled(name)
    while match := pattern.search(text, position, end):
        start, position = match.span("value" if name == "labelled_secret" else 0)
        value: str | None = text[start:position]
        if name in _CHECKS:
            value = _CHECKS[name](match[0])
            position = start + len(value or " ")  # a real one may begin inside a false one
        if value:
            yield start, position, _CATEGORIES.get(name, name)


def _own_pattern(category: str, pattern: Any) -> re.Pattern[str]:
    if not _CATEGORY_NAME.fullmatch(category):
        raise BadInput(f"PII category {category!r} must be lower-case letters, digits and _")
    try:
        return re.compile(pattern)
    except (re.error, TypeError, RecursionError, OverflowError) as error:
        raise BadInput(f"PII pattern {category!r} is not a regular expression: {error}") from None
