"""Parameter types that several routes share."""

from typing import Annotated

from msgspec import Meta

from otel_koji.errors import BadInput
from otel_koji.spans.values import clean_text
from otel_koji.store.records.spending import LABEL
from otel_koji_collector.api.routing import Ask
from otel_koji_collector.quantities import parse_moment

Text = Annotated[str, Meta(max_length=1000)]
Moment = Annotated[
    str,
    Meta(max_length=64, description="ISO 8601, UTC unless it says otherwise; or an age, as 15m"),
]
Milliseconds = Annotated[float, Meta(ge=0, le=1e15)]
Score = Annotated[float, Meta(ge=0, le=1)]
Limit = Annotated[int, Meta(ge=1, le=1000)]


def moment_ms(name: str, value: str | None) -> int | None:
    try:
        return None if value is None else parse_moment(value)
    except ValueError as error:
        raise BadInput(f"parameter {name}: {error}") from None


def labels_asked(ask: Ask) -> tuple[tuple[str, str], ...]:
    """The `label.KEY` parameters. Any other that the route would pass over is refused."""
    known, labels = ask.query.__struct_fields__, []
    given = [(clean_text(k), clean_text(v)) for k, v in ask.request.query.items() if v != ""]
    values = dict(given)
    for name, value in given:
        if name.startswith(LABEL):
            labels.append((name.removeprefix(LABEL), value))
        elif name not in known and name != "_":  # which some clients add to get past a cache
            raise BadInput(f"parameter {name[:100]} is unknown; use {', '.join(known)}")
        if value != values[name]:
            raise BadInput(f"parameter {name[:100]} is given twice; it takes one value")
    return tuple(dict.fromkeys(labels))


def refuse_unknown(ask: Ask) -> None:
    """For a route that takes no labels."""
    for key, _ in labels_asked(ask):
        raise BadInput(f"parameter {LABEL}{key[:100]}: this route cannot choose by a label")
