"""Totals behind otelcol's probabilistic sampler."""

import json
import random

import pytest
import urllib3

from tests.support.collectors import body_of
from tests.support.servers import HOST, Otelcol, free_port
from tests.support.span_trees import START_MS, llm, span, stage, trace

RUNS, USD_A_RUN = 2000, 0.15


@pytest.mark.parametrize("mode", ["proportional", "equalizing", "hash_seed"])
def test_the_estimates_are_near_what_was_sent(tmp_path, collector, mode):
    intake, rng = f"{HOST}:{free_port()}", random.Random(0)
    pipeline = {"receivers": ["otlp"], "processors": ["probabilistic_sampler"]}
    config = {
        "receivers": {"otlp": {"protocols": {"http": {"endpoint": intake}}}},
        "processors": {"probabilistic_sampler": {"sampling_percentage": 10, "mode": mode}},
        # With no queue, the answer to a request means that otel-koji has committed it.
        "exporters": {
            "otlp_http": {"endpoint": collector.url, "sending_queue": {"enabled": False}}
        },
        "service": {
            "pipelines": {"traces": pipeline | {"exporters": ["otlp_http"]}},
            "telemetry": {"metrics": {"level": "none"}},
        },
    }
    (tmp_path / "config.yaml").write_text(json.dumps(config))
    job = span("root", stage("extract", llm(10**6, 0)))
    spans = [
        one
        for number in range(RUNS)
        for one in trace(job, trace_id=rng.randbytes(16).hex(), start_ms=START_MS + 1000 * number)
    ]
    with Otelcol(tmp_path, tmp_path / "config.yaml"):
        headers, url = {"Content-Type": "application/x-protobuf"}, f"http://{intake}/v1/traces"
        sent = urllib3.request("POST", url, body=body_of(spans), headers=headers, timeout=60)
        assert sent.status == 200

    total = collector.get("/v1/stats")["total"]
    assert total["runs"] == pytest.approx(RUNS / 10, rel=0.2)
    assert total["cost_usd"] == pytest.approx(total["runs"] * USD_A_RUN)
    assert total["estimated_runs"] == pytest.approx(total["runs"] * 10, rel=0.002)
    assert total["estimated_cost_usd"] == pytest.approx(total["cost_usd"] * 10, rel=0.002)
