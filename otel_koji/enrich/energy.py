"""Estimate the energy and carbon of a chat call, with the ecologits library.

Each bound of an ecologits estimate is `a * tokens + min(b * seconds, c * tokens + d)`: the GPUs'
work, plus the server's share of the time spent generating. Four estimates from the library give a
model's coefficients. Using those is several hundred times faster than calling the library for each
model call.
"""

import logging
from functools import cache, lru_cache
from typing import Any

from msgspec import Struct

from otel_koji.enrich.listings import SELF_HOSTED
from otel_koji.enrich.loading import LOADING
from otel_koji.enrich.own_prices import DATE_SUFFIX
from otel_koji.runs.model import Call, Estimate

# The providers for which ecologits has another name.
_PROVIDERS = {"mistral": "mistralai", "google": "google_genai"}
_PROBE_TOKENS = 1_000_000
_UNLIMITED_SECONDS = 1e18


class _Curve(Struct, frozen=True):
    """The coefficients of the formula above, for one bound of one model's estimate."""

    per_token: float
    per_second: float
    cap_per_token: float
    cap_base: float

    def at(self, tokens: int, seconds: float) -> float:
        by_time = self.per_second * seconds
        cap = self.cap_per_token * tokens + self.cap_base
        return self.per_token * tokens + (by_time if by_time < cap else cap)


def estimate(call: Call) -> None:
    """Set the call's energy and carbon; they stay None for a model that ecologits lacks."""
    facts = call.facts
    tokens = facts.completion_tokens
    if tokens is None or facts.model is None or call.is_embedding:
        return
    curves = _curves(facts.provider, facts.model, facts.request_model)
    if curves is None:
        return
    start, end = call.interval_ns
    seconds = (end - start) / 1e9
    values = [curve.at(tokens, seconds) for curve in curves]
    call.energy_kwh = Estimate(values[0], values[1])
    call.carbon_kgco2eq = Estimate(values[2], values[3])


@lru_cache(maxsize=4096)
def _curves(provider: str | None, *models: str | None) -> list[_Curve] | None:
    """Return a model's curves: low and high energy, then low and high carbon. None if unknown."""
    if provider in SELF_HOSTED:
        return None
    names = [name for name in models if name]
    names += [DATE_SUFFIX.sub("", name) for name in names]
    with LOADING:
        library = _ecologits()
        # Try the call's own provider first. A model behind Azure or a gateway is listed under its
        # maker, so every other provider is tried next.
        vendors = [_PROVIDERS.get(provider or "", provider), *library.PROVIDER_CONFIG_MAP]
        for name in names:
            for vendor in vendors:
                if library.models.find_model(vendor, name):
                    return _probe(library, vendor, name)
    return None


def _probe(library: Any, vendor: str | None, model: str) -> list[_Curve] | None:
    """Work out a model's curves from four estimates by ecologits."""
    many = _PROBE_TOKENS
    points = [(many, 0.0), (many, 1.0), (0, _UNLIMITED_SECONDS), (many, _UNLIMITED_SECONDS)]
    # Silence ecologits' warning that the sizes of closed models are guesses. The reported ranges
    # and the docs already say so.
    was_disabled, library.logger.disabled = library.logger.disabled, True
    try:
        impacts = [library.llm_impacts(vendor, model, *point) for point in points]
    finally:
        library.logger.disabled = was_disabled
    if impacts[0].energy is None:
        return None
    curves = []
    for impact in ("energy", "gwp"):
        for bound in ("min", "max"):
            values = [getattr(found, impact).value for found in impacts]
            instant, one_second, idle, full = (getattr(v, bound, v) for v in values)
            curves.append(
                _Curve(instant / many, one_second - instant, (full - instant - idle) / many, idle)
            )
    return curves


@cache
def _ecologits() -> Any:
    """Import ecologits, and undo the import's changes to Python's logging.

    The import replaces the logger class, and fails if a logger with its name already exists.
    """
    logger_class = logging.getLoggerClass()
    loggers = logging.Logger.manager.loggerDict
    existing = loggers.pop("ecologits", None)
    try:
        from ecologits.tracers import utils
    finally:
        logging.setLoggerClass(logger_class)
        if existing is not None:
            loggers["ecologits"] = existing
    return utils
