-- The views of a store, over the latest revision of each run. Sum nothing from koji_runs itself,
-- nor in a materialized view: either would count every revision.
CREATE OR REPLACE VIEW traces AS
SELECT r.run_id AS id, r.tenant_id AS tenant_id, r.app_id AS app_id, r.trace_id AS otel_trace_id,
    r.koji_trace_id AS trace_external_id, r.status AS status,
    r.trace_duration_ms AS total_duration_ms, r.trace_started_at AS started_at,
    addMilliseconds(r.trace_started_at, r.trace_duration_ms) AS completed_at,
    r.ingested_at AS created_at
FROM koji_runs AS r FINAL;

CREATE OR REPLACE VIEW trace_stages AS
SELECT concat(run_id, '-', toString(s.stage_order)) AS id, tenant_id, run_id AS trace_id,
    s.stage_name AS stage_name, s.stage_order AS stage_order, s.status AS status,
    s.started_at AS started_at, s.completed_at AS completed_at, s.duration_ms AS duration_ms,
    s.summary_json AS summary_json, s.error_message AS error_message
FROM koji_runs FINAL ARRAY JOIN stages AS s;

CREATE OR REPLACE VIEW silver_traces AS
SELECT * EXCEPT (
    row_version, is_withdrawn, revision, trace_started_at, trace_duration_ms, stages, places, calls,
    call_keys
)
FROM koji_runs FINAL;

CREATE OR REPLACE VIEW run_places AS
SELECT run_id, trace_id, koji_trace_id, tenant_id, app_id, agent_id, started_at, p.name AS place,
    p.is_stage AS is_stage, p.ms AS critical_ms, p.calls_ms AS calls_ms, p.own_ms AS own_ms,
    p.spans_ms AS spans_ms
FROM koji_runs FINAL ARRAY JOIN places AS p;

