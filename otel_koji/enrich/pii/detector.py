"""The detector: the built-in rules and the user's patterns, over many texts at once."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from functools import cache
from typing import Any

from otel_koji.enrich.pii.gate import Gate
from otel_koji.enrich.pii.memory import Found, Remembering
from otel_koji.enrich.pii.own_patterns import OwnPatterns, source_of
from otel_koji.enrich.pii.rule import Rule
from otel_koji.enrich.pii.rules import RULES
from otel_koji.enrich.pii.spelling import Finding, as_written, readable, with_plain_separators

# Asking RE2 for one more stretch costs what the plain patterns take for this many characters.
_COST_OF_A_STRETCH = 30
_LONGEST_NUMBER = 100


class Detector:
    def __init__(self, patterns: Mapping[str, Any] | None = None) -> None:
        """`patterns` maps the user's own categories to regular expressions."""
        self._own = own = OwnPatterns(patterns or {})
        self.patterns: dict[str, str] = {k: source_of(v) for k, v in (patterns or {}).items()}
        self._searches = [Remembering(_search, in_pieces=True)]
        if patterns:
            self._searches.append(Remembering(own.search, in_pieces=own.work_in_pieces))

    def __reduce__(self) -> tuple[type["Detector"], tuple[dict[str, str]]]:
        return Detector, (self.patterns,)

    def scan(self, texts: Set[str], tenant: str | None = "") -> Found:
        """The texts that hold something, each with what `find_plainly` gives for it.

        Answers are remembered for `tenant` alone, and not at all for None.
        """
        found: Found = {}
        for search in self._searches:
            for text, findings in search.find(texts, tenant).items():
                found[text] = in_order([*found.get(text, ()), *findings])
        return found

    def find(self, text: str) -> list[Finding]:
        """Findings in order of position. Overlapping ones are joined, under the first's name."""
        return list(self.scan({text}).get(text, ()))

    def find_plainly(self, text: str) -> list[Finding]:
        """What `find` means: every pattern over the whole text, with no gate and no memory."""
        read = readable(text)
        findings = in_order(_everywhere(with_plain_separators(read))) + self._own.matches(read)
        return in_order(as_written(findings, text)) if findings else []

    def categories(self, texts: Iterable[str]) -> set[str]:
        return {name for findings in self.scan({*texts}).values() for _, _, name in findings}

    def redact(self, text: str) -> str:
        return masked(text, self.find(text))


def masked(text: str, findings: Sequence[Finding]) -> str:
    pieces: list[str] = []
    position = 0
    for start, end, category in findings:
        pieces += text[position:start], f"[REDACTED:{category}]"
        position = end
    return "".join(pieces) + text[position:]


def in_order(matches: Iterable[Finding]) -> list[Finding]:
    findings: list[Finding] = []
    for start, end, category in sorted(matches, key=lambda f: (f[0], -f[1], f[2])):
        if findings and start < findings[-1][1]:
            first_start, first_end, first_category = findings[-1]
            findings[-1] = first_start, max(first_end, end), first_category
        else:
            findings.append((start, end, category))
    return findings


@cache
def _compiled() -> list[tuple[re.Pattern[str], Rule]]:
    return [(re.compile(rule.pattern, re.ASCII), rule) for rule in RULES]


@cache
def _gate() -> Gate:
    return Gate(pattern for pattern, _ in _compiled())


def _search(texts: list[str]) -> Found:
    read = [
        text if text.isascii() and "\\" not in text else with_plain_separators(readable(text))
        for text in texts
    ]
    return {
        texts[index]: as_written(findings, texts[index])
        for index, stretches in _gate().suspects(read)
        if (findings := _at(read[index], stretches))
    }


def _at(text: str, stretches: Iterator[tuple[int, int]]) -> list[Finding]:
    findings: list[Finding] = []
    resume = [0] * len(RULES)
    budget = len(text) + 10 * _COST_OF_A_STRETCH
    for start, end in stretches:
        budget -= _COST_OF_A_STRETCH + (end - start) // 50
        if budget < 0:
            return _everywhere(text)
        for index, (pattern, rule) in enumerate(_compiled()):
            if resume[index] <= start and (match := pattern.match(text, start)):
                resume[index] = _judge(match, rule, findings)
    return findings


def _everywhere(text: str) -> list[Finding]:
    findings: list[Finding] = []
    for pattern, rule in _compiled():
        position = 0
        while match := pattern.search(text, position):
            position = _judge(match, rule, findings)
    return findings


def _judge(match: re.Match[str], rule: Rule, findings: list[Finding]) -> int:
    """Add the match if it is real, and return where its rule's next one may start."""
    if real := rule.check(match):
        findings.append((*real, rule.category))
        return real[1]
    # A real number may begin inside a false one.
    return match.start() + 1 if len(match[0]) <= _LONGEST_NUMBER else match.end()
