"""Each command's help ends with examples, and they run as written."""

import json
import os
import random
import re
import shlex
import shutil
import signal
import subprocess

import pytest

from otel_koji.spans import otlp_json
from otel_koji.store import open_store
from otel_koji.times import now_ms
from otel_koji_collector import samples
from otel_koji_collector.cli import COMMANDS
from tests.support.collectors import COMMAND, cli
from tests.support.servers import HOST, free_port

# These run until they are stopped. Each is ready once it has printed this.
READY = {"serve": "listening on", "demo": "listening on", "tail": "failed"}


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("help")
    spans = [s for spans in samples.past_day(now_ms(), 150, random.Random(7)) for s in spans]
    with open_store(str(folder / "koji.db")) as store:
        store.add(spans)
    for name in ("spans", "before", "after"):
        (folder / f"{name}.json").write_text(json.dumps(otlp_json.write_request(spans)))
    return folder


def run_until_ready(words, folder):
    ports = {f"OTEL_KOJI_{name}": f"{HOST}:{free_port()}" for name in ("HTTP", "GRPC")}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen([COMMAND, *words], cwd=folder, env=os.environ | ports, **options) as it:
        try:
            assert any(READY[words[0]] in line for line in it.stdout)
            it.send_signal(signal.SIGINT)
            assert it.wait(60) in (0, 130)
        finally:
            it.kill()


@pytest.mark.parametrize("command", COMMANDS)
def test_the_examples_in_a_commands_help_run(command, filled, tmp_path):
    shutil.copytree(filled, tmp_path, dirs_exist_ok=True)
    examples = re.findall(r"^  otel-koji (.*)", cli(command, "--help").stdout, re.M)
    assert examples
    for words in map(shlex.split, examples):
        assert words[0] == command
        if command in READY:
            run_until_ready(words, tmp_path)
        elif command == "mcp":  # it ends when its client closes the input
            cli(*words, cwd=tmp_path, input="")
        else:
            done = cli(*words, cwd=tmp_path)
            assert done.stdout or done.stderr
