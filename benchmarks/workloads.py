"""The three shapes of traffic."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest

from benchmarks import agent_load, otlp_load, service_load
from benchmarks.otlp_load import Request


class Workload(NamedTuple):
    name: str
    build: Callable[[int], list[Request]]  # from a number of traces


PIPELINES = Workload("pipelines", otlp_load.build_requests)
AGENTS = Workload("agents", agent_load.build_requests)
SERVICE = Workload("service", service_load.build_requests)
WORKLOADS = {workload.name: workload for workload in (PIPELINES, AGENTS, SERVICE)}

_MARKS_OF_AI = ("openinference.span.kind", "gen_ai.operation.name")


def spans_in_runs(requests: Sequence[Request]) -> int:
    """Count the spans of traces that have an AI span. Other traces are stored, but make no run."""
    sizes: Counter[bytes] = Counter()
    with_ai = set()
    for request in requests:
        for resource in ExportTraceServiceRequest.FromString(request.body).resource_spans:
            for span in (span for scope in resource.scope_spans for span in scope.spans):
                sizes[span.trace_id] += 1
                if span.trace_id not in with_ai and any(
                    attribute.key in _MARKS_OF_AI for attribute in span.attributes
                ):
                    with_ai.add(span.trace_id)
    return sum(sizes[trace_id] for trace_id in with_ai)
