"""What `/v1/stats` and `/v1/errors` answer, for the API's description."""

from typing import Annotated, Literal, NotRequired, TypedDict

from msgspec import Meta

from otel_koji_collector.api.shapes import Amount, Count, Impacts, Time


class _Sums(TypedDict):
    count: int
    errors: int
    total_ms: int
    llm_calls: int
    prompt_tokens: int
    completion_tokens: int
    total_tokens: int
    cost_usd: float | None
    cost_partial: bool
    doubted: int
    partial: int
    estimated_cost_usd: float | None
    estimated_runs: NotRequired[int]


class Spending(_Sums):
    """Of a user, a session or a label's value."""

    user_id: NotRequired[str]
    session_id: NotRequired[str]
    label: NotRequired[str]
    value: NotRequired[str]
    runs: int
    failed_early: NotRequired[int]


class Figures(_Sums, Impacts):
    agent_id: NotRequired[str | None]
    stage_name: NotRequired[str | None]
    model: NotRequired[str | None]
    runs: NotRequired[int]
    mean_ms: float | None
    p50_ms: float | None
    p95_ms: float | None
    p99_ms: float | None
    cache_read_tokens: int
    cache_write_tokens: int
    embedding_tokens: int
    unpriced_calls: int
    outdated_runs: NotRequired[int]
    failed_early: NotRequired[int]
    is_stage: NotRequired[bool]
    critical_ms: NotRequired[int]
    critical_calls_ms: NotRequired[int]
    critical_own_ms: NotRequired[int]
    streamed_calls: NotRequired[int]
    time_to_first_token_ms: NotRequired[float | None]
    first_token_p50_ms: NotRequired[float | None]
    first_token_p95_ms: NotRequired[float | None]
    output_tokens_per_second: NotRequired[float | None]


class _Groups(TypedDict):
    returned: Count
    truncated: bool


class Statistics(_Groups):
    by: Literal["agent", "stage", "model"]
    total: Figures
    items: list[Figures]


class SpendingStatistics(_Groups):
    by: Annotated[str, Meta(pattern=r"^(user$|session$|label\.)")]
    total: Spending
    items: list[Spending]


class ErrorExample(TypedDict):
    run_id: str
    koji_trace_id: str
    started_at: Time
    error: str


class ErrorGroup(TypedDict):
    id: str
    stage: str | None
    type: str | None
    message: str
    count: Count
    failed_runs: Count
    first_seen: Time
    last_seen: Time
    cost_usd: Amount | None
    cost_partial: bool
    examples: list[ErrorExample]


class ErrorGroups(_Groups):
    items: list[ErrorGroup]
