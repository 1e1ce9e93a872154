"""The SDK, otelcol, otel-koji and Jaeger, all real, with the shipped configurations."""

import json
import os
import subprocess
import sys

import pytest
import urllib3

from otel_koji.spans import otlp_json
from tests.support.collectors import Collector, body_of
from tests.support.crashes import Senders, audit
from tests.support.servers import CONFIGS, PEERS, Jaeger, Otelcol, free_port, require, wait_for
from tests.support.span_trees import llm, span, stage, trace

APPLICATION = """
import importlib, json, sys
from opentelemetry import trace
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
import otel_koji

module = importlib.import_module(f"opentelemetry.exporter.otlp.proto.{sys.argv[1]}.trace_exporter")
provider = TracerProvider(resource=Resource.create({"service.name": "invoices"}))
provider.add_span_processor(BatchSpanProcessor(module.OTLPSpanExporter()))
trace.set_tracer_provider(provider)
with otel_koji.pipeline("invoice") as run:
    with run.stage("ingress"):
        pass
    with run.stage("extract"), otel_koji.llm_span(model="gpt-4o-mini") as call:
        call.set_usage(prompt_tokens=3240, completion_tokens=240)
print(json.dumps(run.envelope()))
"""
COALEX = """
import sys, coalex
from coalex.ext import tool_span
coalex.register(endpoint=sys.argv[1], api_key=sys.argv[2], service_name="coalex-app")
with coalex.coalex_context(agent_id="support-bot", request_id="req-123"):
    tool_span(name="lookup")(lambda: "found")()
"""


