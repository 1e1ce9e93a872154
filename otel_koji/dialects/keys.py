"""Guess what an attribute holds from the words of its key, for producers that are not known."""

import re

from otel_koji.dialects import units

MODEL = "model"
PROVIDER = "provider"
USAGE = "usage"  # a whole usage object
REPLY = "reply"  # may be the provider's raw reply
RESPONSE_ID = "response_id"
FINISH_REASON = "finish_reason"
COST = "cost"
IS_STREAM = "is_stream"
CHARACTERS = "characters"
AUDIO_SECONDS = "audio_seconds"
SPAN_KIND = "span_kind"
ENTITY_KIND = "entity_kind"  # the kind of what the span is part of
PARAMETERS = "parameters"  # the request's parameters, as JSON
REGION = "region"
BASE_URL = "base_url"
STEP = "step"
STATUS = "status"
TOOL = "tool"
TOOL_CALL_ID = "tool_call_id"

# Each pattern matches the end of a key whose words are joined by "_". The first match decides.
_ENDINGS = {
    MODEL: "model(_(name|id|version|slug))?|engine|deployment(_name)?|llm(_name)?",
    PROVIDER: "(provider|vendor)(_name)?",
    RESPONSE_ID: "(?<!previous_)(response|completion|response_raw)_id",
    FINISH_REASON: "(finish|stop)_reasons?",
    COST: "cost_usd|total_cost",
    IS_STREAM: "stream(ing|ed)?",
    CHARACTERS: "characters?(_count)?",
    AUDIO_SECONDS: "audio_(duration_)?(seconds|secs|s)",
    STATUS: "(agent|node|step|task|tool|workflow|turn|execution|celery)_(status|state)"
    "|^error_type|^success|is_error",
    SPAN_KIND: "(?<!http_)span_(type|kind)|observation_type",
    ENTITY_KIND: "entity_type",
    PARAMETERS: "(request|invocation|model)_param(eter)?s",
    REGION: "inference_geo",
    BASE_URL: "api_base|base_url",
    TOOL: "tool_name",
    TOOL_CALL_ID: "^call_id|tool_(call|use)_id",
    STEP: "(?<!k8s_)(step|node|task|stage|activity)(_(name|title|id))?|^operation_name",
    REPLY: "(outputs?|response|result|reply|completion|body|payload)(_(value|data|json|raw))?"
    "|^metadata",
}
_PATTERNS = {name: re.compile(f"(?:^|_)(?:{ending})$") for name, ending in _ENDINGS.items()}
_TOKEN_WORDS = frozenset({"token", "tokens", "tok", "toks"})
# A lone "token" is more often a credential or a coin than a count.
_COUNT_WORDS = frozenset({"tokens", "toks", "count", "counts", "usage", "num"})
_PLAIN_SIDES = frozenset({"input", "prompt", "output", "completion"})
# With one of these anywhere in its key, a number is a bound or a guess, and not what was used.
_LIMIT_WORDS = frozenset(
    {"max", "limit", "limits", "ratelimit", "remaining", "budget", "estimate", "estimated"}
)
# With one of these, a number is the size of a text, unless the key also says input or output.
_TEXT_WORDS = frozenset({"chunk", "chunks", "document", "documents"})
_OLLAMA = {"prompt_eval_count": units.INPUT, "eval_count": units.OUTPUT}
_SEPARATOR = re.compile("[.:]")


def meaning_of(key: str) -> str | None:
    last = units.words_of(_SEPARATOR.split(key.removesuffix(".raw"))[-1])
    if "usage" in last or last[-2:] == ["token", "counts"]:
        return USAGE
    joined = "_".join(units.words_of(key))
    return next((name for name, pattern in _PATTERNS.items() if pattern.search(joined)), None)


def unit_of(key: str) -> str | None:
    """Return the unit that a key counts, such as input tokens for acme.tokens.input.

    The longest ending of the key that is understood decides.
    """
    if unit := _OLLAMA.get(key.rpartition(".")[2]):
        return unit
    words = units.words_of(key)
    if _TOKEN_WORDS.isdisjoint(words):
        # A key such as acme.usage.input. Processors and disks have usage too, so it must say input
        # or output.
        unit = units.unit_of(key.partition("usage")[2])
        return None if unit in (units.UNKNOWN, units.TOTAL) or "token" not in (unit or "") else unit
    parts = _SEPARATOR.split(key)
    is_of_a_text = not _TEXT_WORDS.isdisjoint(words) and _PLAIN_SIDES.isdisjoint(words)
    if is_of_a_text or _LIMIT_WORDS.intersection(words):
        return None
    for start in range(len(parts)):
        unit = units.unit_of(".".join(parts[start:]))
        if unit is None and start < len(parts) - 1 and says_tokens(".".join(parts[start + 1 :])):
            continue  # only the namespace had a word to ignore, as in acme.cost.input_tokens
        if unit != units.UNKNOWN:
            return unit
    # As in acme_llm_input_tokens, whose namespace ends without a dot.
    tails = ("_".join(words[start:]) for start in range(1, len(words) - 1))
    known = (unit for tail in tails if (unit := units.unit_of(tail)) != units.UNKNOWN)
    unit = next(known, None)
    return unit if unit and unit != units.TOTAL else units.UNKNOWN


def says_tokens(key: str) -> bool:
    """Whether a key says that it counts tokens."""
    words = units.words_of(key)
    return not _TOKEN_WORDS.isdisjoint(words) and not _COUNT_WORDS.isdisjoint(words)


def says_model_tokens(key: str) -> bool:
    """Whether a key can hardly count anything but a model's input or output."""
    return says_tokens(key) and not _PLAIN_SIDES.isdisjoint(units.words_of(key))
