"""The rows that a run is stored as, and the summary and envelope that they give back."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from otel_koji import attributes
from otel_koji.enrich.totals import call_tokens
from otel_koji.formats import Row, koji, summary
from otel_koji.formats.calls import finish_reason
from otel_koji.formats.details import inherited
from otel_koji.runs.duplicates import Sighting, sighting
from otel_koji.runs.model import Run, Stage, run_id
from otel_koji.runs.names import general_name
from otel_koji.spans.values import dump_json
from otel_koji.store.records.digests import (
    StoredPlace,
    outside_stages,
    unpack_places,
)
from otel_koji.store.records.traces import TraceRow
from otel_koji.times import timestamp

_LAST_MS = 2**48 - 1
_MAX_RESPONSE_ID = 256
_JSON = ("models", "unpriced_models", "pii", "doubts", "labels")
_FLAGS = ("cost_partial", "incomplete", "interrupted", "cancelled")


class RunRow(NamedTuple):
    trace_ref: int
    root_id: str
    tenant: str
    app: str
    lines: int
    ingested_ms: int
    updated_ms: int
    # From here on, derived from the spans alone.
    started_ms: int
    otel_trace_id: str
    koji_trace_id: str
    name: str
    status: str
    error: str | None
    incomplete: int
    agent_id: str | None
    version: str | None
    request_id: str | None
    session_id: str | None
    user_id: str | None
    span_count: int
    duration_ms: int | None
    llm_calls: int
    prompt_tokens: int | None
    completion_tokens: int | None
    cache_read_tokens: int | None
    cache_write_tokens: int | None
    embedding_tokens: int | None
    cost_usd: float | None
    cost_partial: int
    energy_kwh: float | None
    carbon_kgco2eq: float | None
    energy_kwh_min: float | None
    energy_kwh_max: float | None
    carbon_kgco2eq_min: float | None
    carbon_kgco2eq_max: float | None
    models: str
    unpriced_models: str
    pii: str
    model_set: str
    profile: int
    token_count: int
    retries: int
    sample: bytes
    stages: str
    trace_started_ms: int | None  # Koji's times; null where the row has no others
    trace_duration_ms: int | None
    doubts: str
    interrupted: int
    time_to_first_token_ms: float | None
    labels: str
    places: str | None  # None in a row of version 1
    input_preview: str | None
    error_key: str | None
    error_stage: str | None
    error_type: str | None
    cancelled: int
    sample_weight: float
    event_count: int  # a late log record becomes an event, and may change no other column
    first_span_id: str | None  # tells where the run went if its id changes; None before version 3

    def says_the_same_as(self, other: "RunRow") -> bool:
        return self[_DERIVED:-1] == other[_DERIVED:-1]

    def read_stages(self) -> list[Stage]:
        """Return the envelope's stages, without their calls."""
        return [Stage(*fields) for fields in msgspec.json.decode(self.stages)]

    def read_places(self) -> list[StoredPlace] | None:
        """Return the places and the stages that ran, or None for a row of schema version 1."""
        if self.places is None:
            return None
        return [place for place in unpack_places(self.places) if place.longest_ms is not None]

    @property
    def run_id(self) -> str:
        return run_id(self.otel_trace_id, self.root_id)

    @property
    def summary(self) -> Row:
        """The `summary` format's row, without reading the spans."""
        stored = self._asdict()
        stored |= {name: msgspec.json.decode(stored[name]) for name in _JSON}
        stored |= {name: bool(stored[name]) for name in _FLAGS}
        stored["trace_id"], stored["has_pii"] = self.otel_trace_id, bool(stored["pii"])
        stored["started_at"], stored["run_id"] = timestamp(self.started_ms), self.run_id
        if float(self.sample_weight).is_integer():  # as `Run` has it, so that both print alike
            stored["sample_weight"] = int(self.sample_weight)
        return {name: stored[name] for name in summary.COLUMNS} | {
            "ingested_at": timestamp(self.ingested_ms)
        }

    @property
    def line(self) -> Row:
        """The `koji` format's row, without reading the spans."""
        timing, latency_ms = (self.started_ms, self.duration_ms), None
        if self.trace_started_ms is not None:
            timing, latency_ms = (self.trace_started_ms, self.trace_duration_ms), self.duration_ms
        trace = koji.trace_of(self.koji_trace_id, self.status, *timing, self.read_stages())
        flags = bool(self.incomplete), bool(self.interrupted), msgspec.json.decode(self.doubts)
        return koji.line(
            trace,
            self.otel_trace_id,
            latency_ms,
            self.error,
            *flags,
            cancelled=bool(self.cancelled),
        )


