"""Known producers, by instrumentation scope: what each gets wrong, and what would fix it."""

from typing import NamedTuple

_USE_OPENINFERENCE = "add the client library's OpenInference instrumentor"
_CAPTURE = "set OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT"


class Producer(NamedTuple):
    scope: str  # the start of its scopes' names
    name: str
    input_excludes_cache: bool = False
    omits_zeros: bool = False  # it reports the cache, and leaves out only a count of 0
    zeroes_claudes_cache: bool = False
    lifetime_totals: bool = False  # an agent's span sums every invocation of that object
    cannot_set_error: bool = False  # an exception event is its only sign of a failure
    hides_failure: bool = False  # an agent is OK although its last call failed
    traces_internals: bool = False  # its spans of no known kind are its own machinery
    trace_for_each_step: bool = False  # only a session id ties its spans together
    prompt_keys: tuple[str, ...] = ()  # where its spans name the prompt that they answer
    for_usage: str = ""  # how to get the counts that it leaves out
    for_text: str = ""


# The first producer whose scope matches is used.
PRODUCERS = (
    Producer("gcp.vertex.agent", "Google ADK", omits_zeros=True, for_text=f"{_CAPTURE}=SPAN_ONLY"),
    Producer(
        "strands.",
        "Strands Agents",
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
    Producer(
        "litellm",
        "LiteLLM",
        traces_internals=True,
        for_usage="set USE_OTEL_LITELLM_REQUEST_SPAN=true",
    ),
    Producer("semantic_kernel", "Semantic Kernel", for_usage=_USE_OPENINFERENCE),
    Producer("langtrace", "Langtrace"),
    Producer("agentops", "AgentOps"),
    Producer("logfire", "Logfire"),
    Producer("langfuse", "Langfuse"),
    Producer("pydantic-ai", "Pydantic AI", omits_zeros=True),
    Producer("@mastra/", "Mastra"),
    Producer("genkit", "Genkit", omits_zeros=True),
    Producer("agentscope", "AgentScope", omits_zeros=True),
    Producer("opentelemetry.instrumentation.ag2", "AG2", omits_zeros=True),
    Producer("com.anthropic.sdk", "Anthropic's SDK", for_text=_USE_OPENINFERENCE),
    Producer(
        "mlflow.",
        "MLflow",
        for_usage="leave MLFLOW_ENABLE_OTEL_GENAI_SEMCONV unset",
    ),
    Producer("openlit.instrumentation.anthropic", "OpenLIT", input_excludes_cache=True),
    Producer("openlit.instrumentation.bedrock", "OpenLIT", input_excludes_cache=True),
    Producer("openlit.instrumentation.langchain", "OpenLIT", zeroes_claudes_cache=True),
    Producer("openlit", "OpenLIT"),
    Producer(
        "opentelemetry.instrumentation.botocore",
        "OpenTelemetry's botocore instrumentor",
        omits_zeros=True,
        input_excludes_cache=True,
        for_text="send its logs too, with OTEL_INSTRUMENTATION_GENAI_CAPTURE_MESSAGE_CONTENT=true",
    ),
    Producer(
        "opentelemetry.instrumentation.openai_v2",
        "OpenTelemetry's openai-v2 instrumentor",
        for_usage="use opentelemetry-instrumentation-genai-openai in its place",
        for_text=f"{_CAPTURE}=true and send its logs too",
    ),
    Producer(
        "opentelemetry.instrumentation.genai.",
        "OpenTelemetry's GenAI instrumentors",
        omits_zeros=True,
        for_text=f"{_CAPTURE}=SPAN_ONLY",
    ),
    Producer(
        "opentelemetry.instrumentation.google_genai",
        "OpenTelemetry's google-genai instrumentor",
        omits_zeros=True,
        for_usage="turn automatic function calling off, and call the tools yourself",
        for_text=f"{_CAPTURE}=SPAN_ONLY",
    ),
    Producer(
        "openinference.instrumentation.agno",
        "OpenInference for Agno",
        omits_zeros=True,
        hides_failure=True,
    ),
    Producer(
        "openinference.instrumentation.smolagents",
        "OpenInference for smolagents",
        for_usage=_USE_OPENINFERENCE,
    ),
    Producer(
        "openinference.instrumentation.haystack",
        "OpenInference for Haystack",
        for_usage=_USE_OPENINFERENCE,
    ),
    Producer(
        "openinference.instrumentation.llama_index",
        "OpenInference for LlamaIndex",
        omits_zeros=True,
        for_usage=_USE_OPENINFERENCE,
    ),
    Producer(
        "openinference.instrumentation.openai_agents",
        "OpenInference for OpenAI Agents",
        for_usage=_USE_OPENINFERENCE,
    ),
    # The instrumentors below were seen to report cache counts. Others of the same family
    # leave them out.
    *(
        Producer(f"{family}{library}", "OpenInference", omits_zeros=True)
        for family in ("openinference.instrumentation.", "@arizeai/openinference-instrumentation-")
        for library in (
            "openai",
            "anthropic",
            "langchain",
            "google",
            "bedrock",
            "litellm",
            "crewai",
        )
    ),
    Producer("otel_koji", "otel-koji", omits_zeros=True),  # its user chose what to give
    Producer("a2a-python-sdk", "The A2A SDK", traces_internals=True),
    Producer("fastapi", "FastAPI", traces_internals=True),
    Producer("codex_", "Codex", traces_internals=True),
    Producer("opencode", "opencode", traces_internals=True),
    Producer("qwen-code", "Qwen Code"),
    Producer(
        "gemini-cli",
        "Gemini CLI",
        traces_internals=True,
        trace_for_each_step=True,
        prompt_keys=("gen_ai.prompt.name",),
        for_usage="send its logs too, which hold the counts",
    ),
    Producer("com.anthropic.claude_code", "Claude Code", input_excludes_cache=True),
)
_UNKNOWN = Producer("", "")
_MAX_SCOPE = 200
_MAX_REMEMBERED = 256


class _ByScope(dict[str, Producer]):
    def __missing__(self, scope: str) -> Producer:
        found = next((known for known in PRODUCERS if scope.startswith(known.scope)), _UNKNOWN)
        if len(scope) <= _MAX_SCOPE and len(self) < _MAX_REMEMBERED:
            self[scope] = found
        return found


producer_of = _ByScope().__getitem__
