from functools import cache
from random import Random

import pytest

from otel_koji.formats import koji
from otel_koji.runs import imported
from otel_koji.runs.places import UNTRACED
from otel_koji_collector.comparison import compare, observations, standouts
from tests.comparison import planting
from tests.comparison.planting import Plant, observed
from tests.runs.test_places import random_tree
from tests.support.corpus_cases import runs_of
from tests.support.span_trees import llm, run_of, span, stage, trace

USUAL = Plant()
TIMEOUT = "timed out after {n}s (req_{n})"


@cache
def usual(seed=1, count=60):
    return observed(seed, count, USUAL)


def of_metric(result, metric):
    return [finding for finding in result.findings if finding.metric == metric]


def shares(finding):
    return {cause.kind: cause.share for cause in reversed(finding.causes)}


def from_trees(make, count=40, seed=1):
    chance = Random(seed)
    return [observations.of_run(runs_of(trace(make(chance)))[0]) for _ in range(count)]


def as_envelope(run):
    return runs_of([imported.span_of(koji.rows(run)[0])])[0]


@pytest.mark.parametrize(
    ("change", "metric", "place", "kind", "name"),
    [
        ({"query_ms": 8000}, "latency", "SELECT orders", "span", "SELECT orders"),
        ({"gap_ms": 600}, "latency", UNTRACED, "untraced", None),
        ({"search_ms": 2000}, "latency", "retrieve", "span", "search shard {n}"),
        ({"own_ms": 1200}, "latency", "reply", "untraced", None),
        ({"calls": 3}, "latency", "reply", "calls", None),
        ({"calls": 3, "parallel": True}, "cost", "reply", "calls", None),
        ({"repairs": 0.9}, "latency", "repair", "calls", None),
        ({"model": "gpt-4o"}, "latency", "reply", "model", "gpt-4o"),
        ({"model": "gpt-4o"}, "cost", "reply", "model", "gpt-4o"),
        ({"prompt": 12_000}, "cost", "reply", "prompt_tokens", None),
        ({"prompt": 60_000}, "latency", "reply", "prompt_tokens", None),
        ({"prompt": 16_000}, "time_to_first_token", "reply", "prompt_tokens", None),
        ({"completion": 900}, "cost", "reply", "completion_tokens", None),
        ({"completion": 500}, "latency", "reply", "completion_tokens", None),
        ({"cached": 0}, "cost", "reply", "cache", None),
        ({"slowness": 2}, "latency", "reply", "model_speed", "gpt-4o-mini"),
        ({"slowness": 2}, "time_to_first_token", "reply", "model_speed", "gpt-4o-mini"),
        ({"timeouts": 0.5}, "failures", "reply", "error", TIMEOUT),
        ({"retries": 0.8}, "latency", "reply", "error", "rate limit; retry in {n} s"),
    ],
)
def test_a_planted_change_is_put_first_with_its_cause(change, metric, place, kind, name):
    first = of_metric(compare(usual(), observed(2, 60, USUAL.but(**change))), metric)[0]
    assert (first.stage, first.verdict) == (place, "worse")
    assert (first.causes[0].kind, first.causes[0].name) == (kind, name)
    assert first.causes[0].share == pytest.approx(1, abs=0.3)
    assert sum(cause.share for cause in first.causes) == pytest.approx(1, abs=0.04)
    assert first.examples.before and first.examples.after


@pytest.mark.parametrize(
    ("change", "metric", "truth"),
    [
        # 4,000 more input tokens, half of them cached, cost as much as 750 more of output.
        ({"prompt": 8000, "completion": 950}, "cost", {"prompt_tokens": 0.5}),
        ({"slowness": 2, "own_ms": 1500}, "latency", {"model_speed": 0.5, "untraced": 0.5}),
        ({"slowness": 2, "completion": 400}, "latency", {"model_speed": 0.52}),
        # 1 x 1 became 2 x 16.7, and what they do together is split evenly.
        ({"calls": 2, "model": "gpt-4o"}, "cost", {"model": 0.73, "calls": 0.27}),
    ],
)
def test_two_changes_at_once_have_shares_near_the_truth(change, metric, truth):
    first = of_metric(compare(usual(), observed(3, 60, USUAL.but(**change))), metric)[0]
    assert {kind: shares(first)[kind] for kind in truth} == pytest.approx(truth, abs=0.1)
    assert sum(cause.share for cause in first.causes[:2]) == pytest.approx(1, abs=0.1)
    assert first.sentence.count("% from ") == 2


