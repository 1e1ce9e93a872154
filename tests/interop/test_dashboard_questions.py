"""From the overview, in real Chromium, each common question takes three clicks or one search."""

import pytest
from playwright.sync_api import expect

from otel_koji.times import now_ms
from tests.interop import browsers
from tests.support.collectors import Collector
from tests.support.jobs import failed_early, job, jobs
from tests.support.servers import wait_for
from tests.support.span_trees import llm, span, stage, trace

NOW = now_ms() - 600_000
MARKUP = '<img src=x onerror="document.title=1"><b class="planted">a.b/c?d=e&f#g</b>'


def turn(name, second, user, session, asked, answered="Done.", customer="acme", **options):
    root = {"user.id": user, "session.id": session, "koji.label.customer": customer}
    root |= {"input.value": asked, "output.value": answered}
    return job(name, root=root, start_ms=NOW + second * 1000, **options)


def with_query():
    reply = stage("extract", span("rerank", at=(8000, 8600)), llm(at=(8600, 8900)), at=(8000, 9000))
    beside = stage("beside", at=(0, 7000))
    parts = span("SELECT orders", at=(0, 8000)), beside, reply
    return trace(span("queried", *parts, at=(0, 9000)), start_ms=NOW)


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    with Collector(tmp_path_factory.mktemp("filled")) as collector:
        collector.send(
            with_query()
            + turn("first", 1, "ada", "chat-1", "Where is my parcel?", "In Leeds.", usd=0.3)
            + turn("second", 2, "ada", "chat-1", "Then refund it", "A voucher is sent.", usd=1.2)
            + turn("third", 3, "bob", "chat-2", "Hello", customer="initech", usd=0.6, took=5000)
            + turn("late 1", 4, "bob", "chat-3", "Hi", error="timed out after 31s", usd=0.03)
            + turn("late 2", 5, "cy", "chat-4", "Hi", error="timed out after 45s", usd=0.06)
            + turn("broke", 6, "cy", "chat-4", "Mail a@example.com", error="no credit", step="pay")
            + turn("unpriced", 7, "cy", "chat-4", "Hi", model="mine")
        )
        wait_for(lambda: collector.get("/v1/stats")["total"]["runs"] == 8)
        yield collector


@pytest.fixture
def page(browser, filled):
    with browsers.watched_page(browser) as opened:
        opened.goto(f"{filled.url}/#/overview")
        yield opened


def click(page, name, role="link"):
    page.get_by_role(role, name=name, exact=True).first.click()


def search(page, text):
    page.get_by_label("Search runs").fill(text)
    page.keyboard.press("Enter")


def names(page):
    return page.locator("table.runs a.name")


def test_which_runs_cost_the_most(page):
    expect(
        page.get_by_role("region", name="Most expensive runs").locator("li").first
    ).to_contain_text("$1.20")
    click(page, "All: Most expensive runs")
    expect(names(page)).to_contain_text(["second", "third", "first", "broke", "late 2"])
    expect(page.locator("table.runs tbody tr").first).to_contain_text("Then refund it")
    page.get_by_label("Sort").select_option("latency")
    expect(names(page).first).to_have_text("queried")


def test_what_did_this_customer_spend(page):
    click(page, "Spend")
    expect(page.locator(".spenders tbody th")).to_have_text(["ada", "bob", "cy"])
    click(page, "customer", "button")
    expect(page.locator(".spenders tbody tr").last).to_contain_text("$0.6000")
    click(page, "initech")
    expect(names(page)).to_have_text(["third"])
    expect(page.get_by_label("Totals of initech")).to_contain_text("Cost$0.6000")


@pytest.mark.parametrize(
    ("name", "cost"), [("ada", "$1.50"), ("cy", "≥ $0.2100"), ("acme", "$1.74")]
)
def test_one_search_for_a_user_or_a_customer_gives_the_spend(page, name, cost):
    search(page, name)
    expect(page.get_by_label(f"Totals of {name}")).to_contain_text(cost)
    expect(names(page).first).to_be_visible()


