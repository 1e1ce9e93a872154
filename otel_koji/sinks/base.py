"""The sink interface, and the retry rules that the library and the collector share."""

import random
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar, runtime_checkable

from otel_koji.errors import Refused, Unavailable
from otel_koji.runs.model import Caller, Run
from otel_koji.spans.record import Span

Item = TypeVar("Item")


class Sink(Protocol):
    """A destination for finished runs, used by one thread at a time.

    Creating a sink checks its URL but does not connect. A sink may be given the same run again,
    after a retry or with a higher `revision`.
    """

    def write(self, runs: Sequence[Run]) -> None:
        """Return once the destination has the runs; else raise `Unavailable` or `Refused`."""

    def close(self) -> None: ...


@runtime_checkable
class SpanSink(Protocol):
    """A destination that assembles runs itself, so it takes spans as soon as they end."""

    def write_spans(self, spans: Sequence[Span], caller: Caller | None = None) -> None:
        """Return once the spans are committed; else raise `Unavailable`."""

    def close(self) -> None: ...


class SomeRefused(Refused):
    """The destination refused these items and accepted the rest, so nothing is sent again.

    `refused` holds each refused item with its reason.
    """

    def __init__(self, refused: list[tuple[Any, str]]) -> None:
        super().__init__(refused[0][1])
        self.refused = refused


class Throttled(Unavailable):
    """The destination asked the sender to wait. `seconds` is the time left to wait."""

    def __init__(self, cause: str, seconds: float) -> None:
        super().__init__(cause)
        self.seconds = seconds


def write_around_refusals(
    write: Callable[[Sequence[Item]], None], items: Sequence[Item]
) -> list[tuple[Item, str]]:
    """Write the items that the destination accepts. Return the others, each with its reason.

    A refused batch is split in half and tried again, until the bad items are isolated.
    """
    try:
        write(items)
    except SomeRefused as some:
        return some.refused
    except Refused as refusal:
        if len(items) == 1:
            return [(items[0], str(refusal))]
        middle = len(items) // 2
        halves = items[:middle], items[middle:]
        return [refused for half in halves for refused in write_around_refusals(write, half)]
    return []


class Backoff:
    """Exponential backoff up to a ceiling, with jitter so that senders do not retry together."""

    def __init__(self, first: float = 0.1, ceiling: float = 5.0) -> None:
        self._first = self._pause = first
        self._ceiling = ceiling
        self._random = random.Random()  # leaves the application's seeded generator alone

    def next_pause(self) -> float:
        """Return the seconds to wait before the next attempt."""
        pause, self._pause = self._pause, min(self._pause * 2, self._ceiling)
        return pause * self._random.uniform(0.5, 1.0)

    def reset(self) -> None:
        self._pause = self._first
