"""Keep the engine's full-text index in step with the runs, in bulk, as part of the fold."""

import time
from collections.abc import Sequence
from operator import attrgetter

from otel_koji.store.engines.database import Database, Session
from otel_koji.store.records.deltas import Delta
from otel_koji.store.records.terms import shortened, tags_of, words_of
from otel_koji.store.records.texts import unpack_texts

# An entry's number begins with the second in which its run began, so the index gives runs in order
# of time. The rest is the end of the row's id.
A_SECOND = 2**24
ENTRY = f"(started_ms / 1000 * {A_SECOND} + koji_runs.id % {A_SECOND})"

TAGGED = ("tenant", "app", "agent_id", "places", "labels", "pii", "doubts")
_tagged = attrgetter(*TAGGED)
_LAST_POSITION = 16_383  # Postgres's
# A minus starts a merge of the whole index, and a plus goes on with it.
_MERGE = "INSERT INTO koji_search (koji_search, rank) VALUES ('merge', ?)"
_PAGES_A_STEP, _PAGE_BYTES = 1000, 4096
_DELETED_SHARE = 8  # one in this many


def entry_of(started_ms: int, row_id: int) -> int:
    return started_ms // 1000 * A_SECOND + row_id % A_SECOND


def fold(session: Session, deltas: Sequence[Delta]) -> None:
    texts: dict[tuple[int, str], bytes] = {}
    removed: dict[int, str] = {}
    for delta in deltas:
        # Not strict: a delta of version 1 has neither texts nor removed rows.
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
        entry: (row_id, texts[ref, root_id], tags_of(*tagged))
        for entry, row_id, ref, root_id, *tagged in (
            session.run(sql, [ref for ref, _ in texts]) if texts else ()
        )
        if (ref, root_id) in texts
    }
    deleted = _delete(session, removed | {entry: tags for entry, (_, _, tags) in fresh.items()})
    ordered = sorted(fresh.items())
    rows = [(entry, row_id, packed) for entry, (row_id, packed, _) in ordered]
    session.insert("koji_texts", ("entry", "run", "texts"), rows)
    documents = [(entry, document(session, packed, tags)) for entry, (_, packed, tags) in ordered]
    session.insert("koji_search", ("rowid", "words"), documents)
    if session.dialect == "sqlite":
        _reclaim(session, len(documents), deleted)


def _delete(session: Session, tags: dict[int, str]) -> list[int]:
    """Return the size of each deleted entry's text and tags."""
    sql = "DELETE FROM koji_texts WHERE entry IN ? RETURNING entry, texts"
    gone = sorted(session.run(sql, list(tags))) if tags else []
    if session.dialect == "sqlite":  # it must be told each term that the entry had
        rows = [("delete", entry, document(session, texts, tags[entry])) for entry, texts in gone]
        session.insert("koji_search", ("koji_search", "rowid", "words"), rows)
    elif gone:
        session.run("DELETE FROM koji_search WHERE rowid IN ?", [entry for entry, _ in gone])
    return [len(texts) + len(tags[entry]) for entry, texts in gone]


def _reclaim(session: Session, added: int, deleted: list[int]) -> None:
    """A deletion grows SQLite's index until it is merged whole, which is done a step at a time."""
    entries, since_merging = session.run(
        "UPDATE koji_search_counts SET entries = entries + ?, deleted = deleted + ?"
        " RETURNING entries, deleted",
        *(added - len(deleted), len(deleted)),
    )[0]
    if since_merging * _DELETED_SHARE > entries:
        session.run("UPDATE koji_search_counts SET deleted = 0")
        session.run(_MERGE, -_PAGES_A_STEP)
    elif deleted:  # fast enough to finish before the next is due
        session.run(_MERGE, 2 * _DELETED_SHARE * sum(deleted) // _PAGE_BYTES + 1)


def document(session: Session, packed: bytes, tags: str) -> str:
    """What the engine indexes of a run."""
    text = "\n".join(unpack_texts(packed))
    if session.dialect == "sqlite":  # whose tokenizer splits ASCII as `words_of` does
        return f"{text if text.isascii() else ' '.join(words_of(text))} {tags}"
    words = enumerate(words_of(text), 1)
    return " ".join([*(f"{shortened(w)}:{min(at, _LAST_POSITION)}" for at, w in words), tags])


def upgrade(session: Session, from_version: int) -> None:
    """Bring the index of an older store up to date, as a step of its migration."""


def purge(database: Database) -> None:
    """Merge SQLite's index into one piece. Until then it still holds the words of deleted runs."""
    pages = -_PAGES_A_STEP
    while database.dialect == "sqlite":
        with database.write() as session:
            before = session.value("SELECT total_changes()")
            session.run(_MERGE, pages)
            if session.value("SELECT total_changes()") - before < 2:
                return
        pages = _PAGES_A_STEP
        time.sleep(0.001)  # lets a waiting writer in
