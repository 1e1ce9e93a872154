"""Four made-up pipelines, and what a release does to each of them."""

import json
from contextlib import suppress

from openinference.semconv.trace import SpanAttributes as OI

from otel_koji import attributes as koji
from otel_koji_collector.samples.script import Failure, Script

_SMALL, _LARGE = "openai/gpt-4o-mini", "openai/gpt-4o"
_WRITER, _UNPRICED = "anthropic/claude-sonnet-4-5", "self-hosted/sample-critic-8b"
_QUICK = "anthropic/claude-haiku-4-5"
_CONVERSATIONS = (
    (
        ("Why was I charged twice this month?", "One charge is a hold, which lapses in five days."),
        ("It has been a week. Can I get a refund?", "Yes. I have asked for the hold's release."),
        ("How long will the refund take?", "Two or three working days, depending on your bank."),
        ("Please send the receipt to buyer@example.com.", "Done: the receipt is on its way."),
    ),
    (
        ("Can I export my data as CSV?", "Yes. Choose Export on any report, then CSV."),
        ("The export stops at 10,000 rows.", "That is the browser's limit. Schedule it instead."),
        ("Can a scheduled export go to S3?", "Yes. Add the bucket under Settings, Destinations."),
        ("Which permissions does it need?", "Only s3:PutObject, on the prefix that you choose."),
    ),
    (
        ("How do I change the address on my invoices?", "Open Settings, then Billing, to edit it."),
        ("Does that change past invoices?", "No, but you can reissue any of this year's."),
        ("And where does the VAT number go?", "On the same page, under Tax details."),
        ("Thanks, that is all.", "You are welcome."),
    ),
)
LONGEST_CONVERSATION = min(map(len, _CONVERSATIONS))
_TASKS = (
    "Fix the failing date test in the billing module.",
    "Rename the customer table, and update its callers.",
    "Find out why the nightly export times out.",
)


def _rate_limit(run: Script) -> Failure:
    message = f"Rate limit reached for gpt-4o; try again in {run.about(6, 0.8):.1f}s"
    return Failure("RateLimitError", message)


def _overloaded(run: Script) -> Failure:
    return Failure("OverloadedError", f"Overloaded (request req_{run.chance.getrandbits(48):012x})")


def invoice(run: Script, released: bool) -> None:
    number, total = f"INV-{run.chance.randrange(10_000, 99_999)}", round(run.about(1800, 0.8), 2)
    pages = run.chance.randint(1, 6)
    text = f"SAMPLE INVOICE {number}\nExample Supplies Ltd\nTotal due: {total:,.2f} EUR, net 30"
    if run.happens(0.12):
        text += "\nQueries: billing@example.com"
    fields = {"invoice_number": number, "vendor": "Example Supplies Ltd", "total": total}
    version = "1.5.0" if released else "1.4.2"
    with run.pipeline("invoice", version, koji.KOJI_CATALOG, (f"{number}.pdf", json.dumps(fields))):
        with run.stage("ingress", schema="invoice", input_bytes=round(run.about(48_000))):
            run.wait(40)
        with run.stage("parse", pages=pages, parser="layout-v2" if released else "layout-v1"):
            run.step("read_pdf", "TOOL", 1150 if released else 420, f"{number}.pdf", text)
            if run.happens(0.012):
                raise Failure("PdfReadError", f"{number}.pdf is encrypted, and has no password")
        with run.stage("map", chunks=pages * 3):
            run.wait(110)
        run.skip("classify", "no_classify_config")
        with run.stage("route", groups=2):
            run.wait(60)
        with run.stage("extract", fields=9, groups=["header", "line_items"]):
            for group in run.in_parallel(2):
                task = f"Extract the {('header', 'line item')[group]} fields. Answer in JSON."
                error = _rate_limit(run) if group and run.happens(0.025) else None
                dialogue = task, text, json.dumps(fields)
                run.chat(_LARGE, dialogue, (1400, 170), 900 + 350 * group, error)
        with run.stage("gap_fill", missing=["due_date"]):
            dialogue = "Find the missing field: due_date.", text, '{"due_in_days": 30}'
            run.chat(_SMALL, dialogue, (2300 if released else 1100, 40), 480)
        with run.stage("normalize", transforms=4):
            run.wait(45)
        with run.stage("validate", rules=6):
            run.wait(70)
            if run.happens(0.01):
                raise Failure("ValidationError", f"the line items do not add up to {total:.2f}")


