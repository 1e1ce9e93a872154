"""`serve --update-prices`, against a local server."""

import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.support.collectors import Collector, wait_for
from tests.support.span_trees import llm, trace


def table(input_mtok, dated=None):
    prices = [{"prices": {"input_mtok": input_mtok, "output_mtok": 0}}]
    if dated:
        prices.append(prices[0] | {"constraint": {"start_date": dated}})
    models = [
        {"id": id, "match": {"equals": id}, "prices": prices} for id in ("gpt-next", "gpt-4o")
    ]
    provider = {"id": "openai", "name": "OpenAI", "api_pattern": "https://api\\.openai\\.com"}
    return json.dumps([provider | {"model_match": {"starts_with": "gpt"}, "models": models}])


@pytest.fixture
def prices():
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body = server.body.encode()
            self.send_response(200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)
            server.asked += 1

        def log_message(self, *words):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.body, server.asked = table(1), 0
        server.url = f"http://127.0.0.1:{server.server_port}/prices"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def cost(collector, model="gpt-next"):
    spans = trace(llm(1_000_000, 0, model=model))
    collector.send(spans)
    return collector.get(f"/v1/traces/{spans[0].trace_id}?format=summary")["cost_usd"]


@pytest.mark.parametrize("workers", ["1", "2"])
def test_new_prices_apply_without_a_restart_and_a_broken_table_changes_nothing(
    tmp_path, prices, workers
):
    flags = "--update-prices", prices.url, "--update-prices-every", "100ms", "--workers", workers
    with Collector(tmp_path, *flags) as collector:
        wait_for(lambda: cost(collector) == 1)
        prices.body = table(3)
        wait_for(lambda: {cost(collector) for _ in range(4)} == {3})
        for prices.body in ("<html>", "[]"):
            asked = prices.asked
            wait_for(lambda asked=asked: prices.asked > asked + 3)
            assert cost(collector) == 3
        assert 1 in {row["cost_usd"] for row in collector.get("/v1/traces?limit=1000")["items"]}


def test_an_older_table_replaces_no_price_and_the_log_says_so(tmp_path, prices):
    prices.body = table(7, dated="2020-01-01")
    flags = "--update-prices", prices.url, "--update-prices-every", "100ms"
    with Collector(tmp_path, *flags) as collector:
        wait_for(lambda: cost(collector) == 7)
        assert cost(collector, "gpt-4o") == 2.5 and cost(collector, "claude-3-haiku-20240307")
        assert "the prices in use were kept" in collector.log
        prices.body = table(9, dated="2099-01-01")
        wait_for(lambda: cost(collector, "gpt-4o") == 9)
        prices.body, asked = table(7, dated="2098-01-01"), prices.asked
        wait_for(lambda: prices.asked > asked + 3)
        assert cost(collector, "gpt-4o") == 9


def test_prices_are_not_updated_unless_asked(collector):
    assert cost(collector) is None
