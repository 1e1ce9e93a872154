"""Decode, screen and commit requests: the part of ingest that a worker process can do."""

import logging
import time
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from opentelemetry.proto.collector.logs.v1.logs_service_pb2 import ExportLogsServiceRequest
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest

from otel_koji import core
from otel_koji.compression import inflate
from otel_koji.errors import BadInput, Unavailable
from otel_koji.runs.model import Caller
from otel_koji.spans import otlp_json, otlp_logs, otlp_proto
from otel_koji.spans.evaluations import count_unscored
from otel_koji.spans.otlp_proto import Decoded
from otel_koji.spans.record import Span
from otel_koji.store import Store
from otel_koji.store.engines.database import DataFault
from otel_koji.store.records.fragments import DamagedTrace
from otel_koji_collector.service import metric_points, parsed_size, throttled_log

logger = logging.getLogger("otel_koji")

UNSTORABLE = "the store cannot hold a value of this trace"
_GROUP_SPANS = 2048
_GROUP_BYTES = 4 * 2**20

Signal = Literal["traces", "logs", "metrics"]
Outcome = list[str] | Exception  # a reason for each record not kept, or why none was


class Job(NamedTuple):
    caller: Caller
    signal: Signal
    is_json: bool
    encoding: str | None
    body: bytes
    share: tuple[int, int]  # as `otlp_proto.read` takes it
    expires_at: float  # by `time.monotonic`, which all processes of a machine share


class Commit(NamedTuple):
    """One transaction, for the metrics."""

    seconds: float
    new: int = 0
    known: int = 0
    logs: int = 0
    unscored: int = 0  # evaluation results that were stored as events, and made no score
    failure: str | None = None
    stops_others: bool = False


@dataclass
class Report:
    outcomes: list[Outcome] = field(default_factory=list)  # one for each job
    commits: list[Commit] = field(default_factory=list)


class _Member(NamedTuple):
    number: int
    caller: Caller
    spans: list[Span]


class RequestProcessor:
    """Unpacks one request at a time, and commits small ones together."""

    def __init__(self, store: Store, max_request_bytes: int) -> None:
        self._store, self._max_request_bytes = store, max_request_bytes

    def take(self, jobs: list[Job]) -> Report:
        """Process the jobs. The list is emptied, so that a body is freed before its commit."""
        report = Report()
        jobs.reverse()
        while jobs:
            if group := self._decode_group(jobs, report.outcomes):
                self._commit(group, report)
        return report

    def _decode_group(self, jobs: list[Job], outcomes: list[Outcome]) -> list[_Member]:
        group, spans, size = [], 0, 0
        while jobs and spans < _GROUP_SPANS and size < _GROUP_BYTES:
            job = jobs.pop()
            try:
                job = self._inflated(job)
                size += len(job.body)
                decoded, rejected = _decode(job)
                screened = core.screen(decoded, self._store.settings, job.caller.tenant)
            except Exception as error:
                outcomes.append(_as_answer(error))
                continue
            if screened:
                group.append(_Member(len(outcomes), job.caller, screened))
            spans += len(screened)
            outcomes.append(rejected)
        return group

    def _inflated(self, job: Job) -> Job:
        if time.monotonic() > job.expires_at:
            raise Unavailable("the collector is busy")
        if not job.encoding:
            return job
        return job._replace(body=inflate(job.body, job.encoding, self._max_request_bytes))

    def _commit(self, group: list[_Member], report: Report) -> None:
        began = time.monotonic()
        try:
            added = self._store.add_batches([(member.caller, member.spans) for member in group])
        except Exception as error:
            if len(group) > 1 and type(error) is not Unavailable:
                for member in group:  # one request's fault must not fail the others
                    self._commit([member], report)
                return
            if isinstance(error, DataFault):
                self._commit_around_fault(group[0], error, report)
                return
            cause, stops_others = str(_as_answer(error)), not isinstance(error, DamagedTrace)
            report.commits.append(
                Commit(time.monotonic() - began, failure=cause, stops_others=stops_others)
            )
            for member in group:
                report.outcomes[member.number] = Unavailable(cause)
        else:
            seconds = time.monotonic() - began
            unscored = sum(count_unscored(member.spans) for member in group)
            report.commits.append(Commit(seconds, *added, unscored))

    def _commit_around_fault(self, member: _Member, fault: DataFault, report: Report) -> None:
        """Store the other traces and reject the faulty one, which no retry would get stored."""
        trace_ids = sorted({span.trace_id for span in member.spans})
        if len(trace_ids) > 1:
            middle = trace_ids[len(trace_ids) // 2]
            for is_low in (True, False):
                half = [span for span in member.spans if (span.trace_id < middle) == is_low]
                self._commit([member._replace(spans=half)], report)
        elif isinstance(reasons := report.outcomes[member.number], list):
            throttled_log.warn(UNSTORABLE, fault)
            reasons += [UNSTORABLE] * len(member.spans)


def _count_points(job: Job) -> int:
    if job.is_json and job.body:
        parsed_size.check_json(job.body)
        return metric_points.count_json(job.body)
    parsed_size.check_protobuf(job.body, ExportMetricsServiceRequest)
    return metric_points.count_protobuf(job.body)


def _decode(job: Job) -> Decoded:
    if job.signal == "metrics":
        return Decoded([], [metric_points.NOT_KEPT] * _count_points(job))
    body, is_logs = job.body, job.signal == "logs"
    if job.is_json and body:
        parsed_size.check_json(body)
        decoded = otlp_logs.decode_json(body) if is_logs else otlp_json.decode(body)
    elif is_logs:
        parsed_size.check_protobuf(body, ExportLogsServiceRequest)
        decoded = otlp_logs.decode_protobuf(body)
    else:
        parsed_size.check_protobuf(body)
        request = otlp_proto.parse(body)
        scopes = (scope for resource in request.resource_spans for scope in resource.scope_spans)
        parsed_size.check_span_count(sum(len(scope.spans) for scope in scopes))
        return otlp_proto.read(request, job.share)
    parsed_size.check_span_count(len(decoded.spans) + len(decoded.rejected))
    return decoded


def _as_answer(error: Exception) -> Exception:
    """Return the error to answer with. An unforeseen one is retryable, so that nothing is lost."""
    if isinstance(error, BadInput | Unavailable):
        # Its traceback would keep the request's body alive.
        error.__context__ = None
        return error.with_traceback(None)
    if isinstance(error, MemoryError):
        return Unavailable("the collector is out of memory")
    logger.error("ingest failed", exc_info=error)
    return Unavailable("the collector failed on this request; see its log")
