DROP VIEW traces;
CREATE VIEW traces AS
SELECT otel_trace_id || substr(root_id || '0000000000000000', 1, 16) AS id, tenant AS tenant_id, app AS app_id, otel_trace_id,
    koji_trace_id AS trace_external_id, status, koji_ms AS total_duration_ms,
    strftime('%Y-%m-%dT%H:%M:%fZ', koji_started_ms / 1000.0, 'unixepoch') AS started_at,
    strftime('%Y-%m-%dT%H:%M:%fZ', (koji_started_ms + koji_ms) / 1000.0, 'unixepoch') AS completed_at,
    strftime('%Y-%m-%dT%H:%M:%fZ', ingested_ms / 1000.0, 'unixepoch') AS created_at
FROM (
    SELECT otel_trace_id, root_id, tenant, app, koji_trace_id, status, ingested_ms,
        coalesce(trace_started_ms, started_ms) AS koji_started_ms,
        CASE WHEN trace_started_ms IS NULL THEN duration_ms ELSE trace_duration_ms END AS koji_ms
    FROM koji_runs
) r;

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
    doubts, interrupted, time_to_first_token_ms, labels
FROM koji_runs;

DROP VIEW llm_calls;
CREATE VIEW llm_calls AS
SELECT c.uid AS id, r.otel_trace_id || substr(r.root_id || '0000000000000000', 1, 16) AS run_id, r.otel_trace_id AS trace_id,
    r.koji_trace_id, c.span_id, c.tenant AS tenant_id, c.app AS app_id, r.agent_id, c.stage_name,
    c.kind, c.provider, c.model, c.response_id,
    strftime('%Y-%m-%dT%H:%M:%fZ', c.started_ms / 1000.0, 'unixepoch') AS started_at,
    c.duration_ms, c.failed, c.prompt_tokens, c.completion_tokens,
    c.cache_read_tokens, c.cache_write_tokens, c.total_tokens, c.cost_usd,
    (c.energy_kwh_min + c.energy_kwh_max) / 2 AS energy_kwh,
    (c.carbon_kgco2eq_min + c.carbon_kgco2eq_max) / 2 AS carbon_kgco2eq,
    c.energy_kwh_min, c.energy_kwh_max, c.carbon_kgco2eq_min, c.carbon_kgco2eq_max,
    c.duplicate, c.time_to_first_token_ms, c.output_tokens_per_second,
    c.doubts
FROM koji_calls c JOIN koji_runs r ON r.trace_ref = c.trace_ref AND r.root_id = c.root_id;

CREATE VIEW run_places AS
SELECT r.otel_trace_id || substr(r.root_id || '0000000000000000', 1, 16) AS run_id,
    r.otel_trace_id AS trace_id, r.koji_trace_id, r.tenant AS tenant_id, r.app AS app_id, r.agent_id,
    strftime('%Y-%m-%dT%H:%M:%fZ', r.started_ms / 1000.0, 'unixepoch') AS started_at,
    json_extract(p.value, '$[0]') AS place,
    json_extract(p.value, '$[1]') AS is_stage,
    json_extract(p.value, '$[2]') AS critical_ms,
    json_extract(p.value, '$[3]') AS calls_ms,
    json_extract(p.value, '$[4]') AS own_ms,
    json_extract(p.value, '$[5]') AS spans_ms
FROM koji_runs r, json_each(r.places) p
WHERE r.status <> 'running' AND json_extract(p.value, '$[6]') IS NOT NULL;
