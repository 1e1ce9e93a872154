"""A run's page and the Compare page of a real collector, in real headless Chromium."""

import json
import re

import pytest
from playwright.sync_api import expect

from otel_koji import attributes as koji
from otel_koji.spans.record import Event
from otel_koji.times import now_ms
from tests.comparison import planting
from tests.support.collectors import Collector
from tests.support.servers import wait_for
from tests.support.span_trees import llm, span, stage, trace

USUAL = planting.Plant(stalls=0, timeouts=0, refusals=0, repairs=0)
MARKUP = '<b class="planted">bold</b>'


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """Two versions of `shop`. The second has longer prompts, and twice a slow query."""
    with Collector(tmp_path_factory.mktemp("runs")) as collector:
        for seed, count, plant, version in (
            (1, 20, USUAL, "1"),
            (2, 18, USUAL.but(prompt=12_000), "2"),
            (3, 2, USUAL.but(prompt=12_000, query_ms=9000), "2"),
        ):
            options = {"resource": {"service.version": version}, "start_ms": now_ms() - 60_000}
            collector.send(planting.spans(seed, count, plant, service="shop", **options))
        wait_for(lambda: collector.get("/v1/stats")["total"]["runs"] == 40)
        yield collector


@pytest.fixture
def open_run(page, served):
    def show(top, *, with_root=True):
        served.send(spans := trace(top, start_ms=now_ms() - 60_000)[not with_root :])
        wait_for(lambda: served.get("/v1/traces", id=spans[0].trace_id)["items"])
        page.goto(f"{served.url}/#/runs/{spans[0].trace_id}")
        expect(page.locator(".waterfall")).to_be_visible()

    return show


def row(page, name):
    return page.locator("button.row", has_text=name).first


def drawn(row, selector, total):
    track = row.locator(".track").bounding_box()
    boxes = [part.bounding_box() for part in row.locator(selector).all()]
    edges = (x for box in boxes for x in (box["x"], box["x"] + box["width"]))
    return [total * (x - track["x"]) / track["width"] for x in edges]


def test_the_waterfall_covers_the_whole_run_and_marks_the_critical_path(page, open_run):
    query = span("SELECT orders", at=(0, 5000), attributes=planting.QUERY)
    steps = (
        stage("audit", at=(7000, 8000)),
        stage("reply", llm(at=(7000, 10_000)), at=(7000, 10_000)),
    )
    open_run(span("POST /ask", query, *steps, at=(0, 10_000)))
    for name, interval in {"SELECT orders": [0, 5000], "(untraced)": [5000, 7000]}.items():
        for part in (".bar", ".critical"):
            assert drawn(row(page, name), part, 10_000) == pytest.approx(interval, abs=50)
    expect(row(page, "audit").locator(".critical")).to_have_count(0)
    expect(page.locator(".tile").first).to_contain_text("10.0 smost in SELECT orders")
    places = page.get_by_label("Where the time went").locator("li")
    expect(places).to_contain_text(["SELECT orders5.00 s · 50%", "reply3.00 s", "(untraced)2.00 s"])
    expect(places.first.get_by_role("link")).to_have_attribute(
        "href", "#/stage?name=SELECT+orders&agent_id=app"
    )


@pytest.mark.parametrize("is_marked", [False, True])
def test_forty_turns_fold_into_their_steps_and_open_on_request(page, open_run, is_marked):
    steps = [stage("solve", *planting.turns(40), at=(0, 4000))] if is_marked else planting.turns(40)
    open_run(span("agent", *steps, kind="AGENT", at=(0, 4000)))
    folds = page.locator(".row.group", has_text="\u00d740")
    expect(folds).to_contain_text(["2.80 s430,800", "search {n}"])
    assert page.locator("button.row").count() < 6
    folds.last.click()
    expect(row(page, "search 39")).to_be_visible()
    growth = page.get_by_label("What each prompt was made of")
    expect(growth).to_contain_text("1,000 to 20,500 tokens over 40 calls")
    growth.get_by_role("button", name="Call 40:").click()
    expect(page.get_by_label("Details")).to_contain_text("Tokens in20,500")


