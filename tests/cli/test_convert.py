import gzip
import json
import os
import subprocess
import sys

import pytest

from benchmarks import convert as benchmark
from otel_koji_collector.cli import main
from otel_koji_collector.terminal import progress
from tests.support import corpus_cases as corpus
from tests.support import span_files as files
from tests.support.envelopes import assert_valid
from tests.support.span_files import Terminal

GRAPH = [str(path) for path in corpus.bodies("langgraph_loop")]
COMMAND = [sys.executable, "-c", "from otel_koji_collector.cli import main; exit(main())"]


@pytest.fixture
def convert(capsys):
    def run(*words):
        status = main(["convert", *map(str, words)])
        out, err = capsys.readouterr()
        return status, [json.loads(line) for line in out.splitlines()], err

    return run


@pytest.fixture
def save(tmp_path):
    def write(data, name="spans"):
        (tmp_path / name).write_bytes(data)
        return tmp_path / name

    return write


def test_a_recording_becomes_one_valid_envelope(convert):
    status, (line,), err = convert(*GRAPH)

    assert (status, err) == (0, "")
    assert_valid(line)
    steps = [stage["stage_name"] for stage in line["trace"]["stages"]]
    assert steps == corpus.truth("langgraph_loop")["steps"]


def test_the_summary_has_the_true_totals(convert):
    _, (row,), _ = convert(*GRAPH, "--format", "summary")
    truth = corpus.truth("langgraph_loop")

    for name in ("llm_calls", "prompt_tokens", "completion_tokens", "status"):
        assert row[name] == truth[name]


def test_otlp_output_converts_to_the_same_envelope(convert, save):
    _, (request,), _ = convert(*GRAPH, "--format", "otlp")

    assert convert(save(files.compact(request))) == convert(*GRAPH)


def test_problems_go_to_stderr_and_the_rest_converts_with_status_1(convert, save):
    path = save(files.lines([files.span(1)]) + b"oops\n", "a\x1b[2J")
    status, lines, err = convert("absent", path, *GRAPH)

    assert (status, len(lines)) == (1, 2)
    assert err.splitlines()[0] == "absent: No such file or directory"
    assert err.splitlines()[1].startswith(f"{path.parent}/a\\x1b[2J:2: not JSON")


def test_a_flood_of_problems_is_counted_not_printed(convert, save):
    status, _, err = convert(save(b"oops\n" * 1500))

    assert (status, len(err.splitlines())) == (1, progress.MAX_SHOWN + 1)
    assert "1,500 problems" in err


def test_an_empty_result_names_the_flag_that_takes_every_trace(convert, save):
    health_check = save(files.lines([files.span(1, attributes={})]))
    status, lines, err = convert(health_check)

    assert (status, lines) == (0, [])
    assert "--all-traces" in err
    assert len(convert(health_check, "--all-traces")[1]) == 1


def test_an_unknown_format_is_bad_usage(convert):
    with pytest.raises(SystemExit, match="2"):
        convert(*GRAPH, "--format", "xml")


def test_redaction_comes_before_any_row(convert, save):
    path = save(files.lines([files.span(1, name="mail ann@example.com")]))
    _, rows, _ = convert(path, "--format", "otlp", "--content", "redact")

    assert "mail [REDACTED:email]" in json.dumps(rows)
    assert "ann@" not in json.dumps(rows)


def test_the_keys_in_an_envelope_name_captured_files(convert, tmp_path):
    _, (line,), _ = convert(*GRAPH, "--capture", tmp_path)
    keys = [s["summary_json"].get("raw_prompt_key") for s in line["trace"]["stages"]]
    captured = [(tmp_path / key).read_text() for key in keys if key]

    assert len(captured) == corpus.truth("langgraph_loop")["llm_calls"]
    assert all(json.loads(text)["messages"] for text in captured)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("spelling", ["caf\u00e9", "cafe\u0301"])
def test_a_pattern_file_works_however_it_was_saved(convert, save, encoding, spelling):
    patterns = save(f"# ours\r\nshop = '{spelling}'\r\n".encode(encoding), "patterns.toml")
    path = save(files.lines([files.span(1, name="the caf\u00e9")]))
    _, (row,), _ = convert(path, "--format", "summary", "--pii-patterns", patterns)

    assert row["pii"] == ["shop"]


@pytest.mark.parametrize("flag", ["--prices", "--pii-patterns"])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\n", "own.toml: the file is empty"),
        (b"\n# caf\xe9", "own.toml:2: not Unicode text"),
        ("a =\xa01".encode(), "no-break spaces"),
    ],
)
def test_an_unusable_settings_file_stops_with_its_cause(convert, save, flag, content, cause):
    status, lines, err = convert(*GRAPH, flag, save(content, "own.toml"))

    assert (status, lines) == (1, [])
    assert cause in err


def test_a_terminal_shows_progress_and_is_left_clean(convert, monkeypatch):
    monkeypatch.setattr(progress, "_PAUSE", 0)
    assert convert(*GRAPH)[2] == ""

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    convert(*GRAPH, "absent")
    *updates, blank, end = terminal.text.split("\r")

    assert any(update.startswith("reading: 100%") for update in updates)
    assert "absent: No such file or directory\n" in updates
    assert (blank, end) == (" " * len(updates[-1]), "")


def test_rows_on_a_terminal_hold_nothing_that_it_would_act_on(save, monkeypatch):
    name = "\x9b2J\x7f\u202e"
    monkeypatch.setattr(sys, "stdout", terminal := Terminal())
    main(["convert", str(save(files.lines([files.span(1, name=name)]))), "--format", "summary"])

    assert terminal.text.strip().isprintable()
    assert json.loads(terminal.text)["name"] == name


def test_a_pipe_is_read_and_rows_are_utf8_in_any_locale():
    done = subprocess.run(
        [*COMMAND, "convert", "-", "--format", "summary"],
        input=gzip.compress(files.lines([files.span(1, name="請求書")]) + b"oops"),
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )

    assert (done.returncode, json.loads(done.stdout)["name"]) == (1, "請求書")
    assert done.stderr.startswith(b"<stdin>:2: ")


def test_a_reader_that_leaves_early_is_no_error(save):
    path = save(files.lines([files.span(1, trace) for trace in range(1, 2000)]))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, "convert", path], **pipes) as process:
        process.stdout.readline()
        process.stdout.close()

        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_the_benchmark_converts_every_span_that_it_wrote():
    assert benchmark.measure(4, ["one_message"])["one_message"]["spans"] == 2 * 128 * 12
