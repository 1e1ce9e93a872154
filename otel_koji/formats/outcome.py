"""The facts by which TraceLLM filters runs. The store computes them at every write."""

from typing import NamedTuple

from otel_koji import attributes as koji
from otel_koji.dialects.facts import text
from otel_koji.formats.details import answering_call
from otel_koji.runs.model import Node, Run
from otel_koji.runs.tree import is_trace_root

STATUSES = ("success", "warning", "failed")
SLOW_MS = 1500  # TraceLLM's own threshold for `slow_request`

_PROJECT_NAME = "openinference.project.name"
_ENVIRONMENT = ("deployment.environment.name", "deployment.environment", "langfuse.environment")
_MAX_LABEL = 256


class Outcome(NamedTuple):
    """A run's status, retry count, model, project and environment, in TraceLLM's terms."""

    status: str
    retries: int
    model: str | None
    project: str
    environment: str


def outcome_of(run: Run) -> Outcome:
    """Return a run's outcome. A run that recovered from a failure has the status `warning`."""
    root = run.nodes[0].span
    resource = root.origin.resource
    has_failure = any(node.span.failed for node in run.nodes)
    retries = _retries(run) if has_failure else 0
    # An imported envelope has stages, but no spans for them.
    has_failure = has_failure or any(stage.status == "failed" for stage in run.stages)
    status = text(root.attributes, koji.RUN_OUTCOME)
    if status not in STATUSES:
        if run.status == "failed":
            status = "failed"
        elif has_failure:
            # Only a root that ended well shows that the run recovered.
            status = "warning" if run.root_id or is_trace_root(root) else "failed"
        else:
            status = "success"
    call = answering_call(run.calls)
    environment = text(resource, *_ENVIRONMENT) or text(root.attributes, *_ENVIRONMENT)
    return Outcome(
        status,
        retries,
        call.facts.model if call else None,
        (text(resource, "service.namespace", _PROJECT_NAME) or "default")[:_MAX_LABEL],
        (environment or "development")[:_MAX_LABEL],
    )


def project_name(run: Run) -> str | None:
    """Return the OpenInference project name of the run's root span, or None."""
    return text(run.nodes[0].span.origin.resource, _PROJECT_NAME)


def _retries(run: Run) -> int:
    """Count the retries: spans that started after a sibling with the same name had failed.

    A span that repeats after a success, as in a loop, is not a retry.
    """
    failed_at: dict[tuple[Node | None, str], list[int]] = {}
    retries = 0
    for node in run.nodes:
        start, end = node.span.interval_ns
        not_retried = failed_at.setdefault((node.parent, node.facts.step or node.span.name), [])
        if not_retried and not_retried[-1] <= start:
            not_retried.pop()
            retries += 1
        if node.span.failed:
            not_retried.append(end)
    return retries
