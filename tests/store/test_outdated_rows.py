"""After an upgrade, the rows that earlier rules made are derived again."""

import pytest

from otel_koji.enrich.cost import Prices
from otel_koji.runs.model import Caller
from otel_koji.settings import Settings
from otel_koji.store import open_store
from otel_koji.store.state import marks, scores
from tests.support.collectors import Collector
from tests.support.servers import wait_for
from tests.support.span_trees import llm, span, trace


def priced(**dollars_a_token):
    rates = {name: {"input_mtok": 1e6 * x, "output_mtok": 0} for name, x in dollars_a_token.items()}
    return Prices(rates)


def outdate(store, change=""):
    """Make the rows look like an earlier release's, which read some spans otherwise."""
    with store.database.write() as session:
        session.run("UPDATE koji_traces SET rules = 1")
        if change:
            session.run(change)


def costs(store):
    return dict(list(store.database.query("SELECT model, cost_usd FROM koji_calls"))[1:])


def test_a_price_once_charged_stays_and_a_wrong_or_missing_one_is_corrected(db):
    audio = {"llm.token_count.prompt_details.audio": 400}
    calls = [llm(10, model=name) for name in ("same", "miscounted", "moved", "free", "unlisted")]
    calls.append(llm(1000, model="gemini-2.5-flash", more=audio | {"llm.provider": "google"}))
    with open_store(db, Settings(priced(same=1, miscounted=1, moved=1, free=0))) as store:
        store.add(trace(span("root", *calls)))
        true_audio = costs(store)["gemini-2.5-flash"]
        outdate(store, "UPDATE koji_calls SET prompt_tokens = 4 WHERE model = 'miscounted'")
        outdate(store, "UPDATE koji_calls SET provider = 'another' WHERE model = 'moved'")
        outdate(store, "UPDATE koji_calls SET cost_usd = 0.0003 WHERE model LIKE 'gemini%'")

    now = priced(same=2, miscounted=2, moved=2, free=2, unlisted=2)
    with open_store(db, Settings(now)) as store:
        assert list(store.upgrade_rows()) == [1]
        corrected = dict.fromkeys(("miscounted", "moved", "free", "unlisted"), 20)
        assert costs(store) == corrected | {"same": 10, "gemini-2.5-flash": true_audio}
        ((row,), _) = store.page(None)
        assert (
            row.cost_usd == store.load([row])[0].totals.cost_usd == pytest.approx(90 + true_audio)
        )

        outdate(store)
        store.rebuild()  # which is how users ask for today's prices
        assert costs(store)["same"] == 20 and store.count_outdated() == 0


def test_a_late_span_does_not_reprice_a_trace_that_has_yet_to_be_upgraded(db):
    root, call, late = trace(span("root", llm(10, model="mine"), span("late")))
    with open_store(db, Settings(priced(mine=1))) as store:
        store.add([root, call])
        outdate(store)
    with open_store(db, Settings(priced(mine=2))) as store:
        store.add([late])
        assert costs(store) == {"mine": 10} and store.count_outdated() == 0


@pytest.mark.parametrize("send", [False, True])
def test_the_work_resumes_keeps_marks_and_ids_and_is_sent_only_if_asked(db, send):
    with open_store(db, Settings(long_ids=True, all_traces=True)) as store:
        store.add([span for _ in range(59) for span in trace(llm())] + trace(span("no model")))
        before = store.page(None, limit=100)[0]
        marked = [next(row for row in before if row.llm_calls)]
        with store.database.write() as session:
            marks.soft_delete(
                session,
                Caller(),
                session.value(
                    "SELECT uid FROM koji_calls WHERE trace_ref = ?", marked[0].trace_ref
                ),
            )
            scores.put(session, "default", scores.Score(marked[0].koji_trace_id, "", 0.5, "me", 1))
        outdate(store, "UPDATE koji_runs SET name = 'misread'")
        store.outbox("sink test", takes_spans=False)

    with open_store(db, Settings()) as store:
        assert next(store.upgrade_rows(send=send)) == 50
    with open_store(db, Settings()) as store:
        assert store.count_outdated() == 10
        assert list(store.upgrade_rows(send=send)) == [10]
        after = store.page(None, limit=100)[0]
        assert {row.run_id: row[7:] for row in after} == {row.run_id: row[7:] for row in before}
        assert {row.lines for row in after} == {1 + send}
        assert store.outbox("sink test", takes_spans=False).backlog() == (60 * send, 0)
        assert store.stats(Caller(), "run")[""]["count"] == 60
        assert store.formatted(marked, "calls")[0]["is_deleted"]
        assert store.formatted(marked, "kaizen")[0]["score"] == 0.5
        assert store.count_outdated() == 0


def test_a_collector_catches_up_by_itself(tmp_path):
    with open_store(db := str(tmp_path / "koji.db")) as store:
        store.add(trace(llm()))
        outdate(store, "UPDATE koji_runs SET name = 'misread'")
    with Collector(tmp_path) as collector, open_store(db) as store:
        wait_for(lambda: "now this release's" in collector.log, 60, "the upgrade")
        assert [row.name for row in store.page(None)[0]] == ["chat"]
        assert collector.metric("outdated_traces") == 0
