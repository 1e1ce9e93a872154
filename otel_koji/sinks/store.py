"""The `sqlite:` and `postgresql:` sinks: write spans straight to a store, with no collector."""

import os
import threading
from collections.abc import Sequence
from copy import copy

from otel_koji import core
from otel_koji.errors import BadInput, Unavailable
from otel_koji.runs.model import Caller
from otel_koji.settings import Settings
from otel_koji.spans.record import Span
from otel_koji.store import IDLE_SECONDS, Store, open_store
from otel_koji.store.engines.opening import open_database
from otel_koji.store.state import saved_settings
from otel_koji.urls import SinkUrl

# SQLite's locks do not survive a fork, yet a child would believe that it holds them and could
# lose its writes. So no connection stays open between batches, and a fork waits for a batch.
_SQLITE_OPEN = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_SQLITE_OPEN.acquire,
        after_in_parent=_SQLITE_OPEN.release,
        after_in_child=_SQLITE_OPEN.release,
    )


def open_sink(url: SinkUrl, settings: Settings) -> "StoreSink":
    if url.scheme == "sqlite":
        url.finish()
    return StoreSink(open_database(url.with_rest()).location, settings)


class StoreSink:
    def __init__(self, location: str, settings: Settings) -> None:
        self._location = location
        self._settings = settings
        self._saved_settings = False
        self._postgres: Store | None = None

    def write_spans(self, spans: Sequence[Span], caller: Caller | None = None) -> None:
        try:
            if self._location.startswith("postgres"):
                self._postgres = self._postgres or open_store(self._location, self._settings)
                self._write(self._postgres, spans, caller)
            else:
                with _SQLITE_OPEN, open_store(self._location, self._settings) as store:
                    self._write(store, spans, caller)
        except BadInput as error:  # the database is at fault and can be fixed, so retry
            raise Unavailable(str(error)) from None

    def close(self) -> None:
        if self._postgres is not None:
            self._postgres.close()

    def _write(self, store: Store, spans: Sequence[Span], caller: Caller | None) -> None:
        # Load the saved settings for each batch, because a collector may have made them stricter.
        store.settings, _ = saved_settings.load(store.database, IDLE_SECONDS, self._settings)
        if not self._saved_settings:
            store.save_settings()
            self._saved_settings = True
        caller = caller or Caller()
        if _privacy_rules(store.settings) != _privacy_rules(self._settings):
            # Apply the store's privacy rules to copies, because other sinks hold the same spans.
            spans = core.screen(map(copy, spans), store.settings, caller.tenant)
        store.add(spans, caller)
        store.sweep()


def _privacy_rules(settings: Settings) -> tuple[str, dict[str, str]]:
    return settings.content, settings.detector.patterns
