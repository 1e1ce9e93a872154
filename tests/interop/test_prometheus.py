"""A real Prometheus scrapes two collectors, and promtool tests the shipped rules."""

import json
import subprocess

import pytest
import urllib3

from tests.support import corpus_cases as corpus
from tests.support.collectors import Collector
from tests.support.jobs import jobs
from tests.support.servers import HOST, ROOT, _Server, free_port, require, wait_for

RULES = ROOT / "collector" / "prometheus"


class Prometheus(_Server):
    ready_line = "Server is ready to receive web requests"

    def __init__(self, folder, key, *collectors):
        super().__init__(folder)
        self.address = f"{HOST}:{free_port()}"
        targets = [{"targets": [each.url.partition("://")[2] for each in collectors]}]
        job = {"job_name": "koji", "authorization": {"credentials": key}, "static_configs": targets}
        config = {
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": [str(RULES / "rules.yaml")],
            "scrape_configs": [job],
        }
        (self.folder / "config.yaml").write_text(json.dumps(config))
        self.command = [
            require("prometheus"),
            "--config.file=config.yaml",
            "--storage.tsdb.path=data",
            f"--web.listen-address={self.address}",
        ]

    def sums(self, metric, by="job"):
        fields = {"query": f"sum by ({by}) ({metric})"}
        answer = urllib3.request("GET", f"http://{self.address}/api/v1/query", fields=fields).json()
        return {row["metric"].get(by): float(row["value"][1]) for row in answer["data"]["result"]}


def test_promtool_passes_the_rules_and_their_tests():
    for words in (("check", "rules", "rules.yaml"), ("test", "rules", "rules.test.yaml")):
        subprocess.run([require("promtool"), *words], cwd=RULES, check=True, timeout=120)


def test_the_sums_in_prometheus_equal_the_statistics(db, tmp_path):
    with Collector(tmp_path / "a", db=db) as one, Collector(tmp_path / "b", db=db) as two:
        key = one.create_key("ours")
        one.send(jobs(3, service="secret"), one.create_key("theirs"))
        cases = ("langchain_plus_openai_split_traces", "langgraph_loop", "oi_openai_error")
        for case in cases:
            for path in corpus.bodies(case):
                one.send(path.read_bytes(), key)
                two.send(path.read_bytes(), key)
        two.send(
            jobs(4, error="no", service='a "quoted"\\ agent') + jobs(2, model="mine") + jobs(1), key
        )

        with Prometheus(tmp_path / "prometheus", key, one, two) as prometheus:

            def assert_equal(collector):
                def stats(by, name, figure):
                    items = collector.get("/v1/stats", key, by=by)["items"]
                    return {item[name]: item[figure] for item in items if item[figure]}

                def sums(metric, by):
                    return {
                        k: v for k, v in prometheus.sums(f"otel_koji_{metric}", by).items() if v
                    }

                runs = "run_duration_seconds_count"
                wait_for(lambda: sums(runs, "agent") == stats("agent", "agent_id", "runs"), 60)
                assert sums("run_failures_total", "agent") == stats("agent", "agent_id", "errors")
                for metric, figure in (
                    ("duration_seconds_count", "count"),
                    ("failures_total", "errors"),
                ):
                    assert sums(f"stage_{metric}", "stage") == stats("stage", "stage_name", figure)
                for by, name in (("agent", "agent_id"), ("model", "model")):
                    assert sums("cost_usd_total", by) == pytest.approx(stats(by, name, "cost_usd"))
                    assert sums('tokens_total{type!="embedding"}', by) == stats(
                        by, name, "total_tokens"
                    )

            assert_equal(one)
            text = (
                one.request("GET", "/metrics", key).data + two.request("GET", "/metrics", key).data
            )
            assert b"secret" not in text
            (reporter,) = prometheus.sums("otel_koji_cost_usd_total", "instance")
            leaving, staying = (one, two) if one.url.endswith(reporter) else (two, one)
            lint = [require("promtool"), "check", "metrics"]
            subprocess.run(lint, input=leaving.request("GET", "/metrics", key).data, check=True)

            leaving.send(jobs(20, usd=1), key)
            wait_for(lambda: "KojiSpendHigh" in prometheus.sums("ALERTS", "alertname"))
            leaving.kill()
            staying.send(jobs(1), key)
            assert_equal(staying)
