"""The pipelines' figures at /metrics: counted once, never falling, capped and kept apart."""

import random
from collections import Counter

import pytest
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from otel_koji.enrich.cost import Prices
from otel_koji.runs.model import Caller
from otel_koji.settings import Settings
from otel_koji.store import open_store
from otel_koji.store.records import counters
from otel_koji.store.state import scrapes
from otel_koji.times import now_ms
from otel_koji_collector.service.pipeline_metrics import PipelineMetrics
from tests.stores.write import restore
from tests.support.api_cases import new_key
from tests.support.collectors import Collector
from tests.support.jobs import failed_early, job, jobs
from tests.support.servers import wait_for
from tests.support.span_trees import llm, span, stage, trace

RUNS, STAGES, COST = "run_duration_seconds_count", "stage_duration_seconds_count", "cost_usd_total"


class Samples(dict):
    def __init__(self, text):
        for family in text_string_to_metric_families(text.decode()):
            for name, labels, value, *_ in family.samples:
                key = name.removeprefix("otel_koji_"), frozenset(labels.items())
                assert key not in self
                self[key] = value

    def sum(self, name, **labels):
        wanted = set(labels.items())
        return round(sum(v for (n, given), v in self.items() if n == name and wanted <= given), 9)

    def by(self, name, label):
        values = {dict(labels)[label] for found, labels in self if found == name}
        return {value: self.sum(name, **{label: value}) for value in values}


def scraped(store, address="here", tenant="default", app=""):
    return Samples(generate_latest(PipelineMetrics(store.scrape(Caller(tenant, app), address))))


@pytest.fixture
def store(db):
    with open_store(db) as opened:
        yield opened


def test_runs_stages_and_calls_are_counted_by_agent_stage_and_model(store):
    store.add(job(took=400) + job(took=3000, error="no", service="b") + job(model="mine"))
    found = scraped(store)
    assert found.by(RUNS, "agent") == {"app": 2, "b": 1}
    assert found.sum("run_duration_seconds_sum") == 3.8
    buckets = found.by("stage_duration_seconds_bucket", "le")
    assert [buckets[le] for le in ("0.05", "0.1", "0.5", "2.5", "5.0", "+Inf")] == [
        0,
        3,
        5,
        5,
        6,
        6,
    ]
    assert found.by("stage_failures_total", "stage") == {"parse": 0, "extract": 1}
    assert found.by("run_failures_total", "agent") == {"app": 0, "b": 1}
    assert found.by(COST, "model") == {"gpt-4o-mini": 0.3, "mine": 0}
    assert found.sum("unpriced_calls_total", model="mine", stage="extract") == 1
    assert found.sum("tokens_total", type="prompt") == 3_000_000


def test_work_outside_stages_is_there_and_critical_time_sums_to_the_latency(store):
    parts = (
        span("SELECT orders", at=(0, 8000), attributes={"db.system": "postgresql"}),
        stage("beside", at=(0, 7000)),
    )
    store.add(trace(span("job", *parts, stage("reply", at=(8000, 9000)), at=(0, 9500))))
    found, critical = scraped(store), {"SELECT orders": 8, "reply": 1, "(untraced)": 0.5}
    assert found.by("stage_critical_path_seconds_total", "stage") == critical | {"beside": 0}
    assert found.by("stage_duration_seconds_sum", "stage") == critical | {"beside": 7}


def test_a_retry_a_rebuild_and_pruning_change_nothing(store):
    spans = jobs(3)
    store.add(spans)
    before = scraped(store)
    for act in (lambda: store.add(spans), store.rebuild, lambda: store.prune(before_ms=2**60)):
        act()
        assert scraped(store) == before
    assert store.page(None)[0] == []
    store.add(job())
    after = scraped(store)
    assert (after.sum(RUNS), after.sum(COST)) == (4, 0.6)


