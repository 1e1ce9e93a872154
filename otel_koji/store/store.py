"""The store as its users see it."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, Self

from otel_koji.formats import Row
from otel_koji.runs.model import Caller, Run
from otel_koji.settings import Settings
from otel_koji.store.delivery.outbox import Outbox
from otel_koji.store.engines import schema
from otel_koji.store.engines.database import Database
from otel_koji.store.engines.opening import open_database
from otel_koji.store.queries import (
    call_lists,
    early_failures,
    errors,
    paging,
    related,
    search,
    selection,
    spenders,
    statistics,
)
from otel_koji.store.queries.documents import Documents
from otel_koji.store.queries.feed import Feed
from otel_koji.store.queries.selection import RunFilter
from otel_koji.store.queries.statistics import Scope
from otel_koji.store.records import reading, search_index
from otel_koji.store.records.rows import RUN_COLUMNS, RunRow
from otel_koji.store.state import marks, saved_settings, scores, scrapes
from otel_koji.store.state.alerts import Alerts
from otel_koji.store.state.keys import Keys
from otel_koji.store.write import recount
from otel_koji.store.write.writer import Writer
from otel_koji.times import now_ms

IDLE_SECONDS = 300.0
_EVERYTHING = RunFilter()
_A_SCAN = 100


def open_store(
    location: str,
    settings: Settings | None = None,
    *,
    create: bool = True,
    idle_seconds: float | None = None,
) -> "Store":
    """Open a path or URL, and migrate it. Raises `BadInput` or `Unavailable`.

    Without `settings`, those last saved in the store apply. With them, the store still supplies
    the content mode, PII patterns and labels that they leave open: screen with `store.settings`.
    """
    database = open_database(location, create=create)
    try:
        schema.migrate(
            database, create=create, steps=[search_index.upgrade, recount.after_migration]
        )
        settings, saved_idle = saved_settings.load(database, IDLE_SECONDS, settings, writes=create)
    except BaseException:
        database.close()
        raise
    return Store(database, settings, saved_idle if idle_seconds is None else idle_seconds)


class Store(Writer):
    """An open store, safe to use from many threads. A `caller` of None sees every tenant."""

    def __init__(self, database: Database, settings: Settings, idle_seconds: float) -> None:
        super().__init__(database, settings, idle_seconds)
        self.keys = Keys(database)
        self.alerts = Alerts(database)
        self.documents = Documents(database)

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
        sort: str = "newest",
    ) -> tuple[list[RunRow], str | None]:
        """Return a page of runs in one of `paging.SORTS`, with the cursor of the next page."""
        if search.is_needed(chosen):
            self.roll_up_if_quiet()
        with self.database.read() as session:
            return paging.page(session, caller, chosen, limit, cursor, sort)

    def list_items(self, rows: Sequence[RunRow], chosen: RunFilter = _EVERYTHING) -> list[Row]:
        """Return summary rows with the start of the input and, in a search, the matching text."""
        items = [row.summary | {"input_preview": row.input_preview} for row in rows]
        if chosen.q is not None:
            with self.database.read() as session:
                for item, texts in zip(items, search.texts(session, rows), strict=True):
                    item["snippet"] = search.snippet(texts, chosen.q)
        return items

    def exchanges(self, rows: Sequence[RunRow]) -> list[tuple[str | None, str | None]]:
        """Return each run's own input and output, without reading its spans."""
        self.roll_up_if_quiet()
        with self.database.read() as session:
            found = zip(rows, search.texts(session, rows), strict=True)
        return [(texts.input or row.input_preview, texts.output or None) for row, texts in found]

    def purge_search(self) -> None:
        """Leave no word of a deleted run in the sums or the search index. SQLite's is rewritten."""
        self.roll_up()
        # Until a migration's recount has reached its day, a deleted run leaves a negative sum.
        sum(recount.repair(self.database, resume=True))
        search_index.purge(self.database)

    def load(self, rows: Sequence[RunRow], *, unlimited: bool = False) -> list[Run]:
        """Load the whole runs behind some rows, spans included. See `reading.load_traces`."""
        with self.database.read() as session:
            return reading.load_runs(session, rows, self.settings, unlimited=unlimited)

    def find_runs(self, caller: Caller | None, name: str) -> list[Run]:
        """Load the runs that an id names, oldest first."""
        return self.load(self.page(caller, RunFilter(id=name), 1000)[0][::-1])

    def related(self, caller: Caller | None, run: Run) -> list[tuple[str, RunRow]]:
        """See `related.related`."""
        with self.database.read() as session:
            return related.related(session, self.settings, caller, run)

    def formatted(self, rows: Sequence[RunRow], format_name: str) -> list[Row]:
        if format_name == "koji":
            return [row.line for row in rows]
        if format_name == "summary":
            return [row.summary for row in rows]
        runs = self.load(rows, unlimited=format_name == "otlp")
        with self.database.read() as session:
            return marks.formatted(session, runs, format_name)

    def scan(
        self, caller: Caller | None, chosen: RunFilter = _EVERYTHING, sort: str | None = None
    ) -> Iterator[list[RunRow]]:
        """Yield every match, in short reads that block no writer.

        Unsorted, they come in the order of their arrival, or from a search in that of their start.
        """
        if sort is None and not search.is_needed(chosen):
            yield from self._in_order_of_arrival(caller, chosen)
            return
        cursor = None
        while True:
            rows, cursor = self.page(caller, chosen, _A_SCAN, cursor, sort or "oldest")
            if rows:
                yield rows
            if cursor is None:
                return

    def _in_order_of_arrival(
        self, caller: Caller | None, chosen: RunFilter
    ) -> Iterator[list[RunRow]]:
        after = 0, ""
        while True:
            with self.database.read() as session:
                where = selection.matching(session, caller, chosen)
                where.add("(trace_ref, root_id) > (?, ?)", *after)
                found = session.run(
                    f"SELECT {RUN_COLUMNS} FROM koji_runs INDEXED BY koji_runs_trace"
                    f" WHERE {where} ORDER BY trace_ref, root_id LIMIT {_A_SCAN}",
                    *where.values,
                )
            if not found:
                return
            yield (rows := [RunRow(*row) for row in found])
            after = rows[-1].trace_ref, rows[-1].root_id

    def call_records(
        self, caller: Caller, chosen: call_lists.CallFilter, limit: int
    ) -> tuple[list[Row], str | None]:
        """Return call records newest first, and the uid of the last if more follow."""
        with self.database.read() as session:
            keys = call_lists.keys(session, caller, chosen, limit + 1)
            calls = call_lists.load(session, keys[:limit], self.settings)
            last_uid = keys[limit - 1][1] if len(keys) > limit else None
            return marks.call_records(session, calls), last_uid

    def soft_delete(self, caller: Caller, uid: str) -> None:
        with self.database.write() as session:
            marks.soft_delete(session, caller, uid)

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
        name: str | None = None,
    ) -> dict[Any, Row]:
        """See `statistics.gather`. While spans pour in, the figures may be a sweep behind."""
        self.roll_up_if_quiet()
        scope = Scope(caller, since_ms, until_ms, agent_id)
        with self.database.read() as session:
            return statistics.gather(session, scope, dimension, step_minutes, latency, name)

    def spenders(
        self,
        caller: Caller,
        dimension: str,
        since_ms: int | None = None,
        until_ms: int | None = None,
        agent_id: str | None = None,
        limit: int = 100,
        *,
        name: str | None = None,
        user_id: str | None = None,
    ) -> tuple[list[Row], bool]:
        """Return the top spenders by `user`, `session` or `label.KEY`, and whether there are more.

        `name` asks for one of them, and `user_id` for those of one user's runs.
        """
        self.roll_up_if_quiet()
        with self.database.read() as session:
            scope = Scope(caller, since_ms, until_ms, agent_id)
            found = spenders.most_expensive(session, scope, dimension, limit + 1, name, user_id)
        return found[:limit], len(found) > limit

    def spend_by_stage(
        self, caller: Caller, chosen: RunFilter, limit: int
    ) -> tuple[dict[str | None, float], int | None]:
        """See `spenders.by_stage`."""
        with self.database.read() as session:
            return spenders.by_stage(session, caller, chosen, limit)

    def errors(
        self,
        caller: Caller,
        since_ms: int | None = None,
        until_ms: int | None = None,
        agent_id: str | None = None,
        limit: int = 50,
        *,
        stage: str | None = None,
    ) -> tuple[list[Row], bool]:
        """Return the most common groups of errors, and whether there are more."""
        self.roll_up_if_quiet()
        with self.database.read() as session:
            scope = Scope(caller, since_ms, until_ms, agent_id)
            return errors.most_common(session, scope, limit, stage)

    def early_failures(
        self,
        caller: Caller | None,
        since_ms: int | None = None,
        until_ms: int | None = None,
        agent_id: str | None = None,
    ) -> Counter[str]:
        """Count by agent the requests that failed before any stage or call, and so made no run."""
        with self.database.read() as session:
            chosen = RunFilter(agent_id, since_ms, until_ms)
            return early_failures.by_agent(early_failures.count(session, caller, chosen))

    def newest_early_failures(
        self, caller: Caller | None, chosen: RunFilter, limit: int
    ) -> list[Run]:
        return early_failures.newest(self.database, self.settings, caller, chosen, limit)

    def scrape(self, caller: Caller, address: str) -> scrapes.Report:
        """Return the counters for `/metrics`, unless another collector reports them."""
        self.roll_up_if_quiet()
        report = scrapes.scrape(self.database, caller, address)
        if not report.counters:
            return report
        failed_early = self.early_failures(caller, now_ms() - scrapes.RECENT_MS)
        return report._replace(failed_early=failed_early)

    def label_keys(self, caller: Caller | None) -> list[str]:
        self.roll_up_if_quiet()
        with self.database.read() as session:
            return spenders.label_keys(session, caller)

    def versions(self, caller: Caller, agent_id: str | None, limit: int) -> list[tuple[str, int]]:
        with self.database.read() as session:
            return statistics.versions(session, caller, agent_id, limit)

    def score_of(self, row: RunRow) -> scores.Score | None:
        with self.database.read() as session:
            return scores.latest(session, row.tenant, row.app, scores.run_targets(row))
