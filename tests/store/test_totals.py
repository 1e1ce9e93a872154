"""Money counts once, when it was spent, and the sums can be recounted and repaired."""

from contextlib import closing

import pytest
from msgspec.structs import replace

from otel_koji import attributes as koji
from otel_koji.runs.model import Caller
from otel_koji.store import open_store
from otel_koji.store.engines.opening import open_database
from otel_koji.store.write import erasure, recount
from otel_koji.times import now_ms
from otel_koji_collector.alerts.readings import Window
from otel_koji_collector.cli import recounting
from tests.stores.write import restore
from tests.support import run_cases
from tests.support.run_cases import HOUR
from tests.support.span_trees import START_MS, llm, span, stage, trace

ME = Caller()
MILLION = 10**6  # prompt tokens of the default model, which cost $0.15
WHO = {"user.id": "ann", "session.id": "s", "koji.label.team": "search"}


@pytest.fixture
def store(db):
    with open_store(db) as opened:
        yield opened


def spent(store, *scope):
    """The cost under each dimension, which must all agree."""
    by = [store.stats(ME, x, *scope).values() for x in ("run", "agent", "stage", "model")]
    by += [store.spenders(ME, x, *scope)[0] for x in ("user", "session", "label.team")]
    (cost,) = {round(sum(row["cost_usd"] or 0 for row in rows), 9) for rows in by}
    return cost


def an_agent_of_two_hours(start_ms):
    """It spends $0.15 at its start, and $3 in its last ten minutes."""
    turns = [
        span(
            name,
            llm(tokens, 0, at=(ms, ms + 900)),
            at=(ms, ms + 1000),
            attributes=WHO | {koji.STAGE_NAME: name},
        )
        for name, tokens, ms in [("plan", MILLION, 0), ("write", 20 * MILLION, 2 * HOUR - 300_000)]
    ]
    return trace(span("agent", *turns, at=(0, 2 * HOUR), attributes=WHO), start_ms=start_ms)


@pytest.mark.parametrize("has_ended", [False, True])
def test_money_counts_when_its_call_began_and_the_run_when_it_did(store, has_ended):
    root, *rest = an_agent_of_two_hours(START_MS)
    store.add([root, *rest] if has_ended else rest)
    late_call = START_MS + 2 * HOUR - 300_000
    assert spent(store) == 3.15
    for border in (START_MS + 1, START_MS + HOUR, late_call):
        assert (spent(store, None, border), spent(store, border)) == (0.15, 3)
        assert store.stats(ME, "run", border)[""]["count"] == 0
    assert spent(store, late_call + 1) == 0
    by_hour = store.stats(ME, "run", step_minutes=60).values()
    assert [(row["count"], row["cost_usd"]) for row in by_hour] == [(1, 0.15), (0, 3)]
    assert store.stats(ME, "stage", late_call)["write"]["is_stage"]


@pytest.mark.parametrize("per", [None, "agent", "user", "label.team"])
def test_an_alert_sees_what_an_old_run_spends_now_and_in_which_stage(store, per):
    store.add(an_agent_of_two_hours(now_ms() - 2 * HOUR)[1:])
    window = Window(store, spend_rule(per), ME.tenant, now_ms())
    ((subject, reading),) = window.readings().items()
    assert (reading.value, reading.runs, reading.is_estimate) == (3, 1, False)
    assert window.culprit(subject, reading)[:2] == ("write", 1)


def spend_rule(per):
    class Rule:
        measure, window_ms, agent_id = "spend_usd", HOUR, None

    Rule.per = per
    return Rule


def test_estimates_weigh_each_run_by_its_own_sampling_and_sums_stay_what_is_stored(store):
    for user, state in (("ann", "ot=th:c"), ("ann", ""), ("bob", ""), ("bob", ""), ("bob", "")):
        call = llm(MILLION, 0, id=f"{user}{len(store.page(ME)[0])}", more={"user.id": user})
        store.add([replace(x, trace_state=state) for x in trace(call, start_ms=now_ms() - 1000)])
    figures = "estimated_runs", "cost_usd", "estimated_cost_usd"
    for since in (None, now_ms() - 50_000):
        total = store.stats(ME, "run", since)[""]
        assert [total[name] for name in ("count", *figures)] == [5, 8, 0.75, 1.2]
        users = store.spenders(ME, "user", since)[0]
        assert [[user[name] for name in figures] for user in users] == [
            [5, 0.3, 0.75],
            [3, 0.45, 0.45],
        ]
    reading = Window(store, spend_rule(None), ME.tenant, now_ms()).readings()[""]
    assert (reading.value, reading.is_estimate) == (1.2, True)


