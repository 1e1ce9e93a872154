"""Give each stretch of a prompt's messages its source."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from otel_koji.dialects.facts import Message
from otel_koji_collector.savings.model import SourceKind
from otel_koji_collector.savings.suppliers import Supplier
from otel_koji_collector.savings.texts import Text, Texts

_KINDS: dict[str, SourceKind] = {
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("assistant", "tool-call", "tool_call"), "assistant"),
    **dict.fromkeys(("tool", "function", "tool-response", "tool_result"), "tool_result"),
}
# How the text readers write a tool call, and a picture, a sound or a file.
_TOOL_CALL = re.compile(r"^([A-Za-z_][\w.:-]{0,127})\((?=[{\[)])", re.MULTILINE)
_MEDIA = re.compile(r"\[[\w./+-]{1,80}(?:, [\d,]+ k?B, [0-9a-f]{8}|: \w+://[^\s\]]{1,300})\]")
_PROBE = 48  # characters from each end of a passage, by which it is found in a prompt


class Piece(NamedTuple):
    kind: SourceKind
    name: str | None
    text: Text


class _Stretch(NamedTuple):
    start: int
    end: int
    kind: SourceKind
    name: str | None
    supplier: Supplier | None = None


def tool_calls_in(text: str) -> list[str]:
    return _TOOL_CALL.findall(text)


class MessageReader:
    """Reads the prompts of one run. A message that an earlier prompt had is not read again."""

    def __init__(self, texts: Texts) -> None:
        self._texts = texts
        self._known: dict[tuple[str, str, str | None], list[Piece]] = {}
        self._calls: dict[str, list[str]] = {}
        self.called: set[str] = set()

    def read(self, messages: Sequence[Message], suppliers: list[Supplier]) -> list[Piece]:
        pieces: list[Piece] = []
        awaited: list[str] = []  # the tools that were called and whose results are yet to come
        is_opening = True
        for at, message in enumerate(messages):
            kind, text = _KINDS.get(message.role.lower(), "user"), message.text
            if kind == "assistant":
                if (calls := self._calls.get(text)) is None:
                    calls = self._calls[text] = tool_calls_in(text)
                    self.called.update(calls)
                follows_answer = at > 0 and messages[at - 1].role == message.role
                awaited = [*awaited, *calls] if follows_answer else [*calls]
                text = message.reasoning + text
            name = None
            if kind == "tool_result":
                name = awaited.pop(0) if awaited else None
            elif kind == "user" and awaited:
                # Anthropic, Google and Bedrock send all of a turn's results as one user message.
                kind, name, awaited = "tool_result", joined_names(awaited), []
            is_opening = is_opening and kind in ("system", "user")
            found = self._known.get((kind, text, name))
            if found is None:
                found = self._known[kind, text, name] = [
                    Piece(its_kind, its_name, self._texts.of(text[a:b], is_opening=is_opening))
                    for a, b, its_kind, its_name, _ in _divide(text, kind, name, suppliers)
                ]
            pieces += found
        return pieces


def joined_names(names: Sequence[str]) -> str | None:
    """Name a result that several tools share, where nothing shows which gave how much."""
    return " + ".join(sorted(set(names))[:5]) or None


def _divide(
    text: str, kind: SourceKind, name: str | None, suppliers: list[Supplier]
) -> list[_Stretch]:
    found: list[_Stretch] = []
    if kind == "tool_result":
        same = [each.name for each in suppliers if each.output == text]
        if same:
            name = name if name in same else same[-1]
        elif name is None or " + " in name:
            found = _supplied(text, suppliers)
            names = {stretch.name for stretch in found}
            if len(names) == 1 and sum(s.end - s.start for s in found) > len(text) / 2:
                name, found = names.pop(), []
            elif name is None and not found:
                name = joined_names([each.name for each in suppliers[-1:]])
    elif kind == "system":
        found = _supplied(text, [each for each in suppliers if each.kind == "retrieved"])
    elif kind == "user" or "Observation:" in text:  # ReAct agents add results to their answers
        found = _supplied(text, suppliers)
    if "[" in text and kind != "assistant":
        found += (_Stretch(*match.span(), "media", None) for match in _MEDIA.finditer(text))
    stretches: list[_Stretch] = []
    position = 0
    for stretch in sorted(found, key=lambda stretch: (stretch.start, -stretch.end)):
        if stretch.start < position:
            continue
        last = stretches[-1] if stretches else None
        # What stands between two pieces of one result, such as JSON's keys, is that result's too.
        if last and last[2:] == stretch[2:] and stretch.start - position < 4 * _PROBE:
            stretches[-1] = last._replace(end=stretch.end)
        elif text[position : stretch.start].strip():
            stretches += _Stretch(position, stretch.start, kind, name), stretch
        else:
            stretches.append(stretch._replace(start=position))
        position = stretch.end
    if position < len(text) or not stretches:
        stretches.append(_Stretch(position, len(text), kind, name))
    return stretches


def _supplied(text: str, suppliers: list[Supplier]) -> list[_Stretch]:
    """Find the results of tools and retrievers that were pasted into a message."""
    found = []
    for supplier in reversed(suppliers):
        for passage in supplier.passages:
            start = text.find(passage[:_PROBE])
            if start < 0:
                continue
            if not text.startswith(passage, start) and (exact := text.find(passage, start)) >= 0:
                start = exact
            # Escapes and white space may have changed its length a little.
            earliest = start + max(len(passage) * 4 // 5 - _PROBE, 0)
            end = start + len(passage)
            if not text.startswith(passage, start):
                end = text.find(passage[-_PROBE:], earliest, start + len(passage) * 5 // 4)
                if end < 0:
                    continue
                end += len(passage[-_PROBE:])
            found.append(_Stretch(start, end, supplier.kind, supplier.name, supplier))
            if passage == supplier.output.strip():
                break
    return found
