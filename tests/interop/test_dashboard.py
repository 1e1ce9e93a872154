"""The dashboard of a real collector, in real headless Chromium."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
from playwright.sync_api import expect

from otel_koji import attributes as koji
from otel_koji.times import now_ms
from tests.support.collectors import Collector
from tests.support.servers import wait_for
from tests.support.span_trees import llm, span, stage, trace

NOW = now_ms()
HOUR_MS = 3_600_000
JAEGER = "http://127.0.0.1:16686"  # only ever read from a link
MARKUP = '<img src=x onerror="document.title=1"><b class="planted">bold</b>'


def job(name, *, model="gpt-4o-mini", took=400, error=None, tokens=100, more=None, **options):
    steps = (
        stage("parse", at=(0, took - 300)),
        stage("extract", llm(tokens, model=model), at=(took - 300, took), error=error),
    )
    options = {"start_ms": now_ms()} | options
    return trace(span(name, *steps, at=(0, took), error=error, attributes=more), **options)


def says(prompt, answer="Done."):
    return {
        "llm.input_messages.0.message.role": "user",
        "llm.input_messages.0.message.content": prompt,
        "llm.output_messages.0.message.role": "assistant",
        "llm.output_messages.0.message.content": answer,
    }


def staged():
    call = llm(1200, 80, more=says("Write to ada@example.com", "Sent."), at=(100, 500))
    return trace(
        span(
            "staged",
            stage("fetch", span("download", at=(0, 50)), call, at=(0, 600), summary={"pages": 3}),
            stage("search", at=(200, 800)),
            span("rank", attributes={koji.STAGE_NAME: "rank", koji.STAGE_SKIP_REASON: "one_hit"}),
            stage("answer", at=(800, 1000), error="no credit"),
            at=(0, 1000),
            error="no credit",
        ),
        start_ms=NOW - 10_000,
    )


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    with Collector(tmp_path_factory.mktemp("filled"), "--jaeger-url", JAEGER) as collector:
        collector.send(
            job("newest", more={koji.REQUEST_ID: "req-1"}, start_ms=NOW - 1000)
            + job("slow", took=9000, start_ms=NOW - 2000)
            + job("unpriced", model="mine", start_ms=NOW - 3000)
            + job("other", service="billing", start_ms=NOW - 4000)
            + staged()
            + job("old", start_ms=NOW - 50 * HOUR_MS)
        )
        wait_for(lambda: collector.get("/v1/stats")["total"]["runs"] == 6)
        yield collector


ALL = ["newest", "slow", "unpriced", "other", "staged", "old"]


def names(page):
    return page.locator("table.runs a.name")


def stage_row(page, name):
    return page.locator(".row.stage", has_text=name)


def open_run(page, collector, name):
    page.goto(collector.url)
    page.get_by_role("link", name=name, exact=True).click()
    expect(page.locator(".waterfall")).to_be_visible()


@pytest.mark.parametrize(
    ("label", "value", "parameter", "kept"),
    [
        ("Agent", "billing", "agent_id=billing", ["other"]),
        ("Time", "24h", "since=24h", ALL[:-1]),
        ("Status", "failed", "status=failed", ["staged"]),
        ("Model", "mine", "model=mine", ["unpriced"]),
        ("Min latency", "5000", "min_latency_ms=5000", ["slow"]),
    ],
)
def test_each_filter_narrows_the_list_and_survives_a_reload(
    page, filled, label, value, parameter, kept
):
    page.goto(filled.url)
    expect(names(page)).to_have_text(ALL)
    control = page.get_by_label(label, exact=True)
    if label == "Min latency":
        control.fill(value)
        control.press("Enter")
    else:
        control.select_option(value)
    expect(names(page)).to_have_text(kept)
    assert page.url.endswith(parameter)
    page.reload()
    expect(names(page)).to_have_text(kept)
    expect(control).to_have_value(value)
    page.go_back()
    expect(names(page)).to_have_text(ALL)


def test_a_custom_time_is_typed_in_local_time_and_kept_in_utc(page, filled):
    page.goto(f"{filled.url}/#/runs?since=2020-01-01T00:00:00Z")
    expect(page.get_by_label("From")).to_have_value("2020-01-01T01:00")
    page.get_by_label("To", exact=True).fill("2020-07-01T12:00")
    expect(page.get_by_text("No run matches")).to_be_visible()
    assert "until=2020-07-01T10%3A00" in page.url


def test_a_run_is_found_by_each_of_its_ids(page, filled):
    (run,) = filled.get("/v1/traces", id="req-1")["items"]
    page.goto(filled.url)
    for name in (run["koji_trace_id"], run["trace_id"], "req-1"):
        expect(names(page)).to_have_text(ALL)
        page.keyboard.press("/")
        page.keyboard.type(f"{name}\n")
        expect(names(page)).to_have_text(["newest"])
        page.get_by_role("link", name="Clear").click()


def test_the_download_follows_the_filters(page, filled):
    page.goto(f"{filled.url}/#/runs?status=failed")
    with page.expect_download() as started:
        page.get_by_role("link", name="CSV").click()
    _, row = Path(started.value.path()).read_text().splitlines()
    assert "staged" in row


def test_the_waterfall_is_in_true_time_with_overlap_skips_and_failures(page, filled):
    open_run(page, filled, "staged")
    track = stage_row(page, "fetch").locator(".track").bounding_box()
    for name, interval in {"fetch": (0, 600), "search": (200, 800), "answer": (800, 1000)}.items():
        bar = stage_row(page, name).locator(".bar").bounding_box()
        ends = [
            1000 * (x - track["x"]) / track["width"] for x in (bar["x"], bar["x"] + bar["width"])
        ]
        assert ends == pytest.approx(interval, abs=5)
    expect(stage_row(page, "rank")).to_contain_text("skipped: one_hit")
    expect(stage_row(page, "answer")).to_contain_text("no credit")
    expect(stage_row(page, "answer")).to_have_attribute("aria-current", "true")


def test_a_stage_opens_to_its_summary_spans_and_calls(page, filled):
    open_run(page, filled, "staged")
    stage_row(page, "fetch").click()
    details = page.get_by_label("Details")
    expect(page.locator(".row.span")).to_contain_text(["download", "chat"])
    expect(details.locator(".message")).to_contain_text(["Write to ada@example.com", "Sent."])
    for fact in ("pages3", "Tokens in1,200", "Cost$0.000228", "PII: email"):
        expect(details).to_contain_text(fact)
    expect(details).to_contain_text(re.compile(r"Energy, est\.[\d.]+\u2013[\d.]+ mWh"))


def test_the_envelope_is_copied_and_jaeger_is_linked(page, filled):
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    open_run(page, filled, "staged")
    page.get_by_role("button", name="Copy envelope").click()
    expect(page.get_by_role("status")).to_have_text("Copied")
    copied = json.loads(page.evaluate("navigator.clipboard.readText()"))
    assert copied == filled.get(f"/v1/traces/{copied['otel_trace_id']}")
    link = page.get_by_role("link", name="Open in Jaeger")
    expect(link).to_have_attribute("href", f"{JAEGER}/trace/{copied['otel_trace_id']}")


def test_a_score_is_stored(page, filled):
    open_run(page, filled, "slow")
    page.get_by_role("button", name="Score").click()
    page.keyboard.type("0.75\n")
    expect(page.get_by_role("status")).to_have_text("Score saved")
    page.reload()
    expect(page.get_by_role("button", name="Score 0.75")).to_be_visible()


def test_a_call_is_reached_by_keyboard_alone(page, filled):
    page.goto(f"{filled.url}/#/runs?status=failed")

    def tab_to(target):
        expect(target).to_be_visible()
        for _ in range(30):
            page.keyboard.press("Tab")
            if target.evaluate("element => element === document.activeElement"):
                break
        expect(target).to_be_focused()

    tab_to(names(page))
    page.keyboard.press("Enter")
    tab_to(stage_row(page, "fetch"))
    for key in ("ArrowRight", "ArrowDown", "ArrowDown", "Enter"):
        page.keyboard.press(key)
    expect(page.get_by_label("Details")).to_contain_text("Write to ada@example.com")


def test_the_overview_charts_runs_and_names_models_without_a_price(page, filled):
    page.goto(f"{filled.url}/#/overview")
    expect(page.locator(".tile").first).to_contain_text("Runs6")
    expect(page.locator(".notice")).to_contain_text("No price for mine (1 call)")
    expect(page.get_by_label("By stage").locator("tbody th").first).to_have_text("parse")
    page.get_by_role("group", name="Volume over time").focus()
    for _ in range(60):
        page.keyboard.press("ArrowLeft")
    expect(page.locator(".tip:visible")).to_contain_text("OK1")
    page.keyboard.press("Enter")
    expect(names(page)).to_have_text(["old"])


@pytest.mark.parametrize("width", [360, 640, 800, 1024])
def test_no_page_is_wider_than_the_window(page, filled, width):
    page.set_viewport_size({"width": width, "height": 800})
    run_id = filled.get("/v1/traces?status=failed")["items"][0]["run_id"]
    pages = {
        "runs": "Runs",
        f"runs/{run_id}": "staged",
        "overview": "Overview",
        "compare": "Compare",
    }
    for path, title in pages.items():
        page.goto(f"{filled.url}/#/{path}")
        expect(page.locator("h1")).to_have_text(title)
        assert page.evaluate("document.documentElement.scrollWidth") <= width, path


def test_the_empty_page_shows_how_to_start_and_runs_then_arrive_live(page, collector):
    page.goto(collector.url)
    expect(page.locator("main")).to_contain_text(f"OTEL_EXPORTER_OTLP_ENDPOINT={collector.url}")
    example = page.get_by_label("From Python").locator("pre").inner_text()
    subprocess.run([sys.executable, "-c", example], check=True, timeout=120)
    expect(names(page)).to_have_text(["hello"])
    collector.send(job("second"))
    expect(names(page)).to_have_text(["second", "hello"])
    collector.stop()
    expect(page.locator(".live")).to_have_text("Reconnecting")
    collector.start().send(job("third"))
    expect(names(page)).to_have_text(["third", "second", "hello"])


def test_a_flood_waits_behind_a_button_and_can_be_paged(page, collector):
    collector.send(job("run 0", start_ms=NOW))
    page.goto(collector.url)
    expect(names(page)).to_have_text(["run 0"])
    collector.send([s for n in range(1, 120) for s in job(f"run {n}", start_ms=NOW + n)])
    button = page.get_by_role("button", name="Show 50+ new runs")
    expect(button).to_be_visible()
    expect(names(page)).to_have_text(["run 0"])
    button.click()
    for turn, first in (("Older", 119), ("Older", 69), ("Newer", 19), ("Newest", 69)):
        expect(names(page)).to_have_text([f"run {n}" for n in range(first, -1, -1)][:50])
        page.get_by_role("link", name=turn).click()
    expect(names(page).first).to_have_text("run 119")


def test_compare_names_the_planted_regressions(page, collector):
    for version, took, tokens in (("1", 400, 100), ("2", 700, 200)):
        options = {"tokens": tokens, "resource": {"service.version": version}}
        collector.send([s for n in range(20) for s in job("job", took=took + n, **options)])
    wait_for(lambda: len(collector.get("/ui/versions")["items"]) == 2)
    page.goto(f"{collector.url}/#/compare")
    findings = page.locator(".finding")
    expect(findings).to_contain_text(["parseslower", "extractmore tokens", "extractmore expensive"])
    page.get_by_label("After", exact=True).select_option("1")
    expect(page.get_by_text("No stage changed by more than noise")).to_be_visible()
    page.get_by_role("button", name="Time ranges").click()
    expect(page.get_by_text("Too few runs to tell")).to_be_visible()


def test_signing_in_keeps_the_address_and_signing_out_locks_the_page(page, collector):
    key = collector.create_key()
    collector.send(job("private") + job("broken", error="no"), key)
    page.goto(f"{collector.url}/#/runs?status=complete")
    page.get_by_label("API key").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("not known")
    page.get_by_label("API key").fill(key)
    page.keyboard.press("Enter")
    expect(names(page)).to_have_text(["private"])
    assert page.url == f"{collector.url}/#/runs?status=complete"
    assert key not in page.evaluate("document.cookie + JSON.stringify(localStorage)")
    names(page).click()
    page.get_by_role("button", name="Score").click()
    page.keyboard.type("1\n")
    expect(page.get_by_role("status")).to_have_text("Score saved")
    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_label("API key")).to_be_visible()


def test_a_page_of_another_origin_cannot_write_with_the_cookie(page, collector, filled):
    key = collector.create_key()
    collector.send(job("private"), key)
    run_id = collector.get("/v1/traces", key)["items"][0]["run_id"]
    assert page.request.post(f"{collector.url}/ui/sign-in", data={"key": key}).ok
    # Another port of the same host is the same site, so the browser does send the cookie.
    page.route(
        f"{filled.url}/other", lambda route: route.fulfill(body="<p>", content_type="text/html")
    )
    page.goto(f"{filled.url}/other")
    with page.expect_response(re.compile("/score")) as answered:
        page.evaluate(
            """action => {
              const make = (tag, fields) => Object.assign(document.createElement(tag), fields);
              const form = make("form", {action, method: "post", enctype: "text/plain"});
              form.append(make("input", {name: '{"score": 1, "scored_by": "', value: '"}'}));
              document.body.appendChild(form).submit();
            }""",
            f"{collector.url}/api/v1/traces/{run_id}/score",
        )
    assert answered.value.status == 403
    assert collector.get(f"/ui/runs/{run_id}", key)["score"] is None


def test_markup_in_names_prompts_and_errors_stays_text(page, collector):
    call = llm(model=MARKUP, more=says(MARKUP, MARKUP) | {MARKUP: MARKUP})
    inner = span(MARKUP, error=MARKUP)
    step = stage(MARKUP, call, inner, error=MARKUP, summary={MARKUP: MARKUP})
    resource = {"service.version": MARKUP}
    top = span(MARKUP, step, error=MARKUP)
    collector.send(trace(top, service=MARKUP, resource=resource, start_ms=NOW))
    wait_for(lambda: collector.get("/v1/stats")["total"]["runs"])

    def is_text(selector):
        expect(page.locator(selector).first).to_contain_text(MARKUP)
        expect(page.locator("main img, .planted")).to_have_count(0)

    page.goto(collector.url)
    is_text("td.stages")
    names(page).click()
    for selector in ("h1", ".notice", ".row.stage", ".pairs", ".message", ".message.answer"):
        is_text(selector)
    page.locator(".row.span", has_text="chat").click()
    page.get_by_text("Attributes").click()
    is_text(".pairs")
    page.goto(f"{collector.url}/#/overview")
    is_text(".breakdown")
    page.goto(f"{collector.url}/#/compare")
    is_text(".comparison")


def test_5000_spans_open_with_only_a_batch_in_the_page(page, collector):
    calls = [llm(at=(n, n + 5)) for n in range(4998)]
    collector.send(trace(span("wide", stage("loop", *calls, at=(0, 5003)), at=(0, 5003))))
    many = [stage(f"step {n}", at=(n, n + 1)) for n in range(4999)]
    collector.send(trace(span("long", *many, at=(0, 5000))))
    for name, rows, noun in (("wide", ".row.span", "spans"), ("long", ".row.stage", "stages")):
        open_run(page, collector, name)
        expect(page.get_by_label("Waterfall")).to_contain_text("5,000 spans")
        expect(page.locator(rows)).to_have_count(200)
        assert page.locator("*").count() < 5000
        page.get_by_role("button", name=f"Show more {noun}").click()
        expect(page.locator(rows)).to_have_count(400)

    prompt = "A line of a long document, 🙂 and more.\n" * 27_000 + "The end."
    collector.send(trace(span("wordy", stage("extract", llm(more=says(prompt))))))
    open_run(page, collector, "wordy")
    message = page.locator(".message").first
    expect(message).to_contain_text("Show all")
    assert len(message.text_content()) < 3000
    message.get_by_role("button").click()
    assert message.locator(".whole").text_content() == prompt
    expect(message.locator(".piece").last).to_have_css("content-visibility", "auto")
