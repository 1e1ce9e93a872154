"""Read the alerts file. A mistake that could keep a rule from firing is refused at the start."""

import difflib
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

from otel_koji.config_file import read_table
from otel_koji.errors import BadInput
from otel_koji.sinks.transport import Http
from otel_koji.urls import SinkUrl
from otel_koji_collector.quantities import parse_duration

MAX_RULES = 100
REGRESSIONS = "regressions"  # the measure of a rule that has no limit and no window
_MAX_TEXT = 200
_DAY_MS = 86_400_000
_FILE_KEYS = ("webhook", "dashboard_url", "check_every", "rules")
_RULE_KEYS = ("name", "window", "per", "agent_id", "tenant", "min_runs", "hold", "webhook")
_REGRESSIONS_KEYS = ("name", "agent_id", "tenant", "webhook")
_NUMBER = r"\d{1,12}(?:\.\d{1,12})?"

Value = TypeVar("Value")


@dataclass(frozen=True)
class Rule:
    name: str
    measure: str  # spend_usd, failure_rate, p95 or regressions
    limit: float  # in dollars, as a fraction or in milliseconds
    window_ms: int
    per: str | None  # agent, user or label.KEY
    agent_id: str | None
    tenant: str | None  # None is each tenant by itself
    min_runs: int
    hold_ms: int
    webhook: Http


@dataclass(frozen=True)
class AlertsFile:
    rules: list[Rule]
    dashboard_url: str | None
    check_every_ms: int


def read_alerts(path: Path) -> AlertsFile:
    """Raises `BadInput`, naming the file, the rule and the key."""
    table = read_table(path)
    with _within(str(path)):
        _only(table, _FILE_KEYS)
        listed = table.get("rules")
        if not (isinstance(listed, list) and listed and all(isinstance(x, dict) for x in listed)):
            raise ValueError("it needs a list of rules, each under [[rules]]")
        if len(listed) > MAX_RULES:
            raise ValueError(f"it has {len(listed)} rules; the limit is {MAX_RULES}")
        webhook = _read(table, "webhook", _webhook)
        rules: dict[str, Rule] = {}
        for number, given in enumerate(listed, 1):
            with _within(f"rule {number}"):
                rule = _rule(given, webhook)
                if rules.setdefault(rule.name, rule) is not rule:
                    raise ValueError(f"an earlier rule is also named {rule.name!r}")
        return AlertsFile(
            list(rules.values()),
            _read(table, "dashboard_url", _dashboard_url),
            _read(table, "check_every", _duration(1000, _DAY_MS, "1s to 1d")) or 10_000,
        )


def _rule(given: dict[str, Any], webhook: Http | None) -> Rule:
    _only(given, (*_RULE_KEYS, *_LIMITS))
    measures = [measure for measure in _LIMITS if measure in given]
    limit = _read(given, measures[0], _LIMITS[measures[0]]) if len(measures) == 1 else None
    if limit is None:
        raise ValueError("it needs exactly one of spend_usd, failure_rate and p95, or regressions")
    (measure,) = measures
    window_ms = _read(given, "window", _duration(1000, 31 * _DAY_MS, "1s to 31d"))
    if measure == REGRESSIONS:
        if unused := [key for key in given if key not in (*_REGRESSIONS_KEYS, REGRESSIONS)]:
            raise ValueError(f"{unused[0]}: a rule on regressions has no use for it")
        window_ms = 7 * _DAY_MS
    if window_ms is None:
        raise ValueError('it needs a window, such as window = "1h"')
    name = _read(given, "name", _text)
    if name is None:
        raise ValueError("it needs a name, by which it is known across restarts")
    per = _read(given, "per", _per)
    if per not in (None, "agent") and measure != "spend_usd":
        raise ValueError(f'per: {measure} can only be judged in all, or per = "agent"')
    webhook = _read(given, "webhook", _webhook) or webhook
    if webhook is None:
        raise ValueError("it needs a webhook: its own, or one above the first [[rules]]")
    return Rule(
        " ".join(name.split()),
        measure,
        limit,
        window_ms,
        per,
        _read(given, "agent_id", _text),
        _read(given, "tenant", _text),
        _read(given, "min_runs", _count) or (1 if measure == "spend_usd" else 5),
        _read(given, "hold", _duration(0, 31 * _DAY_MS, "0s to 31d")) or 0,
        webhook,
    )


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except (ValueError, BadInput) as error:
        raise BadInput(f"{place}: {error}") from None


