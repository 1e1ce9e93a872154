CREATE VIEW traces AS
SELECT otel_trace_id || substr(root_id || '0000000000000000', 1, 16) AS id, tenant AS tenant_id, app AS app_id, otel_trace_id,
    koji_trace_id AS trace_external_id, status, duration_ms AS total_duration_ms,
    to_timestamp(started_ms / 1000.0) AS started_at,
    to_timestamp((started_ms + duration_ms) / 1000.0) AS completed_at,
    to_timestamp(ingested_ms / 1000.0) AS created_at
FROM koji_runs;

CREATE VIEW trace_stages AS
SELECT r.otel_trace_id || substr(r.root_id || '0000000000000000', 1, 16) || '-' || (s.value ->> 1) AS id,
    r.tenant AS tenant_id,
    r.otel_trace_id || substr(r.root_id || '0000000000000000', 1, 16) AS trace_id,
    s.value ->> 0 AS stage_name,
    (s.value ->> 1)::integer AS stage_order,
    s.value ->> 2 AS status,
    to_timestamp((s.value ->> 3)::bigint / 1000.0) AS started_at,
    to_timestamp((s.value ->> 4)::bigint / 1000.0) AS completed_at,
    (s.value ->> 4)::bigint - (s.value ->> 3)::bigint AS duration_ms,
    s.value -> 5 AS summary_json,
    s.value ->> 6 AS error_message
FROM koji_runs r, LATERAL jsonb_array_elements(r.stages::jsonb) s;

CREATE VIEW silver_traces AS
SELECT otel_trace_id AS trace_id, koji_trace_id, agent_id, request_id, status, span_count,
    duration_ms, llm_calls, prompt_tokens, completion_tokens, cache_read_tokens,
    cache_write_tokens, embedding_tokens, cost_usd, energy_kwh, carbon_kgco2eq, energy_kwh_min,
    energy_kwh_max, carbon_kgco2eq_min, carbon_kgco2eq_max, pii <> '[]' AS has_pii,
    cost_partial = 1 AS cost_partial, incomplete = 1 AS incomplete,
    to_timestamp(started_ms / 1000.0) AS started_at,
    name, version, session_id, user_id, error,
    models::jsonb AS models, unpriced_models::jsonb AS unpriced_models, pii::jsonb AS pii,
    to_timestamp(ingested_ms / 1000.0) AS ingested_at,
    otel_trace_id || substr(root_id || '0000000000000000', 1, 16) AS run_id, tenant AS tenant_id, app AS app_id
FROM koji_runs;

CREATE VIEW llm_calls AS
SELECT c.uid AS id, r.otel_trace_id || substr(r.root_id || '0000000000000000', 1, 16) AS run_id, r.otel_trace_id AS trace_id,
    r.koji_trace_id, c.span_id, c.tenant AS tenant_id, c.app AS app_id, r.agent_id, c.stage_name,
    c.kind, c.provider, c.model, c.response_id,
    to_timestamp(c.started_ms / 1000.0) AS started_at,
    c.duration_ms, c.failed = 1 AS failed, c.prompt_tokens, c.completion_tokens,
    c.cache_read_tokens, c.cache_write_tokens, c.total_tokens, c.cost_usd,
    (c.energy_kwh_min + c.energy_kwh_max) / 2 AS energy_kwh,
    (c.carbon_kgco2eq_min + c.carbon_kgco2eq_max) / 2 AS carbon_kgco2eq,
    c.energy_kwh_min, c.energy_kwh_max, c.carbon_kgco2eq_min, c.carbon_kgco2eq_max,
    c.duplicate = 1 AS duplicate
FROM koji_calls c JOIN koji_runs r ON r.trace_ref = c.trace_ref AND r.root_id = c.root_id;

CREATE VIEW set_aside AS
SELECT d.name AS destination, t.tenant AS tenant_id, t.otel_trace_id AS trace_id, a.reason,
    to_timestamp(a.at_ms / 1000.0) AS refused_at
FROM koji_set_aside a
JOIN koji_destinations d ON d.id = a.destination
JOIN koji_traces t ON t.id = a.trace_ref;
