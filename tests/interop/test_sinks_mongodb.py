import json
import secrets
from datetime import datetime

import pymongo
import pytest
from msgspec.structs import replace

from otel_koji.errors import Unavailable
from otel_koji.formats import tracellm
from otel_koji.runs.model import Caller
from tests.interop.sink_outages import feed_through_a_crash
from tests.support.servers import FerretDB
from tests.support.sink_cases import (
    converted,
    corpus_runs,
    revised,
    run_application,
    small_run,
    unordered,
    withdrawn,
    write,
)
from tests.support.span_trees import run_of, span, trace

SINKS_OWN = ("_id", "tenant", "revision")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with FerretDB(tmp_path_factory.mktemp("ferretdb")) as running:
        yield running


@pytest.fixture
def collection(server):
    with pymongo.MongoClient(server.start().url) as client:
        yield client.tracellm[secrets.token_hex(6)]


@pytest.fixture
def url(server, collection):
    return f"{server.url}?collection={collection.name}"


def as_in_json(value):
    if isinstance(value, dict) and list(value) == ["json"]:
        return json.loads(value["json"])
    if isinstance(value, dict):
        return {name: as_in_json(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(as_in_json, value))
    return value.isoformat(timespec="milliseconds") + "Z" if isinstance(value, datetime) else value


def documents(collection):
    return as_in_json(list(collection.find()))


def oversized():
    """A trace whose document is beyond MongoDB's 16 MiB."""
    tools = [span("read", kind="TOOL", attributes={"output.value": "x " * 2**20})] * 9
    return trace(span("job", *tools))


def test_the_documents_equal_convert_and_have_the_specifications_dates_and_indexes(url, collection):
    assert write(url, corpus_runs()[:5], corpus_runs()) == []
    assert unordered(documents(collection), SINKS_OWN) == unordered(converted("tracellm"))
    one = collection.find_one()
    dates = one["created_at"], one["updated_at"], one["steps"][0]["timestamp"]
    assert set(map(type, dates)) == {datetime}
    indexes = {
        x["key"][0][0]: x.get("unique", False) for x in collection.index_information().values()
    }
    del indexes["_id"]
    plain = "created_at", "status", "model_name", "project_id", "environment"
    assert indexes == {"trace_id": True} | dict.fromkeys(plain, False)


def test_the_default_place_is_tracellms_own(server, collection):
    write(server.url, [small_run()])
    assert collection.database.client["tracellm"]["traces"].count_documents({}) == 1


def test_a_revision_replaces_the_document_and_an_older_one_changes_nothing(url, collection):
    first = small_run()
    second = revised(first)
    assert write(url, [first], [second], [first]) == []
    assert unordered(documents(collection), SINKS_OWN[:2]) == tracellm.rows(second)


def test_two_tenants_that_send_one_trace_each_have_a_document(url, collection):
    ours = small_run()
    theirs = replace(ours, caller=Caller("acme"))
    assert write(url, [ours, theirs], [revised(theirs)], [ours, theirs]) == []
    found = documents(collection)
    assert sorted((x["tenant"], x["revision"]) for x in found) == [("acme", 1), ("default", 0)]
    assert len({x["trace_id"] for x in found}) == 2


@pytest.mark.parametrize("value", [{"rows": [[1]]}, {"a.b": 1}, {"x": {"$ref": 1}}])
def test_a_value_that_the_server_rejects_is_kept_as_json_text(url, collection, value):
    attributes = {"input.value": '{"page": 1}', "output.value": json.dumps(value)}
    run = run_of(span("job", span("read", kind="TOOL", attributes=attributes)))
    assert write(url, [run]) == []
    (step,) = collection.find_one()["steps"]
    assert (step["input"], json.loads(step["output"]["json"])) == ({"page": 1}, value)


def test_a_document_that_the_server_rejects_is_refused_alone(url, collection):
    collection.create_index("latency", unique=True)
    runs = [small_run(at=(0, latency)) for latency in (100, 100, 200)]
    assert [run for run, reason in write(url, runs) if "unique index" in reason] == [runs[1]]
    assert len(documents(collection)) == 2


def test_a_failed_sign_in_is_an_outage_and_logs_no_password(url, caplog):
    caplog.set_level("DEBUG")
    with pytest.raises(Unavailable) as outage:
        write(url.replace("//", "//ann:hunter2@"), [small_run()])
    assert caplog.text and "hunter2" not in f"{outage.value} {caplog.text}"


@pytest.mark.parametrize("manner", ["exits", "forks"])
def test_an_application_writes_in_process(url, collection, manner):
    ids, _ = run_application(manner, sinks=[url])
    assert sorted(f"trc_{x['trace_id'][:8]}" for x in documents(collection)) == ids


def test_a_crash_of_the_server_loses_and_doubles_nothing(server, url, collection, tmp_path):
    feed_through_a_crash(tmp_path, server, url, oversized())
    # The collector's `updated_at` is when it stored the run.
    assert unordered(documents(collection), (*SINKS_OWN, "updated_at")) == unordered(
        converted("tracellm"), ["updated_at"]
    )


def test_a_withdrawn_run_is_deleted(url, collection):
    gone, kept = small_run(), small_run()
    write(url, [gone, kept], [withdrawn(gone)])
    assert [found["trace_id"] for found in documents(collection)] == [
        tracellm.rows(kept)[0]["trace_id"]
    ]
