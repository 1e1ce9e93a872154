"""The records in JSON text: spans of any tool, OTLP requests and envelopes, in any mixture."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field

from otel_koji.files import json_otlp, json_shapes, limits, pages
from otel_koji.files.backlog import Batch
from otel_koji.files.json_cursor import UNREAD, JsonCursor
from otel_koji.files.json_shapes import Fields
from otel_koji.files.listed_spans import ListedSpans

# Of the replies of Jaeger, Phoenix, Langfuse, MLflow and Tempo, and of a finished Koji job.
_WRAPPERS = ("data", "result", "traces")
_PARTIAL = "Tempo returned only a part of this trace"


@dataclass
class _Members:
    """What one object holds, less the spans that were handed on."""

    fields: Fields = field(default_factory=dict)
    size: int = 0
    has_records: bool = False
    has_unread: bool = False
    is_empty: bool = True


class JsonRecords:
    def __init__(self, chunks: Iterator[str], report: Callable[[int, str], None]) -> None:
        self._cursor = JsonCursor(chunks, report)
        self._report = report
        self._last_stranger = 0
        self._refused: set[str] = set()

    def batches(self) -> Iterator[Batch]:
        cursor = self._cursor
        leftovers = ","
        while mark := cursor.peek():
            start = cursor.offset
            if mark in leftovers:
                cursor.step()
            elif not cursor.at_container():
                self._report(cursor.line, "not JSON, or not the start of an object or array")
                cursor.skip_line()
            else:
                yield from self._records(0, "")
            if cursor.broken:
                if cursor.offset == start:
                    cursor.step()
                cursor.recover()
                leftovers = ",]}"  # of the array that the damage was in

    def _records(
        self, depth: int, wrapper: str, outer: ListedSpans | None = None
    ) -> Generator[Batch, None, bool]:
        """Read any value, and return whether it held a record. Under a wrapper, it need not."""
        cursor = self._cursor
        mark, line = cursor.peek(), cursor.line
        if mark not in ("[", "{") or (wrapper and depth >= limits.MAX_WRAPPERS):
            found = cursor.value() is UNREAD
        elif depth >= limits.MAX_WRAPPERS:
            cursor.abandon(f"arrays are nested deeper than the limit of {limits.MAX_WRAPPERS}")
            found = False
        elif mark == "{":
            found = yield from self._object(depth, wrapper, outer)
        else:
            found, is_empty, stranger = False, True, 0
            for _ in cursor.items(of_records=True):
                item_line = cursor.line
                is_record = yield from self._records(depth + 1, wrapper)
                found, is_empty = found or is_record, False
                stranger = stranger or (0 if is_record else item_line)
            if found and stranger and wrapper and not cursor.broken:
                self._report(stranger, json_shapes.NOT_SPANS)
            return found or is_empty
        if not (found or wrapper or cursor.broken) and line != self._last_stranger:
            self._last_stranger = line
            self._report(line, json_shapes.NOT_SPANS)
        return found

    def _object(
        self, depth: int, wrapper: str, outer: ListedSpans | None
    ) -> Generator[Batch, None, bool]:
        cursor = self._cursor
        line, members = cursor.line, _Members()
        fields = members.fields
        with ListedSpans(cursor, outer) as listed:
            yield from self._members(members, listed, depth, wrapper)
            yield from listed.batches(fields, line, members.size)
        if cursor.broken or members.has_unread:
            return True
        if members.size > limits.MAX_SPAN_BYTES:
            self._report(line, limits.TOO_LARGE)
        elif reader := json_shapes.reader_of(fields):
            if span := cursor.read(line, reader, fields):
                yield [span], members.size
        elif members.has_records:
            if fields.get("status") == "PARTIAL":
                self._report(line, _PARTIAL)
            elif page := pages.page_of(fields):
                self._report(line, page)
        elif refusal := json_shapes.refusal(fields):
            if refusal not in self._refused:  # once for a file of such records
                self._refused.add(refusal)
                self._report(line, refusal)
        else:
            return members.is_empty and not wrapper  # `{}` is an empty OTLP request
        return True

    def _members(
        self, members: _Members, listed: ListedSpans, depth: int, wrapper: str
    ) -> Iterator[Batch]:
        cursor, is_inner = self._cursor, wrapper == "trace"
        for key in cursor.members():
            members.is_empty = False
            mark = cursor.peek()
            if key in json_shapes.TELLING_KEYS:
                members.fields[key] = None
            if key in json_otlp.RESOURCES and (key != "batches" or mark == "["):
                members.has_records = True
                for _ in cursor.objects(key):
                    yield from json_otlp.read_resource(cursor, from_jaeger=wrapper == "result")
            elif key in _WRAPPERS:
                shared = listed if key == "data" else None
                members.has_records |= yield from self._records(depth + 1, key, shared)
            elif key == "spans" and mark == "[":
                members.has_records |= listed.read_spans()
            elif key == "observations" and mark == "[":
                members.has_records |= listed.read_observations(is_inner=is_inner)
            elif key == "trace" and mark == "{" and not is_inner:
                inner = _Members(size=members.size)
                yield from self._members(inner, listed, depth + 1, key)
                members.fields[key], members.size = inner.fields, inner.size
                members.has_records |= inner.has_records
                members.has_unread |= inner.has_unread
            else:
                start, value = cursor.offset, cursor.value()
                if is_inner or json_shapes.is_wanted(key) or key in pages.KEYS:
                    members.size += cursor.offset - start
                    members.has_unread |= value is UNREAD
                    if members.size <= limits.MAX_SPAN_BYTES:
                        members.fields[key] = value
