"""Sums by place, spender and error equal a plain loop's, on both engines."""

import json
import random
from collections import Counter, defaultdict

import pytest

from otel_koji import core
from otel_koji.runs.model import Caller
from otel_koji.runs.names import error_group
from otel_koji.runs.places import places
from otel_koji.store import RunFilter, open_store
from otel_koji.store.queries import spenders
from otel_koji.times import timestamp
from tests.support import run_cases
from tests.support.run_cases import CALLERS, HOUR, asked
from tests.support.span_trees import START_MS, llm, span, stage, trace

ME = Caller()
NAMES = {
    "user": lambda run: run.user_id,
    "session": lambda run: run.session_id,
    "label.customer": lambda run: run.labels.get("customer"),
}


@pytest.fixture
def store(db):
    with open_store(db) as opened:
        yield opened


def scopes(store, count):
    """Random scopes of a filled store, each with its runs."""
    run_cases.fill(store, lambda spans: core.screen(spans, store.settings))
    store.prune(before_ms=START_MS + 1000)
    runs, rng = store.load(store.page(None, limit=1000)[0]), random.Random(3)
    for _ in range(count):
        caller, agent = rng.choice([Caller("acme"), *CALLERS]), rng.choice([None, None, "alpha"])
        since, until = sorted(START_MS + rng.randrange(90 * HOUR) for _ in range(2))
        since, until = rng.choice([since, None]), rng.choice([until, None])
        chosen = [
            run
            for run in runs
            if (since or 0) <= run.start_ms < (until or 2**62)
            and agent in (None, run.agent_id)
            and run.caller.tenant == caller.tenant
            and caller.app in ("", run.caller.app)
        ]
        yield caller, (since, until, agent), chosen


def cost(runs):
    return sum(run.totals.cost_usd or 0 for run in runs)


def test_the_top_spenders_in_any_range_are_those_of_a_plain_loop(store, monkeypatch):
    for case, (caller, scope, runs) in enumerate(scopes(store, 40)):
        # Small limits take the plans that a large store would.
        monkeypatch.setattr(spenders, "_FEW_ROWS", (0, 0, 10_000)[case % 3])
        monkeypatch.setattr(spenders, "_MAX_TRIED", (4, 4000)[case % 2])
        for dimension, name_of in NAMES.items():
            groups = defaultdict(list)
            for run in filter(name_of, runs):
                groups[name_of(run)].append(run)
            items, more = store.spenders(caller, dimension, *scope, 2)
            assert more == (len(groups) > 2)
            highest = sorted(map(cost, groups.values()), reverse=True)[:2]
            assert [item["cost_usd"] or 0 for item in items] == pytest.approx(highest)
            for item in items:
                own = groups[item["name"]]
                assert item["runs"] == len(own)
                assert item["errors"] == sum(run.status == "failed" for run in own)
                assert item["total_ms"] == sum(run.duration_ms for run in own)
                assert item["total_tokens"] == sum(run.totals.total_tokens for run in own)
                assert item["doubted"] == sum(bool(run.doubts) for run in own)
                assert item["cost_partial"] == any(run.totals.cost_partial for run in own)
                assert store.spenders(caller, dimension, *scope, name=item["name"])[0] == [item]
        sessions = store.spenders(caller, "session", *scope, user_id="r3")[0]
        assert {item["name"]: item["runs"] for item in sessions} == Counter(
            run.session_id for run in runs if run.user_id == "r3" and run.session_id
        )
    assert store.label_keys(CALLERS[0]) == store.label_keys(None) == ["customer"]
    assert store.label_keys(Caller("acme", "other")) == []


def test_errors_and_places_in_any_range_are_those_of_a_plain_loop(store):
    for caller, scope, runs in scopes(store, 20):
        groups = defaultdict(list)
        for run in filter(lambda run: run.error, runs):
            groups[error_group(run.error)].append(run)
        items, more = store.errors(caller, *scope)
        assert not more
        assert [item["count"] for item in items] == sorted(map(len, groups.values()), reverse=True)
        for item in items:
            own = groups[item["message"]]
            starts = sorted(timestamp(run.start_ms) for run in own)
            assert (item["first_seen"], item["last_seen"]) == (starts[0], starts[-1])
            assert [example["started_at"] for example in item["examples"]] == starts[:-4:-1]
            assert (item["stage"], item["cost_usd"] or 0) == ("reply", pytest.approx(cost(own)))
            chosen = RunFilter(scope[2], *scope[:2], error=item["id"])
            assert len(store.page(caller, chosen)[0]) == len(own)
        assert store.errors(caller, *scope, stage="Step 1")[0] == []

        critical = Counter()
        for run in runs:
            critical.update({place.name: place.ms for place in places(run)})
        stages = store.stats(caller, "stage", *scope)
        assert {name: row["critical_ms"] for name, row in stages.items()} == critical
        total = store.stats(caller, "run", *scope).get("", defaultdict(int))
        assert sum(critical.values()) == total["total_ms"]
        assert total["doubted"] == total["partial"] == sum(bool(run.doubts) for run in runs)
        assert total["outdated_runs"] == 0


