"""Store any text in a Postgres database whose encoding, such as WIN1252, lacks some characters.

Such a character is stored as an escape: U+007F and its code in six hex digits. That form is valid
inside JSON and inside a tsvector, and equal texts stay equal, so no SQL needs to know of it.
"""

import re
from functools import cache
from typing import Any

import psycopg
from psycopg.abc import Buffer
from psycopg.types.string import StrDumperUnknown, TextLoader

_HOLD_ALL_TEXT = ("UTF8", "SQL_ASCII")  # SQL_ASCII keeps whatever bytes it is given
_MAY_NEED_ESCAPE = re.compile(r"[^\0-\x7e]")
_ESCAPE = re.compile(r"\x7f(0[0-9a-f]{5}|10[0-9a-f]{4})")


def escape_missing_characters(connection: psycopg.Connection[Any]) -> None:
    """Make the connection write and read escapes, if its database needs them."""
    if connection.info.parameter_status("server_encoding") in _HOLD_ALL_TEXT:
        return
    with connection.transaction():  # psycopg names Python's codec only for the client's encoding
        connection.execute(
            "SELECT set_config('client_encoding', current_setting('server_encoding'), true)"
        )
        codec = connection.info.encoding
    connection.adapters.register_dumper(str, _dumper_for(codec))
    connection.adapters.register_loader("text", _Loader)


@cache
def _dumper_for(codec: str) -> type[StrDumperUnknown]:
    def stored_form(match: re.Match[str]) -> str:
        character = match[0]
        is_held = (
            character != "\x7f" and character.encode(codec, "ignore").decode(codec) == character
        )
        return character if is_held else f"\x7f{ord(character):06x}"

    class Dumper(StrDumperUnknown):
        def dump(self, obj: str) -> "Buffer | None":  # older psycopg has Buffer as a string
            return super().dump(_MAY_NEED_ESCAPE.sub(stored_form, obj))

    return Dumper


class _Loader(TextLoader):
    def load(self, data: Buffer) -> str:
        return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), str(super().load(data)))
