"""Runs as they are stored or revised, by any process that shares the store."""

from otel_koji.runs.model import Caller
from otel_koji.store.engines.database import Database
from otel_koji.store.queries.selection import visible_to
from otel_koji.store.records.rows import RUN_COLUMNS, RunRow
from otel_koji.times import now_ms

_CLOCK_SKEW_MS = 300_000  # allowed between the processes that share a store


class Feed:
    """Starts at the present. For one thread at a time.

    On Postgres a row can become visible after one with a higher id. So ids are read again until
    every transaction that was writing when they were first seen has ended, however late.
    """

    def __init__(self, database: Database, caller: Caller | None) -> None:
        self._database, self._caller = database, caller
        with database.read() as session:
            self._floor: int = session.value("SELECT coalesce(max(id), 0) FROM koji_runs")
        # An upgrade writes old runs again as they were, and those are no news.
        self._since_ms = now_ms() - _CLOCK_SKEW_MS
        self._seen: set[int] = set()
        self._settled = self._floor  # no row up to this id can still appear
        self._height, self._awaited = self._floor, set[str]()  # settled once those have ended

    def poll(self, limit: int = 500) -> list[RunRow]:
        """Return what is new since the last poll, oldest first. The rest comes with the next."""
        where = visible_to(self._caller).add("id > ?", self._floor)
        where.add("updated_ms >= ?", self._since_ms)
        with self._database.read() as session:
            ids = session.run(
                f"SELECT id FROM koji_runs NOT INDEXED WHERE {where} ORDER BY id LIMIT ?",
                *where.values,
                limit + len(self._seen),
            )
            fresh = [row_id for (row_id,) in ids if row_id not in self._seen][:limit]
            sql = f"SELECT {RUN_COLUMNS} FROM koji_runs WHERE id IN ? ORDER BY id"
            rows = session.run(sql, fresh) if fresh else []
            caught_up = len(fresh) < limit
            height = session.value("SELECT max(id) FROM koji_runs") if caught_up else fresh[-1]
            writers = self._database.writers(session, "koji_runs")
        self._seen.update(fresh)
        # By what the last poll found settled: this one's snapshot is older than its `writers`.
        self._floor = max(self._floor, min(self._settled, height or 0))
        if self._awaited.isdisjoint(writers):
            self._settled = self._height if writers else height or 0
            self._height, self._awaited = height or 0, writers
        self._seen = {row_id for row_id in self._seen if row_id > self._floor}
        return [RunRow(*row) for row in rows]
