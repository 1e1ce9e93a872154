"""The newest traces with their spans, whether or not they made a run."""

from collections.abc import Iterator

from otel_koji.runs.model import Caller
from otel_koji.settings import Settings
from otel_koji.store.engines.database import Database
from otel_koji.store.queries.selection import visible_to
from otel_koji.store.records.fragments import DamagedTrace
from otel_koji.store.records.reading import StoredTrace, load_traces

_TRACES_A_READ = 50


def recent_traces(
    database: Database, settings: Settings, caller: Caller | None, limit: int
) -> Iterator[StoredTrace]:
    """Yield traces newest first, in short reads that block no writer. Skip the damaged ones."""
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