def python(program, *arguments, **env):
    command = [sys.executable, "-c", program, *arguments]
    done = subprocess.run(
        command, env=os.environ | env, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def run_application(protocol, endpoint, **env):
    return json.loads(python(APPLICATION, protocol, OTEL_EXPORTER_OTLP_ENDPOINT=endpoint, **env))


def fetch(url, **fields):
    response = urllib3.request("GET", url, fields=fields or None, retries=False)
    return response.json() if response.status == 200 else None


def jaeger_spans(query_url, trace_id):
    reply = fetch(f"{query_url}/api/v3/traces/{trace_id}")
    return otlp_json.read_request(reply["result"]).spans if reply else []


def addresses(*names):
    return {name: f"127.0.0.1:{free_port()}" for name in names}


def test_the_one_command_chain_stores_the_envelope_and_jaeger_finds_the_tree_by_its_id(tmp_path):
    for peer in ("otelcol", "jaeger"):
        require(PEERS / peer)
    env = addresses("OTELCOL_GRPC", "OTELCOL_HTTP", "OTEL_KOJI_GRPC", "OTEL_KOJI_HTTP")
    env |= addresses(
        "JAEGER_OTLP_GRPC", "JAEGER_OTLP_HTTP", "JAEGER_QUERY_HTTP", "JAEGER_QUERY_GRPC"
    )
    command = [sys.executable, CONFIGS / "chain.py", tmp_path]
    with subprocess.Popen(
        command, env=os.environ | env, stdout=subprocess.PIPE, text=True
    ) as chain:
        try:
            assert env["OTELCOL_GRPC"] in chain.stdout.readline()
            envelope = run_application("grpc", f"http://{env['OTELCOL_GRPC']}")
            url = f"http://{env['OTEL_KOJI_HTTP']}/v1/traces/{envelope['trace_id']}"
            jaeger = f"http://{env['JAEGER_QUERY_HTTP']}"
            wait_for(lambda: fetch(url))
            line = fetch(url)
            wait_for(lambda: len(jaeger_spans(jaeger, line["otel_trace_id"])) == 4)
            spans = jaeger_spans(jaeger, line["otel_trace_id"])
            found = [
                fetch(
                    f"{jaeger}/api/traces",
                    service="invoices",
                    tags=json.dumps({"koji.trace_id": id}),
                )
                for id in (envelope["trace_id"], "trc_00000000")
            ]
        finally:
            chain.terminate()
    assert chain.returncode == 0

    assert line["trace"] == envelope
    assert envelope["stages"][1]["summary_json"]["cost_usd"] == pytest.approx(0.00063)
    names = {span.span_id: span.name for span in spans}
    assert {span.name: names.get(span.parent_id) for span in spans} == {
        "invoice": None,
        "ingress": "invoice",
        "extract": "invoice",
        "llm": "extract",
    }
    assert [[t["traceID"] for t in reply["data"]] for reply in found] == [
        [line["otel_trace_id"]],
        [],
    ]


def test_beside_jaeger_both_get_the_spans_even_if_otel_koji_was_down(tmp_path):
    env = addresses("OTELCOL_GRPC", "OTELCOL_HTTP")
    with Jaeger(tmp_path / "jaeger") as jaeger, Collector(tmp_path / "koji") as collector:
        key = collector.create_key("acme")
        env |= {"OTEL_KOJI_GRPC": collector.grpc, "OTEL_KOJI_API_KEY": key}
        env |= {"JAEGER_OTLP_GRPC": jaeger.otlp_grpc}
        with Otelcol(tmp_path / "otelcol", CONFIGS / "beside-jaeger.yaml", env):
            collector.kill()
            envelope = run_application("http", f"http://{env['OTELCOL_HTTP']}")
            collector.start()
            wait_for(lambda: collector.get("/v1/traces", key)["items"], 60)
            line = collector.get(f"/v1/traces/{envelope['trace_id']}", key)
            assert line["trace"] == envelope
            wait_for(lambda: len(jaeger_spans(jaeger.query_url, line["otel_trace_id"])) == 4)


def test_otelcols_exporters_are_understood_in_each_compression_and_encoding(tmp_path, collector):
    ways = [
        ("otlp_grpc", collector.grpc, {"compression": c, "tls": {"insecure": True}})
        for c in ("gzip", "zstd", "none")
    ]
    ways += [
        ("otlp_http", collector.url, {"compression": c, "encoding": e})
        for c in ("gzip", "zstd")
        for e in ("proto", "json")
    ]
    exporters = {f"{kind}/{n}": {"endpoint": at, **more} for n, (kind, at, more) in enumerate(ways)}
    intake = f"127.0.0.1:{free_port()}"
    config = {
        "receivers": {"otlp": {"protocols": {"http": {"endpoint": intake}}}},
        "exporters": exporters,
        "service": {
            "pipelines": {"traces": {"receivers": ["otlp"], "exporters": list(exporters)}},
            "telemetry": {"metrics": {"level": "none"}},
        },
    }
    (tmp_path / "config.yaml").write_text(json.dumps(config))
    with Otelcol(tmp_path, tmp_path / "config.yaml") as otelcol:
        body = body_of(trace(span("root", stage("extract", llm()))))
        headers = {"Content-Type": "application/x-protobuf"}
        urllib3.request("POST", f"http://{intake}/v1/traces", body=body, headers=headers)
        wait_for(
            lambda: collector.metric("spans_duplicate_total") == 3 * (len(ways) - 1),
            10,
            otelcol.log_path,
        )
    assert collector.metric("spans_stored_total") == 3


@pytest.mark.parametrize("protocol", ["grpc", "http"])
def test_pythons_stock_exporters_work_unmodified(collector, protocol):
    key = collector.create_key()
    envelope = run_application(
        protocol,
        f"http://{collector.grpc}" if protocol == "grpc" else collector.url,
        OTEL_EXPORTER_OTLP_HEADERS=f"x-api-key={key}",
        OTEL_EXPORTER_OTLP_COMPRESSION="gzip",
    )
    assert collector.get(f"/v1/traces/{envelope['trace_id']}", key)["trace"] == envelope


def test_nodes_json_exporter_works_unmodified(collector):
    command = [
        require("node"),
        require(PEERS / "node") / "send-trace.js",
        f"{collector.url}/v1/traces",
    ]
    trace_id = subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    row = collector.get(f"/v1/traces/{trace_id}", format="summary")
    assert (row["agent_id"], row["prompt_tokens"], row["completion_tokens"]) == ("node-app", 12, 5)


def test_the_coalex_sdk_works_unmodified(collector):
    key = collector.create_key()
    python(COALEX, collector.url, key)
    (row,) = collector.get("/v1/traces", key)["items"]
    assert (row["agent_id"], row["request_id"], row["span_count"]) == ("support-bot", "req-123", 2)


@pytest.mark.parametrize("protocol", ["grpc", "http"])
def test_jaeger_and_the_collector_restarted_midway_lose_no_span(tmp_path, protocol):
    with Jaeger(tmp_path / "jaeger") as jaeger:
        target = f"grpc://{jaeger.otlp_grpc}" if protocol == "grpc" else jaeger.otlp_http
        with Collector(tmp_path / "koji", "--forward", target) as collector:
            with Senders(collector, seed=3, pause=0.3) as senders:
                for step in (jaeger.stop, collector.kill, collector.start, jaeger.start):
                    if collector.process.poll() is None:
                        senders.wait_for_more()
                    step()
            missing = set(audit(collector.db, senders.acknowledged))

            def arrived():
                for trace_id in {trace_id for trace_id, _ in missing}:
                    found = jaeger_spans(jaeger.query_url, trace_id)
                    missing.difference_update((trace_id, span.span_id) for span in found)
                return not missing

            wait_for(arrived, 120)
