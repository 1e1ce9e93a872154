"""The spot where two prompts begin to differ, quoted with personal data masked."""

import re
from collections.abc import Sequence

from msgspec import Struct

from otel_koji.enrich.pii.detector import Detector
from otel_koji_collector.savings.model import Part, Turn
from otel_koji_collector.savings.overlaps import common_parts

_CONTEXT, _CHANGED = 40, 48  # characters that are quoted before the spot, and from it on
_LONGEST_WORD = 40
_KEPT_BEYOND = 500  # half of a personal value, at the end of a cut text, would not be recognized
SYSTEM_PROMPT, TIMESTAMP = "the system prompt", "a timestamp"
TOOL_ORDER, TOOL_CHOICE = "the order of the tools", "the choice of tools"
_NAMES = {
    "system": SYSTEM_PROMPT,
    "user": "a user message",
    "assistant": "an earlier answer",
    "tool_definitions": "the tool definitions",
    "tool_result": "a tool's result",
    "retrieved": "the retrieved text",
    "media": "a picture or a file",
}
_TIME = re.compile(r"\d{4}-\d\d-\d\d|\d\d?:\d\d|\b1\d{9}(?:\d{3})?\b")
_ID = re.compile(r"\b(?=[a-f-]*\d)[0-9a-f-]{8,}\b", re.IGNORECASE)
_MASK = re.compile(r"\[REDACTED:[^\]]*\]")
_SPACES = re.compile(r"\s+")


class Spot(Struct, frozen=True):
    """Where a prompt's prefix changed. Its texts are users' own, and must be shown as text."""

    where: str  # such as "the system prompt"
    what: str  # such as "a timestamp"
    at_token: int
    context: str = ""  # the text before the spot, which both prompts have
    before: str = ""  # how the earlier prompt goes on
    after: str = ""

    @property
    def phrase(self) -> str:
        return f"{self.what} in {self.where}" if self.what else self.where

    @property
    def quoted(self) -> str:
        if not (self.before or self.after):
            return ""
        if self.before == self.after:
            return f'"{self.context}{self.after}"'
        return f'"{self.context}{self.before}" became "{self.context}{self.after}"'


def spot_between(
    turn: Turn, other: Turn, detector: Detector, *, after_tools: bool = False
) -> Spot | None:
    """Return None if one prompt begins with the other, as far as their text shows."""
    tools = len(_tool_names(turn.parts)) * after_tools
    same = tools + common_parts(turn, other, tools, tools)
    if same >= min(len(turn.parts), len(other.parts)):
        return None
    new, old = turn.parts[same], other.parts[same]
    if new.text is None or old.text is None:
        return None
    at = sum(part.tokens for part in turn.parts[:same])
    if "tool_definitions" in (new.kind, old.kind) and new.name != old.name:
        return _tools_spot(turn, other, round(at), detector)
    where = _NAMES.get(new.kind, "the prompt")
    if same >= turn.opening:
        return Spot("the history", "an edited or removed message", round(at))
    texts = old.text.kept, new.text.kept
    if texts[0] is None or texts[1] is None or _may_be_cut(texts[0], texts[1], old, new):
        return Spot(where, "", round(at))
    differs = _common_length(texts[0], texts[1])
    at += new.tokens * min(differs / max(new.text.size, 1), 1)
    word = re.search(rf"\S{{0,{_LONGEST_WORD}}}\Z", texts[1][:differs][-_LONGEST_WORD:])
    start = differs - len(word[0]) if word else differs
    (_, before), (context, after) = (_quote(text or "", start, detector) for text in texts)
    changed = texts[1][start : differs + _LONGEST_WORD].split(maxsplit=1) or [""]
    what = TIMESTAMP if _TIME.search(changed[0]) else "an id" if _ID.search(changed[0]) else ""
    return Spot(where, what, round(at), context, before, after)


def _common_length(first: Sequence[str], second: Sequence[str]) -> int:
    pairs = enumerate(zip(first, second, strict=False))
    return next((at for at, (a, b) in pairs if a != b), min(len(first), len(second)))


def _may_be_cut(old_text: str, new_text: str, old: Part, new: Part) -> bool:
    """Return whether the texts differ only beyond, or close to, the end of what was kept."""
    same = _common_length(old_text, new_text)
    return any(
        part.text and len(text.encode()) < part.text.size and same > len(text) - _KEPT_BEYOND
        for text, part in ((old_text, old), (new_text, new))
    )


def masked_spot(turn: Turn, detector: Detector) -> Spot | None:
    """Return the first masked value of a prompt's opening, behind which a change may hide."""
    at = 0.0
    for part in turn.parts[: turn.opening]:
        text = part.text.kept if part.text else None
        if text and (mask := _MASK.search(text)):
            context, after = _quote(text, mask.start(), detector)
            at += part.tokens * mask.start() / len(text)
            where = _NAMES.get(part.kind, "the prompt")
            return Spot(where, "a masked value", round(at), context, after, after)
        at += part.tokens
    return None


def _tools_spot(turn: Turn, other: Turn, at: int, detector: Detector) -> Spot:
    old, new = (_tool_names(each.parts) for each in (other, turn))
    what = TOOL_ORDER if sorted(old) == sorted(new) else TOOL_CHOICE
    same = _common_length(old, new)
    before, after = (_quote(", ".join(names[same:]), 0, detector)[1] for names in (old, new))
    return Spot(what, "", at, "", before, after)


def _tool_names(parts: tuple[Part, ...]) -> list[str]:
    return [part.name or "" for part in parts if part.kind == "tool_definitions"]


def _quote(text: str, start: int, detector: Detector) -> tuple[str, str]:
    """Return the text before `start` and from it on.

    Personal data is looked for in the whole text, since an excerpt may hold only half of a value.
    """
    findings = detector.scan({text}, None).get(text, [])
    start = next((first for first, last, _ in findings if first < start < last), start)

    def excerpt(low: int, high: int) -> str:
        pieces = []
        for first, last, category in findings:
            if first < high and last > low:
                pieces += [text[low:first], f"[REDACTED:{category}]"]
                low = last
        return _SPACES.sub(" ", "".join(pieces) + text[low:high])

    low = max(start - _CONTEXT, text.rfind("\n", 0, max(start - 1, 0)) + 1)
    is_line_start = low == 0 or text[low - 1] == "\n"
    line_end = text.find("\n", start + 1, start + _CHANGED)
    high = start + _CHANGED if line_end < 0 else line_end
    goes_on = line_end < 0 and high < len(text)
    return "…" * (not is_line_start) + excerpt(low, start), excerpt(start, high) + "…" * goes_on
