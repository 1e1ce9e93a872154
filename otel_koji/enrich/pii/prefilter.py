"""Rule out most text with a linear-time engine, before Python's patterns read it.

`re` takes some 30 ns a character for each pattern. An automaton takes 2 ns for all of them at
once. It runs the widened patterns, and `re` then decides on whatever those match.
"""

import os
import re
import threading
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate
from typing import Any

from otel_koji.enrich.loading import LOADING
from otel_koji.enrich.pii.widening import widened

_MOST_BYTES = 24 * 2**20  # a third is for the states of a search; tables of figures need them

# RE2 holds locks of its own while it works, which nobody would release in a forked child.
_IN_RE2 = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_IN_RE2.acquire, after_in_parent=_IN_RE2.release, after_in_child=_IN_RE2.release
    )

Candidate = tuple[int, int]  # the character at which a match may start, and its rough length


class PositionFilter:
    """Says where in a text some pattern could match. It needs RE2, which is optional."""

    def __init__(self, patterns: Iterable[re.Pattern[str]]) -> None:
        """Raises ImportError without RE2, and ValueError if it cannot take the patterns."""
        with _IN_RE2:
            import re2  # type: ignore[import-untyped]

            options = re2.Options()
            options.log_errors, options.max_mem = False, _MOST_BYTES
            try:
                self._compiled = re2.compile("|".join(map(widened, patterns)).encode(), options)
            except re2.error as error:
                raise ValueError(error) from None

    def candidates(self, texts: Sequence[str]) -> Iterator[tuple[int, Iterator[Candidate]]]:
        """Yield the index and the candidates of each text that has any.

        Every match starts at a candidate. The caller may leave a text's candidates unread.
        """
        # All texts are searched in one pass, since a call costs as much as a thousand characters.
        encoded = [text.encode("utf-8", "replace") for text in texts]
        data = b"\0".join([b"", *encoded, b""])
        borders = [0, *accumulate(len(text) + 1 for text in encoded)]
        del encoded
        hit = self._search(data, 0)

        def within(border: int, next_border: int) -> Iterator[Candidate]:
            nonlocal hit
            counted_to, characters = border, 0
            while hit and (start := hit.start()) < next_border:
                characters += len(data[counted_to:start].decode())
                counted_to = start
                yield characters, hit.end() - start
                hit = self._search(data, start + 1)

        while hit and (index := bisect_right(borders, hit.start()) - 1) < len(texts):
            yield index, within(borders[index], borders[index + 1])
            if hit and hit.start() < borders[index + 1]:
                hit = self._search(data, borders[index + 1])

    def _search(self, data: bytes, start: int) -> Any:
        with _IN_RE2:
            return self._compiled.search(data, start)


class PatternFilter:
    """Says which patterns could match somewhere in a text.

    It uses the Rust engine inside pydantic-core, which the price table brings to every platform.
    That engine does not say where it matched, so a pattern that passes must read the whole text.
    """

    def __init__(self, patterns: Sequence[re.Pattern[str]]) -> None:
        self._any = _test_for(patterns)
        self._each = [_test_for([pattern]) for pattern in patterns]

    def possible(self, text: str) -> list[int]:
        """Return the indexes of the patterns that could match."""
        data = f"\0{text}\0".encode("utf-8", "replace")
        return [n for n, test in enumerate(self._each) if test(data)] if self._any(data) else []


def _test_for(patterns: Sequence[re.Pattern[str]]) -> Callable[[bytes], bool]:
    """Return a test of whether any of the patterns could match in UTF-8 text."""
    # pydantic-core imports more modules on first use, and a fork must not interrupt any of that.
    with LOADING:
        from pydantic_core import SchemaError, SchemaValidator, core_schema

        try:
            source = "|".join(map(widened, patterns))
            schema = core_schema.str_schema(pattern=source, regex_engine="rust-regex")
            # pydantic-core's string cache is off, since it would keep personal data in memory.
            validator = SchemaValidator(schema, {"cache_strings": False})
        except (ValueError, SchemaError):  # too large or too deep, so nothing can be ruled out
            return lambda data: True
        validator.isinstance_python(b"")
        return validator.isinstance_python
