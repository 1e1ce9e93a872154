"""`--update-prices`: follow genai-prices' published table while the collector runs."""

import threading
import time
from dataclasses import replace
from datetime import date
from typing import Any

from otel_koji.enrich import listings
from otel_koji.enrich.loading import LOADING
from otel_koji_collector.service import throttled_log

PUBLISHED = "published"  # for the address that genai-prices itself uses
_RETRY_SECONDS = 60
_OLDER = "the fetched table is older or smaller, so it prices only models that had no price"


def parse_source(text: str) -> str | None:
    """Read a URL, or a switch's value as in OTEL_KOJI_UPDATE_PRICES=true. None means off."""
    if text.lower() in ("0", "false", "no"):
        return None
    if text.lower() in ("1", "true", "yes", PUBLISHED):
        return PUBLISHED
    if not text.startswith(("http://", "https://")):
        raise ValueError(f"{text!r} does not start with http:// or https://")
    return text


def follow(source: str, every_seconds: float) -> None:
    """Start a thread that fetches the table. Call once in each process that prices calls."""
    arguments = source, every_seconds
    threading.Thread(target=_follow, args=arguments, name="prices", daemon=True).start()


def _follow(source: str, every_seconds: float) -> None:
    with LOADING:
        from genai_prices import UpdatePrices
        from genai_prices.data_snapshot import get_snapshot

        newest = get_snapshot()
    updates = UpdatePrices() if source == PUBLISHED else UpdatePrices(url=source)
    previous = None
    while True:
        pause = every_seconds
        try:
            snapshot = updates.fetch()
            if snapshot is None or not snapshot.providers:
                raise ValueError("the table is empty")
            if snapshot is not previous:  # it is the same object if the server answered 304
                if _recency(snapshot) >= _recency(newest):
                    listings.install(newest := snapshot)
                else:
                    throttled_log.warn("the prices in use were kept", _OLDER)
                    listings.install(_with_missing_models(newest, snapshot))
                previous = snapshot
        except Exception as error:  # whatever is wrong with it, the present prices stay
            # The library's message would repeat the URL, which may hold a secret.
            cause = str(error).partition(" for url")[0][:200]
            throttled_log.warn("the prices were not updated", f"{type(error).__name__}: {cause}")
            pause = min(pause, _RETRY_SECONDS)
        time.sleep(pause)


def _recency(snapshot: Any) -> tuple[date, int]:
    """Rank a table by its latest dated price, then by its number of prices.

    A table carries no date of its own, but each release adds models and dated price changes.
    Deprecated models are not counted, because a newer table may have dropped them.
    """
    dates = [date.min]
    for model in (model for provider in snapshot.providers for model in provider.models):
        for price in () if model.deprecated else _as_list(model.prices):
            dates.append(getattr(getattr(price, "constraint", None), "start_date", date.min))
    return max(dates), len(dates)


def _as_list(prices: Any) -> list[Any]:
    return prices if isinstance(prices, list) else [prices]


def _with_missing_models(kept: Any, other: Any) -> Any:
    """Return `kept` with the providers and models that only `other` has. These are tried last."""
    providers = {provider.id: provider for provider in kept.providers}
    for offered in other.providers:
        own = providers.get(offered.id, offered)
        known = {model.id for model in own.models}
        missing = [model for model in offered.models if model.id not in known]
        providers[offered.id] = replace(own, models=[*own.models, *missing])
    return replace(kept, providers=list(providers.values()))
