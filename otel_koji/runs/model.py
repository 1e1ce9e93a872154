"""A run with its stages and calls: what every format and sink is given."""

import hashlib
from typing import Any, Literal

from msgspec import Struct, field

from otel_koji.dialects.facts import EMBEDDING, SPEECH, Facts
from otel_koji.spans.record import Span

RunStatus = Literal["running", "complete", "failed"]
StageStatus = Literal["pending", "running", "complete", "failed", "skipped"]

DEFAULT_TENANT = "default"
MAX_LINKS = 128  # followed from one run; the SDKs keep as many on a span


def run_id(otel_trace_id: str, root_id: str) -> str:
    """Return the 48 hex digits that identify one run within its tenant."""
    return otel_trace_id + (root_id or "0" * 16)


class Caller(Struct, frozen=True):
    """Who sent or asks for spans. It comes from a key or a token, never from a payload."""

    tenant: str = DEFAULT_TENANT
    app: str = ""  # "" sees every app of the tenant
    key_id: str = ""
    subject: str = ""  # a JWT's `sub`


class Estimate(Struct, frozen=True, gc=False):
    low: float
    high: float

    @property
    def mean(self) -> float:
        return (self.low + self.high) / 2


class Call(Struct, eq=False):
    """One real request to a model, however many spans recorded it."""

    spans: list[Span]  # the first is the one that counts; the rest repeat it
    facts: Facts  # merged from all of them
    stage_name: str | None = None
    cost_usd: float | None = None
    energy_kwh: Estimate | None = None
    carbon_kgco2eq: Estimate | None = None
    doubts: tuple[str, ...] = ()
    is_sum: bool = False  # it is the sum of several requests that have no spans
    is_plainly_priced: bool = True  # by four token counts, at the provider that its span names
    extent_ns: tuple[int, int] | None = None  # where a stream outlasts its span

    @property
    def interval_ns(self) -> tuple[int, int]:
        return self.extent_ns or self.spans[0].interval_ns

    @property
    def span(self) -> Span:
        return self.spans[0]

    @property
    def failed(self) -> bool:
        return self.spans[0].failed

    @property
    def is_embedding(self) -> bool:
        return self.facts.kind == EMBEDDING

    @property
    def output_tokens_per_second(self) -> float | None:
        """Return the output rate from the first token on, if the call reports its first token."""
        first_ms, tokens = self.facts.time_to_first_token_ms, self.facts.completion_tokens
        start, end = self.interval_ns
        if first_ms is None or not tokens or (writing_ms := (end - start) / 1e6 - first_ms) < 1:
            return None
        return round(tokens * 1000 / writing_ms, 2)

    @property
    def uid(self) -> str:
        """Return the call's id. It is a valid UUIDv7 and ULID, and stays the same after a retry."""
        span = self.spans[0]
        digest = hashlib.sha256((span.trace_id + span.span_id).encode()).hexdigest()
        return f"{span.interval_ns[0] // 1_000_000:012x}7{digest[:3]}8{digest[3:18]}"


class Totals(Struct, gc=False):
    """Sums over calls. None means that no call reported the figure."""

    llm_calls: int = 0  # successful chat calls
    failed_calls: int = 0
    embedding_calls: int = 0
    prompt_tokens: int | None = None
    completion_tokens: int | None = None
    cache_read_tokens: int | None = None
    cache_write_tokens: int | None = None
    embedding_tokens: int | None = None
    total_tokens: int | None = None  # prompt and completion; embeddings are apart
    cost_usd: float | None = None
    cost_partial: bool = False  # some call that was served is missing from `cost_usd`
    energy_kwh: Estimate | None = None
    carbon_kgco2eq: Estimate | None = None
    models: tuple[str, ...] = ()  # of successful chat calls, sorted
    unpriced_models: tuple[str, ...] = ()


class Stage(Struct, eq=False):
    """One row of the envelope. The times stay set on a skipped stage that did run."""

    name: str
    order: int
    status: StageStatus
    start_ms: int | None = None
    end_ms: int | None = None
    summary: dict[str, Any] = {}
    error: str | None = None
    calls: list[Call] = []
    totals: Totals | None = None  # None for a stage without usage
    attempts: int = 1
    pii: tuple[str, ...] = ()
    dropped_attributes: int = 0  # by the SDK's limit, on any span of the stage


