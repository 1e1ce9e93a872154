"""The span processor inside an application: when it writes, and that it never gets in the way."""

import json
import os
import subprocess
import sys
import textwrap
import threading

import pytest
from msgspec.structs import replace
from opentelemetry import trace
from opentelemetry.exporter.otlp.proto.common.trace_encoder import encode_spans
from opentelemetry.sdk.trace import ReadableSpan, TracerProvider

from otel_koji import KojiSpanProcessor
from otel_koji.processing import sink_worker
from otel_koji.spans import otlp_proto
from otel_koji.spans.sdk import read_span
from otel_koji.urls import split_urls
from tests.support.collectors import cli_rows
from tests.support.servers import wait_for

CALL = {"gen_ai.request.model": "gpt-4o", "gen_ai.usage.input_tokens": 10}
PRELUDE = """
import os, otel_koji
def work(name="r"):
    with otel_koji.pipeline("p", request_id=name) as run, run.stage("extract"):
        with otel_koji.llm_span(model="gpt-4o") as call:
            call.set_usage(prompt_tokens=10, completion_tokens=2)
    return run
"""


def under(parent):
    return trace.set_span_in_context(parent)


def calls_in(line):
    return sum(stage["summary_json"].get("llm_calls", 0) for stage in line["trace"]["stages"])


def script(tmp_path, text, **env):
    (tmp_path / "app.py").write_text(PRELUDE + textwrap.dedent(text))
    done = subprocess.run(
        [sys.executable, "-W", "ignore::DeprecationWarning", "app.py"],
        cwd=tmp_path,
        env=os.environ | env,
        capture_output=True,
        text=True,
        timeout=100,
    )
    assert done.returncode == 0, done.stderr
    return done


def lines_of(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_a_short_run_is_written_while_a_long_one_is_still_open(attach):
    tracer, _ = attach((lines := []).append)
    long = tracer.start_span("long", attributes=CALL)
    tracer.start_span("short", attributes=CALL).end()
    wait_for(lambda: lines)
    long.end()
    wait_for(lambda: len(lines) == 2)
    assert [line["trace"]["stages"][0]["stage_name"] for line in lines] == ["short", "long"]
    assert not any("incomplete" in line for line in lines)


def test_a_run_waits_for_its_last_open_span_and_a_later_one_revises_it(attach):
    tracer, processor = attach((lines := []).append)
    root = tracer.start_span("root")
    stream = tracer.start_span("stream", under(root), attributes=CALL)
    root.end()
    tracer.start_span("marker", attributes=CALL).end()
    wait_for(lambda: lines)
    stream.end()
    assert processor.force_flush()
    tracer.start_span("afterthought", under(root), attributes=CALL).end()
    assert processor.force_flush()

    _, first, revised = lines
    assert [(calls_in(x), x.get("revision")) for x in (first, revised)] == [(1, None), (2, 1)]
    assert first["trace"]["trace_id"] == revised["trace"]["trace_id"]


def test_pipelines_in_one_endless_trace_are_written_one_by_one(attach):
    tracer, processor = attach((lines := []).append, max_spans=20)
    worker = tracer.start_span("worker")
    for _ in range(50):
        root = tracer.start_span("p", under(worker), attributes={"koji.pipeline.name": "p"})
        tracer.start_span("call", under(root), attributes=CALL).end()
        root.end()
        assert processor.force_flush()
    assert [(calls_in(line), "incomplete" in line) for line in lines] == [(1, False)] * 50


@pytest.mark.parametrize("bound", [{"idle_seconds": 0.05}, {"max_spans": 30}])
def test_spans_that_never_end_are_given_up_by_age_and_by_count(attach, bound):
    tracer, processor = attach((lines := []).append, **bound)
    for _ in range(60):
        tracer.start_span("call", under(tracer.start_span("forever")), attributes=CALL).end()
        processor.force_flush()
    wait_for(lambda: len(lines) >= 45)
    assert all(line["incomplete"] and calls_in(line) == 1 for line in lines)
    assert len(processor._engine()._gathering._groups) <= 2 * bound.get("max_spans", 200)


def test_a_hanging_sink_fails_the_flush_and_holds_up_nothing_else(attach, caplog):
    release = threading.Event()
    tracer, processor = attach(lambda line: release.wait(), (lines := []).append, max_spans=5)
    for count in range(1, 9):
        tracer.start_span("call", attributes=CALL).end()
        wait_for(lambda count=count: len(lines) == count)

    assert processor.force_flush(100) is False
    assert processor.counts()["runs_dropped"] == 3
    assert "queue is full" in caplog.text
    release.set()
    assert processor.force_flush() is False  # written, but for the three
    assert processor.force_flush() is True


def test_a_sink_that_raises_keeps_its_run_and_the_error_is_counted(attach, caplog):
    lines, failures = [], [RuntimeError("flaky"), SystemExit()]

    def flaky(line):
        if failures:
            raise failures.pop()
        lines.append(line)

    tracer, processor = attach(flaky)
    tracer.start_span("call", attributes=CALL).end()
    assert processor.force_flush()
    assert (len(lines), processor.counts()["errors"]) == (1, 2)
    assert "sink flaky failed" in caplog.text


def test_a_run_that_a_sink_always_fails_on_does_not_block_the_next(attach, monkeypatch):
    monkeypatch.setattr(sink_worker, "_TRIES_AFTER_A_BUG", 2)
    lines = []
    tracer, processor = attach(lambda line: lines.append(1 / calls_in(line)))
    tracer.start_span("poison", attributes={"koji.stage.name": "map"}).end()
    tracer.start_span("call", attributes=CALL).end()
    assert processor.force_flush() is False
    assert (lines, processor.counts()["runs_dropped"]) == ([1], 1)


def test_a_full_queue_drops_counts_and_marks_the_run(attach, monkeypatch, caplog):
    tracer, processor = attach((lines := []).append, max_spans=1000)
    engine, release = processor._engine(), threading.Event()
    monkeypatch.setattr(engine, "_capacity", 10)
    note_start = engine._note_start
    monkeypatch.setattr(engine, "_note_start", lambda *a: release.wait() and note_start(*a))
    root = tracer.start_span("root")
    for _ in range(20):
        tracer.start_span("call", under(root), attributes=CALL).end()
    release.set()
    assert processor.force_flush() is False
    root.end()
    processor.force_flush()

    assert calls_in(lines[0]) + processor.counts()["spans_dropped"] == 20
    assert lines[0]["incomplete"] and "dropped a span" in caplog.text


def test_synchronous_mode_has_written_when_the_root_ends(attach):
    tracer, processor = attach((lines := []).append, synchronous=True)
    root = tracer.start_span("root", attributes=CALL)
    root.end()
    assert len(lines) == 1
    tracer.start_span("late", under(root)).end()
    assert lines[-1]["revision"] == 1
    for _ in range(300):
        tracer.start_span("late", under(root), attributes=CALL).end()
    assert processor.force_flush()
    assert len(lines) < 150 and calls_in(lines[-1]) == 300


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sinks": ["traces.jsonl"]}, "unknown sink"),
        ({"sinks": ["jsonl:x?formt=koji"]}, "unknown option 'formt'"),
        ({"sinks": ["jsonl:x?format=nope"]}, "format must be"),
        ({"content": "mask"}, "keep, redact or drop"),
        ({"prices": "missing.json"}, "No such file"),
    ],
)
def test_bad_configuration_is_refused_at_once(options, cause):
    with pytest.raises(ValueError, match=cause):
        KojiSpanProcessor(**options)


