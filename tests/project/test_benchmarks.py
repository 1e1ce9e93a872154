"""That the benchmarks measure what they say. Nothing here asserts on a time."""

import sys

import pytest

from benchmarks import history, load, migration, peers, products, queries, sending
from benchmarks.otlp_load import build_requests
from benchmarks.workloads import SERVICE, spans_in_runs
from otel_koji import core
from otel_koji.settings import Settings
from otel_koji.spans import otlp_proto
from otel_koji.store import open_store
from otel_koji.store.write import recount

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks read /proc")


@pytest.mark.parametrize("root_first", [True, False])
def test_the_long_run_is_one_whole_run_with_a_span_to_a_request(root_first):
    requests = load.one_run(100, root_first=root_first)
    spans = [span for request in requests for span in otlp_proto.decode(request.body).spans]
    assert len(spans) == len(requests) == 100
    assert len({span.trace_id for span in spans}) == 1
    assert spans[0 if root_first else -1].parent_id == ""
    (run,) = core.derive(core.screen(spans, Settings()), Settings())
    assert (len(run.nodes), run.status, run.incomplete) == (100, "complete", False)


def test_the_agents_long_run_has_the_turns_asked_for():
    spans = [
        span for request in load.agent_run(20) for span in otlp_proto.decode(request.body).spans
    ]
    (run,) = core.derive(spans, Settings())
    assert (len(spans), run.totals.llm_calls, run.status) == (41, 20, "complete")


def test_ingest_counts_the_spans_sent_and_not_the_warm_up(tmp_path):
    with products.Koji(tmp_path) as collector:
        sending.warm_up(collector)
        warmed = collector.queryable_spans()
        done = sending.ingest([collector], build_requests(50, spans_per_request=100), senders=3)
        assert done.spans == collector.queryable_spans() - warmed == 600 and warmed
    assert collector.process.poll() is not None


def test_every_route_of_the_queries_answers_on_a_filled_store(tmp_path):
    collector = products.Koji(tmp_path)
    history.fill(collector.db, 500)
    with collector:
        values = queries.placeholders(collector)
        answers = {
            label: queries.timed_get(collector.url + path.format(**values))[1].json()
            for label, path in queries.ROUTES.items()
        }
    total = answers["Statistics by agent"]["total"]
    assert total["runs"] == 500 and total["cost_usd"] > 0
    assert 0 < total["errors"] == len(answers["Failed"]["items"]) < 25
    assert len(answers["Statistics by agent"]["items"]) == 10
    assert answers["By request id"] == answers["By OTel id"]


@pytest.mark.long
def test_a_month_of_copied_days_has_the_sums_that_its_rows_give(db, monkeypatch):
    monkeypatch.setattr(history, "_COPIED_FROM", 0)
    history.fill(db, 1500)
    with open_store(db) as store:
        assert store.stats(None, "run")[""]["count"] == 1500
        assert list(recount.differences(store.database)) == []


@pytest.mark.long
def test_a_store_of_version_1_is_filled_migrated_and_erased_from(db):
    _, runs, calls, gigabytes, *_ = migration.measure("either", db, 20)
    assert calls > 3 * runs and gigabytes > 0


def test_a_services_spans_are_awaited_only_where_they_make_runs(tmp_path):
    requests = SERVICE.build(100)
    with products.Koji(tmp_path) as collector:
        done = sending.ingest([collector], requests)
        assert 0 < collector.queryable_spans() == spans_in_runs(requests) < done.spans / 2
        assert collector.ask("SELECT sum(span_count) FROM koji_traces") == done.spans


def test_a_ratio_is_taken_within_each_round():
    def figures(rate, cpu):
        return {"rate": rate, "cpu": cpu, "rss": 1, "disk": 1}

    rounds = [
        {"otel-koji": figures(5000, 0.2), "mlflow": figures(500, 1.0)},
        {"otel-koji": figures(8000, 0.1), "mlflow": figures(1000, 0.9)},
    ]
    assert "| otel-koji | 6,500 | 10.0, 8.0 | 150 | 5.0, 9.0 |" in peers.comparison(rounds)


def test_phoenix_is_never_started_where_it_could_be_reached(tmp_path, monkeypatch):
    monkeypatch.setattr(products, "only_loopback_is_up", lambda: False)
    with pytest.raises(RuntimeError, match="network namespace"):
        products.Phoenix(tmp_path, tmp_path).command()
