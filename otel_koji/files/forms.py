"""Detect a file's type from its first bytes, and pass the file to the reader for that type."""

import re
from collections.abc import Callable, Generator, Iterator
from functools import partial
from itertools import count

from otel_koji.files.backlog import Batch
from otel_koji.files.json_records import JsonRecords
from otel_koji.files.protobuf import ProtobufReader
from otel_koji.files.streams import ByteStream, compression_of, inflated
from otel_koji.files.text import detect_encoding, text_chunks

# A function that reports a problem. It takes a location and the cause. The location is a line
# number, the name of a message, or None for the whole file.
Report = Callable[[int | str | None, str], None]

_HEAD_BYTES = 4096
_PREFIX_BYTES = 4
_ZEROS = bytes(64)
# The start of an OTLP protobuf request. Its first byte is a newline, so it could be text with a
# blank line. But text never has the byte 0x12, a tag that every span needs.
_REQUEST = re.compile(rb"(?:\n\0)*\n(?!\0)[\x80-\xff]{0,9}[\0-\x7f][\n\x12\x1a]")
_ZIPKIN_PROTOBUF = re.compile(
    rb"(?s)\n[\x80-\xff]{0,4}[\0-\x7f]\n(?:\x10.{16}|\x08.{8})(?:\x12\x08.{8})?\x1a\x08.{8}[ *]"
)
_ARCHIVES = {
    "zip": re.compile(rb"PK\x03\x04"),
    "tar": re.compile(rb".{257}ustar[\0 ]", re.DOTALL),
    "xz": re.compile(rb"\xfd7zXZ"),
    "bzip2": re.compile(rb"BZh\d1AY"),
}
# The first bytes of export formats that are not supported, so that the error can name them.
_UNSUPPORTED = {
    "Parquet": re.compile(rb"PAR1"),
    "Arrow": re.compile(rb"ARROW1"),
    "SQLite": re.compile(rb"SQLite format 3"),
    "CSV": re.compile(
        rb"(?i)(?:\xef\xbb\xbf)?(?=[^\n]*(?:trace|span)_?id)(?=(?:[^,;\t\n]*[,;\t]){3})"
        rb'[\w.,;"\t ]+[\r\n]'
    ),
}


def read_stream(stream: ByteStream, report: Report) -> Iterator[Batch]:
    """Yield batches of spans from a file of any supported type. Problems go to `report`."""
    stream = inflated(stream)
    head = stream.peek(_HEAD_BYTES)
    if archive := next((name for name, magic in _ARCHIVES.items() if magic.match(head)), None):
        report(None, f"a {archive} file; unpack it first (gzip and zstd are read as they are)")
    elif table := next((name for name, magic in _UNSUPPORTED.items() if magic.match(head)), None):
        report(None, f"{table}, which is not read; export the traces as JSON or OTLP")
    elif _ZIPKIN_PROTOBUF.match(head):
        report(None, "Zipkin's protobuf, which is not read; export its v2 JSON")
    elif _is_protobuf(head):
        yield from ProtobufReader(stream, lambda n, cause: report(f"message {n}", cause)).batches()
    elif _is_framed(head):
        yield from _read_frames(stream, report)
    elif encoding := detect_encoding(head):
        yield from _read_text(stream, encoding, report)
    else:
        report(None, "neither text nor OTLP protobuf")
    if stream.fault:
        report(None, stream.fault)


def _is_protobuf(head: bytes) -> bool:
    return bool(_REQUEST.match(head)) and b"\x12" in head


def _is_framed(head: bytes) -> bool:
    """Return whether each message has a length before it, as otelcol's file exporter writes."""
    while head.startswith(bytes(_PREFIX_BYTES)):  # an empty request
        head = head[_PREFIX_BYTES:]
    message = head[_PREFIX_BYTES:]
    is_json = message.startswith(b'{"') and head[0] < ord("\t")
    return is_json or _is_protobuf(message) or bool(compression_of(message))


def _read_text(
    stream: ByteStream, encoding: str, report: Callable[[int, str], None]
) -> Iterator[Batch]:
    return JsonRecords(text_chunks(stream, encoding, report), report).batches()


def _read_frames(stream: ByteStream, report: Report) -> Iterator[Batch]:
    for number in count(1):
        problem = partial(report, f"message {number}")
        if stream.peek(len(_ZEROS)) == _ZEROS:
            problem("zeros in place of a message; the rest of the file is not read")
            return
        if not (prefix := stream.read(_PREFIX_BYTES)):
            return
        end = stream.position + int.from_bytes(prefix)
        problems = yield from _read_frame(ByteStream(stream.chunks_until(end)), problem)
        if (len(prefix) < _PREFIX_BYTES or not stream.skip_to(end)) and not problems:
            problem("the file ends in the middle of this message")


def _read_frame(stream: ByteStream, problem: Callable[[str], None]) -> Generator[Batch, None, int]:
    """Yield the batches of one length-prefixed message, and return the number of problems."""
    problems = 0

    def report(_: int, cause: str) -> None:
        nonlocal problems
        problems += 1
        problem(cause)

    stream = inflated(stream)
    if stream.peek(1) == b"{":
        yield from _read_text(stream, "utf-8", report)
    else:
        yield from ProtobufReader(stream, report).batches()
    if stream.fault:
        report(0, stream.fault)
    return problems
