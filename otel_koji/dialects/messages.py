"""Read chat messages, in their many JSON shapes, as a role and readable text."""

import hashlib
import re
from typing import Any

from otel_koji.dialects.facts import Message
from otel_koji.dialects.units import parse_structure
from otel_koji.spans.record import Attributes
from otel_koji.spans.values import json_text, parse_json

_ROLES = {"human": "user", "ai": "assistant", "model": "assistant", "AIMessageChunk": "assistant"}
_ROLES |= {"HumanMessage": "user", "AIMessage": "assistant", "SystemMessage": "system"}
_ROLES |= {"ToolMessage": "tool", "system": "system", "tool": "tool"}
_TUPLE_ROLES = ("user", "human", "assistant", "ai", "system")
# Where a request or a reply keeps its messages, and where a list's item keeps its own.
_LISTS = ("messages", "contents", "replies", "choices", "candidates", "generations", "output")
_HOLDERS = ("message", "kwargs", "delta", "data")
_BODIES = ("parts", "content", "tool_calls", "function_call")
_TOOL_CALLS = ("function", "function_call", "functionCall", "toolUse", "toolRequest", "tool_call")
_TOOL_RESULTS = (
    "function_response",
    "functionResponse",
    "toolResult",
    "toolResponse",
    "tool_call_result",
)
_REASONING_TYPES = ("reasoning", "thinking", "redacted_thinking", "text_reasoning")
_MEDIA_TYPES = frozenset(
    {"blob", "uri", "file", "image", "image_url", "input_image", "input_audio", "input_file"}
    | {"audio", "video", "document", "media", "inline_data", "inlineData", "file_data", "fileData"}
)
_MIME = re.compile(r'\b(?:image|audio|video|application|text)/[\w.+-]{1,60}(?=[";,])')
_URL = re.compile(r'"((?:https?|s3|gs|file)://[^"\s]{1,300})"')
_BLOB = re.compile(
    r"data:([\w.+/-]{1,80});base64,([A-Za-z0-9+/=_-]{16,})"
    r"|(?<![A-Za-z0-9+/_-])([A-Za-z0-9+/_-]{512,}={0,2})"
)
_WINDOW = 256  # half of the shortest run in `_BLOB`
_BASE64_WINDOW = re.compile(rf"[A-Za-z0-9+/_-]{{{_WINDOW}}}")
_MAX_DEPTH = 6


def as_text(attributes: Attributes, *keys: str) -> str | None:
    """Return the first value under one of `keys` as text. A structured value becomes JSON."""
    for key in keys:
        if (value := attributes.get(key)) is not None:
            return _spelled(value)
    return None


def unquoted(attributes: Attributes, *keys: str) -> str | None:
    """Like `as_text`, for producers that write even a string as JSON, or as {"text": ...}."""
    written = as_text(attributes, *keys)
    value = parse_json(written) if written and written.startswith(('"', '{"text"')) else None
    if isinstance(value, dict) and not any(item for key, item in value.items() if key != "text"):
        value = value["text"]
    return value if isinstance(value, str) else written


def from_json(value: Any, role: str = "user") -> list[Message]:
    """Read a list of messages, one message, or a request or a reply that holds them."""
    return _messages(parse_structure(value), role, 0)


def answer_in(value: Any) -> list[Message]:
    """Like `from_json`, but return only the answer if the output is a whole conversation."""
    found = [m for m in from_json(value, "assistant") if m.text or m.reasoning]
    return found if all(message.role == "assistant" for message in found) else found[-1:]


def instructions(value: Any) -> list[Message]:
    if not value:
        return []
    parsed = parse_json(value)
    body = parsed if isinstance(parsed, dict | list) else value
    return [_message(body if isinstance(body, dict) else {"content": body}, "system")]


def from_event(fields: Attributes, role: str) -> Message:
    """Read the messages of a GenAI event, whose values may be structures, JSON or plain text."""
    body = fields.get("message", fields.get("content"))
    parsed = parse_json(body)
    if isinstance(parsed, dict) and not parsed.keys().isdisjoint(("role", *_BODIES)):
        return _message(parsed, role)
    is_blocks = isinstance(parsed, list) and all(isinstance(item, dict) for item in parsed)
    tool_calls = parse_json(fields.get("tool_calls"))
    return _message({"content": parsed if is_blocks else body, "tool_calls": tool_calls}, role)


