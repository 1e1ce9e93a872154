"""Remove ids and numbers from names and messages, so that runs can be grouped by them."""

import re
from functools import lru_cache

# Ids and numbers get the same mark. A random id is all digits now and then, and must not start a
# group of its own.
PLACEHOLDER = "{n}"
_MAX_MESSAGE, _MAX_GROUP = 1000, 200

# A model's digits are its name: gpt-4 and gpt-5 are not two rounds of one thing.
_MODEL = (
    r"(?P<model>(?:gpt|claude|gemini|gemma|llama|mistral|mixtral|ministral|qwen|grok|phi|deepseek"
    r"|nova|titan|command-[ar]|voyage|whisper|dall-e|tts|text-embedding|o[134](?!\d))"
    r"(?:_?\d[a-z]?)?(?:[.:@-](?:[a-z]+\d?|[a-z]?\d{1,4}[a-z]{0,2}|20\d{6})(?![a-z0-9]))*)"
)
_IDS = (
    r"[0-9a-f]{8}(?:[-_][0-9a-f]{4}){3}[-_][0-9a-f]{12}",
    r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:\d\d)?)?",
    r"\d{1,3}(?:\.\d{1,3}){3}",
    r"0x[0-9a-f]+|[0-9a-f]{8,}|(?<!\d\.)(?=[a-f]*\d)[0-9a-f]{4,}(?!\.\d)",
    # Base 62, as in call_Xy3kP9qLm2Zt. Digits in two places tell it from a word like Llama3Chat.
    r"(?=[a-z0-9]{8})[a-z]*\d+[a-z]+\d[a-z0-9]*",
    # So does a change of case that no CamelCase has, where chance gave it few digits.
    r"(?<=[_-])(?=[a-z0-9]{12})(?-i:(?=[A-Za-z]*\d|(?:[a-z]*[A-Z]){3}))"
    r"(?-i:(?!(?:[A-Z]{0,5}[a-z]{2,}+\d?)++[A-Z]{0,4}(?![A-Za-z0-9])))[a-z0-9]+",
    r"[a-z]{1,12}\d{4,}",
)
# A version stays, and so does a small setting such as top_k=5.
_COUNTER = r"(?<!\d\.)(?!(?<==)\d(?!\d))\d+(?!\.\d)"
_COUNTED = (
    r"(?P<word>(?:id|step|turn|round|iter|iteration|attempt|retry|worker|task|chunk|page)=?)\d+"
)
_IN_NAME = re.compile(
    rf"(?<![a-z0-9])(?:{_MODEL}|{_COUNTED}|{'|'.join(_IDS)}|{_COUNTER})(?![a-z0-9])", re.IGNORECASE
)
_IN_MESSAGE = re.compile(
    rf"(?<![a-z0-9])(?:(?:{_MODEL}|[\w.+-]{{1,64}}@[a-z0-9-]+(?:\.[a-z0-9-]+)+|{'|'.join(_IDS)}"
    rf"|(?<=[_#-])(?=[a-z]*\d)[a-z0-9]{{5,}}|{_COUNTED})(?![a-z0-9])|\d+(?:[.,:]\d+)*)",
    re.IGNORECASE,
)


def _placeholder(match: re.Match[str]) -> str:
    return match["model"] or (match["word"] or "") + PLACEHOLDER


@lru_cache(maxsize=4096)
def general_name(name: str) -> str:
    """Replace a name's numbers and ids: `Step 3` becomes `Step {n}`."""
    return _IN_NAME.sub(_placeholder, name)


def error_group(message: str) -> str:
    """Replace a message's numbers and ids: `failed after 30.5s` becomes `failed after {n}s`."""
    return _IN_MESSAGE.sub(_placeholder, message[:_MAX_MESSAGE])[:_MAX_GROUP]
