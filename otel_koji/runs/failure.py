"""Error messages, and the rule that a failed run has exactly one failed stage."""

import re
from collections.abc import Sequence

from otel_koji import attributes as koji
from otel_koji.dialects.circumstances import raised_by
from otel_koji.dialects.facts import text
from otel_koji.runs.model import Node, Stage
from otel_koji.runs.tree import Tree
from otel_koji.spans.record import Span
from otel_koji.times import timestamp

MAX_MESSAGE = 1000
_MAX_TYPE = 200
UPSTREAM_FAILURE = "upstream_failure"
# Where a stack begins: Python's, with or without its heading; JavaScript's, Java's and .NET's;
# Go's. In a printed exception the line breaks are escaped.
_STACK = re.compile(
    r"(?:\+ Exception Group )?Traceback \(most recent call last\)"
    r"|(?:^|\n|\\n)\s{0,40}(?:File \\?\"[^\"\n]{1,300}\", line \d|goroutine \d+ \[)"
    r"|(?:\n|\\n)(?:Traceback|Stack ?trace):"
    r"|(?:\n|\\n)(?:\s|\\t){1,40}at \S"
)
_MAX_SEARCHED = 100_000
_SHORTEST_QUOTE = 8


def error_message(span: Span) -> str:
    """Return a failed span's error as one line: the exception's message, never a traceback."""
    raised = raised_by(span)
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
    name = text(raised_by(span), "exception.type") or text(span.attributes, "error.type")
    return name and name[:_MAX_TYPE]


def _one_line(message: str) -> str:
    stack = _STACK.search(message, 0, MAX_MESSAGE * 4)
    before = message[: stack.start() if stack else MAX_MESSAGE * 4]
    if stack and not before.strip():
        # Python's traceback ends with the exception; its frames are indented.
        lines = message[stack.end() :][-_MAX_SEARCHED:].splitlines()[1:]
        before = next((line for line in reversed(lines) if line[:1].strip()), "")
    return " ".join(before.removesuffix("\\n").split()).removesuffix(" Traceback:")


def find_culprit(tree: Tree, root: Span, stage_nodes: Sequence[Node]) -> Stage | None:
    """Return the stage whose error ended the run, or None if it arose outside every stage."""
    named = root.attributes.get(koji.FAILED_STAGE)
    if named is not None:
        return next((node.stage for node in stage_nodes if node.span.span_id == named), None)

    def lateness(node: Node) -> tuple[int, int]:
        return node.span.interval_ns[1], node.depth

    # An error repeats on every ancestor; where it has no failed child, it began.
    message = error_message(root)
    failures = [(n, error_message(n.span)) for n in tree.nodes if n.span.failed and n.stage]
    # Failing that, the run's error may quote it, as a wrapping exception does.
    echoes = [node for node, said in failures if said == message] or [
        node for node, said in failures if len(said) >= _SHORTEST_QUOTE and said in message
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
    # Or the stage's own span hid it: its work ended in an error, and so did the run's.
    working = [node for node in tree.nodes if node.stage and node.size == 1]
    latest = max(working, key=lateness, default=None)
    return latest.stage if latest is not None and latest.span.failed else None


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
