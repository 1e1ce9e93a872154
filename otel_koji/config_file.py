"""Read small JSON or TOML configuration files, in any Unicode encoding and line ending."""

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
    # A failed export can leave an empty file. Accepting it would silently turn off the user's PII
    # patterns.
    if not text.strip():
        raise BadInput(f"{path}: the file is empty")
    try:
        is_json = text.lstrip().startswith("{") or path.suffix.lower() == ".json"
        table = (
            json.loads(text, object_pairs_hook=_refuse_duplicate_keys)
            if is_json
            else tomllib.loads(text)
        )
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        hint = "; it has no-break spaces, which often come with text copied from a web page" * (
            "\xa0" in text
        )
        if "escape" in str(error).lower():
            hint += "; in double quotes write each backslash twice, or use single quotes in TOML"
        raise BadInput(f"{path}: not valid JSON or TOML: {error}{hint}") from None
    if not isinstance(table, dict):
        raise BadInput(f"{path}: expected an object with one entry for each name")
    return table


def _refuse_duplicate_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build a JSON object, and refuse a repeated key. By default the last would silently win."""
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
    # Normalise accents. An editor may save an accented letter as two characters, and a pattern with
    # those would never match ordinary text.
    return unicodedata.normalize("NFC", text).replace("\r\n", "\n").replace("\r", "\n")
