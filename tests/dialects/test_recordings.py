"""Failures, pauses and producers with no dialect: each figure is right, or it is doubted."""

import pytest

from otel_koji.enrich.totals import sum_calls
from otel_koji.runs.doubts import about_money
from tests.support import corpus_cases as corpus

RECORDINGS = corpus.CORPUS.with_name("recordings")
TOTALS = (
    "llm_calls",
    "prompt_tokens",
    "completion_tokens",
    "cache_read_tokens",
    "cache_write_tokens",
)
# OpenLLMetry adds one to a Claude stream's output, and its span is the one that counts.
OFF_BY = {"openllmetry_clients": {"completion_tokens": 1}}
# Their spans do not carry the authors' names for the steps.
OTHER_STEPS = ("agentops", "official_langgraph", "strands_old", "oi_dspy")


@pytest.mark.parametrize("content", ["keep", "drop"])
@pytest.mark.parametrize("case", sorted(p.parent.name for p in RECORDINGS.glob("*/truth.json")))
def test_a_recording_is_exact_or_doubted_and_never_both(case, content):
    truth = corpus.truth(RECORDINGS / case)
    runs = corpus.runs_of(corpus.spans(RECORDINGS / case), content=content)
    main = max(runs, key=lambda run: len(run.nodes))
    totals = sum_calls(corpus.counted_once(runs))
    errors = {name: (getattr(totals, name) or 0) - truth[name] for name in TOTALS}
    is_exact = {name: off for name, off in errors.items() if off} == OFF_BY.get(case, {})

    if case == "agentops_clients":  # one call left no span, and nothing hints at it
        assert errors["llm_calls"] == -1
    else:
        assert is_exact != about_money(code for run in runs for code in run.doubts)
    assert (main.status, main.interrupted) == (truth["status"], case.endswith("interrupt"))
    if truth["steps"] and not case.startswith(OTHER_STEPS):
        assert [stage.name for stage in main.stages] == truth["steps"]
    if main.status == "failed" and content == "keep":
        (blamed,) = (stage for stage in main.stages if stage.status == "failed")
        assert "overloaded" in blamed.error and "Traceback" not in blamed.error + main.error
