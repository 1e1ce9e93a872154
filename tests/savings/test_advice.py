"""Advice comes true on the mock API's bill, and sound traffic gets none."""

from random import Random

import pytest

from tests.savings.traffic import Traffic, flat, genai, predicted_and_true, raw_request, report
from tests.support.wasteful_apps import CLAUDE, GPT, IDLE, WASTE, App, prose

PLANTED = [(m, w) for m in (GPT, CLAUDE) for w in WASTE if (m, w) != (GPT, "no cache_control")]
SEEN_IN_COUNTS = ("a timestamp in each call", "no cache_control", "pauses", "a large result")


def kinds(items):
    return [item["kind"] for item in items]


def check_advice(app, expected, content="keep", **options):
    items, predicted, true = predicted_and_true(app, content, **options)
    assert kinds(items) == expected
    assert true == pytest.approx(predicted, rel=0.2)
    return items


@pytest.mark.parametrize(("model", "waste"), PLANTED)
def test_each_kind_of_waste_is_found_in_redacted_requests_and_its_saving_comes_true(model, waste):
    planted, kind = WASTE[waste]
    check_advice(App(model, 5, **planted), [kind], "redact", dialect=raw_request)


@pytest.mark.parametrize(("model", "waste"), [p for p in PLANTED if p[1] in SEEN_IN_COUNTS])
def test_counts_alone_are_enough_for_some_advice(model, waste):
    planted, kind = WASTE[waste]
    check_advice(App(model, 5, **planted), [kind], "drop")


@pytest.mark.long
@pytest.mark.parametrize("dialect", [genai, flat])
@pytest.mark.parametrize(("model", "waste"), [p for p in PLANTED if "tools" not in p[1]])
def test_the_advice_is_the_same_in_other_dialects(model, waste, dialect):
    planted, kind = WASTE[waste]
    check_advice(App(model, **planted), [kind], dialect=dialect)


@pytest.mark.parametrize(
    ("changes", "kind", "remedy"),
    [
        ({"pause": 7200, "steps": ""}, "cache_expired", "Remove cache_control"),
        ({"is_long_lived": True, "result_size": 3000}, "cache_expired", '"5m"'),
        ({"question_size": 9000, "steps": ""}, "cache_expired", "on nothing after it"),
        ({"cache": "shared", "result_size": 3000}, "cache_not_used", "the last message"),
        ({"cache": "none", "pause": 900, "steps": ""}, "cache_not_used", '"1h"'),
        ({"cache": "none", "stamp": "call"}, "cache_prefix_changes", "Then ask for the cache"),
        ({"cache": "none", "stamp": "call", "stamp_at": 1}, "cache_prefix_changes", "Then ask"),
        ({"stamp": "run", "stamp_at": 1, "steps": ""}, "cache_prefix_changes", "after the block"),
    ],
)
def test_claude_is_told_the_way_to_cache_that_costs_least(changes, kind, remedy):
    (item,) = check_advice(App(CLAUDE, **changes), [kind])
    assert remedy in item["remedy"]


@pytest.mark.parametrize("model", [GPT, CLAUDE])
def test_several_items_never_claim_the_same_dollar(model):
    app = App(model, 5, "read search search", stamp="call", read_size=30_000, idle_tools=IDLE)
    items, predicted, true = predicted_and_true(app)
    assert {"cache_prefix_changes", "large_tool_result"} <= set(kinds(items))
    assert true == pytest.approx(predicted, rel=0.1)
    assert sum(item["saving_alone_usd"] for item in items) > 1.2 * true
    assert sorted(items, key=lambda item: -item["saving_usd"]) == items


SOUND = {
    "a cached loop": App(GPT, 5),
    "a cached loop on Claude": App(CLAUDE, 5),
    "prompts too short to cache": App(CLAUDE, 6, "", system_size=2000, cache="none", stamp="call"),
    "short for this model": App("claude-haiku-4-5", 6, "", cache="none"),
    "calls too rare for a cache": App(CLAUDE, 6, "", pause=7200, cache="none"),
    "rare calls with a timestamp": App(GPT, 6, "", pause=7200, stamp="call"),
    "a timestamp after the fixed text": App(GPT, 6, "", stamp="call", stamp_at=1),
    "a large result that is read once": App(GPT, 5, "search read", read_size=30_000),
    "idle tools in too few runs": App(GPT, 3, idle_tools=IDLE),
}


