"""Small configuration files, however an editor saved them."""

import json
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from otel_koji.errors import BadInput

MAX_BYTES = 16 * 2**20


def read_table(path: Path) -> dict[str, Any]:
    """Read a JSON object, or a TOML table if the text does not start as JSON does."""
    try:
        with path.expanduser().open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise BadInput(f"{path}: larger than the limit of {MAX_BYTES // 2**20} MiB")
    text = _decode(data, path)
    if not text.strip():  # as a failed export leaves it; PII patterns would be off in silence
        raise BadInput(f"{path}: the file is empty")
    try:
        is_json = text.lstrip().startswith("{") or path.suffix.lower() == ".json"
        table = json.loads(text, object_pairs_hook=_once_each) if is_json else tomllib.loads(text)
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        hint = "; it has no-break spaces, as text from a web page does" * ("\xa0" in text)
        if "escape" in str(error).lower():
            hint += "; in double quotes write each backslash twice, or use single quotes in TOML"
        raise BadInput(f"{path}: not valid JSON or TOML: {error}{hint}") from None
    if not isinstance(table, dict):
        raise BadInput(f"{path}: expected an object with one entry for each name")
    return table


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON would keep the last of two entries in silence."""
    table = {}
    for name, value in pairs:
        if name in table:
            raise BadInput(f"{name!r} is given twice; join the two entries, or rename one")
        table[name] = value
    return table


def _decode(data: bytes, path: Path) -> str:
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(encoding, "replace").count("\n") + 1
        raise BadInput(f"{path}:{line}: not Unicode text; save it as UTF-8") from None
    # A pattern with an accent saved as two characters would never match ordinary text.
    return unicodedata.normalize("NFC", text).replace("\r\n", "\n").replace("\r", "\n")
