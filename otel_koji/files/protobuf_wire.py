"""Walk protobuf's wire format without parsing it, to learn what parsing would cost."""

from collections.abc import Container, Iterator
from typing import Any

from otel_koji.compression import TooLarge
from otel_koji.errors import BadInput

VARINT, SIZED = 0, 2  # wire types
_GROUP = 3
_FIXED_SIZES = {1: 8, 5: 4}
_MAX_DEPTH = 1000  # far past the parser's own limit; it bounds the memory of the walk


class Group(ValueError):
    """A field is a group: an obsolete wire type, which OTLP never uses."""


def measure(data: bytes, position: int) -> tuple[int, int, int]:
    """Return the tag of the field at `position`, where its content starts, and where it ends.

    Raises IndexError if the data ends inside the tag or the length, and ValueError for damage.
    """
    tag, position = _varint(data, position)
    if tag > 7 and tag & 7 in (VARINT, SIZED):
        value, position = _varint(data, position)
        return tag, position, position + (value if tag & 7 == SIZED else 0)
    if tag > 7 and tag & 7 in _FIXED_SIZES:
        return tag, position, position + _FIXED_SIZES[tag & 7]
    raise Group if tag & 7 == _GROUP else ValueError("not a tag")


def walk(data: bytes, descriptor: Any, skipped: Container[str] = ()) -> Iterator[str | None]:
    """Yield, for each field at any depth, the name of its message type, or None for a scalar.

    Messages of the `skipped` types are not entered. The walk ends at the first damage, where the
    parser will stop too. Raises BadInput for a group, or for nesting that is too deep.
    """
    position, stack = 0, [(len(data), descriptor)]
    while stack:
        end, descriptor = stack[-1]
        if position >= end:
            stack.pop()
            continue
        try:
            tag, start, position = measure(data, position)
        except Group:  # the parser would skip it and go on, past fields that were not counted
            raise BadInput("not OTLP: it holds a protobuf group") from None
        except (IndexError, ValueError):
            return
        may_nest = tag & 7 == SIZED and tag < 2**31
        field = descriptor.fields_by_number.get(tag >> 3) if may_nest else None
        inner = field.message_type if field else None
        yield inner.name if inner else None
        if inner and inner.name not in skipped:
            stack.append((position, inner))
            position = start
            if len(stack) > _MAX_DEPTH:
                raise TooLarge("its protobuf messages nest too deeply")


def _varint(data: bytes, position: int) -> tuple[int, int]:
    value = shift = 0
    while (byte := data[position]) & 0x80:
        value |= (byte & 0x7F) << shift
        position, shift = position + 1, shift + 7
        if shift > 63:
            raise ValueError("a number is too long")
    return value | byte << shift, position + 1
