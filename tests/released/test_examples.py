"""The examples in the README and docs of every release still run, as they were printed.

Each release has a folder, named after its commit. Its examples.txt holds the code blocks of its
pages, each after the name of the page. An example that several releases print is run once.
"""

import gzip
import json
import os
import random
import re
import shlex
import shutil
import subprocess
import sys
from glob import glob
from pathlib import Path

import duckdb
import duckdb_extension_ducklake
import pytest

from otel_koji.runs.model import Caller
from otel_koji.settings import Settings
from otel_koji.spans.record import Span
from otel_koji.store import open_store
from otel_koji.times import now_ms
from otel_koji_collector import cli, samples
from otel_koji_collector.alerts.rules import read_alerts
from tests.support import corpus_cases as corpus
from tests.support.collectors import COMMAND, body_of
from tests.support.servers import ROOT
from tests.support.span_trees import llm, span, stage, trace

RELEASES = {
    path.parent.name: re.findall(r"^(\S+)\n```(\w+)\n(.*?)^```", path.read_text(), re.S | re.M)
    for path in sorted(Path(__file__).parent.glob("*/examples.txt"))
}
# What the fragments of sinks.md leave to the reader.
PREAMBLE = (
    "import otel_koji\nfrom opentelemetry import trace\nlines, document, job = [], 'd', 'j'\n"
)
APPLICATION = """
import sys
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider, export
if sys.argv[1:]:
    trace.set_tracer_provider(provider := TracerProvider())
    provider.add_span_processor(export.SimpleSpanProcessor(export.ConsoleSpanExporter()))
trace.get_tracer("app").start_span("chat", attributes={"gen_ai.request.model": "gpt-4o"}).end()
"""
EVALS = """
import otel_koji
otel_koji.configure()
for _ in range(30):
    with otel_koji.pipeline("invoice") as run, run.stage("extract"):
        with otel_koji.llm_span(model="gpt-4o-mini") as call:
            call.set_usage(prompt_tokens=3240, completion_tokens=240)
"""
DUCKLAKE = Path(duckdb_extension_ducklake.__file__).parent
UNENDING = ("serve", "demo", "tail")


def blocks(language, page="", releases=RELEASES):
    """Return the distinct code blocks of the pages whose names match the pattern `page`."""
    found = (block for release in releases for block in RELEASES[release])
    texts = [text for name, kind, text in found if kind == language and re.search(page, name)]
    assert texts, (language, page)
    return list(dict.fromkeys(texts))


def shell_lines(pattern, page="", releases=RELEASES):
    """Return the distinct shell commands that match `pattern`, without their comments."""
    lines = "".join(blocks("sh", page, releases)).replace("\\\n", "").splitlines()
    commands = [re.sub(r"\s+# .*", "", line) for line in lines if re.search(pattern, line)]
    assert commands, pattern
    return list(dict.fromkeys(commands))


def words_of(line):
    """Split a command into arguments. Of a synopsis, take every option and each first choice."""
    words = shlex.split(re.sub(r"[][]|(?<=\w)\|\w+", "", line), comments=True)[1:]
    return [found for word in words for found in sorted(glob(word)) or [word]]


