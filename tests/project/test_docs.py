"""The docs' examples run, their links lead somewhere, and the layout is as they say."""

import os
import random
import re
import subprocess
import sys
from pathlib import Path

import pytest

from otel_koji import attributes
from otel_koji.runs.doubts import DOUBTS
from otel_koji.settings import Settings
from otel_koji.store import open_store
from otel_koji.times import now_ms
from otel_koji_collector import samples
from tests.support import corpus_cases as corpus
from tests.support.collectors import COMMAND, cli, cli_rows
from tests.support.servers import ROOT

PAGES = [ROOT / "README.md", ROOT / "examples/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.S | re.M)


def run(command, folder):
    env = os.environ | {"PATH": f"{Path(COMMAND).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    return done.stdout


def test_the_readmes_example_and_the_commands_after_it_run(tmp_path):
    (example,) = blocks("README.md", "python")
    assert "'cost_usd': 0.00063" in run([sys.executable, "-c", example], tmp_path)
    (commands,) = (block for block in blocks("README.md", "sh") if block.startswith("otel-koji"))
    for command in commands.splitlines():
        assert re.search("extract|trc_", run(["sh", "-c", command], tmp_path))


@pytest.mark.parametrize("example", blocks("docs/library.md", "python"), ids=lambda text: len(text))
def test_the_library_pages_examples_run(tmp_path, example):
    (tmp_path / "test_example.py").write_text(example)
    runner = ["-m", "pytest"] if "def test_" in example else []
    run([sys.executable, *runner, "test_example.py"], tmp_path)


def test_the_example_settings_files_and_query_are_accepted(tmp_path, db):
    prices, patterns = tmp_path / "prices.toml", tmp_path / "patterns.toml"
    for path, text in zip(
        (prices, patterns),
        blocks("docs/enrichments.md", "toml") + blocks("docs/privacy.md", "toml"),
        strict=True,
    ):
        path.write_text(text)
    settings = Settings.load(prices=prices, pii_patterns=patterns)
    assert settings.detector.redact("E-1234") == "[REDACTED:employee_id]"

    cli("import", "--db", db, *corpus.bodies("langchain_plus_openai_split_traces"))
    rows, *others = (
        cli_rows("sql", "--db", db, "--json", q) for q in blocks("docs/store.md", "sql")
    )
    assert all(others)
    assert sorted(row["stage_name"] for row in rows) == ["classify", "draft", "review"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_attribute_and_every_flag_of_serve_is_documented():
    names = {v for v in vars(attributes).values() if isinstance(v, str) and v.startswith("koji.")}
    flags = set(re.findall(r"--[a-z-]+", cli("serve", "--help").stdout)) - {"--help"}
    for page, words in (("attributes.md", names), ("collector.md", flags)):
        text = (ROOT / "docs" / page).read_text()
        assert len(words) > 10 and [word for word in words if f"`{word}" not in text] == []


def test_the_architecture_page_lists_exactly_the_packages():
    text = (ROOT / "docs/architecture.md").read_text()
    listed = set(re.findall(r"^\| `([\w/]+)/` \|", text, re.M)) - {"collector/otelcol"}
    tops = ROOT / "otel_koji", ROOT / "collector"
    found = {str(p.parent.relative_to(ROOT)) for top in tops for p in top.rglob("__init__.py")}
    assert listed == found
    library = [path.read_text() for path in tops[0].rglob("*.py")]
    assert not any("otel_koji_collector" in source for source in library)


def test_every_doubt_is_documented_in_its_own_words():
    text = (ROOT / "docs/doubts.md").read_text()
    for code, doubt in DOUBTS.items():
        assert (
            f"| `{code}` | {'yes' * doubt.about_money} | {doubt.meaning} | {doubt.remedy} |" in text
        )


def test_the_first_task_runs(tmp_path):
    (example,) = blocks("docs/task-trace.md", "python")
    run([sys.executable, "-c", example], tmp_path)
    listed, diagnosed = (
        run(["sh", "-c", line], tmp_path)
        for line in blocks("docs/task-trace.md", "sh")[-1].splitlines()
    )
    assert "desk" in listed and "No figure is in doubt" in diagnosed


def test_the_tasks_commands_answer_on_the_demos_runs(tmp_path):
    with open_store(str(tmp_path / "koji.db")) as store:
        store.add([s for spans in samples.past_day(now_ms(), 500, random.Random(7)) for s in spans])
    for page in ("docs/task-slow.md", "docs/task-spend.md", "docs/task-savings.md"):
        for line in "".join(blocks(page, "sh")).splitlines():
            assert len(run(["sh", "-c", line], tmp_path).splitlines()) > 2, line
