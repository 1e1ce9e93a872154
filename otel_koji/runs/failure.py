"""Error messages, and the rule that a failed run has exactly one failed stage."""

from collections.abc import Sequence

from otel_koji import attributes as koji
from otel_koji.dialects.facts import text
from otel_koji.runs.model import Node, Stage
from otel_koji.runs.tree import Tree
from otel_koji.spans.record import Span
from otel_koji.times import timestamp

MAX_MESSAGE = 1000
_MAX_TYPE = 200
UPSTREAM_FAILURE = "upstream_failure"
_TRACEBACK = "Traceback (most recent call last)"


def error_message(span: Span) -> str:
    """One line: the exception's message, never a traceback."""
    raised = next((e.attributes for e in reversed(span.events) if e.name == "exception"), {})
    for message in (
        text(raised, "exception.message"),
        span.status_message,
        text(raised, "exception.type"),
        text(span.attributes, "error.type"),
    ):
        if line := _one_line(message or ""):
            return line[:MAX_MESSAGE]
    return "failed without a message"


def error_type(span: Span) -> str | None:
    raised = next((e.attributes for e in reversed(span.events) if e.name == "exception"), {})
    name = text(raised, "exception.type") or text(span.attributes, "error.type")
    return name and name[:_MAX_TYPE]


def _one_line(message: str) -> str:
    before, _, traceback = message.partition(_TRACEBACK)
    if not before.strip():
        # A traceback ends with the exception; its frames are indented.
        return next((x for x in reversed(traceback.splitlines()[1:]) if x[:1].strip()), "")
    before = before.partition("\n    at ")[0]  # JavaScript's stack
    return " ".join(before[: MAX_MESSAGE * 4].split())


def find_culprit(tree: Tree, root: Span, stage_nodes: Sequence[Node]) -> Stage | None:
    """The stage whose error ended the run; None if the error arose outside every stage."""
    named = root.attributes.get(koji.FAILED_STAGE)
    if named is not None:
        return next((node.stage for node in stage_nodes if node.span.span_id == named), None)

    def lateness(node: Node) -> tuple[int, int]:
        return node.span.interval_ns[1], node.depth

    # An error repeats on every ancestor; where it has no failed child, it began.
    message = error_message(root)
    echoes = [
        node
        for node in tree.nodes
        if node.span.failed and node.stage and error_message(node.span) == message
    ]
    passed_on = {node.parent for node in echoes}
    if origins := [node for node in echoes if node not in passed_on]:
        # A stage that caught the same error and went on is the lesser suspect.
        fatal = [node for node in origins if node.stage and node.stage.status == "failed"]
        return max(fatal or origins, key=lateness).stage
    # The error was wrapped on its way up. If nothing began after a stage failed, that was it.
    if failed := [node for node in stage_nodes if node.span.failed]:
        last = max(failed, key=lateness)
        ended = last.span.interval_ns[1]
        if all(node is last or node.span.start_ns < ended for node in stage_nodes):
            return last.stage
    return None


def blame(stages: Sequence[Stage], culprit: Stage, message: str) -> None:
    """Leave `culprit` as the only failed stage, with every later one skipped."""
    if culprit.status != "failed":
        culprit.status, culprit.error = "failed", message
        if culprit.summary.get("recovered_error") == message:
            del culprit.summary["recovered_error"]  # a parallel attempt did not make up for it
    for stage in stages:
        if stage.order < culprit.order and stage.status == "failed":
            stage.summary["recovered_error"] = stage.error
            stage.status, stage.error = "complete", None
        elif stage.order > culprit.order and stage.status != "skipped":
            _skip(stage)


def _skip(stage: Stage) -> None:
    stage.summary["reason"] = UPSTREAM_FAILURE
    if stage.start_ms is not None:
        stage.summary |= {"ran": True, "started_at": timestamp(stage.start_ms)}
        if stage.end_ms is not None:
            stage.summary["completed_at"] = timestamp(stage.end_ms)
            stage.summary["duration_ms"] = stage.end_ms - stage.start_ms
    if stage.error:
        stage.summary["error"] = stage.error
    stage.status, stage.error = "skipped", None
