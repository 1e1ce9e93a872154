"""A cursor over JSON text of any length, which can continue after damaged text.

Callers step through the outer arrays and objects, and the standard parser reads each small value
whole. A streaming parser is not used, because those stop for good at the first error and do not
give its line.
"""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from otel_koji.errors import BadInput
from otel_koji.files import limits

Result = TypeVar("Result")

UNREAD: Any = object()  # returned in place of a value whose problem has been reported

# Matches the opening brace of a record in a known format. It cannot match inside a JSON string,
# where the quotes would be escaped.
_RECORD = (
    r'\{(?=\s{0,80}"(?:resource(?:Spans|_spans|Logs|_logs)"|data":\s?\[\s{0,80}\{\s{0,80}"traceID"'
    r'|trace":\s?\{\s{0,80}"version"|traceID":\s?"\w{1,32}",\s{0,80}"spans"'
    r'|batches":\s?\[|info":\s?\{\s{0,80}"(?:trace|request)_id"'
    r'|name":\s?"[^\n]{0,300}?",\s{0,80}"context"))'
)
_LOOK_AHEAD = 1024  # more than any pattern here can match
_RECORD_START = re.compile(_RECORD)
_NEXT_LINE = re.compile(rf"\n|{_RECORD}")
# Matches where the next top-level value may start. It skips the lines of a pretty-printed value,
# which are indented or start with a closing bracket.
_NEXT_VALUE = re.compile(rf"\n(?=[^\s\]}}])|{_RECORD}")
_OPENING = re.compile(r'\{\s*(?:["}]|$)|\[\s*(?:[\[{\]]|null|$)')
# White space, and the marks that joined files and JSON text sequences leave between values.
_SPACE = " \t\n\ufeff\x1a\x1e"
_SPACES = re.compile(f"[{_SPACE}]*")
_STRING = re.compile(r'"(?:[^"\\]+|\\.)*+"?')
_MARK = re.compile(r'["\[\]{}]')
_IN_STRING = re.compile(r'\\.|["\n]')
_LONGEST_WORD = len("-Infinity") + len(r"\ud83d")
_MAX_MARKS_SKIPPED = 4_000_000  # past this, dropping the whole record is much faster
_CUT = "the JSON is cut short"

_parse = json.JSONDecoder().raw_decode


