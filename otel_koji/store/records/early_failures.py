"""The mark of a trace that failed before any stage or model call, and so made no run."""

from typing import NamedTuple

from otel_koji.runs.model import Run
from otel_koji.runs.names import general_name
from otel_koji.store.records.traces import TraceRow

Entry = tuple[str, str]  # the agent and the general name: where a request came in


class EarlyFailure(NamedTuple):
    trace_ref: int
    tenant: str
    app: str
    agent_id: str
    name: str
    version: str | None
    started_ms: int


def entry_of(agent_id: str | None, name: str) -> Entry:
    return agent_id or "", general_name(name)


def mark_of(failure: Run, trace: TraceRow) -> EarlyFailure:
    entry = entry_of(failure.agent_id, failure.name)
    return EarlyFailure(
        trace.id, trace.tenant, trace.app, *entry, failure.version, failure.start_ms
    )