def test_what_happened_in_that_conversation(page):
    click(page, "Spend")
    click(page, "Sessions", "button")
    click(page, "chat-1")
    said = ["Where is my parcel?", "In Leeds.", "Then refund it", "A voucher is sent."]
    expect(page.locator(".said")).to_have_text(said)
    expect(page.locator(".bill .number")).to_have_text(["$0.3000", "$1.20"])
    expect(page.locator(".tiles")).to_contain_text("Cost$1.50")


@pytest.mark.parametrize(
    ("text", "run", "marked"),
    [
        ("Parcel", "first", "parcel"),
        ("voucher", "second", "voucher"),
        ("credit", "broke", "credit"),
    ],
)
def test_where_is_the_run_that_mentioned_this(page, text, run, marked):
    search(page, text)
    expect(names(page)).to_have_text([run])
    expect(page.locator("mark")).to_have_text([marked])


def test_which_errors_are_the_most_common(page):
    click(page, "Errors")
    rows = page.locator("table.errors tbody tr")
    expect(rows).to_contain_text(["timed out after {n}s", "no credit"])
    expect(rows.first).to_contain_text("extract2$0.0900")
    click(page, "timed out after {n}s")
    expect(names(page)).to_have_text(["late 2", "late 1"])


def test_a_stage_leads_to_its_figures_its_inside_and_its_worst_runs(page):
    page.get_by_label("By stage").get_by_role("link", name="extract").click()
    expect(page.locator("h1")).to_have_text("extract")
    expect(page.locator(".tiles")).to_contain_text("Times run7")
    expect(page.locator(".inside tbody th")).to_contain_text(["Model calls", "rerank", "own time"])
    for title, first in (("Slowest", "third"), ("Most expensive", "second"), ("Failed", "late 2")):
        listed = page.get_by_role("region", name=f"{title} here")
        expect(listed.locator("a.name").first).to_have_text(first)
    click(page, "All: Failed here")
    expect(names(page)).to_have_text(["late 2", "late 1"])


def test_time_is_that_of_the_critical_path_and_includes_what_is_not_a_stage(page):
    rows = page.get_by_label("By stage").locator("tbody tr")
    expect(rows.first).to_contain_text("SELECT ordersoutside stages49%8.00 s")
    expect(rows.last).to_contain_text("beside0 ms")
    click(page, "Runs")
    expect(page.locator("td.stages").last).to_have_text("SELECT orders took 89%")
    click(page, "SELECT orders")
    expect(page.get_by_role("region", name="Slowest here")).to_contain_text("queried")


def test_a_doubt_shows_with_its_remedy_and_leads_to_its_runs(page):
    expect(page.locator(".tiles .partial")).to_contain_text("≥ $2.34")
    expect(page.locator(".notice")).to_contain_text("--prices")
    page.locator(".notice").get_by_role("link", name="1 run").click()
    expect(names(page)).to_have_text(["unpriced"])
    expect(page.locator("table.runs .badge")).to_have_text("in doubt")


def test_a_cost_that_may_be_too_high_is_not_shown_as_a_floor(page, collector):
    call = llm(1000, 100, more={"llm.cost.total": 9.0})
    collector.send(trace(span("stated", stage("ask", call))))
    wait_for(lambda: collector.get("/v1/stats")["total"]["runs"])
    for path in ("overview", "runs"):
        page.goto(f"{collector.url}/#/{path}")
        expect(page.locator("h1")).to_have_text(path.title())
        expect(page.locator(".partial").first).to_have_text("≈ $9.00")


