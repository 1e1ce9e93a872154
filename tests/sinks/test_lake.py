import random
import re
import subprocess
import sys
import time
from contextlib import closing

import pytest
from msgspec.structs import replace

from otel_koji.errors import Unavailable
from otel_koji.formats import koji
from otel_koji.runs.model import Caller, withdrawal
from otel_koji.settings import Settings
from otel_koji.sinks import ducklake, open_sink, parquet
from otel_koji.sinks import lake as lake_module
from otel_koji.store import open_store
from tests.support.collectors import cli, cli_rows
from tests.support.lakes import Lake
from tests.support.servers import ROOT
from tests.support.sink_cases import (
    CORPUS_FILES,
    converted,
    corpus_runs,
    revised,
    run_application,
    small_run,
    small_trace,
    unordered,
    write,
)

SPECIFICATIONS_QUERY = """
SELECT trace_id, agent_id, span_count, duration_ms
FROM silver_traces
WHERE agent_id = 'support-bot'
ORDER BY ingested_at DESC
LIMIT 10;
"""
LAKES_OWN = ("ingested_at", "tenant_id", "app_id", "revision", "stages")
DAY_MS = 86_400_000


@pytest.fixture(params=["parquet", "ducklake"])
def lake(request, tmp_path):
    return Lake(request.param, tmp_path / "Ann's [old] données" / "status=odd")


def copies(run, numbers):
    return [replace(run, otel_trace_id=f"{number:032x}") for number in numbers]


def assert_equals_convert(lake):
    rows = lake.rows()
    assert unordered(rows, without=LAKES_OWN) == unordered(converted("summary"))
    assert {row["koji_trace_id"]: row["stages"] for row in rows} == {
        line["trace"]["trace_id"]: line["trace"]["stages"] for line in converted()
    }


def test_the_rows_equal_convert_however_often_they_are_written(lake):
    write(lake.url, corpus_runs()[:5], corpus_runs(), corpus_runs() * 2)
    assert_equals_convert(lake)


def test_duckdb_runs_the_specifications_query_as_written(lake):
    runs = [replace(small_run(service="support-bot"), ingested_ms=n * 1000) for n in range(12)]
    write(lake.url, [*runs, small_run(service="another")])
    expected = [(run.otel_trace_id, "support-bot", 3, 100) for run in runs[:1:-1]]
    assert lake.query(SPECIFICATIONS_QUERY) == expected


def test_the_manuals_query_of_stages_runs(lake):
    write(lake.url, [small_run(), revised(small_run())])
    manual = (ROOT / "docs" / "sinks.md").read_text()
    (query,) = re.findall(r"SELECT stage\..*?;", manual, re.DOTALL)
    assert sorted(lake.query(query)) == [("extract", 100), ("validate", 100)]


@pytest.mark.parametrize("earlier_ms", [0, 9 * DAY_MS])
def test_a_revised_run_appears_once_and_an_older_revision_changes_nothing(lake, earlier_ms):
    first, bystander = small_run(), small_run()
    second = revised(first, earlier_ms)
    assert second.start_ms == first.start_ms - earlier_ms
    write(lake.url, [first, bystander], [second], [first])
    assert sorted((row["trace_id"], row["revision"], row["stages"]) for row in lake.rows()) == [
        (run.otel_trace_id, run.revision, koji.trace(run)["stages"]) for run in (second, bystander)
    ]


def test_tenants_and_colliding_short_ids_stay_apart(lake):
    run = small_run()
    twin = replace(small_run(), trace_id=run.trace_id)
    write(lake.url, [run], [twin], [replace(revised(run), caller=Caller("acme"))])
    assert lake.query("SELECT tenant_id, span_count FROM silver_traces ORDER BY ALL") == [
        ("acme", 4),
        ("default", 3),
        ("default", 3),
    ]


@pytest.mark.parametrize("beside", [0, 5000], ids=["small batch", "large batch"])
def test_users_text_stays_text(lake, beside):
    text = "'); DROP TABLE x; -- \"é\\\n\u2028 {a: [NULL]} 🙂"
    summary = {text: [text, None, {"deep": 1.5}], "null": "NULL"}
    run = small_run(tenant=text, service="NULL", summary=summary)
    write(lake.url, [run, *copies(small_run(), range(1, beside))])
    (row,) = (row for row in lake.rows() if row["tenant_id"] == text)
    assert (row["agent_id"], row["stages"]) == ("NULL", koji.trace(run)["stages"])


