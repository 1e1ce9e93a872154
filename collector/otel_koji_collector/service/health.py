"""Whether the collector can take spans, for `/healthz` and gRPC's health service."""

from typing import NamedTuple

from otel_koji.errors import Unavailable
from otel_koji.store import Store
from otel_koji_collector.service.access import ask_store
from otel_koji_collector.service.ingest import Ingest

OK = "ok"


class Health(NamedTuple):
    store: Store
    ingest: Ingest

    @property
    def is_draining(self) -> bool:
        return self.ingest.draining

    async def status(self) -> str:
        try:
            await ask_store(self.store.keys.exist)
        except Unavailable:
            return "store unavailable"  # the cause is in the log: asking needs no key
        return "draining" if self.is_draining else "refusing" if self.ingest.is_failing else OK
