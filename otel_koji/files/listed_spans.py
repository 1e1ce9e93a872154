"""Read the spans that are listed inside a Jaeger, MLflow or Langfuse trace object.

The spans are buffered until the object ends, because they need fields that may come later.
"""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

from otel_koji.files import json_shapes
from otel_koji.files.backlog import Backlog, Batch
from otel_koji.files.json_cursor import UNREAD, JsonCursor
from otel_koji.files.json_shapes import Fields
from otel_koji.spans import jaeger_json, langfuse_json, mlflow_json
from otel_koji.spans.record import Origin, Span

_IDS_ONLY = "a list of Langfuse's traces, without their observations; download each trace"


class ListedSpans(ExitStack):
    """The buffered spans of one trace object."""

    def __init__(self, cursor: JsonCursor, outer: "ListedSpans | None") -> None:
        """`outer` is the enclosing object. MLflow's spans are buffered there, beside `info`."""
        super().__init__()
        self._cursor, self._outer = cursor, outer
        self._jaeger: Backlog[tuple[Span, str]] | None = None
        self._plain: Backlog[Span] | None = None
        self._observations: _Observations | None = None

    def read_spans(self) -> bool:
        """Read the `spans` list at the cursor, and return whether its format was recognised.

        Other programs write a `spans` key too, so the key alone proves nothing.
        """
        cursor = self._cursor
        reader: json_shapes.Reader | None = None
        refusal, unknown_line = None, 0
        for _ in cursor.items():
            start, line, message = cursor.offset, cursor.line, cursor.value()
            if reader is None and refusal is None and isinstance(message, dict):
                is_jaeger = "spanID" in message
                reader = jaeger_json.read_span if is_jaeger else json_shapes.reader_of(message)
                if not reader and (refusal := json_shapes.refusal(message)):
                    cursor.report(line, refusal)
            if not reader and message is not UNREAD:
                unknown_line = unknown_line or line
            if not reader or not (span := cursor.read(line, reader, message)):
                continue
            if reader is jaeger_json.read_span:
                self._jaeger = self._jaeger or self.enter_context(Backlog())
                self._jaeger.add((span, jaeger_json.process_id(message)), cursor.offset - start)
            else:
                keeper = self._outer or self
                keeper._plain = keeper._plain or keeper.enter_context(Backlog())
                keeper._plain.add(span, cursor.offset - start)
        if reader and unknown_line:
            cursor.report(unknown_line, json_shapes.NOT_SPANS)
        return bool(reader or refusal)

    def read_observations(self, *, is_inner: bool) -> bool:
        """Read Langfuse's `observations` list at the cursor, and return whether it was one.

        A download lists the observations twice: inside `trace` (`is_inner`), and beside it with
        their text. The outer list is preferred.
        """
        cursor, found, only_ids, unknown_line = self._cursor, False, False, 0
        listed, first_line = self.enter_context(_Observations()), cursor.line
        for _ in cursor.items():
            start, line, message = cursor.offset, cursor.line, cursor.value()
            only_ids |= isinstance(message, str)
            found = found or (isinstance(message, dict) and langfuse_json.is_observation(message))
            if not found and message is not UNREAD:
                unknown_line = unknown_line or line
            if found and (span := cursor.read(line, langfuse_json.read_observation, message)):
                listed.note(span, langfuse_json.has_otel_id(message), cursor.offset - start)
        if listed.first and not (is_inner and self._observations):
            self._observations = listed
        if found and unknown_line:
            cursor.report(unknown_line, json_shapes.NOT_SPANS)
        elif only_ids and not found:
            cursor.report(first_line, _IDS_ONLY)
        return found or only_ids

    def batches(self, fields: Fields, line: int, own_size: int) -> Iterator[Batch]:
        """Yield the buffered spans, adding trace-level data such as Jaeger's processes."""
        fields = {key: value for key, value in fields.items() if value is not UNREAD}
        inner = fields.get("trace")
        trace = inner | fields if isinstance(inner, dict) else fields
        for spans, size in self._joined(trace, line):
            yield spans, size + own_size

    def _joined(self, trace: Fields, line: int) -> Iterator[Batch]:
        read = self._cursor.read
        if self._jaeger:
            resources = read(line, jaeger_json.read_processes, trace.get("processes")) or {}
            for pairs, size in self._jaeger.batches():
                yield jaeger_json.with_resources(pairs, resources), size
        if self._plain:
            info = next((trace[key] for key in mlflow_json.INFO_KEYS if trace.get(key)), None)
            for spans, size in self._plain.batches():
                for root in [span for span in spans if info and not span.parent_id]:
                    spans += read(line, list, mlflow_json.join_info(root, info)) or ()
                yield spans, size
        if self._observations:
            origin = read(line, langfuse_json.trace_origin, trace) or Origin()
            for spans, size, top in self._observations.under_one_root(trace, origin):
                if top:
                    spans += read(line, list, langfuse_json.join_trace(top, trace)) or ()
                yield spans, size


class _Observations(Backlog[Span]):
    """The buffered observations of a Langfuse trace, as spans.

    A Langfuse trace may have several top-level observations, but a run needs exactly one root.
    """

    def __init__(self) -> None:
        super().__init__()
        self.first: Span | None = None
        self._earliest: tuple[int, str] = 2**64, ""
        self._end_ns = self._top_level_count = 0
        self._is_otel = self._is_one_trace = True

    def note(self, span: Span, is_otel: bool, size: int) -> None:
        self.first = self.first or span
        self._is_one_trace &= span.trace_id == self.first.trace_id
        self._earliest = min(self._earliest, (span.start_ns, span.span_id))
        self._end_ns = max(self._end_ns, span.interval_ns[1])
        if not span.parent_id:
            self._top_level_count += 1
            self._is_otel &= is_otel
        self.add(span, size)

    def under_one_root(
        self, trace: dict[str, Any], origin: Origin
    ) -> Iterator[tuple[list[Span], int, Span | None]]:
        """Yield each batch, its size, and its root span if it has one. Add a root if needed."""
        if not self.first or not self._is_one_trace:
            yield from ((spans, size, None) for spans, size in self.batches())
            return
        start_ns, earliest = self._earliest
        added = None
        if self._top_level_count > 1 or not self._is_otel:
            added = langfuse_json.new_root(self.first, start_ns, self._end_ns, trace)
        for spans, size in self.batches():
            root = None
            for span in spans:
                span.origin.resource = span.origin.resource or origin.resource
                if added:
                    span.parent_id = span.parent_id or added.span_id
                elif not span.parent_id or (not self._top_level_count and span.span_id == earliest):
                    root = span
            yield spans, size, root
        if added:
            added.origin.resource = added.origin.resource or origin.resource
            yield [added], 0, added