def test_the_sinks_variable_splits_between_urls_but_not_between_hosts():
    assert split_urls("jsonl:a.jsonl, console,kafka://a:9092,b:9092/t,sqlite:///k.db") == [
        "jsonl:a.jsonl",
        "console",
        "kafka://a:9092,b:9092/t",
        "sqlite:///k.db",
    ]


@pytest.mark.parametrize(
    "ending", ["", "assert processor.force_flush(); os._exit(0)", "raise SystemExit"]
)
def test_runs_are_on_disk_however_the_process_ends(tmp_path, ending):
    text = f"processor = otel_koji.configure()\nwork()\n{ending}"
    done = script(tmp_path, text, OTEL_KOJI_SINKS="jsonl:out.jsonl,sqlite:///koji.db")

    (line,) = lines_of(tmp_path / "out.jsonl")
    assert line["trace"]["stages"][0]["summary_json"]["cost_usd"] > 0
    assert cli_rows("export", "--db", tmp_path / "koji.db") == [line]
    assert done.stderr == ""


def test_each_forked_child_writes_its_own_runs_and_nothing_twice(tmp_path, db):
    store = db if "://" in db else f"sqlite:///{db}"
    script(
        tmp_path,
        f"""
        import multiprocessing, sys
        def job(name):
            work(name)
        if __name__ == "__main__":
            otel_koji.configure(["jsonl:out.jsonl?format=summary", {store!r}])
            work("buffered")
            if not (child := os.fork()):
                work("fork")
                sys.exit()
            os.waitpid(child, 0)
            forking = multiprocessing.get_context("fork")
            process = forking.Process(target=job, args=["process"])
            process.start()
            process.join()
            with forking.Pool(2) as pool:
                pool.map(job, ["pool-1", "pool-2"])
            work("parent")
        """,
    )
    expected = ["buffered", "fork", "parent", "pool-1", "pool-2", "process"]
    for rows in (lines_of(tmp_path / "out.jsonl"), cli_rows("ls", "--db", db, "--json")):
        assert sorted(row["request_id"] for row in rows) == expected


