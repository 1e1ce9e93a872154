"""Who a run belongs to, and which spans are graph nodes or mere transport."""

from collections.abc import Sequence

from openinference.semconv.trace import SpanAttributes as OI

from otel_koji import attributes as koji
from otel_koji.dialects.facts import text
from otel_koji.spans.record import Span
from otel_koji.spans.values import parse_object

# For each field of a run, the attributes that may carry it, best first.
_FIELDS = {
    "agent_id": (koji.AGENT_ID, "coalex.agent_id"),
    "version": (koji.AGENT_VERSION, "coalex.agent_version", "gen_ai.agent.version"),
    "request_id": (koji.REQUEST_ID, "coalex.request_id", "ai.telemetry.metadata.requestId"),
    "session_id": (
        OI.SESSION_ID,
        "traceloop.association.properties.session_id",
        "ai.telemetry.metadata.sessionId",
        "gen_ai.conversation.id",
    ),
    "user_id": (
        OI.USER_ID,
        "traceloop.association.properties.user_id",
        "ai.telemetry.metadata.userId",
        "enduser.id",
    ),
}
KEYS = frozenset(key for keys in _FIELDS.values() for key in keys)
# Below the root these name a step or a delegate, not the agent that owns the run.
_ROOT_AGENT = (OI.AGENT_NAME, "gen_ai.agent.id", "gen_ai.agent.name")
_KEYS_AND_METADATA = KEYS | {OI.METADATA}
_TRANSPORT = frozenset(
    {"http.method", "http.request.method", "http.url", "url.full", "asgi.event.type"}
    | {"http.status_code", "http.response.status_code", "rpc.system", "rpc.system.name"}
    | {"db.system", "db.system.name", "messaging.system"}
)
_MAX_ID = 256


def read_identity(spans: Sequence[Span], root: Span | None) -> dict[str, str | None]:
    """A run's identity fields, each from the first of `spans` that has it."""
    found: dict[str, str | None] = dict.fromkeys(_FIELDS)
    metadata_read = False
    for span in spans:
        attributes = span.attributes
        if _KEYS_AND_METADATA.isdisjoint(attributes):
            continue
        for field, keys in _FIELDS.items():
            found[field] = found[field] or text(attributes, *keys)
        if not metadata_read and OI.METADATA in attributes:
            # LangChain repeats the run's metadata on every span.
            metadata, metadata_read = parse_object(attributes[OI.METADATA]), True
            for field in ("user_id", "session_id", "request_id"):
                found[field] = found[field] or text(metadata, field)
    resource = spans[0].origin.resource
    found["agent_id"] = (
        found["agent_id"]
        or (text(root.attributes, *_ROOT_AGENT) if root else None)
        or text(resource, "service.name")
    )
    found["version"] = found["version"] or text(resource, "service.version")
    return {field: value and value[:_MAX_ID] for field, value in found.items()}


def graph_node_name(span: Span) -> str | None:
    """The name of the graph node that this span is, if it is one."""
    attributes = span.attributes
    if name := text(attributes, OI.GRAPH_NODE_NAME, OI.GRAPH_NODE_ID):
        return name
    metadata = attributes.get(OI.METADATA)
    if type(metadata) is str and "langgraph_node" in metadata:
        # Every span inside a node carries the node's name; the node's own span also bears it.
        name = text(parse_object(metadata), "langgraph_node")
        return name if name == span.name else None
    if name := text(attributes, "traceloop.association.properties.langgraph_node"):
        return name if name == attributes.get("traceloop.entity.name") else None
    return None


def is_langchain(span: Span) -> bool:
    return span.origin.scope_name.endswith(".langchain")


def is_transport(span: Span) -> bool:
    """An HTTP, RPC, database or queue span: how work travelled, not a step of it."""
    return not _TRANSPORT.isdisjoint(span.attributes) or span.name.endswith(
        (" http send", " http receive", " websocket send", " websocket receive")
    )
