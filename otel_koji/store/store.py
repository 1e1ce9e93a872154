"""The store as its users see it."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

from otel_koji.formats import Row
from otel_koji.runs.model import Caller, Run
from otel_koji.settings import Settings
from otel_koji.store.delivery.outbox import Outbox
from otel_koji.store.engines import schema
from otel_koji.store.engines.database import Database
from otel_koji.store.engines.opening import open_database
from otel_koji.store.queries import selection, statistics
from otel_koji.store.queries.feed import Feed
from otel_koji.store.queries.selection import RunFilter
from otel_koji.store.records import reading
from otel_koji.store.records.rows import RUN_COLUMNS, RunRow
from otel_koji.store.state import marks, saved_settings
from otel_koji.store.state.keys import Keys
from otel_koji.store.write.writer import Writer

IDLE_SECONDS = 300.0
_EVERYTHING = RunFilter()


def open_store(
    location: str,
    settings: Settings | None = None,
    *,
    create: bool = True,
    idle_seconds: float | None = None,
) -> "Store":
    """Open a path or URL, and migrate it. Raises `BadInput` or `Unavailable`.

    Without `settings`, those last saved in the store apply.
    """
    database = open_database(location, create=create)
    try:
        schema.migrate(database, create=create)
        saved, saved_idle_seconds = saved_settings.load(database, IDLE_SECONDS)
    except BaseException:
        database.close()
        raise
    return Store(
        database, settings or saved, saved_idle_seconds if idle_seconds is None else idle_seconds
    )


class Store(Writer):
    """Safe to use from many threads. A `caller` of None sees every tenant."""

    def __init__(self, database: Database, settings: Settings, idle_seconds: float) -> None:
        super().__init__(database, settings, idle_seconds)
        self.keys = Keys(database)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self.database.close()

    def outbox(self, name: str, *, takes_spans: bool) -> Outbox:
        return Outbox(self.database, self.settings, name, takes_spans)

    def page(
        self,
        caller: Caller | None,
        chosen: RunFilter = _EVERYTHING,
        limit: int = 50,
        cursor: str | None = None,
    ) -> tuple[list[RunRow], str | None]:
        """Newest first, with the cursor of the next page."""
        with self.database.read() as session:
            return selection.page(session, caller, chosen, limit, cursor)

    def load(self, rows: Sequence[RunRow]) -> list[Run]:
        """The whole runs, spans included, behind some rows."""
        with self.database.read() as session:
            return reading.load_runs(session, rows, self.settings)

    def find_runs(self, caller: Caller | None, name: str) -> list[Run]:
        """The runs that an id names, oldest first."""
        return self.load(self.page(caller, RunFilter(id=name), 1000)[0][::-1])

    def formatted(self, rows: Sequence[RunRow], format_name: str) -> list[Row]:
        if format_name == "koji":
            return [row.line for row in rows]
        if format_name == "summary":
            return [row.summary for row in rows]
        runs = self.load(rows)
        with self.database.read() as session:
            return marks.formatted(session, runs, format_name)

    def scan(
        self, caller: Caller | None, chosen: RunFilter = _EVERYTHING
    ) -> Iterator[list[RunRow]]:
        """Every match in the order of arrival, in short reads that hold nothing up."""
        after = 0, ""
        while True:
            with self.database.read() as session:
                where = selection.matching(session, caller, chosen)
                where.add("(trace_ref, root_id) > (?, ?)", *after)
                found = session.run(
                    f"SELECT {RUN_COLUMNS} FROM koji_runs INDEXED BY koji_runs_trace"
                    f" WHERE {where} ORDER BY trace_ref, root_id LIMIT 100",
                    *where.values,
                )
            if not found:
                return
            yield (rows := [RunRow(*row) for row in found])
            after = rows[-1].trace_ref, rows[-1].root_id

    def feed(self, caller: Caller | None) -> Feed:
        return Feed(self.database, caller)

    def stats(
        self,
        caller: Caller | None,
        dimension: str,
        since_ms: int | None = None,
        until_ms: int | None = None,
        agent_id: str | None = None,
        step_minutes: int | None = None,
        *,
        latency: bool = True,
    ) -> dict[Any, Row]:
        """See `statistics.gather`. While spans pour in, the figures may be a sweep behind."""
        self.fold_if_quiet()
        scope = since_ms, until_ms, agent_id
        return statistics.gather(self.database, caller, dimension, *scope, step_minutes, latency)
