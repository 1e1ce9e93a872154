-- Replaced in place, with the new columns last, so that users' grants and own views survive.

CREATE OR REPLACE VIEW silver_traces AS
SELECT otel_trace_id AS trace_id, koji_trace_id, agent_id, request_id, status, span_count,
    duration_ms, llm_calls, prompt_tokens, completion_tokens, cache_read_tokens,
    cache_write_tokens, embedding_tokens, cost_usd, energy_kwh, carbon_kgco2eq, energy_kwh_min,
    energy_kwh_max, carbon_kgco2eq_min, carbon_kgco2eq_max, pii <> '[]' AS has_pii,
    cost_partial = 1 AS cost_partial, incomplete = 1 AS incomplete,
    to_timestamp(started_ms / 1000.0) AS started_at,
    name, version, session_id, user_id, error,
    models::jsonb AS models, unpriced_models::jsonb AS unpriced_models, pii::jsonb AS pii,
    to_timestamp(ingested_ms / 1000.0) AS ingested_at,
    otel_trace_id || substr(root_id || '0000000000000000', 1, 16) AS run_id, tenant AS tenant_id, app AS app_id,
    doubts::jsonb AS doubts, interrupted = 1 AS interrupted, time_to_first_token_ms,
    labels::jsonb AS labels, cancelled = 1 AS cancelled, sample_weight
FROM koji_runs;
