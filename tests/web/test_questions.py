"""The data behind search, spenders, sessions, stages and errors, and who may see it."""

import csv
import io
import json

import pytest

from otel_koji_collector import web
from otel_koji_collector.web.snippets import marked
from tests.support.api_cases import new_key
from tests.support.collectors import Collector
from tests.support.jobs import job
from tests.support.servers import wait_for
from tests.support.span_trees import span, trace

OWNERS = {"alpha": ("ours", "one"), "bravo": ("ours", "two"), "charlie": ("theirs", "")}
# The same ids for every owner, so that a route which forgot the caller would mix them.
SHARED = {"user.id": "ada", "session.id": "chat", "koji.label.team": "red"}
ASKED = {
    "/ui/context": [{}],
    "/ui/overview": [{}],
    "/ui/errors": [{}],
    "/ui/changes": [{}],
    "/ui/doctor": [{}],
    "/ui/spend": [{"by": by} for by in ("user", "session", "label.team")],
    "/ui/session": [{"session_id": "chat"}],
    "/ui/stage": [{"name": "extract"}],
    "/ui/runs": [{"q": q} for q in ("hello", "ada", "chat", "red")] + [{"sort": "cost"}],
}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Collector(tmp_path_factory.mktemp("shared")) as collector:
        collector.keys = {word: new_key(collector, *owner)[1] for word, owner in OWNERS.items()}
        for word, key in collector.keys.items():
            own = dict.fromkeys([*SHARED, f"koji.label.{word}"], word)
            ours = SHARED | {"input.value": f"hello {word}"}
            collector.send(job(word, root=ours, error=word, service=word), key)
            collector.send(job(word, root=own, step=word, model=word), key)
        wait_for(lambda: collector.get("/v1/stats", key)["total"]["runs"] == 2)
        yield collector


@pytest.mark.parametrize("word", OWNERS)
def test_no_page_shows_a_name_or_a_dollar_of_another_tenant_or_app(shared, word):
    key = shared.keys[word]
    for path, queries in ASKED.items():
        for fields in queries:
            text = json.dumps(shared.get(path, key, **fields))
            # Two runs make no change, so that page names nobody.
            expected = [] if path == "/ui/changes" else [word]
            assert [name for name in OWNERS if name in text] == expected, (path, fields)
    for total in (
        shared.get("/ui/session", key, session_id="chat")["total"],
        shared.get("/ui/stage", key, name="extract")["total"],
        *shared.get("/ui/runs", key, user_id="ada", **{"label.team": "red"})["spenders"],
        *shared.get("/ui/errors", key)["items"],
    ):
        assert (total["count"], total["cost_usd"]) == (1, 0.15)


def test_that_test_leaves_out_no_route_of_these_pages():
    modules = web.overview, web.spending, web.conversation, web.stage_detail
    assert {route.path for module in modules for route in module.routes} <= ASKED.keys()


def test_the_reason_for_no_run_is_told_only_to_the_sender(shared):
    sender, other = (new_key(shared, "quiet", app)[1] for app in ("one", "two"))
    shared.send(trace(span("GET /health")), sender)
    for path in ("/ui/runs", "/ui/overview"):
        (reason,) = shared.get(path, sender)["without_run"]
        assert (reason["traces"], reason["names"]) == (1, ["GET /health"])
        assert shared.get(path, other)["without_run"] == []


def test_the_download_holds_what_the_search_box_found(shared):
    key = shared.keys["alpha"]
    (run,) = shared.get("/ui/runs", key, q="hello")["items"]
    for text in ("hello", "ada", "red", run["koji_trace_id"]):
        table = shared.request("GET", "/ui/download", key, fields={"q": text}).data.decode()
        assert [row["run_id"] for row in csv.DictReader(io.StringIO(table))] == [run["run_id"]]


@pytest.mark.parametrize(
    ("path", "fields", "cause"),
    [
        ("/ui/spend", {"by": "colour"}, "parameter by"),
        ("/ui/stage", {}, "name"),
        ("/ui/session", {"session_id": "chat", "cursor": "x"}, "cursor"),
        ("/ui/runs", {"q": "?!"}, "at least one letter"),
        ("/ui/errors", {"since": "1h", "until": "2h"}, "ends before it starts"),
    ],
)
def test_a_bad_parameter_is_named(shared, path, fields, cause):
    assert cause in shared.get(path, shared.keys["alpha"], status=400, **fields)["detail"]


@pytest.mark.parametrize(
    ("snippet", "query", "parts"),
    [
        ("A Refund, refunded", "refund", ["A ", "Refund", ", refunded"]),
        ("A refunded order", "refund* order", ["A ", "refunded", " ", "order", ""]),
        ("see INV-80 (a|b)", '"inv 80" (a|b)', ["see ", "INV-80", " (", "a|b", ")"]),
        ("word " * 10 + "end", "end", ["…" + "word " * 5, "end", ""]),
    ],
)
def test_a_snippet_is_split_at_what_was_searched_for(snippet, query, parts):
    assert marked(snippet, query) == parts
