import json
import math
from random import Random

import pytest

from otel_koji.spans.values import dump_json
from otel_koji.store import RunFilter, open_store
from otel_koji.times import timestamp
from otel_koji_collector.comparison import compare, observations, significance
from otel_koji_collector.comparison.observations import Sample
from tests.support.collectors import body_of, cli
from tests.support.span_trees import START_MS, llm, run_of, span, stage, trace

DAY_MS = 86_400_000


def observed(chance, count, stages=6, latency=None, tokens=None, failures=None):
    """Runs with skewed figures. The dictionaries plant a factor, or a rate, in a stage."""
    runs = []
    for _ in range(count):
        run = {}
        for name in (f"stage{number}" for number in range(stages)):
            used = round(chance.lognormvariate(6, 0.4) * (tokens or {}).get(name, 1))
            took = round(chance.lognormvariate(6, 0.5) * (latency or {}).get(name, 1))
            failed = chance.random() < (failures or {}).get(name, 0.03)
            run[name] = Sample(None, None, None, 1) if failed else Sample(took, used, used / 1e6, 0)
        runs.append(run)
    return runs


def named(result):
    return [(measure.stage, measure.metric, measure.verdict) for measure in result.findings]


def latencies(values):
    return [{"step": Sample(value, 0, 0, 0)} for value in values]


def pipeline(seed, count, *, slow=1, wordy=1, model="gpt-4o-mini", name="parse", **options):
    chance, spans = Random(seed), []
    for _ in range(count):
        parsed = round(chance.lognormvariate(5, 0.2) * slow)
        end = parsed + round(chance.lognormvariate(6, 0.2))
        prompt = round(chance.lognormvariate(7, 0.2) * wordy)
        call = llm(prompt, 50, model=model, at=(parsed, end))
        steps = stage(name, at=(0, parsed)), stage("extract", call, at=(parsed, end))
        spans += trace(span("job", *steps, at=(0, end)), **options)
    return spans


@pytest.fixture
def files(tmp_path):
    def write(before, after):
        paths = tmp_path / "before.pb", tmp_path / "after.pb"
        for path, spans in zip(paths, (before, after), strict=True):
            path.write_bytes(body_of(spans))
        return paths

    return write


@pytest.mark.parametrize("seed", range(10))
def test_a_planted_slowdown_and_token_increase_are_named_largest_first(seed):
    chance = Random(seed)
    after = observed(chance, 150, latency={"stage4": 2.5}, tokens={"stage1": 1.5})
    result = compare(observed(chance, 150), after)
    assert named(result)[0] == ("stage4", "latency", "worse")
    assert set(named(result)[1:]) == {("stage1", "tokens", "worse"), ("stage1", "cost", "worse")}
    assert [row.stage for row in result.stages[:2]] == ["stage4", "stage1"]


@pytest.mark.parametrize(("count", "seeds"), [(15, 300), (50, 200), (200, 100)])
def test_two_samples_of_one_distribution_are_flagged_once_in_a_hundred_at_most(count, seeds):
    chances = map(Random, range(seeds))
    flagged = sum(bool(compare(observed(c, count), observed(c, count)).findings) for c in chances)
    assert flagged <= seeds / 100


def test_more_failures_and_an_improvement_are_told_apart():
    chance = Random(1)
    after = observed(chance, 300, latency={"stage0": 0.5}, failures={"stage2": 0.25})
    result = compare(observed(chance, 300), after)
    assert named(result) == [("stage2", "failures", "worse"), ("stage0", "latency", "better")]


def test_a_slow_tail_is_found_although_the_median_stays():
    usual = [100 + number % 20 for number in range(400)]
    tailed = [value * 10 if number % 11 == 0 else value for number, value in enumerate(usual)]
    (finding,) = compare(latencies(usual), latencies(tailed)).findings
    assert (finding.statistic, finding.verdict) == ("p95", "worse")


@pytest.mark.parametrize(("before", "after"), [(1000, 1050), (1, 3)])
def test_a_change_that_is_certain_but_slight_is_not_reported(before, after):
    result = compare(latencies([before] * 50), latencies([after] * 50))
    assert result.stages[0].measures[0].p_value < 1e-9
    assert not result.findings


def test_too_few_samples_are_said_to_be_so():
    result = compare(latencies([100] * 5), latencies([900] * 5))
    assert {measure.verdict for measure in result.stages[0].measures} == {"too_few"}


def test_samples_too_few_for_the_number_of_stages_are_not_called_unchanged():
    result = compare(observed(Random(1), 10, stages=60), observed(Random(2), 10, stages=60))
    assert {measure.verdict for row in result.stages for measure in row.measures} == {"too_few"}


def test_a_stage_on_one_side_only_is_shown():
    result = compare(latencies([100] * 20), [{"new": Sample(50, 0, 0, 0)}] * 20)
    sizes = {row.stage: (row.before_runs, row.after_runs) for row in result.stages}
    assert sizes == {"step": (20, 0), "new": (0, 20)}


def test_a_stage_that_begins_to_call_a_model_is_worse():
    result = compare(latencies([100] * 20), [{"step": Sample(100, 500, 0.01, 0)}] * 20)
    assert named(result) == [("step", "tokens", "worse"), ("step", "cost", "worse")]


def test_a_stage_that_repeats_is_summed_and_an_unknown_price_is_not_zero():
    turns = [stage("think", llm(10, 5, model="mine"), at=(n, n + 40)) for n in (0, 50)]
    assert observations.of_run(run_of(span("agent", *turns)))["think"] == Sample(80, 30, None, 0)


