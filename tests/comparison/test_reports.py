import json

import pytest

from otel_koji.runs.model import Caller
from otel_koji.store import RunFilter, open_store
from otel_koji_collector.cli import main
from otel_koji_collector.comparison import observations
from otel_koji_collector.comparison.early_failures import stored_side
from tests.comparison import planting
from tests.comparison.planting import Plant
from tests.comparison.test_compare import pipeline
from tests.support.collectors import body_of
from tests.support.jobs import failed_early, jobs
from tests.support.span_trees import START_MS, llm, span, stage, trace

USUAL = Plant(stalls=0, timeouts=0, refusals=0)


@pytest.fixture
def command(tmp_path, capsys):
    """Run `compare` on files of these spans."""

    def run(sides, *flags, status=0):
        paths = [tmp_path / f"{number}.pb" for number in range(len(sides))]
        for path, spans in zip(paths, sides, strict=True):
            path.write_bytes(body_of(spans))
        assert main(["compare", *map(str, paths), *flags]) == status
        return capsys.readouterr()

    return run


def sides(**change):
    return planting.spans(1, 30, USUAL), planting.spans(2, 30, USUAL.but(**change))


def test_a_slow_query_outside_the_stages_fails_the_gate_and_is_named(command):
    out, err = command(sides(query_ms=8000), "--budget", "10%", status=1)
    assert out.splitlines()[2].startswith("WORSE   SELECT orders latency +")
    assert "over the budget of 10%: (whole run) latency" in err
    assert "over the budget of 10%: SELECT orders latency" in err


def test_the_time_to_first_token_has_a_budget(command):
    _, err = command(sides(prompt=16_000), "--budget", "time_to_first_token=20%", status=1)
    assert "over the budget of 20%: reply time to first token" in err
    unstreamed = pipeline(1, 20), pipeline(2, 20)
    assert "cannot judge" in command(unstreamed, "--budget", "time_to_first_token=9%", status=1).err


def test_a_renamed_stage_is_reported_and_passes_the_gate(command):
    out, _ = command([pipeline(1, 30), pipeline(1, 30, name="read")], "--budget", "10%")
    assert "WORSE   read latency a run up from 0" in out
    assert "better  parse latency a run -100%" in out


def test_json_keeps_its_fields_and_adds_causes_and_examples(command):
    before, after = sides(search_ms=3000)
    (finding,) = json.loads(command([before, after], "--json").out)["findings"]
    assert finding.keys() >= {"stage", "metric", "statistic", "before", "after", "change"}
    assert finding.keys() >= {"before_samples", "after_samples", "p_value", "verdict"}
    assert finding["causes"][0].items() >= {"kind": "span", "share": 1}.items()
    for side, spans in (("before", before), ("after", after)):
        named = {example["run_id"][:32] for example in finding["examples"][side]}
        assert len(named) == 3
        assert named <= {each.trace_id for each in spans}


def test_markdown_has_the_verdict_the_findings_and_links(command):
    flags = "--markdown", "--budget", "10%", "--dashboard", "https://koji.example.com/"
    out, _ = command(sides(query_ms=8000), *flags, status=1)
    assert "- over the budget of 10%: SELECT orders latency" in out
    assert "| **worse** | SELECT orders latency +" in out
    assert "](https://koji.example.com/#/runs/" in out


def test_a_name_stays_text_in_markdown(command):
    name = "a|b <img src=x> [c](d) *e* @team `f`\n# g"
    out, _ = command([pipeline(1, 20, name=name), pipeline(2, 20, slow=3, name=name)], "--markdown")
    assert "a\\|b \\<img src=x> \\[c\\](d) \\*e\\* @\u200bteam \\`f\\`\\\\n# g latency" in out


@pytest.mark.parametrize("dropped", [None, "latency_ms"])
def test_envelopes_against_the_spans_that_they_came_from_differ_in_nothing(
    tmp_path, capsys, dropped
):
    spans, envelopes = tmp_path / "spans.pb", tmp_path / "envelopes.jsonl"
    spans.write_bytes(body_of(planting.spans(1, 30, USUAL.but(query_ms=2000))))
    main(["convert", str(spans)])
    lines = map(json.loads, capsys.readouterr().out.splitlines())
    kept = ({key: value for key, value in line.items() if key != dropped} for line in lines)
    envelopes.write_text("\n".join(map(json.dumps, kept)))
    for paths in ((spans, envelopes), (envelopes, spans)):
        assert main(["compare", *map(str, paths), "--json", "--budget", "1%"]) == 0
        result = json.loads(capsys.readouterr().out)
        rows = result["run"], *result["stages"]
        assert {measure["change"] for row in rows for measure in row["measures"]} == {0}


