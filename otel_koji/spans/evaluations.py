"""Create and read `gen_ai.evaluation.result` events, which come in log records or on spans."""

from collections.abc import Iterable

from otel_koji.spans.record import Event, Span
from otel_koji.spans.values import clean_value

RESULT = "gen_ai.evaluation.result"
NO_SCORE = "an evaluation result is a score only with a value from 0 to 1, or a pass or fail label"

_NAME = "gen_ai.evaluation.name"
_VALUE = "gen_ai.evaluation.score.value"
_LABEL = "gen_ai.evaluation.score.label"
RESPONSE_ID = "gen_ai.response.id"
# The labels that give a score. Others, such as "yes" or "relevant", can be good or bad, depending
# on the question that was asked.
_VERDICTS = dict.fromkeys(("pass", "passed", "correct"), 1.0) | dict.fromkeys(
    ("fail", "failed", "incorrect"), 0.0
)


def result(name: str, value: object, explanation: str | None, time_ns: int) -> Event:
    """Create the event for another tool's score, which is a number, a boolean or a label."""
    fields = {
        _NAME: name,
        _VALUE: float(value) if isinstance(value, int | float) and abs(value) < 1e300 else None,
        _LABEL: value if isinstance(value, str) else None,
        "gen_ai.evaluation.explanation": explanation,
    }
    return Event(RESULT, time_ns, {k: clean_value(v) for k, v in fields.items() if v is not None})


def response_id(event: Event) -> str:
    """Return the id of the model response that the event evaluates, or ""."""
    found = event.attributes.get(RESPONSE_ID)
    return found if isinstance(found, str) else ""


def evaluator(event: Event) -> str:
    """Return the name of the evaluation, or "evaluation" if the event gives none."""
    return str(event.attributes.get(_NAME) or "evaluation")


def value_of(event: Event) -> float | None:
    """Return the event's score from 0 to 1. None if the evaluator failed or used another scale."""
    given = event.attributes.get(_VALUE)
    verdict = _VERDICTS.get(str(event.attributes.get(_LABEL)).strip().lower())
    if given is None:
        return None if event.attributes.get("error.type") else verdict
    try:
        value = float(given)
    except (TypeError, ValueError):
        return None
    # A value of 1 with a failing label is the bottom of a scale from 1 to 5, not a perfect score.
    is_lowest_of_five = value == 1 and verdict == 0
    return value if 0 <= value <= 1 and not is_lowest_of_five else None


def count_unscored(spans: Iterable[Span]) -> int:
    """Count the evaluation results that give no score. They remain events of their spans."""
    return sum(
        event.name == RESULT and value_of(event) is None for span in spans for event in span.events
    )
