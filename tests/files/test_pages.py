"""One page of a Langfuse or Phoenix reply is never taken for the whole in silence."""

import json
from pathlib import Path

import pytest

from otel_koji.files import read_spans
from tests.support import span_files as files

PHOENIX = Path(__file__).parent.parent / "samples" / "langgraph_loop.phoenix"
OBSERVATION = {"id": "o", "traceId": "t", "type": "GENERATION", "startTime": "2026-01-01T00:00:00Z"}


def numbered(page, total):
    return {"data": [OBSERVATION], "meta": {"page": page, "limit": 1, "totalPages": total}}


def langfuse(**meta):
    return {"meta": meta, "data": [OBSERVATION]}


def phoenix(cursor):
    return {"data": [json.loads(PHOENIX.read_text().splitlines()[0])], "next_cursor": cursor}


@pytest.mark.parametrize(
    ("replies", "said"),
    [
        ([numbered(1, 2)], "1 of the 2 pages"),
        ([numbered(3, 3), numbered(1, 3), numbered(1, 3)], "2 of the 3 pages"),
        ([numbered(2, 2), numbered(1, 2)], None),
        ([numbered(1, 1)], None),
        ([langfuse(cursor="abc")], "has a next page"),
        ([langfuse(cursor="abc"), langfuse()], None),
        ([phoenix("abc"), phoenix("def")], "has a next page"),
        ([phoenix(None), phoenix("abc")], None),
    ],
)
def test_missing_pages_are_noted_and_a_whole_set_is_not(replies, said):
    notes = []
    with files.saved(*(json.dumps(reply).encode() for reply in replies)) as (paths, problems):
        batches = list(read_spans(paths, problems.append, on_note=notes.append))
    assert (sum(map(len, batches)), problems) == (len(replies), [])
    assert [said in note for note in notes] == ([True] if said else [])
