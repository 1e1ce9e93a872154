"""An alert as the JSON of Slack's incoming webhooks, with its figures beside it for programs."""

import html
from urllib.parse import quote, urlencode

from otel_koji.runs.model import DEFAULT_TENANT
from otel_koji.spans.values import dump_json
from otel_koji.store.state.alerts import Alert
from otel_koji.times import timestamp
from otel_koji_collector.alerts.readings import Culprit, Reading
from otel_koji_collector.alerts.rules import Rule
from otel_koji_collector.figures import format_duration
from otel_koji_collector.terminal.text import printable

_MAX_NAME = 120
_UNITS = (("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000))
_RUNS_TO_SEE = {
    "spend_usd": {"sort": "cost"},
    "failure_rate": {"status": "failed"},
    "p95": {"sort": "latency"},
}


def fired(
    rule: Rule, alert: Alert, reading: Reading, culprit: Culprit | None, now_ms: int, url: str
) -> str:
    lines = [f"{_state(rule, alert, reading)}, over the limit of {_figure(rule, rule.limit)}."]
    if early := reading.failed_early:
        lines.append(
            f"{early:,} failed before any stage or model call. Those are in no list of runs; "
            "`otel-koji doctor` names them."
        )
    if culprit is not None:
        lines.append(_blame(rule, culprit))
    link = _link(url, rule, alert, now_ms)
    return _body(
        "firing", rule, alert, reading, lines, link, now_ms, culprit.stage if culprit else None
    )


def cleared(
    rule: Rule, alert: Alert, reading: Reading, fired_ms: int, now_ms: int, url: str
) -> str:
    state = _state(rule, alert, reading)
    if reading.runs:
        state += f", within the limit of {_figure(rule, rule.limit)}"
    lines = [f"{state}.", f"It fired {format_duration(now_ms - fired_ms)} ago."]
    link = _link(url, rule, alert, fired_ms)
    return _body("cleared", rule, alert, reading, lines, link, now_ms, None)


def _body(
    status: str,
    rule: Rule,
    alert: Alert,
    reading: Reading,
    lines: list[str],
    link: str,
    now_ms: int,
    stage: str | None,
) -> str:
    tenant = "" if alert.tenant == DEFAULT_TENANT else f" (tenant {alert.tenant})"
    title = _escaped(f"{status.capitalize()}: {_name(rule.name)}{tenant}")
    text = _escaped("\n".join(lines))
    body = {
        "text": f"{title}\n{text}\n{_escaped(link)}",
        "mrkdwn": False,
        # Names go in plain text, where nothing can format, link or call a channel.
        "blocks": [
            {"type": "section", "text": _plain(f"{title}\n{text}")},
            {"type": "section", "text": {"type": "mrkdwn", "text": _anchor(link)}},
        ],
        "alert": {
            "status": status,
            **alert._asdict(),
            "subject": alert.subject or None,
            "per": rule.per,
            "measure": rule.measure,
            "value": reading.value,
            "limit": rule.limit,
            "is_partial": reading.is_partial,
            "runs": reading.runs,
            "window_ms": rule.window_ms,
            "stage": stage,
            "link": link,
            "at": timestamp(now_ms),
        },
    }
    return dump_json(body).decode()


def _plain(text: str) -> dict[str, object]:
    return {"type": "plain_text", "text": text[:3000], "emoji": False}


def _anchor(link: str) -> str:
    anchor = f"<{_escaped(link)}|See the runs>"
    # Slack refuses a longer text, and the whole message with it.
    return anchor if len(anchor) <= 3000 else f"<{_escaped(link.partition('#')[0])}|Dashboard>"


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
    whole = f" in the {culprit.among} dearest runs" if culprit.among else ""
    return f"{who} spent {share} of the money{whole}."


def _figure(rule: Rule, value: float) -> str:
    if rule.measure == "spend_usd":
        # More places where cents would hide a small sum, or show one as its limit.
        is_near = value != rule.limit and round(value, 2) == round(rule.limit, 2)
        if value and (value < 0.1 or is_near):
            return f"${value:,.6f}".rstrip("0")
        return f"${value:,.2f}"
    return format_duration(round(value)) if rule.measure == "p95" else f"{value * 100:.3g}%"


def _link(url: str, rule: Rule, alert: Alert, fired_ms: int) -> str:
    """The runs from the start of the window that fired, the worst first."""
    query = {"since": timestamp(fired_ms - rule.window_ms)}
    if rule.agent_id:
        query["agent_id"] = rule.agent_id
    if rule.per in ("agent", "user"):
        query[f"{rule.per}_id"] = alert.subject
    elif rule.per:
        query[rule.per] = alert.subject
    return f"{url}/#/runs?{urlencode(query | _RUNS_TO_SEE[rule.measure], quote_via=quote)}"
