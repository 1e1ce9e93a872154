"""The ClickHouse sink, on the real engine: its views say what one store's do."""

import itertools
import json
import random
import re
import shutil
from contextlib import ExitStack
from pathlib import Path

import pytest
from msgspec.structs import replace

from otel_koji import core
from otel_koji.errors import BadInput, Unavailable
from otel_koji.runs.duplicates import Sighting, is_same_call
from otel_koji.runs.model import withdrawal
from otel_koji.settings import Settings
from otel_koji.sinks import open_sink
from otel_koji.sinks.clickhouse import statements
from otel_koji.store import open_store
from otel_koji.times import timestamp
from tests.interop.clickhouse_server import ClickHouse
from tests.interop.test_scale_out import pipeline_in_a_request, start_otelcol, stored_spans
from tests.support import corpus_cases
from tests.support.collectors import Collector, body_of, cli, cli_rows
from tests.support.servers import CONFIGS, ROOT, Kafka, Otelcol, wait_for
from tests.support.sink_cases import (
    corpus_runs,
    corpus_spans,
    revised,
    run_application,
    small_run,
    small_trace,
    unordered,
    write,
)
from tests.support.span_trees import llm, span, trace

VIEWS = ("traces", "trace_stages", "silver_traces", "run_places", "llm_calls")
OF_ARRIVAL = ("ingested_at", "created_at")
JSON_TEXT = ("models", "unpriced_models", "pii", "doubts", "labels", "summary_json", "spans_ms")
_numbers = itertools.count()


@pytest.fixture(scope="module")
def clickhouse(tmp_path_factory):
    with ClickHouse(tmp_path_factory.mktemp("clickhouse")) as server:
        yield server


@pytest.fixture
def name():
    return f"koji-{next(_numbers)}"


def comparable(rows):
    def plain(column, value):
        if column in JSON_TEXT:
            return json.loads(value) if isinstance(value, str) else value
        return float(f"{value:.12g}") if isinstance(value, int | float) else value

    return unordered([{k: plain(k, v) for k, v in row.items()} for row in rows], OF_ARRIVAL)


def in_a_store(db):
    return {
        v: comparable(cli_rows("sql", "--db", db, "--json", f"SELECT * FROM {v}")) for v in VIEWS
    }


def in_clickhouse(clickhouse, name):
    return {view: comparable(clickhouse.rows(name, f"SELECT * FROM {view}")) for view in VIEWS}


def stored(db, *batches):
    with open_store(str(db)) as store:
        for spans in batches:
            store.add(core.screen(spans, store.settings))
        store.sweep()
    return db


def by_otelcol(stack, folder, pair, key):
    """Return a function that sends a request, and the routers that live beside the collectors."""
    env = {"OTEL_KOJI_GRPC": pair[0].grpc, "OTEL_KOJI_GRPC_2": pair[1].grpc}
    return start_otelcol(stack, folder, "load-balancing.yaml", OTEL_KOJI_API_KEY=key, **env), []


def by_kafka(stack, folder, pair, key):
    broker = {"KAFKA_BROKER": stack.enter_context(Kafka(folder / "kafka")).bootstrap}
    send = start_otelcol(stack, folder / "producer", "to-kafka.yaml", **broker)
    readers = []
    for member, collector in zip("ab", pair, strict=True):
        env = {"OTEL_KOJI_GRPC": collector.grpc, "OTEL_KOJI_API_KEY": key, "KAFKA_MEMBER": member}
        reader = Otelcol(folder / member, CONFIGS / "from-kafka.yaml", broker | env)
        reader.command += ["--config", CONFIGS / "own-store.yaml"]
        readers.append(stack.enter_context(reader))
    # Until the group has settled, one reader may hold both partitions. These make no run.
    wait_for(lambda: send(body_of(trace(span("ping")))) or all(map(stored_spans, dbs(pair))), 120)
    return send, readers


def dbs(collectors):
    return [collector.db for collector in collectors]


