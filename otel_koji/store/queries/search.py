"""The filters that the search index answers, and the text around a match."""

import re
import unicodedata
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
from otel_koji.store.records.terms import tag
from otel_koji.store.records.texts import Texts, unpack_texts
from otel_koji.store.records.words import find_phrase, words_of

MAX_WORDS = 64
_LAST_SECOND = 2**38
# Up to this many matches, SQLite lists them all faster than it asks about each run that it meets.
_LISTABLE = 100_000
_PIECE = re.compile(r'["“”„]([^"“”„]*)["“”„]|\S+')
_BEFORE, _SNIPPET = 50, 160  # characters
_HAS_PHRASE = "coalesce(strpos(long_text, ?) > 0, words @@ CAST(? AS tsquery))"  # on Postgres

Phrase = tuple[tuple[str, ...], bool]  # consecutive words, and whether the last is only a prefix


@dataclass(frozen=True)
class Search:
    """A query of the index. A run matches if it has every phrase, and one tag of each choice."""

    phrases: tuple[Phrase, ...]
    choices: tuple[Sequence[str], ...]
    # Tags for the tenant, app and agent. They only save work: the rows are checked for them too.
    owners: tuple[str, ...] = ()
    first_second: int = 0
    last_second: int = _LAST_SECOND
    is_rare: bool = False  # few runs match, so Postgres must start from the index
    direction: str = ""  # ASC or DESC, if the matches will be read in order of time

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
        """Count the matches, up to `at_most`. Postgres may undercount very common terms."""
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
            # Postgres assumes that a term without statistics is fairly common. It would scan a
            # whole table, expecting to find enough matches early.
            session.run("SET LOCAL enable_seqscan = off")
            session.run("SET LOCAL enable_mergejoin = off")
            session.run("SET LOCAL enable_hashjoin = off")
            alone = f"SELECT rowid FROM koji_search WHERE {has_terms} OFFSET 0"
            if self.direction:  # sorting before the join lets it stop when the page is full
                alone = f"SELECT rowid FROM ({alone}) found ORDER BY 1 {self.direction} OFFSET 0"
            sql = f"FROM ({alone}) koji_search{joined} WHERE 1 = 1"
        entries = Conditions().add(sql, *has_terms.values)
        if self.first_second:
            entries.add("koji_search.rowid >= ?", self.first_second * A_SECOND)
        if self.last_second < _LAST_SECOND:
            entries.add("koji_search.rowid < ?", (self.last_second + 1) * A_SECOND)
        return entries

    def add_to(self, session: Session, runs: Conditions) -> None:
        """Add this search to `runs` as a condition, for rows that another index selects."""
        if session.dialect == "sqlite" and self.count(session, _LISTABLE) < _LISTABLE:
            entries = self._entries(session)
            runs.add(f"{ENTRY} IN (SELECT rowid {entries})", *entries.values)
        else:
            where = replace(self, owners=())._has_terms(session).add(f"koji_search.rowid = {ENTRY}")
            runs.add(f"(SELECT 1 FROM koji_search WHERE {where}) = 1", *where.values)

    def _has_terms(self, session: Session) -> Conditions:
        # Terms have no ASCII punctuation, so none can be mistaken for the engine's syntax.
        if session.dialect == "sqlite":
            parts = [f'"{" ".join(words)}"{"*" * is_prefix}' for words, is_prefix in self.phrases]
            parts += [f"({' OR '.join(tags)})" for tags in self.choices]
            return Conditions().add("koji_search MATCH ?", " AND ".join([*parts, *self.owners]))
        # The GIN index knows only which words an entry has. Their order is checked on each row.
        parts, in_order = [], Conditions()
        for words, is_prefix in self.phrases:
            short, star = terms.shortened(words), ":*" * is_prefix
            parts.append(" & ".join(short) + star)
            if len(short) > 1:
                text = " " + " ".join(short) + ("" if is_prefix else " ")
                in_order.add(_HAS_PHRASE, text, " <-> ".join(short) + star)
        parts += [f"({' | '.join(tags)})" for tags in self.choices]
        has_words = Conditions().add("words @@ CAST(? AS tsquery)", " & ".join(parts))
        return has_words.add(str(in_order), *in_order.values)


def is_needed(chosen: RunFilter) -> bool:
    """Return whether any of the filters is one that the search index answers."""
    named = chosen.q, chosen.stage, chosen.pii, chosen.doubt
    return named != (None,) * 4 or bool(chosen.labels or chosen.has_pii or chosen.has_doubts)


def search_for(caller: Caller | None, chosen: RunFilter, ran: bool) -> Search:
    """Return the query for those filters that the index answers.

    `ran` requires that the chosen stage ran. A caller that adds a range of the stage's time or cost
    can leave it off, since only a stage that ran has those.
    """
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
    """Split a query into phrases: text in quotes, or without spaces. A final * marks a prefix."""
    pieces = ((tuple(words_of(m[1] or m[0])), m[0].endswith("*")) for m in _PIECE.finditer(query))
    phrases = tuple(phrase for phrase in pieces if phrase[0])
    if not phrases:
        raise BadInput("a search needs at least one letter or digit")
    if sum(len(words) for words, _ in phrases) > MAX_WORDS:
        raise BadInput(f"a search may have at most {MAX_WORDS} words")
    return phrases


def texts(session: Session, rows: Sequence[RunRow]) -> list[Texts]:
    """Return each run's texts. They are empty if the run has not been indexed yet."""
    found = session.run(
        f"SELECT trace_ref, root_id, (SELECT texts FROM koji_texts WHERE entry = {ENTRY}"
        " AND run = koji_runs.id) FROM koji_runs INDEXED BY koji_runs_trace WHERE trace_ref IN ?",
        [row.trace_ref for row in rows],
    )
    packed = {(ref, root_id): stored for ref, root_id, stored in found}
    return [unpack_texts(packed.get((row.trace_ref, row.root_id)) or b"") for row in rows]


def snippet(found: Texts, query: str) -> str | None:
    """Return plain text around the first phrase of the query that the run's texts hold."""
    composed = [unicodedata.normalize("NFC", text) for text in found]
    for words, is_prefix in phrases_in(query):
        for text in composed:
            if (index := find_phrase(text, words, is_prefix)) is not None:
                start = max(index - _BEFORE, 0)
                part = " ".join(text[start : start + _SNIPPET].split())
                return "…" * (start > 0) + part + "…" * (start + _SNIPPET < len(text))
    return None
