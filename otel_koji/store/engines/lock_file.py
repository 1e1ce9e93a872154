"""Locks between the processes that share an SQLite store, on bytes of an empty file beside it.

SQLite's own lock makes a writer sleep for up to 100 ms at a time, so a busy one starves the rest,
and it does not cover checkpoints. Without `fcntl`, or in a read-only folder, only threads queue.
"""

import errno
import os
import sys
import threading
import time
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

if sys.platform != "win32":
    import fcntl

_NEXT, _TURN, _CLAIMS = range(3)
_POLL_SECONDS = 0.0005  # a blocking lock could not give up on a process that is frozen


class LockFile:
    """A store's lock file. Get it from `lock_file_of`, which keeps one for each process.

    There must be only one, because closing any descriptor of a file frees all the process's locks.
    """

    def __init__(self, store: Path) -> None:
        self._store = store
        self._descriptor: int | None = None
        self._turn, self._changing = threading.Lock(), threading.RLock()
        self._holders: dict[str, object] = {}

    @contextmanager
    def turn(self, seconds: float) -> Iterator[None]:
        """Hold the write lock. Raises TimeoutError if another process keeps it for `seconds`."""
        with self._turn:
            deadline = time.monotonic() + seconds
            try:
                # A waiting writer holds _NEXT, so the previous writer cannot go again before it.
                self._wait_for(_NEXT, deadline)
                try:
                    self._wait_for(_TURN, deadline)
                finally:
                    self._free(_NEXT)
                yield
            finally:
                self._free(_TURN)

    def claim(self, name: str, holder: object) -> bool:
        with self._changing:
            if name not in self._holders and self._take(_byte_of(name)):
                self._holders[name] = holder
            return self._holders.get(name) is holder

    def drop_claims(self, holder: object) -> None:
        with self._changing:
            for name in [name for name, held_by in self._holders.items() if held_by is holder]:
                del self._holders[name]
                self._free(_byte_of(name))

    def _wait_for(self, byte: int, deadline: float) -> None:
        while not self._take(byte):
            if time.monotonic() > deadline:
                raise TimeoutError
            time.sleep(_POLL_SECONDS)

    def _take(self, byte: int) -> bool:
        if sys.platform != "win32" and (descriptor := self._opened()) is not None:
            try:
                fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, byte)
            except OSError as error:  # any other error is a file system without locks
                return error.errno not in (errno.EAGAIN, errno.EACCES)
        return True

    def _free(self, byte: int) -> None:
        if sys.platform != "win32" and self._descriptor is not None:
            with suppress(OSError):
                fcntl.lockf(self._descriptor, fcntl.LOCK_UN, 1, byte)

    def _opened(self) -> int | None:
        with self._changing, suppress(OSError):
            if self._descriptor is None:
                self._store.parent.mkdir(parents=True, exist_ok=True)
                self._descriptor = os.open(f"{self._store}-lock", os.O_RDWR | os.O_CREAT, 0o644)
                weakref.finalize(self, os.close, self._descriptor).atexit = False
                # As SQLite does for its log: a command run as root must not lock the owner out.
                like = self._store.stat()
                os.fchmod(self._descriptor, like.st_mode & 0o666)
                os.fchown(self._descriptor, like.st_uid, like.st_gid)
        return self._descriptor


def _byte_of(name: str) -> int:
    return _CLAIMS + (zlib.crc32(name.encode(errors="replace")) >> 2)


_OPEN: weakref.WeakValueDictionary[tuple[int, str], LockFile] = weakref.WeakValueDictionary()


def lock_file_of(store: Path) -> LockFile:
    path = os.path.realpath(store)
    # A forked child holds none of its parent's locks, so it starts afresh.
    return _OPEN.setdefault((os.getpid(), path), LockFile(Path(path)))
