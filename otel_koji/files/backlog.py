"""A buffer for spans that are read before their resource, as in otelcol's and Jaeger's files."""

import pickle
import tempfile
from collections.abc import Iterator
from typing import IO, Generic, Self, TypeVar

from otel_koji.files.limits import BATCH_BYTES, BATCH_SPANS
from otel_koji.spans.record import Span

Item = TypeVar("Item")
Batch = tuple[list[Span], int]  # spans, and the size that they had in the file

_MEMORY_BYTES = 4 * BATCH_BYTES
_MIN_ITEM_BYTES = 256  # the size counted for a smaller item, since even an empty one uses memory


class Backlog(Generic[Item]):
    """A queue that is filled and then read once. Past a few MiB, it spills to a temporary file."""

    def __init__(self) -> None:
        self._full: list[tuple[list[Item], int]] = []
        self._items: list[Item] = []
        self._size = self._total = self._spilled = 0
        self._file: IO[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._file:
            self._file.close()

    def add(self, item: Item, size: int) -> None:
        self._items.append(item)
        self._size += max(size, _MIN_ITEM_BYTES)
        if self._size < BATCH_BYTES and len(self._items) < BATCH_SPANS:
            return
        self._total += self._size
        if self._total <= _MEMORY_BYTES:
            self._full.append((self._items, self._size))
        else:
            self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
            pickle.dump((self._items, self._size), self._file, pickle.HIGHEST_PROTOCOL)
            self._spilled += 1
        self._items, self._size = [], 0

    def batches(self) -> Iterator[tuple[list[Item], int]]:
        """Yield the items in the order they were added, in batches, each with its size in bytes."""
        yield from self._full
        if self._file:
            self._file.seek(0)
            for _ in range(self._spilled):
                yield pickle.load(self._file)
        if self._items:
            yield self._items, self._size