def _read(table: dict[str, Any], key: str, parse: Callable[[Any], Value]) -> Value | None:
    with _within(key):
        return None if table.get(key) is None else parse(table[key])


def _only(table: dict[str, Any], known: tuple[str, ...]) -> None:
    for key in table:
        if key in known:
            continue
        if key in _FILE_KEYS:
            raise ValueError(f"{key} belongs above the first [[rules]]")
        near = difflib.get_close_matches(key[:40].lower(), known, 1)
        hint = f"did you mean {near[0]}?" if near else f"the keys are {', '.join(known)}"
        raise ValueError(f"unknown key {key[:40]!r}; {hint}")


def _text(value: Any) -> str:
    text = value.strip() if isinstance(value, str) else ""
    if not 0 < len(text) <= _MAX_TEXT or re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", text):
        raise ValueError(f"expected a line of 1 to {_MAX_TEXT} printable characters, in quotes")
    return text


def _count(value: Any) -> int:
    if not re.fullmatch(r"[1-9]\d{0,11}(\.0)?", _written(value)):
        raise ValueError("expected a whole number from 1")
    return int(float(value))


def _written(value: Any) -> str:
    return format(value, ".12f").rstrip("0") + "0" if type(value) is float else str(value).strip()


def _dollars(value: Any) -> float:
    # Commas are refused, because 1,500 means one and a half in many countries.
    if not (found := re.fullmatch(rf"\$?({_NUMBER})0?", _written(value), re.ASCII)):
        raise ValueError(f"{str(value)[:40]!r} is not a sum in dollars, such as 50 or 0.25")
    return float(found[1])


def _fraction(value: Any) -> float:
    found = re.fullmatch(rf"({_NUMBER})0?\s?(%?)", _written(value))
    if not found or (fraction := float(found[1]) / (100 if found[2] else 1)) >= 1:
        raise ValueError(f'{str(value)[:40]!r} is not a rate under 100%, such as "5%" or 0.05')
    return fraction


def _duration(least_ms: int, most_ms: int, in_words: str) -> Callable[[Any], int]:
    def parse(value: Any) -> int:
        if not least_ms <= (ms := parse_duration(str(value)[:40])) <= most_ms:
            raise ValueError(f"expected a duration from {in_words}")
        return ms

    return parse


def _true(value: Any) -> float:
    if value is not True:
        raise ValueError("expected true, without quotes; to turn the rule off, remove it")
    return 0


def _per(value: Any) -> str:
    if not re.fullmatch(r"agent|user|label\..+", per := _text(value)):
        raise ValueError(f'expected "agent", "user" or "label.KEY", not {per!r}')
    return per


def _web_address(value: Any) -> str:
    text = value.strip() if isinstance(value, str) else ""
    if not re.fullmatch(r"(?i)https?://[^\s<>|]+", text) or not urlsplit(text).hostname:
        raise ValueError("expected a URL that starts with http:// or https://")
    return text


def _dashboard_url(value: Any) -> str:
    return _web_address(value).partition("#")[0].rstrip("/")


def _webhook(value: Any) -> Http:
    """Read a webhook's URL. It takes the options of a webhook sink: header, ca, cert and key."""
    url = SinkUrl(_web_address(value))
    http = Http(url, url.location, "application/json")
    http.location += url.with_rest().removeprefix(url.location)  # the receiver's own options
    http.refusals.add(410)  # Slack's answer for an archived channel
    return http


_LIMITS: dict[str, Callable[[Any], float]] = {
    "spend_usd": _dollars,
    "failure_rate": _fraction,
    "p95": _duration(1, 31 * _DAY_MS, "1ms to 31d"),
    REGRESSIONS: _true,
}
