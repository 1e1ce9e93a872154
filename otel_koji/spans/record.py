"""The span record. Readers clean values on the way in, so nothing downstream has to.

The store keeps these records as MessagePack arrays: fields may be added at the end, with a
default, but never removed or reordered.
"""

from typing import Any

from msgspec import Struct, field

Attributes = dict[str, Any]

STATUS_OK = 1
STATUS_ERROR = 2
KIND_INTERNAL = 1
KIND_SERVER = 2
KIND_CLIENT = 3
KIND_PRODUCER = 4
KIND_CONSUMER = 5
FLAG_KNOWS_REMOTE = 0x100
FLAG_REMOTE_PARENT = 0x200

# The end time of a span that is still running. Only `run.envelope()` ever sees one.
OPEN = -1


class Origin(Struct, array_like=True, gc=False):
    """The resource and instrumentation scope; one object is shared by many spans."""

    resource: Attributes = {}
    scope_name: str = ""
    scope_version: str = ""
    scope_attributes: Attributes = {}
    resource_schema_url: str = ""
    scope_schema_url: str = ""


class Event(Struct, array_like=True, gc=False):
    name: str
    time_ns: int
    attributes: Attributes = {}
    dropped_attributes: int = 0


class Link(Struct, array_like=True, gc=False):
    trace_id: str
    span_id: str
    attributes: Attributes = {}
    trace_state: str = ""
    flags: int = 0
    dropped_attributes: int = 0


class Span(Struct, array_like=True, gc=False):
    """One span. Ids are lower-case hex; `kind`, `status` and `flags` have OTLP's numbers."""

    trace_id: str
    span_id: str
    parent_id: str  # "" when there is none
    name: str
    start_ns: int
    end_ns: int
    attributes: Attributes = {}
    origin: Origin = field(default_factory=Origin)
    kind: int = 0
    status: int = 0
    status_message: str = ""
    flags: int = 0
    events: tuple[Event, ...] = ()
    links: tuple[Link, ...] = ()
    trace_state: str = ""
    dropped_attributes: int = 0
    dropped_events: int = 0
    dropped_links: int = 0
    pii: tuple[str, ...] = ()  # kinds of PII found on arrival, before any redaction

    @property
    def failed(self) -> bool:
        return self.status == STATUS_ERROR

    @property
    def interval_ns(self) -> tuple[int, int]:
        """Return the start and the end. A missing or reversed time gives a duration of zero."""
        end = self.end_ns
        start = self.start_ns or max(end, 0)
        return start, end if end > start else start
