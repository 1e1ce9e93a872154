"""Producers by their instrumentation scope: what each gets wrong, and what would mend it."""

import re
from typing import NamedTuple

_USE_OPENINFERENCE = "add the client library's OpenInference instrumentor"
_CAPTURE = "set OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT"


class Producer(NamedTuple):
    scope: str  # the start of its scopes' names
    name: str
    input_excludes_cache: bool = False
    omits_cache: bool = False
    may_omit_cache: bool = False  # it is not known either way
    zeroes_claudes_cache: bool = False
    lifetime_totals: bool = False  # an agent's span sums every invocation of that object
    cannot_set_error: bool = False  # so an exception event is its only sign of a failure
    hides_failure: bool = False  # an agent is OK although its last call failed
    for_usage: str = ""  # how to get the counts that it leaves out
    for_text: str = ""


# The first that matches counts.
PRODUCERS = (
    Producer("gcp.vertex.agent", "Google ADK", for_text=f"{_CAPTURE}=SPAN_ONLY"),
    Producer(
        "strands.",
        "Strands Agents",
        omits_cache=True,
        lifetime_totals=True,
        for_usage="upgrade strands-agents",
    ),
    Producer(
        "agent_framework", "Microsoft Agent Framework", for_text="set ENABLE_SENSITIVE_DATA=true"
    ),
    Producer("autogen", "AutoGen", for_usage=_USE_OPENINFERENCE, for_text=_USE_OPENINFERENCE),
    Producer(
        "haystack",
        "Haystack",
        for_usage="set HAYSTACK_CONTENT_TRACING_ENABLED=true",
        for_text="set HAYSTACK_CONTENT_TRACING_ENABLED=true",
    ),
    Producer("langsmith", "LangSmith", cannot_set_error=True),
    Producer("litellm", "LiteLLM", for_usage="set USE_OTEL_LITELLM_REQUEST_SPAN=true"),
    Producer("semantic_kernel", "Semantic Kernel", omits_cache=True, for_usage=_USE_OPENINFERENCE),
    Producer("langtrace", "Langtrace", omits_cache=True),
    Producer("agentops", "AgentOps", omits_cache=True),
    Producer("logfire", "Logfire"),
    Producer("langfuse", "Langfuse"),
    Producer("pydantic-ai", "Pydantic AI"),
    Producer("@mastra/", "Mastra"),
    Producer("genkit", "Genkit"),
    Producer("com.anthropic.sdk", "Anthropic's SDK", for_text=_USE_OPENINFERENCE),
    Producer(
        "mlflow.",
        "MLflow",
        omits_cache=True,
        for_usage="leave MLFLOW_ENABLE_OTEL_GENAI_SEMCONV unset",
    ),
    Producer("openlit.instrumentation.anthropic", "OpenLIT", input_excludes_cache=True),
    Producer("openlit.instrumentation.bedrock", "OpenLIT", input_excludes_cache=True),
    Producer("openlit.instrumentation.langchain", "OpenLIT", zeroes_claudes_cache=True),
    Producer("openlit", "OpenLIT"),
    Producer(
        "opentelemetry.instrumentation.botocore",
        "OpenTelemetry's botocore instrumentor",
        input_excludes_cache=True,
        for_text="send its logs too, with OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT=true",
    ),
    Producer(
        "opentelemetry.instrumentation.openai_v2",
        "OpenTelemetry's openai-v2 instrumentor",
        omits_cache=True,
        for_usage="use opentelemetry-instrumentation-genai-openai in its place",
        for_text=f"{_CAPTURE}=true and send its logs too",
    ),
    Producer(
        "opentelemetry.instrumentation.genai.",
        "OpenTelemetry's GenAI instrumentors",
        for_text=f"{_CAPTURE}=SPAN_ONLY",
    ),
    Producer(
        "opentelemetry.instrumentation.google_genai",
        "OpenTelemetry's google-genai instrumentor",
        for_usage="turn automatic function calling off, and call the tools yourself",
        for_text=f"{_CAPTURE}=SPAN_ONLY",
    ),
    Producer("openinference.instrumentation.agno", "OpenInference for Agno", hides_failure=True),
    Producer(
        "openinference.instrumentation.smolagents",
        "OpenInference for smolagents",
        omits_cache=True,
        for_usage=_USE_OPENINFERENCE,
    ),
    Producer(
        "openinference.instrumentation.haystack",
        "OpenInference for Haystack",
        omits_cache=True,
        for_usage=_USE_OPENINFERENCE,
    ),
    Producer(
        "openinference.instrumentation.llama_index",
        "OpenInference for LlamaIndex",
        for_usage=_USE_OPENINFERENCE,
    ),
)
_UNKNOWN = Producer("", "")
_UNKNOWN_LIBRARY = Producer("", "", may_omit_cache=True)
# An application's own tracer writes what its author chose. These families all report the cache.
_LIBRARY = re.compile(
    r"(?!openinference\.|@arizeai/|opentelemetry\.instrumentation\.|otel_koji)"
    r".*(?:instrument|telemetry|tracer|tracing|observ)"
)
_MAX_SCOPE = 200
_MAX_REMEMBERED = 256


class _ByScope(dict[str, Producer]):
    def __missing__(self, scope: str) -> Producer:
        unknown = _UNKNOWN_LIBRARY if _LIBRARY.match(scope[:_MAX_SCOPE]) else _UNKNOWN
        found = next((known for known in PRODUCERS if scope.startswith(known.scope)), unknown)
        if len(scope) <= _MAX_SCOPE and len(self) < _MAX_REMEMBERED:
            self[scope] = found
        return found


producer_of = _ByScope().__getitem__
