"""Failures, pauses and producers with no dialect: each figure is right, or it is doubted."""

import random
from functools import cache

import pytest

from otel_koji import core
from otel_koji.enrich.totals import sum_calls
from otel_koji.files import read_runs
from otel_koji.formats import summary
from otel_koji.runs.doubts import about_money
from otel_koji.runs.model import Caller
from otel_koji.settings import Settings
from otel_koji.store import open_store
from tests.support import corpus_cases as corpus

RECORDINGS = corpus.CORPUS.with_name("recordings")
CASES = sorted(path.parent.name for path in RECORDINGS.glob("*/truth.json"))
TOTALS = (
    "llm_calls",
    "prompt_tokens",
    "completion_tokens",
    "cache_read_tokens",
    "cache_write_tokens",
    "embedding_tokens",
)
# Their spans do not carry the authors' names for the steps.
OTHER_STEPS = ("agentops", "official_langgraph", "strands_old", "oi_dspy", "ax_flow")
# The doubts that name what each one's telemetry lacks.
CAUSES = {
    "azure_ai_inference": {"cache_unreported", "untraced_call"},
    "azure_ai_projects": {"cache_unreported"},
    "effect_ai": {"cache_unreported"},
    "java_agent_openai": {"untraced_call"},
    "langfuse_js": {"no_usage"},
    "llamaindex_otel_workflow": {"no_usage"},
    "opencode": {"spans_missing"},
    "otel_js_openai": {"cache_unreported"},
    "traceai_clients": {"cache_unreported"},
    "trulens_otel": {"cache_unreported", "usage_shared"},
}


@cache
def converted(case, content="keep"):
    files = corpus.files(RECORDINGS / case)
    return list(read_runs(files, Settings.load(content=content), pytest.fail))


@pytest.mark.parametrize("content", ["keep", "redact", "drop"])
@pytest.mark.parametrize("case", CASES)
def test_a_recording_is_exact_or_doubted_and_never_both(case, content):
    truth = corpus.truth(RECORDINGS / case)
    runs = converted(case, content)
    main = max(runs, key=lambda run: len(run.nodes))
    totals = sum_calls(corpus.counted_once(runs))
    errors = {name: (getattr(totals, name) or 0) - truth.get(name, 0) for name in TOTALS}
    doubts = {code for run in runs for code in run.doubts}

    if case == "agentops_clients":  # one call left no span, and nothing hints at it
        assert errors["llm_calls"] == -1
    elif case in CAUSES:  # these are the figures that can be recovered
        assert (any(errors.values()), doubts) == (False, CAUSES[case])
    elif any(errors.values()):
        assert about_money(doubts)
    else:
        assert doubts == set()
        assert (totals.cost_usd or 0) == pytest.approx(
            corpus.true_cost(RECORDINGS / case), rel=0.002
        )
    assert (main.status, main.interrupted) == (truth["status"], case.endswith("interrupt"))
    if truth["steps"] and not case.startswith(OTHER_STEPS):
        assert [stage.name for stage in main.stages] == truth["steps"]
    if main.status == "failed" and content == "keep":
        (blamed,) = (stage for stage in main.stages if stage.status == "failed")
        assert "overloaded" in blamed.error or "had an error" in blamed.error or "beeai" in case
        assert "Traceback" not in blamed.error + main.error


@pytest.mark.parametrize("content", ["keep", "drop"])
@pytest.mark.parametrize(
    ("case", "tools"),
    [
        ("codex_cli", ["exec_command"] * 2),
        ("codex_cli_logs_only", ["exec_command"] * 2),
        ("gemini_cli", ["list_directory", "read_file"]),
        ("gemini_cli_traces", ["list_directory", "read_file"]),
        ("qwen_code", ["glob", "read_file"]),
        ("opencode", ["read"]),
    ],
)
def test_a_coding_agents_prompt_is_one_run_of_its_calls_and_tools(case, tools, content):
    (run,) = converted(case, content)
    assert [stage.name for stage in run.stages if not stage.calls] == tools
    calls = [stage for stage in run.stages if stage.calls]
    assert len(calls) == len(run.calls) and run.session_id
    # The mock takes some 50 ms to answer, so a shorter stage would be only the end of its call.
    assert min(stage.end_ms - stage.start_ms for stage in calls) > 50


@pytest.mark.parametrize(
    "case",
    ["codex_cli", "codex_cli_logs_only", "gemini_cli_traces", "qwen_code", "deepagents_subagent"],
)
@pytest.mark.parametrize("seed", range(3))
def test_a_store_gives_the_same_runs_and_true_sums_in_any_order(case, seed, tmp_path):
    chance = random.Random(seed)
    folder = RECORDINGS / case
    spans, logs = corpus.spans(folder), corpus.logs(folder)
    records = [spans + logs, logs + spans, chance.sample(spans + logs, len(spans + logs))][seed]
    with open_store(str(tmp_path / "koji.db")) as store:
        while records:
            size = chance.randint(1, len(records) // 3 + 2)
            store.add(core.screen(records[:size], store.settings))
            del records[:size]
        store.catch_up()
        stored = [row.summary for row in store.page(Caller())[0]]
        sums = store.stats(Caller(), "run")[""]

    def comparable(rows):
        return {row["run_id"]: {name: row[name] for name in summary.COLUMNS} for row in rows}

    assert comparable(stored) == comparable(summary.rows(run)[0] for run in converted(case))
    truth = corpus.truth(folder)
    assert [sums[name] for name in TOTALS[:4]] == [truth[name] for name in TOTALS[:4]]
