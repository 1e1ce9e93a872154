"""The store: spans, the rows derived from them, and delivery state, in SQLite or Postgres."""

from otel_koji.store.queries.selection import RunFilter
from otel_koji.store.records.rows import RunRow
from otel_koji.store.store import IDLE_SECONDS, Store, open_store

__all__ = ["IDLE_SECONDS", "RunFilter", "RunRow", "Store", "open_store"]
