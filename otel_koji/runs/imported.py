"""Envelopes that come without their spans. Each is kept whole, in a span that stands for it."""

import hashlib
import re
from collections.abc import Sequence
from typing import Any

from otel_koji import attributes as koji
from otel_koji.dialects.facts import Facts
from otel_koji.errors import BadInput
from otel_koji.runs.doubts import DOUBTS
from otel_koji.runs.envelope_check import check_envelope
from otel_koji.runs.model import Node, Run, Stage
from otel_koji.spans.record import STATUS_ERROR, STATUS_OK, Span
from otel_koji.spans.values import dump_json, json_safe, parse_json
from otel_koji.times import parse_timestamp

_OTEL_ID = re.compile(r"(?!0{32})[0-9a-f]{32}")


def span_of(line: dict[str, Any]) -> Span:
    """Wrap an envelope that `check_envelope` has returned in a span, so that it can be stored."""
    trace = line["trace"]
    encoded = dump_json(json_safe(line))
    trace_id = line.get("otel_trace_id")
    if not isinstance(trace_id, str) or not _OTEL_ID.fullmatch(trace_id):
        # Short ids collide, so the start time is part of the identity.
        trace_id = _digest(f"{trace['trace_id']} {trace['started_at']}".encode())[:32]
    return Span(
        trace_id,
        _digest(encoded)[:16],
        "",
        trace["trace_id"],
        parse_timestamp(trace["started_at"]) * 1_000_000,
        parse_timestamp(trace["completed_at"] or trace["started_at"]) * 1_000_000,
        {koji.ENVELOPE: encoded.decode()},
        status=STATUS_ERROR if trace["status"] == "failed" else STATUS_OK,
    )


def runs_of(spans: Sequence[Span]) -> list[Run]:
    """Return a run for the latest revision of each envelope."""
    latest: dict[str, tuple[tuple[bool, int, str], Span, dict[str, Any]]] = {}
    for span in spans:
        try:
            line = check_envelope(parse_json(span.attributes[koji.ENVELOPE]))
        except BadInput:
            continue  # only a sender that misuses the attribute gets here; its span is kept
        trace = line["trace"]
        rank = trace["status"] != "running", line.get("revision", 0), span.span_id
        if trace["trace_id"] not in latest or rank > latest[trace["trace_id"]][0]:
            latest[trace["trace_id"]] = rank, span, line
    return [_run(span, line) for _, span, line in latest.values() if not line.get("withdrawn")]


def _run(span: Span, line: dict[str, Any]) -> Run:
    trace = line["trace"]
    stages = [
        Stage(
            row["stage_name"],
            row["stage_order"],
            row["status"],
            _ms(row["started_at"]),
            _ms(row["completed_at"]),
            json_safe(row["summary_json"]),
            row["error_message"],
        )
        for row in trace["stages"]
    ]
    start_ms, end_ms = parse_timestamp(trace["started_at"]), _ms(trace["completed_at"])
    latency_ms = line.get("latency_ms") or 0
    return Run(
        otel_trace_id=span.trace_id,
        root_id=_digest(trace["trace_id"].encode())[:16],
        trace_id=trace["trace_id"],
        name="imported",
        status=trace["status"],
        start_ms=start_ms,
        end_ms=None if end_ms is None else max(end_ms, start_ms + latency_ms),
        trace_start_ms=start_ms,
        trace_end_ms=end_ms,
        has_latency=line.get("latency_ms") is not None,
        nodes=[Node(span, Facts(), is_root=True)],
        stages=stages,
        calls=[],
        error=line.get("error"),
        incomplete=line.get("incomplete", False),
        interrupted=line.get("interrupted", False),
        cancelled=line.get("cancelled", False),
        doubts=tuple(sorted(DOUBTS.keys() & line.get("doubts", ()))),
        pii=span.pii,
    )


def _ms(timestamp: str | None) -> int | None:
    return None if timestamp is None else parse_timestamp(timestamp)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