def test_a_run_that_is_still_open_is_drawn_as_far_as_it_has_come(page, open_run):
    open_run(span("job", stage("a", llm()), stage("b", at=(100, 400))), with_root=False)
    expect(page.locator(".title")).to_contain_text("running")
    assert drawn(row(page, "300 ms"), ".critical", 400) == pytest.approx([100, 400], abs=3)


def test_a_run_that_paused_for_a_person_says_so(page, open_run):
    pause = Event("exception", 0, {"exception.type": "langgraph.errors.GraphInterrupt"})
    open_run(span("graph", stage("approve", llm(), error="GraphInterrupt()", events=(pause,))))
    expect(page.locator(".notice")).to_contain_text("It paused for a person")


def test_doubts_are_explained_and_partial_figures_look_partial(page, open_run):
    open_run(span("job", stage("reply", llm(1000, 100), llm(None, None))))
    expect(page.locator(".notice")).to_contain_text(re.compile("lacks its input.*include_usage"))
    expect(page.locator(".tiles")).to_contain_text(re.compile(r"≥ 1,100.*≥ \$0\.000210"))
    expect(row(page, "reply")).to_contain_text("≥ 1,100≥ $0.000210")


def test_a_model_without_a_price_is_named_once_with_the_remedy(page, open_run):
    open_run(span("job", stage("reply", llm(model="mine"))))
    expect(page.locator(".notice")).to_have_text([re.compile("No price for mine.*--prices")])


def test_reasoning_is_apart_from_the_answer(page, open_run):
    parts = [{"type": "reasoning", "content": "Two and two."}, {"type": "text", "content": "Four."}]
    attributes = {
        "gen_ai.operation.name": "chat",
        "gen_ai.request.model": "gpt-4o",
        "gen_ai.output.messages": json.dumps([{"role": "assistant", "parts": parts}]),
    }
    open_run(span("job", stage("reply", span("chat", attributes=attributes))))
    expect(page.locator(".message.reasoning")).to_have_text("reasoningTwo and two.")
    expect(page.locator(".message.answer")).to_have_text("assistantFour.")


def test_the_session_the_user_and_labels_are_links_and_stay_text(page, open_run):
    who = {"session.id": "chat 1", "user.id": "u&1", koji.LABEL_PREFIX + "customer": MARKUP}
    open_run(span("job", span(MARKUP, attributes=planting.QUERY), stage("a"), attributes=who))
    for name, address in {"chat 1": "session_id=chat\\+1", "u&1": "user_id=u%261"}.items():
        expect(page.get_by_role("link", name=name)).to_have_attribute("href", re.compile(address))
    label = page.locator(".inline").get_by_role("link", name=MARKUP)
    expect(label).to_have_attribute("href", re.compile("customer"))
    expect(page.locator(".planted")).to_have_count(0)


def test_a_finding_says_why_and_leads_to_runs_of_both_sides(page, served):
    for side, version in (("Before", "1"), ("After", "2")):
        page.goto(f"{served.url}/#/compare?agent_id=shop&by=version&before=1&after=2")
        finding = page.locator(".finding", has_text="more expensive")
        expect(finding.get_by_label("Causes")).to_contain_text("longer prompts")
        finding.locator(".examples div", has_text=side).get_by_role("link").first.click()
        expect(page.locator(".inline")).to_contain_text(f"Version{version}")


def test_the_slowest_runs_are_explained_and_so_is_each_of_them(page, served):
    page.goto(f"{served.url}/#/compare?agent_id=shop")
    page.get_by_role("button", name="Slowest 5%").click()
    finding = page.locator(".finding").first
    expect(finding).to_contain_text("SELECT ordersslower")
    finding.locator(".examples div", has_text="Slowest").get_by_role("link").first.click()
    expect(page.get_by_label("Against the usual runs")).to_contain_text("SELECT ordersslower")
    page.set_viewport_size({"width": 360, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
