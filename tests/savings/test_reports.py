"""Savings on the command line, in the API, in `show` and in `compare`."""

import json
from dataclasses import replace

import pytest

from otel_koji.runs.model import Caller
from otel_koji.settings import Settings
from otel_koji.store import RunFilter, open_store
from otel_koji_collector.savings import growth, stored
from otel_koji_collector.savings.one_run import of_run
from tests.savings.traffic import Traffic, report
from tests.support.collectors import Collector, body_of, cli
from tests.support.corpus_cases import INPUTS, runs_of
from tests.support.span_trees import START_MS
from tests.support.wasteful_apps import CLAUDE, GPT, App, prose

STAMPED = App(GPT, 6, "search", stamp="call")


def written(path, spans):
    path.write_bytes(body_of(spans))
    return path


def opening_with(text, runs=6, **options):
    """Runs whose system prompt begins with `text`, in which {} is the run's number."""
    traffic = Traffic(**options)
    for run in range(runs):
        system = {"role": "system", "content": f"{text.format(run)} {prose(0, 7000)}"}
        traffic.send({"model": GPT, "messages": [system, {"role": "user", "content": str(run)}]})
        traffic.end_run(20)
    return traffic.spans


def test_files_and_a_store_give_the_same_report_and_take_the_same_filters(tmp_path):
    spans = Traffic().run(STAMPED).spans + Traffic(service="quiet").run(App(runs=2)).spans
    file, db = written(tmp_path / "spans.pb", spans), tmp_path / "koji.db"
    cli("import", file, "--db", db)
    for filters, runs in (((), 8), (("--agent", "shop", "--limit", "5"), 5)):
        found = json.loads(cli("savings", file, "--json", *filters).stdout)
        assert found == json.loads(cli("savings", "--db", db, "--json", *filters).stdout)
        assert (found["runs"], found["truncated"]) == (runs, bool(filters))
    (item,) = found["items"]
    assert (item["kind"], item["stage"], item["name"]) == ("cache_prefix_changes", "chat", GPT)

    text = " ".join(cli("savings", "--db", db).stdout.split())
    assert text.startswith("8 runs made 20 model calls and cost $")
    assert 'shop: A timestamp in the system prompt makes the stage "chat" miss the cache' in text
    assert "results of search" in text
    shown = " ".join(cli("show", item["examples"][0]["trace_id"], "--db", db).stdout.split())
    assert "Where the cost came from - system prompt" in shown
    assert "2 calls missed the cache. The prefix changed: a timestamp in the system prompt" in shown

    assert "no runs match" in cli("savings", file, "--agent", "nobody").stderr
    assert "is for files" in cli("savings", "--db", db, "--content", "drop", status=2).stderr


def test_quoted_text_stays_text_on_a_terminal_and_in_markdown(tmp_path):
    spans = opening_with("\x1b[2J<img src=x> [a](b) @team | n{}")
    file = written(tmp_path / "spans.pb", spans)
    assert "\\x1b[2J<img" in cli("savings", file).stdout
    markdown = cli("savings", file, "--markdown").stdout
    assert "\\<img src=x> \\[a\\](b) @\u200bteam \\| n" in markdown
    assert "\x1b" not in markdown


@pytest.mark.parametrize("content", ["keep", "redact"])
@pytest.mark.parametrize(
    "text", ["You serve jane.doe{}@example.com today.", "Card 4111 1111 1111 1111 of n{} is here."]
)
def test_personal_data_is_masked_in_evidence_even_where_text_is_kept(text, content):
    found = report(opening_with(text), content)
    (item,) = found["items"]
    assert "[REDACTED:" in item["evidence"]
    assert not any(secret in json.dumps(found["items"]) for secret in ("jane", "1111 1111"))


def test_what_the_users_own_patterns_match_is_quoted_neither_by_savings_nor_by_compare(tmp_path):
    (patterns := tmp_path / "patterns.json").write_text('{"employee_id": "E-[0-9]{4}"}')
    spans = opening_with("You serve E-100{}.")
    (item,) = report(spans, pii_patterns=patterns)["items"]
    assert item["spot"]["after"].startswith("[REDACTED:employee_id]")
    runs = runs_of(spans, pii_patterns=patterns)
    turns = [turn for run in runs for turn in growth.turns_of(run).values()]
    assert growth.changed_spot(turns) == "the system prompt"


