"""One suite for both engines."""

import math
import os
import random
import sqlite3
from concurrent.futures import ThreadPoolExecutor

import pytest
from msgspec.structs import replace

from otel_koji import core
from otel_koji.errors import BadInput, Unavailable
from otel_koji.formats import koji, summary
from otel_koji.runs.model import Caller
from otel_koji.settings import Settings
from otel_koji.store import RunFilter, open_store
from otel_koji.store.engines import schema
from tests.support import corpus_cases as corpus
from tests.support.span_trees import START_MS, llm, run_of, span, stage, trace

ME = Caller()
HOUR = 3_600_000


@pytest.fixture
def store(db):
    with open_store(db) as opened:
        yield opened


def a_run(ms=100, model="gpt-4o-mini", error=None, **options):
    call = llm(100, 20, model=model, at=(0, ms))
    tree = span("root", stage("extract", call, at=(0, ms), error=error), at=(0, ms), error=error)
    return trace(tree, **options)


def rows(store, caller=ME, **chosen):
    return store.page(caller, RunFilter(**chosen), 1000)[0]


def select(store, sql):
    return list(store.database.query(sql))[1:]


def totals(store, *scope, caller=ME):
    return store.stats(caller, "run", *scope).get("", {"count": 0})


def test_stored_rows_are_the_formats_own_and_a_retry_changes_nothing(store):
    spans = a_run()
    assert store.add(spans) == 3
    before = rows(store)
    assert (store.add(spans), store.add(spans[1:] * 2)) == (0, 0)

    run = run_of(spans)
    assert rows(store) == before
    assert before[0].line == koji.rows(run)[0]
    assert before[0].summary == summary.rows(store.load(before)[0])[0]
    assert (totals(store)["count"], totals(store)["prompt_tokens"]) == (1, 100)


def test_a_late_span_revises_a_run_across_a_restart(db):
    root, extract, call = a_run()
    seen = []
    for arriving in (extract, root, call):
        with open_store(db) as store:
            store.add([arriving])
            (row,) = rows(store)
            seen.append((row.status, row.lines, totals(store)["count"], totals(store)["llm_calls"]))
    assert seen == [("running", 0, 1, 0), ("complete", 1, 1, 0), ("complete", 2, 1, 1)]


def test_a_rootless_run_is_closed_after_the_idle_limit_and_mended_by_its_root(db):
    root, *rest = a_run()
    with open_store(db) as patient:
        patient.add(rest)
        patient.sweep()
        assert rows(patient)[0].status == "running"
    with open_store(db, idle_seconds=0) as store:
        store.add(other := a_run(start_ms=START_MS + 1)[1:])
        store.sweep()
        assert [(r.status, r.incomplete) for r in rows(store, id=other[0].trace_id)] == [
            ("complete", 1)
        ]
        store.add([root])
        assert [(r.status, r.incomplete) for r in rows(store, id=root.trace_id)] == [
            ("complete", 0)
        ]


@pytest.mark.parametrize("root_first", [True, False])
@pytest.mark.long
def test_spans_arriving_one_at_a_time_are_derived_a_bounded_number_of_times(
    store, monkeypatch, root_first
):
    root, *calls = trace(span("root", *[llm(1, 1)] * 600))
    derived, derive = [], core.derive
    monkeypatch.setattr(
        core, "derive", lambda s, *a, **k: derived.append(len(s)) or derive(s, *a, **k)
    )
    for arriving in [root, *calls] if root_first else [*calls, root]:
        assert store.add([arriving]) == 1
    assert store.add(calls[::7]) == 0
    store.catch_up()

    assert sum(derived) < 600 * 600 / 2 / 30
    assert [(row.status, row.span_count, row.llm_calls) for row in rows(store)] == [
        ("complete", 601, 600)
    ]
    assert totals(store)["prompt_tokens"] == 600


def test_two_writers_given_halves_of_each_trace_make_one_run_each(db):
    spans = [span for _ in range(40) for span in a_run()]
    random.Random(1).shuffle(spans)

    def write(share):
        with open_store(db) as store:
            for start in range(0, len(share), 6):
                store.add(share[start : start + 6])
                store.sweep()

    with ThreadPoolExecutor() as pool:
        list(pool.map(write, [spans[::2], spans[1::2], spans[::3]]))
    with open_store(db) as store:
        assert [(row.status, row.span_count) for row in rows(store)] == [("complete", 3)] * 40
        assert (totals(store)["count"], totals(store)["prompt_tokens"]) == (40, 4000)


