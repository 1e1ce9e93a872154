"""Speed and peak memory of `otel-koji convert`, on the traces of otlp_load.py.

python -m benchmarks.convert --megabytes 1000 --all-forms
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import BinaryIO

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from benchmarks.otlp_load import SPANS_PER_TRACE, build_requests
from otel_koji.spans import otlp_json, otlp_proto

FORMS = ("protobuf", "json_lines")
# Each of these is a single value, with one resource and one scope around every span.
GIANT_FORMS = ("one_message", "one_object", "one_array", "pretty")

_TRACES_A_ROUND = 128  # three full requests
_MARK = b"\xfe\xed\xfa\xce"  # starts each trace id, for the number of the round to replace
_CONVERT = "import sys; from otel_koji_collector.cli import main; sys.exit(main())"
# A process starts with its parent's peak, so a small one in between takes the measure.
_MEASURE = """
import resource, subprocess, sys
with subprocess.Popen(sys.argv[1:], stdout=subprocess.PIPE) as child:
    lines = sum(1 for _ in child.stdout)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(lines, usage.ru_maxrss, usage.ru_utime + usage.ru_stime)
sys.exit(child.returncode)
"""


def measure(megabytes: float, forms: Sequence[str] = FORMS) -> dict[str, dict[str, float]]:
    """Write a file of about this size in each form, convert it, and delete it."""
    results = {}
    for form in forms:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / form
            with path.open("wb") as file:
                traces = _write(file, form, megabytes * 1e6)
            results[form] = _convert(path, traces)
    return results


def _convert(path: Path, traces: int) -> dict[str, float]:
    python = sys.executable
    command = [python, "-c", _MEASURE, python, "-c", _CONVERT, "convert", str(path)]
    started = time.perf_counter()
    lines, peak, cpu = subprocess.check_output(command, text=True).split()
    seconds = time.perf_counter() - started
    if int(lines) != traces:
        raise RuntimeError(f"{path.name}: {traces} traces gave {lines} envelopes")
    megabytes, spans = path.stat().st_size / 1e6, traces * SPANS_PER_TRACE
    return {
        "megabytes": round(megabytes, 1),
        "spans": spans,
        "seconds": round(seconds, 2),
        "cpu_seconds": round(float(cpu), 2),
        "spans_per_second": round(spans / seconds),
        "megabytes_per_second": round(megabytes / seconds, 1),
        "peak_rss_mb": round(int(peak) / (1e6 if sys.platform == "darwin" else 1e6 / 1024)),
    }


def _write(file: BinaryIO, form: str, size: float) -> int:
    """Repeat one round of traces under new ids, and return the number of traces."""
    start, body, between, end = _parts(form)
    rounds = max(1, round(size / len(body)))
    if form == "one_message":
        scope = _field(2, len(body) * rounds)
        start = _field(1, len(start) + len(scope) + len(body) * rounds) + start + scope
    file.write(start)
    for number in range(1, rounds + 1):
        tag = number.to_bytes(len(_MARK))
        if form in ("protobuf", "one_message"):
            renamed = body.replace(_MARK, tag)
        else:
            renamed = body.replace(b'"' + _MARK.hex().encode(), b'"' + tag.hex().encode())
        file.write(between * (number > 1) + renamed)
    file.write(end)
    return rounds * _TRACES_A_ROUND


def _parts(form: str) -> tuple[bytes, bytes, bytes, bytes]:
    """What starts the file, one round, what stands between rounds, and what ends the file."""
    bodies = [request.SerializeToString() for request in _requests()]
    if form == "protobuf":
        return b"", b"".join(len(body).to_bytes(4) + body for body in bodies), b"", b""
    if form == "one_message":
        resource = _requests()[0].resource_spans[0].resource.SerializeToString()
        spans = (span.SerializeToString() for span in _spans(_requests()))
        body = b"".join(_field(2, len(span)) + span for span in spans)
        return _field(1, len(resource)) + resource, body, b"", b""
    requests = [otlp_json.write_request(otlp_proto.decode(body).spans) for body in bodies]
    if form == "json_lines":
        return b"", b"".join(_json(request) + b"\n" for request in requests), b"", b""
    if form == "one_array":
        return b"[", b",".join(map(_json, requests)), b",", b"]"
    scopes = [request["resourceSpans"][0]["scopeSpans"][0] for request in requests]
    indent = 2 if form == "pretty" else None
    body = b",".join(_json(span, indent) for scope in scopes for span in scope["spans"])
    scopes[0]["spans"] = ["SPANS"]
    start, end = _json(requests[0], indent).split(b'"SPANS"')
    return start, body, b",", end


@cache
def _requests() -> list[ExportTraceServiceRequest]:
    bodies = build_requests(_TRACES_A_ROUND, now_ns=1_790_000_000 * 10**9)
    requests = [ExportTraceServiceRequest.FromString(request.body) for request in bodies]
    for span in _spans(requests):
        span.trace_id = _MARK + span.trace_id[len(_MARK) :]
    return requests


def _spans(requests: Iterable[ExportTraceServiceRequest]) -> Iterator:
    return (s for request in requests for s in request.resource_spans[0].scope_spans[0].spans)


def _json(value: object, indent: int | None = None) -> bytes:
    return json.dumps(value, indent=indent, separators=None if indent else (",", ":")).encode()


def _field(number: int, size: int) -> bytes:
    """The tag and length of a protobuf field."""
    start = bytearray([number << 3 | 2])
    while size >= 0x80:
        start.append(size & 0x7F | 0x80)
        size >>= 7
    return bytes([*start, size])


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure otel-koji convert.")
    parser.add_argument("--megabytes", type=float, default=100, help="the size of each file")
    parser.add_argument("--all-forms", action="store_true", help="also files of one giant value")
    arguments = parser.parse_args()
    for form in FORMS + GIANT_FORMS * arguments.all_forms:
        print(json.dumps({"form": form} | measure(arguments.megabytes, [form])[form]), flush=True)


if __name__ == "__main__":
    main()
