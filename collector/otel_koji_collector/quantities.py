"""Parse durations, sizes, amounts and times as people type them.

Each parser raises ValueError with a message that shows the expected form.
"""

import re

from otel_koji.times import now_ms, parse_timestamp

_MS = {"ms": 1, "s": 1000, "m": 60_000, "h": 3_600_000, "d": 86_400_000, "w": 604_800_000}
_BYTES = {"": 1, "b": 1} | {
    prefix + suffix: base**power
    for power, prefix in enumerate("kmgt", 1)
    for suffix, base in (("", 1000), ("b", 1000), ("ib", 1024))
}
_QUANTITY = re.compile(r"(\d{1,12}(?:\.\d{1,9})?) ?([a-z]*)", re.ASCII)
_AMOUNT = re.compile(r"(\d{1,12}(\.\d*)?|\.\d+)(e-\d{1,2})?", re.ASCII)


def _scaled(text: str, units: dict[str, int]) -> int | None:
    """Return a number times its unit, or None if the text is not a number with one of `units`."""
    match = _QUANTITY.fullmatch(text.strip().lower())
    return round(float(match[1]) * units[match[2]]) if match and match[2] in units else None


def parse_duration(text: str) -> int:
    """Parse a duration such as `30s` or `12h` into milliseconds."""
    if (ms := _scaled(text, _MS)) is None or ms > 2**50:
        raise ValueError(f"{text!r} is not a duration such as 30s, 15m, 12h or 30d")
    return ms


def parse_size(text: str) -> int:
    """Parse a size such as `500MB` or `2GiB` into bytes."""
    if not (size := _scaled(text, _BYTES)):
        raise ValueError(f"{text!r} is not a size such as 500MB or 2GiB")
    return size


def parse_amount(text: str) -> float:
    """Parse an amount of dollars, with or without a leading `$`."""
    if not _AMOUNT.fullmatch(number := text.strip().removeprefix("$")):
        raise ValueError(f"{text!r} is not an amount of dollars such as 0.05")
    return float(number)


def parse_score(text: str) -> float:
    if not _AMOUNT.fullmatch(text.strip()) or float(text) > 1:
        raise ValueError(f"{text!r} is not a score from 0 to 1")
    return float(text)


def parse_moment(text: str) -> int:
    """Parse an ISO 8601 time, or an age such as `15m`, into Unix milliseconds."""
    if (age := _scaled(text, _MS)) is not None:
        return max(now_ms() - age, 0)
    try:
        # In a URL, the plus of an offset arrives as a space unless it was escaped.
        return parse_timestamp(re.sub(r"(?<=:\d\d)([.\d]*) (\d\d:?\d\d)$", r"\1+\2", text.strip()))
    except (ValueError, OverflowError):
        raise ValueError(
            f"{text!r} is neither a time such as 2026-04-17T10:00:00Z nor an age such as 15m"
        ) from None
