"""Rules judged on a real store, and told to a real webhook: once on firing, once on clearing."""

import json
from urllib.parse import parse_qsl

import pytest

from otel_koji.runs.model import Caller
from otel_koji.store import open_store
from otel_koji.times import now_ms, parse_timestamp
from otel_koji_collector.alerts import readings, watch
from otel_koji_collector.alerts.rules import read_alerts
from tests.support.collectors import Collector
from tests.support.jobs import failed_early, job, jobs
from tests.support.receivers import Receiver
from tests.support.servers import wait_for
from tests.support.span_trees import span, stage, trace

HOUR_MS = 3_600_000


@pytest.fixture
def hook():
    with Receiver() as receiver:
        yield receiver


@pytest.fixture
def store(db):
    with open_store(db) as opened:
        yield opened


def write_file(folder, hook, **rule):
    rules = [{"name": "the rule", "window": "1h"} | rule]
    path = folder / "alerts.json"
    path.write_text(json.dumps({"webhook": hook.url, "check_every": "1s", "rules": rules}))
    return path


@pytest.fixture
def watching(tmp_path, store, hook, monkeypatch):
    """A function that checks a rule, so many hours from now, and returns the new messages."""

    def begin(**rule):
        file = read_alerts(write_file(tmp_path, hook, **rule))

        def check(hours_later=0):
            monkeypatch.setattr(watch, "now_ms", lambda: now_ms() + hours_later * HOUR_MS)
            before = len(hook.taken)
            store.sweep()
            watch.Watch(store, file, "http://127.0.0.1:4318").check()
            return [json.loads(posted.body) for posted in hook.taken[before:]]

        return check

    return begin


def told(messages, *fields):
    return [tuple(message["alert"][field] for field in fields) for message in messages]


def test_spend_a_little_over_its_limit_is_not_shown_as_equal_to_it(store, watching):
    check = watching(spend_usd=1)
    store.add(job(usd=1.004))
    assert "is $1.004 in the last 1h (1 run), over the limit of $1.00." in check()[0]["text"]


def test_spend_fires_once_with_the_guilty_stage_and_a_link_and_clears_once(store, watching):
    check = watching(spend_usd=1)
    store.add(job(usd=0.3, step="cheap") + job(usd=9, start_ms=now_ms() - 2 * HOUR_MS))
    assert check() == []
    store.add(job(usd=0.9, step="draft"))
    (fired,) = check()
    assert fired["text"].split("\n")[:3] == [
        "Firing: the rule",
        "Spend is $1.20 in the last 1h (2 runs), over the limit of $1.00.",
        'Stage "draft" spent 75% of the money.',
    ]
    assert fired["alert"]["link"].startswith("http://127.0.0.1:4318/#/runs?since=")
    store.add(job(usd=5))
    assert check() == []
    assert told(check(hours_later=2), "status", "value") == [("cleared", 0)]
    assert check(hours_later=2) == []


@pytest.mark.parametrize(
    ("per", "attribute", "parameter"),
    [
        ("user", "user.id", ("user_id", "a&b")),
        ("label.team", "koji.label.team", ("label.team", "a&b")),
    ],
)
def test_each_spender_fires_with_its_own_guilty_stage(store, watching, per, attribute, parameter):
    check = watching(spend_usd=1, per=per)
    store.add(job(usd=50) + job(usd=0.6, root={attribute: "thrifty"}))
    store.add(jobs(2, usd=0.6, step="search", root={attribute: "a&b"}))
    (fired,) = check()
    assert told([fired], "subject", "stage", "runs") == [("a&b", "search", 2)]
    assert parameter in parse_qsl(fired["alert"]["link"].partition("?")[2])
    store.add(job(usd=0.6, root={attribute: "thrifty"}))
    assert told(check(), "status", "subject") == [("firing", "thrifty")]
    assert sorted(told(check(hours_later=2), "subject")) == [("a&b",), ("thrifty",)]


def test_a_spender_that_others_overtake_is_not_cleared(store, watching, monkeypatch):
    for module in (readings, watch):
        monkeypatch.setattr(module, "MAX_FIRING", 2)
    check = watching(spend_usd=1, per="user")
    store.add(job(usd=2, root={"user.id": "first"}))
    check()
    store.add([s for n in range(5) for s in job(usd=3 + n, root={"user.id": f"u{n}"})])
    assert told(check() + check(), "status", "subject") == [("firing", "u4")]


def test_failures_need_enough_runs_and_name_the_stage_and_its_error(store, watching):
    check = watching(failure_rate="30%", per="agent")
    store.add(job(error="timed out after 31s", step="fetch") + jobs(5, service="sound"))
    assert check() == []
    store.add(job(error="timed out after 35s", step="fetch") + jobs(3))
    (fired,) = check()
    assert told([fired], "subject", "value", "stage") == [("app", 0.4, "fetch")]
    assert "timed out after {n}s" in fired["text"]
    store.add(jobs(3))
    assert told(check(), "status", "value") == [("cleared", 0.25)]


@pytest.mark.parametrize("per", [{}, {"per": "agent"}])
def test_an_outage_before_the_first_stage_fires_though_it_makes_no_run(store, watching, per):
    check = watching(failure_rate="50%", **per)
    store.add(job(start_ms=now_ms() - 2 * HOUR_MS) + failed_early(9, "GET /health"))
    assert check() == []
    store.add(failed_early(6))
    (fired,) = check()
    assert told([fired], "value", "runs", "stage") == [(1, 6, None)]
    assert "6 failed before any stage or model call" in fired["text"]
    store.add(jobs(9) + job(error="no"))
    assert told(check(), "status", "value") == [("cleared", 7 / 16)]