def test_a_longer_prompt_is_not_blamed_for_a_slower_model():
    after = observed(2, 60, USUAL.but(slowness=2, prompt=8000))
    found = shares(of_metric(compare(usual(), after), "latency")[0])
    assert found["model_speed"] > 0.7
    assert found.get("prompt_tokens", 0) < 0.15


def test_a_large_change_off_the_critical_path_ranks_below_a_small_one_on_it():
    calm = USUAL.but(noise=0.05, stalls=0)
    after = observed(2, 60, calm.but(audit_ms=850, query_ms=160))
    on, off = of_metric(compare(observed(1, 60, calm), after), "latency")
    assert (on.stage, off.stage) == ("SELECT orders", "audit")
    assert (on.effect, off.effect) == (pytest.approx(60, abs=5), pytest.approx(0, abs=2))
    assert off.causes[0].kind == "untraced"


def test_a_branch_that_overtakes_another_counts_for_its_lead_alone():
    calm = USUAL.but(noise=0.02, stalls=0)
    after = observed(2, 60, calm.but(audit_ms=1100, query_ms=400))
    on, overtaking = of_metric(compare(observed(1, 60, calm), after), "latency")
    assert (on.stage, overtaking.stage) == ("SELECT orders", "audit")
    assert overtaking.effect == pytest.approx(95, abs=25)


def test_a_call_that_is_named_for_its_model_is_followed_to_the_new_one():
    def unmarked(model):
        def make(chance):
            call = llm(chance.randrange(2000, 4000), 99, model=model) | {"name": f"chat {model}"}
            return span("job", span("lookup", kind="TOOL"), call)

        return make

    result = compare(from_trees(unmarked("gpt-4o-mini")), from_trees(unmarked("gpt-4o"), seed=2))
    (finding,) = result.findings
    assert (finding.metric, finding.causes[0].kind) == ("cost", "model")


def test_unchanged_runs_give_no_finding():
    sides = [usual(seed) for seed in range(1, 7)]
    assert not [f for n, a in enumerate(sides) for b in sides[:n] for f in compare(a, b).findings]


def test_the_sentence_gives_the_arithmetic():
    exact = USUAL.but(noise=0, stalls=0)
    result = compare(observed(1, 20, exact), observed(2, 20, exact.but(prompt=12_000)))
    assert of_metric(result, "cost")[0].sentence == (
        "reply cost +158% ($0.000570 -> $0.001470): "
        "100% from longer prompts (4,000 -> 12,000 tokens a call)"
    )


def test_more_calls_to_one_of_two_models_are_not_another_model():
    def loop(turns):
        def make(chance):
            calls = [llm(chance.randrange(2000, 4000), 99, model="gpt-4o") for _ in range(turns)]
            return span("job", stage("agent", llm(200, 5), *calls))

        return make

    finding = of_metric(compare(from_trees(loop(1)), from_trees(loop(4), seed=2)), "cost")[0]
    assert shares(finding)["calls"] == pytest.approx(1, abs=0.1)


def test_some_calls_sent_to_a_dearer_model_are_another_model():
    def routed(rate):
        def make(chance):
            model = "gpt-4o" if chance.random() < rate else "gpt-4o-mini"
            return span("job", stage("reply", llm(chance.randrange(2000, 4000), 99, model=model)))

        return make

    result = compare(from_trees(routed(0.05), 80), from_trees(routed(0.6), 80, seed=2))
    cause = of_metric(result, "cost")[0].causes[0]
    assert (cause.kind, cause.name, round(cause.share, 1)) == ("model", "gpt-4o", 1)