def test_tenants_with_one_trace_id_stay_apart_and_an_app_sees_only_its_own(store):
    spans = a_run()
    store.add(spans, Caller("a", "shop"))
    store.add([replace(spans[0], status=2), replace(spans[2], span_id="f" * 16)], Caller("b"))

    assert [(row.status, row.span_count) for row in rows(store, Caller("a"))] == [("complete", 3)]
    assert [run.status for run in store.find_runs(Caller("b"), spans[0].trace_id)] == ["failed"]
    assert len(rows(store, Caller("a", "shop"))) == 1
    for outsider in (Caller("a", "blog"), Caller("c")):
        assert rows(store, outsider) == store.find_runs(outsider, spans[0].trace_id) == []
        assert totals(store, caller=outsider)["count"] == 0
    assert len(rows(store, None)) == totals(store, caller=None)["count"] == 2


def many_runs(count, seed=0):
    rng = random.Random(seed)
    return [
        {
            "ms": int(rng.lognormvariate(6, 1)),
            "model": rng.choice(["gpt-4o-2024-08-06", "gpt-4o-mini", "my-deployment"]),
            "error": rng.choice([None, None, None, "broke"]),
            "service": rng.choice(["a", "b"]),
            "start_ms": START_MS
            + rng.choice([rng.randrange(72 * HOUR), rng.randrange(200_000), 0]),
        }
        for _ in range(count)
    ]


def test_filters_and_paging_select_what_a_plain_loop_would(store):
    made = many_runs(120)
    store.add([span for options in made for span in a_run(**options)])
    checks = {
        "agent_id": ("a", lambda x: x["service"] == "a"),
        "status": ("failed", lambda x: x["error"]),
        "model": ("gpt-4o", lambda x: x["model"] == "gpt-4o-2024-08-06"),
        "min_latency_ms": (400, lambda x: x["ms"] >= 400),
        "since_ms": (START_MS + 1, lambda x: x["start_ms"] > START_MS),
        "until_ms": (START_MS + HOUR, lambda x: x["start_ms"] < START_MS + HOUR),
    }
    for mask in range(2 ** len(checks)):
        used = {name: check for bit, (name, check) in enumerate(checks.items()) if mask >> bit & 1}
        chosen = RunFilter(**{name: value for name, (value, _) in used.items()})
        expected = [x["start_ms"] for x in made if all(keep(x) for _, keep in used.values())]
        found, cursor = store.page(ME, chosen, 25)
        while cursor:
            more, cursor = store.page(ME, chosen, 25, cursor)
            found += more
        assert [row.started_ms for row in found] == sorted(expected, reverse=True)
        assert len({row.run_id for row in found}) == len(expected)
        assert sum(map(len, store.scan(ME, chosen))) == len(expected)


