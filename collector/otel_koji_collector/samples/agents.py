"""Three made-up pipelines. A release makes one invoice stage slower and another dearer."""

import json
from contextlib import suppress

from otel_koji import attributes as koji
from otel_koji_collector.samples.script import Failure, Script

_SMALL, _LARGE = "openai/gpt-4o-mini", "openai/gpt-4o"
_WRITER, _UNPRICED = "anthropic/claude-sonnet-4-5", "self-hosted/sample-critic-8b"
_RATE_LIMIT = "429 Too Many Requests: the limit of tokens a minute was reached"
_QUESTIONS = (
    ("How do I change the address on my invoices?", "Open Settings, then Billing, and edit it."),
    ("Why was I charged twice this month?", "One charge is a hold, which lapses in five days."),
    ("Can I export my data as CSV?", "Yes. Choose Export on any report, then CSV."),
    ("Please send the receipt to buyer@example.com.", "Done: the receipt is on its way."),
)


def invoice(run: Script, released: bool) -> None:
    number, total = f"INV-{run.chance.randrange(10_000, 99_999)}", round(run.about(1800, 0.8), 2)
    pages = run.chance.randint(1, 6)
    text = f"SAMPLE INVOICE {number}\nExample Supplies Ltd\nTotal due: {total:,.2f} EUR, net 30"
    if run.happens(0.12):
        text += "\nQueries: billing@example.com"
    fields = {"invoice_number": number, "vendor": "Example Supplies Ltd", "total": total}
    with run.pipeline("invoice", "1.5.0" if released else "1.4.2", koji.KOJI_CATALOG):
        with run.stage("ingress", schema="invoice", input_bytes=round(run.about(48_000))):
            run.wait(40)
        with run.stage("parse", pages=pages, parser="layout-v2" if released else "layout-v1"):
            run.step("read_pdf", "TOOL", 1150 if released else 420, f"{number}.pdf", text)
            if run.happens(0.012):
                raise Failure("the PDF is encrypted and no password was given")
        with run.stage("map", chunks=pages * 3):
            run.wait(110)
        run.skip("classify", "no_classify_config")
        with run.stage("route", groups=2):
            run.wait(60)
        with run.stage("extract", fields=9, groups=["header", "line_items"]):
            for group in run.in_parallel(2):
                task = f"Extract the {('header', 'line item')[group]} fields. Answer in JSON."
                error = _RATE_LIMIT if group and run.happens(0.025) else None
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
                raise Failure("the line items do not add up to the total")


def support(run: Script, released: bool) -> None:
    question, answer = run.chance.choices(_QUESTIONS, (4, 4, 4, 1))[0]
    stages = ["guard", "search_docs", "search_tickets", "rerank", "answer"]
    with run.pipeline("support-answer", "2.1.0" if released else "2.0.3", stages):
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
                    raise Failure("the ticket index did not answer in time")
        with run.stage("rerank", kept=4):
            run.step("cross_encoder", "RERANKER", 210, "13 passages", "4 passages")
        with run.stage("answer"):
            error = "529 Overloaded" if run.happens(0.02) else None
            dialogue = "Answer from the passages. Be brief.", question, answer
            run.chat(_WRITER, dialogue, (1900, 140), 1300, error)


def research(run: Script, released: bool) -> None:
    topic = "What drives the cost of a retrieval pipeline?"
    with run.pipeline("research-brief", "0.9.0", koji.NO_CATALOG):
        with run.stage("plan"):
            run.chat(
                _SMALL, ("Split it into searches.", topic, "1. Tokens\n2. Index"), (300, 90), 700
            )
        with run.stage("gather", sources=3):
            for source in run.in_parallel(3):
                with run.span(f"source {source + 1}", "AGENT"):
                    run.step("web_search", "TOOL", 800, topic, "10 results")
                    dialogue = "Summarise the page.", "A sample page.", "Context length dominates."
                    run.chat(_SMALL, dialogue, (3200, 210), 1000)
        with run.stage("write"):
            dialogue = "Write a brief from the notes.", topic, "Most of the cost is input tokens."
            run.chat(_WRITER, dialogue, (2400, 620), 2400)
        with run.stage("critique"):
            run.chat(_UNPRICED, ("List unsupported claims.", dialogue[2], "None."), (900, 60), 650)
