"""Report on stderr while a command reads files: its problems and, on a terminal, its progress."""

import sys
import time
from typing import TextIO

from otel_koji_collector.terminal.text import printable

# The most problems that are printed. A wrong file could give one for each of a million lines.
MAX_SHOWN = 100
# The seconds between updates, and before the first one, so that quick work shows no progress.
_PAUSE = 0.2


class Progress:
    """Prints problems and a progress line while files are read.

    Use it in a `with` block, and pass its methods `problem` and `read` to `otel_koji.files`.
    Afterwards, `status` is the command's exit code.
    """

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
        """Print a message that does not count as a problem."""
        self.clear()
        print(f"otel-koji: {printable(message)}", file=self._stream)

    def read(self, done: int, total: int | None) -> None:
        """Show that `done` bytes of `total` have been read. The total may be unknown."""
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
        """Erase the progress line. Call this before writing to stdout, which may share it."""
        if self._shown:
            self._write("\r" + " " * self._shown + "\r")
            self._shown = 0

    def _write(self, text: str) -> None:
        self._stream.write(text)
        self._stream.flush()