def test_a_fork_while_prices_are_first_loading_does_not_hang_the_child(tmp_path):
    script(
        tmp_path,
        """
        import time
        processor = otel_koji.configure(["jsonl:out.jsonl"])
        work()
        processor.force_flush(1)
        children = []
        for _ in range(8):
            time.sleep(0.0005)
            if not (child := os.fork()):
                work()
                os._exit(not processor.force_flush())
            children.append(child)
        assert [os.waitpid(child, 0)[1] for child in children] == [0] * 8
        """,
    )
    assert len(lines_of(tmp_path / "out.jsonl")) == 9


@pytest.mark.parametrize(
    ("setup", "env"),
    [
        ("", {}),
        ("otel_koji.configure(['console'])", {"OTEL_TRACES_SAMPLER": "always_off"}),
        ("otel_koji.configure(['console'])", {"OTEL_SDK_DISABLED": "true"}),
    ],
)
def test_the_envelope_works_when_no_span_is_recorded(tmp_path, setup, env):
    done = script(tmp_path, f"{setup}\nimport json; print(json.dumps(work().envelope()))", **env)
    envelope = json.loads(done.stdout)
    assert envelope["status"] == "complete"
    assert envelope["stages"][0]["summary_json"]["prompt_tokens"] == 10


def test_the_same_spans_also_reach_an_otlp_exporter(tmp_path, collector):
    script(
        tmp_path,
        f"""
        from opentelemetry import trace
        from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
        from opentelemetry.sdk.trace import TracerProvider
        from opentelemetry.sdk.trace.export import BatchSpanProcessor
        provider = TracerProvider()
        provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter("{collector.url}/v1/traces")))
        trace.set_tracer_provider(provider)
        otel_koji.configure(["jsonl:replaced.jsonl"])
        otel_koji.configure(["jsonl:out.jsonl"])
        work()
        """,
    )
    (line,) = lines_of(tmp_path / "out.jsonl")
    assert collector.get(f"/v1/traces/{line['trace']['trace_id']}") == line
    assert not (tmp_path / "replaced.jsonl").exists()


def test_capture_is_off_by_default_and_writes_the_files_that_its_keys_name(tmp_path):
    text = """
        otel_koji.configure(["jsonl:out.jsonl"])
        with otel_koji.pipeline("p", run_key="trc_8f3a91c2") as run, run.stage("extract"):
            otel_koji.llm_span(lambda prompt: "the answer")("the prompt")
    """
    script(tmp_path, text)
    script(tmp_path, text, OTEL_KOJI_CAPTURE="raw")
    script(tmp_path, text, OTEL_KOJI_CAPTURE="raw")
    off, on, _ = (x["trace"]["stages"][0]["summary_json"] for x in lines_of(tmp_path / "out.jsonl"))

    assert "raw_prompt_key" not in off
    assert on["raw_prompt_key"] == "traces/trc_8f3a91c2/stage-06-extract-prompt.jsonl"
    for key, text in (("raw_prompt_key", "the prompt"), ("raw_response_key", "the answer")):
        assert [line["raw"] for line in lines_of(tmp_path / "raw" / on[key])] == [text, text]


def test_importing_the_library_loads_nothing_heavy(tmp_path):
    heavy = (
        "{'grpc', 'genai_prices', 'ecologits', 'pydantic', 'google.protobuf', 'sqlite3', 'pytest'}"
    )
    assert script(tmp_path, f"import sys; print({heavy} & set(sys.modules))").stdout == "set()\n"


def test_a_span_reads_the_same_in_process_as_through_otlp_even_if_made_by_hand():
    tracer = TracerProvider().get_tracer("scope", "1.0", attributes={"a": 1})
    other = tracer.start_span("other")
    values = {"text": "é\0", "big": 2**63 - 1, "list": (1.5, 2.5), "flag": True}
    live = tracer.start_span("span", under(other), attributes=values)
    live.add_link(other.get_span_context(), {"why": "x"})
    live.add_event("happened", {"n": 1})
    live.end()
    names = ("name", "context", "parent", "resource", "events", "links", "kind", "status")
    fields = {name: getattr(live, name) for name in (*names, "start_time", "end_time")}
    by_hand = ReadableSpan(
        attributes=values, instrumentation_scope=live.instrumentation_scope, **fields
    )

    (sent,) = otlp_proto.decode(encode_spans([live]).SerializeToString()).spans
    assert read_span(live) == read_span(by_hand) == replace(sent, flags=sent.flags & 0x300)
