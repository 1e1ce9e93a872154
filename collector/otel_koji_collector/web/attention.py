"""The data of the overview's first panel, and of the marks on its charts."""

from collections import Counter

import msgspec

from otel_koji.formats import Row
from otel_koji.times import timestamp
from otel_koji_collector.api.routing import ApiRequest, Routes
from otel_koji_collector.changes import wording
from otel_koji_collector.changes.agents import MAX_DAYS, Period, searches_of
from otel_koji_collector.changes.history import DAY_MS, WEEK_MS
from otel_koji_collector.changes.results import Change
from otel_koji_collector.comparison import wording as finding_wording
from otel_koji_collector.web.periods import ScopeQuery, scope_of

routes = Routes()

_MAX_ITEMS = 100


class AttentionQuery(ScopeQuery):
    known: bool = False  # answer at once from earlier searches, or with null


@routes.add("GET", "/ui/changes", query=AttentionQuery, described=False)
def changes(request: ApiRequest) -> Row | None:
    """The changes of the last week, or of the page's range if that has an end."""
    since, until, agent_id = scope_of(request.query)
    period = Period()
    if until is not None:
        since = until - WEEK_MS if since is None else max(since, until - MAX_DAYS * DAY_MS)
        period = Period(since, until)
    searches = searches_of(request.store)
    find = searches.known if request.query.known else searches.changes
    if (found := find(request.store, request.caller, period, agent_id)) is None:
        return None
    return {
        "items": [_shown(change) for change in _agents_in_turn(found.items)[:_MAX_ITEMS]],
        "versions": found.versions[-_MAX_ITEMS:],
        "nothing": wording.nothing_found(found),
        "period": None if until is None else [found.since, timestamp(until)],
    }


def _agents_in_turn(items: list[Change]) -> list[Change]:
    """Keep worse before better, but let no agent's changes push all others' out of sight."""
    shown, ranks = Counter[str | None](), []
    for number, change in enumerate(items := wording.without_repeats(items)):
        shown[change.agent_id] += 1
        ranks.append(
            (change.verdict != "worse", bool(change.ended_at), shown[change.agent_id], number)
        )
    return [items[number] for *_, number in sorted(ranks)]


def _shown(change: Change) -> Row:
    # A place that is one span has itself as its only cause, which tells nothing more.
    cause = next((c for c in change.causes[:1] if c.name != change.stage or not c.name), None)
    row: Row = msgspec.to_builtins(change)
    return row | {
        "address": wording.address(change),
        "within_text": finding_wording.within(change),
        "cause_text": finding_wording.phrase(change, cause) if cause else "",
    }
