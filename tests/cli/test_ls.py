from otel_koji.store import open_store
from tests.support.collectors import cli_rows
from tests.support.span_trees import llm, trace


def test_most_expensive_lists_runs_by_their_cost(tmp_path):
    with open_store(db := str(tmp_path / "koji.db")) as store:
        for tokens in (200, 9000, 10):
            store.add(trace(llm(tokens)))
    rows = cli_rows("ls", "--db", db, "--most-expensive", "--json")
    assert [row["prompt_tokens"] for row in rows] == [9000, 200, 10]
