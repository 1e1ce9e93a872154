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

_TAGGED = ("tenant", "app", "agent_id", "places", "labels", "pii", "doubts")
_tagged = attrgetter(*_TAGGED)
_LAST_POSITION = 16_383  # Postgres's
_PAGES_A_STEP = 2000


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
        f"SELECT {ENTRY}, id, trace_ref, root_id, {', '.join(_TAGGED)} FROM koji_runs"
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
    _delete(session, removed | {entry: tags for entry, (_, _, tags) in fresh.items()})
    ordered = sorted(fresh.items())
    rows = [(entry, row_id, packed) for entry, (row_id, packed, _) in ordered]
    session.insert("koji_texts", ("entry", "run", "texts"), rows)
    documents = [(entry, _document(session, packed, tags)) for entry, (_, packed, tags) in ordered]
    session.insert("koji_search", ("rowid", "words"), documents)


def _delete(session: Session, tags: dict[int, str]) -> None:
    sql = "DELETE FROM koji_texts WHERE entry IN ? RETURNING entry, texts"
    gone = sorted(session.run(sql, list(tags))) if tags else []
    if session.dialect == "sqlite":  # it must be told each term that the entry had
        rows = [("delete", entry, _document(session, texts, tags[entry])) for entry, texts in gone]
        session.insert("koji_search", ("koji_search", "rowid", "words"), rows)
    elif gone:
        session.run("DELETE FROM koji_search WHERE rowid IN ?", [entry for entry, _ in gone])


def _document(session: Session, packed: bytes, tags: str) -> str:
    text = "\n".join(unpack_texts(packed))
    if session.dialect == "sqlite":  # whose tokenizer splits ASCII as `words_of` does
        return f"{text if text.isascii() else ' '.join(words_of(text))} {tags}"
    words = enumerate(words_of(text), 1)
    return " ".join([*(f"{shortened(w)}:{min(at, _LAST_POSITION)}" for at, w in words), tags])


def purge(database: Database) -> None:
    """Merge SQLite's index into one piece. Until then it still holds the words of deleted runs."""
    pages = -_PAGES_A_STEP  # a minus starts a merge of everything, and a plus goes on with it
    while database.dialect == "sqlite":
        with database.write() as session:
            before = session.value("SELECT total_changes()")
            session.run("INSERT INTO koji_search (koji_search, rank) VALUES ('merge', ?)", pages)
            if session.value("SELECT total_changes()") - before < 2:
                return
        pages = _PAGES_A_STEP
        time.sleep(0.001)  # lets a waiting writer in