-- Two traces, and so two stores, may have recorded one call. This lists the copies that do not
-- count, by the rule of runs/duplicates.py. Each call is compared with its nearest neighbours in
-- time that share its response id, and with those that share its key. A response id on more than
-- 64 calls is a mock's constant. Copies are looked for up to an hour beyond each end of the range.
CREATE OR REPLACE VIEW koji_duplicates_between AS
WITH toUnixTimestamp64Milli({since:DateTime64(3, 'UTC')}) - 3600000 AS since_ms,
toUnixTimestamp64Milli({until:DateTime64(3, 'UTC')}) + 3600000 AS until_ms,
-- Few runs have a copy. These two find them from narrow columns, old revisions included.
buckets AS (
    SELECT run_id, if(by_id, cityHash64(run_id), cityHash64(k.scope, k.recorded)) AS source,
        cityHash64(tenant_id, if(by_id, cityHash64(ifNull(id, '')), k.key)) AS bucket
    FROM koji_runs
    ARRAY JOIN calls.response_id AS id, arrayResize(call_keys, length(calls.started_ms)) AS k
    ARRAY JOIN [true, false] AS by_id
    PREWHERE arrayExists(ms -> ms >= since_ms AND ms < until_ms, calls.started_ms)
    WHERE if(by_id, id IS NOT NULL, k.key != 0)
), shared AS (
    SELECT bucket FROM buckets GROUP BY bucket HAVING min(source) != max(source)
), sightings AS (
    SELECT tenant_id, c.uid AS uid, run_id,
        (c.failed, k.recorded = 2, -prompt, k.recorded, -span_count, c.uid) AS rank,
        ifNull(c.response_id, '') AS id, (k.recorded, k.scope) AS recorder,
        c.started_ms AS began, c.duration_ms AS took, ifNull(c.prompt_tokens, 0) AS prompt,
        ifNull(c.completion_tokens, 0) AS completion, by_id,
        (tenant_id, if(by_id, id, ''), if(by_id, 0, k.key)) AS alike
    FROM koji_runs FINAL
    ARRAY JOIN calls AS c, arrayResize(call_keys, length(calls.started_ms)) AS k
    ARRAY JOIN [true, false] AS by_id
    PREWHERE run_id GLOBAL IN (
        SELECT run_id FROM buckets WHERE bucket GLOBAL IN (SELECT bucket FROM shared)
    )
    WHERE if(by_id, id != '', k.key != 0)
), neighbours AS (
    SELECT *, count() OVER (PARTITION BY alike) AS copies,
        groupArray((rank, run_id, id, recorder, began, took, prompt, completion)) OVER (
            PARTITION BY alike ORDER BY began ROWS BETWEEN 32 PRECEDING AND 32 FOLLOWING
        ) AS near
    FROM sightings
), pairs AS (
    SELECT tenant_id, uid, by_id,
        id != '' AND other.3 != '' AS both_have_ids,
        recorder = other.4 AS is_one_recorder,
        recorder.2 = (other.4).2 AS is_one_scope,
        prompt != other.7 AS prompts_differ,
        greatest(recorder, other.4).1 = 2 AS has_log,
        abs(began - other.5) AS apart_ms,
        (began, -took) <= (other.5, -other.6) AS is_first,
        if(is_first, took, other.6) AS first_ms,
        took + other.6 - first_ms AS second_ms,
        apart_ms - greatest(first_ms, 1) AS gap_ms,
        (prompt, completion) = (other.7, other.8) AS counts_agree,
        (least(prompt, other.7) > 0 AND prompts_differ)
            + (least(completion, other.8) > 0 AND completion != other.8)
            > (lengthUTF8(id) >= 16) AS counts_conflict,
        greatest(apart_ms, abs(gap_ms + second_ms)) <= 2 AS is_same_time,
        if(is_first, other.4, recorder).1 = 1 AND second_ms <= 2 AND first_ms > 2 AS is_report,
        (second_ms < 20 AND second_ms * 4 < first_ms) OR second_ms * 20 < first_ms AS is_replay
    FROM neighbours ARRAY JOIN near AS other
    WHERE other.1 < rank AND other.2 != run_id AND NOT (by_id AND copies > 64)
)
SELECT tenant_id, uid FROM pairs
WHERE multiIf(
    by_id, NOT counts_conflict AND (gap_ms < 2000 * has_log OR (counts_agree AND is_replay)),
    both_have_ids OR is_one_recorder OR (is_one_scope AND NOT is_same_time), false,
    prompts_differ, NOT is_one_scope AND abs(gap_ms + second_ms) <= 50
        AND first_ms > 0 AND second_ms * 5 >= first_ms * 4,
    has_log OR is_report, gap_ms < 2000,
    gap_ms + second_ms <= 50 OR (gap_ms < 0 AND apart_ms <= 50)
);

-- The calls that began from `since` up to `until`. The inner query finds their runs from one narrow
-- column. PREWHERE on the key comes before FINAL, so only those runs are read whole.
CREATE OR REPLACE VIEW llm_calls_between AS
WITH toUnixTimestamp64Milli({since:DateTime64(3, 'UTC')}) AS since_ms,
    toUnixTimestamp64Milli({until:DateTime64(3, 'UTC')}) AS until_ms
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
    (tenant_id, c.uid) GLOBAL IN (
        SELECT tenant_id, uid FROM koji_duplicates_between(
            since = {since:DateTime64(3, 'UTC')}, until = {until:DateTime64(3, 'UTC')}
        )
    ) AS duplicate,
    c.time_to_first_token_ms AS time_to_first_token_ms,
    c.output_tokens_per_second AS output_tokens_per_second, c.doubts AS doubts, sample_weight
FROM koji_runs FINAL ARRAY JOIN calls AS c
PREWHERE since_ms = 0 OR run_id GLOBAL IN (
    SELECT run_id FROM koji_runs
    WHERE since_ms != 0 AND arrayExists(ms -> ms >= since_ms AND ms < until_ms, calls.started_ms)
)
WHERE c.started_ms >= since_ms AND c.started_ms < until_ms;

CREATE OR REPLACE VIEW llm_calls AS
SELECT * EXCEPT (sample_weight)
FROM llm_calls_between(since = '1970-01-01 00:00:00', until = '2262-01-01 00:00:00');