def test_a_run_from_the_far_future_blocks_nothing(lake):
    run = small_run(start_ms=2**64 // 10**6 - 1000)
    assert write(lake.url, [run, small_run()], [run]) == []
    assert len(lake.rows()) == 2


@pytest.mark.long
def test_small_batches_share_files_and_full_files_are_left_alone(lake):
    run = small_run()
    write(lake.url, *(copies(run, range(start, start + 1500)) for start in range(0, 10_500, 1500)))
    files = lake.files()
    assert 1 <= len(files) <= 2
    largest = max(files, key=lambda path: len(files[path]))
    write(lake.url, copies(run, [20_000]))
    assert lake.files()[largest] == files[largest]
    write(lake.url, copies(revised(run), [7]))
    counts = "SELECT count(*), count(DISTINCT run_id), sum(revision) FROM silver_traces"
    assert lake.query(counts) == [(10_501, 10_501, 1)]


_WRITER = """
import sys
from tests.support.sink_cases import *
first = small_run()
sink = open_sink(sys.argv[1], Settings())
for number in range(int(sys.argv[2]), int(sys.argv[3])):
    new = replace(first, otel_trace_id=f"{number + 1:032x}")
    sink.write([new, replace(first, otel_trace_id=f"{number:032x}", revision=1)])
    print(number, flush=True)
"""


def start_writer(lake, start, end):
    command = [sys.executable, "-c", _WRITER, lake.url, str(start), str(end)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=ROOT)


def stored_revisions(lake):
    rows = lake.query("SELECT trace_id, revision FROM silver_traces ORDER BY ALL")
    return [(int(trace_id, 16), revision) for trace_id, revision in rows]


@pytest.mark.long
def test_a_writer_killed_at_any_moment_loses_and_doubles_nothing(lake):
    chance, confirmed = random.Random(6), 0
    for _ in range(3):
        with start_writer(lake, confirmed, 10**6) as writer:
            numbers = writer.stdout.readline()
            time.sleep(chance.uniform(0, 0.2))
            writer.kill()
            confirmed = int((numbers + writer.stdout.read()).split()[-1]) + 1
        stored = stored_revisions(lake)
        assert stored[:confirmed] == [(number, 1) for number in range(confirmed)]
        assert len(stored) == len(dict(stored)) > confirmed


@pytest.mark.long
def test_several_processes_share_a_lake(lake):
    writers = [start_writer(lake, start, start + 6) for start in (0, 3)]
    assert [(writer.communicate(timeout=90), writer.returncode)[1] for writer in writers] == [0] * 2
    assert stored_revisions(lake) == [*((number, 1) for number in range(9)), (9, 0)]


def test_a_path_that_cannot_be_written_is_an_outage_that_ends_when_it_is_mended(lake):
    lake.folder.parent.write_text("in the way")
    with closing(open_sink(lake.url, Settings())) as sink:
        with pytest.raises(Unavailable, match="Not a directory"):
            sink.write([small_run()])
        lake.folder.parent.unlink()
        sink.write([small_run()])
    assert len(lake.rows()) == 1


@pytest.mark.parametrize("manner", ["exits", "forks"])
@pytest.mark.long
def test_an_application_writes_in_process(lake, manner):
    ids, _ = run_application(manner, sinks=[lake.url])
    assert sorted(row["koji_trace_id"] for row in lake.rows()) == ids


@pytest.mark.long
def test_export_adds_only_what_is_new_or_revised(lake, db):
    cli("import", "--db", db, *CORPUS_FILES)
    export = "export", "--db", db, "--to", lake.url
    assert f"wrote {len(converted())} runs" in cli(*export).stderr
    assert_equals_convert(lake)
    files, rows = lake.files(), unordered(lake.rows())
    assert "wrote 0 runs" in cli(*export).stderr
    assert (lake.files(), unordered(lake.rows())) == (files, rows)

    run = small_run()
    with open_store(db) as store:
        store.add(small_trace()[1:])  # still running
        for spans in (run.spans, revised(run).spans):
            store.add(spans)
            assert "wrote 1 runs" in cli(*export).stderr
    stored = cli_rows("export", "--db", db, "--format", "summary")
    finished = [row for row in stored if row["status"] != "running"]
    assert len(finished) == len(stored) - 1
    assert unordered(lake.rows(), without=LAKES_OWN[1:]) == unordered(finished)


def test_a_lake_of_the_first_release_gains_the_new_columns_and_keeps_its_rows(lake, monkeypatch):
    added = ("doubts", "interrupted", "time_to_first_token_ms", "labels")
    first = {name: kind for name, kind in lake_module.TYPES.items() if name not in added}
    old = [small_run(), revised(small_run(), DAY_MS), revised(small_run(), 2 * DAY_MS)]
    with monkeypatch.context() as earlier:
        columns = ", ".join(f'"{name}" {kind}' for name, kind in first.items())
        for module in (lake_module, ducklake, parquet):
            earlier.setattr(module, "TYPES", first)
            earlier.setattr(module, "COLUMNS", columns, raising=False)
        earlier.setattr(lake_module, "lake_row", only([*first, "withdrawn"], lake_module.lake_row))
        write(lake.url, old)
    before = lake.rows()
    new = replace(small_run(), labels={"team": "ferry"}, doubts=("no_price",), interrupted=True)
    write(lake.url, [new])
    rows = {row["trace_id"]: row for row in lake.rows()}

    newest = rows.pop(new.otel_trace_id)
    assert [newest[name] for name in added] == [["no_price"], True, None, {"team": "ferry"}]
    assert unordered(rows.values()) == unordered(row | dict.fromkeys(added) for row in before)
    assert set(before[0]).isdisjoint(added)


def test_a_withdrawn_run_leaves_the_lake_and_one_that_was_never_there_adds_nothing(lake):
    gone, kept, unseen = small_run(), small_run(), small_run()
    last = [
        replace(withdrawal(r.otel_trace_id, r.root_id, r.trace_id, r.start_ms), revision=1)
        for r in (gone, unseen)
    ]
    write(lake.url, [gone, kept], last, last)

    assert [row["trace_id"] for row in lake.rows()] == [kept.otel_trace_id]
    assert "withdrawn" not in lake.rows()[0]


def only(names, make_row):
    return lambda *parts: {k: v for k, v in make_row(*parts).items() if k in names}