@pytest.mark.parametrize("commits_between", [0, 140])
def test_two_users_of_one_call_sum_to_the_total_however_far_apart_the_rollups(
    store, commits_between
):
    store.add(trace(span("root", stage("ask", llm(MILLION, 0, id="r-1")), attributes=WHO)))
    for number in range(commits_between):
        store.add(trace(stage("no model"), start_ms=START_MS + number))
    store.add(trace(llm(MILLION, 0, id="r-1", more=WHO | {"user.id": "bob"})))
    assert spent(store) == 0.15
    assert [user["cost_usd"] for user in store.spenders(ME, "user")[0]] == [0.15, None]
    assert list(recount.differences(store.database)) == []


@pytest.mark.parametrize("order", [1, -1])
def test_copies_without_a_response_id_are_paired_one_to_one(store, order):
    def bare(at):
        (call,) = trace(llm(MILLION, 0, at=at, more=WHO))
        return [replace(call, origin=replace(call.origin, scope_name="another"))]

    tree = trace(span("root", stage("ask", llm(MILLION, 0)), attributes=WHO))
    for spans in [tree, bare((1, 99)), bare((2, 98)), bare((500, 600))][::order]:
        store.add(spans)
        store.sweep()
    assert spent(store) == 0.45
    assert store.stats(ME, "stage")["ask"]["cost_usd"] == 0.15
    store.prune(before_ms=START_MS + 100)  # the first two bare ones
    assert spent(store) == 0.3


DAMAGE = [
    "UPDATE koji_rollups SET cost_usd = cost_usd * 2 WHERE width = 1440",
    "UPDATE koji_rollups SET histogram = '7,1' WHERE dimension = 'model' AND width = 1",
    "UPDATE koji_spending SET cost_usd = cost_usd + 1 WHERE width = 0",
    "UPDATE koji_spending SET start = start + 1000000, name = 'nobody ' || name WHERE width = 1",
    "DELETE FROM koji_rollups WHERE dimension = 'stage'",
    "DELETE FROM koji_spending",
]


def test_a_recount_finds_each_kind_of_damage_and_rebuild_repairs_it(store):
    def answers():
        who = run_cases.CALLERS[0]
        found = [store.stats(who, by) for by in ("run", "stage", "model")]
        return found + [store.spenders(who, by) for by in ("user", "session", "label.customer")]

    run_cases.fill(store, lambda spans: spans, count=20)
    right = answers()
    assert list(recounting.lines(recounting.recount(store, None))) == [
        "The stored totals match the runs."
    ]
    for damage in DAMAGE:
        with store.database.write() as session:
            session.run(damage)
        assert next(recount.differences(store.database, "acme"), None), damage
    report = recounting.recount(store, Caller("acme"))
    assert {example["tenant"] for example in report["examples"]} == {"acme"}
    assert "otel-koji rebuild" in list(recounting.lines(report))[-1]
    with store.database.write() as session:
        session.run("UPDATE koji_calls SET prompt_tokens = 1")
    store.rebuild()
    assert answers() == right and list(recount.differences(store.database)) == []


def test_erasing_before_a_migrations_recount_has_finished_leaves_no_name(store):
    store.add(an_agent_of_two_hours(START_MS))
    store.sweep()
    with store.database.write() as session:
        session.run("DELETE FROM koji_spending")
        session.run("UPDATE koji_schema SET recount_before = ?", START_MS)
    erasure.erase(
        store.database, erasure.find(store.database, ME, "user_id", "ann"), store.purge_search
    )
    assert list(store.database.query("SELECT name FROM koji_spending"))[1:] == []


def test_two_repairs_at_once_make_each_repair_once(store, monkeypatch):
    store.add(an_agent_of_two_hours(START_MS))
    store.sweep()
    with store.database.write() as session:
        session.run("DELETE FROM koji_rollups")
    write = store.database.write

    def write_after_another_repair():
        monkeypatch.undo()
        assert sum(recount.repair(store.database))
        return write()

    monkeypatch.setattr(store.database, "write", write_after_another_repair)
    assert sum(recount.repair(store.database)) == 0
    assert spent(store) == 3.15


@pytest.mark.parametrize("seconds", [60, 0])
def test_an_old_stores_wrong_sums_are_right_after_its_migration_or_soon_after(
    db, monkeypatch, seconds
):
    total = restore(db, 2)["stats"]["total"]
    with closing(open_database(db)) as old, old.write() as session:
        session.run("UPDATE koji_rollups SET cost_usd = cost_usd * 2")
    monkeypatch.setattr(recount, "_MIGRATION_SECONDS", seconds)
    with open_store(db) as store:
        assert bool(list(recount.differences(store.database))) == (seconds == 0)
        assert bool(sum(recount.repair(store.database, resume=True))) == (seconds == 0)
        assert list(recount.repair(store.database, resume=True)) == []
        assert list(recount.differences(store.database)) == []
        assert store.stats(Caller("acme"), "run")[""]["cost_usd"] == total["cost_usd"]
