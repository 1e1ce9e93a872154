"""The output formats. Each is a module whose `rows(run)` returns a run's rows as strict JSON."""

import importlib
from collections.abc import Callable
from typing import Any

from otel_koji.errors import BadInput
from otel_koji.runs.model import Run

Row = dict[str, Any]
Format = Callable[[Run], list[Row]]

FORMATS = ("koji", "summary", "calls", "tracellm", "kaizen", "otlp")


def get_format(name: str) -> Format:
    """Return the `rows` function of the format with this name. Raises BadInput if there is none."""
    if name not in FORMATS:
        raise BadInput(f"format must be one of {', '.join(FORMATS)}, not {name!r:.60}")
    rows: Format = importlib.import_module(f"{__name__}.{name}").rows
    return rows
