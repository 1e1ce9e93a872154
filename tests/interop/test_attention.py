"""In real Chromium: the overview opens with what changed, which leads to a comparison."""

import re

import pytest
from playwright.sync_api import expect

from otel_koji.store import open_store
from tests.changes.shop import fill, shop, spans_of
from tests.comparison.test_like_for_like import service, where
from tests.interop import browsers
from tests.support.collectors import Collector
from tests.support.jobs import jobs

MARKUP = '<b class="planted">x</b>'


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("attention")

    def released(run):
        run["version"] = "2"
        where(lambda run: run["region"] == "eu-west-1", slow=6, region=MARKUP)(run)

    before = service(1, heavy=0.1, change=where(lambda run: run["number"] == 7, wordy=500))
    traces = before + service(2, heavy=0.6, change=released)
    with open_store(str(folder / "koji.db")) as store:
        fill(store, spans_of(shop()) + jobs(3, service="rare"))
        fill(store, [span for spans in traces for span in spans])
    with Collector(folder) as collector:
        yield collector


@pytest.fixture
def page(browser):
    with browsers.watched_page(browser) as opened:
        yield opened


def test_a_change_comes_first_and_leads_to_its_comparison(page, served):
    page.goto(f"{served.url}/#/overview")
    change = page.get_by_role("region", name="Recent changes").get_by_role("link")
    expect(change).to_contain_text(re.compile("answermore expensive.*longer prompts.*shop 2.0"))
    assert change.bounding_box()["y"] < page.locator(".tiles").bounding_box()["y"]
    change.click()
    expect(page.locator(".finding", has_text="more expensive")).to_contain_text("longer prompts")


def test_charts_mark_a_change_and_a_version_and_each_mark_leads_to_a_comparison(page, served):
    for chart, mark, by in (
        ("Cost", "more expensive", "time"),
        ("Volume", "version 2.0", "version"),
    ):
        page.goto(f"{served.url}/#/overview?agent_id=shop")
        region = page.get_by_role("region", name=chart, exact=True)
        region.get_by_role("link", name=re.compile(mark)).click()
        expect(page).to_have_url(re.compile(f"#/compare.*by={by}"))
        expect(page.locator(".finding", has_text="more expensive")).to_contain_text("answer")


def test_with_nothing_to_say_the_overview_says_so_in_one_line(page, served):
    page.goto(f"{served.url}/#/overview?agent_id=rare")
    panel = page.get_by_role("region", name="Recent changes")
    expect(panel).to_have_text("Too few runs to look for changes.")


def test_the_compare_page_shows_for_whom_the_mix_and_a_runaway_run(page, served):
    page.goto(f"{served.url}/#/compare?agent_id=app&by=version&before=1&after=2")
    expect(page.locator(".finding.worse")).to_contain_text(f"Only where cloud.region is {MARKUP}")
    expect(page.locator(".finding.mix").first).to_contain_text("more runs of POST /report")
    expect(page.locator(".notice", has_text="One runaway run before")).to_be_visible()
    expect(page.locator(".planted")).to_have_count(0)