def test_text_in_place_of_a_figure_in_a_summary_is_ignored():
    run = run_of(span("job", stage("step", summary={"prompt_tokens": "many", "cost_usd": [1]})))
    assert observations.of_run(run)["step"] == Sample(100, 0, 0, 0)


def test_the_tests_of_significance_give_the_textbook_values():
    assert significance.fisher_p(3, 4, 1, 4) == pytest.approx(34 / 70)  # the lady tasting tea
    # U = 0 for five against five: z = (12.5 - 0.5) / sqrt(25 * 11 / 12).
    z = 12 / math.sqrt(275 / 12)
    assert significance.rank_p(range(5), range(5, 10)) == pytest.approx(math.erfc(z / math.sqrt(2)))
    assert significance.rank_p([1] * 10, [1] * 10) == 1
    assert significance.holm([0.04, 0.01, 0.03]) == pytest.approx([0.06, 0.03, 0.06])


def test_two_span_files_name_the_guilty_stages_and_fail_a_budget(files):
    paths = files(pipeline(1, 40), pipeline(2, 40, slow=3, wordy=1.6))
    findings = [line.split()[1:3] for line in cli("compare", *paths).stdout.split("\n")[2:5]]
    assert findings == [["parse", "latency"], ["extract", "tokens"], ["extract", "cost"]]
    gated = cli("compare", *paths, "--budget", "500%", "--budget", "tokens=20%", status=1)
    assert "over the budget of 20%: extract tokens" in gated.stderr
    assert "latency" not in gated.stderr


def test_noise_passes_a_tight_budget(files):
    paths = files(pipeline(1, 40), pipeline(2, 40))
    assert "within budget" in cli("compare", *paths, "--budget", "1%").stderr


def test_a_budget_below_the_usual_threshold_is_enforced():
    before, after = latencies([1000] * 50), latencies([1050] * 50)
    assert named(compare(before, after, {"latency": 0.02})) == [("step", "latency", "worse")]


def test_too_few_runs_do_not_pass_a_gate(files):
    done = cli("compare", *files(pipeline(1, 4), pipeline(2, 4)), "--budget", "20%", status=1)
    assert "cannot judge (whole run) latency: too few samples (4 and 4)" in done.stderr


def test_a_move_to_a_model_without_a_price_does_not_pass_a_cost_budget(files):
    paths = files(pipeline(1, 20), pipeline(2, 20, model="mine"))
    done = cli("compare", *paths, "--budget", "cost=20%", status=1)
    assert "cannot judge (whole run) cost" in done.stderr


def test_a_budget_for_a_figure_that_no_run_has_is_not_met(files):
    paths = files(*([s for _ in range(20) for s in trace(stage("parse"))] for _ in range(2)))
    assert "cannot judge" in cli("compare", *paths, "--budget", "tokens=5%", status=1).stderr


def test_envelope_files_compare_like_the_span_files_that_they_came_from(files):
    paths = files(pipeline(1, 20), pipeline(2, 20, slow=3))
    envelopes = [path.with_suffix(".jsonl") for path in paths]
    for path, envelope in zip(paths, envelopes, strict=True):
        envelope.write_text(cli("convert", path).stdout)
    assert cli("compare", *envelopes).stdout == cli("compare", *paths).stdout


def test_a_store_compares_by_version_and_by_time(db):
    old = pipeline(1, 30, resource={"service.version": "1"})
    new = pipeline(2, 30, slow=3, resource={"service.version": "2"}, start_ms=START_MS + DAY_MS)
    with open_store(db) as store:
        store.add(old + new + pipeline(3, 30, service="other"))
    split = timestamp(START_MS + DAY_MS)
    by_version, by_time = (
        json.loads(cli("compare", "--db", db, "--agent", "app", "--json", *sides).stdout)
        for sides in (("--versions", "1", "2"), ("--ranges", f"..{split}", f"{split}.."))
    )
    assert by_version == by_time
    assert [(m["stage"], m["metric"]) for m in by_time["findings"]] == [("parse", "latency")]


def test_a_store_gives_its_newest_runs_and_says_that_there_are_more(tmp_path, monkeypatch):
    monkeypatch.setattr(observations, "NEWEST", 3)
    with open_store(str(tmp_path / "koji.db")) as store:
        for number in range(1, 6):
            store.add(trace(stage("parse", at=(0, number)), start_ms=START_MS + number))
        runs, cut = observations.newest(store, None, RunFilter())
    assert ([run["parse"].latency for run in runs], cut) == ([5, 4, 3], True)


def test_a_damaged_file_fails_the_command(files, tmp_path):
    before, _ = files(pipeline(1, 20), [])
    lines = cli("convert", before).stdout.encode() + dump_json({"trace": {}})[:-3]
    (after := tmp_path / "after.jsonl").write_bytes(lines)
    assert "after.jsonl:21" in cli("compare", before, after, "--budget", "20%", status=1).stderr


def test_escape_codes_in_a_stage_name_are_shown_as_text(files):
    paths = files(pipeline(1, 20, name="\x1b[2J"), pipeline(2, 20, slow=3, name="\x1b[2J"))
    done = cli("compare", *paths, "--budget", "20%", status=1)
    assert "\\x1b[2J latency" in done.stdout
    assert "\x1b" not in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["one.pb"], "give two files"),
        (["a", "b", "--budget", "speed=5%"], "is not a budget"),
        (["--ranges", "1h..2h", "1h.."], "ends before it starts"),
    ],
)
def test_bad_usage_names_its_cause(words, cause):
    assert cause in cli("compare", *words, status=2).stderr
