"""Which log records are kept, besides GenAI events: those that tell of a model call, and the
prompts and tool calls of the same session. Only keys and names are looked at here."""

import re
from functools import lru_cache
from typing import Any

from otel_koji.spans.record import Attributes

# The values of `koji.log` on these records.
CALL = "call"  # it has token counts
REQUEST = "request"  # it tells of a request to a model, or of its failure, and has no counts
TOOL = "tool"
PROMPT = "prompt"

SESSION_KEYS = (
    *("session.id", "gen_ai.conversation.id", "conversation.id", "session_id", "conversation_id"),
    *("thread_id", "sessionId", "conversationId"),
)
PROMPT_KEYS = ("prompt.id", "prompt_id", "turn.id", "turn_id", "promptId", "turnId")
TOOL_KEYS = ("gen_ai.tool.name", "tool.name", "tool_name", "function_name")

_MAX_KEY, _MAX_DEPTH, _MAX_SEARCHED = 200, 3, 2**20
_SIDE = "input|prompt|output|completion"
_PLAIN_COUNT = re.compile(
    rf"(?:{_SIDE})[._]?(?:tokens|token[._]?count)|(?:tokens|token[._]?(?:count|usage))[._]?(?:{_SIDE})",
    re.IGNORECASE,
)
_ANY_COUNT = re.compile(
    rf"tokens|token[._]?count|usage[._](?:{_SIDE})|(?:{_SIDE})_token$|prompt_eval_count",
    re.IGNORECASE,
)
_NO_COUNT = re.compile("max|limit|remaining|budget|window|threshold", re.IGNORECASE)
_MODEL = re.compile(r"model(?:[._]?(?:name|id|version))?$", re.IGNORECASE)
_COUNT_IN_TEXT = re.compile(rf"""(?:{_SIDE})_?[tT]oken(?:s|_?[cC]ount)["']: ?\d""")
_KINDS_BY_NAME = {
    "user_prompt": PROMPT,
    "tool_result": TOOL,
    "tool_call": TOOL,
    "api_request": REQUEST,
    "api_error": REQUEST,
}


def kind_of(name: str, fields: Attributes, has_trace: bool) -> str | None:
    """Return the kind of a log record that is kept, or None for any other."""
    signs: set[str] = set()
    _collect_signs(fields, "", 0, signs)
    if "plain count" in signs or {"count", "model"} <= signs:
        return CALL
    kind = _KINDS_BY_NAME.get(name.rpartition(".")[2])
    if kind is None or fields.keys().isdisjoint((*SESSION_KEYS, *PROMPT_KEYS)):
        return None
    if kind == REQUEST:  # in a trace, a span says more of the request
        return kind if "model" in signs and not has_trace else None
    return None if kind == TOOL and fields.keys().isdisjoint(TOOL_KEYS) else kind


def _collect_signs(fields: Attributes, prefix: str, depth: int, signs: set[str]) -> None:
    for key, value in fields.items():
        if len(key := prefix + key) > _MAX_KEY:
            continue
        if type(value) is dict:
            if depth < _MAX_DEPTH:
                _collect_signs(value, f"{key}.", depth + 1, signs)
        elif (sign := _sign_of(key)) == "model" or (sign and _is_number(value)):
            signs.add(sign)
        elif type(value) is str and value[:1] == "{" and "usage" in key.lower():
            signs.update(["plain count"] if _COUNT_IN_TEXT.search(value, 0, _MAX_SEARCHED) else [])


@lru_cache(maxsize=4096)
def _sign_of(key: str) -> str | None:
    if _MODEL.search(key):
        return "model"
    if _NO_COUNT.search(key):
        return None
    return (
        "plain count" if _PLAIN_COUNT.search(key) else "count" if _ANY_COUNT.search(key) else None
    )


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) or (type(value) is str and value.isdecimal())
