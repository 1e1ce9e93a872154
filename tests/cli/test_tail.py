import io
import json
import os
import pty
import re
import signal
import subprocess
from contextlib import contextmanager

import pytest

from otel_koji.store import open_store
from otel_koji_collector.terminal.live_runs import Ticker, plain_line
from tests.support.collectors import COMMAND, cli
from tests.support.servers import wait_for
from tests.support.span_trees import START_MS, llm, span, stage, trace

COLORS = re.compile(r"\r|\x1b\[\d*[mK]")


def job(name="job", error=None, took=900, **options):
    steps = stage("parse", at=(0, 100)), stage("extract", llm(), at=(100, took), error=error)
    return trace(span(name, *steps, at=(0, took), error=error), **options)


@contextmanager
def tail(db, output, *flags):
    process = subprocess.Popen([COMMAND, "tail", "--db", db, *flags], stdout=output)
    try:
        yield
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 0
    finally:
        process.kill()


def lines_of(path, count):
    wait_for(lambda: path.read_text().count("\n") >= count, 60, f"{count} lines")
    return path.read_text().splitlines()


def test_a_pipe_gets_the_last_runs_then_each_new_one_as_a_plain_line(db, tmp_path):
    path = tmp_path / "out"
    with open_store(db) as store, path.open("w") as output:
        store.add(job("earlier"))
        with tail(db, output):
            lines_of(path, 1)
            store.add(job("a\tb\x1b[2J", error="no credit"))
            first, second = (line.split("\t") for line in lines_of(path, 2))
    assert first[2:] == ["complete", "app", "earlier", "900 ms", "15", first[7], "extract 800 ms"]
    assert (second[2], second[4], second[8]) == ("failed", "a\\tb\\x1b[2J", "extract: no credit")


def test_filters_apply_to_new_runs_too(tmp_path):
    db, path = str(tmp_path / "koji.db"), tmp_path / "out"
    flags = "--json", "--agent", "app", "--status", "failed", "--min-latency", "500ms"
    with open_store(db) as store, path.open("w") as output:
        store.add(job("first", "no") + job("fine"))
        with tail(db, output, *flags):
            lines_of(path, 1)
            store.add(job("fine") + job("quick", "no", 200) + job("other", "no", service="other"))
            store.add(job("last", "no"))
            assert [json.loads(line)["name"] for line in lines_of(path, 2)] == ["first", "last"]


def test_a_terminal_gets_bars_and_a_running_total(tmp_path, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("PYTHONIOENCODING", "utf-8")
    db, seen = str(tmp_path / "koji.db"), b""
    with open_store(db) as store:
        store.add(job() + job(error="no credit"))
    reader, terminal = pty.openpty()
    with tail(db, terminal), open(reader, "rb", buffering=0, closefd=False) as screen:
        os.close(terminal)
        while b"Ctrl-C" not in seen:
            seen += screen.read(4096)
    os.close(reader)
    text = COLORS.sub("", seen.decode())
    assert "━━" in text
    assert "2 runs · 1 failed" in text


@pytest.mark.parametrize("width", [40, 60, 80, 100, 140])
def test_a_flood_stays_readable_keeps_its_failures_and_fits_the_width(tmp_path, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    with open_store(str(tmp_path / "koji.db")) as store:
        store.add(job(error="\x1b[2J" + "long " * 99, start_ms=START_MS - 1))
        store.add([each for _ in range(60) for each in job()])
        rows = store.page(None, limit=100)[0][::-1]
    screen = io.StringIO()
    Ticker(screen).show(rows)
    lines = COLORS.sub("", screen.getvalue()).split("\n")
    assert lines[-2] == "… and 51 more"
    assert "✗" in lines[1]
    assert max(map(len, lines)) < width
    assert "\x1b" not in "".join(lines)


def test_a_missing_store_is_named(tmp_path):
    assert "there is no store" in cli("tail", "--db", tmp_path / "none.db", status=1).stderr


def test_the_slowest_place_is_the_one_that_the_run_waited_for(tmp_path):
    query = span("SELECT orders", at=(0, 3000), attributes={"db.system": "postgresql"})
    steps = stage("audit", at=(100, 2900)), stage("reply", llm(), at=(3000, 4000))
    with open_store(str(tmp_path / "koji.db")) as store:
        store.add(trace(span("job", query, *steps, at=(0, 4000))))
        (row,), _ = store.page(None)
    assert plain_line(row).endswith("\tSELECT orders 3.00 s")
