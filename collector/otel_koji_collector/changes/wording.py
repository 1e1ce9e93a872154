"""A change in words, and the address of its comparison in the dashboard."""

from collections.abc import Sequence
from urllib.parse import quote, urlencode

from otel_koji_collector.changes.results import Change, Changes
from otel_koji_collector.figures import counted


def moment(timestamp: str) -> str:
    return f"{timestamp[:10]} {timestamp[11:16]} UTC"


def when(change: Change) -> str:
    if change.ended_at:
        return f"from {moment(change.at)} to {moment(change.ended_at)}"
    return f"since {moment(change.at)}"


def nothing_found(found: Changes) -> str:
    if not found.agents:
        return "No runs in this period."
    if len(found.too_few) == found.agents:
        return "Too few runs to look for changes."
    return f"No change in {counted(found.agents - len(found.too_few), 'agent')}."


def without_repeats(items: Sequence[Change]) -> list[Change]:
    """Leave out a change in tokens if the change in cost that it caused is listed."""
    costs = {_event(change) for change in items if change.metric == "cost"}
    return [c for c in items if c.metric != "tokens" or _event(c) not in costs]


def _event(change: Change) -> object:
    return change.tenant, change.agent_id, change.stage, change.verdict, change.at, change.within


def address(change: Change) -> str:
    """The part of the dashboard's URL from the `#` on."""
    if change.is_new_error and not change.examples.before:  # too rare to show in a comparison
        page, query = "errors", {"agent_id": change.agent_id, "since": change.at}
    else:
        page, query = "compare", {"agent_id": change.agent_id or "*", "by": "time", "spread": "1"}
        query |= {"before": change.before_range, "after": change.after_range}
    given = {key: value for key, value in query.items() if value}
    return f"#/{page}?{urlencode(given, quote_via=quote, safe=':')}"
