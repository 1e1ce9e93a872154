"""The Savings page, and a run's prompts, in real headless Chromium."""

import pytest
from playwright.sync_api import expect

from otel_koji.times import now_ms
from tests.savings.test_reports import opening_with
from tests.savings.traffic import Traffic
from tests.support.collectors import Collector
from tests.support.corpus_cases import INPUTS
from tests.support.wasteful_apps import GPT, App

MARKUP = '<b class="planted">n{}</b>'


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    began = now_ms() - 3_600_000
    with Collector(tmp_path_factory.mktemp("savings")) as collector:
        app = App(GPT, 6, "read search", stamp="call", read_size=12_000)
        collector.send(Traffic(start_ms=began).run(app).spans)
        collector.send(opening_with(MARKUP, service="marked-up", start_ms=began))
        collector.send(Traffic(service="sound", start_ms=began).run(App(runs=3)).spans)
        yield collector


def test_the_overview_leads_to_an_item_and_its_example_shows_the_spot(page, served):
    page.goto(f"{served.url}/#/overview?agent_id=shop")
    expect(page.get_by_label("Largest saving")).to_contain_text("A timestamp in the system prompt")
    page.get_by_role("link", name="All savings").click()
    expect(page.locator(".saving .badge")).to_have_text(["Prefix changes", "Large tool result"])
    expect(page.get_by_label("Where the money came from")).to_contain_text("results of read")
    expect(page.get_by_label("Cache hit rate")).to_contain_text("chat · gpt-4.10%")

    page.locator(".example-runs a").first.click()
    prompts = page.get_by_label("What each prompt was made of")
    expect(prompts.locator(".prompts button.missed")).to_have_count(3)
    expect(prompts).to_contain_text("missed the cache. The prefix changed: a timestamp")
    expect(prompts.locator("ins")).to_contain_text("T")
    assert prompts.locator("ins").inner_text() != prompts.locator("del").inner_text()


def test_quoted_prompts_stay_text(page, served):
    page.goto(f"{served.url}/#/savings?agent_id=marked-up")
    expect(page.locator(".spot")).to_contain_text('<b class="planted">n')
    assert page.locator(".planted").count() == 0


def test_sound_traffic_is_told_that_there_is_nothing_to_cut(page, served):
    page.goto(f"{served.url}/#/savings?agent_id=sound")
    expect(page.get_by_role("heading", name="Nothing to cut")).to_be_visible()


def test_a_run_leads_to_the_runs_that_it_links_to(page, served):
    served.send((INPUTS / "runs" / "batch-with-links.json").read_bytes())
    runs = served.get("/v1/traces", agent_id="support-bot")["items"]
    (batch,) = (run for run in runs if run["name"] == "process batch")
    page.goto(f"{served.url}/#/runs/{batch['run_id']}")
    page.get_by_label("Related runs").get_by_role("link", name="enqueue").first.click()
    expect(page.get_by_label("Related runs")).to_contain_text("It links to this run")
