"""The settings that a store's rows were last derived with.

A command such as `ls` may have to finish a run that the collector left waiting, and must do it
as the collector would have.
"""

import msgspec
from msgspec import Struct

from otel_koji.enrich.cost import Prices
from otel_koji.settings import Settings
from otel_koji.store.engines.database import Database


class _Saved(Struct):
    prices: dict[str, dict[str, object]]
    long_ids: bool
    all_traces: bool
    captures: bool  # not where to: that URL may hold a secret
    idle_seconds: float


def save(database: Database, settings: Settings, idle_seconds: float) -> None:
    chosen = settings.long_ids, settings.all_traces, bool(settings.capture)
    saved = msgspec.json.encode(_Saved(settings.prices.table, *chosen, idle_seconds)).decode()
    with database.write() as session:
        session.run("UPDATE koji_schema SET settings = ?", saved)


def load(database: Database, default_idle_seconds: float) -> tuple[Settings, float]:
    with database.read() as session:
        text = session.value("SELECT settings FROM koji_schema")
    if text is None:
        return Settings(), default_idle_seconds
    saved = msgspec.json.decode(text, type=_Saved)
    settings = Settings(
        prices=Prices(saved.prices),
        capture="elsewhere" if saved.captures else None,
        long_ids=saved.long_ids,
        all_traces=saved.all_traces,
    )
    return settings, saved.idle_seconds
