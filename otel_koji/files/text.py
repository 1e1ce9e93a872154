"""Decode text files in any Unicode encoding, with any line endings."""

import codecs
import io
import json
import re
from collections.abc import Callable, Iterator

from otel_koji.files.streams import CHUNK, ByteStream

_BINARY = re.compile("[\0-\x06\x0e-\x19]")


def detect_encoding(head: bytes) -> str | None:
    """Detect UTF-8, -16 or -32, with or without a byte-order mark. Return None for binary data."""
    encoding: str = json.detect_encoding(head)
    # Name the byte order explicitly, so that the decoder's only state is its unread bytes.
    if encoding in ("utf-16", "utf-32"):
        encoding += "-le" if head.startswith(codecs.BOM_LE) else "-be"
    encoding = encoding.removesuffix("-sig")
    start = head.decode(encoding, "replace")[:256]
    is_json = start.lstrip("\ufeff \t\r\n").startswith(('{"', "{\n", "{\r", "[{"))
    return encoding if is_json or len(_BINARY.findall(start)) <= 2 else None


def text_chunks(
    stream: ByteStream, encoding: str, report: Callable[[int, str], None]
) -> Iterator[str]:
    """Yield decoded text, with every line ending changed to a line feed."""
    decoder = codecs.getincrementaldecoder(encoding)()
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    line, is_last = 1, False
    while not is_last:
        data = stream.read(CHUNK)
        is_last = not data
        try:
            text = decoder.decode(data, is_last)
        except UnicodeDecodeError as error:
            before = error.object[: error.start].decode(encoding, "replace")
            report(
                line + len(re.findall("\r\n?|\n", before)),
                f"bytes that are not {encoding.upper()} are read as U+FFFD, here and further on; "
                "save the file as UTF-8",
            )
            decoder.errors = "replace"
            text = decoder.decode(data, is_last)
        if text := newlines.decode(text, is_last):
            line += text.count("\n")
            yield text