def test_the_slowest_runs_of_a_file_and_of_a_store_are_explained_alike(command, tmp_path):
    spans = planting.spans(1, 38, USUAL) + planting.spans(2, 2, USUAL.but(query_ms=9000))
    with open_store(db := str(tmp_path / "koji.db")) as store:
        store.add(spans)
    out, _ = command([spans], "--slowest")
    assert out.startswith("the slowest 2 of 40 runs, against the others\n\nWORSE   SELECT orders")
    assert command([], "--slowest", "--db", db, "--agent", "app").out == out


def test_too_few_runs_for_a_twentieth_are_refused(command):
    _, err = command([planting.spans(1, 5, USUAL)], "--dearest", status=1)
    assert "--most-expensive needs 20 finished runs with a cost of one agent" in err


def test_a_stored_run_is_read_again_when_a_late_span_changes_it(tmp_path):
    *early, late = trace(span("job", stage("reply", llm(10, 5), llm(100, 5))), start_ms=START_MS)
    with open_store(str(tmp_path / "koji.db")) as store:
        tokens = []
        for spans in (early, [late]):
            store.add(spans)
            store.catch_up()
            ((run,), _) = observations.newest(store, None, RunFilter())
            tokens.append(run["reply"].tokens)
    assert tokens == [15, 120]


def requests(version, served, failed, name="POST /ask"):
    """Those that fail do so in a query, before the model is called."""
    query = {"db.system": "postgresql"}
    good = span(name, span("SELECT", at=(0, 10), attributes=query), llm(at=(10, 100)))
    error = "query 17 timed out"
    bad = span(name, span("SELECT", attributes=query, error=error), error=error)
    tops = [good] * served + [bad] * failed
    resource = {"service.version": version}
    return [
        one
        for number, top in enumerate(tops)
        for one in trace(top, start_ms=START_MS + number * 1000, resource=resource)
    ]


def test_requests_that_fail_before_any_model_call_fail_the_gate(command):
    out, err = command([requests("1", 30, 0), requests("2", 30, 30)], "--budget", "10%", status=1)
    assert "30 runs before, 60 after" in out
    assert '100% from "query {n} timed out"' in out
    assert "after: 30 traces failed before any stage or model call" in err
    _, err = command([requests("1", 30, 0), requests("2", 0, 30)], "--budget", "10%", status=1)
    assert "over the budget of 10%: (whole run) failures" in err


def test_failures_of_another_route_are_not_counted(command):
    after = requests("2", 30, 0) + requests("2", 0, 30, "GET /health")
    out, err = command([requests("1", 30, 0), after], "--budget", "10%")
    assert "30 runs before, 30 after" in out and "failed before" not in err


def test_a_store_gives_each_version_and_tenant_its_own_early_failures(db, capsys):
    with open_store(db) as store:
        store.add(requests("1", 30, 2) + requests("2", 30, 30), Caller("ours"))
        store.add(requests("1", 0, 9), Caller("theirs"))
    flags = "--db", db, "--tenant", "ours", "--budget", "10%"
    assert main(["compare", "--versions", "1", "2", *flags]) == 1
    assert "32 runs before, 60 after" in capsys.readouterr().out


def test_a_stored_version_that_never_reached_the_model_fails_the_gate(db, capsys):
    with open_store(db) as store:
        store.add(requests("1", 30, 0) + requests("2", 0, 30))
    assert main(["compare", "--versions", "1", "2", "--db", db, "--budget", "10%", "--json"]) == 1
    out, err = capsys.readouterr()
    assert "over the budget of 10%: (whole run) failures" in err
    (told,) = (measure for measure in json.loads(out)["run"]["measures"] if measure["sentence"])
    assert told["examples"]["before"] and not told["examples"]["after"]


@pytest.mark.parametrize(("most_fail", "failed"), [(False, 5), (True, 15)])
def test_a_side_that_is_cut_keeps_the_share_of_early_failures(db, monkeypatch, most_fail, failed):
    monkeypatch.setattr(observations, "NEWEST", 15)
    with open_store(db) as store:
        for n in range(80):
            make = failed_early if (n % 4 != 2) == most_fail else jobs
            store.add(make(1, start_ms=START_MS + n * 1000))
        side = stored_side(store, None, RunFilter())
    assert side.is_cut and len(side.every) in (19, 20) and len(side.failed_early) == failed
