"""The call record routes, on a real collector."""

import pytest

from otel_koji.runs.model import Caller
from otel_koji.store import open_store
from otel_koji.store.queries import call_lists
from otel_koji.times import timestamp
from tests.support.api_cases import RECORDS, assert_shape, call
from tests.support.collectors import Collector, cli, cli_rows
from tests.support.span_trees import START_MS, llm, span, trace

CACHE_READ = "llm.token_count.prompt_details.cache_read"


@pytest.fixture
def served(tmp_path, db):
    """Five calls, which are told apart by their input tokens: 1 is the oldest."""
    first = span(
        "root",
        llm(1, model="gpt-4o-2024-08-06", more={"llm.finish_reason": "length"}, at=(1, 9)),
        llm(2, more={CACHE_READ: 1, "koji.episode.id": "ep"}, at=(2, 9)),
        llm(3, None, model="text-embedding-3-small", kind="EMBEDDING", at=(3, 9)),
        attributes={"user.id": "u1", "koji.request.id": "req-1"},
    )
    claude = llm(4, model="claude-sonnet-4-5", more={CACHE_READ: 0}, at=(4, 9))
    second = span("root", claude, llm(5, model="own/model", error="no", at=(5, 9)))
    with Collector(tmp_path, db=db) as running:
        running.send(trace(first, service="a") + trace(second, service="b"))
        yield running


def listed(collector, **fields):
    return [row["input_tokens"] for row in collector.get(RECORDS, **fields)["items"]]


def test_each_filter_chooses_its_calls(served):
    for fields, expected in [
        ({}, [5, 4, 3, 2, 1]),
        ({"agent_id": "b"}, [5, 4]),
        ({"agent_id": "nobody"}, []),
        ({"agent_run_id": "req-1"}, [3, 2, 1]),
        ({"user_id": "u1", "span_kind": "llm"}, [2, 1]),
        ({"model": "gpt-4o"}, [1]),
        ({"model": "openai/gpt-4o-2024-08-06"}, [1]),
        ({"model": "anthropic/gpt-4o"}, []),
        ({"model": "own/model"}, [5]),
        ({"model": "unknown/own/model"}, [5]),
        ({"provider": "anthropic"}, [4]),
        ({"finish_reason": "length"}, [1]),
        ({"finish_reason": "error"}, [5]),
        ({"episode_id": "ep"}, [2]),
        ({"cache_hit": "true"}, [2]),
        ({"cache_hit": "false"}, [4]),
        ({"since": timestamp(START_MS + 2), "until": timestamp(START_MS + 4)}, [3, 2]),
    ]:
        assert listed(served, **fields) == expected, fields


def test_walking_back_in_time_finds_what_fetching_few_runs_finds(served, monkeypatch):
    given = {"agent_id": "a"}, {"model": "gpt-4o-mini"}, {"user_id": "u1", "kind": "llm"}
    filters = [call_lists.CallFilter(**fields) for fields in given]
    with open_store(served.db) as store, store.database.read() as session:
        fetched = [call_lists.keys(session, Caller(), chosen, 10) for chosen in filters]
        monkeypatch.setattr(call_lists, "_FEW_RUNS", 0)
        assert [call_lists.keys(session, Caller(), chosen, 10) for chosen in filters] == fetched
        chats = call_lists.CallFilter(kind="llm")  # which are of several combinations of traits
        every = call_lists.keys(session, Caller(), chats, 10)
        assert call_lists.keys(session, Caller(), chats, 2, offset=1) == every[1:3]
    assert list(map(len, fetched)) == [3, 1, 2] and len(every) == 4


def test_pages_hold_each_record_once_while_more_arrive(served):
    seen, cursor = [], ""
    while cursor is not None:
        page = served.get(RECORDS, limit=2, cursor=cursor)
        assert_shape("CallPage", page)
        seen, cursor = seen + page["items"], page["next_cursor"]
        served.send(trace(llm(9, at=(50, 60))))
    assert [row["input_tokens"] for row in seen] == [5, 4, 3, 2, 1]
    assert [served.get(f"{RECORDS}/{row['id']}") for row in seen] == seen
    assert "cursor" in served.get(RECORDS, status=400, cursor="nonsense")["detail"]
    for name in ("nonsense", "call_" + "0" * 26):
        served.get(f"{RECORDS}/{name}", status=404)


def test_a_soft_delete_hides_a_record_from_default_lists_only(served):
    newest = served.get(RECORDS)["items"][0]
    path = f"{RECORDS}/{newest['id']}"
    deleted = call(served, "DELETE", path)
    assert deleted["is_deleted"]
    assert deleted["deleted_at"] == deleted["updated_at"] > newest["updated_at"]
    cli("rebuild", "--db", served.db)
    assert call(served, "DELETE", path) == served.get(path) == deleted
    assert listed(served) == [4, 3, 2, 1]
    assert listed(served, include_deleted="true") == [5, 4, 3, 2, 1]
    assert deleted in served.get(f"/v1/traces/{newest['agent_run_id']}", format="calls")["items"]
    assert deleted in cli_rows("export", "--db", served.db, "--format", "calls")
