"""Make an answer small: a model pays for each token, and reads the whole of it."""

from collections.abc import Mapping, Sequence
from typing import Any

from otel_koji.errors import BadInput
from otel_koji.formats import Row
from otel_koji.spans.values import dump_json

MAX_CHARACTERS = 4000  # of a page's items: about 1,300 tokens
_MAX_STRING, _MAX_LIST = 500, 12
_DIGITS = 4


def as_text(answer: Row) -> str:
    return dump_json(answer).decode()


def compact(value: Any) -> Any:
    """Round numbers, cut long strings and lists, and leave out fields that say nothing."""
    if isinstance(value, Mapping):
        fields = ((str(key)[:_MAX_STRING], compact(item)) for key, item in value.items())
        return {key: item for key, item in fields if not _is_empty(item)}
    if isinstance(value, list | tuple):
        more = [f"and {len(value) - _MAX_LIST} more"] * (len(value) > _MAX_LIST)
        return [compact(item) for item in value[:_MAX_LIST]] + more
    if isinstance(value, float):
        return round(value) if abs(value) >= 10**_DIGITS else float(f"{value:.{_DIGITS}g}")
    if isinstance(value, str) and len(value) > _MAX_STRING:
        return value[:_MAX_STRING] + "…"
    return value


def _is_empty(value: Any) -> bool:
    return value is None or value is False or value in ("", [], {})


def picked(row: Mapping[str, Any], names: str) -> Row:
    """The fields of these names, which are separated by spaces."""
    return {name: row.get(name) for name in names.split()}


def paged(head: Row, items: Sequence[Row], cursor: str | None) -> str:
    """As many items as fit, from the cursor on. `head` comes on the first page only."""
    start, size = offset_in(cursor), 0
    page: list[Row] = []
    for item in map(compact, items[start:]):
        size += len(as_text(item))
        if page and size > MAX_CHARACTERS:
            break
        page.append(item)
    end = start + len(page)
    following = {"next_cursor": str(end), "left": len(items) - end} if end < len(items) else {}
    return as_text(({} if start else compact(head)) | {"items": page} | following)


def offset_in(cursor: str | None) -> int:
    if cursor and not (cursor.isascii() and cursor.isdigit() and len(cursor) < 12):
        raise BadInput("cursor must be the next_cursor of this tool's last answer")
    return int(cursor or 0)
