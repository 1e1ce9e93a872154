"""The webhook, and those answers to OTLP log records that otelcol never gives."""

import base64
import json

import pytest
from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import (
    ExportLogsServiceRequest,
    ExportLogsServiceResponse,
)

from otel_koji.errors import Unavailable
from otel_koji.formats import FORMATS
from tests.support.collectors import Collector, cli, cli_rows
from tests.support.receivers import Receiver
from tests.support.servers import wait_for
from tests.support.sink_cases import (
    converted,
    corpus_runs,
    revised,
    run_application,
    small_run,
    small_trace,
    unordered,
    write,
)


@pytest.fixture
def receiver():
    with Receiver() as running:
        yield running


def rows(receiver):
    return [json.loads(posted.body) for posted in receiver.taken]


def keys(receiver):
    return [posted.headers["idempotency-key"] for posted in receiver.taken]


def refuse_poison(posted):
    return (422, b"no poison") if b"poison" in posted.body else (200, b"")


@pytest.mark.parametrize("shape", FORMATS)
def test_a_webhook_gets_the_rows_of_convert_each_under_its_own_key(receiver, shape):
    write(f"{receiver.url}/hook?format={shape}", corpus_runs())
    assert unordered(rows(receiver)) == unordered(converted(shape))
    assert len(set(keys(receiver))) == len(receiver.taken)


def test_only_a_repeat_has_the_same_idempotency_key(receiver):
    run = small_run()
    foreign = revised(run)
    foreign.caller = small_run(tenant="é\r\nx: y").caller
    write(receiver.url, [run, run, revised(run), foreign])
    assert keys(receiver)[0] == keys(receiver)[1] and len(set(keys(receiver))) == 3
    assert [(p.headers["koji-tenant"], p.headers["koji-revision"]) for p in receiver.taken[1:]] == [
        ("default", "0"),
        ("default", "1"),
        ("%C3%A9%0D%0Ax%3A%20y", "1"),
    ]


def test_the_receivers_own_options_and_credentials_arrive_as_written(receiver):
    address = receiver.url.replace("//", "//ann:p%40ss@")
    write(f"{address}/a?sig=x%2Fy+z&format=summary&key=k&header=X-Team:a%20b", [small_run()])
    ((path, headers, _),) = receiver.taken
    assert (path, headers["x-team"]) == ("/a?sig=x%2Fy+z&key=k", "a b")
    assert headers["authorization"] == "Basic " + base64.b64encode(b"ann:p@ss").decode()


def test_a_refused_row_neither_blocks_nor_repeats_the_rest(receiver):
    receiver.answer = refuse_poison
    runs = [small_run(), small_run(summary={"poison": 1}), small_run()]
    assert write(receiver.url, runs) == [(runs[1], "HTTP 422 no poison")]
    assert len(receiver.seen) == 3


@pytest.mark.parametrize("status", [307, 401, 404, 429, 500])
def test_any_other_answer_is_an_outage_and_no_redirect_is_followed(receiver, status):
    receiver.answer = lambda posted: (status, f"{posted.path} {posted.headers}".encode())
    with pytest.raises(Unavailable, match=f"HTTP {status}") as outage:
        write(f"{receiver.url}/?code=hunter2hunter2", [small_run()])
    assert len(receiver.seen) == 1
    assert "hunter2" not in str(outage.value)


def test_the_collector_outlasts_an_outage_and_sets_a_refused_row_aside(receiver, tmp_path):
    receiver.answer = refuse_poison
    traces = [small_trace(summary={"poison": 1} if n == 5 else None) for n in range(12)]
    url = f"{receiver.url}/hooks/hunter2hunter2hunter2?code=hunter2hunter2"
    with Collector(tmp_path, "--sink", url) as collector:
        for number, spans in enumerate(traces):
            if number == 3:
                wait_for(lambda: receiver.taken)
                receiver.stop()
            collector.send(spans)
        wait_for(lambda: collector.metric("delivery_errors_total"))
        receiver.start()
        wait_for(lambda: len(set(keys(receiver))) == 11 and collector.metric("refused_total") == 1)
        metrics = collector.request("GET", "/metrics").data.decode()
        collector.stop()
    (aside,) = cli_rows("sql", "--db", collector.db, "--json", "SELECT * FROM set_aside")
    assert aside["trace_id"] == traces[5][0].trace_id
    assert "hunter2" not in collector.log + metrics + str(aside)


def test_export_sends_a_stores_runs_to_any_sink_and_reports_refusals(receiver, collector):
    receiver.answer = refuse_poison
    run = small_run()
    for spans in (run.spans, revised(run).spans, small_trace(summary={"poison": 1})):
        collector.send(spans)
    collector.stop()
    done = cli("export", "--db", collector.db, "--to", receiver.url, status=1)
    assert "wrote 1 runs" in done.stderr and "no poison" in done.stderr
    assert [(row["otel_trace_id"], row["revision"]) for row in rows(receiver)] == [
        (run.otel_trace_id, 1)
    ]
    assert "--to" in cli("export", "--to", receiver.url, "--csv", status=2).stderr


@pytest.mark.parametrize("manner", ["exits", "forks"])
def test_an_application_posts_in_process_and_its_debug_log_has_no_token(receiver, manner):
    url = f"{receiver.url}/hooks/hunter2hunter2hunter2?code=hunter2%2Fhunter2"
    ids, log = run_application(manner, sinks=[url])
    assert sorted(row["trace"]["trace_id"] for row in rows(receiver)) == ids
    assert "POST /hooks/" in log and "hunter2" not in log


def test_a_partial_success_is_not_sent_again_and_its_runs_are_set_aside(receiver):
    partial = {"rejected_log_records": 1, "error_message": "too old"}
    reply = ExportLogsServiceResponse(partial_success=partial).SerializeToString()
    receiver.answer = lambda posted: (200, reply)
    runs = [small_run(), small_run()]
    refused = write(f"otlp+{receiver.url}", runs)
    assert [run for run, reason in refused if "too old" in reason] == runs
    assert [posted.path for posted in receiver.seen] == ["/v1/logs"]


def test_log_requests_stay_under_the_limit_of_a_grpc_server(receiver):
    write(f"otlp+{receiver.url}", [small_run(summary={"text": "x " * 750_000}) for _ in range(3)])
    requests = [ExportLogsServiceRequest.FromString(posted.body) for posted in receiver.taken]
    assert [len(request.resource_logs) for request in requests] == [2, 1]