@pytest.mark.parametrize(
    ("label", "value", "kept"),
    [
        ("User", "bob", ["late 1", "third"]),
        ("Session", "chat-1", ["second", "first"]),
        ("customer", "initech", ["third"]),
        ("Min cost", "0.5", ["third", "second"]),
        ("Stage", "pay", ["broke"]),
        ("PII", "true", ["broke"]),
        ("Doubt", "any", ["unpriced"]),
    ],
)
def test_each_further_filter_narrows_the_list_and_stays_in_sight(page, label, value, kept):
    click(page, "Runs")
    click(page, "More filters", "button")
    control = page.get_by_label(label, exact=True)
    if label in ("Stage", "PII", "Doubt"):
        control.select_option(value)
    else:
        control.fill(value)
        control.press("Enter")
    expect(names(page)).to_have_text(kept)
    page.reload()
    expect(control).to_be_visible()
    expect(control).to_have_value(value)


@pytest.mark.parametrize("width", [360, 800, 1024])
def test_no_page_is_wider_than_the_window(page, filled, width):
    page.set_viewport_size({"width": width, "height": 800})
    pages = {
        "spend": "Spend",
        "errors": "Errors",
        "stage?name=extract": "extract",
        "session?session_id=chat-4": "chat-4",
        "runs?q=ada": "Runs",
    }
    for path, title in pages.items():
        page.goto(f"{filled.url}/#/{path}")
        expect(page.locator("h1")).to_have_text(title)
        assert page.evaluate("document.documentElement.scrollWidth") <= width, path


def test_markup_in_ids_labels_searches_and_snippets_stays_text(page, collector):
    options = {"customer": MARKUP, "error": MARKUP, "step": MARKUP}
    collector.send(turn("job", 0, MARKUP, MARKUP, f"needle {MARKUP}", MARKUP, **options))
    wait_for(lambda: collector.get("/v1/stats")["total"]["runs"])

    def is_text(selector):
        expect(page.locator(selector).first).to_contain_text(MARKUP)
        expect(page.locator("main img, .planted")).to_have_count(0)

    for region, selector in (("Top spenders", ".spending"), ("Most common errors", "td.stages")):
        page.goto(f"{collector.url}/#/overview")
        page.get_by_role("region", name=region).locator("a.name").click()
        is_text(selector)
    page.locator("td.stages a").click()
    is_text("h1")
    expect(page.locator(".tiles")).to_contain_text("Times run1")
    click(page, "Errors")
    is_text("table.errors")
    click(page, "Spend")
    click(page, "customer", "button")
    page.locator(".spenders a").click()
    is_text(".spending")
    page.locator(".who .sub a").click()
    for selector in ("h1", ".about", ".asked", ".answered", ".went-wrong"):
        is_text(selector)
    for text in (f"needle {MARKUP}", "needle"):
        page.goto(f"{collector.url}/#/overview")
        expect(page.locator("h1")).to_have_text("Overview")  # the last page has a search box too
        search(page, text)
        is_text(".snippet")


def test_an_empty_dashboard_says_why_the_spans_that_came_made_no_run(page, collector):
    page.goto(collector.url)
    expect(page.locator("h1")).to_have_text("Send your first trace")
    expect(page.locator(".notice")).to_have_count(0)
    collector.send(trace(span("GET /health")))
    expect(page.locator(".notice")).to_contain_text("1 trace")


def test_requests_that_failed_before_any_stage_are_told_of(browser, collector):
    collector.send(jobs(20, start_ms=NOW - 3_600_000) + failed_early(20))
    wait_for(lambda: collector.get("/v1/stats")["total"]["runs"] == 20)
    told = "20 requests failed before any stage or model call."
    with browsers.watched_page(browser) as page:
        page.goto(f"{collector.url}/#/overview")
        expect(page.locator(".tiles")).to_contain_text("≥ 0%")
        expect(page.get_by_text(f"{told} They made no run, so these figures")).to_be_visible()
        click(page, "Errors")
        expect(page.get_by_text(f"{told} They made no run, so they are not")).to_be_visible()
        page.goto(f"{collector.url}/#/compare?by=time&before=2h..1h&after=1h..")
        expect(page.get_by_text(f"{told} They count as failed runs")).to_be_visible()
        expect(page.get_by_text('100% from "no database"')).to_be_visible()
