"""The data of a session's page."""

from msgspec import Struct

from otel_koji.formats import Row
from otel_koji.store import RunFilter
from otel_koji_collector.api.parameters import Text
from otel_koji_collector.api.routing import ApiRequest, Routes
from otel_koji_collector.web.periods import Scope
from otel_koji_collector.web.run_list import listed
from otel_koji_collector.web.spending import totals_of

routes = Routes()

_TURNS = 50
_MAX_TEXT = 20_000  # the run's own page has the rest


class SessionQuery(Struct):
    session_id: Text
    cursor: Text | None = None


@routes.add("GET", "/ui/session", query=SessionQuery, described=False)
def conversation(request: ApiRequest) -> Row:
    """From its beginning, a page of turns at a time."""
    session_id = request.query.session_id
    total = totals_of(request, "session", session_id, Scope(None, None, None))
    chosen = RunFilter(session_id=session_id)
    rows, cursor = request.store.page(
        request.caller, chosen, _TURNS, request.query.cursor, sort="oldest"
    )
    turns = [
        item | {"asked": _start(asked), "answered": _start(answered)}
        for item, (asked, answered) in zip(
            listed(request, rows), request.store.exchanges(rows), strict=True
        )
    ]
    return {"total": total, "turns": turns, "next_cursor": cursor}


def _start(text: str | None) -> str | None:
    return text if text is None or len(text) <= _MAX_TEXT else f"{text[:_MAX_TEXT]}…"
