"""A run's own input, output and error: what lists show, and what search looks through."""

import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec

from otel_koji.compression import zstd
from otel_koji.dialects import read_content
from otel_koji.dialects.facts import Content
from otel_koji.formats.details import answering_call
from otel_koji.runs.model import Run
from otel_koji.store.records.json_text import parsed, unescaped

PREVIEW = 120  # characters
_HEAD, _TAIL = 12_000, 4_000  # of a longer text, only these characters are kept
_JSON_IN_JSON = 4  # how many times a string inside JSON is itself read as JSON
_USERS = ("user", "human")
_CHAT_ROLES = (*_USERS, "assistant", "ai", "system", "developer", "tool", "model")
_HIDDEN = "__REDACTED__"  # what OpenInference sends in place of a hidden text
_local = threading.local()


class Texts(NamedTuple):
    """The searchable texts of one run."""

    input: str = ""
    output: str = ""
    error: str = ""

    @property
    def preview(self) -> str | None:
        return " ".join(self.input[: 4 * PREVIEW].split())[:PREVIEW] or None

    def pack(self) -> bytes:
        if not any(self):
            return b""
        if not hasattr(_local, "compressor"):  # kept, since making one costs as much as using it
            _local.compressor = zstd.ZstdCompressor(1)
        compressor: zstd.ZstdCompressor = _local.compressor
        return compressor.compress(msgspec.msgpack.encode(self), compressor.FLUSH_FRAME)


def unpack_texts(packed: bytes) -> Texts:
    return Texts(*msgspec.msgpack.decode(zstd.decompress(packed))) if packed else Texts()


def texts_of(run: Run) -> Texts:
    """Return the root span's input and output, or else those of the first and last chat calls.

    Of a conversation, only the newest turn is kept.
    """
    root = run.nodes[0]
    content = read_content(*(root.call.spans if root.call else [root.span]))
    asked, answered = _asked(content), _answered(content)
    first = next((call for call in run.calls if not call.is_embedding), None)
    last = answering_call(run.calls)
    of_first = None
    if not asked and first:
        asked = _asked(of_first := read_content(*first.spans))
    if not answered and last and not last.is_embedding and run.status != "failed":
        answered = _answered(of_first if of_first and last is first else read_content(*last.spans))
    # A graph's final state often begins with the question.
    question = asked.partition("\n")[0]
    answered = answered.removeprefix(question + "\n") if question else answered
    errors = dict.fromkeys([run.error_type, run.error, *(stage.error for stage in run.stages)])
    error = "\n".join(map(unescaped, filter(None, errors)))
    return Texts(_bounded(asked), _bounded(answered), _bounded(error))


def _asked(content: Content) -> str:
    if not content.input_messages:
        return _readable(content.input, asked=True)
    turn = _newest_turn([(message.role, message.text) for message in content.input_messages])
    return "\n".join(map(unescaped, filter(None, turn)))


def _answered(content: Content) -> str:
    said = "\n".join(unescaped(message.text) for message in content.output_messages if message.text)
    return said or _readable(content.output, asked=False)


def _newest_turn(messages: list[tuple[Any, Any]]) -> list[Any]:
    """Return the user's last consecutive messages, or the last message if the user sent none."""
    turn = []
    for role, said in reversed(messages):
        if role in _USERS:
            turn.append(said)
        elif turn:
            break
    return turn[::-1] or [messages[-1][1]]


def _readable(text: str | None, asked: bool) -> str:
    """Return plain text as it is, and of JSON only the values: its keys are not worth searching."""
    if not text or text == _HIDDEN:
        return ""
    if (value := parsed(text)) is None:
        return unescaped(text)
    values = dict.fromkeys(_values(value, asked, _JSON_IN_JSON))
    # Numbers go last, since the start is what a list shows.
    return "\n".join(sorted(values, key=_is_number)).replace("\0", " ")


def _is_number(value: str) -> bool:
    return value.replace(".", "").lstrip("-").isdigit()


def _values(value: Any, asked: bool, depth: int) -> Iterator[str]:
    """Yield the strings and numbers in a JSON value. Of a conversation, only one turn counts."""
    waiting = [value]
    while waiting:
        value = waiting.pop()
        if isinstance(value, dict):
            is_text_part = value.get("type") == "text" and "text" in value
            waiting += [value["text"]] if is_text_part else reversed(value.values())
        elif isinstance(value, list):
            messages = [found for found in map(_message, value) if found]
            if value and len(messages) == len(value):
                value = _newest_turn(messages) if asked else [messages[-1][1]]
            waiting += reversed(value)
        elif isinstance(value, str):
            if depth and (inner := parsed(value)) is not None:
                yield from _values(inner, asked, depth - 1)
            elif value:
                yield unescaped(value)
        elif value is not None and not isinstance(value, bool):
            yield str(value)


def _message(value: Any) -> tuple[str, Any] | None:
    """Return the role and content of a chat message in JSON, or None if the value is not one."""
    if isinstance(value, list) and len(value) == 2 and value[0] in _CHAT_ROLES:
        return value[0], value[1]
    if not isinstance(value, dict):
        return None
    fields = next((v for k in ("data", "kwargs") if isinstance(v := value.get(k), dict)), value)
    role = fields.get("role") or fields.get("type") or value.get("type")
    said = fields.get("content", fields.get("parts"))
    return (role, said) if role in _CHAT_ROLES and said is not None else None


def _bounded(text: str) -> str:
    return text if len(text) <= _HEAD + _TAIL else f"{text[:_HEAD]} … {text[-_TAIL:]}"
