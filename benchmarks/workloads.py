"""The two shapes of traffic, and what otel-koji should reach on each."""

from collections.abc import Callable
from typing import NamedTuple

from benchmarks import agent_load, otlp_load
from benchmarks.otlp_load import Request


class Workload(NamedTuple):
    name: str
    build: Callable[[int], list[Request]]  # from a number of traces
    disk_bytes_a_span: int


PIPELINES = Workload("pipelines", otlp_load.build_requests, 800)
AGENTS = Workload("agents", agent_load.build_requests, 1500)
WORKLOADS = {workload.name: workload for workload in (PIPELINES, AGENTS)}
