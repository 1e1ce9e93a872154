"""The examples in the README and docs of 0.1.0 still run, as they were printed."""

import gzip
import json
import os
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

from otel_koji.settings import Settings
from otel_koji.spans.record import Span
from otel_koji.store import open_store
from otel_koji.times import now_ms
from otel_koji_collector import cli
from tests.support import corpus_cases as corpus
from tests.support.collectors import COMMAND, body_of
from tests.support.servers import ROOT
from tests.support.span_trees import llm, span, stage, trace

TEXT = (Path(__file__).parent / "0.1.0/examples.txt").read_text()
BLOCKS = re.findall(r"^(\S+)\n```(\w+)\n(.*?)^```", TEXT, re.S | re.M)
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
DUCKLAKE = Path(duckdb_extension_ducklake.__file__).parent
UNENDING = ("serve", "demo", "tail")


def blocks(language, page=""):
    return [text for name, kind, text in BLOCKS if kind == language and name.endswith(page)]


def shell_lines(pattern):
    lines = "".join(blocks("sh")).replace("\\\n", "").splitlines()
    return [line for line in lines if re.search(pattern, line)]


def words_of(line):
    """A synopsis gives its options in brackets, and choices between bars."""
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


@pytest.mark.parametrize("example", blocks("python", "library.md"), ids=len)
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
    assert "'cost_usd': 0.00063" in run([sys.executable, "-c", *blocks("python", "README.md")], ".")
    Path("traces.jsonl.gz").write_bytes(gzip.compress(Path("traces.jsonl").read_bytes()))
    shutil.copy(ROOT / "tests/samples/langgraph_loop.jaeger-ui", "jaeger-download.json")
    for name in ("before.jsonl", "after.jsonl", "main.jsonl", "branch.jsonl"):
        Path(name).write_bytes(body_of([span for _ in range(30) for span in a_run()]))
    for day, case in (("monday", "langgraph_loop"), ("tuesday", "oi_openai_error")):
        Path(day).mkdir()
        for path in corpus.bodies(case):
            shutil.copy(path, day)
    with open_store("koji.db") as store:
        for _ in range(30):
            store.add(a_run(hours_ago=1.5) + a_run(version="1.5.0"))
        store.add(scored := a_run("support-bot"))
        score = {"koji.score.target": scored[0].trace_id, "koji.score.value": 1}
        store.add([Span("e" * 32, "e" * 16, "", "score", 1, 1, score)])
        ids = {"trc_8f3a91c2": store.page(None)[0][0].koji_trace_id}
        ids["key_0123456789ab"] = store.keys.create("default")[0]

    for line in shell_lines("^otel-koji"):
        words = [ids.get(word, word) for word in words_of(line.partition(" > ")[0])]
        if words[0] in UNENDING:  # and some name other machines, so they are only parsed
            assert cli._parser(words[0]).parse_args(words).run
        else:
            assert cli.main(words) == 0, line
            printed = capfd.readouterr()
            assert printed.out or "--to" in words or "revoke" in words, line

    assert cli.main(["sql", *blocks("sql", "store.md")]) == 0
    assert "extract" in capfd.readouterr().out
    for queries in (blocks("sql", "sinks.md")[:2], blocks("sql", "sinks.md")[2:]):
        with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
            connection.execute(f"LOAD '{next(DUCKLAKE.rglob('*.duckdb_extension'))}'")
            assert all(connection.execute(query).fetchall()[0][0] for query in queries)


def test_the_settings_files_are_accepted(tmp_path):
    prices, patterns = tmp_path / "prices.toml", tmp_path / "patterns.toml"
    for path, text in zip((prices, patterns), blocks("toml"), strict=True):
        path.write_text(text)
    settings = Settings.load(prices=prices, pii_patterns=patterns)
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
    (creating,), (listing, scoring) = shell_lines("^KEY="), shell_lines("^curl")
    key = run(["sh", "-c", f"exec 2>said.txt; {creating}; echo $KEY"], tmp_path).strip()
    collector.send(trace(llm(error="down"), start_ms=now_ms() - 1000), key)

    def path_of(line):
        return shlex.split(line)[-1].removeprefix("http://127.0.0.1:4318")

    (found,) = collector.get(path_of(listing), key)["items"]
    path, body = (
        path_of(scoring).replace("trc_4f2a9c1e", found["koji_trace_id"]),
        shlex.split(scoring)[-2],
    )
    assert collector.request("POST", path, key, json=json.loads(body)).json()["score"] == 0.8
