"""Properties of how text is read and split for search, and the index of an upgraded store."""

import json
import sqlite3
from contextlib import closing

from hypothesis import given
from hypothesis import strategies as st

from otel_koji.spans.values import clean_text
from otel_koji.store import RunFilter, open_store
from otel_koji.store.records.json_text import parsed, unescaped
from otel_koji.store.records.words import normalized, words_of
from tests.stores.write import restore

plain = st.text(st.characters(codec="utf-8", exclude_characters="\0\\"), max_size=12)
values = st.recursive(
    plain | st.integers(-999, 999) | st.booleans() | st.none(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(plain.filter(str.isalpha), inner),
    max_leaves=8,
)


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0")))
def test_sqlite_splits_any_text_into_the_words_that_a_query_is_split_into(text):
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.execute("CREATE VIRTUAL TABLE search USING fts5(words, tokenize='ascii')")
        connection.execute("CREATE VIRTUAL TABLE terms USING fts5vocab(search, instance)")
        connection.execute("INSERT INTO search VALUES (?)", [normalized(text)])
        indexed = connection.execute('SELECT term FROM terms ORDER BY "offset"').fetchall()
    assert [term for (term,) in indexed] == words_of(text)


def test_forms_that_differ_only_in_width_case_or_composition_are_the_same_words():
    plainly = "ガイド abc12 fin cafe οδοσ 한"
    otherwise = "ｶﾞｲﾄﾞ \uff21\uff22\uff23\uff11\uff12 \ufb01n CAFE\u0301 ΟΔΟΣ \u1112\u1161\u11ab"
    for one, other in zip(plainly.split(), otherwise.split(), strict=True):
        assert words_of(one) == words_of(other) != []


@given(plain, values)
def test_json_that_is_cut_anywhere_keeps_the_values_before_the_cut(first, rest):
    whole, start = json.dumps({"a": first, "b": rest}), len(json.dumps({"a": first})) - 1
    for end in range(start, len(whole) + 1):
        assert parsed(whole[:end])["a"] == first, whole[:end]


@given(st.text(st.characters(min_codepoint=0x80), min_size=1), st.integers(1, 3))
def test_escapes_give_back_their_characters_at_any_depth_and_never_a_lone_surrogate(text, depth):
    written = text
    for _ in range(depth):
        written = json.dumps(written)
    found = unescaped(f"see {written}")
    assert found == clean_text(found)
    assert clean_text(json.loads(json.dumps(text))) in found


def test_the_index_of_a_version_2_store_still_finds_its_runs_and_can_forget_them(tmp_path):
    restore(db := str(tmp_path / "koji.db"), 2)
    with open_store(db) as store:
        rows = [row for row in store.page(None, limit=1000)[0] if words_of(row.input_preview or "")]
        assert rows
        for row in rows:
            query = " ".join(words_of(row.input_preview)[:3])
            assert row in store.page(None, RunFilter(q=query), 1000)[0]
        with store.database.write() as session:
            session.run("DELETE FROM koji_outbox")  # what a sink awaits is never pruned
            session.run("CREATE VIRTUAL TABLE indexed_terms USING fts5vocab(koji_search, row)")
        store.prune(before_ms=2**60)
        with store.database.read() as session:
            assert session.run("SELECT term FROM indexed_terms") == []
