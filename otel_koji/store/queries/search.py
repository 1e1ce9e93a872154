"""The filters that the search index answers, and the text around a match."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from otel_koji.errors import BadInput
from otel_koji.runs.model import Caller
from otel_koji.runs.names import general_name
from otel_koji.store.engines.database import Session
from otel_koji.store.queries.selection import Conditions, RunFilter
from otel_koji.store.records import terms
from otel_koji.store.records.rows import RunRow
from otel_koji.store.records.search_index import A_SECOND, ENTRY
from otel_koji.store.records.terms import tag, words_of
from otel_koji.store.records.texts import Texts, unpack_texts

MAX_WORDS = 64
_LAST_SECOND = 2**38
# Up to this many matches, SQLite lists them all faster than it asks about each run that it meets.
_LISTABLE = 100_000
_PIECE = re.compile(r'["“”„]([^"“”„]*)["“”„]|\S+')
_BEFORE, _SNIPPET = 50, 160  # characters

Phrase = tuple[tuple[str, ...], bool]  # words in a row, and whether the last may go on


@dataclass(frozen=True)
class Search:
    """A run matches with every phrase, and one tag of each choice."""

    phrases: tuple[Phrase, ...]
    choices: tuple[Sequence[str], ...]
    owners: tuple[str, ...] = ()  # the rows are checked for these too; they only spare the join
    first_second: int = 0
    last_second: int = _LAST_SECOND
    is_rare: bool = False

    def and_one_of(self, tags: Sequence[str]) -> "Search":
        return replace(self, choices=(*self.choices, tags))

    def within(self, first_second: int = 0, last_second: int = _LAST_SECOND) -> "Search":
        first, last = max(first_second, self.first_second), min(last_second, self.last_second)
        return replace(self, first_second=min(first, _LAST_SECOND), last_second=max(last, -1))

    def runs(self, session: Session, where: Conditions) -> Conditions:
        """The FROM and WHERE clauses for the matches' rows of koji_runs that also meet `where`."""
        # SQLite keeps the order of a cross join.
        joined = self._entries(session, " CROSS JOIN koji_texts CROSS JOIN koji_runs NOT INDEXED")
        joined.add("entry = koji_search.rowid AND koji_runs.id = run")
        return joined.add(str(where), *where.values)

    def count(self, session: Session, at_most: int) -> int:
        """On Postgres it may fall short, where the terms are each very common."""
        entries = replace(self, is_rare=True)._entries(session)
        sql = f"SELECT count(*) FROM (SELECT 1 {entries} LIMIT ?) probe"
        if session.dialect == "sqlite":
            return int(session.value(sql, *entries.values, at_most))
        session.run(f"SET LOCAL gin_fuzzy_search_limit = {8 * at_most}")
        count = int(session.value(sql, *entries.values, at_most))
        session.run("SET LOCAL gin_fuzzy_search_limit = 0")
        return count

    def _entries(self, session: Session, joined: str = "") -> Conditions:
        has_terms = self._has_terms(session)
        sql = f"FROM koji_search{joined} WHERE {has_terms}"
        if self.is_rare and session.dialect == "postgres":
            # It takes any term that it has no statistics on for a fairly common one, and would
            # read a whole table, or walk one in order, in the hope of soon meeting enough.
            session.run("SET LOCAL enable_seqscan = off")
            session.run("SET LOCAL enable_mergejoin = off")
            alone = f"SELECT rowid FROM koji_search WHERE {has_terms} OFFSET 0"
            sql = f"FROM ({alone}) koji_search{joined} WHERE 1 = 1"
        entries = Conditions().add(sql, *has_terms.values)
        if self.first_second:
            entries.add("koji_search.rowid >= ?", self.first_second * A_SECOND)
        if self.last_second < _LAST_SECOND:
            entries.add("koji_search.rowid < ?", (self.last_second + 1) * A_SECOND)
        return entries

    def add_to(self, session: Session, runs: Conditions) -> None:
        """As a condition on each row of koji_runs that another index gives."""
        if session.dialect == "sqlite" and self.count(session, _LISTABLE) < _LISTABLE:
            entries = self._entries(session)
            runs.add(f"{ENTRY} IN (SELECT rowid {entries})", *entries.values)
        else:
            where = replace(self, owners=())._has_terms(session).add(f"koji_search.rowid = {ENTRY}")
            runs.add(f"(SELECT 1 FROM koji_search WHERE {where}) = 1", *where.values)

    def _has_terms(self, session: Session) -> Conditions:
        # Terms are letters and digits alone, so none can be taken for the engine's syntax.
        if session.dialect == "sqlite":
            parts = [f'"{" ".join(words)}"{"*" * goes_on}' for words, goes_on in self.phrases]
            parts += [f"({' OR '.join(tags)})" for tags in self.choices]
            return Conditions().add("koji_search MATCH ?", " AND ".join([*parts, *self.owners]))
        parts = [
            " <-> ".join(map(terms.shortened, words)) + ":*" * goes_on
            for words, goes_on in self.phrases
        ]
        parts += [f"({' | '.join(tags)})" for tags in self.choices]
        return Conditions().add("words @@ CAST(? AS tsquery)", " & ".join(parts))


