"""The detector: the built-in rules and the user's patterns, over many texts at once."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from functools import cache
from typing import Any

from otel_koji.enrich.pii.cache import CachedSearch, Found
from otel_koji.enrich.pii.own_patterns import OwnPatterns, source_of
from otel_koji.enrich.pii.prefilter import Candidate, PatternFilter, PositionFilter
from otel_koji.enrich.pii.rule import Rule
from otel_koji.enrich.pii.rules import RULES
from otel_koji.enrich.pii.spelling import Finding, as_written, readable, with_plain_separators

# Asking RE2 for one more candidate costs as much as searching this many characters does.
_COST_OF_A_CANDIDATE = 30
# A false match longer than this is skipped whole, which keeps the time linear in the text.
_LONGEST_NUMBER = 100


class Detector:
    """Finds and masks personal data and secrets. Threads may share one."""

    def __init__(self, patterns: Mapping[str, Any] | None = None) -> None:
        """`patterns` maps the user's own categories to regular expressions."""
        self._own = own = OwnPatterns(patterns or {})
        self.patterns: dict[str, str] = {k: source_of(v) for k, v in (patterns or {}).items()}
        self._searches = [CachedSearch(_search, in_pieces=True)]
        if patterns:
            self._searches.append(CachedSearch(own.search, in_pieces=own.work_in_pieces))

    def __reduce__(self) -> tuple[type["Detector"], tuple[dict[str, str]]]:
        return Detector, (self.patterns,)

    def scan(self, texts: Set[str], tenant: str | None = "") -> Found:
        """Map each text that has findings to them, as `find_plainly` would give them.

        Findings are cached for `tenant` alone, and not at all for None.
        """
        found: Found = {}
        for search in self._searches:
            for text, findings in search.find(texts, tenant).items():
                found[text] = in_order([*found.get(text, ()), *findings])
        return found

    def find(self, text: str) -> list[Finding]:
        """Return the findings in order. Overlapping ones are merged, in the first's category."""
        return list(self.scan({text}).get(text, ()))

    def find_plainly(self, text: str) -> list[Finding]:
        """Define `find`: every pattern reads the whole text, with no prefilter and no cache."""
        read = readable(text)
        built_in = _match_everywhere(with_plain_separators(read), range(len(RULES)))
        findings = in_order(built_in) + self._own.matches(read, filtered=False)
        return in_order(as_written(findings, text)) if findings else []

    def categories(self, texts: Iterable[str]) -> set[str]:
        return {name for findings in self.scan({*texts}).values() for _, _, name in findings}

    def redact(self, text: str) -> str:
        return masked(text, self.find(text))


def masked(text: str, findings: Sequence[Finding]) -> str:
    """Replace each finding with a marker that names its category."""
    pieces: list[str] = []
    position = 0
    for start, end, category in findings:
        pieces += text[position:start], f"[REDACTED:{category}]"
        position = end
    return "".join(pieces) + text[position:]


def in_order(matches: Iterable[Finding]) -> list[Finding]:
    """Sort findings by position, and merge those that overlap."""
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
def _position_filter() -> PositionFilter | None:
    try:
        return PositionFilter(pattern for pattern, _ in _compiled())
    except (ImportError, ValueError):
        return None


@cache
def _pattern_filter() -> PatternFilter:
    return PatternFilter([pattern for pattern, _ in _compiled()])


def _search(texts: list[str]) -> Found:
    """Search the texts with the built-in rules."""
    read = [
        text if text.isascii() and "\\" not in text else with_plain_separators(readable(text))
        for text in texts
    ]
    results: Iterable[tuple[int, list[Finding]]]
    if positions := _position_filter():
        results = ((n, _match_at(read[n], found)) for n, found in positions.candidates(read))
    else:
        results = enumerate(map(_match_possible_rules, read))
    return {texts[n]: as_written(findings, texts[n]) for n, findings in results if findings}


def _match_at(text: str, candidates: Iterator[Candidate]) -> list[Finding]:
    """Try the rules at each candidate, unless there are so many that a search costs less."""
    findings: list[Finding] = []
    resume = [0] * len(RULES)
    budget = len(text) + 10 * _COST_OF_A_CANDIDATE
    for start, length in candidates:
        budget -= _COST_OF_A_CANDIDATE + length // 50
        if budget < 0:
            return _match_possible_rules(text)
        for index, (pattern, rule) in enumerate(_compiled()):
            if resume[index] <= start and (match := pattern.match(text, start)):
                resume[index] = _check_match(match, rule, findings)
    return findings


def _match_possible_rules(text: str) -> list[Finding]:
    return _match_everywhere(text, _pattern_filter().possible(text))


def _match_everywhere(text: str, rule_indexes: Iterable[int]) -> list[Finding]:
    findings: list[Finding] = []
    for index in rule_indexes:
        (pattern, rule), position = _compiled()[index], 0
        while match := pattern.search(text, position):
            position = _check_match(match, rule, findings)
    return findings


def _check_match(match: re.Match[str], rule: Rule, findings: list[Finding]) -> int:
    """Add the match to `findings` if it passes its check. Return where the next may start."""
    if real := rule.check(match):
        findings.append((*real, rule.category))
        return real[1]
    # A real number may begin inside a false one.
    return match.start() + 1 if len(match[0]) <= _LONGEST_NUMBER else match.end()
