"""One flat row for each run: the columns of `silver_traces`."""

from otel_koji.enrich.totals import impact_fields
from otel_koji.formats import Row
from otel_koji.runs.model import Run, run_id
from otel_koji.times import timestamp

COLUMNS = (
    "trace_id",
    "koji_trace_id",
    "agent_id",
    "request_id",
    "status",
    "span_count",
    "duration_ms",
    "llm_calls",
    "prompt_tokens",
    "completion_tokens",
    "cache_read_tokens",
    "cache_write_tokens",
    "embedding_tokens",
    "cost_usd",
    "energy_kwh",
    "carbon_kgco2eq",
    "energy_kwh_min",
    "energy_kwh_max",
    "carbon_kgco2eq_min",
    "carbon_kgco2eq_max",
    "has_pii",
    "cost_partial",
    "incomplete",
    "started_at",
    "name",
    "version",
    "session_id",
    "user_id",
    "error",
    "models",
    "unpriced_models",
    "pii",
    "run_id",
    "doubts",
    "interrupted",
    "time_to_first_token_ms",
    "labels",
    "cancelled",
    "sample_weight",
)


def rows(run: Run) -> list[Row]:
    totals = run.totals
    row = {
        "trace_id": run.otel_trace_id,
        "koji_trace_id": run.trace_id,
        "agent_id": run.agent_id,
        "request_id": run.request_id,
        "status": run.status,
        "span_count": len(run.nodes),
        "duration_ms": run.duration_ms,
        "llm_calls": totals.llm_calls,
        "prompt_tokens": totals.prompt_tokens,
        "completion_tokens": totals.completion_tokens,
        "cache_read_tokens": totals.cache_read_tokens,
        "cache_write_tokens": totals.cache_write_tokens,
        "embedding_tokens": totals.embedding_tokens,
        "cost_usd": totals.cost_usd,
        **impact_fields(totals.energy_kwh, totals.carbon_kgco2eq),
        "has_pii": bool(run.pii),
        "cost_partial": totals.cost_partial,
        "incomplete": run.incomplete,
        "started_at": timestamp(run.start_ms),
        "name": run.name,
        "version": run.version,
        "session_id": run.session_id,
        "user_id": run.user_id,
        "error": run.error,
        "models": list(totals.models),
        "unpriced_models": list(totals.unpriced_models),
        "pii": list(run.pii),
        "run_id": run_id(run.otel_trace_id, run.root_id),
        "doubts": list(run.doubts),
        "interrupted": run.interrupted,
        "time_to_first_token_ms": run.time_to_first_token_ms,
        "labels": run.labels,
        "cancelled": run.cancelled,
        "sample_weight": run.sample_weight,
    }
    if run.withdrawn:
        row |= {"withdrawn": True, "span_count": 0}
    if run.ingested_ms is not None:
        row["ingested_at"] = timestamp(run.ingested_ms)
    if run.revision:
        row["revision"] = run.revision
    return [row]