def test_parallel_stages_count_once_on_the_critical_path_and_show_their_insides(store):
    search = stage("search", span("GET /docs/7", at=(10, 40)), llm(at=(40, 70)), at=(0, 80))
    top = span("root", search, stage("guard", at=(0, 50)), span("SELECT", at=(80, 95)))
    store.add(trace(top, start_ms=START_MS + 5))
    for since in (None, START_MS + 1):  # from the sums, and from the run itself
        stages = store.stats(ME, "stage", since)
        assert {n: (s["is_stage"], s["total_ms"], s["critical_ms"]) for n, s in stages.items()} == {
            "search": (True, 80, 80),
            "guard": (True, 50, 0),
            "SELECT": (False, 15, 15),
            "(untraced)": (False, 5, 5),
        }
        assert [stages["search"][f"critical_{part}_ms"] for part in ("calls", "own")] == [30, 20]
        inside = store.stats(ME, "inside", since, name="search")
        assert {name: row["total_ms"] for name, row in inside.items()} == {"GET /docs/{n}": 30}
        assert store.stats(ME, "inside", since, name="guard") == {}
        series = store.stats(ME, "stage", since, step_minutes=60, name="guard")
        assert {start: row["total_ms"] for start, row in series.items()} == {START_MS: 50}
    sql = "SELECT place, is_stage, critical_ms, calls_ms, own_ms, spans_ms FROM run_places"
    viewed = {row[0]: row[1:] for row in list(store.database.query(sql))[1:]}
    assert viewed["search"][:4] == (True, 80, 30, 20)
    assert viewed["search"][4] in (
        {"GET /docs/{n}": 30},
        json.dumps({"GET /docs/{n}": 30}).replace(": ", ":"),
    )
    assert sum(row[1] for row in viewed.values()) == 100
    times = "SELECT total_duration_ms, duration_ms FROM traces, silver_traces"
    assert list(store.database.query(times))[1:] == [(80, 100)]


def test_a_model_has_its_time_to_first_token_and_its_speed_from_streamed_calls_alone(store):
    def streamed(first_ms, tokens, end_ms):
        first = {"gen_ai.response.time_to_first_chunk": first_ms / 1000}
        return llm(10, tokens, more=first, at=(0, end_ms))

    for call in (streamed(20, 100, 1020), streamed(40, 500, 2040), llm(10, 999)):
        store.add(trace(call))
    row = store.stats(ME, "model")["gpt-4o-mini"]
    assert (row["count"], row["streamed_calls"], row["output_tokens_per_second"]) == (3, 2, 200)
    assert [row[f"{name}_ms"] for name in ("time_to_first_token", "first_token_p95")] == [30, 40]
    sql = "SELECT time_to_first_token_ms, output_tokens_per_second FROM llm_calls"
    assert set(list(store.database.query(sql))[1:]) == {(20, 100), (40, 250), (None, None)}


def test_a_user_pays_once_for_a_call_that_two_traces_recorded(store):
    store.add(asked("before", start_ms=START_MS - HOUR))
    full = asked("q", stage("reply", llm(100, 20, id="r-1")), user_id="ann")
    copy = trace(llm(100, 20, id="r-1", more={"user.id": "ann"}), start_ms=START_MS + 1)

    def spent():
        found = (store.spenders(ME, "user", since)[0] for since in (None, START_MS - 1))
        return [[(item["runs"], item["total_tokens"]) for item in items] for items in found]

    store.add(copy)
    assert spent() == [[(1, 120)]] * 2
    store.add(full)
    assert spent() == [[(2, 120)]] * 2
    store.rebuild()
    assert spent() == [[(2, 120)]] * 2
    store.prune(before_ms=START_MS + 101)  # the copy that counted
    assert spent() == [[(1, 120)]] * 2
    store.prune(before_ms=START_MS + HOUR)
    assert spent() == [[], []]


def test_a_stage_that_failed_in_a_run_that_ended_well_is_an_error_too(store):
    store.add(asked("q", stage("cache 1", error="miss 17", at=(0, 5)), stage("reply", at=(5, 9))))
    ((item,), _) = store.errors(ME, stage="cache 2")
    assert [item[key] for key in ("stage", "message", "count", "failed_runs")] == [
        *("cache {n}", "miss {n}", 1, 0)
    ]
    assert item["examples"][0]["error"] == "miss 17"


def test_a_call_outside_every_stage_is_a_place_that_has_its_cost(store):
    store.add(asked("q", stage("reply", llm(at=(0, 9)), at=(0, 9)), llm(900, at=(10, 90))))
    stages, total = store.stats(ME, "stage"), store.stats(ME, "run")[""]
    assert (stages["chat"]["is_stage"], stages["chat"]["prompt_tokens"]) == (False, 900)
    assert sum(row["cost_usd"] or 0 for row in stages.values()) == pytest.approx(total["cost_usd"])
    assert len(store.page(ME, RunFilter(stage="chat"), sort="stage_cost")[0]) == 1


def test_the_longest_names_and_texts_do_not_stop_the_rollup(store):
    rng = random.Random(0)

    def noise(length):
        return "".join(chr(rng.randrange(0x20000, 0x2A000)) for _ in range(length))

    who = {"agent_name": noise(300), "user_id": noise(300), "session_id": noise(300)}
    inside = stage(noise(300), span(noise(300)), llm(model=noise(300)), error=noise(2000))
    label = {f"koji.label.{noise(99)}": noise(300)}
    text = json.dumps(["\0", noise(20_000)])
    store.add(asked(text, inside, answer="ﷺ" * 20_000, error=noise(2000), **who, **label))
    store.sweep()
    (row,) = store.page(ME, RunFilter(stage=store.page(ME)[0][0].read_places()[0].name))[0]
    assert store.spenders(ME, "user")[0][0]["name"] == row.user_id
    assert store.errors(ME)[0][0]["count"] == 1
