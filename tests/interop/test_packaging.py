"""Installed away from the checkout, with no extra, as a user would."""

import json
import subprocess
import sys

import pytest

from tests.project.test_docs import blocks
from tests.support import corpus_cases as corpus
from tests.support.servers import ROOT, require


def run(*command, cwd, status=0):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == status, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_convert_and_the_readmes_example_run_from_an_install(tmp_path, source):
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT, cwd=tmp_path)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        require("git")
        requirement = f"git+{ROOT.as_uri()}"
    run(sys.executable, "-m", "venv", "venv", cwd=tmp_path)
    python, command = (tmp_path / "venv/bin" / name for name in ("python", "otel-koji"))
    run(python, "-m", "pip", "install", "--quiet", requirement, cwd=tmp_path)

    assert "'status': 'complete'" in run(python, "-c", *blocks("README.md", "python"), cwd=tmp_path)
    assert "ap-bot" in run(command, "ls", cwd=tmp_path)
    row = run(
        command, "convert", "--format=summary", *corpus.bodies("langgraph_loop"), cwd=tmp_path
    )
    assert json.loads(row)["prompt_tokens"] == corpus.truth("langgraph_loop")["prompt_tokens"]
    assert "otel-koji[collector]" in run(command, "serve", cwd=tmp_path, status=1)
    shipped = {path.name for path in (tmp_path / "venv").glob("lib/*/*/otel_koji*/**/*")}
    assert {"py.typed", "envelope.schema.json", "index.html", "LICENSE"} <= shipped