class JsonCursor:
    """A position in JSON text that arrives in chunks.

    After a syntax error the cursor is `broken`, and all its iterators end until `recover` is
    called.
    """

    def __init__(self, chunks: Iterator[str], report: Callable[[int, str], None]) -> None:
        self._chunks = chunks
        self.report = report
        self._text = ""
        self._at = 0
        self._dropped = 0  # characters before `_text`
        self._line, self._counted = 1, 0
        self._line_before_space = 1
        self.broken = False

    @property
    def offset(self) -> int:
        return self._dropped + self._at

    @property
    def line(self) -> int:
        self._line += self._text.count("\n", self._counted, self._at)
        self._counted = self._at
        return self._line

    def peek(self) -> str:
        """Skip white space, and return the next character without consuming it. "" at the end."""
        character = self._text[self._at : self._at + 1]
        if character not in _SPACE:
            return character
        if self._text[self._at - 1 : self._at] != "\n":
            self._line_before_space = self.line
        while True:
            self._at = _SPACES.match(self._text, self._at).end()  # type: ignore[union-attr]
            if self._at < len(self._text) or not self._extend(1):
                return self._text[self._at : self._at + 1]

    def step(self) -> None:
        self._at += 1

    def at_container(self) -> bool:
        """Return whether a JSON object or array starts here, and not `[INFO]` or a Python dict."""
        self._look_ahead()
        return bool(_OPENING.match(self._text, self._at, self._at + _LOOK_AHEAD))

    def members(self) -> Iterator[str]:
        """Yield each key of the object at the cursor. The caller must read the key's value."""
        for _ in self._elements("}"):
            if self.peek() != '"':
                return self.fail("a key in double quotes")
            key = self.value()
            if self.broken:
                return None
            if self.peek() != ":":
                return self.fail("':'")
            self._at += 1
            if self._runs_into_next_record():
                return None
            yield "" if key is UNREAD else key
        return None

    def items(self, *, of_records: bool = False) -> Iterator[None]:
        """Yield once for each item of the array at the cursor. The caller must read the item."""
        for _ in self._elements("]"):
            if not of_records and self._runs_into_next_record():
                return
            yield

    def objects(self, name: str) -> Iterator[None]:
        """Yield once for each object in the list at the cursor. Report items of other types."""
        cause = f"{name} must be a list of objects"
        if self.peek() != "[":
            line, value = self.line, self.value()
            if value is not None and value is not UNREAD:
                self.report(line, cause)
            return
        for _ in self.items():
            if self.peek() == "{":
                yield
            elif self.value() is not UNREAD:
                self.report(self.line, cause)

    def read(
        self, line: int, reader: Callable[..., Result], value: Any, *more: Any
    ) -> Result | None:
        """Return `reader(value, *more)`. If it raises BadInput, report that and return None."""
        try:
            return None if value is UNREAD else reader(value, *more)
        except BadInput as error:
            self.report(line, str(error))
            return None

    def value(self) -> Any:
        """Parse and return the whole value at the cursor. After a problem, return UNREAD."""
        if not self.peek():
            self.fail("a value")
            return UNREAD
        while True:
            try:
                value, end = _parse(self._text, self._at)
            except json.JSONDecodeError as error:
                at_end = error.pos > len(self._text) - _LONGEST_WORD
                if not at_end and not error.msg.startswith("Unterminated"):
                    return self._fail_inside(error.pos, error.msg)
                if cause := self._limit_passed():
                    return self._refuse(cause)
                if not self._extend(min(len(self._text) - self._at, 2 * limits.BATCH_BYTES)):
                    return self._fail_inside(error.pos, error.msg)
            except RecursionError:
                return self._refuse("the JSON is nested too deeply")
            except ValueError:
                return self._refuse("a number has too many digits")
            else:
                # A number may go on in the next chunk.
                if end < len(self._text) - _LONGEST_WORD or not self._extend(1):
                    size, self._at = end - self._at, end
                    if size <= limits.MAX_SPAN_BYTES:
                        return value
                    self.report(self.line, limits.TOO_LARGE)
                    return UNREAD

    def fail(self, expected: str) -> None:
        """Report that `expected` is missing or that the JSON is cut short, and become broken."""
        found = self.peek()
        if not found or (self._at_line_start() and found not in "]}"):
            self.abandon(_CUT, self._line_before_space)
        else:
            self.abandon(f"not valid JSON: expected {expected}")

    def abandon(self, cause: str, line: int | None = None) -> None:
        """Report a problem, and mark the cursor as broken."""
        self.report(line or self.line, cause)
        self.broken = True

    def recover(self) -> None:
        """Clear `broken`, and move to where the next value seems to start."""
        self.broken = False
        if not self._at_line_start() or self._text[self._at : self._at + 1] in "]}":
            self._seek_start(_NEXT_VALUE)

    def skip_line(self) -> None:
        """Move past this line, or to a known record that starts later on the same line."""
        self._at += 1
        self._seek_start(_NEXT_LINE)

    def _elements(self, closing: str) -> Iterator[None]:
        self._at += 1
        mark = self.peek()
        while mark != closing:
            yield
            if self.broken:
                return
            mark = self.peek()
            if mark == ",":
                self._at += 1
                mark = self.peek()
            elif mark != closing:
                self.fail(f"',' or '{closing}'")
                return
        self._at += 1

    def _at_line_start(self) -> bool:
        return self._text[self._at - 1 : self._at] == "\n"

    def _runs_into_next_record(self) -> bool:
        """Break the cursor if a new record starts where a value should be. Return `broken`.

        This happens when a line is cut short. The next line must not be read as part of it.
        """
        if self.peek() == "{" and self._at_line_start():
            self._look_ahead()
            if _RECORD_START.match(self._text, self._at):
                self.abandon(_CUT, self._line_before_space)
        return self.broken

    def _fail_inside(self, position: int, cause: str) -> Any:
        text, start = self._text, self._at
        if start == position and self._at_line_start():
            self.fail("a value")
        else:
            following = _NEXT_VALUE.search(text, start + 1, position + 1)
            is_cut = cause.startswith("Unterminated") or text[position : position + 1] in "\n"
            if following or is_cut:
                position = following.start() if following else min(position, len(text) - 1)
            line = self.line + text[start:position].rstrip().count("\n")
            cause = cause.removesuffix(" at").lower()
            self.abandon(_CUT if following or is_cut else f"not valid JSON: {cause}", line)
            self._at += 1
        return UNREAD

    def _limit_passed(self) -> str | None:
        """Return the limit, if any, that an unfinished value at the cursor has already passed."""
        size = len(self._text) - self._at
        if size > limits.MAX_SPAN_BYTES:
            return limits.TOO_LARGE
        if size > limits.MAX_SPAN_VALUES:
            marks = _STRING.sub("", self._text[self._at :])
            if sum(map(marks.count, ",[{")) > limits.MAX_SPAN_VALUES:
                return limits.TOO_MANY_VALUES
        return None

    def _refuse(self, cause: str) -> Any:
        """Report the value at the cursor and skip it unparsed, so that the others are kept."""
        self.report(self.line, cause)
        depth, in_string = 0, False
        for _ in range(_MAX_MARKS_SKIPPED if self.peek() in '"[{' else 0):
            mark = self._seek(_IN_STRING if in_string else _MARK)
            if mark in ("", "\n"):
                break
            in_string ^= mark == '"'
            depth += (mark in "[{") - (mark in "]}")
            if not depth and not in_string:
                return UNREAD
            if mark == "{" and _RECORD_START.match(self._text, self._at - 1):
                self._at -= 1  # the value was cut short as well
                break
        self.broken = True
        return UNREAD

    def _seek_start(self, pattern: re.Pattern[str]) -> None:
        if self._seek(pattern) == "{":
            self._at -= 1

    def _seek(self, pattern: re.Pattern[str]) -> str:
        """Move past the next match and return it. Text that was searched is dropped on the way."""
        while True:
            match = pattern.search(self._text, self._at)
            # Near the end of the buffer, an earlier match may be missed because its text has not
            # all been read yet.
            sure = len(self._text) - _LOOK_AHEAD
            if not match or match.start() > sure:
                self._at = max(self._at, sure)
                if self._extend(_LOOK_AHEAD):
                    continue
            self._at = match.end() if match else len(self._text)
            return match[0] if match else ""

    def _look_ahead(self) -> None:
        if len(self._text) - self._at < _LOOK_AHEAD:
            self._extend(_LOOK_AHEAD)

    def _extend(self, size: int) -> bool:
        """Read `size` or more characters into the buffer, and drop old ones. False at the end."""
        pieces = []
        while size > 0 and (chunk := next(self._chunks, "")):
            pieces.append(chunk)
            size -= len(chunk)
        if pieces:
            self._line = self.line
            # Keep one, to see whether the cursor is at the start of a line.
            read = max(self._at - 1, 0)
            self._text = "".join([self._text[read:], *pieces])
            self._dropped += read
            self._at = self._counted = self._at - read
        return bool(pieces)
