import json
import subprocess
import sys

import pytest

from otel_koji.errors import Unavailable
from otel_koji.formats import koji
from tests.support.servers import ROOT
from tests.support.sink_cases import converted, corpus_runs, small_run, unordered, write

_WRITER = """
import sys
from tests.support.sink_cases import *
run = small_run(summary={"writer": sys.argv[2], "text": "x " * 50_000})
print(flush=True)
sys.stdin.read()
write(sys.argv[1], *([replace(run, revision=n + 1)] * 2 for n in range(25)))
"""


def read(path):
    return [json.loads(line) for line in path.read_bytes().splitlines()]


def test_the_lines_equal_convert(tmp_path):
    write(f"jsonl:{tmp_path}/new/calls.jsonl?format=calls", corpus_runs())
    assert unordered(read(tmp_path / "new/calls.jsonl")) == unordered(converted("calls"))


def test_long_lines_from_several_processes_stay_whole(tmp_path):
    path = tmp_path / "runs.jsonl"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": ROOT}
    command = [sys.executable, "-c", _WRITER, f"jsonl:{path}"]
    writers = [subprocess.Popen([*command, name], **pipes) for name in "abc"]
    for writer in writers:
        writer.stdout.readline()
    for writer in writers:
        writer.stdin.close()  # all start together
    assert [writer.wait(60) for writer in writers] == [0] * 3
    found = [(x["trace"]["stages"][0]["summary_json"]["writer"], x["revision"]) for x in read(path)]
    assert sorted(found) == sorted([(name, n + 1) for name in "abc" for n in range(25)] * 2)


def test_a_line_that_a_dead_writer_left_unfinished_spoils_no_other(tmp_path):
    path, run = tmp_path / "runs.jsonl", small_run()
    path.write_text('{"trace": {"ver')
    write(f"jsonl:{path}", [run])
    assert [json.loads(line) for line in path.read_text().splitlines()[1:]] == koji.rows(run)


def test_a_path_that_cannot_be_written_is_an_outage(tmp_path):
    with pytest.raises(Unavailable, match="Is a directory"):
        write(f"jsonl:{tmp_path}", [small_run()])
