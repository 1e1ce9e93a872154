"""A run as self-contained messages, for destinations that take one row at a time."""

from typing import NamedTuple
from urllib.parse import quote

from otel_koji.formats import Format
from otel_koji.runs.model import Run, run_id
from otel_koji.spans.values import dump_json


class Message(NamedTuple):
    key: str  # the same for every revision of the row; printable ASCII
    body: bytes


def run_key(run: Run) -> str:
    """What names a run among every tenant's."""
    return f"{quote(run.caller.tenant, safe='')}/{run_id(run.otel_trace_id, run.root_id)}"


def messages(rows: Format, run: Run) -> list[Message]:
    """Formats with several rows to a run give each an `id`, which then ends its key."""
    key = run_key(run)
    return [
        Message(f"{key}/{row['id']}" if "id" in row else key, dump_json(row)) for row in rows(run)
    ]


def headers(run: Run) -> dict[str, str]:
    return {
        "koji-tenant": quote(run.caller.tenant, safe=""),
        "koji-run-id": run_id(run.otel_trace_id, run.root_id),
        "koji-revision": str(run.revision),
    }
