"""An alert as the JSON of Slack's incoming webhooks, with its figures beside it for programs."""

import html
import json
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode

import msgspec

from otel_koji.runs.model import DEFAULT_TENANT
from otel_koji.spans.values import dump_json
from otel_koji.store.state.alerts import Alert
from otel_koji.times import timestamp
from otel_koji_collector.alerts.readings import Culprit, Reading
from otel_koji_collector.alerts.rules import Rule
from otel_koji_collector.changes import wording
from otel_koji_collector.changes.results import Change
from otel_koji_collector.comparison.wording import without_quotes
from otel_koji_collector.figures import format_duration
from otel_koji_collector.terminal.text import printable

# Slack refuses a message of more than 50 blocks, or with a longer text in one. An alert has two.
MAX_GROUPED, _MAX_TEXT = 25, 3000
_MAX_NAME = 120
_UNITS = (("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000))
_RUNS_TO_SEE = {
    "spend_usd": {"sort": "cost"},
    "failure_rate": {"status": "failed"},
    "p95": {"sort": "latency"},
}


class Link(NamedTuple):
    url: str
    label: str


def fired(
    rule: Rule, alert: Alert, reading: Reading, culprit: Culprit | None, now_ms: int, url: str
) -> str:
    lines = [f"{_state(rule, alert, reading)}, over the limit of {_figure(rule, rule.limit)}."]
    if early := reading.failed_early:
        lines.append(
            f"{early:,} failed before any stage or model call. Those are in no list of runs; "
            "`otel-koji doctor` names them."
        )
    if reading.is_estimate:
        lines.append("This is an estimate, because the traces are sampled.")
    if culprit is not None:
        lines.append(_blame(rule, culprit))
    link = _link(url, rule, alert, now_ms)
    figures = _figures(rule, alert, reading, culprit.stage if culprit else None)
    return _message("firing", alert, lines, link, now_ms, figures)


def cleared(
    rule: Rule, alert: Alert, reading: Reading, fired_ms: int, now_ms: int, url: str
) -> str:
    state = _state(rule, alert, reading)
    if reading.runs:
        state += f", within the limit of {_figure(rule, rule.limit)}"
    lines = [f"{state}.", f"It fired {format_duration(now_ms - fired_ms)} ago."]
    link = _link(url, rule, alert, fired_ms)
    return _message("cleared", alert, lines, link, now_ms, _figures(rule, alert, reading, None))


def regression(rule: Rule, alert: Alert, changes: Sequence[Change], now_ms: int, url: str) -> str:
    """`changes` are of one agent and stage, and began together."""
    changes = list(map(without_quotes, changes))  # prompts stay in the store
    first = changes[0]
    whose = f'Agent "{_name(first.agent_id)}"' if first.agent_id else "Runs with no agent"
    lines = [f"{whose}, {wording.when(first)}:"]
    lines += [printable(change.sentence or "") for change in changes]
    figures = {
        "subject": first.agent_id,
        "per": "agent",
        "measure": rule.measure,
        "stage": first.stage,
        "changes": msgspec.to_builtins(changes),
    }
    link = Link(f"{url}/{wording.address(first)}", "See what changed")
    return _message("firing", alert, lines, link, now_ms, figures)


def grouped(bodies: Sequence[str]) -> str:
    """Join messages into one. `alert` is the first one's, and `alerts` has them all."""
    if len(bodies) == 1:
        return bodies[0]
    parts = [json.loads(body) for body in bodies]
    return dump_json(
        {
            "text": "\n\n".join(part["text"] for part in parts),
            "mrkdwn": False,
            "blocks": [block for part in parts for block in part["blocks"]],
            "alert": parts[0]["alert"],
            "alerts": [part["alert"] for part in parts],
        }
    ).decode()


def _figures(rule: Rule, alert: Alert, reading: Reading, stage: str | None) -> dict[str, Any]:
    return {
        "subject": alert.subject or None,
        "per": rule.per,
        "measure": rule.measure,
        "value": reading.value,
        "limit": rule.limit,
        "is_partial": reading.is_partial,
        "is_estimate": reading.is_estimate,
        "runs": reading.runs,
        "window_ms": rule.window_ms,
        "stage": stage,
    }


def _message(
    status: str, alert: Alert, lines: list[str], link: Link, now_ms: int, figures: dict[str, Any]
) -> str:
    """The text says when it was written, because a webhook that is down gets it late."""
    tenant = "" if alert.tenant == DEFAULT_TENANT else f" (tenant {alert.tenant})"
    text = _escaped("\n".join([f"{status.capitalize()}: {_name(alert.rule)}{tenant}", *lines]))
    at = timestamp(now_ms)
    when = f"As of {wording.moment(at)}."
    body = {
        "text": f"{text}\n{when}\n{_escaped(link.url)}",
        "mrkdwn": False,
        # Names go in plain text, where nothing can format, link or call a channel.
        "blocks": [
            {
                "type": "section",
                "text": {"type": "plain_text", "text": text[:_MAX_TEXT], "emoji": False},
            },
            {"type": "section", "text": {"type": "mrkdwn", "text": f"{_anchor(link)} {when}"}},
        ],
        "alert": {"status": status, **alert._asdict(), **figures, "link": link.url, "at": at},
    }
    return dump_json(body).decode()


def _anchor(link: Link) -> str:
    anchor = f"<{_escaped(link.url)}|{link.label}>"
    fits = len(anchor) <= _MAX_TEXT - 50  # the time stands beside it
    return anchor if fits else f"<{_escaped(link.url.partition('#')[0])}|Dashboard>"


def _escaped(text: str) -> str:
    return html.escape(text, quote=False)


def _name(text: str) -> str:
    text = printable(text)
    return text if len(text) <= _MAX_NAME else f"{text[:_MAX_NAME]}…"


def _state(rule: Rule, alert: Alert, reading: Reading) -> str:
    parts = [(rule.per.removeprefix("label."), alert.subject)] if rule.per else []
    if rule.agent_id and rule.per != "agent":
        parts.append(("agent", rule.agent_id))
    whose = "".join(f' {"of" if i else "for"} {k} "{_name(v)}"' for i, (k, v) in enumerate(parts))
    unit, size = next((pair for pair in _UNITS if rule.window_ms % pair[1] == 0), _UNITS[-1])
    window = f"in the last {rule.window_ms / size:g}{unit}"
    if not reading.runs:
        return f"There was no run{whose} {window}"
    noun = {"spend_usd": "Spend", "failure_rate": "The failure rate", "p95": "The p95 latency"}
    figure = _figure(rule, reading.value)
    runs = f"{reading.runs:,} run{'s' * (reading.runs != 1)}"
    runs += ", some with a cost in doubt" * reading.is_partial
    return f"{noun[rule.measure]}{whose} is {figure} {window} ({runs})"


def _blame(rule: Rule, culprit: Culprit) -> str:
    stage, share = f'"{_name(culprit.stage or "")}"', f"{culprit.share:.0%}"
    if rule.measure == "p95":
        return f"The slowest runs spent {share} of their time in {stage}."
    if rule.measure == "failure_rate":
        where = f"in stage {stage}" if culprit.stage else "outside every stage"
        error = f", most often with: {_name(culprit.error)}" if culprit.error else "."
        whole = f"last {culprit.among} listed failures" if culprit.among else "failures"
        return f"{share} of the {whole} were {where}{error}"
    who = f"Stage {stage}" if culprit.stage else "Calls outside every stage"
    whole = f" in the {culprit.among} most expensive runs" if culprit.among else ""
    return f"{who} spent {share} of the money{whole}."


def _figure(rule: Rule, value: float) -> str:
    if rule.measure == "spend_usd":
        # More places where cents would hide a small sum, or show one as its limit.
        is_near = value != rule.limit and round(value, 2) == round(rule.limit, 2)
        if value and (value < 0.1 or is_near):
            return f"${value:,.6f}".rstrip("0")
        return f"${value:,.2f}"
    return format_duration(round(value)) if rule.measure == "p95" else f"{value * 100:.3g}%"


def _link(url: str, rule: Rule, alert: Alert, fired_ms: int) -> Link:
    """Link to the runs from the start of the window that fired, the worst first."""
    query = {"since": timestamp(fired_ms - rule.window_ms)}
    if rule.agent_id:
        query["agent_id"] = rule.agent_id
    if rule.per in ("agent", "user"):
        query[f"{rule.per}_id"] = alert.subject
    elif rule.per:
        query[rule.per] = alert.subject
    query |= _RUNS_TO_SEE[rule.measure]
    return Link(f"{url}/#/runs?{urlencode(query, quote_via=quote)}", "See the runs")
