"""How much to keep, for `prune` and for the collector's upkeep."""

from dataclasses import dataclass

from otel_koji.store import Store
from otel_koji.times import now_ms


@dataclass(frozen=True)
class Retention:
    max_age_ms: int | None = None
    max_bytes: int | None = None

    def apply(self, store: Store) -> int:
        before_ms = None if self.max_age_ms is None else now_ms() - self.max_age_ms
        return store.prune(before_ms=before_ms, max_bytes=self.max_bytes)