def test_rates_that_no_price_list_has_are_learnt_from_the_calls():
    def flat_rate(prompt, completion):
        def make(chance):
            sizes = [round(size * chance.uniform(0.8, 1.2)) for size in (prompt, completion)]
            call = llm(*sizes, model="mine", more={"llm.cost.total": sum(sizes) / 1e6})
            return span("job", stage("reply", call))

        return make

    result = compare(from_trees(flat_rate(500, 500)), from_trees(flat_rate(2000, 1000), seed=2))
    truth = {"prompt_tokens": 0.75, "completion_tokens": 0.25}
    assert shares(of_metric(result, "cost")[0]) == pytest.approx(truth, abs=0.03)


def test_envelopes_give_the_causes_that_their_summaries_allow():
    def side(seed, plant):
        chance = Random(seed)
        runs = (run_of(planting.tree(chance, plant)) for _ in range(40))
        return [observations.of_run(as_envelope(run)) for run in runs]

    result = compare(side(1, USUAL), side(2, USUAL.but(prompt=12_000, own_ms=3000, query_ms=8000)))
    assert shares(of_metric(result, "cost")[0])["prompt_tokens"] == pytest.approx(1, abs=0.1)
    outside, reply = of_metric(result, "latency")
    assert (outside.stage, reply.stage) == (UNTRACED, "reply")
    assert "model_speed" not in shares(reply)


def test_a_figure_that_some_runs_lack_is_marked():
    def job(size):
        def make(chance):
            model = "mine" if chance.random() < 0.3 else "gpt-4o"
            return span("job", stage("reply", llm(size, 9), llm(size, 9, model=model)))

        return make

    result = compare(from_trees(job(100)), from_trees(job(900), seed=2))
    cost, tokens = of_metric(result, "cost")[0], of_metric(result, "tokens")[0]
    assert cost.after_partial == 40 - cost.after_samples > 0
    assert ("*" in cost.sentence, "*" in tokens.sentence) == (True, False)


@pytest.mark.parametrize(
    ("question", "change", "place", "kind"),
    [
        ("slowest", {"query_ms": 9000}, "SELECT orders", "span"),
        ("slowest", {"own_ms": 30_000, "timeouts": 1}, "reply", "untraced"),
        ("slowest", {"calls": 9}, "reply", "calls"),
        ("dearest", {"prompt": 40_000}, "reply", "prompt_tokens"),
        ("dearest", {"model": "gpt-4o"}, "reply", "model"),
    ],
)
def test_the_top_twentieth_is_explained(question, change, place, kind):
    odd = observed(2, 3, USUAL.but(**change))
    result = standouts.extremes([*usual()[:57], *odd], question)
    first = result.findings[0]
    assert (result.run.after_runs, first.stage, first.causes[0].kind) == (3, place, kind)
    assert {example.run_id for example in first.examples.after} & {
        run[None].work.source.run_id for run in odd
    }


def test_one_run_is_told_from_the_usual_ones():
    calm = USUAL.but(noise=0, stalls=0, timeouts=0, refusals=0, repairs=0)
    (typical,), (odd,) = observed(2, 1, calm), observed(2, 1, calm.but(calls=5))
    assert not standouts.against_usual(typical, usual()).findings
    findings = standouts.against_usual(odd, usual()).findings
    named = {(finding.stage, finding.metric, finding.causes[0].kind) for finding in findings}
    assert named == {("reply", metric, "calls") for metric in ("latency", "tokens", "cost")}
    assert not standouts.against_usual(odd, usual()[:5]).findings


@pytest.mark.parametrize("seed", range(3))
def test_any_two_sets_of_trees_can_be_compared(seed):
    chance = Random(seed)

    def side(length):
        trees = (random_tree(chance, 0, length, marked=True) for _ in range(40))
        runs = [run for top in trees for run in runs_of(trace(top))]
        return [observations.of_run(as_envelope(r) if seed == 2 else r) for r in runs]

    before, after = side(300), side(30_000)
    results = [compare(before, after), *(standouts.against_usual(r, before) for r in after[:20])]
    results += [standouts.extremes(after, question) for question in ("slowest", "dearest")]
    findings = [finding for result in results for finding in result.findings]
    assert findings
    for finding in findings if seed != 2 else ():
        if finding.causes and len(finding.causes) < 10:
            assert sum(cause.share for cause in finding.causes) == pytest.approx(1, abs=0.08)
