import json
import random
import re

import pytest
from opentelemetry.sdk.trace.sampling import TraceIdRatioBased

from otel_koji.store import open_store
from otel_koji.times import now_ms
from otel_koji_collector import samples
from tests.cli.test_samplers import sampled_by
from tests.support import corpus_cases as corpus
from tests.support.collectors import body_of, cli
from tests.support.span_trees import llm, span, trace

FILES = [
    *corpus.bodies("otel_openai_v2"),
    *corpus.bodies("openlit_two_providers"),
    *corpus.bodies("adk_sequential"),
]


def report(*words):
    return json.loads(cli("doctor", "--json", *words).stdout)


def test_it_names_each_producer_its_lacks_and_their_remedies():
    found = report(*FILES)
    lacks = {p["name"]: {x["code"]: x["remedy"] for x in p["lacks"]} for p in found["producers"]}
    official = lacks["OpenTelemetry's openai-v2 instrumentor"]
    assert "genai-openai" in official["cache_unreported"]
    assert "CAPTURE_MESSAGE_CONTENT=SPAN_ONLY" in lacks["Google ADK"]["text"]
    assert (found["traces"], found["runs"], found["runs_in_doubt"]) == (7, 3, 1)
    (doubted,) = corpus.runs_of(corpus.spans("otel_openai_v2"))
    assert found["cost_in_doubt_usd"] == pytest.approx(doubted.totals.cost_usd)
    assert [(d["code"], d["example"]) for d in found["doubts"]] == [
        ("cache_unreported", doubted.trace_id)
    ]
    (reason,) = found["traces_without_a_run"]
    assert (reason["code"], reason["traces"], reason["names"]) == ("no_ai_span", 4, ["POST"])


def test_a_store_gives_the_report_of_its_files_and_keeps_tenants_apart(db):
    cli("import", "--db", db, *FILES)
    assert report("--db", db) == report(*FILES) | {"sums": {"wrong_sums": 0, "examples": []}}
    assert report("--db", db, "--limit", "2")["traces"] == 2
    assert report("--db", db, "--tenant", "another")["traces"] == 0


def test_it_says_why_traces_made_no_run_and_keeps_names_as_text(tmp_path):
    http = {"http.method": "POST", "http.url": "https://api.anthropic.com/v1/messages"}
    spans = trace(span("job \x1b[31m", span("POST", attributes=http))) + trace(llm(model="mine"))
    (path := tmp_path / "spans.pb").write_bytes(body_of(spans))
    said = cli("doctor", path, *corpus.log_bodies("otel_openai_v2_log_events")).stdout
    assert "\x1b" not in said and "job \\x1b[31m" in said
    for words in ("only as HTTP", "GenAI log records", "Models with no price: mine", "--prices"):
        assert words in " ".join(said.split())


def test_it_says_that_requests_failed_without_making_a_run(tmp_path):
    served, failed = span("POST /ask", llm()), span("POST /ask", span("SELECT"), error="timeout")
    (path := tmp_path / "spans.pb").write_bytes(body_of(trace(served) + trace(failed)))
    said = cli("doctor", path).stdout
    assert "Failure rates may be too low: 1 trace failed and made no run." in said
    assert "No figure is in doubt" not in said


def test_a_code_is_explained_once():
    said = " ".join(cli("doctor", *FILES).stdout.split())
    (doubt,) = report(*FILES)["doubts"]
    assert said.count(doubt["code"]) == 2 and said.count(doubt["meaning"]) == 1


def test_it_suggests_where_runs_begin_until_it_is_told():
    socket = corpus.INPUTS / "runs" / "socket-with-five-turns.json"
    assert "--run-at handle_message, for 1 run" in cli("doctor", socket).stdout
    told = report(socket, "--run-at", "handle_message")
    assert (told["runs"], told["suggestions"]) == (5, [])


def test_it_suggests_the_attribute_that_tells_stages_apart(tmp_path):
    steps = [
        span("work", llm(n, at=(n, n + 10)), at=(n, n + 10), attributes={"acme.phase": name})
        for n, name in ((10, "draft"), (20, "check"))
    ]
    (path := tmp_path / "spans.pb").write_bytes(body_of(trace(span("job", *steps))))
    assert [(s["flag"], s["value"]) for s in report(path)["suggestions"]] == [
        ("--stage-key", "acme.phase")
    ]
    assert report(path, "--stage-key", "acme.phase")["suggestions"] == []


@pytest.mark.parametrize(
    "lost",
    [
        span("POST", attributes={"http.method": "POST", "http.url": "https://x/v1/messages"}),
        span("work", attributes={"model": "gpt-4o"}),
        None,
    ],
)
def test_it_never_says_that_all_is_well_when_it_dropped_evidence(tmp_path, lost):
    (good := tmp_path / "good.pb").write_bytes(body_of(trace(llm())))
    (bad := tmp_path / "bad.json").write_bytes(body_of(trace(lost)) if lost else b'{"resourceSp')
    assert "No figure is in doubt" in cli("doctor", good).stdout
    said = cli("doctor", good, bad, status=int(lost is None)).stdout
    assert "No figure is in doubt" not in said and "The cost may be too low" in said


@pytest.mark.parametrize("case", ["deepagents_subagent", "codex_cli", "gemini_cli", "qwen_code"])
def test_its_cost_counts_once_a_call_that_two_traces_or_a_log_record(case):
    folder = corpus.CORPUS.with_name("recordings") / case
    assert report(*corpus.files(folder))["cost_usd"] == pytest.approx(corpus.true_cost(folder))
    assert "No figure is in doubt" in cli("doctor", *corpus.files(folder)).stdout


def test_it_says_that_a_sampled_service_costs_more_than_its_runs_show(tmp_path):
    (path := tmp_path / "spans.pb").write_bytes(body_of(sampled_by(TraceIdRatioBased(0.1), 500)))
    said = " ".join(cli("doctor", path).stdout.split())
    assert "The real cost is higher" in said and "No figure is in doubt" not in said
    assert re.search(r"keeps about (9\.\d|1[01])% of its traces", said)


def test_the_totals_of_the_demos_runs_match_a_recount(db):
    with open_store(db) as store:
        store.add([s for spans in samples.past_day(now_ms(), 100, random.Random(7)) for s in spans])
        store.sweep()
    assert report("--db", db)["sums"] == {"wrong_sums": 0, "examples": []}