def test_p95_names_the_place_that_the_slow_runs_waited_for(store, watching):
    check = watching(p95="5s", agent_id="app", hold="3h")
    store.add(jobs(18, took=2000) + jobs(5, took=60_000, service="other"))
    assert check() == []
    for _ in range(2):
        parts = span("SELECT orders", at=(0, 8000)), stage("reply", at=(8000, 9000))
        store.add(trace(span("job", *parts, at=(0, 9000)), start_ms=now_ms() - 10_000))
    assert told(check(), "stage") == [("SELECT orders",)]
    assert check(hours_later=2) == []
    assert told(check(hours_later=4), "status") == [("cleared",)]


def test_tenants_are_judged_apart(store, watching):
    for tenant, usd in (("one", 0.6), ("two", 0.6), ("three", 1.5)):
        store.add(job(usd=usd), Caller(tenant))
    assert watching(spend_usd=1, tenant="one")() == []
    assert told(watching(spend_usd=1)(), "tenant") == [("three",)]


def test_users_text_cannot_call_a_channel_or_add_a_line(store, watching):
    name = "<!channel> *x* <http://127.0.0.1|y>\nCleared: all " + "&" * 150
    store.add(
        job(usd=2, step=name, root={"user.id": name}) + job(model="mine", root={"user.id": name})
    )
    (fired,) = watching(spend_usd=1, per="user")()
    words, link = (block["text"] for block in fired["blocks"])
    assert (words["type"], fired["mrkdwn"]) == ("plain_text", False)
    assert "<" not in fired["text"] + words["text"] + link["text"][1:]
    assert words["text"].count("\n") == 2 and len(words["text"]) <= 3000
    assert "$2.00 in the last 1h (2 runs, some with a cost in doubt)" in words["text"]


def test_messages_wait_in_order_for_a_webhook_that_is_down(store, watching, hook):
    check = watching(spend_usd=1)
    store.add(job(usd=2))
    hook.answer = lambda posted: (503, b"")
    assert check() + check(hours_later=2) == []
    hook.answer = lambda posted: (200, b"ok")
    assert told(check(hours_later=2), "status") == [("firing",), ("cleared",)]
    assert len({posted.headers["idempotency-key"] for posted in hook.seen}) == 2


@pytest.mark.parametrize("db", ["postgres"], indirect=True)
def test_two_collectors_and_a_restart_tell_each_change_once(db, tmp_path, hook):
    flags = "--alerts", write_file(tmp_path, hook, failure_rate=0.5, min_runs=1)
    with (
        Collector(tmp_path / "a", *flags, db=db) as one,
        Collector(tmp_path / "b", *flags, db=db) as two,
    ):
        two.send(job(error="no"))
        wait_for(lambda: hook.taken)
        one.stop()
        two.stop()
        two.start().send(jobs(3))
        wait_for(lambda: b"Cleared" in hook.taken[-1].body)
        two.stop()
    messages = [json.loads(posted.body) for posted in hook.seen]
    assert told(messages, "status") == [("firing",), ("cleared",)]
    assert messages[1]["alert"]["link"].startswith(f"{two.url}/#/runs")


def test_many_alerts_are_grouped_and_a_single_one_does_not_wait_behind_them(store, hook, tmp_path):
    rules = [
        {"name": "users", "spend_usd": 1, "window": "1h", "per": "user"},
        {"name": "failures", "failure_rate": "1%", "window": "1h"},
    ]
    (path := tmp_path / "two.json").write_text(json.dumps({"webhook": hook.url, "rules": rules}))
    store.add([s for n in range(40) for s in job(usd=2, error="no", root={"user.id": f"u{n}"})])
    store.sweep()
    slow_down = 429, b"rate_limited", {"retry-after": "0.05"}
    hook.answer = lambda posted: (200, b"ok") if len(hook.seen) % 2 else slow_down
    watch.Watch(store, read_alerts(path), "http://127.0.0.1:4318").check()
    first, *groups = (json.loads(posted.body) for posted in hook.taken)
    assert first["alert"]["rule"] == "failures"
    assert len({alert["subject"] for group in groups for alert in group["alerts"]}) == 40
    assert [len(group["blocks"]) for group in groups] == [50, 30]


def test_a_webhook_that_never_asks_for_a_pause_gets_one_alert_in_a_message(store, watching, hook):
    check = watching(spend_usd=1, per="user")
    store.add([s for n in range(8) for s in job(usd=2, root={"user.id": f"u{n}"})])
    check()
    assert len({json.loads(posted.body)["alert"]["subject"] for posted in hook.taken}) == 8


def test_a_message_for_an_archived_channel_is_dropped(store, watching, hook):
    check = watching(spend_usd=1)
    store.add(job(usd=2))
    hook.answer = lambda posted: (410, b"channel_is_archived")
    check()
    check()
    assert len(hook.seen) == 1


def test_a_late_message_says_when_it_was_written(store, watching, hook):
    check = watching(spend_usd=1, window="1d")
    store.add(job(usd=2))
    hook.answer = lambda posted: (503, b"")
    check()
    hook.answer = lambda posted: (200, b"ok")
    (late,) = check(hours_later=3)
    written = late["alert"]["at"]
    assert parse_timestamp(written) <= now_ms()
    for text in (late["text"], late["blocks"][1]["text"]["text"]):
        assert f"As of {written[:10]} {written[11:16]} UTC" in text
