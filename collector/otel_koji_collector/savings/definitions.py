"""The tool definitions that a call sent, from wherever its producer recorded them."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

from otel_koji.dialects.units import parse_structure
from otel_koji.spans.record import Attributes, Span
from otel_koji.spans.values import json_text

_NUMBERED = re.compile(
    r"(?:llm\.tools|(?:llm|gen_ai)\.request\.(?:functions|tools)|gen_ai\.tool)\.(\d{1,5})\.(.+)"
)
_LIST = re.compile(r"(?:.*\.)?(?:tools|available_tools|tool\.definitions|tool_definitions)")
# Attributes that may hold the whole request, or its parameters.
_REQUEST = re.compile(r"(?i).*(?:inputs?|request|parameters|input\.value)")
_HOLDS_TOOLS = re.compile(r"""["'](?:tools|functions)["']: ?\[""")
_WRAPPERS = ("function", "toolSpec", "data", "custom")
_HOLDERS = ("tools", "functions", "function_declarations", "functionDeclarations")
_SECTIONS = ("config", "toolConfig", "kwargs", "request_data")
_MAX_DEPTH = 6

Definition = tuple[str, str]  # the tool's name, and its definition as JSON


class Definitions:
    """Remembers what it parsed, since every call of an agent sends the same definitions."""

    def __init__(self) -> None:
        self._parsed = lru_cache(maxsize=512)(lambda text: tuple(_tools(text, 0)))

    def of(self, spans: Sequence[Span]) -> list[Definition]:
        """Return them in the order in which they were sent."""
        for span in spans:
            for attributes in (span.attributes, *(event.attributes for event in span.events)):
                if found := self._in(attributes):
                    return found
        return []

    def _in(self, attributes: Attributes) -> list[Definition]:
        numbered: dict[int, dict[str, Any]] = {}
        whole = []
        for key in filter(_may_hold_tools, attributes):
            if match := _NUMBERED.fullmatch(key):
                field = match[2].rpartition(".")[2]
                numbered.setdefault(int(match[1]), {})[field] = attributes[key]
            else:
                whole.append(key)
        found: list[Definition] = []
        for _, fields in sorted(numbered.items()):
            schema = fields.pop("json_schema", None)
            parameters = {k: parse_structure(v) or v for k, v in fields.items()}
            named = self._parsed(schema) if type(schema) is str and not fields else ()
            found += named or _tools(parameters | ({"parameters": schema} if schema else {}), 0)
        for key in sorted(whole, key=lambda key: not _LIST.fullmatch(key)):
            if found:
                break
            value = attributes[key]
            if _LIST.fullmatch(key):
                for item in value if type(value) is list else [value]:
                    found += self._parsed(item) if type(item) is str else _tools(item, 0)
            elif type(value) is str and _HOLDS_TOOLS.search(value):
                found += _tools(value, 0)
        return found


@lru_cache(maxsize=4096)
def _may_hold_tools(key: str) -> bool:
    return len(key) < 200 and any(form.fullmatch(key) for form in (_NUMBERED, _LIST, _REQUEST))


def _tools(value: Any, depth: int) -> Iterator[Definition]:
    if type(value) is str:
        value = parse_structure(value)
    if depth > _MAX_DEPTH:
        return
    if isinstance(value, list):
        for item in value:
            yield from _tools(item, depth + 1)
    elif isinstance(value, dict):
        if holder := next((key for key in (*_HOLDERS, *_SECTIONS) if value.get(key)), None):
            yield from _tools(value[holder], depth + 1)
            return
        inner = next((value[key] for key in _WRAPPERS if isinstance(value.get(key), dict)), value)
        # A name alone is a list of tools, and says nothing of their size.
        if type(name := inner.get("name")) is str and inner.keys() - {"name", "type"}:
            yield name[:200], json_text(value)
