-- The schema that release d700f07 made.
CREATE TABLE IF NOT EXISTS koji_run_columns (
    tenant_id LowCardinality(String),
    run_id String,
    row_version UInt64 COMMENT 'the spans of the whole trace, then the revision',
    is_withdrawn UInt8 COMMENT 'its spans have since found their pipeline',
    app_id LowCardinality(String),
    revision UInt32,
    ingested_at DateTime64(3, 'UTC'),
    trace_id String,
    koji_trace_id String,
    agent_id LowCardinality(Nullable(String)),
    request_id Nullable(String),
    status LowCardinality(String),
    span_count Int64,
    duration_ms Nullable(Int64),
    llm_calls Int64,
    prompt_tokens Nullable(Int64),
    completion_tokens Nullable(Int64),
    cache_read_tokens Nullable(Int64),
    cache_write_tokens Nullable(Int64),
    embedding_tokens Nullable(Int64),
    cost_usd Nullable(Float64),
    energy_kwh Nullable(Float64),
    carbon_kgco2eq Nullable(Float64),
    energy_kwh_min Nullable(Float64),
    energy_kwh_max Nullable(Float64),
    carbon_kgco2eq_min Nullable(Float64),
    carbon_kgco2eq_max Nullable(Float64),
    has_pii Bool,
    cost_partial Bool,
    incomplete Bool,
    started_at DateTime64(3, 'UTC'),
    name String,
    version LowCardinality(Nullable(String)),
    session_id Nullable(String),
    user_id Nullable(String),
    error Nullable(String),
    models Array(LowCardinality(String)),
    unpriced_models Array(LowCardinality(String)),
    pii Array(LowCardinality(String)),
    doubts Array(LowCardinality(String)),
    interrupted Bool,
    time_to_first_token_ms Nullable(Float64),
    labels Map(LowCardinality(String), String),
    trace_started_at DateTime64(3, 'UTC'),
    trace_duration_ms Nullable(Int64),
    stages Array(Tuple(
        stage_name String,
        stage_order Int64,
        status LowCardinality(String),
        started_at Nullable(DateTime64(3, 'UTC')),
        completed_at Nullable(DateTime64(3, 'UTC')),
        duration_ms Nullable(Int64),
        summary_json String,
        error_message Nullable(String)
    )),
    places Array(Tuple(
        name String,
        is_stage Bool,
        ms Int64,
        calls_ms Int64,
        own_ms Int64,
        spans_ms Map(String, Int64)
    )),
    calls Array(Tuple(
        uid String,
        span_id String,
        stage_name Nullable(String),
        kind LowCardinality(String),
        provider LowCardinality(Nullable(String)),
        model LowCardinality(Nullable(String)),
        response_id Nullable(String),
        started_ms Int64,
        duration_ms Int64,
        failed Bool,
        prompt_tokens Nullable(Int64),
        completion_tokens Nullable(Int64),
        cache_read_tokens Nullable(Int64),
        cache_write_tokens Nullable(Int64),
        total_tokens Nullable(Int64),
        cost_usd Nullable(Float64),
        energy_kwh_min Nullable(Float64),
        energy_kwh_max Nullable(Float64),
        carbon_kgco2eq_min Nullable(Float64),
        carbon_kgco2eq_max Nullable(Float64),
        time_to_first_token_ms Nullable(Float64),
        output_tokens_per_second Nullable(Float64),
        doubts Array(LowCardinality(String))
    ))
) ENGINE = Null;
CREATE TABLE IF NOT EXISTS koji_runs AS koji_run_columns
ENGINE = ReplacingMergeTree(row_version, is_withdrawn)
ORDER BY (tenant_id, run_id);
CREATE VIEW IF NOT EXISTS traces AS
SELECT r.run_id AS id, r.tenant_id AS tenant_id, r.app_id AS app_id, r.trace_id AS otel_trace_id,
    r.koji_trace_id AS trace_external_id, r.status AS status,
    r.trace_duration_ms AS total_duration_ms, r.trace_started_at AS started_at,
    addMilliseconds(r.trace_started_at, r.trace_duration_ms) AS completed_at,
    r.ingested_at AS created_at
