"""`--update-prices`: follow genai-prices' published table while the collector runs."""

import threading
import time

from otel_koji.enrich import listings
from otel_koji.enrich.loading import LOADING
from otel_koji_collector.service import throttled_log

PUBLISHED = "published"  # for the address that genai-prices itself uses
_RETRY_SECONDS = 60


def parse_source(text: str) -> str | None:
    """A URL, or a switch's value, as in OTEL_KOJI_UPDATE_PRICES=true."""
    if text.lower() in ("0", "false", "no"):
        return None
    if text.lower() in ("1", "true", "yes", PUBLISHED):
        return PUBLISHED
    if not text.startswith(("http://", "https://")):
        raise ValueError(f"{text!r} does not start with http:// or https://")
    return text


def follow(source: str, every_seconds: float) -> None:
    """Call once in each process that prices calls."""
    arguments = source, every_seconds
    threading.Thread(target=_follow, args=arguments, name="prices", daemon=True).start()


def _follow(source: str, every_seconds: float) -> None:
    with LOADING:
        from genai_prices import UpdatePrices
    updates = UpdatePrices() if source == PUBLISHED else UpdatePrices(url=source)
    installed = None
    while True:
        pause = every_seconds
        try:
            snapshot = updates.fetch()
            if snapshot is None or not snapshot.providers:
                raise ValueError("the table is empty")
            if snapshot is not installed:
                listings.install(installed := snapshot)
        except Exception as error:  # whatever is wrong with it, the present prices stay
            # The library's message would repeat the URL, which may hold a secret.
            cause = str(error).partition(" for url")[0][:200]
            throttled_log.warn("the prices were not updated", f"{type(error).__name__}: {cause}")
            pause = min(pause, _RETRY_SECONDS)
        time.sleep(pause)
