"""Finding runs, spenders and errors over HTTP and at the command line."""

import json

import pytest

from tests.support.api_cases import RECORDS, assert_shape, new_key
from tests.support.collectors import Collector, cli_rows
from tests.support.run_cases import asked
from tests.support.span_trees import START_MS, llm, stage


def purchase(text, user, tokens, at=0, error=None, customer="acme"):
    reply = stage("reply", llm(tokens, 10), error=error)
    who = {"user_id": user, "session_id": f"chat-{user}", "koji_label_customer": customer}
    return asked(text, reply, start_ms=START_MS + at, error=error, **who)


SPANS = [
    *purchase("where is my parcel", "ann", 100),
    *purchase("<b>refund</b> it", "ann", 9000, 1, "timed out after 30 s"),
    *purchase("refund please", "bob", 500, 2, "timed out after 31 s", customer="zenith"),
]


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with Collector(tmp_path_factory.mktemp("finding")) as running:
        running.send(SPANS)
        yield running


def test_the_list_filters_sorts_and_searches(served):
    def inputs(**query):
        page = served.get("/v1/traces", **query)
        assert_shape("SummaryPage", page)
        return [item["input_preview"] for item in page["items"]]

    assert inputs(session_id="chat-bob") == inputs(**{"label.customer": "zenith"})
    assert inputs(session_id="chat-bob") == ["refund please"]
    assert inputs(q="REFUND", sort="cost") == ["<b>refund</b> it", "refund please"]
    assert inputs(user_id="ann", stage="reply", stage_status="complete") == ["where is my parcel"]
    assert inputs(_="1", nocache="1", t="1", ts="1", utm_source="x", format="summary") == inputs()
    assert inputs(**{"label.unknown": "acme"}) == []


def test_spenders_are_named_and_say_how_many_were_returned(served):
    users = served.get("/v1/stats", by="user", limit=1)
    assert_shape("SpendingStatistics", users)
    assert (users["returned"], users["truncated"], users["total"]["runs"]) == (1, True, 3)
    assert (users["items"][0]["user_id"], users["items"][0]["total_tokens"]) == ("ann", 9120)
    of_bob = served.get("/v1/stats", by="session", user_id="bob")
    assert [item["session_id"] for item in of_bob["items"]] == ["chat-bob"]
    assert of_bob["total"]["cost_usd"] == of_bob["items"][0]["cost_usd"]
    labels = served.get("/v1/stats", by="label.customer")
    assert [(item["value"], item["runs"]) for item in labels["items"]] == [
        ("acme", 2),
        ("zenith", 1),
    ]
    costs = [item["cost_usd"] for item in labels["items"]]
    assert sum(costs) == pytest.approx(labels["total"]["cost_usd"])
    assert served.get("/v1/stats", by="user", user_id="nobody")["total"]["runs"] == 0


def test_errors_are_grouped_and_lead_to_their_runs(served):
    answer = served.get("/v1/errors")
    assert_shape("ErrorGroups", answer)
    (group,) = answer["items"]
    assert (group["stage"], group["message"], group["count"]) == (
        "reply",
        "timed out after {n} s",
        2,
    )
    runs = served.get("/v1/traces", error=group["id"])["items"]
    assert [run["run_id"] for run in runs] == [example["run_id"] for example in group["examples"]]


@pytest.mark.parametrize(
    ("path", "named"),
    [
        ("/v1/traces?sesion_id=x", "sesion_id"),
        ("/v1/traces?request_id=x", "request_id"),
        ("/v1/traces?min_cost=1", "min_cost"),
        ("/v1/traces?label=customer:acme", "label"),
        ("/v1/traces?user_id=a&user_id=b", "twice"),
        ("/v1/traces?stage_min_ms=5", "stage's name"),
        ("/v1/traces?sort=stage_time", "stage's name"),
        ("/v1/traces?doubt=none", "no_price"),
        ("/v1/traces?q=%3F", "letter"),
        ("/v1/stats?by=customer", "label.KEY"),
        ("/v1/stats?by=stage&user_id=ann", "by=user"),
        ("/v1/stats?status=failed", "status"),
        ("/v1/errors?user_id=ann", "user_id"),
        ("/v1/errors?label.customer=acme", "label.customer"),
    ],
)
def test_a_filter_that_would_be_passed_over_is_refused(served, path, named):
    assert named in served.get(path, status=400)["detail"]


def test_ls_and_export_share_the_apis_selection(served):
    flags = "--search", "refund", "--label", "customer=acme", "--min-cost", "$0.001"
    expected = served.get("/v1/traces", q="refund", min_cost_usd=0.001)["items"]
    assert cli_rows("ls", "--db", served.db, "--json", *flags) == expected != []
    exported = cli_rows("export", "--db", served.db, "--format", "summary", "--sort", "tokens")
    assert [row["prompt_tokens"] for row in exported] == [9000, 500, 100]


def test_tenants_and_apps_are_kept_apart_on_each_way_of_finding(tmp_path, db):
    by_name = "user_id=private", "session_id=chat-private", "label.customer=private"
    paths = [
        *(f"/v1/traces?{query}" for query in (*by_name, "q=private", "stage=reply", "pii=email")),
        *(f"/v1/traces?sort={sort}" for sort in ("cost", "latency", "tokens", "oldest")),
        *("/v1/traces?stage=reply&sort=stage_cost", "/v1/traces?min_cost_usd=0"),
        *("/v1/stats?by=session&user_id=private", f"{RECORDS}?user_id=private"),
    ]
    for since in ("", "since=2026-04-17T10:00:00.001Z&"):
        paths.append(f"/v1/errors?{since}")
        for by, name in zip(("user", "session", "label.customer"), by_name, strict=True):
            paths += [f"/v1/stats?{since}by={by}", f"/v1/stats?{since}by={by}&{name}"]
    with Collector(tmp_path, db=db) as served:
        owner, whole, other_app, rival = (
            new_key(served, *who)[1]
            for who in (("acme", "shop"), ("acme", ""), ("acme", "desk"), ("rival", "shop"))
        )
        for at in (0, 1):
            served.send(
                purchase("private a@example.com", "private", 9, at, "private", "private"), owner
            )
        paths.append(f"/v1/traces?error={served.get('/v1/errors', owner)['items'][0]['id']}")
        for path in paths:
            for key in (owner, whole):
                assert "private" in json.dumps(served.get(path, key)["items"]), path
            for key in (other_app, rival):
                answer = served.get(path, key)
                assert answer["items"] == [] and not answer.get("total", {}).get("runs"), path
