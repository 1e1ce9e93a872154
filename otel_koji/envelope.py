"""Read and validate an envelope, whichever program wrote it."""

import json
from typing import Any

from otel_koji.errors import BadInput
from otel_koji.runs.catalog import KOJI
from otel_koji.runs.envelope_check import check_envelope
from otel_koji.runs.stages import note_unknown_stage


def read_envelope(source: str | bytes | dict[str, Any]) -> dict[str, Any]:
    """Check an envelope line, a Koji response or a bare trace, and return the `trace` object.

    Unknown keys and stage names pass through. Raises ValueError, naming the field, for anything
    else that is wrong, and for a `version` other than 1.
    """
    if not isinstance(source, dict):
        try:
            source = json.loads(source.lstrip("\ufeff") if isinstance(source, str) else source)
        except (ValueError, RecursionError) as error:
            raise BadInput(f"the envelope is not JSON: {error}") from None
    trace: dict[str, Any] = check_envelope(source)["trace"]
    for stage in trace["stages"]:
        if stage["stage_name"] not in KOJI:
            note_unknown_stage(stage["stage_name"])
    return trace
