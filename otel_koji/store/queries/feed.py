"""Runs as they are stored or revised, by any process that shares the store."""

import time
from collections import deque

from otel_koji.runs.model import Caller
from otel_koji.store.engines.database import Database
from otel_koji.store.queries.selection import visible_to
from otel_koji.store.records.rows import RUN_COLUMNS, RunRow

# On Postgres a row can become visible after one with a higher id, so recent ids are read again.
_LOOK_BACK_SECONDS = {"postgres": 5.0, "sqlite": 0.0}


class Feed:
    """Starts at the present. For one thread at a time."""

    def __init__(self, database: Database, caller: Caller | None) -> None:
        self._database, self._caller = database, caller
        self._look_back = _LOOK_BACK_SECONDS[database.dialect]
        with database.read() as session:
            self._floor: int = session.value("SELECT coalesce(max(id), 0) FROM koji_runs")
        self._seen: set[int] = set()
        self._heights: deque[tuple[float, int]] = deque()

    def poll(self, limit: int = 500) -> list[RunRow]:
        """What is new since the last poll, oldest first; the rest comes with the next."""
        where = visible_to(self._caller).add("id > ?", self._floor)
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
        self._seen.update(fresh)
        now = time.monotonic()
        self._heights.append((now, height or 0))
        while self._heights and now - self._heights[0][0] >= self._look_back:
            self._floor = max(self._floor, self._heights.popleft()[1])
        self._seen = {row_id for row_id in self._seen if row_id > self._floor}
        return [RunRow(*row) for row in rows]
