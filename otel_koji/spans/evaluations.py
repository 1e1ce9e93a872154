"""`gen_ai.evaluation.result` events, from a log record or on a span, as scores."""

from collections.abc import Iterable, Iterator

from otel_koji import attributes as koji
from otel_koji.spans.record import Attributes, Event, Span

RESULT = "gen_ai.evaluation.result"
NO_SCORE = "an evaluation result is a score only with a value from 0 to 1, or a pass or fail label"

_NAME = "gen_ai.evaluation.name"
_VALUE = "gen_ai.evaluation.score.value"
_LABEL = "gen_ai.evaluation.score.label"
_RESPONSE_ID = "gen_ai.response.id"
# Labels such as "yes" or "relevant" are good or bad according to the question that was asked.
_VERDICTS = dict.fromkeys(("pass", "passed", "correct"), 1.0) | dict.fromkeys(
    ("fail", "failed", "incorrect"), 0.0
)


def response_target(response_id: str) -> str:
    """The name under which a call is scored by one who knows only the provider's id for it."""
    return f"response:{response_id}".lower()


def response_id(event: Event) -> str:
    found = event.attributes.get(_RESPONSE_ID)
    return found if isinstance(found, str) else ""


def value_of(event: Event) -> float | None:
    """None if the evaluator failed, or used a scale that the event does not state."""
    given = event.attributes.get(_VALUE)
    verdict = _VERDICTS.get(str(event.attributes.get(_LABEL)).strip().lower())
    if given is None:
        return None if event.attributes.get("error.type") else verdict
    try:
        value = float(given)
    except (TypeError, ValueError):
        return None
    is_lowest_of_five = value == 1 and verdict == 0
    return value if 0 <= value <= 1 and not is_lowest_of_five else None


def scores_in(span: Span) -> Iterator[tuple[Attributes, int]]:
    """Each score that a span holds, as `koji.score.*` attributes, with its time in nanoseconds.

    A span is named by its trace id and span id together, which for a root is the run's id.
    """
    if koji.SCORE_TARGET in span.attributes:
        yield span.attributes, span.interval_ns[0]
    for event in span.events:
        if event.name != RESULT or (value := value_of(event)) is None:
            continue
        # An evaluator often reports from a span of its own, so the response id says more.
        if response := response_id(event):
            target = response_target(response)
        else:
            target = span.trace_id + (
                span.parent_id if koji.LOG in span.attributes else span.span_id
            )
        by = str(event.attributes.get(_NAME) or "evaluation")
        score = {koji.SCORE_TARGET: target, koji.SCORE_VALUE: value, koji.SCORE_BY: by}
        yield score, event.time_ns or span.interval_ns[1]


def count_unscored(spans: Iterable[Span]) -> int:
    """The results that stay events of their span, and make no score."""
    return sum(
        event.name == RESULT and value_of(event) is None for span in spans for event in span.events
    )
