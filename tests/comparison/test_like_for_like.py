import json
import math
from itertools import product
from random import Random

import pytest

from otel_koji_collector.comparison import compare, observations, significance
from otel_koji_collector.comparison.results import Within
from otel_koji_collector.comparison.significance import Table
from tests.support.collectors import body_of, cli
from tests.support.corpus_cases import runs_of
from tests.support.span_trees import llm, span, stage, trace

REGIONS = ["us-east-1"] * 5 + ["us-west-2"] * 3 + ["eu-west-1"] * 2
SIZES = {"POST /chat": 1, "POST /report": 8}


def service(seed, count=150, heavy=0.2, change=lambda run: None):
    """Traces of two routes that share their stages. `change` may edit each run's description."""
    chance, traces = Random(seed), []
    for number in range(count):
        name = "POST /report" if chance.random() < heavy else "POST /chat"
        run = {"number": number, "name": name, "luck": chance.random(), "error": None}
        run |= {"slow": 1, "wordy": 1, "version": "1", "region": chance.choice(REGIONS), "root": {}}
        run["user"] = f"user-{chance.randrange(8)}"
        size = SIZES[name]
        change(run)
        prompt, completion, search = (chance.lognormvariate(0, 0.25) for _ in range(3))
        found = round(200 * search)
        end = found + round(800 * size * completion * run["slow"] * chance.lognormvariate(0, 0.1))
        tokens = (round(n * size * run["wordy"]) for n in (1000 * prompt, 100 * completion))
        steps = (
            stage("retrieve", at=(0, found)),
            stage("reply", llm(*tokens, at=(found, end)), at=(found, end), error=run["error"]),
        )
        attributes = {"user.id": run["user"], "http.response.status_code": 200} | run["root"]
        top = span(run["name"], *steps, at=(0, end), attributes=attributes, error=run["error"])
        resource = {"cloud.region": run["region"], "service.version": run["version"]}
        traces.append(trace(top, resource=resource | {"host.name": run["region"] + "-a"}))
    return traces


def compared(before, after):
    return compare(*([observations.of_run(runs_of(t)[0]) for t in s] for s in (before, after)))


def where(test, **changes):
    return lambda run: run.update(changes) if test(run) else None


def everywhere(**changes):
    return lambda run: run.update(changes)


def told(result):
    return [(m.stage, m.metric, m.verdict, m.within) for m in result.findings]


@pytest.fixture
def gate(tmp_path):
    def run(before, after, *flags, status):
        paths = tmp_path / "before.pb", tmp_path / "after.pb"
        for path, traces in zip(paths, (before, after), strict=True):
            path.write_bytes(body_of([each for spans in traces for each in spans]))
        return cli("compare", *paths, "--budget", "20%", *flags, status=status)

    return run


def test_more_requests_to_a_heavier_route_are_a_mix_and_pass_the_gate(gate):
    done = gate(service(1, heavy=0.1), service(2, heavy=0.6), "--json", status=0)
    result = json.loads(done.stdout)
    assert {finding["metric"] for finding in result["findings"]} == {"cost", "latency", "tokens"}
    for finding in result["findings"]:
        (cause,) = finding["causes"]
        assert (cause["kind"], cause["name"]) == ("mix", "POST /report")
        assert cause["share"] == pytest.approx(1, abs=0.1)
        assert finding["change"] > 1
    assert {measure["verdict"] for measure in result["run"]["measures"]} == {"same"}
    assert "not counted, as only the mix of runs changed" in done.stderr


def test_a_regression_is_not_hidden_by_a_shift_to_a_lighter_route(gate):
    after = service(2, heavy=0.1, change=everywhere(wordy=1.4))
    done = gate(service(1, heavy=0.6), after, "--markdown", status=1)
    assert "over the budget of 20%: reply cost +" in done.stderr
    assert "more runs of POST /chat" in done.stdout


def test_a_new_route_is_a_mix_but_a_renamed_one_is_still_compared():
    added = compared(service(1, heavy=0), service(2, heavy=0.4))
    assert {cause.kind for finding in added.findings for cause in finding.causes} == {"mix"}
    renamed = where(lambda run: run["name"] == "POST /report", name="POST /summary", wordy=2)
    result = compared(service(1, heavy=0.4), service(2, heavy=0.4, change=renamed))
    assert ("reply", "cost", "worse") in [finding[:3] for finding in told(result)]
    assert not any(finding.is_mix for finding in result.findings)


def test_jobs_are_matched_by_name_when_each_side_has_a_service_name_of_its_own():
    branch = service(2, heavy=0.7)
    for spans in branch:
        spans[0].origin.resource["service.name"] = "branch"
    findings = compared(service(1, heavy=0.3), branch).findings
    assert findings and all(finding.is_mix for finding in findings)


def test_runs_that_each_have_a_name_of_their_own_are_one_job():
    def named(wordy):
        return lambda run: run.update(
            name="".join(Random(run["luck"]).sample("qrstuvwxyz", 8)), wordy=wordy
        )

    result = compared(service(1, 40, 0, named(1)), service(2, 40, 0, named(2)))
    assert ("reply", "cost", "worse", None) in told(result)
    assert not result.jobs