@pytest.mark.parametrize("route", [by_otelcol, by_kafka])
def test_two_stores_with_retries_and_late_spans_equal_one(clickhouse, name, tmp_path, route):
    # Enough copies that a call which two traces recorded is bound to be split between the stores.
    spans = [
        replace(record, trace_id=f"{copy:02x}{record.trace_id[2:]}")
        for copy in range(3)
        for record in corpus_spans()
    ]
    spans += [record for _ in range(10) for record in pipeline_in_a_request()]
    random.Random(13).shuffle(spans)
    bodies = [body_of(spans[start : start + 25]) for start in range(0, len(spans), 25)]
    early, late = bodies[: len(bodies) * 3 // 4], bodies[len(bodies) * 3 // 4 :]
    with ExitStack() as stack:
        flags = "--sink", clickhouse.url(name), "--idle-timeout", "1s"
        pair = [Collector(tmp_path / folder, *flags) for folder in "ab"]
        key = pair[0].create_key()
        shutil.copy(*dbs(pair))
        for collector in pair:
            stack.enter_context(collector)
        send, readers = route(stack, tmp_path / "route", pair, key)
        clickhouse.lose_answers = 3
        for body in early:
            send(body)
        # The runs are closed and sent as they stand, so that the rest of the spans are late.
        wait_for(lambda: all(c.metric("delivered_total", key) > 20 for c in pair), 60)
        wait_for(lambda: clickhouse.rows(name, "SELECT 1 FROM silver_traces WHERE incomplete"), 60)
        for machine in (pair[0], *readers[:1]):
            machine.kill()
        for body in late + early[::3]:
            send(body)
        for machine in (pair[0], *readers[:1]):
            machine.start()
        expected = in_a_store(stored(tmp_path / "one.db", spans))
        wanted = spans_by_trace([tmp_path / "one.db"]).items()
        wait_for(lambda: wanted <= spans_by_trace(dbs(pair)).items(), 120, "every trace, whole")
        wait_for(lambda: not any(map(unsettled, pair)), 90, "the queues to be empty")
        apart = [in_a_store(collector.db)["llm_calls"] for collector in pair]

    assert in_clickhouse(clickhouse, name) == expected
    assert all(expected.values()) and all(apart) and clickhouse.lose_answers == 0
    assert clickhouse.rows(name, "SELECT 1 FROM koji_runs WHERE revision > 0")
    copies = [sum(call["duplicate"] for call in calls) for calls in (*apart, expected["llm_calls"])]
    assert copies[0] + copies[1] < copies[2]


def spans_by_trace(locations):
    sql = "SELECT otel_trace_id, span_count FROM koji_traces"
    rows = [row for db in locations for row in cli_rows("sql", "--db", db, "--json", sql)]
    return {row["otel_trace_id"]: row["span_count"] for row in rows}


def unsettled(collector):
    sql = "SELECT id FROM koji_outbox UNION ALL SELECT id FROM koji_traces WHERE due_ms > 0"
    return cli_rows("sql", "--db", collector.db, "--json", sql)


def test_a_revision_replaces_its_run_even_across_partitions_and_in_any_order(clickhouse, name):
    run = small_run()
    later = revised(run, earlier_ms=9 * 86_400_000)
    write(clickhouse.url(name), [run], [later], [run], [small_run(tenant="other")])

    stages = "SELECT stage_name FROM trace_stages WHERE tenant_id = 'default' ORDER BY 1"
    assert [row["stage_name"] for row in clickhouse.rows(name, stages)] == ["extract", "validate"]
    assert len(clickhouse.rows(name, "SELECT * FROM llm_calls")) == 2


def test_a_span_that_comes_after_its_trace_was_pruned_does_not_replace_the_run(clickhouse, name):
    spans = small_trace()
    [whole], [stray] = corpus_cases.runs_of(spans), corpus_cases.runs_of(spans[2:])
    write(clickhouse.url(name), [whole], [replace(stray, revision=2)])

    assert clickhouse.rows(name, "SELECT span_count FROM silver_traces") == [{"span_count": 3}]


def test_a_run_whose_spans_find_their_pipeline_is_withdrawn(clickhouse, name, tmp_path):
    request, root, extract, call = pipeline_in_a_request()
    db = tmp_path / "koji.db"
    for spans in ([request, call], [root, extract]):
        cli("export", "--db", stored(db, spans), "--to", clickhouse.url(name))
        assert in_clickhouse(clickhouse, name) == in_a_store(db)
        assert len(clickhouse.rows(name, "SELECT * FROM llm_calls")) == 1


def test_the_overviews_queries_give_the_stores_figures(clickhouse, name, tmp_path):
    db = stored(tmp_path / "koji.db", corpus_spans())
    cli("export", "--db", db, "--to", clickhouse.url(name))
    runs, money, places, stages, by_stage, by_model, by_agent, _ = (
        clickhouse.rows(name, query, tenant="default", since="2020-01-01 00:00:00")
        for query in statements("overview.sql")
    )
    with open_store(str(db)) as store:
        total = store.stats(None, "run")[""]

    assert sum(row["runs"] for row in runs) == total["count"]
    assert sum(row["failed"] for row in runs) == total["errors"]
    for rows in (money, by_model):
        assert sum(row["usd"] or 0 for row in rows) == pytest.approx(total["cost_usd"])
    for rows in (by_stage, by_agent):  # the 50 most expensive
        assert 0.5 < sum(row["usd"] or 0 for row in rows) / total["cost_usd"] < 1 + 1e-9
    assert places[0]["share"] == pytest.approx(places[0]["total_ms"] / total["total_ms"])
    assert stages[0]["p95_ms"] >= stages[-1]["p95_ms"]


def test_money_is_counted_when_each_call_began_whenever_its_run_did(clickhouse, name):
    spans = trace(span("agent", llm(), llm()))
    root, late = spans[0], spans[-1]
    for moved in (root, late):
        moved.end_ns += 7200 * 10**9
    late.start_ns += 7200 * 10**9
    (run,) = corpus_cases.runs_of(spans)
    write(clickhouse.url(name), [run])
    since = timestamp(run.start_ms + 3_600_000)[:19].replace("T", " ")
    runs, money, _, _, by_stage, by_model, by_agent, _ = (
        clickhouse.rows(name, query, tenant="default", since=since)
        for query in statements("overview.sql")
    )

    assert runs == [] and by_agent[0]["runs"] == 0 and run.calls[1].cost_usd > 0
    for rows in (money, by_stage, by_model, by_agent):
        assert [row["usd"] for row in rows] == [pytest.approx(run.calls[1].cost_usd)]


def test_a_range_hides_a_call_that_only_an_old_revision_had_in_it(clickhouse, name):
    run = small_run()
    gone = withdrawal(run.otel_trace_id, run.root_id, run.trace_id, run.start_ms - 10**10)
    sql = "SELECT id FROM llm_calls_between(since = '2020-01-01', until = '2100-01-01')"
    write(clickhouse.url(name), [run])
    assert clickhouse.rows(name, sql)
    write(clickhouse.url(name), [replace(gone, revision=1, trace_span_count=9)], [run])

    assert clickhouse.rows(name, sql) == []
    assert not any(in_clickhouse(clickhouse, name).values())


def test_the_views_call_two_calls_one_exactly_when_a_store_would(clickhouse, name):
    write(clickhouse.url(name), [small_run()])
    chance, rows, expected = random.Random(0), [], set()
    for pair in range(2000):
        sightings = [
            Sighting(
                chance.choice([None, None, f"a{pair}", f"a{pair}", *[f"b{pair:020}"] * 2]),
                chance.choice([0, pair + 1, pair + 1]),
                chance.choice([1, 2]),
                chance.randrange(3),
                1_700_000_000_000 + chance.choice([0, 30, 60, 1000, 2500, 9000]),
                *(
                    chance.choice(values)
                    for values in ([0, 10, 40, 970, 1000], [None, 5, 6], [1, 2])
                ),
            )
            for _ in range(2)
        ]
        if is_same_call(*sightings):
            expected.add(pair)
        for side, seen in enumerate(sightings):
            fields, uid = seen._asdict(), f"{pair}-{side}"
            keys = {field: fields.pop(field) for field in ("key", "scope", "recorded")}
            rows.append({"run_id": uid, "calls": [fields | {"uid": uid}], "call_keys": [keys]})
    lines = "\n".join(map(json.dumps, rows))
    clickhouse.run(name, f"INSERT INTO koji_runs FORMAT JSONEachRow\n{lines}")
    found = clickhouse.rows(name, "SELECT id FROM llm_calls WHERE duplicate")

    assert sorted(int(row["id"].partition("-")[0]) for row in found) == sorted(expected)
    assert 100 < len(expected) < 1800


def test_a_table_of_the_previous_release_keeps_its_rows_and_takes_new_ones(clickhouse, name):
    clickhouse.run("default", f"CREATE DATABASE `{name}`")
    for statement in (Path(__file__).parent / "clickhouse_d700f07.sql").read_text().split(";")[:-1]:
        clickhouse.run(name, statement)
    clickhouse.may_only_insert = True
    try:
        write(clickhouse.url(name), [small_run()])
    finally:
        clickhouse.may_only_insert = False
    (before,) = clickhouse.rows(name, "SELECT * FROM silver_traces")
    write(clickhouse.url(name), [replace(small_run(), cancelled=True, sample_weight=10)])
    old, new = clickhouse.rows(name, "SELECT * FROM silver_traces ORDER BY sample_weight")

    assert "cancelled" not in before and old == before | {"cancelled": False, "sample_weight": 1}
    assert (new["cancelled"], new["sample_weight"]) == (True, 10)
    assert len(clickhouse.rows(name, "SELECT * FROM llm_calls WHERE NOT duplicate")) == 2


@pytest.mark.parametrize("table", ["koji_runs", "koji_runs_shard"])
def test_the_documented_ttl_deletes_old_runs(clickhouse, name, table):
    documented = (ROOT / "docs/sinks.md").read_text()
    (statement,) = re.findall(rf"ALTER TABLE {table} MODIFY TTL [^;`]+", documented)
    write(clickhouse.url(name), [revised(small_run(), earlier_ms=2000 * 86_400_000)])
    if table == "koji_runs_shard":  # as on a cluster, but not replicated, which chdb cannot do
        clickhouse.run(name, f"RENAME TABLE koji_runs TO {table}")
    assert clickhouse.rows(name, f"SELECT 1 FROM {table}")
    clickhouse.run(name, f"{statement} SETTINGS mutations_sync = 1")

    assert clickhouse.rows(name, f"SELECT 1 FROM {table}") == []


def test_the_clusters_statements_parse(clickhouse):
    for statement in statements("cluster.sql"):
        assert b"CreateQuery" in clickhouse.run("default", f"EXPLAIN AST {statement}")


def test_text_stays_text_and_a_password_stays_out_of_errors(clickhouse, name):
    text = "'); DROP TABLE koji_runs; -- \\ \" {x:String} %s \n\t😀"
    run = replace(small_run(summary={"said": text}), user_id=text, labels={text: text})
    url = clickhouse.url(name, "ann:hunter2%40x@")
    write(url, [run])
    [row] = clickhouse.rows(name, "SELECT user_id, labels FROM silver_traces")

    assert row == {"user_id": text, "labels": {text: text}}
    assert "Basic YW5uOmh1bnRlcjJAeA==" in clickhouse.credentials
    clickhouse.stop()
    try:
        with pytest.raises(Unavailable) as outage:
            write(url, [run])
    finally:
        clickhouse.start()
    assert "hunter2" not in str(outage.value)


def test_a_value_that_the_table_cannot_hold_is_refused_alone(clickhouse, name):
    good = corpus_runs()[0]
    bad = replace(good, otel_trace_id="f" * 32, totals=replace(good.totals, llm_calls="many"))

    assert [run for run, _ in write(clickhouse.url(name), [good, bad])] == [bad]
    assert len(clickhouse.rows(name, "SELECT * FROM traces")) == 1


@pytest.mark.parametrize("manner", ["exits", "forks"])
def test_an_application_writes_in_process(clickhouse, name, manner):
    ids, _ = run_application(manner, sinks=[clickhouse.url(name)])
    rows = clickhouse.rows(name, "SELECT koji_trace_id AS id FROM silver_traces ORDER BY 1")

    assert [row["id"] for row in rows] == ids


@pytest.mark.parametrize(
    ("rest", "cause"),
    [(":9000/koji", "native"), ("/a`b", "expected"), ("/koji?table=t", "unknown option")],
)
def test_a_bad_url_is_an_error_at_the_start(rest, cause):
    with pytest.raises(BadInput, match=cause):
        open_sink(f"clickhouse://127.0.0.1{rest}", Settings())
