"""Parameter types that several routes share."""

from typing import Annotated

from msgspec import Meta

from otel_koji.errors import BadInput
from otel_koji_collector.quantities import parse_moment

Text = Annotated[str, Meta(max_length=1000)]
Moment = Annotated[
    str,
    Meta(max_length=64, description="ISO 8601, UTC unless it says otherwise; or an age, as 15m"),
]
Milliseconds = Annotated[float, Meta(ge=0, le=1e15)]
Limit = Annotated[int, Meta(ge=1, le=1000)]


def moment_ms(name: str, value: str | None) -> int | None:
    try:
        return None if value is None else parse_moment(value)
    except ValueError as error:
        raise BadInput(f"parameter {name}: {error}") from None
