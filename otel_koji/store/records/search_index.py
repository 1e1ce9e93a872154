"""Keep the full-text index up to date with the runs, in bulk, as part of each roll-up.

Each run has one *entry*: a row of koji_texts with its text, and a document in koji_search with the
words of that text and the run's tags. A search joins the two.

SQLite's index keeps no text, so to delete a document it must be told every term that it had. The
terms are worked out again, and another Python may split newer Unicode characters differently. So
each entry keeps a checksum of its terms. If that differs, the document is left in the index, where
the join hides it, until `purge` builds the index again.
"""

import zlib
from collections import Counter
from collections.abc import Sequence
from operator import attrgetter

from otel_koji.store.engines.database import Database, Session
from otel_koji.store.records.deltas import Delta
from otel_koji.store.records.terms import shortened, tags_of
from otel_koji.store.records.texts import unpack_texts
from otel_koji.store.records.words import normalized, words_of

# An entry's number begins with the second in which its run began, so the index gives runs in order
# of time. The rest is the end of the row's id.
A_SECOND = 2**24
ENTRY = f"(started_ms / 1000 * {A_SECOND} + koji_runs.id % {A_SECOND})"

TAGGED = ("tenant", "app", "agent_id", "places", "labels", "pii", "doubts")
_tagged = attrgetter(*TAGGED)
# A Postgres tsvector holds no position past the first of these, and only so many for each word.
_LAST_POSITION, _POSITIONS_A_WORD = 16_383, 255
# A negative number of pages starts a merge of SQLite's whole index. A positive one continues it.
_MERGE = "INSERT INTO koji_search (koji_search, rank) VALUES ('merge', ?)"
_PAGES_A_STEP, _PAGE_BYTES = 1000, 4096
_DELETED_SHARE = 8  # a merge starts when one entry in this many has been deleted
_ENTRIES_A_STEP = 512  # in memory at once while the index is built again

Entry = tuple[int, int, bytes, str]  # its number, the id of the run's row, packed texts and tags


def entry_of(started_ms: int, row_id: int) -> int:
    return started_ms // 1000 * A_SECOND + row_id % A_SECOND


def update(session: Session, deltas: Sequence[Delta]) -> None:
    """Index the runs that these deltas added, and delete the entries of those they removed."""
    texts: dict[tuple[int, str], bytes] = {}
    removed: dict[int, str] = {}
    for delta in deltas:
        # Not strict: a delta of schema version 1 has neither texts nor removed rows.
        added = (run for sign, run in delta.runs if sign > 0)
        for run, packed in zip(added, delta.texts, strict=False):
            texts[run.trace_ref, run.root_id] = packed
        gone = (run for sign, run in delta.runs if sign < 0)
        for run, row_id in zip(gone, delta.removed, strict=False):
            if run.places is not None:
                removed[entry_of(run.started_ms, row_id)] = tags_of(*_tagged(run))
    sql = (
        f"SELECT {ENTRY}, id, trace_ref, root_id, {', '.join(TAGGED)} FROM koji_runs"
        " INDEXED BY koji_runs_trace WHERE trace_ref IN ? AND places IS NOT NULL"
    )
    # A row may be newer than its text here. Then its own delta follows, and replaces the entry.
    fresh = {
        entry: (entry, row_id, texts[ref, root_id], tags_of(*tagged))
        for entry, row_id, ref, root_id, *tagged in (
            session.run(sql, [ref for ref, _ in texts]) if texts else ()
        )
        if (ref, root_id) in texts
    }
    stale = removed | {entry: tags for entry, _, _, tags in fresh.values()}
    if stale:
        update = _update_sqlite if session.dialect == "sqlite" else _update_postgres
        update(session, stale, sorted(fresh.values()))


def purge(database: Database) -> None:
    """Leave no word of a deleted run in SQLite's index. Postgres's is cleaned by its vacuum."""
    if database.dialect == "sqlite":
        with database.write() as session:
            _build_again(session)


def upgrade(session: Session, from_version: int) -> None:
    """Bring an older store's index up to date, as a step of its migration.

    Version 3 splits words differently, and adds the checksums. Postgres needs no checksum, so its
    entries are simply replaced as their runs are derived again.
    """
    if session.dialect == "sqlite" and from_version < 3:
        _build_again(session)


def document(packed: bytes, tags: str) -> str:
    """Return what SQLite indexes for a run. Its tokenizer splits this text as `words_of` would."""
    return f"{normalized(' '.join(unpack_texts(packed)))} {tags}"