def test_one_slow_region_is_named_and_fails_the_gate(gate):
    after = service(2, change=where(lambda run: run["region"] == "eu-west-1", slow=6))
    done = gate(service(1), after, status=1)
    (line,) = [line for line in done.stdout.splitlines() if line.startswith("WORSE")]
    assert line.split()[1:3] == ["reply", "latency"]
    assert "where cloud.region is eu-west-1" in line
    assert "within noise: reply" not in done.stderr


@pytest.mark.parametrize(
    ("test", "changes", "metric", "within"),
    [
        (lambda run: run["luck"] < 0.15, {"version": "2", "wordy": 2}, "cost", ("version", "2")),
        (lambda run: run["user"] == "user-3", {"wordy": 4}, "cost", ("user_id", "user-3")),
        (
            lambda run: run["name"] == "POST /report",
            {"slow": 2},
            "latency",
            ("name", "POST /report"),
        ),
        (
            lambda run: run["luck"] < 0.3,
            {"root": {"app.plan": "free"}, "slow": 3},
            "latency",
            ("app.plan", "free"),
        ),
        (
            lambda run: run["region"] == "us-west-2" and run["luck"] < 0.6,
            {"error": "refused", "root": {"http.response.status_code": 500}},
            "failures",
            ("cloud.region", "us-west-2"),
        ),
    ],
)
def test_a_change_in_some_runs_says_which(test, changes, metric, within):
    result = compared(service(1), service(2, change=where(test, **changes)))
    assert [f for f in told(result) if f[1] == metric] == [
        ("reply", metric, "worse", Within(*within))
    ]


def test_two_slow_regions_are_both_named():
    after = service(2, change=where(lambda run: run["region"] != "us-east-1", slow=3))
    regions = {finding.within.value for finding in compared(service(1), after).findings}
    assert regions == {"us-west-2", "eu-west-1"}


@pytest.mark.parametrize("seed", range(3))
def test_a_change_in_all_runs_is_confined_to_none(seed):
    after = service(seed + 10, change=everywhere(slow=1.4, version="2"))
    assert told(compared(service(seed), after)) == [("reply", "latency", "worse", None)]


def test_searching_many_subgroups_finds_nothing_in_unchanged_runs():
    sides = [[observations.of_run(runs_of(t)[0]) for t in service(seed)] for seed in range(8)]
    assert not [f for n, a in enumerate(sides) for b in sides[:n] for f in compare(a, b).findings]


def test_a_runaway_run_in_the_baseline_is_reported_and_hides_nothing(gate):
    before = service(1, 100, 0, where(lambda run: run["number"] == 7, wordy=200))
    done = gate(before, service(2, 100, 0, everywhere(wordy=1.3)), "--json", status=1)
    result = json.loads(done.stdout)
    cost = next(finding for finding in result["findings"] if finding["metric"] == "cost")
    assert (cost["verdict"], cost["change"]) == ("worse", pytest.approx(0.3, abs=0.07))
    assert [(run["side"], run["run_id"][:32]) for run in result["runaways"]] == [
        ("before", before[7][0].trace_id)
    ]


def test_one_runaway_run_is_no_regression(gate):
    after = service(2, 100, 0, where(lambda run: run["number"] == 7, wordy=200))
    assert "One runaway run after" in gate(service(1, 100, 0), after, status=0).stdout


def test_a_heavy_tail_in_the_baseline_does_not_turn_a_verdict():
    before = service(1, 100, 0, where(lambda run: run["number"] < 4, wordy=60))
    result = compared(before, service(2, 100, 0, everywhere(wordy=1.3)))
    cost = next(finding for finding in result.findings if finding.metric == "cost")
    assert (cost.verdict, cost.statistic) == ("worse", "trimmed_mean")
    assert cost.change == pytest.approx(0.3, abs=0.08)


def test_many_runs_that_run_away_are_a_regression():
    after = service(2, 300, 0, where(lambda run: run["luck"] < 0.12, wordy=30))
    result = compared(service(1, 300, 0), after)
    assert ("reply", "cost", "worse", None) in told(result)
    assert not result.runaways


@pytest.mark.parametrize(("first", "second"), [(10, 10), (12, 12), (10, 20)])
def test_small_samples_that_do_not_overlap_get_nearly_their_exact_p_value(first, second):
    exact = 2 / math.comb(first + second, first)
    found = significance.by_rank_of_few([(range(first), range(first, first + second))]).p_value
    assert exact <= found < 15 * exact


def test_a_slow_region_is_named_and_not_one_of_its_hosts():
    before = service(1, 100)
    after = service(2, 100, change=where(lambda run: run["region"] == "eu-west-1", slow=6))
    for number, spans in enumerate(after):
        spans[0].origin.resource["host.name"] += f"-new-{number % 2}"
    assert [f.within for f in compared(before, after).findings] == [
        Within("cloud.region", "eu-west-1")
    ]


def test_the_exact_test_over_several_jobs_counts_every_arrangement():
    tables = [Table(2, 2, 0, 2), Table(2, 3, 0, 2)]
    firsts = [
        [
            sum(hits[: t.first])
            for hits in product((0, 1), repeat=t.first + t.second)
            if sum(hits) == 2
        ]
        for t in tables
    ]
    totals = [a + b for a, b in product(*firsts)]
    rare = sum(totals.count(total) <= totals.count(4) for total in totals)
    assert significance.by_count(tables).p_value == pytest.approx(rare / len(totals))
