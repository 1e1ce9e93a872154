import re
import sys
import unicodedata

import pytest

from otel_koji import attributes as koji
from otel_koji.settings import Settings
from otel_koji_collector.cli import main
from otel_koji_collector.savings.one_run import of_run
from otel_koji_collector.terminal.savings_report import in_brief
from otel_koji_collector.terminal.waterfall import format_cost, format_duration, render
from tests.support import corpus_cases as corpus
from tests.support import span_files as files
from tests.support.span_files import Terminal

GRAPH = [str(path) for path in corpus.bodies("langgraph_loop")]


def span(number, start, end, attributes, parent=1, **fields):
    return files.span(
        number,
        parent_id=f"{parent:016x}" if parent else "",
        start_ns=files.START_NS + start * 10**6,
        end_ns=files.START_NS + end * 10**6,
        attributes=attributes,
        **fields,
    )


def call(number, parent, model="gpt-4o-mini", **fields):
    usage = {"llm.token_count.prompt": 3000, "llm.token_count.completion": 200}
    attributes = {"openinference.span.kind": "LLM", "llm.model_name": model} | usage
    return span(number, 500, 900, attributes, parent, **fields)


def invoice(*more, stage="extract", message="the model returned 503"):
    failure = {"status": 2, "status_message": message}
    (run,) = corpus.runs_of(
        [
            span(1, 0, 2000, {koji.PIPELINE_NAME: "invoice"}, parent=None, **failure),
            span(2, 0, 5, {koji.STAGE_NAME: "ingress"}),
            span(3, 5, 500, {koji.STAGE_NAME: "map"}),
            span(4, 500, 500, {koji.STAGE_NAME: "classify", koji.STAGE_SKIP_REASON: "no_config"}),
            span(5, 500, 2000, {koji.STAGE_NAME: stage}, **failure),
            call(6, parent=5),
            *more,
        ]
    )
    return run


def cells(line):
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in line)


def test_a_failed_run_is_drawn_in_true_time():
    run = invoice()

    assert render(run, 80).splitlines() == [
        f"{run.trace_id}  invoice  ✗ failed",
        "agent desk · 2026-09-21T14:13:20.000Z · gpt-4o-mini",
        "2.00 s · 1 LLM call · 3,200 tokens (3,000 in, 200 out) · $0.000570",
        "",
        "  stage      0 ─────────────────────────────── 2.00 s    time  tokens       cost",
        "✓ ingress    ▏·······································    5 ms",
        "✓ map        ██████████······························  495 ms",
        "- classify   skipped: no_config",
        "✗ extract    ··········██████████████████████████████  1.50 s   3,200  $0.000570",
        "  └ the model returned 503",
        "- normalize  skipped: upstream_failure",
        "- validate   skipped: upstream_failure",
    ]


def test_whatever_makes_the_figures_doubtful_is_said():
    drawn = render(invoice(call(7, parent=99, model="my-deployment", dropped_attributes=3)))

    assert "at least $0.000570" in drawn
    assert drawn.splitlines()[-4:] == [
        "! Incomplete: some spans of this run never arrived.",
        "! The cost is partial: a call has no price or no token count.",
        "! No price for my-deployment; give one with --prices.",
        "! The SDK dropped 3 attributes; raise OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT.",
    ]


@pytest.mark.parametrize("width", [50, 61, 100])
@pytest.mark.parametrize("text", ["\x1b[2J\x9b\r\u202e\x07", "請求書" * 99, "a word " * 99])
def test_users_text_stays_text_and_inside_the_width(text, width):
    lines = render(invoice(stage=text, message=text), width).split("\n")

    assert all(line.isprintable() for line in lines)
    assert max(map(cells, lines)) == width


@pytest.mark.parametrize("case", corpus.CASES)
def test_colour_adds_nothing_but_colour(case):
    for run in corpus.runs_of(corpus.spans(case)):
        coloured = render(run, color=True)

        assert re.sub("\x1b\\[\\d+m", "", coloured) == render(run) != coloured


@pytest.mark.parametrize(
    ("ms", "text"), [(999, "999 ms"), (2340, "2.34 s"), (59_999, "1m 00s"), (7_380_000, "2h 03m")]
)
def test_durations_read_at_a_glance(ms, text):
    assert format_duration(ms) == text


def test_a_tiny_cost_is_not_shown_as_zero():
    assert [format_cost(usd) for usd in (0, 1e-9, 1234.5)] == ["$0.00", "<$0.000001", "$1,234.50"]


@pytest.mark.parametrize(
    ("variables", "coloured"), [({}, True), ({"NO_COLOR": "1"}, False), ({"TERM": "dumb"}, False)]
)
def test_a_terminal_gets_colour_unless_it_declines(variables, coloured, monkeypatch):
    for name, value in ({"NO_COLOR": "", "TERM": "xterm"} | variables).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(sys, "stdout", terminal := Terminal())

    assert main(["show", *GRAPH]) == 0
    assert ("\x1b[" in terminal.text) == coloured


def test_a_terminal_without_utf8_gets_ascii(tmp_path, monkeypatch):
    (tmp_path / "spans").write_bytes(files.lines(invoice(message="請求書").spans))
    monkeypatch.setattr(sys, "stdout", terminal := Terminal("ascii"))

    assert main(["show", str(tmp_path / "spans")]) == 0
    assert "####" in terminal.text
    assert "\\u8acb\\u6c42\\u66f8" in terminal.text


def test_an_envelope_file_shows_the_tokens_and_cost_of_its_stages(tmp_path, capsys):
    (line,), _ = files.envelopes(files.lines(invoice().spans))
    (tmp_path / "envelope").write_bytes(files.compact(line))

    assert main(["show", str(tmp_path / "envelope"), "absent.json"]) == 1
    out, err = capsys.readouterr()
    assert out.splitlines()[2:] == render(invoice()).splitlines()[2:]
    assert err == "absent.json: No such file or directory\n"


def test_a_stored_run_is_shown_by_either_id(tmp_path, capsys):
    db = ["--db", str(tmp_path / "koji.db")]
    (run,) = corpus.runs_of(corpus.spans("langgraph_loop"))
    assert main(["import", *GRAPH, *db]) == 0
    capsys.readouterr()

    assert main(["show", run.trace_id, "trc_00000000", run.otel_trace_id.upper(), *db]) == 1
    out, err = capsys.readouterr()
    drawn = render(run, sources=in_brief(of_run(run, Settings())))
    assert out == f"{drawn}\n\n\n{drawn}\n"
    assert err == "trc_00000000: no such file, and no stored run has this id\n"


def test_looking_for_an_id_makes_no_database(tmp_path, capsys):
    assert main(["show", "trc_00000000", "--db", str(tmp_path / "koji.db")]) == 1
    assert "koji.db" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("case", "words"), [("otel_openai_v2", "about $"), ("oi_openai_stream_no_usage", "at least $")]
)
def test_a_cost_that_may_be_too_high_is_not_shown_as_a_floor(case, words, capsys):
    main(["show", *map(str, corpus.bodies(case))])
    assert words in capsys.readouterr().out
