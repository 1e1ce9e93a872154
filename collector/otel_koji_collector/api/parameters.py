"""Parameter types that several routes share."""

from dataclasses import fields
from difflib import get_close_matches
from typing import Annotated

from msgspec import Meta

from otel_koji.errors import BadInput
from otel_koji.formats import summary
from otel_koji.spans.values import clean_text
from otel_koji.store import RunFilter
from otel_koji.store.queries.call_lists import CallFilter
from otel_koji.store.records.tally import LABEL
from otel_koji_collector.api.routing import ApiRequest
from otel_koji_collector.quantities import parse_moment

Text = Annotated[str, Meta(max_length=1000)]
Moment = Annotated[
    str,
    Meta(max_length=64, description="ISO 8601, UTC unless it says otherwise; or an age, as 15m"),
]
Milliseconds = Annotated[float, Meta(ge=0, le=1e15)]
Score = Annotated[float, Meta(ge=0, le=1)]
Limit = Annotated[int, Meta(ge=1, le=1000)]

_FILTERS = {
    *summary.COLUMNS,
    *(field.name for shape in (RunFilter, CallFilter) for field in fields(shape)),
    *("user", "session", "search", "query", "score", "sort", "span_kind", "agent_run_id"),
}


def moment_ms(name: str, value: str | None) -> int | None:
    try:
        return None if value is None else parse_moment(value)
    except ValueError as error:
        raise BadInput(f"parameter {name}: {error}") from None


def labels_asked(request: ApiRequest) -> tuple[tuple[str, str], ...]:
    """The `label.KEY` parameters. What looks like a filter, but would do nothing, is refused."""
    known, labels = request.query.__struct_fields__, []
    given = [(clean_text(k), clean_text(v)) for k, v in request.http.query.items() if v != ""]
    values = dict(given)
    for name, value in given:
        if name.startswith(LABEL):
            labels.append((name.removeprefix(LABEL), value))
        elif name not in known:
            if name.lower() in _FILTERS or get_close_matches(
                name.lower(), [*known, "label"], 1, 0.7
            ):
                raise BadInput(
                    f"parameter {name[:100]} is unknown; use {', '.join(known)} or {LABEL}KEY"
                )
            continue  # such as a client adds to get past a cache
        if value != values[name]:
            raise BadInput(f"parameter {name[:100]} is given twice; it takes one value")
    return tuple(dict.fromkeys(labels))


def refuse_unknown(request: ApiRequest) -> None:
    """For a route that takes no labels."""
    for key, _ in labels_asked(request):
        raise BadInput(f"parameter {LABEL}{key[:100]}: this route cannot choose by a label")