def _update_sqlite(session: Session, stale: dict[int, str], fresh: list[Entry]) -> None:
    sql = "DELETE FROM koji_texts WHERE entry IN ? RETURNING entry, texts, checksum"
    gone = sorted(session.run(sql, list(stale)))
    deletions = [
        ("delete", entry, terms)
        for entry, packed, checksum in gone
        if _checksum(terms := document(packed, stale[entry])) == checksum
    ]
    session.insert("koji_search", ("koji_search", "rowid", "words"), deletions)
    documents = [(entry, document(packed, tags)) for entry, _, packed, tags in fresh]
    rows = [(*row[:3], _checksum(terms)) for row, (_, terms) in zip(fresh, documents, strict=True)]
    session.insert("koji_texts", ("entry", "run", "texts", "checksum"), rows)
    session.insert("koji_search", ("rowid", "words"), documents)
    _reclaim(session, len(fresh), [len(packed) + len(stale[entry]) for entry, packed, _ in gone])


def _checksum(terms: str) -> int:
    return zlib.crc32(terms.encode())


def _reclaim(session: Session, added: int, deleted_sizes: list[int]) -> None:
    """Merge a part of SQLite's index. A deletion makes it grow until it has been merged whole."""
    entries, since_merging = session.run(
        "UPDATE koji_search_counts SET entries = entries + ?, deleted = deleted + ?"
        " RETURNING entries, deleted",
        *(added - len(deleted_sizes), len(deleted_sizes)),
    )[0]
    if since_merging * _DELETED_SHARE > entries:
        session.run("UPDATE koji_search_counts SET deleted = 0")
        session.run(_MERGE, -_PAGES_A_STEP)
    elif deleted_sizes:  # at this pace, one merge ends before the next is due
        session.run(_MERGE, 2 * _DELETED_SHARE * sum(deleted_sizes) // _PAGE_BYTES + 1)


def _build_again(session: Session) -> None:
    """Empty SQLite's index, and fill it from the texts of the runs that remain.

    Deleting and merging is not enough for an erasure. From SQLite 3.46 a merge can keep a deleted
    word, and FTS5's secure-delete option covers only the writes that were made after it was set.
    """
    session.run("INSERT INTO koji_search (koji_search) VALUES ('delete-all')")
    session.run(
        "DELETE FROM koji_texts WHERE NOT EXISTS (SELECT 1 FROM koji_runs WHERE koji_runs.id = run)"
    )
    sql = (
        f"SELECT entry, checksum, texts, {', '.join(TAGGED)} FROM koji_texts CROSS JOIN koji_runs"
        " ON koji_runs.id = run WHERE entry > ? ORDER BY entry LIMIT ?"
    )
    after, count = -(2**63), 0
    while rows := session.run(sql, after, _ENTRIES_A_STEP):
        documents = []
        for entry, checksum, packed, *tagged in rows:
            documents.append((entry, terms := document(packed, tags_of(*tagged))))
            if (now := _checksum(terms)) != checksum:
                session.run("UPDATE koji_texts SET checksum = ? WHERE entry = ?", now, entry)
        session.insert("koji_search", ("rowid", "words"), documents)
        after, count = rows[-1][0], count + len(rows)
    session.run("UPDATE koji_search_counts SET entries = ?, deleted = 0", count)


def _update_postgres(session: Session, stale: dict[int, str], fresh: list[Entry]) -> None:
    if gone := session.run("DELETE FROM koji_texts WHERE entry IN ? RETURNING entry", list(stale)):
        session.run("DELETE FROM koji_search WHERE rowid IN ?", [entry for (entry,) in gone])
    session.insert("koji_texts", ("entry", "run", "texts"), [row[:3] for row in fresh])
    documents = [(entry, *_tsvector(packed, tags)) for entry, _, packed, tags in fresh]
    session.insert("koji_search", ("rowid", "words", "long_text"), documents)


def _tsvector(packed: bytes, tags: str) -> tuple[str, str | None]:
    """Return a run's terms as a tsvector, and its words as text if their positions do not fit."""
    words = shortened(words_of(" ".join(unpack_texts(packed))))
    if len(words) > _POSITIONS_A_WORD:
        counts = Counter(words)
        if len(words) >= _LAST_POSITION or max(counts.values()) > _POSITIONS_A_WORD:
            return " ".join([*counts, tags]), f" {' '.join(words)} "
    return " ".join([*(f"{word}:{at}" for at, word in enumerate(words, 1)), tags]), None
