"""What a command that reads files says on stderr: its problems, and on a terminal its progress."""

import sys
import time
from typing import TextIO

from otel_koji_collector.terminal.text import printable

MAX_SHOWN = 100  # problems; the wrong file would give one for each of a million lines
_PAUSE = 0.2  # seconds between updates, and before the first, so that quick work shows none


class Progress:
    """Pass `problem` and `read` to `otel_koji.files`, inside `with`; exit with `status`."""

    def __init__(self, stream: TextIO | None = None) -> None:
        self.problems = 0
        self._stream = stream or sys.stderr
        self._on_terminal = self._stream.isatty()
        self._shown = 0  # the length of the line now on the terminal
        self._due = time.monotonic() + _PAUSE

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *exception: object) -> None:
        self.clear()
        if self.problems > MAX_SHOWN:
            self.note(f"{self.problems:,} problems in all; the first {MAX_SHOWN} are shown")

    @property
    def status(self) -> int:
        return 1 if self.problems else 0

    def problem(self, message: str) -> None:
        self.problems += 1
        if self.problems <= MAX_SHOWN:
            self.clear()
            print(printable(message), file=self._stream)

    def note(self, message: str) -> None:
        """Say something that is not a problem."""
        self.clear()
        print(f"otel-koji: {printable(message)}", file=self._stream)

    def read(self, done: int, total: int | None) -> None:
        if total and done <= total:
            self.show(f"reading: {done * 100 // total}% of {total / 1e6:,.0f} MB")
        else:
            self.show(f"reading: {done / 1e6:,.0f} MB")

    def show(self, text: str) -> None:
        """Replace the progress line, a few times a second at most."""
        if self._on_terminal and (now := time.monotonic()) >= self._due:
            self._due = now + _PAUSE
            self._write("\r" + text.ljust(self._shown))
            self._shown = max(self._shown, len(text))

    def clear(self) -> None:
        """Call this before writing to a standard output that may be the same terminal."""
        if self._shown:
            self._write("\r" + " " * self._shown + "\r")
            self._shown = 0

    def _write(self, text: str) -> None:
        self._stream.write(text)
        self._stream.flush()
