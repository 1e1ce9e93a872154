"""Small configuration files, however an editor saved them."""

import json
import tomllib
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
    try:
        text = data.decode(json.detect_encoding(data)).replace("\r\n", "\n").replace("\r", "\n")
        is_json = text.lstrip().startswith("{") or path.suffix.lower() == ".json"
        table = json.loads(text) if is_json else tomllib.loads(text)
    except UnicodeDecodeError as error:
        raise BadInput(f"{path}: byte {error.start} is not Unicode; save it as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise BadInput(f"{path}: not valid JSON or TOML: {error}") from None
    if not isinstance(table, dict):
        raise BadInput(f"{path}: expected an object with one entry for each name")
    return table