_DERIVED = RunRow._fields.index("started_ms")


class CallRow(NamedTuple):
    trace_ref: int
    span_id: str
    root_id: str
    uid: str
    tenant: str
    app: str
    agent_id: str
    run_started_ms: int
    stage_name: str | None
    kind: str
    provider: str | None
    model: str | None
    response_id: str | None
    started_ms: int
    duration_ms: int
    failed: int
    prompt_tokens: int | None
    completion_tokens: int | None
    cache_read_tokens: int | None
    cache_write_tokens: int | None
    total_tokens: int | None
    cost_usd: float | None
    energy_kwh_min: float | None
    energy_kwh_max: float | None
    carbon_kgco2eq_min: float | None
    carbon_kgco2eq_max: float | None
    duplicate: int
    finish_reason: str | None
    episode_id: str | None
    # With defaults, because earlier releases left deltas without them.
    stage_group: str | None = None
    time_to_first_token_ms: float | None = None
    output_tokens_per_second: float | None = None
    doubts: str = "[]"
    user_id: str | None = None
    match_key: int = 0  # `Sighting.key`
    recorder: int = 0  # `Sighting.scope` and `Sighting.recorded` in one number

    @property
    def spent_ms(self) -> int:
        """When the call began, as its id has it. Sums go by this, since the ids are indexed."""
        return int(self.uid[:12], 16)

    @property
    def sighting(self) -> Sighting:
        when, counts = (
            (self.started_ms, self.duration_ms),
            (self.prompt_tokens, self.completion_tokens),
        )
        return Sighting(self.response_id, self.match_key, *divmod(self.recorder, 4), *when, *counts)


def first_uid(ms: int | None) -> str | None:
    """Return the lowest id that a call which began at this time can have."""
    return None if ms is None else f"{min(max(ms, 0), _LAST_MS):012x}" + "0" * 20


RUN_COLUMNS = ", ".join(RunRow._fields)
CALL_COLUMNS = ", ".join(CallRow._fields)


def call_rows(run: Run, trace: TraceRow) -> list[CallRow]:
    rows = []
    episodes = inherited(run, attributes.EPISODE_ID)
    outside = outside_stages(run)
    for call in run.calls:
        facts, span = call.facts, call.span
        seen = sighting(run, call)
        energy, carbon = call.energy_kwh, call.carbon_kgco2eq
        rows.append(
            CallRow(
                trace.id,
                span.span_id,
                run.root_id,
                call.uid,
                trace.tenant,
                trace.app,
                run.agent_id or "",
                run.start_ms,
                call.stage_name,
                facts.kind or "",
                facts.provider,
                facts.model,
                facts.response_id and facts.response_id[:_MAX_RESPONSE_ID],
                seen.started_ms,
                seen.duration_ms,
                int(span.failed),
                facts.prompt_tokens,
                facts.completion_tokens,
                facts.cache_read_tokens,
                facts.cache_write_tokens,
                call_tokens(call),
                call.cost_usd,
                energy.low if energy else None,
                energy.high if energy else None,
                carbon.low if carbon else None,
                carbon.high if carbon else None,
                0,
                finish_reason(call),
                episodes.get(call),
                outside.get(call) or (call.stage_name and general_name(call.stage_name)),
                facts.time_to_first_token_ms,
                call.output_tokens_per_second,
                json_list(call.doubts),
                run.user_id,
                seen.key,
                seen.scope * 4 + seen.recorded,
            )
        )
    return rows


def json_list(names: Sequence[str]) -> str:
    return dump_json(names).decode() if names else "[]"
