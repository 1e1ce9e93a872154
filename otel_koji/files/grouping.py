"""Gather spans by trace, however they are scattered, without holding them all in memory."""

import hashlib
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import msgspec

from otel_koji import attributes as koji
from otel_koji.errors import Unavailable
from otel_koji.files import limits
from otel_koji.spans.record import Origin, Span

MEMORY_KIB = 16 * 1024

_NO_ORIGIN = Origin()
_pack = msgspec.msgpack.Encoder().encode
_unpack_spans = msgspec.msgpack.Decoder(list[Span]).decode
_unpack_origin = msgspec.msgpack.Decoder(Origin).decode


class TraceGroups:
    """SQLite keeps temporary tables in its cache, and past that in a file that only this process
    can open. It unlinks the file as it makes it, so not even a kill leaves one behind.
    """

    def __init__(self) -> None:
        # A generator that owns this may be resumed from any thread, one at a time.
        self._db = sqlite3.connect(":memory:", check_same_thread=False)
        with _disk_errors():
            self._db.executescript(f"""
                PRAGMA temp_store = FILE;
                PRAGMA temp.page_size = 16384;
                PRAGMA temp.cache_size = -{MEMORY_KIB};
                PRAGMA temp.journal_mode = OFF;
                CREATE TEMP TABLE origins (digest BLOB PRIMARY KEY, origin BLOB);
                CREATE TEMP TABLE parts (
                    trace_id TEXT, start_ms INTEGER, only_logs INTEGER, origin BLOB, spans BLOB
                );
            """)

    def add(self, spans: list[Span]) -> None:
        """Takes the spans over: they are changed."""
        digests: dict[int, tuple[bytes, Origin]] = {}  # holds each origin, so its id stays its own
        parts: dict[tuple[str, bytes], list[Span]] = {}
        with _disk_errors():
            for span in spans:
                if id(span.origin) not in digests:
                    digests[id(span.origin)] = self._keep(span.origin), span.origin
                parts.setdefault((span.trace_id, digests[id(span.origin)][0]), []).append(span)
                span.origin = _NO_ORIGIN
            self._db.executemany(
                "INSERT INTO parts VALUES (?, ?, ?, ?, ?)",
                (
                    (
                        trace_id,
                        min(span.interval_ns[0] for span in part) // 10**6,
                        all(koji.LOG in span.attributes for span in part),
                        digest,
                        _pack(part),
                    )
                    for (trace_id, digest), part in parts.items()
                ),
            )

    def traces(self, on_problem: Callable[[str], None]) -> Iterator[list[Span]]:
        """The spans of each trace, without repeats, by the trace's start and then its id.

        Traces that have only log records come after all others.
        """
        with _disk_errors():
            self._db.execute("CREATE INDEX temp.by_trace ON parts (trace_id)")
            for (trace_id,) in self._db.execute(
                "SELECT trace_id FROM parts NOT INDEXED"
                " GROUP BY trace_id ORDER BY min(only_logs), min(start_ms), trace_id"
            ):
                if spans := self._trace(trace_id):
                    yield spans
                else:
                    on_problem(
                        f"trace {trace_id}: larger than the limit of {limits.MAX_TRACE_SPANS:,} "
                        f"spans or {limits.MAX_TRACE_BYTES // 2**20} MiB"
                    )

    def close(self) -> None:
        self._db.close()

    def _keep(self, origin: Origin) -> bytes:
        packed = _pack(origin)
        digest = hashlib.sha256(packed).digest()[:16]
        self._db.execute("INSERT OR IGNORE INTO origins VALUES (?, ?)", (digest, packed))
        return digest

    def _trace(self, trace_id: str) -> list[Span] | None:
        spans: dict[str, Span] = {}
        origins: dict[bytes, Origin] = {}
        size = 0
        query = "SELECT origin, spans FROM parts WHERE trace_id = ? ORDER BY rowid"
        for digest, packed in self._db.execute(query, (trace_id,)):
            part = _unpack_spans(packed)
            new = [span for span in part if spans.setdefault(span.span_id, span) is span]
            if new and digest not in origins:
                found = self._db.execute("SELECT origin FROM origins WHERE digest = ?", (digest,))
                (origin,) = found.fetchone()
                origins[digest] = _unpack_origin(origin)
                size += len(origin)
            for span in new:
                span.origin = origins[digest]
            size += len(packed if len(new) == len(part) else _pack(new))
            if size > limits.MAX_TRACE_BYTES or len(spans) > limits.MAX_TRACE_SPANS:
                return None
        return list(spans.values())


@contextmanager
def _disk_errors() -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise Unavailable(
            f"cannot use a temporary file: {error}; set TMPDIR to a folder with room for the spans"
        ) from None
