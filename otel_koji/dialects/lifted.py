"""Keep a span's facts as attributes, so that they survive when its content is removed."""

from typing import Any

from otel_koji import attributes as koji
from otel_koji.dialects.facts import Facts
from otel_koji.dialects.units import plausible
from otel_koji.spans.record import Attributes

_UNITS = "units."
_TEXTS = (
    *("kind", "step", "role", "outcome", "model", "request_model", "provider", "route"),
    *("address", "service_tier", "response_id", "finish_reason"),
    *("region", "mode", "cache_counting"),
)
_COUNTS = (
    *("prompt_tokens", "completion_tokens", "total_tokens"),
    *("cache_read_tokens", "cache_write_tokens"),
)
_AMOUNTS = ("cost_usd", "time_to_first_token_ms", "stream_ms")
_NUMBER_LISTS = ("unread", "estimate")
_MAX_TEXT = 256


def lift(whole: Facts, rest: Facts) -> Attributes:
    """Return an attribute for each fact of `whole` that `rest`, read without content, lacks."""
    lifted: dict[str, Any] = {}
    if whole == rest:
        return lifted
    for name in (*_TEXTS, *_COUNTS, *_AMOUNTS):
        if (value := getattr(whole, name)) != getattr(rest, name):
            lifted[name] = "" if value is None else value
    if whole.units != rest.units:
        lifted |= {_UNITS + unit: 0 for unit in rest.units or ()}
        lifted |= {_UNITS + unit: count for unit, count in (whole.units or {}).items()}
    for name in _NUMBER_LISTS:
        if (numbers := getattr(whole, name)) != getattr(rest, name):
            lifted[name] = list(numbers or ())
    if whole.doubts != rest.doubts:
        lifted["doubts"] = " ".join(whole.doubts or ())
    return {koji.READ_PREFIX + name: value for name, value in lifted.items()}


def restore(attributes: Attributes, keys: list[str], facts: Facts) -> None:
    for key in keys:
        name, value = key.removeprefix(koji.READ_PREFIX), attributes[key]
        words = value[:_MAX_TEXT] if type(value) is str else ""
        number = plausible(value)
        if name in _TEXTS:
            setattr(facts, name, words or None)
        elif name in _COUNTS:
            setattr(facts, name, None if number is None else int(number))
        elif name in _AMOUNTS:
            setattr(facts, name, number)
        elif name in _NUMBER_LISTS:
            listed = value[:_MAX_TEXT] if type(value) is list else ()
            setattr(facts, name, tuple(plausible(item) or 0 for item in listed) or None)
        elif name == "doubts":
            facts.doubts = tuple(words.split()) or None
        elif name.startswith(_UNITS):
            known = (facts.units or {}) | {name.removeprefix(_UNITS): number or 0}
            facts.units = {unit: count for unit, count in known.items() if count} or None
