"""One trace that holds several runs: each is written once, under a key of its own."""

import json

from opentelemetry.trace import NonRecordingSpan, SpanContext, TraceFlags, set_span_in_context

from otel_koji.formats import summary
from otel_koji.processing.counts import Counts
from otel_koji.processing.gathering import Gathering
from otel_koji.settings import Settings
from tests.processing.test_processor import CALL, under, wait_for
from tests.support.span_trees import llm, span, trace


def summaries(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def remote(trace_id, span_id):
    sampled = TraceFlags(TraceFlags.SAMPLED)
    return set_span_in_context(NonRecordingSpan(SpanContext(trace_id, span_id, True, sampled)))


def test_requests_that_share_a_trace_are_written_once_each(attach, tmp_path):
    tracer, processor = attach(f"jsonl:{tmp_path / 'rows'}?format=summary")
    for user in ("u-1", "u-2", "u-3"):
        tracer.start_span("POST /chat", remote(7, 9), attributes=CALL | {"user.id": user}).end()
        assert processor.force_flush()
    rows = summaries(tmp_path / "rows")
    assert [(row["user_id"], row.get("revision")) for row in rows] == [
        (f"u-{n}", None) for n in (1, 2, 3)
    ]
    assert len({row["run_id"] for row in rows}) == 3


def test_each_turn_of_run_at_is_written_while_its_socket_is_open(attach, tmp_path):
    tracer, processor = attach(f"jsonl:{tmp_path / 'rows'}?format=summary", run_at="turn")
    socket = tracer.start_span("WS /chat")
    for turns in (1, 2, 3):
        turn = tracer.start_span("turn", under(socket))
        tracer.start_span("chat", under(turn), attributes=CALL).end()
        turn.end()
        wait_for(
            lambda turns=turns: (
                (tmp_path / "rows").exists() and len(summaries(tmp_path / "rows")) == turns
            )
        )
    socket.end()
    assert processor.force_flush()
    rows = summaries(tmp_path / "rows")
    assert len({row["run_id"] for row in rows}) == len(rows) == 3
    assert not any(row["incomplete"] for row in rows)


def test_calls_long_apart_under_one_open_root_never_share_a_key():
    gathering = Gathering(Settings(), 1000, 3600, Counts())
    root, *calls = trace(span("worker", llm(1), llm(2), llm(3)))
    gathering.start(root.trace_id, root.span_id, "", False, 0)
    runs = []
    for hour, call in enumerate(calls):
        gathering.start(call.trace_id, call.span_id, root.span_id, False, hour * 4200)
        gathering.end(call, hour * 4200)
        runs += gathering.take_runs(hour * 4200 + 3601)
    assert len({(run.root_id, run.revision) for run in runs}) == len(runs) == 3
    assert sum(run.totals.prompt_tokens for run in runs) == 6


def test_a_run_that_merges_into_its_late_parent_is_withdrawn():
    def served(n):
        return span("POST", span("entry", llm(n, at=(n, n + 5)), at=(n, n + 5), flags=0x300))

    gathering, lines = Gathering(Settings(), 1000, 3600, Counts()), []
    spans = trace(span("page", served(10), served(20)))
    for late in (False, True):
        for each in (s for s in spans if (s.name in ("page", "POST")) == late):
            gathering.end(each, 0)
        lines += [row for run in gathering.take_runs(0) for row in summary.rows(run)]
    latest = {row["run_id"]: row for row in sorted(lines, key=lambda row: row.get("revision", 0))}
    assert len(lines) == 4
    assert [(row["prompt_tokens"], row.get("withdrawn")) for row in latest.values()] == [
        (30, None),
        (None, True),
    ]
