"""Damage is reported with its place, and what was whole is kept."""

import gzip
import io
import os
import random
import tracemalloc
import zipfile

import pytest

from otel_koji.compression import zstd
from otel_koji.files import backlog, grouping, limits, read_runs, read_spans
from otel_koji.settings import Settings
from tests.support import span_files as files
from tests.support.span_files import envelopes, numbers, read, span

FIRST, MIDDLE, LAST = (files.lines([span(n)]) for n in (1, 2, 3))
THREE = [span(1), span(2), span(3)]
# The start of a resource, a scope and a span, each said to be about 256 MiB long.
HUGE_MESSAGE = bytes.fromhex("0affffff7f 12f0ffff7f 12e0ffff7f")


def places(problems):
    return [problem.split(": ")[0] for problem in problems]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (b"Starting up", "not JSON"),
        (b"[INFO] ready", "not JSON"),
        (b"{'printed': 'dict'}", "not JSON"),
        (b"42", "not JSON"),
        (b'{"level": "info"}', "JSON, but not"),
        (b'[{"a": 1}, {"b": 2}]', "JSON, but not"),
        (b'{"resourceSpans": 5}', "resourceSpans must be a list of objects"),
        (b'{"resourceSpans": [}', "not valid JSON"),
        (b'{"resourceMetrics": []}', "OTLP metrics"),
        (b'{"data":null,"errors":[{"code":404,"msg":"trace not found"}]}', "trace not found"),
        (b'{"trace": {"version": 2, "trace_id": "trc_00000000"}}', "version 2 is unknown"),
        (b'{"name": 1, "context": {}, "start_time": null}', "not a valid console span"),
        (b'{"spans": [{"spanID": "1"}]}', "not a valid Jaeger span"),
        (MIDDLE.replace(b"0000000000000002", b"2").strip(), "spanId must be 16 hex digits"),
        (b"[" * 100_000, "nested deeper than the limit"),
        (b'{"trace":' + b"[" * 100_000, "nested too deeply"),
        (b'{"trace":' + b"1" * 5000 + b"}", "too many digits"),
        (bytes(5000), "not JSON"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_a_bad_line_is_named_and_its_neighbours_are_read(line, cause):
    spans, problems = read(FIRST + line + b"\n" + LAST)

    assert (numbers(spans), places(problems)) == ([1, 3], ["a:2"])
    assert cause in problems[0]


def test_a_line_cut_anywhere_never_takes_the_next_with_it():
    whole_from = MIDDLE.rindex(b"}]}]}]}") + 1
    for cut in range(1, len(MIDDLE) - 1):
        spans, problems = read(FIRST + MIDDLE[:cut] + b"\n" + LAST + b"oops\n" + FIRST)

        assert numbers(spans) == ([1, 2, 3, 1] if cut >= whole_from else [1, 3, 1]), cut
        assert places(problems) == ["a:2", "a:4"], cut


def test_a_writer_that_crashed_and_appended_on_the_same_line_loses_only_the_cut_span():
    spans, problems = read(FIRST + MIDDLE[: MIDDLE.index(b"span 2")] + LAST)

    assert (numbers(spans), places(problems)) == ([1, 3], ["a:2"])


@pytest.mark.parametrize("form", [files.array, files.pretty, files.console])
def test_damage_in_one_record_spares_the_records_after_it(form):
    data = form(THREE).replace(b'"span 2"', b"span 2")
    line = data[: data.index(b"span 2")].count(b"\n") + 1
    spans, problems = read(data)

    assert (numbers(spans), places(problems)) == ([1, 3], [f"a:{line}"])


def test_console_spans_are_picked_out_of_an_applications_output():
    one, two, three = (files.console([s]) for s in THREE)
    data = b"\x1b[32mstarting\x1b[0m\n" + one + b"  indented\nno newline: " + two + b"{\n" + three
    size = one.count(b"\n")
    spans, problems = read(data + b"bye")

    assert numbers(spans) == [1, 2, 3]
    assert places(problems) == [
        f"a:{n}" for n in (1, size + 2, size + 3, 2 * size + 3, 3 * size + 4)
    ]


@pytest.mark.parametrize("form", files.FORMS)
def test_a_file_cut_anywhere_gives_the_spans_that_were_whole(form):
    data = files.FORMS[form](THREE)
    counts = []
    for cut in range(9, len(data) - 2, 7):
        spans, problems = read(data[:cut])
        counts.append(len(spans))

        assert [s.name for s in spans] == [s.name for s in THREE[: len(spans)]]
        assert problems or data[:cut].strip() == files.FORMS[form](THREE[: len(spans)]).strip()
    assert counts == sorted(counts)
    assert {0, 1, 2} <= set(counts)


@pytest.mark.parametrize("compress", [gzip.compress, zstd.compress])
def test_a_cut_compressed_file_gives_what_was_whole(compress):
    noise = random.Random(0)
    sent = [span(n, name=noise.randbytes(500).hex()) for n in range(1, 1001)]
    data = compress(files.lines(sent))
    spans, problems = read(data[: len(data) // 2])

    assert len(spans) > 350
    assert spans == sent[: len(spans)]
    assert "data is cut short" in problems[-1]


@pytest.mark.parametrize("compress", [gzip.compress, zstd.compress])
def test_text_appended_to_a_compressed_file_is_not_passed_over_in_silence(compress):
    spans, problems = read(compress(FIRST) + LAST)

    assert numbers(spans) == [1]
    assert "a: not valid" in problems[0]


@pytest.mark.parametrize("garbage", [b"\xff" * 30, zstd.compress(b"x" * 99)[:-3], b'{"a"'])
def test_a_bad_message_is_named_by_its_number(garbage):
    data = files.framed([span(1)]) + len(garbage).to_bytes(4) + garbage + files.framed([span(3)])
    spans, problems = read(data)

    assert (numbers(spans), set(places(problems))) == ([1, 3], {"a:message 2"})


def test_a_damaged_span_spares_the_rest_of_its_message():
    spans, problems = read(files.protobuf(THREE).replace(b"\x2a\x06span 2", b"\x2f\x06span 2"))

    assert (numbers(spans), places(problems)) == ([1, 3], ["a:message 1"])


def test_a_legacy_code_page_is_reported_and_the_spans_are_kept():
    spans, problems = read(FIRST + files.lines([span(2, name="café")]).decode().encode("cp1252"))

    assert [s.name for s in spans] == ["span 1", "caf\ufffd"]
    assert places(problems) == ["a:2"]
    assert "save the file as UTF-8" in problems[0]


def test_a_file_of_another_kind_is_one_problem():
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as folder:
        folder.writestr("spans.json", FIRST)
    _, problems = read(archive.getvalue(), random.Random(0).randbytes(99_999), bytes(99_999))

    assert problems == [
        "a: a zip file; unpack it first (gzip and zstd are read as they are)",
        "b: neither text nor OTLP protobuf",
        "c: neither text nor OTLP protobuf",
    ]


def test_reading_goes_on_past_a_file_that_cannot_be_opened(tmp_path):
    (tmp_path / "good").write_bytes(FIRST)
    paths = [str(tmp_path / "absent"), str(tmp_path), str(tmp_path / "good")]
    problems, progress = [], []
    batches = list(read_spans(paths, problems.append, lambda *sizes: progress.append(sizes)))

    assert batches == [[span(1)]]
    assert problems == [f"{paths[0]}: No such file or directory", f"{paths[1]}: Is a directory"]
    assert progress == [(len(FIRST), len(FIRST))]


@pytest.mark.parametrize("form", ["protobuf", "framed", "object", "lines", "console", "jaeger"])
@pytest.mark.parametrize("excess", [1, 5 * 2**20])
@pytest.mark.long
def test_a_span_over_the_size_limit_is_refused_alone(form, excess):
    huge = span(2, name='}"\\' + "x" * (limits.MAX_SPAN_BYTES + excess))
    spans, problems = read(files.FORMS[form]([span(1), huge, span(3)]))

    assert numbers(spans) == [1, 3]
    assert [problem.split(": ")[1] for problem in problems] == [limits.TOO_LARGE]


@pytest.mark.parametrize("form", ["protobuf", "object"])
def test_a_span_of_countless_tiny_values_is_refused_alone(form, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SPAN_VALUES", 50_000)
    swarm = span(2, attributes={"swarm": [None] * 70_000})
    spans, problems = read(files.FORMS[form]([span(1), swarm, span(3)]))

    assert numbers(spans) == [1, 3]
    assert [problem.split(": ")[1] for problem in problems] == [limits.TOO_MANY_VALUES]


def test_a_trace_over_the_limit_is_refused_alone_and_repeats_do_not_count(monkeypatch):
    monkeypatch.setattr(limits, "MAX_TRACE_SPANS", 2)
    lines, problems = envelopes(files.lines([*THREE, *[span(1, trace=2)] * 9]))

    assert [line["otel_trace_id"] for line in lines] == [f"{2:032x}"]
    assert places(problems) == [f"trace {1:032x}"]


@pytest.mark.parametrize(
    ("start", "filler"),
    [(b"", b" "), (b"", b"x"), (b'{"trace":"', b"x"), (HUGE_MESSAGE, b"x")],
    ids=["spaces", "one line", "one string", "protobuf"],
)
def test_a_compression_bomb_is_never_held_in_memory(start, filler, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SPAN_BYTES", 2**20)
    bomb = zstd.compress(start) + zstd.compress(filler * 2**20) * 40
    tracemalloc.start()
    try:
        spans, problems = read(bomb)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()

    assert (spans, bool(problems)) == ([], filler != b" ")
    assert peak < 12 * 2**20


def test_compression_inside_compression_has_a_limit():
    data = FIRST
    for _ in range(limits.MAX_COMPRESSIONS + 1):
        data = gzip.compress(data)

    assert read(data) == ([], ["a: compressed more than the limit of 3 times over"])


@pytest.mark.parametrize("form", ["protobuf", "keys reversed", "jaeger"])
def test_spans_that_wait_on_disk_for_their_resource_get_it(form, monkeypatch):
    monkeypatch.setattr(backlog, "_MEMORY_BYTES", 0)
    sent = [span(n) for n in range(1, 3 * limits.BATCH_SPANS)]
    with files.saved(files.FORMS[form](sent)) as (paths, problems):
        batches = list(read_spans(paths, problems.append))

    assert ([s for batch in batches for s in batch], problems) == (sent, [])
    assert max(map(len, batches)) < 2 * limits.BATCH_SPANS


def test_scattered_traces_come_out_whole_and_in_order_from_disk(monkeypatch):
    sent = [
        span(n, trace, parent_id=f"{1:016x}" * (n > 1), start_ns=files.START_NS - trace * 10**6)
        for trace in range(1, 301)
        for n in range(1, 6)
    ]
    in_memory, _ = envelopes(files.lines(sent))
    random.Random(0).shuffle(sent)
    monkeypatch.setattr(grouping, "MEMORY_KIB", 16)
    spilled, problems = envelopes(files.protobuf(sent[:900]), files.lines(sent[800:]))

    assert (spilled, problems) == (in_memory, [])
    assert [int(line["otel_trace_id"], 16) for line in spilled] == list(range(300, 0, -1))
    assert {len(line["trace"]["stages"]) for line in spilled} == {4}


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="looks at open files through /proc")
def test_the_temporary_file_is_private_nameless_and_closed_with_the_reader(monkeypatch):
    def nameless():
        paths = [f"/proc/self/fd/{name}" for name in os.listdir("/proc/self/fd")]
        return {p for p in paths if os.path.isfile(p) and os.stat(p).st_nlink == 0}

    monkeypatch.setattr(grouping, "MEMORY_KIB", 16)
    before = nameless()
    with files.saved(files.lines([span(1, trace) for trace in range(1, 2000)])) as (paths, _):
        runs = read_runs(paths, Settings(), pytest.fail)
        next(runs)
        modes = {os.stat(path).st_mode & 0o777 for path in nameless() - before}
        runs.close()

    assert modes == {0o600}
    assert nameless() == before
