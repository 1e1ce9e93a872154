"""Each call's cost is divided among its sources, whatever its spans hold."""

import json
from collections import Counter
from pathlib import Path
from random import Random

import pytest

from otel_koji.files import read_runs
from otel_koji.runs.duplicates import SeenCalls
from otel_koji.settings import Settings
from otel_koji_collector.savings.analysis import Analysis
from otel_koji_collector.savings.one_run import of_run
from tests.savings.traffic import Traffic, flat, genai, raw_request, report
from tests.support.caching_api import tokens_of
from tests.support.corpus_cases import runs_of
from tests.support.span_trees import llm, span, trace
from tests.support.wasteful_apps import CLAUDE, GPT, App, prose

RECORDINGS = sorted(path.parent for path in Path(__file__).parent.parent.glob("*/*/truth.json"))
LOOP = App(runs=1, steps="read search search", read_size=20_000)


def tokens(found):
    return Counter(
        {source["name"] or source["kind"]: source["tokens"] for source in found["sources"]}
    )


def size(text):
    return len(tokens_of(text))


@pytest.mark.parametrize("content", ["keep", "drop"])
@pytest.mark.parametrize("dialect", [genai, raw_request, flat])
@pytest.mark.parametrize("model", [GPT, CLAUDE])
def test_a_result_is_charged_to_its_tool_in_each_later_turn(model, dialect, content):
    app = App(model, 1, LOOP.steps, read_size=LOOP.read_size)
    found = tokens(report(Traffic(dialect).run(app).spans, content))
    assert found["read"] == pytest.approx(3 * size(app.result("read", "0 1")), rel=0.03)
    assert found["search"] == pytest.approx(3 * size(app.result("search", "0 3")), rel=0.1)
    system = 4 * size(app.system(0, 0, 0))
    assert found["system"] == pytest.approx(system * (content == "keep"), rel=0.15)
    assert ("tool_definitions" in found) == (content == "keep" and dialect is not flat)


@pytest.mark.parametrize("model", [GPT, CLAUDE])
def test_tools_that_ran_together_are_told_apart_by_text_and_named_together_without_it(model):
    app = App(model, 1, "read+search search", read_size=20_000)
    spans = Traffic().run(app).spans
    both = [size(app.result(name, "0 1")) for name in ("read", "search")]
    assert tokens(report(spans))["read"] == pytest.approx(2 * both[0], rel=0.03)
    assert tokens(report(spans, "drop"))["read + search"] == pytest.approx(2 * sum(both), rel=0.03)


def test_cached_tokens_are_the_start_of_the_prompt():
    (*_, run) = runs_of(Traffic().run(App(GPT, 2, "read", read_size=8000)).spans)
    last = of_run(run, Settings()).calls[-1]
    price = {source.kind: source.cost_usd / source.tokens * 1e6 for source in last.sources}
    assert price["tool_definitions"] == pytest.approx(0.5, rel=0.02)
    assert price["tool_result"] == pytest.approx(2, rel=0.02)


def test_text_that_a_limit_cut_off_is_unknown_and_is_given_to_no_other_source():
    app = App(runs=1, steps="", system_size=20_000)
    found = report(Traffic(flat, limit=4000).run(app).spans)
    assert tokens(found)["system"] == pytest.approx(1000, rel=0.05)
    assert tokens(found)["unknown"] == pytest.approx(size(app.system(0, 0, 0)) - 1000, rel=0.05)
    assert any("accounts for only some of the tokens" in note for note in found["unseen"])


@pytest.mark.parametrize("dialect", [genai, flat])
def test_the_growth_of_the_prompt_gives_the_size_of_a_result_that_was_cut(dialect):
    found = tokens(report(Traffic(dialect, limit=8000).run(LOOP).spans))
    assert found["read"] == pytest.approx(3 * size(LOOP.result("read", "0 1")), rel=0.05)


def asking(prompt, content, **options):
    messages = json.dumps([{"role": "user", "content": content}])
    more = {"gen_ai.input.messages": messages, "llm.token_count.completion_details.reasoning": 30}
    return llm(prompt, 50, more=more, **options)


def test_retrieved_passages_are_charged_to_the_stage_that_found_them():
    passages = [prose(n, 2000) for n in range(3)]
    documents = {f"retrieval.documents.{n}.document.content": p for n, p in enumerate(passages)}
    text = f"Answer from these:\n{passages[0]}\n---\n{passages[2]}\n{prose('question', 400)}"
    search = span("find_docs", kind="RETRIEVER", attributes=documents, at=(0, 10))
    found = report(trace(span("rag", search, asking(1100, text, at=(20, 90)), kind="CHAIN")))
    assert tokens(found) == pytest.approx(
        {"find_docs": 990, "user": 110, "output": 20, "reasoning": 30}, rel=0.1
    )
    assert found["sources"][0]["kind"] == "retrieved"