def is_needed(chosen: RunFilter) -> bool:
    named = chosen.q, chosen.stage, chosen.pii, chosen.doubt
    return named != (None,) * 4 or bool(chosen.labels or chosen.has_pii or chosen.has_doubts)


def search_for(caller: Caller | None, chosen: RunFilter, ran: bool) -> Search:
    """Without `ran`, the caller goes on to ask for levels of the stage, which imply that it ran."""
    tags = [tag("label", key, value) for key, value in chosen.labels]
    for kind, name, any_at_all in (
        ("pii", chosen.pii, chosen.has_pii),
        ("doubt", chosen.doubt, chosen.has_doubts),
    ):
        if name is not None or any_at_all:
            tags.append(tag(kind) if name is None else tag(kind, name))
    owners = ("tenant", caller and caller.tenant), ("app", caller and caller.app)
    found = Search(
        () if chosen.q is None else phrases_in(chosen.q),
        tuple([one] for one in tags),
        tuple(tag(kind, name) for kind, name in (*owners, ("agent", chosen.agent_id)) if name),
    )
    if chosen.stage is not None:
        stage = general_name(chosen.stage)
        if chosen.stage_status or (ran and chosen.stage_min_ms is None):
            statuses = chosen.stage_status[0] if chosen.stage_status else terms.RAN
            found = found.and_one_of([tag("stage", stage) + status for status in statuses])
        if chosen.stage_min_ms is not None:
            levels = terms.level_of(terms.TIME, chosen.stage_min_ms), terms.LEVELS - 1
            found = found.and_one_of(terms.tags_between(stage, terms.TIME, *levels))
    found = found.within((chosen.since_ms or 0) // 1000)
    return found if chosen.until_ms is None else found.within(0, chosen.until_ms // 1000)


def phrases_in(query: str) -> tuple[Phrase, ...]:
    """What is in quotes or has no space within it is one phrase. A final star lets it go on."""
    pieces = ((tuple(words_of(m[1] or m[0])), m[0].endswith("*")) for m in _PIECE.finditer(query))
    phrases = tuple(phrase for phrase in pieces if phrase[0])
    if not phrases:
        raise BadInput("a search needs at least one letter or digit")
    if sum(len(words) for words, _ in phrases) > MAX_WORDS:
        raise BadInput(f"a search may have at most {MAX_WORDS} words")
    return phrases


def texts(session: Session, rows: Sequence[RunRow]) -> list[Texts]:
    """Empty for a run that the index has not reached."""
    found = session.run(
        f"SELECT trace_ref, root_id, (SELECT texts FROM koji_texts WHERE entry = {ENTRY}"
        " AND run = koji_runs.id) FROM koji_runs INDEXED BY koji_runs_trace WHERE trace_ref IN ?",
        [row.trace_ref for row in rows],
    )
    packed = {(ref, root_id): stored for ref, root_id, stored in found}
    return [unpack_texts(packed.get((row.trace_ref, row.root_id)) or b"") for row in rows]


def snippet(found: Texts, query: str) -> str | None:
    """Plain text around the first phrase that is spelt as it was asked for."""
    for words, goes_on in phrases_in(query):
        spelt = r"[\W_]*".join(map(re.escape, words))
        pattern = re.compile(rf"(?<![a-z0-9]){spelt}{'' if goes_on else '(?![a-z0-9])'}", re.I)
        for text in found:
            if match := pattern.search(text):
                start = max(match.start() - _BEFORE, 0)
                part = " ".join(text[start : start + _SNIPPET].split())
                return "…" * (start > 0) + part + "…" * (start + _SNIPPET < len(text))
    return None