def run(command, folder, **env):
    env = os.environ | env | {"PATH": f"{Path(COMMAND).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    return done.stdout


def a_run(agent="ap-bot", version="1.4.2", hours_ago=0.5, **options):
    who = {"koji.agent.id": agent, "koji.agent.version": version}
    top = span("invoice", stage("extract", llm()), attributes=who)
    return trace(top, start_ms=now_ms() - round(hours_ago * 3_600_000), **options)


def test_every_release_with_a_recorded_surface_has_its_examples():
    recorded = sorted(path.parent.name for path in Path(__file__).parent.glob("*/surface.txt"))
    assert list(RELEASES) == recorded and len(recorded) >= 2


@pytest.mark.parametrize("release", RELEASES)
def test_the_readmes_program_and_the_commands_that_read_its_output_run(
    tmp_path, monkeypatch, capfd, release
):
    monkeypatch.chdir(tmp_path)
    (program,) = blocks("python", "README.md", [release])
    assert "'cost_usd': 0.00063" in run([sys.executable, "-c", program], tmp_path)
    for line in shell_lines("^otel-koji", "README.md", [release]):
        if (words := words_of(line))[0] not in UNENDING:
            assert cli.main(words) == 0, line
            assert re.search("extract|trc_", capfd.readouterr().out), line


@pytest.mark.parametrize("example", blocks("python", "library.md|task-trace.md"), ids=len)
def test_the_library_pages_programs_run(tmp_path, example):
    (tmp_path / "test_example.py").write_text(example)
    runner = ["-m", "pytest"] if "def test_" in example else []
    run([sys.executable, *runner, "test_example.py"], tmp_path)


def test_the_sink_pages_programs_run(tmp_path):
    to_a_file, to_a_function, a_run = blocks("python", "sinks.md")
    run([sys.executable, "-c", PREAMBLE + to_a_file + a_run], tmp_path)
    assert "trc_" in (tmp_path / "traces.jsonl").read_text()
    assert "trc_" in run([sys.executable, "-c", PREAMBLE + to_a_function + a_run], tmp_path)


def test_every_command_that_ends_runs_and_then_every_query(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    Path("traces.jsonl.gz").write_bytes(gzip.compress(body_of(a_run())))
    shutil.copy(ROOT / "tests/recordings/java_agent_openai/000.pb", "spans.pb")
    shutil.copy(ROOT / "tests/recordings/java_agent_openai/logs-000.pb", "logs.pb")
    shutil.copy(ROOT / "tests/samples/langgraph_loop.jaeger-ui", "jaeger-download.json")
    for name in ("before.jsonl", "after.jsonl", "main.jsonl", "branch.jsonl", "spans.jsonl"):
        Path(name).write_bytes(body_of([span for _ in range(30) for span in a_run()]))
    for day, case in (("monday", "langgraph_loop"), ("tuesday", "oi_openai_error")):
        Path(day).mkdir()
        for path in corpus.bodies(case):
            shutil.copy(path, day)
    with open_store("koji.db") as store:
        for _ in range(30):
            store.add(a_run(hours_ago=1.5) + a_run(version="1.5.0"))
        store.add([s for spans in samples.past_day(now_ms(), 500, random.Random(7)) for s in spans])
        erasable = span("invoice", llm(), attributes={"user.id": "u-123"})
        store.add(trace(erasable, start_ms=now_ms() - 1000), Caller("acme"))
        store.add(scored := a_run("support-bot"))
        score = {"koji.score.target": scored[0].trace_id, "koji.score.value": 1}
        store.add([Span("e" * 32, "e" * 16, "", "score", 1, 1, score)])
        ids = {"trc_8f3a91c2": store.page(None)[0][0].koji_trace_id}
        ids["key_0123456789ab"] = store.keys.create("default")[0]

    in_workflows = re.findall(r"run: (otel-koji.*) >>", "".join(blocks("yaml")))
    for line in shell_lines("^otel-koji", "^docs/") + in_workflows:
        words = [ids.get(word, word) for word in words_of(line.partition(" > ")[0])]
        if words[0] in UNENDING:  # and some name other machines, so they are only parsed
            assert cli._parser(words[0]).parse_args(words).run
        else:
            assert cli.main(words) == 0, line
            printed = capfd.readouterr()
            assert printed.out or "--to" in words or "revoke" in words, line

    for query in blocks("sql", "store.md"):
        assert cli.main(["sql", query]) == 0
        assert "extract" in capfd.readouterr().out
    for queries in (blocks("sql", "sinks.md")[:2], blocks("sql", "sinks.md")[2:]):
        with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
            connection.execute(f"LOAD '{next(DUCKLAKE.rglob('*.duckdb_extension'))}'")
            assert all(connection.execute(query).fetchall()[0][0] for query in queries)


def test_the_environment_variable_records_the_runs_that_a_gate_compares(tmp_path):
    (tmp_path / "evals.py").write_text(EVALS)
    run(["sh", "-ec", "\n".join(shell_lines("python evals.py", "task-gate.md"))], tmp_path)
    for name in ("before.jsonl", "after.jsonl"):
        assert (tmp_path / name).read_text().count("resourceSpans") == 30


@pytest.mark.parametrize("text", blocks("toml"), ids=len)
def test_the_settings_files_are_accepted(tmp_path, text):
    (path := tmp_path / "settings.toml").write_text(text)
    if "[[rules]]" in text:
        assert len(read_alerts(path).rules) == text.count("[[rules]]")
    elif "input_mtok" in text:
        assert Settings.load(prices=path).prices.table["my-deployment"]["input_mtok"] == 2.5
    else:
        settings = Settings.load(pii_patterns=path)
        assert settings.detector.redact("E-1234") == "[REDACTED:employee_id]"


@pytest.mark.long
def test_an_unchanged_application_is_traced_in_each_of_three_ways(tmp_path, collector):
    (tmp_path / "app.py").write_text(APPLICATION)
    to_the_collector, piped, in_process = shell_lines("python app.py")
    quiet = shell_lines("^export OTEL_METRICS")[0]
    run(
        ["sh", "-c", f"{quiet}\n{to_the_collector.replace('127.0.0.1:4317', collector.grpc)}"],
        tmp_path,
    )
    assert len(collector.get("/v1/traces")["items"]) == 1
    assert "trc_" in run(["sh", "-c", piped.replace("app.py", "app.py console")], tmp_path)
    run(["sh", "-c", f"{quiet}\n{in_process}"], tmp_path)
    assert "trc_" in (tmp_path / "traces.jsonl").read_text()


def test_the_api_pages_requests_are_answered(tmp_path, collector):
    (creating,), (listing, scoring) = shell_lines("^KEY="), shell_lines("^curl -H")
    key = run(["sh", "-c", f"exec 2>said.txt; {creating}; echo $KEY"], tmp_path).strip()
    collector.send(trace(llm(error="down"), start_ms=now_ms() - 1000), key)

    def path_of(line):
        return shlex.split(line)[-1].removeprefix("http://127.0.0.1:4318")

    (found,) = collector.get(path_of(listing), key)["items"]
    (searching,) = shell_lines("^curl '")
    labelled = span(
        "refund", llm(), attributes={"koji.label.customer": "acme", "input.value": "refund"}
    )
    collector.send(trace(labelled, start_ms=now_ms() - 1000), key)
    assert len(collector.get(path_of(searching), key)["items"]) == 1
    path, body = (
        path_of(scoring).replace("trc_4f2a9c1e", found["koji_trace_id"]),
        shlex.split(scoring)[-2],
    )
    assert collector.request("POST", path, key, json=json.loads(body)).json()["score"] == 0.8