def from_flat(attributes: Attributes, prefix: str, role: str) -> list[Message]:
    """Read messages flattened to `<prefix>.<index>.<field>` attributes."""
    fields_by_index: dict[int, dict[str, Any]] = {}
    prefix += "."
    for key in [key for key in attributes if key.startswith(prefix)]:
        index, _, field = key[len(prefix) :].partition(".")
        if index.isdecimal() and len(index) < 10:
            fields = fields_by_index.setdefault(int(index), {})
            fields[field.removeprefix("message.")] = attributes[key]
    return [_flat_message(fields, role) for _, fields in sorted(fields_by_index.items())]


def without_blobs(text: str) -> str:
    """Replace each stretch of base64 by its size and a digest, which tells two of them apart."""
    # Any stretch of base64 that is long enough to replace covers a whole window.
    for start in range(0, len(text) - _WINDOW + 1, _WINDOW):
        if _BASE64_WINDOW.match(text, start):
            return _BLOB.sub(_described, text)
    return _BLOB.sub(_described, text) if ";base64," in text else text


def _described(match: re.Match[str]) -> str:
    data = match[2] or match[3]
    if not match[1] and len(set(data[:512])) < 20:
        return data  # a long word or a rule, not encoded bytes
    return _description(match[1] or "binary", len(data) * 3 // 4, data)


def _description(kind: str, size: int, data: str) -> str:
    amount = f"{size} B" if size < 1000 else f"{size / 1000:,.0f} kB"
    return f"[{kind}, {amount}, {hashlib.sha256(data.encode()).hexdigest()[:8]}]"


def _flat_message(fields: dict[str, Any], role: str) -> Message:
    plain = fields.get("content")
    if len(fields) == 2 and "role" in fields and type(plain) is str and plain[:1] not in "[<":
        role = str(fields["role"])
        if role != "thinking":
            return Message(_ROLES.get(role, role), without_blobs(plain))
    said: list[str] = []
    thought: list[str] = []
    for field in sorted(fields, key=lambda name: ("_call" in name, len(name), name)):
        value = fields[field]
        if field == "content" or field.endswith((".text", "message_content.content")):
            is_thought = fields.get(field.rpartition(".")[0] + ".type") in _REASONING_TYPES
            if type(value) is str and value.startswith('[{"type"') and (parts := parse_json(value)):
                inner = _message({"content": parts}, role)
                thought.append(inner.reasoning)
                value = inner.text
            (thought if is_thought else said).append(_spelled(value))
        elif field in ("reasoning", "reasoning_content"):
            thought.append(_spelled(value))
        elif field.endswith(".url"):
            said.append(_media({"url": value}, field.split(".")[-2]))
        elif "_call" in field and field.endswith(".name"):
            arguments = fields.get(field.removesuffix("name") + "arguments", "")
            said.append(f"{value}({_spelled(arguments)})")
    if len(said) > 1 and "content" in fields and said[0] == "".join(said[1:]):
        said = said[:1]  # the text was given whole, and again in parts
    return _joined(str(fields.get("role") or role), said, thought)


def _joined(role: str, said: list[str], thought: list[str]) -> Message:
    text, reasoning = ("\n".join(filter(None, pieces)) for pieces in (said, thought))
    if text.startswith("<think>") and "</think>" in text:  # open models reason in the answer
        reasoning, _, text = text.removeprefix("<think>").partition("</think>")
        reasoning, text = reasoning.strip(), text.strip()
    if role == "thinking":
        role, text, reasoning = "assistant", "", text
    return Message(_ROLES.get(role, role), without_blobs(text), without_blobs(reasoning))


def _messages(value: Any, role: str, depth: int) -> list[Message]:
    if depth > _MAX_DEPTH:
        return []
    if isinstance(value, list):
        return [m for item in value for m in _item_messages(item, role, depth + 1)]
    if not isinstance(value, dict):
        return []
    if isinstance(value.get("role"), str):
        return [_message(value, role)]
    for key in (*_LISTS, "message", "new_message", "content"):
        inner = value.get(key)
        if isinstance(inner, list if key in _LISTS else ()) or _holds_a_message(inner):
            system = value.get("system") if key == "messages" else None
            return instructions(system) + _messages(inner, role, depth + 1)
    return []


def _holds_a_message(value: Any) -> bool:
    return isinstance(value, dict) and not value.keys().isdisjoint(("role", "parts", "message"))


def _item_messages(item: Any, role: str, depth: int) -> list[Message]:
    if isinstance(item, list) and len(item) == 2 and item[0] in _TUPLE_ROLES:
        return [_message({"content": item[1]}, item[0])]  # LangChain's (role, text)
    if not isinstance(item, dict):
        return _messages(item, role, depth)
    stated = item["id"][-1] if isinstance(item.get("id"), list) and item["id"] else item.get("type")
    role = _ROLES.get(stated, role) if isinstance(stated, str) else role
    for key in (*_HOLDERS, "content"):
        inner = item.get(key)
        is_holder = isinstance(inner, dict) and (key != "content" or _holds_a_message(inner))
        if is_holder and "role" not in item and depth <= _MAX_DEPTH:
            return _item_messages(inner, role, depth + 1)
    if item.get("type") in (*_REASONING_TYPES, "function_call", "function_call_output"):
        return [_message({"content": [item]}, role)]  # an item of OpenAI's Responses API
    is_message = not item.keys().isdisjoint(("role", "content", "parts"))
    return [_message(item, role)] if is_message else []


def _message(message: dict[str, Any], role: str) -> Message:
    said: list[str] = []
    thought = [as_text(message, "reasoning_content", "reasoning") or ""]
    for key in _BODIES:
        body = message.get(key) or []
        for part in body if isinstance(body, list) else [body]:
            reasoning = _reasoning(part) if isinstance(part, dict) else None
            (said if reasoning is None else thought).append(reasoning or _part_text(part))
    return _joined(str(message.get("role") or role), said, thought)


def _reasoning(part: dict[str, Any]) -> str | None:
    """Return the reasoning in a part of a message, or None if the part is something else."""
    held = part.get("reasoningContent") or part.get("reasoning")
    if not held and part.get("type") not in _REASONING_TYPES and part.get("thought") is not True:
        return None
    inner: Any = held or part
    for _ in range(_MAX_DEPTH):
        if isinstance(inner, list):
            return "\n".join(map(_part_text, inner)) or "[hidden]"
        if not isinstance(inner, dict):
            break
        keys = ("text", "content", "thinking", "summary", "reasoningText", "reasoning_text")
        inner = next((inner[key] for key in keys if inner.get(key)), None)
    return inner if isinstance(inner, str) else "[hidden]"


def _part_text(part: Any, depth: int = 0) -> str:
    if isinstance(part, list) and depth < _MAX_DEPTH:
        return "\n".join(_part_text(item, depth + 1) for item in part)
    if not isinstance(part, dict) or depth >= _MAX_DEPTH:
        return _spelled(part)
    kind = part.get("type") if isinstance(part.get("type"), str) else None
    if medium := next((name for name in (kind, *part) if name in _MEDIA_TYPES), None):
        return _media(part, medium)
    for key in ("text", "content", "refusal"):
        if isinstance(part.get(key), str):
            return str(part[key])
    call = next((part[key] for key in _TOOL_CALLS if isinstance(part.get(key), dict)), part)
    name = call.get("name") or call.get("toolName") or call.get("tool_name")
    arguments = as_text(call, "arguments", "input", "args")
    if name and arguments is not None:
        return f"{name}({arguments})"
    result = next((part[key] for key in _TOOL_RESULTS if isinstance(part.get(key), dict)), part)
    if result is not part or (kind and ("result" in kind or "response" in kind or "out" in kind)):
        for key in ("response", "result", "output", "content"):
            if result.get(key) is not None:
                return _part_text(result[key], depth + 1)
    return "" if "cachePoint" in part else _spelled(part)


def _media(part: dict[str, Any], medium: str) -> str:
    written = json_text(part)
    mime = _MIME.search(written)
    kind = mime[0] if mime else str(part.get("modality") or medium).removesuffix("_url")
    if url := _URL.search(written):
        return f"[{kind}: {url[1]}]"
    data = max(re.split('[",]', written), key=len)
    return _description(kind, len(data) * 3 // 4, data)


def _spelled(value: Any) -> str:
    return value if isinstance(value, str) else json_text(value)