@pytest.mark.parametrize("version", [1, 2])
def test_deriving_an_old_stores_runs_again_counts_none_of_them(db, version):
    restore(db, version)
    with open_store(db) as store:
        store.sweep()
        tenants = {row.tenant for rows in store.scan(None) for row in rows}
        before = {tenant: scraped(store, tenant=tenant) for tenant in tenants}
        assert sum(store.upgrade_rows()) > 0
        assert {tenant: scraped(store, tenant=tenant) for tenant in tenants} == before


def test_a_run_counts_when_it_has_finished_and_under_its_final_names(store):
    *earlier, call = job()
    store.add([call])
    assert scraped(store) == {}
    store.add(earlier)
    assert scraped(store).by(COST, "stage") == {"extract": 0.15}


def test_a_long_runs_calls_count_as_they_come_and_not_again_under_its_final_names(store):
    root, *rest, call = job(start_ms=now_ms() - 7_200_000, root={"agent.name": "writer"})
    store.add([call])
    found = scraped(store)
    assert (found.by(COST, "agent"), found.sum(RUNS)) == ({"app": 0.15}, 0)
    store.add([root, *rest])
    found = scraped(store)
    assert (found.sum(COST), found.sum("calls_total")) == (0.15, 1)
    assert found.by(RUNS, "agent") == {"writer": 1}


def test_a_duplicate_that_is_taken_from_one_agent_takes_nothing_from_another(store):
    call = llm(10**6, 0, id="reply-1")
    store.add(trace(call, service="a", start_ms=(start_ms := now_ms() - 1000)))
    assert scraped(store).by(COST, "agent") == {"a": 0.15}
    running = trace(span("job", stage("ask", call)), service="b", start_ms=start_ms)[1:]
    store.add(running + job(service="c", usd=0.3))
    assert scraped(store).by(COST, "agent") == {"a": 0.15, "c": 0.3}


def test_a_rebuild_with_other_prices_is_no_new_spending(store):
    store.add(job(model="mine"))
    before = scraped(store)
    store.settings = Settings(Prices({"mine": {"input_mtok": 10, "output_mtok": 0}}))
    store.rebuild()
    assert (store.stats(Caller(), "run")[""]["cost_usd"], scraped(store)) == (10, before)


@pytest.mark.parametrize("seed", range(2))
def test_in_any_order_of_arrival_nothing_falls_and_the_sums_are_those_of_the_statistics(
    store, seed
):
    chance = random.Random(seed)
    spans = []
    for number in range(6):
        steps = [
            stage(f"s{n}x", llm(chance.randint(1, 9999)), at=(0, chance.choice([40, 900, 7000])))
            for n in range(3)
        ]
        spans += trace(span("job", *steps, error="no" if number % 2 else None))
    spans += chance.sample(spans, 10)
    chance.shuffle(spans)
    before = {}
    for start in range(0, len(spans), 4):
        store.add(spans[start : start + 4])
        found = scraped(store)
        assert all(found[key] >= value for key, value in before.items())
        before = found
    total = store.stats(Caller(), "run")[""]
    assert (found.sum(RUNS), found.sum("run_failures_total")) == (6, total["errors"])
    stages = store.stats(Caller(), "stage")
    assert found.sum(STAGES) == sum(stage["count"] for stage in stages.values()) >= 18
    assert found.sum("calls_total") == 18
    assert found.sum(COST) == pytest.approx(total["cost_usd"])
    assert found.sum("tokens_total") == total["total_tokens"]