class Node(Struct, eq=False):
    """A span in its place in the tree."""

    span: Span
    facts: Facts
    parent: "Node | None" = None
    depth: int = 0
    position: int = 0  # in `Run.nodes`
    size: int = 1  # this node and its descendants, which follow it there
    stage: Stage | None = None  # the nearest stage at or above it
    sent: Span | None = None  # as it came, where `span` was corrected or made from a log record
    is_stage: bool = False
    is_explained: bool = False  # its counts are those of calls beneath it
    is_root: bool = False  # a node with no parent is otherwise an orphan
    extent_ns: tuple[int, int] | None = None  # where its work or its stream outlasts it
    call: Call | None = None  # the call that it records; it counts if `call.span is span`


class Run(Struct, eq=False, kw_only=True):
    """One request or job, with its stages and calls.

    `(caller.tenant, otel_trace_id, root_id)` identifies a run; `trace_id` may collide.
    """

    otel_trace_id: str
    root_id: str  # the span id of its root; "" for the first run of a trace that is no pipeline
    trace_id: str  # trc_...
    name: str
    status: RunStatus
    # The root's times, widened to any stage that outlives it.
    start_ms: int
    end_ms: int | None  # None while running
    # Koji's `trace` object goes from the first stage to the last.
    trace_start_ms: int
    trace_end_ms: int | None
    has_latency: bool = True  # False for an imported envelope that gave only Koji's times
    nodes: list[Node]  # parents before children, siblings by start time
    stages: list[Stage]
    calls: list[Call]  # by start time
    error: str | None = None
    error_type: str | None = None
    incomplete: bool = False
    interrupted: bool = False  # it paused for a person
    cancelled: bool = False  # its client went away before it finished
    sample_weight: float = 1  # the number of runs that it stands for, if its trace was sampled
    is_from_logs: bool = False  # it has log records and no span
    doubts: tuple[str, ...] = ()  # codes of `doubts.DOUBTS`, sorted
    totals: Totals = field(default_factory=Totals)
    pii: tuple[str, ...] = ()
    agent_id: str | None = None
    version: str | None = None
    request_id: str | None = None
    session_id: str | None = None
    user_id: str | None = None
    labels: dict[str, str] = {}
    may_merge: bool = False  # spans that are still on their way could make it part of another run
    # These describe the whole trace, so that a sink can order revisions and withdraw a run that is
    # gone.
    trace_span_count: int = 0
    trace_root_ids: tuple[str, ...] = ()
    # Set by the host, not derived from spans.
    revision: int = 0  # how many earlier lines this one replaces
    withdrawn: bool = False  # it has become part of another run; see `withdrawal`
    caller: Caller = Caller()
    ingested_ms: int | None = None
    updated_ms: int | None = None

    @property
    def duration_ms(self) -> int | None:
        """Return the run's latency, or None while it is running."""
        return None if self.end_ms is None else self.end_ms - self.start_ms

    @property
    def trace_duration_ms(self) -> int | None:
        return None if self.trace_end_ms is None else self.trace_end_ms - self.trace_start_ms

    @property
    def time_to_first_token_ms(self) -> float | None:
        """Return the time to first token of the last streamed chat call."""
        for call in reversed(self.calls):
            is_chat = not call.is_embedding and call.facts.mode != SPEECH
            if call.facts.time_to_first_token_ms is not None and is_chat:
                return call.facts.time_to_first_token_ms
        return None

    @property
    def spans(self) -> list[Span]:
        return [node.span for node in self.nodes]

    @property
    def links(self) -> list[tuple[str, str]]:
        """Return the trace id and span id of each span outside the run that its spans link to."""
        found = {(x.trace_id, x.span_id): None for node in self.nodes for x in node.span.links}
        own = {(self.otel_trace_id, node.span.span_id) for node in self.nodes} if found else ()
        return [link for link in found if link not in own][:MAX_LINKS]


def withdrawal(otel_trace_id: str, root_id: str, trace_id: str, start_ms: int) -> Run:
    """Make the last revision of a run that no longer exists: it has no stage, call or cost.

    A sink that can delete does so. For the others, sums over the latest revisions stay right.
    """
    start_ns = start_ms * 1_000_000
    span = Span(otel_trace_id, root_id or "0" * 16, "", "withdrawn", start_ns, start_ns)
    return Run(
        otel_trace_id=otel_trace_id,
        root_id=root_id,
        trace_id=trace_id,
        name=span.name,
        status="complete",
        start_ms=start_ms,
        end_ms=start_ms,
        trace_start_ms=start_ms,
        trace_end_ms=start_ms,
        nodes=[Node(span, Facts(), is_root=True)],
        stages=[],
        calls=[],
        withdrawn=True,
    )