def support(run: Script, released: bool) -> None:
    session, turn = run.visit.session, run.visit.turn
    question, answer = _CONVERSATIONS[session % len(_CONVERSATIONS)][turn]
    stages = ["guard", "search_docs", "search_tickets", "rerank", "answer"]
    version = "2.1.0" if released else "2.0.3"
    with run.pipeline("support-answer", version, stages, (question, answer)) as root:
        root[OI.SESSION_ID] = f"chat-{session:06x}"
        statement = "SELECT * FROM accounts WHERE lower(login) = $1"
        run.query("SELECT accounts", statement, 1400 if released else 60)
        run.wait(8000 if run.happens(0.01) else 70)
        with run.stage("guard"):
            run.step("prompt_injection", "GUARDRAIL", 90, question, "passed")
        for branch in run.in_parallel(2):
            if branch == 0:
                with run.stage("search_docs", top_k=8):
                    run.embed("openai/text-embedding-3-small", question, 120)
                    run.step("vector_search", "RETRIEVER", 260, question, "8 passages")
                continue
            # The answer can do without old tickets, so the run survives this error.
            with suppress(Failure), run.stage("search_tickets", top_k=5):
                run.step("ticket_search", "RETRIEVER", 520, question, "5 tickets")
                if run.happens(0.04):
                    raise Failure("TimeoutError", "the ticket index did not answer in time")
        with run.stage("rerank", kept=4):
            run.step("cross_encoder", "RERANKER", 210, "13 passages", "4 passages")
        with run.stage("answer"):
            error = _overloaded(run) if run.happens(0.12 if released else 0.01) else None
            dialogue = "Answer from the passages. Be brief.", question, answer
            # The release sends more passages, and puts them before the part that was cached.
            tokens = (4200 if released else 1900) + 350 * turn, 140
            run.chat(
                _WRITER,
                dialogue,
                tokens,
                1300,
                error,
                cached=0.2 if released else 0.6,
                streamed=True,
                counted=not run.happens(0.015),
            )


def research(run: Script, released: bool) -> None:
    topic = "What drives the cost of a retrieval pipeline?"
    brief = "Most of the cost is input tokens."
    with run.pipeline("research-brief", "0.9.0", koji.NO_CATALOG, (topic, brief)):
        with run.stage("plan"):
            run.chat(
                _SMALL, ("Split it into searches.", topic, "1. Tokens\n2. Index"), (300, 90), 700
            )
        with run.stage("gather", sources=3):
            for source in run.in_parallel(3):
                with run.span(f"source {source + 1}", "AGENT", {}):
                    run.step("web_search", "TOOL", 800, topic, "10 results")
                    dialogue = "Summarise the page.", "A sample page.", "Context length dominates."
                    run.chat(_SMALL, dialogue, (3200, 210), 1000)
        with run.stage("write"):
            dialogue = "Write a brief from the notes.", topic, brief
            run.chat(_WRITER, dialogue, (2400, 620), 2400, streamed=True)
        with run.stage("critique"):
            critic = _UNPRICED if run.happens(0.35) else _SMALL
            run.chat(critic, ("List unsupported claims.", brief, "None."), (900, 60), 650)


def coder(run: Script, released: bool) -> None:
    """An agent's loop. Each turn adds to the prompt, and now and then it runs to its limit.

    Like many coding agents, it records no prompts.
    """
    task = run.chance.choice(_TASKS)
    turns = 40 if run.happens(0.1) else run.chance.randint(3, 6)
    version, model = ("0.4.0", _WRITER) if released else ("0.3.2", _QUICK)
    with run.pipeline("code-agent", version, koji.NO_CATALOG, (task, "Done: the tests pass.")):
        with run.stage("checkout"):
            run.step("git_clone", "TOOL", 2600, "example/shop", "1,204 files")
        prompt = 2200.0
        for turn in range(1, turns + 1):
            tool = run.chance.choice(("read_file", "read_file", "edit_file", "run_tests"))
            with run.stage("think", turn=turn):
                run.chat(model, None, (prompt, 160), 1500, cached=0.7, streamed=True, spread=0)
            with run.stage(tool):
                run.step(tool, "TOOL", 3200 if tool == "run_tests" else 120, "shop/dates.py", "ok")
            prompt += run.about(1500 if tool == "read_file" else 300, 0.5)
        with run.stage("summarize"):
            run.chat(_SMALL, ("Describe the change.", task, "The tests pass."), (1800, 120), 1100)
