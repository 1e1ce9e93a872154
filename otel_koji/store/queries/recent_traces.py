"""The newest traces with their spans, whether or not they made a run."""

from collections.abc import Iterator

from otel_koji.runs.model import Caller
from otel_koji.settings import Settings
from otel_koji.spans.record import Span
from otel_koji.store.engines.database import Database
from otel_koji.store.queries.selection import visible_to
from otel_koji.store.records.fragments import DamagedTrace, load_sound
from otel_koji.store.records.reading import StoredTrace, load_traces

_TRACES_A_READ = 50


def recent_traces(
    database: Database, settings: Settings, caller: Caller | None, limit: int
) -> Iterator[StoredTrace]:
    """Newest first, in short reads that hold nothing up. Damaged ones are left out."""
    owner = visible_to(caller)
    sql = f"SELECT id FROM koji_traces WHERE {owner} AND id < ? ORDER BY id DESC LIMIT ?"
    before = 2**62
    while limit > 0:
        with database.read() as session:
            found = session.run(sql, *owner.values, before, min(limit, _TRACES_A_READ))
            refs = [ref for (ref,) in found]
            if not refs:
                return
            before, limit = refs[-1], limit - len(refs)
            traces = None
            while traces is None:
                try:
                    traces = load_traces(session, refs, settings) if refs else {}
                except DamagedTrace as damage:
                    refs.remove(damage.trace_ref)
        yield from traces.values()


def without_a_run(
    database: Database, caller: Caller | None, since_ms: int, until_ms: int, limit: int
) -> Iterator[list[Span]]:
    """The spans of each trace that made no run and ended in this time, newest first."""
    where = visible_to(caller).add("latest_ms >= ? AND latest_ms < ?", since_ms, until_ms)
    where.add("NOT EXISTS (SELECT 1 FROM koji_runs WHERE trace_ref = koji_traces.id)")
    sql = f"SELECT id FROM koji_traces WHERE {where} ORDER BY latest_ms DESC LIMIT ?"
    with database.read() as session:
        refs = [ref for (ref,) in session.run(sql, *where.values, limit)]
    for first in range(0, len(refs), _TRACES_A_READ):
        with database.read() as session:
            traces = load_sound(session, refs[first : first + _TRACES_A_READ])
        yield from traces.values()
