DROP VIEW silver_traces;
CREATE VIEW silver_traces AS
SELECT otel_trace_id AS trace_id, koji_trace_id, agent_id, request_id, status, span_count,
    duration_ms, llm_calls, prompt_tokens, completion_tokens, cache_read_tokens,
    cache_write_tokens, embedding_tokens, cost_usd, energy_kwh, carbon_kgco2eq, energy_kwh_min,
    energy_kwh_max, carbon_kgco2eq_min, carbon_kgco2eq_max, pii <> '[]' AS has_pii,
    cost_partial, incomplete,
    strftime('%Y-%m-%dT%H:%M:%fZ', started_ms / 1000.0, 'unixepoch') AS started_at,
    name, version, session_id, user_id, error,
    models, unpriced_models, pii,
    strftime('%Y-%m-%dT%H:%M:%fZ', ingested_ms / 1000.0, 'unixepoch') AS ingested_at,
    otel_trace_id || substr(root_id || '0000000000000000', 1, 16) AS run_id, tenant AS tenant_id, app AS app_id,
    doubts, interrupted, time_to_first_token_ms, labels, cancelled, sample_weight
FROM koji_runs;