def test_evidence_never_comes_from_another_tenant_or_app(tmp_path):
    owners = {"alpha": ("one", "a"), "beta": ("one", "b"), "gamma": ("two", "a")}
    with Collector(tmp_path) as collector:
        keys = {word: collector.create_key(*owner) for word, owner in owners.items()}
        for at, word in enumerate(owners):
            # The runs take turns, so each one's latest look-alike is another owner's.
            spans = opening_with(f"Secret {word}{{}}.", start_ms=START_MS + 3000 * at)
            collector.send(spans, keys[word])
        for word, key in keys.items():
            found = collector.get("/v1/savings", key)
            assert found["runs"] == 6
            (example, *_) = found["items"][0]["examples"]
            prompts = collector.get(f"/ui/runs/{example['run_id']}/prompts", key)
            for answer in (found, prompts):
                assert [each for each in owners if each in json.dumps(answer)] == [word]
        assert collector.get("/v1/savings", keys["beta"], agent_id="nobody")["runs"] == 0
        assert "limit" in collector.get("/v1/savings", keys["beta"], 400, limit=0)["detail"]
    items = json.loads(cli("savings", "--db", collector.db, "--json").stdout)["items"]
    quoted = sorted([word for word in owners if word in item["evidence"]] for item in items)
    assert quoted == [["alpha"], ["beta"], ["gamma"]]


def test_the_monthly_rate_of_a_busy_store_comes_from_all_of_its_runs(db):
    spans = Traffic().run(App("gpt-4o", 25, "", 7200, system_size=900, repeats=True)).spans
    with open_store(db) as store:
        store.add(spans)
        store.sweep()
        whole, newest = (stored.of_store(store, Caller(), RunFilter(), n) for n in (100, 3))
    assert (newest.runs, newest.truncated) == (3, True)
    assert newest.items[0].monthly_usd == pytest.approx(whole.items[0].monthly_usd, rel=0.1)


@pytest.mark.parametrize(
    ("app", "reasons"),
    [
        (App(GPT, 2, "search"), [None, None]),
        (App(GPT, 1, "search"), ["new", None]),
        (App(GPT, 2, "", system_size=900), ["too_short"]),
        (App(GPT, 2, "search", stamp="run"), ["prefix_changed", None]),
        (App(GPT, 2, "search", tool_seconds=900), [None, "expired"]),
        (App(CLAUDE, 2, "search", cache="none"), ["not_asked", "not_asked"]),
    ],
)
def test_each_miss_of_the_cache_has_its_reason(app, reasons):
    *earlier, run = runs_of(Traffic().run(app).spans)
    calls = of_run(run, Settings(), earlier).calls
    assert [call.miss and call.miss.reason for call in calls] == reasons


def causes_of(tmp_path, changes, content="keep"):
    app = App(GPT, 12, "read search")
    files = []
    for name, side in (("before", app), ("after", replace(app, **changes))):
        runs = runs_of(Traffic().run(side).spans, content=content)
        files.append(written(tmp_path / f"{name}.pb", [s for run in runs for s in run.spans]))
    findings = json.loads(cli("compare", *files, "--json").stdout)["findings"]
    finding = next(each for each in findings if each["metric"] == "cost")
    return finding["causes"][0], finding["sentence"]


@pytest.mark.parametrize("content", ["keep", "drop"])
def test_compare_names_the_tool_whose_result_grew(tmp_path, content):
    cause, sentence = causes_of(tmp_path, {"read_size": 20_000}, content)
    assert (cause["kind"], cause["name"]) == ("prompt_tokens", "read")
    assert "what read returns" in sentence


@pytest.mark.parametrize("stamp", ["call", "run"])
def test_compare_says_where_the_prefix_changes(tmp_path, stamp):
    cause, sentence = causes_of(tmp_path, {"stamp": stamp})
    assert cause["kind"] == "cache"
    assert 'a timestamp in the system prompt: "The time is 2026-04-17T' in sentence


def test_show_lists_the_runs_that_a_link_joins_from_a_file_and_from_a_store(tmp_path):
    file, db = INPUTS / "runs" / "batch-with-links.json", tmp_path / "koji.db"
    lines = [line.split() for line in cli("show", file).stdout.splitlines() if " trc_" in line]
    (source,) = {line[3] for line in lines if line[1:3] == ["linked", "from"]}
    targets = {line[3] for line in lines if line[1:3] == ["links", "to"]}
    cli("import", file, "--db", db)
    shown = cli("show", source, "--db", db).stdout
    assert targets
    assert all(f"links to {target} enqueue" in shown for target in targets)
