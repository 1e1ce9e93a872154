"""Read whose a run is: its agent, user, session and version."""

from collections.abc import Sequence

from openinference.semconv.trace import SpanAttributes as OI

from otel_koji import attributes as koji
from otel_koji.dialects.facts import text
from otel_koji.dialects.labels import METADATA_PREFIXES
from otel_koji.spans.record import Attributes, Span
from otel_koji.spans.values import parse_object

# What applications call each field in a framework's metadata.
_IN_METADATA = {
    "request_id": ("request_id", "requestId"),
    "session_id": ("session_id", "sessionId", "thread_id", "threadId", "conversation_id"),
    "user_id": ("user_id", "userId"),
}


def _flattened(field: str) -> list[str]:
    return [prefix + name for name in _IN_METADATA[field] for prefix in METADATA_PREFIXES]


# For each field of a run, the attributes that may carry it, best first.
_FIELDS = {
    "agent_id": (koji.AGENT_ID, "coalex.agent_id"),
    "version": (
        koji.AGENT_VERSION,
        "coalex.agent_version",
        "gen_ai.agent.version",
        "langfuse.version",
    ),
    "request_id": (koji.REQUEST_ID, "coalex.request_id", *_flattened("request_id")),
    "session_id": (
        *(OI.SESSION_ID, "langfuse.session.id", "mlflow.trace.session", *_flattened("session_id")),
        *("gen_ai.conversation.id", "gcp.vertex.agent.session_id", "genkit:metadata:sessionId"),
        "conversation.id",
    ),
    "user_id": (
        *(OI.USER_ID, "langfuse.user.id", "mlflow.trace.user", *_flattened("user_id")),
        *("enduser.id", "gen_ai.user.id", "gen_ai.request.user", "llm.user", "llm.openai.user"),
    ),
}
KEYS = frozenset(key for keys in _FIELDS.values() for key in keys)
_KEYS_AND_METADATA = KEYS | {OI.METADATA}
# Values that are no identity: a response's id in place of a conversation's, and what scrubbers
# leave of a value.
_NOT_IDS = ("resp_", "[Scrubbed due to", "__REDACTED__")
_GENERATED_ID = 32  # an agent's id this long is new in each process
_MAX_ID = 256


def read_identity(spans: Sequence[Span], root: Span | None) -> dict[str, str | None]:
    """Return a run's identity fields, each from the first of `spans` that has it."""
    found: dict[str, str | None] = dict.fromkeys(_FIELDS)
    metadata_read = False
    for span in spans:
        attributes = span.attributes
        if attributes.keys().isdisjoint(_KEYS_AND_METADATA):
            continue
        present = KEYS.intersection(attributes)
        for field, keys in _FIELDS.items():
            if present and found[field] is None:
                found[field] = _first_id(attributes, [key for key in keys if key in present])
        if not metadata_read and OI.METADATA in attributes:
            # LangChain repeats the run's metadata on every span.
            metadata_read = True
            for field, value in in_metadata(attributes).items():
                found[field] = found[field] or value
    origin = spans[0].origin
    agent = _root_agent(root.attributes) if root else None
    found["agent_id"] = found["agent_id"] or agent or text(origin.resource, "service.name")
    if not origin.scope_name.startswith("@mastra/"):  # Mastra puts its own version there
        found["version"] = found["version"] or text(origin.resource, "service.version")
    return {field: value and value[:_MAX_ID] for field, value in found.items()}


def in_metadata(attributes: Attributes) -> dict[str, str | None]:
    metadata = parse_object(attributes.get(OI.METADATA))
    return {field: _first_id(metadata, names) for field, names in _IN_METADATA.items()}


def _first_id(attributes: Attributes, keys: Sequence[str]) -> str | None:
    values = (text(attributes, key) for key in keys)
    return next((value for value in values if value and not value.startswith(_NOT_IDS)), None)


def _root_agent(attributes: Attributes) -> str | None:
    """Read the agent from keys that name it only on a root. Lower down they name a step."""
    name = text(attributes, OI.AGENT_NAME, "gen_ai.agent.id", "gen_ai.agent.name")
    if name and len(name) >= _GENERATED_ID and name == attributes.get("gen_ai.agent.id"):
        return text(attributes, "gen_ai.agent.name") or name
    return name
