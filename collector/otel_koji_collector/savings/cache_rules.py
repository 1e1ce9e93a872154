"""How each provider caches prompts. This table is the only place that knows.

The rules are those of these pages, as of late 2026:

- Anthropic: https://platform.claude.com/docs/en/build-with-claude/prompt-caching
- OpenAI: https://developers.openai.com/api/docs/guides/prompt-caching
- Azure: https://learn.microsoft.com/azure/foundry/openai/how-to/prompt-caching
- Google: https://ai.google.dev/gemini-api/docs/caching

A model that is not listed gets no advice about its cache.
"""

import re
from functools import lru_cache
from typing import NamedTuple

_MINUTE, _HOUR = 60, 3600


class Lifetime(NamedTuple):
    seconds: int  # since the prefix was last used
    setting: str  # how a request asks for it
    write_factor: float | None = None  # times the input price; None for the listed write price


class CacheRules(NamedTuple):
    minimum: int  # the shortest prefix that is cached, in tokens
    lifetimes: tuple[Lifetime, ...]  # the default comes first
    on_request: bool = False  # nothing is cached unless the request marks it
    step: int = 1  # a cache hit is rounded down to a multiple of this many tokens
    tools_first: bool = True  # tool definitions come before the system prompt


def _claude(minimum: int) -> CacheRules:
    short = Lifetime(5 * _MINUTE, '"ttl": "5m" in cache_control')
    long = Lifetime(_HOUR, '"ttl": "1h" in cache_control', 2)
    return CacheRules(minimum, (short, long), on_request=True)


# OpenAI keeps a prefix for 5 to 10 minutes. The lower figure promises no doubtful hit.
_IN_MEMORY = Lifetime(5 * _MINUTE, 'prompt_cache_retention="in_memory"')
# Extended retention may last for 24 hours, but OpenAI gives about 30 minutes as typical.
_EXTENDED = Lifetime(30 * _MINUTE, 'prompt_cache_retention="24h"')
# Google states no lifetime for its implicit cache, so the shortest of the others is assumed.
_IMPLICIT = (Lifetime(5 * _MINUTE, ""),)

# The first pattern that is found in a model's name applies.
_TABLE = (
    (r"claude-(haiku-4|opus-4[.-][56]\b)", _claude(4096)),
    (r"claude-(3.*haiku|haiku-3|opus-4[.-]7\b|mythos-preview)", _claude(2048)),
    (r"claude-((opus|fable|mythos)-5|(sonnet|haiku)-5[.-]5\b)", _claude(512)),
    (r"claude", _claude(1024)),
    (r"gpt-(5\.[6-9]|[6-9])", CacheRules(1024, (Lifetime(30 * _MINUTE, ""),))),
    (r"gpt-5\.5", CacheRules(1024, (_EXTENDED,), step=128)),
    (r"gpt-(4\.1|5(\.\d)?)-(mini|nano)", CacheRules(1024, (_IN_MEMORY,), step=128)),
    (r"gpt-(4\.1|5)", CacheRules(1024, (_IN_MEMORY, _EXTENDED), step=128)),
    (r"gpt-4o|(^|[/:])o[134]\b", CacheRules(1024, (_IN_MEMORY,), step=128)),
    (r"gemini-2\.5", CacheRules(2048, _IMPLICIT, tools_first=False)),
    (r"gemini-[3-9]", CacheRules(4096, _IMPLICIT, tools_first=False)),
)


@lru_cache(maxsize=1024)
def rules_for(model: str) -> CacheRules | None:
    return next((rules for pattern, rules in _TABLE if re.search(pattern, model.lower())), None)