def test_results_that_a_react_agent_pastes_into_one_growing_message_are_the_tools():
    steps, text = [], prose("task", 400)
    for n in range(4):
        steps.append(asking(len(text) // 4, text, at=(10 * n, 10 * n + 4)))
        result = {"output.value": prose(n, 12_000)}
        steps.append(span("fetch", kind="TOOL", attributes=result, at=(10 * n + 5, 10 * n + 9)))
        text += f"\nAction: fetch page {n}\nObservation: {result['output.value']}"
    found = report(trace(span("agent", *steps, kind="AGENT")))
    assert tokens(found)["fetch"] == pytest.approx((1 + 2 + 3) * 3000, rel=0.02)
    (item,) = found["items"]
    assert item["sentence"].startswith("fetch returns about 3,000 tokens")


def test_a_picture_takes_the_tokens_that_the_text_does_not():
    picture = {"type": "image_url", "image_url": {"url": "https://example.com/a.png"}}
    found = tokens(report(trace(asking(1200, [{"type": "text", "text": prose(0, 400)}, picture]))))
    assert (found["media"], found["user"]) == pytest.approx((1100, 100), rel=0.1)


def test_calls_that_are_no_loop_stay_unknown_without_text():
    calls = [llm(1000 * n, 20, at=(100 * n, 100 * n + 50)) for n in (1, 2, 3)]
    found = tokens(report(trace(span("each page", *calls, kind="CHAIN", at=(0, 400)))))
    assert found == {"unknown": 6000, "output": 60}


def test_a_long_loop_without_text_keeps_its_sources_in_few_parts():
    steps = []
    for n in range(400):
        steps.append(llm(1000 + 110 * n, 10, at=(10 * n, 10 * n + 4)))
        steps.append(span("grep", kind="TOOL", at=(10 * n + 5, 10 * n + 9)))
    found = tokens(report(trace(span("agent", *steps, kind="AGENT", at=(0, 4000)))))
    assert found["grep"] == 100 * sum(range(400))


def check_sums(found, runs):
    seen = SeenCalls()
    twice = sum(call.cost_usd or 0 for run in runs for call in seen.add(run))
    bill = sum(run.totals.cost_usd or 0 for run in runs) - twice
    assert found.cost_usd == pytest.approx(bill)
    assert sum(source.cost_usd for source in found.sources) == pytest.approx(bill)
    assert all(source.cost_usd >= 0 and source.tokens >= 0 for source in found.sources)
    assert all(item.saving_usd >= 0.05 * bill - 1e-12 for item in found.items)
    assert sum(item.saving_usd for item in found.items) <= bill + 1e-12


def analysed(runs, settings):
    analysis = Analysis(settings)
    for run in runs:
        analysis.add(run)
        of_run(run, settings)
    return analysis.report()


@pytest.mark.parametrize(
    "content",
    ["keep", *(pytest.param(mode, marks=pytest.mark.long) for mode in ("redact", "drop"))],
)
def test_the_sources_of_each_recording_sum_to_its_cost_and_none_gets_advice(content):
    settings = Settings.load(content=content)
    assert len(RECORDINGS) > 80
    for folder in RECORDINGS:
        files = [str(path) for path in folder.iterdir() if path.name != "truth.json"]
        runs = list(read_runs(files, settings, print))
        found = analysed(runs, settings)
        check_sums(found, runs)
        assert found.items == [], folder.name


def random_run(chance, number):
    """A loop whose counts, texts and times need not agree with each other."""
    steps, history = [], [{"role": "system", "content": prose(chance.randrange(2), 6000)}]
    model = chance.choice([GPT, CLAUDE, CLAUDE, "gemini-2.5-pro", "unlisted"])
    prompt = chance.choice([0, 1, 900, 3000, 250_000])
    for turn in range(chance.randint(1, 6)):
        prompt = max(prompt + chance.choice([-500, 0, 40, 6000]), 0)
        history[0]["content"] = "At 10:15. " * (chance.random() < 0.2) + history[0]["content"]
        for _ in range(chance.randint(0, 2)):
            text = chance.choice(["", "ok", "grep({})", prose(turn, 9000), "[image/png: s3://b/k]"])
            history.append({"role": chance.choice(["user", "assistant", "tool"]), "content": text})
        more = {
            "gen_ai.input.messages": json.dumps(history)[: chance.choice([None, None, 500])],
            "gen_ai.tool.definitions": json.dumps([{"name": "idle", "description": prose(0, 900)}]),
            "gen_ai.usage.cache_read.input_tokens": chance.choice([0, prompt // 2, prompt + 5]),
            "gen_ai.usage.cache_creation.input_tokens": chance.choice([0, prompt // 3]),
            "gen_ai.usage.cache_write_1h_tokens": chance.choice([0, 0, 0, prompt // 3]),
            "gen_ai.usage.reasoning_tokens": chance.choice([0, 10, 9999]),
            "llm.cost.total": chance.choice([None] * 6 + [0.001, 3.0]),
        }
        more = {k: v for k, v in more.items() if v is not None and chance.random() < 0.85}
        start = turn * chance.choice([1000, 1000, 400_000])
        error = "refused" if chance.random() < 0.05 else None
        at = start, start + chance.choice([0, 500, 2500])
        steps.append(
            llm(prompt, chance.choice([0, 60]), model=model, more=more, at=at, error=error)
        )
        steps += [span("grep", kind="TOOL", at=(start + 600, start + 700))] * chance.randint(0, 2)
    top = span("agent", *steps, kind="AGENT", at=(0, 2_500_000))
    return trace(top, start_ms=1_776_420_000_000 + number * chance.choice([10_000, 900_000]))


@pytest.mark.parametrize(
    "seeds", [range(25), pytest.param(range(25, 400), marks=pytest.mark.long)], ids=["few", "many"]
)
def test_sources_sum_to_the_cost_none_is_negative_and_savings_stay_under_the_bill(seeds):
    advised = 0
    for seed in seeds:
        chance = Random(seed)
        content = chance.choice(["keep", "keep", "redact", "drop"])
        spans = [span for number in range(8) for span in random_run(chance, number)]
        runs = runs_of(spans, content=content)
        found = analysed(runs, Settings.load(content=content))
        check_sums(found, runs)
        counts = [(c.facts.prompt_tokens, c.facts.completion_tokens) for r in runs for c in r.calls]
        reported = sum(count or 0 for pair in counts for count in pair)
        assert sum(source.tokens for source in found.sources) == pytest.approx(reported, abs=10)
        advised += bool(found.items)
    assert advised > len(seeds) / 10
