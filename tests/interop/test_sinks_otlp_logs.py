import json
from typing import NamedTuple

import pytest

from tests.interop.sink_outages import feed_through_a_crash
from tests.support import servers
from tests.support.servers import HOST, free_port
from tests.support.sink_cases import (
    converted,
    corpus_runs,
    corpus_spans,
    run_application,
    small_run,
    small_trace,
    unordered,
    write,
)


class Record(NamedTuple):
    row: dict
    fields: dict
    attributes: dict
    resource: dict


class Otelcol(servers.Otelcol):
    """otelcol, writing the log records that it receives to a file."""

    def __init__(self, folder):
        self.grpc, self.http = f"{HOST}:{free_port()}", f"{HOST}:{free_port()}"
        protocols = {"grpc": {"endpoint": self.grpc}, "http": {"endpoint": self.http}}
        # With a flush interval, a crash would lose records that it had acknowledged.
        file = {"path": "logs.jsonl", "rotation": {"max_megabytes": 100}}
        service = {
            "pipelines": {"logs": {"receivers": ["otlp"], "exporters": ["file"]}},
            "telemetry": {"metrics": {"level": "none"}},
        }
        config = {"receivers": {"otlp": {"protocols": protocols}}, "exporters": {"file": file}}
        (folder / "logs.yaml").write_text(json.dumps(config | {"service": service}))
        super().__init__(folder, folder / "logs.yaml")

    def records(self):
        self.stop()
        requests = map(json.loads, (self.folder / "logs.jsonl").read_bytes().splitlines())
        return [
            Record(json.loads(x["body"]["stringValue"]), x, values(x), values(group["resource"]))
            for request in requests
            for group in request["resourceLogs"]
            for scope in group["scopeLogs"]
            for x in scope["logRecords"]
        ]


def values(holder):
    return {x["key"]: next(iter(x["value"].values())) for x in holder["attributes"]}


@pytest.fixture
def otelcol(tmp_path):
    with Otelcol(tmp_path) as running:
        yield running


@pytest.mark.parametrize(("protocol", "shape"), [("grpc", "koji"), ("http", "summary")])
def test_the_records_equal_convert_and_link_to_their_traces(otelcol, protocol, shape):
    url = f"otlp+{protocol}://{getattr(otelcol, protocol)}?format={shape}"
    assert write(url, corpus_runs()) == []
    records = otelcol.records()
    assert unordered(record.row for record in records) == unordered(converted(shape))
    for run, record in zip(corpus_runs(), records, strict=True):
        root = run.spans[0]
        assert (record.fields["traceId"], record.fields["spanId"]) == (root.trace_id, root.span_id)
        assert record.fields["severityText"] == ("ERROR" if run.status == "failed" else "INFO")
        assert record.resource["service.name"] == root.origin.resource["service.name"]


def test_stage_rows_equal_convert_and_link_to_their_own_spans(otelcol):
    run = small_run(tenant="acme", resource={"koji.tenant": "another"})
    write(f"otlp+grpc://{otelcol.grpc}?format=stages", [*corpus_runs(), run])
    *records, last = otelcol.records()
    assert unordered((r.row for r in records), ["otel_trace_id", "trace_status"]) == unordered(
        stage | {"trace_id": line["trace"]["trace_id"]}
        for line in converted()
        for stage in line["trace"]["stages"]
    )
    known = {(span.trace_id, span.span_id) for span in corpus_spans()}
    assert {(r.fields["traceId"], r.fields["spanId"]) for r in records} <= known
    assert len({r.attributes["log.record.uid"] for r in records}) == len(records)
    assert (last.fields["spanId"], last.resource["koji.tenant"]) == (run.spans[1].span_id, "acme")


@pytest.mark.parametrize("protocol", ["grpc", "http"])
@pytest.mark.parametrize("manner", ["exits", "forks"])
def test_an_application_sends_in_process(otelcol, protocol, manner):
    ids, _ = run_application(manner, sinks=[f"otlp+{protocol}://{getattr(otelcol, protocol)}"])
    assert sorted(record.attributes["koji.trace_id"] for record in otelcol.records()) == ids


def test_a_crash_of_otelcol_loses_nothing(otelcol, tmp_path):
    url = f"otlp+grpc://{otelcol.grpc}?header=Authorization:Bearer%20hunter2"
    poison = small_trace(summary={"text": "x " * 2_200_000})
    log = feed_through_a_crash(tmp_path, otelcol, url, poison)
    once = {record.attributes["log.record.uid"]: record.row for record in otelcol.records()}
    assert unordered(once.values()) == unordered(converted())
    assert "hunter2" not in log
