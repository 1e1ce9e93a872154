"""A child process that answers its parent's messages, and ends when its parent does.

It is started afresh and not forked, which is unsafe beside threads and gRPC. Messages are pickles
on its standard input and output, so that no secret shows in a list of processes.
"""

import logging
import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, cast

_PIPE_BYTES = 2**20  # the most that Linux gives any user


class Died(Exception):
    """The child ended before it answered."""


class Child:
    """A child process. `start(*arguments)` runs in it, and returns the function that answers."""

    def __init__(self, start: Callable[..., Callable[[Any], Any]], *arguments: Any) -> None:
        self._first: Any = start, arguments
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # Ctrl-C is for the parent, which stops its children in order
        )
        self._to = cast(IO[bytes], self.process.stdin)
        self._from = cast(IO[bytes], self.process.stdout)
        with suppress(ImportError, AttributeError, OSError):
            import fcntl

            fcntl.fcntl(self._to, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)

    def wait_until_ready(self) -> None:
        self.ask(self._first)

    def ask(self, message: Any) -> Any:
        try:
            _send(self._to, message)
            return pickle.load(self._from)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            self.process.kill()
            raise Died(f"process {self.process.pid} ended with {self.process.wait()}") from None

    def stop(self, seconds: float) -> None:
        with suppress(OSError):
            self._to.close()
        try:
            self.process.wait(seconds)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        self._from.close()


def _send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def _serve_parent() -> None:
    # A service manager signals every process at once; the parent still has requests to finish.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.basicConfig(format="otel-koji: %(message)s")
    questions, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a stray print must not pass for an answer
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        start, arguments = pickle.load(questions)
        answer = start(*arguments)
        _send(answers, None)
        while True:
            _send(answers, answer(pickle.load(questions)))
    os._exit(0)


if __name__ == "__main__":
    _serve_parent()
