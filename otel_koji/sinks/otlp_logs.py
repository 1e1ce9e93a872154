"""The `otlp+grpc://` and `otlp+http://` sinks: each row is a log record linked to its trace."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from opentelemetry.proto.collector.logs.v1 import logs_service_pb2 as service
from opentelemetry.proto.logs.v1 import logs_pb2

from otel_koji import attributes as koji
from otel_koji.errors import BadInput
from otel_koji.formats import FORMATS, get_format
from otel_koji.runs.model import Run
from otel_koji.settings import Settings
from otel_koji.sinks.base import SomeRefused, write_around_refusals
from otel_koji.sinks.messages import Message, messages, run_key
from otel_koji.sinks.otlp_target import MAX_REQUEST_BYTES, OtlpTarget
from otel_koji.spans.otlp_proto import write_attributes
from otel_koji.spans.values import dump_json
from otel_koji.times import now_ms
from otel_koji.urls import SinkUrl

_STAGES = "stages"
_TENANT = "koji.tenant"
_MS = 1_000_000


class _Entry(NamedTuple):
    """The content of one log record."""

    message: Message
    span_id: str
    time_ms: int
    failed: bool


class _Encoded(NamedTuple):
    """One run's log records, as a serialised OTLP request."""

    run: Run
    request: bytes  # serialised protobuf messages can be concatenated into one request


def open_sink(url: SinkUrl, settings: Settings) -> "LogSink":
    shape = url.take("format") or "koji"
    if shape not in (*FORMATS, _STAGES):
        raise BadInput(f"format must be one of {', '.join(FORMATS)}, {_STAGES}, not {shape!r:.60}")
    location = f"{url.scheme.removeprefix('otlp+')}:{url.rest}"
    if not url.rest.startswith("//"):
        raise BadInput(f"{url}: expected {url.scheme}://HOST:PORT")
    return LogSink(OtlpTarget(url, location, "logs"), shape)


class LogSink:
    def __init__(self, target: OtlpTarget, shape: str) -> None:
        self._target, self._shape = target, shape
        self._rows = get_format("koji" if shape == _STAGES else shape)

    def write(self, runs: Sequence[Run]) -> None:
        encoded = (_Encoded(run, request) for run in runs if (request := self._encode(run)))
        refused = [
            (item.run, reason)
            for group in _group_by_size(encoded)
            for item, reason in write_around_refusals(self._send, group)
        ]
        if refused:
            raise SomeRefused(refused)

    def close(self) -> None:
        self._target.close()

    def _send(self, group: Sequence[_Encoded]) -> None:
        receipt = self._target.export(b"".join(item.request for item in group))
        if receipt.rejected:
            # OTLP does not say which records were rejected, and forbids sending the request again.
            # So every run in the request is reported.
            reason = (
                f"{receipt.rejected} of the records in this run's request were "
                f"rejected: {receipt.message}"
            )
            raise SomeRefused([(item, reason) for item in group])

    def _encode(self, run: Run) -> bytes:
        request = service.ExportLogsServiceRequest()
        resource_logs = request.resource_logs.add()
        resource = run.nodes[0].span.origin.resource if run.nodes else {}
        # Routing rules read the tenant from this attribute, so the caller's real tenant replaces
        # any value that the sender wrote.
        tenant = {_TENANT: run.caller.tenant}
        write_attributes(resource_logs.resource.attributes, resource | tenant)
        scope_logs = resource_logs.scope_logs.add()
        scope_logs.scope.name = "otel-koji"
        for (key, body), span_id, time_ms, failed in self._entries(run):
            record = scope_logs.log_records.add(
                time_unix_nano=min(max(time_ms, 0) * _MS, 2**64 - 1),
                observed_time_unix_nano=now_ms() * _MS,
                severity_number=(
                    logs_pb2.SEVERITY_NUMBER_ERROR if failed else logs_pb2.SEVERITY_NUMBER_INFO
                ),
                severity_text="ERROR" if failed else "INFO",
                trace_id=bytes.fromhex(run.otel_trace_id),
                span_id=bytes.fromhex(span_id),
            )
            # The body is JSON text. Log stores all parse JSON in the same way, but each one
            # flattens OTLP's maps differently.
            record.body.string_value = body.decode()
            attributes = {
                "log.record.uid": f"{key}/{run.revision}",
                "koji.format": self._shape,
                "koji.revision": run.revision,
                koji.FORWARDED_TRACE_ID: run.trace_id,
            }
            write_attributes(record.attributes, attributes)
        return request.SerializeToString() if scope_logs.log_records else b""

    def _entries(self, run: Run) -> Iterator[_Entry]:
        root_id = run.root_id or (run.nodes[0].span.span_id if run.nodes else "")
        end_ms = run.end_ms or run.start_ms
        if self._shape != _STAGES:
            for message in messages(self._rows, run):
                yield _Entry(message, root_id, end_ms, run.status == "failed")
            return
        span_ids = {node.stage: node.span.span_id for node in run.nodes if node.is_stage}
        (line,) = self._rows(run)
        about = {
            "trace_id": run.trace_id,
            "otel_trace_id": run.otel_trace_id,
            "trace_status": run.status,
        }
        for stage, row in zip(run.stages, line["trace"]["stages"], strict=True):
            message = Message(f"{run_key(run)}/{stage.order}", dump_json(about | row))
            span_id = span_ids.get(stage, root_id)
            yield _Entry(message, span_id, stage.end_ms or end_ms, stage.status == "failed")


def _group_by_size(items: Iterator[_Encoded]) -> Iterator[list[_Encoded]]:
    """Group the encoded runs into requests of at most MAX_REQUEST_BYTES, where possible."""
    group: list[_Encoded] = []
    size = 0
    for item in items:
        if group and size + len(item.request) > MAX_REQUEST_BYTES:
            yield group
            group, size = [], 0
        group.append(item)
        size += len(item.request)
    if group:
        yield group