@pytest.mark.parametrize("content", ["keep", "drop"])
@pytest.mark.parametrize("name", SOUND)
def test_sound_traffic_gets_no_advice(name, content):
    assert report(Traffic().run(SOUND[name]).spans, content)["items"] == []


def answering(template, runs=12):
    """Runs of one call each, whose prompt has fixed rules and three of eight passages."""
    traffic, chance = Traffic(), Random(1)
    for run in range(runs):
        passages = " ".join(prose(n, 1500) for n in chance.sample(range(8), 3))
        text = template.format(
            rules=prose("rules", 8000), passages=passages, run=prose(-run - 1, 80)
        )
        traffic.send({"model": GPT, "messages": [{"role": "user", "content": text}]})
        traffic.end_run(20)
    return traffic


def test_passages_before_the_fixed_rules_are_found_and_passages_after_them_are_sound():
    wasteful, sound = answering("{passages} {rules} {run}"), answering("{rules} {passages} {run}")
    (item,) = report(wasteful.spans)["items"]
    assert (item["kind"], item["spot"]["where"]) == ("cache_prefix_changes", "a user message")
    assert wasteful.api.bill - sound.api.bill == pytest.approx(item["saving_usd"], rel=0.2)
    assert report(sound.spans)["items"] == []


def chatting(has_clock):
    """Two conversations that take turns, in which each message is a run of its own."""
    traffic, histories = Traffic(), ([], [])
    for turn in range(12):
        history = histories[turn % 2]
        history.append({"role": "user", "content": prose(turn, 3000)})
        system = f"Request {turn:08x}. " * has_clock + prose("rules", 5000)
        messages = [{"role": "system", "content": system}, *history]
        history.append(traffic.send({"model": GPT, "messages": messages})["choices"][0]["message"])
        traffic.end_run(30)
    return traffic


def test_a_conversation_is_followed_from_run_to_run():
    wasteful, sound = chatting(True), chatting(False)
    (item,) = report(wasteful.spans)["items"]
    assert item["spot"]["what"] == "an id"
    assert wasteful.api.bill - sound.api.bill == pytest.approx(item["saving_usd"], rel=0.1)
    assert report(sound.spans)["items"] == []


def test_calls_that_run_at_once_cannot_read_what_the_others_write():
    traffic, app = Traffic(), App(CLAUDE, steps="", cache="none")
    for run in range(3):
        began = traffic.clock
        for branch in range(6):
            traffic.clock = began + branch / 100
            question = [{"role": "user", "content": prose(f"{run} {branch}", 200)}]
            traffic.send(app.request(app.system(run, 0, 0), question, 0))
        traffic.end_run(7200)
    assert report(traffic.spans)["items"] == []


def test_requests_that_differ_only_in_masked_values_are_not_called_repeats():
    traffic = Traffic()
    for name in ("ann", "bob", "cyd"):
        question = [{"role": "user", "content": f"Is {name}@example.com ours? {prose(0, 900)}"}]
        traffic.send({"model": GPT, "messages": question})
        answer = f'[{{"role": "assistant", "content": "It is customer {ord(name[0])}."}}]'
        traffic.steps[-1]["attributes"]["gen_ai.output.messages"] = answer
    traffic.end_run(0)
    assert report(traffic.spans, "redact")["items"] == []


def test_no_cache_setting_is_advised_where_the_cache_is_not_reported():
    spans = Traffic().run(App(CLAUDE, 5, cache="none")).spans
    for span in spans:
        span.attributes = {k: v for k, v in span.attributes.items() if "cache" not in k}
    found = report(spans)
    assert found["items"] == []
    assert found["cache"][0]["hit_rate"] is None
    assert any("No cache count was reported for 20 calls" in note for note in found["unseen"])


def test_no_changed_prefix_is_inferred_from_a_producer_that_never_states_a_cache_count():
    spans = Traffic().run(App(GPT, 5)).spans
    for span in spans:
        span.origin.scope_name = "openinference.instrumentation.example"  # known to omit zeros
        span.attributes = {k: v for k, v in span.attributes.items() if "cache" not in k}
    assert report(spans, "drop")["items"] == []


def test_a_monthly_rate_needs_a_day_of_runs():
    def only_item(pause):
        (item,) = report(Traffic().run(App("gpt-4o", 6, "", pause, repeats=True)).spans)["items"]
        return item

    assert only_item(600)["monthly_usd"] is None
    item = only_item(8 * 3600)  # six runs in two days
    assert item["monthly_usd"] == pytest.approx(15 * item["saving_usd"], rel=0.01)
    assert "a month" in item["sentence"]
