"""The settings that a store's rows were last derived with, and what its writers must mask.

A command such as `ls` may have to finish a run that the collector left waiting, and must do it
as the collector would have. And `import` must not let in what the collector keeps out.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import msgspec
from msgspec import Struct, structs

from otel_koji.dialects.labels import label_keys
from otel_koji.enrich.cost import Prices
from otel_koji.enrich.pii import Detector
from otel_koji.settings import CONTENT_MODES, Settings, names_for
from otel_koji.store.engines.database import Database


class _Saved(Struct):
    prices: dict[str, dict[str, object]] = {}
    long_ids: bool = False
    all_traces: bool = False
    captures: bool = False  # not where to: that URL may hold a secret
    idle_seconds: float | None = None
    labels: tuple[str, ...] = ()
    run_at: tuple[str, ...] = ()
    stage_keys: tuple[str, ...] = ()
    content: str = "keep"
    pii_patterns: dict[str, str] = {}
    governed: bool = False  # a collector chose the last two, so no other writer changes them


def save(database: Database, settings: Settings, idle_seconds: float) -> None:
    def changed(saved: _Saved) -> _Saved:
        if settings.governs:
            patterns = settings.detector.patterns
            saved = _Saved(content=settings.content, pii_patterns=patterns, governed=True)
        return structs.replace(
            saved,
            prices=settings.prices.table,
            long_ids=settings.long_ids,
            all_traces=settings.all_traces,
            captures=bool(settings.capture),
            idle_seconds=idle_seconds,
            labels=settings.labels,
            run_at=settings.run_at,
            stage_keys=settings.stage_keys,
        )

    _update(database, changed)


def load(
    database: Database,
    default_idle_seconds: float,
    given: Settings | None = None,
    *,
    writes: bool = False,
) -> tuple[Settings, float]:
    """The saved settings, or `given` completed from them; and the saved idle timeout.

    What a writer asks for beyond them is saved for the next one.
    """
    with database.read() as session:
        saved = _decoded(session.value("SELECT settings FROM koji_schema"))
    idle_seconds = default_idle_seconds if saved.idle_seconds is None else saved.idle_seconds
    if given is None:
        settings = Settings(
            prices=Prices(saved.prices),
            detector=_detector(tuple(saved.pii_patterns.items())),
            content=saved.content,
            capture="elsewhere" if saved.captures else None,
            long_ids=saved.long_ids,
            all_traces=saved.all_traces,
            labels=saved.labels,
            run_at=saved.run_at,
            stage_keys=saved.stage_keys,
        )
        return settings, idle_seconds
    if writes and not given.governs and _tightened(saved, given) != saved:
        _update(database, lambda latest: _tightened(latest, given))
    return _completed(given, saved), idle_seconds


def _completed(given: Settings, saved: _Saved) -> Settings:
    """A collector's patterns and names replace the saved ones; another writer's add to them."""
    patterns = given.detector.patterns
    if not ("pii_patterns" in given.asked and (given.governs or not patterns)):
        patterns = saved.pii_patterns | patterns

    def names(field: str) -> tuple[str, ...]:
        earlier = () if field in given.asked and given.governs else getattr(saved, field)
        return (*earlier, *getattr(given, field))

    is_own = patterns == given.detector.patterns
    has_a_mode = "content" in given.asked or given.content != "keep"
    return replace(
        given,
        content=given.content if has_a_mode else saved.content,
        detector=given.detector if is_own else _detector(tuple(patterns.items())),
        labels=label_keys(names("labels")),
        run_at=names_for("--run-at", names("run_at")),
        stage_keys=names_for("--stage-key", names("stage_keys")),
    )


def _tightened(saved: _Saved, given: Settings) -> _Saved:
    both = _completed(given, saved)
    saved = structs.replace(
        saved, labels=both.labels, run_at=both.run_at, stage_keys=both.stage_keys
    )
    if saved.governed:
        return saved
    return structs.replace(
        saved,
        content=max(saved.content, given.content, key=CONTENT_MODES.index),
        pii_patterns=saved.pii_patterns | given.detector.patterns,
    )


@lru_cache(maxsize=8)  # a sink opens its SQLite store anew for each batch
def _detector(patterns: tuple[tuple[str, str], ...]) -> Detector:
    return Detector(dict(patterns))


def _update(database: Database, change: Callable[[_Saved], _Saved]) -> None:
    with database.write() as session:
        session.run("UPDATE koji_schema SET settings = settings")  # other writers wait here
        saved = change(_decoded(session.value("SELECT settings FROM koji_schema")))
        session.run("UPDATE koji_schema SET settings = ?", msgspec.json.encode(saved).decode())


def _decoded(text: str | None) -> _Saved:
    return msgspec.json.decode(text or "{}", type=_Saved)
