"""The `jsonl:PATH` sink: appends each row as a line to a file that processes may share."""

import errno
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from otel_koji.errors import BadInput, Unavailable
from otel_koji.formats import Format
from otel_koji.runs.model import Run
from otel_koji.settings import Settings
from otel_koji.spans.values import dump_json
from otel_koji.urls import SinkUrl


def open_sink(url: SinkUrl, settings: Settings) -> "JsonLinesSink":
    rows = url.take_format()
    url.finish()
    if not url.rest:
        raise BadInput("a JSON lines sink needs a path, as in jsonl:traces.jsonl")
    # The path is made absolute, in case the application changes its directory later.
    return JsonLinesSink(Path(url.rest.removeprefix("//")).expanduser().absolute(), rows)


def json_lines(rows: Format, runs: Sequence[Run]) -> bytes:
    return b"".join(dump_json(row) + b"\n" for run in runs for row in rows(run))


class JsonLinesSink:
    def __init__(self, path: Path, rows: Format) -> None:
        self._path = path
        self._rows = rows

    def write(self, runs: Sequence[Run]) -> None:
        lines = json_lines(self._rows, runs)
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            # The file is opened again for each batch, so that log rotation and forks are safe.
            with self._path.open("a+b", buffering=0) as file:
                _append(file.fileno(), lines)
        except OSError as error:
            raise Unavailable(f"{self._path}: {error.strerror}") from None

    def close(self) -> None:
        pass


def _append(descriptor: int, lines: bytes) -> None:
    """Append lines under a file lock, and sync them. If that fails, remove what was written."""
    if sys.platform != "win32":
        import fcntl

        # Use lockf, not flock: a child forked during the write would inherit an flock and keep it.
        with suppress(OSError):
            fcntl.lockf(descriptor, fcntl.LOCK_EX)
    if size := os.fstat(descriptor).st_size:
        os.lseek(descriptor, size - 1, os.SEEK_SET)
        if os.read(descriptor, 1) != b"\n":
            lines = b"\n" + lines  # another writer died in mid-line; start a new line
    try:
        view = memoryview(lines)
        while view:
            view = view[os.write(descriptor, view) :]
        os.fsync(descriptor)
    except OSError as error:
        if error.errno == errno.EINVAL:
            return  # a pipe or a terminal has nothing to sync
        with suppress(OSError):
            os.ftruncate(descriptor, size)  # the retry writes these lines again
        raise
