"""Chat messages in their many JSON shapes, as a role and readable text."""

from typing import Any

from otel_koji.dialects.facts import Message
from otel_koji.spans.record import Attributes
from otel_koji.spans.values import dump_json, json_safe, parse_json


def as_text(attributes: Attributes, *keys: str) -> str | None:
    """The first of `keys` that is set, as text; a structured value becomes JSON."""
    for key in keys:
        if (value := attributes.get(key)) is not None:
            return _spelled(value)
    return None


def from_json(value: Any, role: str = "user") -> list[Message]:
    """Read a list of messages, one message, or a request with `messages`."""
    parsed = parse_json(value)
    if isinstance(parsed, dict):
        parsed = parsed.get("messages", [parsed] if "role" in parsed else None)
    if not isinstance(parsed, list):
        return []
    return [
        Message(str(item.get("role") or role), _message_text(item))
        for item in parsed
        if isinstance(item, dict) and not item.keys().isdisjoint(("role", "content", "parts"))
    ]


def from_flat(attributes: Attributes, prefix: str, role: str) -> list[Message]:
    """Read messages flattened to `<prefix>.<index>.<field>` attributes."""
    fields_by_index: dict[int, dict[str, Any]] = {}
    for key, value in attributes.items():
        if key.startswith(prefix + "."):
            index, _, field = key[len(prefix) + 1 :].partition(".")
            if index.isdecimal() and len(index) < 10:
                fields_by_index.setdefault(int(index), {})[field.removeprefix("message.")] = value
    return [
        Message(str(fields.get("role") or role), _flat_text(fields))
        for _, fields in sorted(fields_by_index.items())
    ]


def _flat_text(fields: dict[str, Any]) -> str:
    pieces = []
    for field in sorted(fields, key=lambda name: ("tool_call" in name, len(name), name)):
        if field == "content" or field.endswith((".text", "message_content.content")):
            pieces.append(_spelled(fields[field]))
        elif "tool_call" in field and field.endswith(".name"):
            arguments = fields.get(field.removesuffix("name") + "arguments", "")
            pieces.append(f"{fields[field]}({_spelled(arguments)})")
    return "\n".join(pieces)


def _message_text(message: dict[str, Any]) -> str:
    body = message.get("parts") or message.get("content") or []
    tool_calls = message.get("tool_calls")
    parts = [
        *(body if isinstance(body, list) else [body]),
        *(tool_calls if isinstance(tool_calls, list) else []),
    ]
    return "\n".join(map(_part_text, parts))


def _part_text(part: Any) -> str:
    if isinstance(part, dict):
        for key in ("text", "content"):
            if isinstance(part.get(key), str):
                return str(part[key])
        call = part["function"] if isinstance(part.get("function"), dict) else part
        name = call.get("name") or call.get("toolName")
        arguments = as_text(call, "arguments", "input", "args")
        if name and arguments is not None:
            return f"{name}({arguments})"
    return _spelled(part)


def _spelled(value: Any) -> str:
    return value if isinstance(value, str) else dump_json(json_safe(value)).decode()
