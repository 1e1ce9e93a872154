import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
from msgspec.structs import replace

from otel_koji.errors import Unavailable
from otel_koji.formats import koji
from tests.support.collectors import Collector
from tests.support.koji_databases import KojiDatabase
from tests.support.servers import wait_for
from tests.support.sink_cases import (
    converted,
    corpus_runs,
    revised,
    run_application,
    small_run,
    small_trace,
    unordered,
    withdrawn,
    write,
)
from tests.support.span_trees import run_of, span, stage


@pytest.fixture
def database(postgres):
    return KojiDatabase(postgres)


def test_the_rows_equal_convert_however_often_they_are_written(database):
    assert write(database.url(), corpus_runs(), corpus_runs()) == []
    assert unordered(database.envelopes()) == unordered(line["trace"] for line in converted())
    assert database.envelopes(database.add("tenants")) == []


def test_a_revision_leaves_one_set_of_stages_and_an_older_one_changes_nothing(database):
    first = small_run()
    second = revised(first)
    write(database.url(), [first], [second], [first])
    assert database.envelopes() == [koji.trace(second)] != [koji.trace(first)]


def test_writers_that_race_leave_the_latest_revision_once(database):
    firsts = [small_run() for _ in range(20)]
    seconds = [revised(run) for run in firsts]
    with ThreadPoolExecutor() as pool:
        assert not any(pool.map(write, [database.url()] * 4, [firsts, seconds] * 2))
    assert unordered(database.envelopes()) == unordered(map(koji.trace, seconds))


@pytest.mark.parametrize("hidden", [False, True])
def test_a_colliding_short_id_neither_overwrites_nor_is_lost(database, hidden):
    tenant = database.add("tenants") if hidden else database.tenant
    first = small_run()
    second = replace(small_run(summary={"pages": 2}), trace_id=first.trace_id)
    third = replace(revised(second), trace_id=first.trace_id)
    write(database.url(), [first])
    assert write(database.url(tenant_id=tenant), [second], [second], [third]) == []
    stored = database.envelopes() + (database.envelopes(tenant) if hidden else [])
    longer = stored[1]["trace_id"]
    assert longer.startswith(f"{first.trace_id}_")
    assert stored == [koji.trace(first), koji.trace(third) | {"trace_id": longer}]


def test_a_run_names_its_own_ids_on_a_span_or_its_resource(database):
    tenant, document, job = map(database.add, ("tenants", "documents", "jobs"))
    named = {"koji.document.id": document, "koji.job.id": job}
    run = small_run(attributes=named, resource={"koji.tenant.id": tenant})
    assert write(database.url(tenant_id=None), [run]) == []
    assert database.query("SELECT tenant_id, document_id, job_id FROM traces", tenant) == [
        {"tenant_id": tenant, "document_id": document, "job_id": job}
    ]


def test_the_senders_key_chooses_the_tenant_and_its_spans_cannot(database, tmp_path):
    acme, other = database.add("tenants"), database.add("tenants")
    url = database.url(f"tenant_id=acme:{acme}", tenant_id=None)
    with Collector(tmp_path, "--sink", url) as collector:
        collector.send(small_trace(attributes={"koji.tenant.id": database.tenant}))  # still open
        keys = [collector.create_key(name) for name in ("acme", other, "default", "unlisted")]
        for key in keys:
            collector.send(small_trace(attributes={"koji.tenant.id": database.tenant}), key)
            collector.send(small_trace(), key)
        wait_for(lambda: collector.metric("refused_total", keys[0]) == 7)
        wait_for(lambda: collector.metric("delivered_total", keys[0]) == 2)
    assert [len(database.envelopes(t)) for t in (acme, other, database.tenant)] == [1, 1, 0]


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ({"attributes": {"koji.job.id": "job-7"}}, "koji.job.id is not a UUID"),
        ({"attributes": {"koji.document.id": str(uuid.uuid4())}}, "foreign key"),
        ({"attributes": {"koji.tenant.id": str(uuid.uuid4())}}, "not the sender's"),
        ({"at": (0, 2**31)}, "out of range"),
    ],
)
def test_a_run_that_the_tables_cannot_hold_is_refused_alone(database, fault, reason):
    runs = [small_run(), small_run(**fault), small_run()]
    ((refused, why),) = write(database.url(), runs)
    assert refused is runs[1] and reason in why
    assert database.envelopes() == [koji.trace(runs[0]), koji.trace(runs[2])]


def test_a_missing_id_says_both_ways_to_give_it(database):
    ((_, why),) = write(database.url(job_id=None), [small_run()])
    assert "koji.job.id" in why and "job_id" in why


def test_a_fault_of_the_database_is_an_outage_and_leaves_no_half_run(database):
    with pytest.raises(Unavailable, match="foreign key"):
        write(database.url(job_id=uuid.uuid4()), [small_run()])
    with pytest.raises(Unavailable, match="password authentication failed") as outage:
        write(database.url().replace(database.password, "hunter2"), [small_run()])
    assert "hunter2" not in str(outage.value)
    database.administer("ALTER TABLE trace_stages RENAME TO elsewhere")
    with pytest.raises(Unavailable, match="trace_stages"):
        write(database.url(), [small_run()])
    database.administer("ALTER TABLE elsewhere ADD CHECK (false)")
    database.administer("ALTER TABLE elsewhere RENAME TO trace_stages")
    assert len(write(database.url(), [small_run()])) == 1
    assert database.envelopes() == []


def test_a_name_wider_than_its_column_is_cut_and_kept_in_the_summary(database):
    name = "'); DROP TABLE traces; -- %s é" * 3
    assert write(database.url(), [run_of(span("job", stage(name)))]) == []
    (row,) = database.envelopes()[0]["stages"]
    assert (row["stage_name"], row["summary_json"]) == (name[:64], {"full_stage_name": name})


@pytest.mark.parametrize("manner", ["exits", "forks"])
def test_an_application_writes_in_process(database, manner):
    # Its digits resemble a card number, and must outlast redaction.
    named = {"koji.job.id": "41111111-1111-1111-a111-111111111111"}
    database.administer(f"INSERT INTO jobs VALUES ('{named['koji.job.id']}')")
    ids, log = run_application(manner, named, sinks=[database.url(job_id=None)], content="redact")
    assert sorted(envelope["trace_id"] for envelope in database.envelopes()) == ids
    assert database.password not in log


@pytest.mark.parametrize("may_delete", [True, False])
def test_a_withdrawn_run_is_deleted_or_emptied_unless_it_has_come_back(database, may_delete):
    if may_delete:
        database.administer("GRANT DELETE ON traces TO PUBLIC")
    gone, kept = small_run(), small_run()
    back = replace(kept, revision=2)
    write(database.url(), [gone, kept], [withdrawn(gone), back], [withdrawn(kept)])
    assert [found for found in database.envelopes() if found["stages"]] == [koji.trace(kept)]
    assert len(database.envelopes()) == 2 - may_delete
