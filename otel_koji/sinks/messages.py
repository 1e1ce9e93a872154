"""Turn a run into self-contained messages, for destinations that take one row at a time."""

from typing import NamedTuple
from urllib.parse import quote

from otel_koji.formats import Format
from otel_koji.runs.model import Run, run_id
from otel_koji.spans.values import dump_json


class Message(NamedTuple):
    """One row as JSON, with a key that identifies the row."""

    key: str  # the same for every revision of the row; printable ASCII
    body: bytes


def run_key(run: Run) -> str:
    """Return a key that identifies a run across all tenants."""
    return f"{quote(run.caller.tenant, safe='')}/{run_id(run.otel_trace_id, run.root_id)}"


def messages(rows: Format, run: Run) -> list[Message]:
    """Return a message for each row of a run. A row's `id`, if it has one, ends its key."""
    key = run_key(run)
    return [
        Message(f"{key}/{row['id']}" if "id" in row else key, dump_json(row)) for row in rows(run)
    ]


def headers(run: Run) -> dict[str, str]:
    """Return the headers sent with each of a run's messages: its tenant, id and revision."""
    return {
        "koji-tenant": quote(run.caller.tenant, safe=""),
        "koji-run-id": run_id(run.otel_trace_id, run.root_id),
        "koji-revision": str(run.revision),
    }