FROM koji_runs AS r FINAL;

CREATE VIEW IF NOT EXISTS trace_stages AS
SELECT concat(run_id, '-', toString(s.stage_order)) AS id, tenant_id, run_id AS trace_id,
    s.stage_name AS stage_name, s.stage_order AS stage_order, s.status AS status,
    s.started_at AS started_at, s.completed_at AS completed_at, s.duration_ms AS duration_ms,
    s.summary_json AS summary_json, s.error_message AS error_message
FROM koji_runs FINAL ARRAY JOIN stages AS s;

CREATE VIEW IF NOT EXISTS silver_traces AS
SELECT * EXCEPT (
    row_version, is_withdrawn, revision, trace_started_at, trace_duration_ms, stages, places, calls
)
FROM koji_runs FINAL;

CREATE VIEW IF NOT EXISTS run_places AS
SELECT run_id, trace_id, koji_trace_id, tenant_id, app_id, agent_id, started_at, p.name AS place,
    p.is_stage AS is_stage, p.ms AS critical_ms, p.calls_ms AS calls_ms, p.own_ms AS own_ms,
    p.spans_ms AS spans_ms
FROM koji_runs FINAL ARRAY JOIN places AS p;

CREATE VIEW IF NOT EXISTS koji_duplicate_calls AS
SELECT tenant_id, copy.3 AS uid
FROM (
    SELECT tenant_id,
        groupArray(64)((c.failed, -span_count, c.uid, run_id, c.started_ms,
            c.started_ms + greatest(c.duration_ms, 1))) AS copies
    FROM koji_runs FINAL ARRAY JOIN calls AS c
    WHERE c.response_id IS NOT NULL
    GROUP BY tenant_id, c.response_id
    HAVING count() BETWEEN 2 AND 64
)
ARRAY JOIN copies AS copy
WHERE arrayExists(
    other -> other < copy AND other.4 != copy.4 AND other.5 < copy.6 AND copy.5 < other.6, copies
);

CREATE VIEW IF NOT EXISTS llm_calls AS
SELECT c.uid AS id, run_id, trace_id, koji_trace_id, c.span_id AS span_id, tenant_id, app_id,
    agent_id, c.stage_name AS stage_name, c.kind AS kind, c.provider AS provider, c.model AS model,
    c.response_id AS response_id, fromUnixTimestamp64Milli(c.started_ms, 'UTC') AS started_at,
    c.duration_ms AS duration_ms, c.failed AS failed, c.prompt_tokens AS prompt_tokens,
    c.completion_tokens AS completion_tokens, c.cache_read_tokens AS cache_read_tokens,
    c.cache_write_tokens AS cache_write_tokens, c.total_tokens AS total_tokens,
    c.cost_usd AS cost_usd, (c.energy_kwh_min + c.energy_kwh_max) / 2 AS energy_kwh,
    (c.carbon_kgco2eq_min + c.carbon_kgco2eq_max) / 2 AS carbon_kgco2eq,
    c.energy_kwh_min AS energy_kwh_min, c.energy_kwh_max AS energy_kwh_max,
    c.carbon_kgco2eq_min AS carbon_kgco2eq_min, c.carbon_kgco2eq_max AS carbon_kgco2eq_max,
    (tenant_id, c.uid) GLOBAL IN (SELECT tenant_id, uid FROM koji_duplicate_calls) AS duplicate,
    c.time_to_first_token_ms AS time_to_first_token_ms,
    c.output_tokens_per_second AS output_tokens_per_second, c.doubts AS doubts
FROM koji_runs FINAL ARRAY JOIN calls AS c;
