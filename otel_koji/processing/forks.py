"""Keep a fork from landing in the middle of a sink's write.

A driver may then be importing a module or holding a lock, and in the child nobody would ever
finish or release it. A write that hangs delays forks only for its first moments.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_PATIENCE_SECONDS = 2

_changed = threading.Condition(threading.Lock())
_writing_since: dict[int, float] = {}  # by thread
_forking: set[int] = set()


@contextmanager
def no_fork() -> Iterator[None]:
    me = threading.get_ident()
    with _changed:
        _changed.wait_for(lambda: not _forking)
        _writing_since[me] = time.monotonic()
    try:
        yield
    finally:
        with _changed:
            _writing_since.pop(me, None)
            _changed.notify_all()


def _before() -> None:
    me = threading.get_ident()
    with _changed:
        _forking.add(me)
        latest = max(_writing_since.values(), default=0)
        remaining = latest + _PATIENCE_SECONDS - time.monotonic()
        _changed.wait_for(lambda: _writing_since.keys() <= {me}, remaining)


def _after_in_parent() -> None:
    with _changed:
        _forking.discard(threading.get_ident())
        _changed.notify_all()


def _after_in_child() -> None:
    global _changed
    _changed = threading.Condition(threading.Lock())
    _writing_since.clear()
    _forking.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before, after_in_parent=_after_in_parent, after_in_child=_after_in_child
    )
