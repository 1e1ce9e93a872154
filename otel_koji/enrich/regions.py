"""What providers add for keeping a call within a region. The price table has none of this.

Sources:
- https://platform.claude.com/docs/en/manage-claude/data-residency
- https://platform.claude.com/docs/en/build-with-claude/claude-on-vertex-ai
- https://developers.openai.com/api/docs/guides/data-residency
- https://docs.x.ai/developers/advanced-api-usage/regions
"""

import re

from msgspec.structs import astuple

from otel_koji.dialects.facts import Facts
from otel_koji.enrich.rates import Quote, Rates
from otel_koji.runs.doubts import UNPRICED_USAGE

_SURCHARGE = 1.1  # the same at all of these providers
_NO_REGION = (None, "", "global", "not_available")
_REGIONAL_HOST = re.compile(r"[a-z]{2}\.api\.(?:(openai)\.com|x\.ai)(?::\d+)?")
# Vertex AI charges it on Claude 4.5 and later. Its global host has no region before its name.
_VERTEX_HOST = re.compile(r"[a-z\d-]+-aiplatform\.googleapis\.com(?::\d+)?")
_LATER_CLAUDE = re.compile(r"claude-[a-z]+-(?:4[-.][5-9]|[5-9])(?!\d)")
# OpenAI charges it on models released since 5 March 2026, of which GPT-5.4 was the first.
_LATER_MODEL = re.compile(r"gpt-(?:5\.(?:[4-9]|\d\d)|[6-9])")
_EARLIER_MODEL = re.compile(
    r"(?:chat)?gpt-(?:[34]|5(?:\.[123])?(?:-|$))|o[134]\b|text-embedding-[3a]"
)


def add_surcharge(quote: Quote, facts: Facts) -> None:
    """Raise a listed price for the call's region, or doubt it where the terms are not known."""
    if facts.address is None and facts.region is None:
        return
    host = _REGIONAL_HOST.fullmatch(facts.address or "")
    model = facts.model or ""
    is_vertex = _VERTEX_HOST.fullmatch(facts.address or "") and _LATER_CLAUDE.match(model)
    if host is None and facts.region in _NO_REGION and not is_vertex:
        return
    if host and host[1] and _EARLIER_MODEL.match(model):
        return
    if is_vertex or facts.region == "us" or (host and (not host[1] or _LATER_MODEL.match(model))):
        quote.usd, quote.is_plain = quote.usd * _SURCHARGE, False
        quote.rates = quote.rates and Rates(*(rate * _SURCHARGE for rate in astuple(quote.rates)))
    else:
        quote.doubts += (UNPRICED_USAGE,)
