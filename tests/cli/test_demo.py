import os
import signal
import socket
import subprocess
from collections import Counter
from random import Random

import pytest
import urllib3

from otel_koji import core
from otel_koji.formats import koji
from otel_koji.settings import Settings
from otel_koji.times import now_ms
from otel_koji_collector import samples
from otel_koji_collector.cli.demo import port_if_free
from tests.support.collectors import COMMAND
from tests.support.envelopes import assert_valid
from tests.support.servers import wait_for


@pytest.fixture
def demo(tmp_path):
    process = subprocess.Popen(
        [COMMAND, "demo", "--port", "0"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        cwd=tmp_path,
    )
    with process:
        yield process
        process.kill()


def test_the_demo_serves_live_samples_with_a_regression_and_leaves_nothing(demo, tmp_path):
    url = demo.stdout.readline().strip()
    assert url.startswith("http://127.0.0.1:")

    def get(path, **fields):
        return urllib3.request("GET", url + path, fields=fields, timeout=60).json()

    assert get("/ui/context")["has_samples"]
    sides = {"agent_id": "sample-invoices", "by": "version", "before": "1.4.2", "after": "1.5.0"}
    found = [(m["stage"], m["metric"]) for m in get("/ui/compare", **sides)["findings"]]
    assert found == [("parse", "latency"), ("gap_fill", "tokens"), ("gap_fill", "cost")]
    sides |= {"agent_id": "sample-support", "before": "2.0.3", "after": "2.1.0"}
    findings = get("/ui/compare", **sides)["findings"]
    assert findings[0]["stage"] == "SELECT accounts"
    assert {c["kind"] for m in findings for c in m["causes"]} >= {"error", "cache", "prompt_tokens"}
    items = get("/v1/savings", agent_id="sample-shopper")["items"]
    kinds = ["cache_prefix_changes", "large_tool_result", "unused_tools"]
    assert [item["kind"] for item in items] == kinds
    assert items[0]["spot"]["what"] == "a timestamp"
    runs = get("/v1/stats")["total"]["runs"]
    wait_for(lambda: get("/v1/stats")["total"]["runs"] > runs, what="a new sample run")

    assert list(tmp_path.iterdir())
    demo.send_signal(signal.SIGINT)
    assert demo.wait(60) == 0
    assert "Traceback" not in demo.stderr.read()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGHUP])
def test_the_scratch_store_is_removed_when_the_demo_is_stopped_while_loading(demo, tmp_path, stop):
    assert "generating" in demo.stderr.readline()
    demo.send_signal(stop)
    demo.wait(60)
    assert not list(tmp_path.iterdir())


def test_a_port_in_use_gives_way_to_any_other():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert port_if_free(port) == 0
    assert port_if_free(port) == port


def test_sample_runs_are_labelled_valid_and_varied():
    settings, now = Settings(), now_ms()
    runs = [
        run
        for spans in samples.past_day(now, 200, Random(2))
        for run in core.derive(core.screen(spans, settings), settings)
    ]
    assert len(runs) == 200
    for run in runs:
        assert_valid(koji.rows(run)[0])
        assert run.agent_id.startswith("sample-")
        assert now - 86_400_000 <= run.start_ms < run.end_ms <= now
    assert {run.status for run in runs} == {"complete", "failed"}
    assert any(run.pii for run in runs)
    assert {name for run in runs for name in run.totals.unpriced_models} == {"sample-critic-8b"}
    assert max(run.totals.llm_calls for run in runs) > 40
    assert 0 < sum(bool(run.doubts) for run in runs) < 20
    assert max(Counter(run.session_id for run in runs if run.session_id).values()) > 1
    assert all(run.user_id and run.labels["customer"] for run in runs)
