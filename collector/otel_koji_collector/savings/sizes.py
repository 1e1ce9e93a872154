"""Divide a call's reported prompt tokens among its parts. The counts are the truth."""

from collections.abc import Sequence

from otel_koji_collector.savings.messages import Piece, joined_names
from otel_koji_collector.savings.model import RESULT_CAP, Part, Turn
from otel_koji_collector.savings.suppliers import Supplier
from otel_koji_collector.savings.texts import Text

# Anthropic adds instructions of its own, of up to this many tokens, to a request that has tools.
_TOOL_INSTRUCTIONS = 550
# No tokenizer gives fewer tokens than this share of the estimate, except for very repetitive text.
_LEAST = 0.4
# Where text is known to be missing, the rest may take only this much more than its estimate.
_ROUNDING = 1.1
_MOST_PARTS, _MOST_NAMES = 200, 50  # when parts are merged, the smaller tools lose their names
# Where no tool definitions were recorded, a part with this text stands in their place.
_UNSEEN_TOOLS = Text(key=0, size=0, most_tokens=0, is_masked=False, chunks=(0,), chunk_sizes=(0,))


def from_text(
    turn: Turn, pieces: Sequence[Piece], cut: set[Text], *, uses_tools: bool
) -> list[Part]:
    """Divide by the text. What the previous call had too keeps the size that it had there."""
    if turn.previous and (parts := _continued(turn, turn.previous, pieces, cut)):
        return parts
    has_definitions = any(piece.kind == "tool_definitions" for piece in pieces)
    is_whole = not (cut or turn.is_cut) and (has_definitions or not uses_tools)
    parts, surplus = _fitted(pieces, turn.prompt, is_whole=is_whole)
    is_cut = bool(cut) or turn.is_cut
    if surplus and (is_cut or has_definitions):
        at = next((n + 1 for n, piece in enumerate(pieces) if piece.text in cut), len(parts))
        parts.insert(at, Part("unknown", None, surplus))
    if not has_definitions:
        parts.insert(0, Part("unknown", None, 0 if is_cut else surplus, _UNSEEN_TOOLS))
    return parts


def from_counts(turn: Turn, previous: Turn, suppliers: Sequence[Supplier]) -> list[Part]:
    """Divide without text: the prompt grew by the last answer, and by the tools that ran since."""
    growth = turn.prompt - previous.prompt
    answer = min(previous.completion - previous.reasoning, growth)
    parts = [*_merged(previous.parts), Part("assistant", None, answer)]
    if not suppliers:
        return [*parts, Part("tool_result", None, growth - answer)]
    sizes = [len(each.output) for each in suppliers]
    names: list[str | None] = [each.name for each in suppliers]
    # Results of one length were probably cut at a limit, so their lengths say nothing.
    if not all(sizes) or sizes.count(max(sizes)) > 1:
        sizes = [1] * len(suppliers)
        names = [joined_names([each.name for each in suppliers])] * len(suppliers)
    scale = (growth - answer) / sum(sizes)
    for supplier, name, size in zip(suppliers, names, sizes, strict=True):
        parts.append(Part(supplier.kind, name, size * scale))
    return parts


def _fitted(pieces: Sequence[Piece], tokens: float, *, is_whole: bool) -> tuple[list[Part], float]:
    """Return parts that share `tokens`, and the surplus that their text cannot account for."""
    estimate = sum(piece.text.estimate for piece in pieces)
    most = estimate * _ROUNDING
    media = sum(piece.kind == "media" for piece in pieces)
    if is_whole and not media:
        most = sum(piece.text.most_tokens for piece in pieces)
        most += _TOOL_INSTRUCTIONS * any(piece.kind == "tool_definitions" for piece in pieces)
    surplus = tokens - estimate if tokens > most or not pieces else 0
    scale = (tokens - surplus) / estimate if pieces else 0
    parts = [Part(kind, name, text.estimate * scale, text) for kind, name, text in pieces]
    if not (media and is_whole):
        return parts, surplus
    for part in parts:
        if part.kind == "media":
            part.tokens += surplus / media
    return parts, 0


def _continued(
    turn: Turn, previous: Turn, pieces: Sequence[Piece], cut: set[Text]
) -> list[Part] | None:
    """Return None if the counts do not fit a prompt that continues `previous`."""
    earlier = {(p.text.key, p.kind, p.name): p for p in previous.parts if p.text}
    seen = [part for part in previous.parts if part.kind != "unknown"]
    sized: list[Part | None] = []
    for at, (kind, name, text) in enumerate(pieces):
        part = earlier.get((text.key, kind, name))
        old = seen[at] if part is None and at < len(seen) else None
        if old and old.text and old.kind == kind == "system":  # edited, as by a new timestamp
            part = Part(kind, name, old.tokens * text.estimate / old.text.estimate, text)
        sized.append(part)
    unknown = [(at, part) for at, part in enumerate(previous.parts) if part.kind == "unknown"]
    new = [piece for piece, part in zip(pieces, sized, strict=True) if part is None]
    rest = turn.prompt - sum(part.tokens for part in sized if part)
    rest -= sum(part.tokens for _, part in unknown)
    if rest < _LEAST * sum(piece.text.estimate for piece in new) - 1e-6:
        return None
    was_cut = [at for at, piece in enumerate(new) if piece.text in cut]
    fitted, surplus = _fitted(new, rest, is_whole=not was_cut)
    if surplus and len(was_cut) == 1 and new[was_cut[0]].kind == "tool_result":
        fitted[was_cut[0]].tokens += surplus  # the growth of the prompt gives its true size
        surplus = 0
    added = iter(fitted)
    parts = [part or next(added) for part in sized]
    for at, part in unknown:
        parts.insert(at, part)
    return [*parts, Part("unknown", None, surplus)] if surplus > 1e-6 else parts


def _merged(parts: Sequence[Part]) -> Sequence[Part]:
    """Merge a long loop's old parts by source, so that its turns do not take quadratic time."""
    if len(parts) <= _MOST_PARTS:
        return parts
    merged: dict[tuple[object, ...], Part] = {}
    largest = sorted(parts, key=lambda part: -part.tokens)
    named = set(list(dict.fromkeys(part.name for part in largest))[:_MOST_NAMES])
    for part in parts:
        name = part.name if part.name in named else None
        key = part.kind, name, part.tokens > RESULT_CAP * part.count
        if known := merged.get(key):
            known.tokens += part.tokens
            known.count += part.count
        else:
            merged[key] = Part(part.kind, name, part.tokens, count=part.count)
    return list(merged.values())