def test_a_call_that_two_traces_recorded_counts_once_even_when_one_is_pruned(store):
    def recording(*more):
        return trace(span("job", stage("ask", llm(10**6, 0, id="reply-1")), *more))

    store.add(recording(stage("check")))
    scraped(store)
    later = recording(stage("late", at=(0, 60_000)))
    store.add(later)
    assert scraped(store).sum(COST) == 0.15
    for before_ms in (later[0].start_ns // 10**6 + 1000, 2**60):
        assert store.prune(before_ms=before_ms) == 1
        assert scraped(store).sum(COST) == 0.15
    store.add(job())
    assert scraped(store).sum(COST) == 0.3


def test_a_fall_is_set_against_later_rises_and_then_written_off(store, monkeypatch):
    series = counters.Series("default", "", "call", "app", "ask", "m")

    def cost_after(dollars):
        with store.database.write() as session:
            counters.add(session, [{series: [*[0] * 7, dollars * counters.PICO, 0]}], now_ms())
        return scraped(store).sum(COST)

    assert [cost_after(dollars) for dollars in (10, -3, 2, 2, -9)] == [10, 10, 10, 11, 11]
    monkeypatch.setattr(scrapes, "now_ms", lambda: now_ms() + scrapes.FALL_WAITS_MS + 1000)
    assert [cost_after(dollars) for dollars in (0, 1)] == [11, 12]


def test_names_beyond_the_cap_count_as_other_until_an_idle_one_gives_way(store, monkeypatch):
    monkeypatch.setitem(counters.MAX_SERIES, "run", 2)
    for agent in ("a", "b" * 500, "c", "d", "a"):
        store.add(job(service=agent))
        found = scraped(store)
    assert found.by(RUNS, "agent") == {"a": 2, "b" * 100: 1, "(other)": 2}
    with store.database.write() as session:
        session.run("UPDATE koji_counters SET changed_ms = 0 WHERE agent_id = 'a'")
    store.add(job(service="e"))
    assert scraped(store).by(RUNS, "agent") == {"e": 1, "b" * 100: 1, "(other)": 2}


def test_stages_that_differ_by_a_counter_are_one_and_names_stay_text(store):
    name = 'a"} 1\notel_koji_cost_usd_total{x="\\n'
    store.add(job(step="turn 1") + job(step="turn 2") + job(service=name))
    found = scraped(store)
    assert found.by(STAGES, "stage") == {"parse": 3, "turn {n}": 2, "extract": 1}
    assert found.by(COST, "agent") == {"app": 0.3, name: 0.15}


def test_a_reporter_that_is_no_longer_scraped_gives_way(store, monkeypatch):
    store.add(job())
    assert scraped(store, "one").sum(RUNS) == 1
    monkeypatch.setattr(store.database, "claim", lambda name: False)  # it is still alive
    assert scraped(store, "two") == {}
    monkeypatch.setattr(scrapes, "now_ms", lambda: now_ms() + scrapes.LEASE_MS + 1000)
    assert scraped(store, "two").by(RUNS, "term") == {"1": 1}
    assert scraped(store, "one") == {}


@pytest.mark.parametrize("db", ["sqlite"], indirect=True)  # with Prometheus, on both engines
def test_collectors_on_one_store_sum_correctly_and_keep_tenants_and_apps_apart(db, tmp_path):
    with Collector(tmp_path / "a", db=db) as one, Collector(tmp_path / "b", db=db) as two:
        owners = {"web": ("ours", "web"), "cron": ("ours", "cron"), "theirs": ("theirs", "")}
        keys = {name: new_key(one, *owner)[1] for name, owner in owners.items()}
        for name, key in keys.items():
            shared = job(service=name)
            one.send(shared + job(service=name), key)
            two.send(shared + job(service=name), key)
        keys["ours"] = new_key(one, "ours")[1]

        def runs(name, *collectors):
            answers = (each.request("GET", "/metrics", keys[name]).data for each in collectors)
            return sum((Counter(Samples(text).by(RUNS, "agent")) for text in answers), Counter())

        wait_for(lambda: runs("theirs", one, two).total() >= 3)
        for name in owners:
            assert runs(name, one, two) == {name: 3}
        assert runs("ours", one, two) == {"web": 3, "cron": 3}
        one.kill()
        assert wait_for(lambda: runs("ours", two)) == {"web": 3, "cron": 3}


def test_recent_requests_that_failed_before_a_run_are_reported_by_one_collector(store):
    store.add(job() + failed_early(3) + failed_early(4, start_ms=now_ms() - 3_600_000))
    assert scraped(store).by("failed_early", "agent") == {"app": 3}
    with open_store(store.database.location) as other:
        assert scraped(other, "there").by("failed_early", "agent") == {}
