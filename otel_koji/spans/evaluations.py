"""`gen_ai.evaluation.result` events, from a log record or on a span: what each one says."""

from collections.abc import Iterable

from otel_koji.spans.record import Event, Span
from otel_koji.spans.values import clean_value

RESULT = "gen_ai.evaluation.result"
NO_SCORE = "an evaluation result is a score only with a value from 0 to 1, or a pass or fail label"

_NAME = "gen_ai.evaluation.name"
_VALUE = "gen_ai.evaluation.score.value"
_LABEL = "gen_ai.evaluation.score.label"
RESPONSE_ID = "gen_ai.response.id"
# Labels such as "yes" or "relevant" are good or bad according to the question that was asked.
_VERDICTS = dict.fromkeys(("pass", "passed", "correct"), 1.0) | dict.fromkeys(
    ("fail", "failed", "incorrect"), 0.0
)


def result(name: str, value: object, explanation: str | None, time_ns: int) -> Event:
    """The event for a score that another tool holds: a number, a truth value or a label."""
    fields = {
        _NAME: name,
        _VALUE: float(value) if isinstance(value, int | float) and abs(value) < 1e300 else None,
        _LABEL: value if isinstance(value, str) else None,
        "gen_ai.evaluation.explanation": explanation,
    }
    return Event(RESULT, time_ns, {k: clean_value(v) for k, v in fields.items() if v is not None})


def response_id(event: Event) -> str:
    found = event.attributes.get(RESPONSE_ID)
    return found if isinstance(found, str) else ""


def evaluator(event: Event) -> str:
    return str(event.attributes.get(_NAME) or "evaluation")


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


def count_unscored(spans: Iterable[Span]) -> int:
    """The results that stay events of their span, and make no score."""
    return sum(
        event.name == RESULT and value_of(event) is None for span in spans for event in span.events
    )
