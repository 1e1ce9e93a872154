"""The dashboard under a path prefix, behind real nginx, in real Chromium."""

import json

import pytest
from playwright.sync_api import expect

from otel_koji.times import now_ms
from tests.support.run_cases import asked
from tests.support.servers import Nginx


@pytest.mark.parametrize("directive", ["", "proxy_set_header Host $http_host;"])
def test_every_page_works_under_a_prefix_and_the_key_stays_under_it(
    tmp_path, page, collector, directive
):
    key, failed = collector.create_key(), []
    location = f"location /koji/ {{ proxy_pass {collector.url}/; {directive} }}"
    with Nginx(tmp_path / "nginx", location) as proxy:
        page.goto(f"{proxy.url}/koji#/runs")
        page.get_by_label("API key").fill(key)
        page.keyboard.press("Enter")
        expect(page.locator("main")).to_contain_text(f"ENDPOINT={proxy.url}/koji\n")
        assert page.url == f"{proxy.url}/koji/#/runs"
        assert [cookie["path"] for cookie in page.context.cookies()] == ["/koji/"]

        page.on("response", lambda answer: answer.ok or failed.append(answer.url))
        collector.send(asked("where is my parcel", start_ms=now_ms()), key)
        page.reload()
        page.get_by_text("where is my parcel").click()
        expect(page.locator("main")).to_contain_text("reply")
        for section in page.locator("#sections a").all():
            section.click()
            page.wait_for_load_state("networkidle")
            expect(page.locator("main h1")).to_be_visible()
        page.goto(f"{proxy.url}/koji/#/runs")
        address = page.locator("a[href*='format=jsonl']").evaluate("link => link.href")
        assert json.loads(page.request.get(address).text())["trace"]["status"] == "complete"
        assert failed == []

        page.get_by_role("button", name="Sign out").click()
        expect(page.get_by_label("API key")).to_be_visible()
        assert page.context.cookies() == []
