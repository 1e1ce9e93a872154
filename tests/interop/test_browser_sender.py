"""A real browser sends spans from another origin."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

from tests.interop.browsers import chromium
from tests.support.collectors import Collector, body_of
from tests.support.servers import HOST, wait_for
from tests.support.span_trees import llm, trace

FETCH = """([url, key, bytes]) => fetch(url, {
    method: bytes ? "POST" : "GET",
    headers: {"X-API-Key": key, "Content-Type": "application/x-protobuf"},
    body: bytes && new Uint8Array(bytes),
}).then(answer => answer.status, () => "blocked")"""
BEACON = """([url, bytes]) => navigator.sendBeacon(
    url, new Blob([new Uint8Array(bytes)], {type: "application/x-protobuf"}))"""


def test_only_a_page_of_the_allowed_origin_can_send_and_it_can_read_nothing(tmp_path):
    def spans():
        return list(body_of(trace(llm())))

    (tmp_path / "index.html").write_text("<title>shop</title>")
    site = ThreadingHTTPServer((HOST, 0), partial(SimpleHTTPRequestHandler, directory=tmp_path))
    threading.Thread(target=site.serve_forever, daemon=True).start()
    allowed, other = (f"http://{host}:{site.server_port}" for host in ("localhost", HOST))
    with site, Collector(tmp_path, "--cors-origin", allowed) as collector, chromium() as browser:
        url, page = f"{collector.url}/v1/traces", browser.new_page()
        page.goto(allowed)
        assert page.evaluate(BEACON, [url, spans()])
        wait_for(lambda: collector.get("/v1/traces")["items"])

        key = collector.create_key()
        assert page.evaluate(FETCH, [url, key, spans()]) == 200
        assert page.evaluate(FETCH, [url, "wrong", spans()]) == 401
        assert page.evaluate(FETCH, [url, key, None]) == "blocked"
        page.goto(other)
        assert page.evaluate(FETCH, [url, key, spans()]) == "blocked"
        assert len(collector.get("/v1/traces", key)["items"]) == 2
        site.shutdown()
