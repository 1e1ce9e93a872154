"""Any recording, disguised in any combination of ways, is right or is doubted, and makes a run."""

import random
from functools import cache

import pytest

from otel_koji.enrich.totals import sum_calls
from otel_koji.runs.doubts import about_money
from tests.support import corpus_cases as corpus
from tests.support.disguises import DISGUISES

FOLDERS = [
    path.parent
    for folder in (corpus.CORPUS, corpus.CORPUS.with_name("recordings"))
    for path in sorted(folder.glob("*/truth.json"))
]


def figures(spans, content="keep"):
    runs = corpus.runs_of(spans, content=content)
    totals = sum_calls(corpus.counted_once(runs))
    counts = totals.llm_calls, totals.prompt_tokens, totals.completion_tokens
    doubts = {code for run in runs for code in run.doubts}
    return counts, totals.cost_usd or 0, doubts, len(runs)


@cache
def recorded(folder):
    spans = corpus.spans(folder) + corpus.logs(folder)
    return spans, figures(spans)


def trial(seed):
    """Return what went wrong with one disguise of one recording, if anything did."""
    chance = random.Random(seed)
    folder = FOLDERS[seed % len(FOLDERS)]
    spans, (counts, cost, _, _) = recorded(folder)
    if not counts[1]:
        return None  # it has no count to disguise
    chosen = sorted(chance.sample(DISGUISES, chance.randint(1, 4)), key=DISGUISES.index)
    for disguise in chosen:
        spans = disguise(spans, chance)
    content = chance.choice(["keep", "keep", "redact", "drop"])
    new_counts, new_cost, new_doubts, runs = figures(spans, content)
    is_right = new_counts == counts and new_cost == pytest.approx(cost, rel=0.01)
    if runs and (is_right or about_money(new_doubts) or "cost_only" in new_doubts):
        return None
    names = " ".join(disguise.__name__ for disguise in chosen)
    got = f"{new_counts} ${new_cost} in {runs} runs"
    return f"{seed} {folder.name} {content} [{names}]: {got}, not {counts} ${cost}"


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(n, marks=pytest.mark.long) for n in (1, 2, 3))]
)
def test_a_disguised_recording_is_right_or_doubted_and_makes_a_run(first):
    seeds = range(first * 500, first * 500 + 500)
    assert list(filter(None, map(trial, seeds))) == []
