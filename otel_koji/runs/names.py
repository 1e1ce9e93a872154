"""Names and messages less their ids and numbers, so that runs can be grouped by them."""

import re
from functools import lru_cache

_ID = re.compile(
    r"(?<![a-z0-9])(?:[0-9a-f]{8}(?:[-_][0-9a-f]{4}){3}[-_][0-9a-f]{12}"
    r"|(?:0x)?(?=[a-f]*\d)(?=\d*[a-f])[0-9a-f]{8,}"
    # Base 62, as in call_Xy3kP9qLm2Zt. Digits in two places tell it from a word such as Llama3Chat.
    r"|(?=[a-z0-9]{12})(?:[a-z]*\d+[a-z]+\d[a-z0-9]*|(?=[a-z]*\d)(?<=[_-])[a-z0-9]{20,}))(?![a-z0-9])",
    re.IGNORECASE,
)
# A model's digits are its name: gpt-4 and gpt-5 are not two rounds of one thing.
_MODEL_OR_COUNTER = re.compile(
    r"(?P<model>(?<![a-z])(?:gpt|claude|gemini|gemma|llama|mistral|mixtral|ministral|qwen|grok|phi"
    r"|deepseek|nova|titan|command|voyage|whisper|dall-e|tts|text-embedding|o\d)(?![a-z])[\w.:@-]*)"
    r"|(?<![a-z0-9])(?<!\d\.)\d+(?![a-z0-9]|\.\d)",
    re.IGNORECASE,
)
_MODEL_OR_NUMBER = re.compile(
    _MODEL_OR_COUNTER.pattern.partition("|(?<![a-z0-9])")[0] + r"|(?<![a-z0-9])\d+(?:[.,:T-]\d+)*",
    re.IGNORECASE,
)
_MAX_GROUP = 200


def _placeholder(match: re.Match[str]) -> str:
    return match["model"] or "{n}"


@lru_cache(maxsize=4096)
def general_name(name: str) -> str:
    """`Step 3` is `Step {n}`, and `GET /orders/9f8a6c21e0` is `GET /orders/{id}`."""
    return _MODEL_OR_COUNTER.sub(_placeholder, _ID.sub("{id}", name))


def error_group(message: str) -> str:
    """`timed out after 30.5s on req_9f8a6c21e0` is `timed out after {n}s on req_{id}`."""
    return _MODEL_OR_NUMBER.sub(_placeholder, _ID.sub("{id}", message))[:_MAX_GROUP]
