"""What the routes answer, for the API's description. The tests hold each answer to it."""

from typing import Annotated, Any, Literal, NotRequired, TypedDict

from msgspec import Meta

Time = Annotated[str, Meta(extra_json_schema={"format": "date-time"})]
Uuid = Annotated[str, Meta(extra_json_schema={"format": "uuid"})]
Count = Annotated[int, Meta(ge=0)]
Amount = Annotated[float, Meta(ge=0)]
Quality = Annotated[float, Meta(ge=0, le=1)]
Object = dict[str, Any]
FinishReason = Literal["stop", "length", "tool_calls", "error"]
DocumentStatus = Literal["success", "warning", "failed"]


class Problem(TypedDict):
    """RFC 9457. `detail` names the parameter or field at fault."""

    type: str
    title: str
    status: int
    detail: str
    instance: str


class Health(TypedDict):
    status: Literal["ok", "draining", "refusing", "store unavailable"]


class Envelope(TypedDict):
    """Stands for the JSON Schema that the library ships."""


class OtlpRequest(TypedDict):
    """An ExportTraceServiceRequest in OTLP/JSON."""

    resourceSpans: NotRequired[list[Object]]


class Impacts(TypedDict):
    energy_kwh: float | None
    carbon_kgco2eq: float | None
    energy_kwh_min: float | None
    energy_kwh_max: float | None
    carbon_kgco2eq_min: float | None
    carbon_kgco2eq_max: float | None


class Summary(Impacts):
    trace_id: str
    koji_trace_id: str
    run_id: str
    agent_id: str | None
    request_id: str | None
    status: Literal["running", "complete", "failed"]
    span_count: Count
    duration_ms: Count | None
    llm_calls: Count
    prompt_tokens: Count | None
    completion_tokens: Count | None
    cache_read_tokens: Count | None
    cache_write_tokens: Count | None
    embedding_tokens: Count | None
    cost_usd: Amount | None
    has_pii: bool
    cost_partial: bool
    incomplete: bool
    started_at: Time
    ingested_at: Time
    name: str
    version: str | None
    session_id: str | None
    user_id: str | None
    error: str | None
    models: list[str]
    unpriced_models: list[str]
    pii: list[str]
    doubts: list[str]
    interrupted: bool
    time_to_first_token_ms: Amount | None
    labels: dict[str, str]
    cancelled: bool
    sample_weight: Amount


class ListItem(Summary):
    input_preview: str | None
    snippet: NotRequired[str | None]


class SummaryPage(TypedDict):
    items: list[ListItem]
    next_cursor: str | None


class PolicyDecision(TypedDict):
    policy: str
    passed: bool | None
    score: float | None
    span_id: str


class Violation(TypedDict):
    type: Literal["pii"]
    category: str


class CallRecord(TypedDict):
    id: Annotated[str, Meta(pattern="^call_[0-7][0-9A-HJKMNP-TV-Z]{25}$")]
    tenant_id: str
    app_id: str | None
    created_at: Time
    updated_at: Time
    created_by: str | None
    updated_by: str | None
    source: str
    source_type: Literal["frontend", "backend", "server", "system", "api"]
    is_deleted: bool
    deleted_at: Time | None
    deleted_by: str | None
    schema_version: int
    parent_span_id: str | None
    agent_run_id: str
    user_id: str | None
    api_key_id: str | None
    model: str | None
    provider: str | None
    span_kind: Literal["llm", "embedding"]
    input_tokens: Count | None
    output_tokens: Count | None
    cache_read_tokens: Count | None
    cache_write_tokens: Count | None
    latency_ms: Amount
    cache_hit: bool | None
    cost_usd: Amount | None
    finish_reason: FinishReason | None
    routing_rule: str | None
    policy_decisions: list[PolicyDecision] | None
    security_violations: list[Violation] | None
    request_hash: Annotated[str, Meta(pattern="^[0-9a-f]{64}$")] | None
    episode_id: str | None
    ts: Time
    time_to_first_token_ms: NotRequired[Amount]
    output_tokens_per_second: NotRequired[Amount]
    doubts: NotRequired[list[str]]


class CallPage(TypedDict):
    items: list[CallRecord]
    next_cursor: str | None


class Step(TypedDict):
    step_id: Uuid
    tool_name: str
    input: Object
    output: Object
    duration: Amount
    success: bool
    timestamp: Time


class Document(TypedDict):
    """TraceLLM's trace."""

    trace_id: Uuid
    prompt: str
    response: str | None
    latency: Amount
    token_count: Count
    model_name: str | None
    project_id: str
    project_name: str | None
    api_key: Annotated[str, Meta(description="A key's id, never the key")] | None
    environment: str
    status: DocumentStatus
    retry_count: Count
    slow_request: bool
    failure_reason: str | None
    created_at: Time
    updated_at: Time
    steps: list[Step]


class DocumentPage(TypedDict):
    total: Count
    items: list[Document]


class AnalyticsSummary(TypedDict):
    total_traces: Count
    success_rate: Annotated[float, Meta(ge=0, le=100)]
    average_latency: Amount
    p95_latency: Amount
    total_token_usage: Count
    failed_traces: Count
    warning_traces: Count
    retries: Count
    slow_requests: Count


class Hour(TypedDict):
    label: str
    latency: Amount
    tokens: Count
    traces: Count


class Share(TypedDict):
    key: str
    count: Count


class Analytics(TypedDict):
    summary: AnalyticsSummary
    charts: list[Hour]
    status_breakdown: list[Share]
    model_breakdown: list[Share]
    project_breakdown: list[Share]
    recent_failures: list[Document]


class FailureTotals(TypedDict):
    failed_traces: Count
    retries: Count
    slow_requests: Count


class Failures(TypedDict):
    failed_traces: list[Document]
    retries: list[Document]
    slow_requests: list[Document]
    totals: FailureTotals


class KaizenTrace(TypedDict):
    id: Uuid
    task_id: Uuid
    prompt_text: str | None
    response_text: str | None
    model: str | None
    tokens: Count | None
    latency_ms: Amount | None
    source_file: str | None
    source_variable: str | None
    score: Quality | None
    scored_by: str | None
    metadata: Object | None
    metadata_: Object | None
    created_at: Time


class Task(TypedDict):
    id: Uuid
    name: str
    description: str | None
    feedback_count: Count
    feedback_threshold: int
    created_at: Time


class Feedback(TypedDict):
    id: Uuid
    task_id: Uuid
    inputs: Object | None
    output: str | None
    score: Quality | None
    source: str | None
    metadata: Object | None
    metadata_: Object | None
    created_at: Time


class CallRecords(TypedDict):
    items: list[CallRecord]


class KaizenTraces(TypedDict):
    items: list[KaizenTrace]


class OtlpLine(TypedDict):
    resourceSpans: list[Object]


class Matches(TypedDict):
    """The rows of every run that the id names, and a path for each run."""

    items: list[Object]
    matches: list[str]