def test_statistics_over_any_range_equal_a_plain_loop_with_percentiles_within_one_percent(store):
    made, rng = many_runs(300), random.Random(2)
    store.add([span for options in made for span in a_run(**options)])
    one_of_each = {x["model"]: x for x in made}
    costs = {model: run_of(a_run(**x)).totals.cost_usd for model, x in one_of_each.items()}
    for _ in range(25):
        since = START_MS + rng.choice([0, -HOUR, rng.randrange(100_000), rng.randrange(30 * HOUR)])
        until = since + rng.choice([20_000, 90_000, HOUR, rng.randrange(60 * HOUR)])
        agent = rng.choice([None, "a"])
        inside = [
            x for x in made if since <= x["start_ms"] < until and agent in (None, x["service"])
        ]
        for dimension, key in (("agent", "service"), ("model", "model"), ("stage", None)):
            groups = store.stats(ME, dimension, since, until, agent)
            assert set(groups) == {x.get(key, "extract") for x in inside}
            for name, figures in groups.items():
                members = [x for x in inside if x.get(key, "extract") == name]
                durations = sorted(x["ms"] for x in members)
                priced = [costs[x["model"]] for x in members]
                assert figures["count"] == figures["prompt_tokens"] / 100 == len(members)
                assert figures["errors"] == sum(bool(x["error"]) for x in members) * (
                    dimension != "model"
                )
                assert figures["unpriced_calls"] == priced.count(None)
                assert (figures["cost_usd"] or 0) == pytest.approx(sum(filter(None, priced)))
                for percent in (50, 95, 99):
                    exact = durations[math.ceil(percent * len(durations) / 100) - 1]
                    assert figures[f"p{percent}_ms"] == pytest.approx(exact, rel=0.011)
        by_hour = store.stats(ME, "run", since, until, agent, step_minutes=60)
        hours = [x["start_ms"] // HOUR * HOUR for x in inside]
        assert {start: f["count"] for start, f in by_hour.items()} == {
            h: hours.count(h) for h in hours
        }


@pytest.mark.parametrize("order", [1, -1])
def test_a_call_recorded_in_two_traces_counts_once_and_in_its_real_stage(store, order):
    case = "langchain_plus_openai_split_traces"
    for arriving in corpus.spans(case)[::order]:
        store.add([arriving])
        store.sweep()
    truth, figures = corpus.truth(case), totals(store)

    assert [figures[k] for k in ("llm_calls", "prompt_tokens")] == [3, truth["prompt_tokens"]]
    by_stage = store.stats(ME, "stage")
    assert sorted(name for name in by_stage if by_stage[name]["llm_calls"]) == truth["steps"]
    assert sum(group["llm_calls"] for group in store.stats(ME, "model").values()) == 3
    assert [int(d) for (d,) in select(store, "SELECT duplicate FROM llm_calls ORDER BY 1")] == [
        0
    ] * 3 + [1] * 3


def test_a_price_set_after_ingest_wins_once_rebuilt_zero_too(db, tmp_path):
    (prices := tmp_path / "p.json").write_text(
        '{"gpt-4o-mini": {"input_mtok": 0, "output_mtok": 0},'
        ' "mine": {"input_mtok": 10, "output_mtok": 0}}'
    )
    with open_store(db) as store:
        store.add(a_run() + a_run(model="mine") + a_run(model="other"))
    with open_store(db, Settings.load(prices=prices)) as store:
        assert [run.totals.cost_usd for run in store.load(rows(store))] == [None, None, 0.000027]
        store.rebuild()
    with open_store(db) as store:
        assert [(row.cost_usd, row.lines) for row in rows(store)] == [(0.001, 2), (0, 2), (None, 1)]
        assert [run.totals.cost_usd for run in store.load(rows(store))] == [0.001, 0, None]
        assert (totals(store)["cost_usd"], totals(store)["unpriced_calls"]) == (0.001, 1)


def heavy_run(start_ms):
    spans = a_run(start_ms=start_ms)
    spans[2].attributes["input.value"] = os.urandom(10_000).hex()
    return spans


def test_pruning_by_age_and_size_takes_whole_runs_oldest_first(store):
    store.add([span for n in range(200) for span in heavy_run(START_MS + n * HOUR)])
    full = store.database.size()

    assert store.prune(before_ms=START_MS + 50 * HOUR) == 50
    deleted = store.prune(max_bytes=full // 3)

    left = 150 - deleted
    assert full // 5 < store.database.size() <= full // 3
    assert [row.started_ms for row in rows(store)] == [
        START_MS + n * HOUR for n in range(199, 199 - left, -1)
    ]
    for table in ("koji_traces", "koji_fragments", "trace_stages", "llm_calls"):
        assert select(store, f"SELECT count(*) FROM {table}") == [(left,)]
    assert totals(store)["count"] == totals(store)["llm_calls"] == left
    if store.database.dialect == "sqlite":
        assert os.path.getsize(store.database.location) < full // 2
    store.prune(max_bytes=1)
    assert select(store, "SELECT count(*) FROM koji_rollups") == [(0,)]


def test_pruning_keeps_what_a_destination_still_awaits(store):
    outbox = store.outbox("sink test", takes_spans=False)
    store.add(a_run())
    assert store.prune(max_bytes=1) == 0
    outbox.confirm(outbox.take(10))
    assert store.prune(max_bytes=1) == 1


def test_the_feed_shows_each_new_or_revised_run_of_its_tenant_once(store):
    store.add(a_run())
    feed, (root, extract, call) = store.feed(ME), a_run()
    store.add([root, extract])
    store.add(a_run(), Caller("other"))
    assert [row.span_count for row in feed.poll()] == [2]
    store.add([call, *a_run(), *a_run()])
    assert [len(feed.poll(2)) for _ in range(3)] == [2, 1, 0]


@pytest.mark.parametrize(
    "sql",
    [
        "DELETE FROM koji_runs",
        "SELECT 1; DELETE FROM koji_runs",
        "COMMIT; DROP TABLE koji_runs CASCADE",
        "WITH gone AS (DELETE FROM koji_runs RETURNING id) SELECT * FROM gone",
        "PRAGMA query_only = OFF",
        "ATTACH ':memory:' AS other",
        "SELEC",
    ],
)
def test_users_sql_cannot_write(store, sql):
    store.add(a_run())
    with pytest.raises(BadInput):
        select(store, sql)
    assert select(store, "SELECT count(*) FROM traces") == [(1,)]


def test_an_older_store_is_migrated_and_a_newer_one_refused(db, monkeypatch):
    with open_store(db) as store:
        store.add(a_run())
    ran = []
    with monkeypatch.context() as future:
        future.setattr(schema, "VERSION", schema.VERSION + 1)
        future.setattr(schema, "_apply", lambda session, version, dialect: ran.append(version))
        for _ in range(2):
            with open_store(db) as store:
                assert len(rows(store)) == 1
    assert ran == [schema.VERSION + 1]
    with pytest.raises(BadInput, match="newer otel-koji"):
        open_store(db)


def test_what_is_not_a_store_is_refused_and_left_alone(tmp_path):
    (text := tmp_path / "notes.txt").write_text("my notes " * 100)
    with pytest.raises(Unavailable, match="not a store"):
        open_store(str(text))
    assert text.read_text() == "my notes " * 100
    sqlite3.connect(theirs := tmp_path / "theirs.db").execute("CREATE TABLE traces (id)").close()
    with pytest.raises(BadInput, match="'traces'"):
        open_store(str(theirs))
    with pytest.raises(BadInput, match="no store"):
        open_store(str(tmp_path / "typo.db"), create=False)
    assert not (tmp_path / "typo.db").exists()


def test_one_damaged_trace_is_named_and_stops_neither_delivery_nor_rebuild(store):
    outbox = store.outbox("sink test", takes_spans=False)
    store.add(a_run() + a_run())
    with store.database.write() as session:
        session.run("UPDATE koji_fragments SET spans = ? WHERE trace_ref = 1", b"rotten")

    with pytest.raises(Unavailable, match="damaged"):
        store.load(rows(store))
    assert store.rebuild() == len(rows(store)) == 2
    assert [len(outbox.take(10)) for _ in range(2)] == [0, 1]
    assert outbox.backlog() == (1, 1)

    (first,) = (row for row in rows(store) if row.trace_ref == 1)
    late = a_run(trace_id=first.otel_trace_id)
    assert [store.add(late + a_run()), store.add(late)] == [6, 0]
    assert first in rows(store)


def test_a_batch_for_a_destination_is_bounded_in_bytes(store):
    outbox = store.outbox("forward test", takes_spans=True)
    for _ in range(12):
        store.add(trace(llm(more={"input.value": "x " * 2**20})))
    assert len(outbox.take(100)) == 4


def test_a_reader_finishes_a_waiting_run_with_the_writers_settings(db, tmp_path):
    (prices := tmp_path / "p.json").write_text('{"mine": {"input_mtok": 10, "output_mtok": 0}}')
    with open_store(db, Settings.load(prices=prices, long_ids=True), idle_seconds=0) as store:
        store.save_settings()
        store.add(a_run(model="mine")[1:])
        (waiting,) = rows(store)
    with open_store(db) as store:
        store.catch_up()
        (closed,) = rows(store)
    assert (waiting.status, closed.status, closed.cost_usd) == ("running", "complete", 0.001)
    assert closed.koji_trace_id == waiting.koji_trace_id
