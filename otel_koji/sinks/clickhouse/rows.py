"""A run as rows of `koji_runs`, whose columns are in columns.sql."""

from collections.abc import Iterator

from otel_koji.formats import Row, koji, summary
from otel_koji.runs.duplicates import sighting
from otel_koji.runs.model import Run, run_id
from otel_koji.spans.values import json_text
from otel_koji.store.records.digests import stored_places
from otel_koji.store.records.rows import call_rows
from otel_koji.store.records.traces import TraceRow
from otel_koji.times import now_ms, timestamp

_NO_TRACE = TraceRow._make([0] * len(TraceRow._fields))
_CALL_FIELDS = (
    *("uid", "span_id", "stage_name", "kind", "provider", "model", "response_id", "started_ms"),
    *("duration_ms", "failed", "prompt_tokens", "completion_tokens", "cache_read_tokens"),
    *("cache_write_tokens", "total_tokens", "cost_usd", "energy_kwh_min", "energy_kwh_max"),
    *("carbon_kgco2eq_min", "carbon_kgco2eq_max", "time_to_first_token_ms"),
    "output_tokens_per_second",
)
_KEY_FIELDS = ("key", "scope", "recorded")
_PLACE_FIELDS = ("name", "is_stage", "ms", "calls_ms", "own_ms", "spans_ms")


def rows_of(run: Run) -> Iterator[Row]:
    # A span that comes after its trace was pruned starts again at revision 0, and must not win.
    version = run.trace_span_count << 32
    key = {"tenant_id": run.caller.tenant, "trace_id": run.otel_trace_id}

    def withdrawal(root_id: str, row_version: int) -> Row:
        identity = {"run_id": run_id(run.otel_trace_id, root_id), "row_version": row_version}
        # It needs a time, for a TTL to go by.
        return key | identity | {"is_withdrawn": 1, "started_at": timestamp(run.start_ms)}

    if run.withdrawn:
        yield withdrawal(run.root_id, version + run.revision + 1)
        return
    trace = koji.trace(run)
    yield (
        {"ingested_at": timestamp(now_ms())}
        | summary.rows(run)[0]
        | key
        | {
            "app_id": run.caller.app,
            "revision": run.revision,
            "row_version": version + run.revision + 1,
            "trace_started_at": trace["started_at"],
            "trace_duration_ms": trace["duration_ms"],
            "stages": [s | {"summary_json": json_text(s["summary_json"])} for s in trace["stages"]],
            "places": [
                _fields(p, _PLACE_FIELDS) for p in stored_places(run) if p.longest_ms is not None
            ],
            "calls": [
                _fields(row, _CALL_FIELDS) | {"doubts": call.doubts}
                for call, row in zip(run.calls, call_rows(run, _NO_TRACE), strict=True)
            ],
            "call_keys": [_fields(sighting(run, call), _KEY_FIELDS) for call in run.calls],
        }
    )
    # Spans that came long before their pipeline were sent as a run of their own. Only a store,
    # which sees every service's spans, can tell that this run no longer exists. A collector sends
    # a withdrawal for it, but an export does not.
    if run.ingested_ms is not None and "" not in run.trace_root_ids:
        yield withdrawal("", version)


def _fields(record: object, names: tuple[str, ...]) -> Row:
    return {name: getattr(record, name) for name in names}
