-- The questions that the dashboard's overview answers. Each takes a tenant and a time:
--
--   clickhouse-client --database koji --param_tenant default \
--     --param_since '2026-09-21 00:00:00' --queries-file overview.sql
--
-- Money and tokens come from the calls, and belong to the time at which each call began, whenever
-- its run did. A call that two runs recorded counts once. Runs and latency go by the run's start.

-- Runs, failures and latency by the hour.
SELECT toStartOfHour(started_at) AS hour, count() AS runs, countIf(status = 'failed') AS failed,
    quantile(0.5)(duration_ms) AS p50_ms, quantile(0.95)(duration_ms) AS p95_ms
FROM silver_traces
WHERE tenant_id = {tenant:String} AND started_at >= {since:DateTime('UTC')}
GROUP BY hour ORDER BY hour;

-- Cost and tokens by the hour. The estimate adds the runs that a sampler dropped.
SELECT toStartOfHour(started_at) AS hour, sum(cost_usd) AS usd, sum(total_tokens) AS tokens,
    sum(cost_usd * sample_weight) AS estimated_usd
FROM llm_calls_between(since = {since:DateTime('UTC')}, until = '2262-01-01 00:00:00')
WHERE tenant_id = {tenant:String} AND NOT duplicate
GROUP BY hour ORDER BY hour;

-- Where the time went: each place's share of the critical path.
SELECT place, is_stage, sum(critical_ms) AS total_ms, total_ms / sum(total_ms) OVER () AS share
FROM run_places
WHERE tenant_id = {tenant:String} AND started_at >= {since:DateTime('UTC')}
GROUP BY place, is_stage ORDER BY total_ms DESC LIMIT 50;

-- Which stage is slow, and which fails.
SELECT stage_name, count() AS times, countIf(status = 'failed') AS failed,
    quantile(0.5)(duration_ms) AS p50_ms, quantile(0.95)(duration_ms) AS p95_ms
FROM trace_stages
WHERE tenant_id = {tenant:String} AND started_at >= {since:DateTime('UTC')}
GROUP BY stage_name ORDER BY p95_ms DESC LIMIT 50;

-- Which stage cost the money.
SELECT stage_name, count() AS calls, sum(cost_usd) AS usd
FROM llm_calls_between(since = {since:DateTime('UTC')}, until = '2262-01-01 00:00:00')
WHERE tenant_id = {tenant:String} AND NOT duplicate
GROUP BY stage_name ORDER BY usd DESC LIMIT 50;

-- Which model did, and which has no price.
SELECT model, count() AS calls, sum(total_tokens) AS tokens, sum(cost_usd) AS usd,
    countIf(cost_usd IS NULL AND total_tokens > 0) AS unpriced_calls
FROM llm_calls_between(since = {since:DateTime('UTC')}, until = '2262-01-01 00:00:00')
WHERE tenant_id = {tenant:String} AND NOT duplicate
GROUP BY model ORDER BY usd DESC LIMIT 50;

-- Which agent did. Group by r.user_id, r.session_id or r.labels['KEY'] in the same way.
WITH r.started_at >= {since:DateTime('UTC')} AS is_in_range
SELECT r.agent_id AS agent, countIf(is_in_range) AS runs,
    countIf(is_in_range AND r.status = 'failed') AS failed,
    quantileIf(0.95)(r.duration_ms, is_in_range) AS p95_ms, sum(c.spent) AS usd
FROM silver_traces AS r
GLOBAL LEFT JOIN (
    SELECT run_id, sum(cost_usd) AS spent
    FROM llm_calls_between(since = {since:DateTime('UTC')}, until = '2262-01-01 00:00:00')
    WHERE tenant_id = {tenant:String} AND NOT duplicate
    GROUP BY run_id
) AS c ON c.run_id = r.run_id
WHERE r.tenant_id = {tenant:String} AND (is_in_range OR c.spent IS NOT NULL)
GROUP BY agent ORDER BY usd DESC LIMIT 50;

-- Which figures may be wrong, and why.
WITH r.started_at >= {since:DateTime('UTC')} AS is_in_range
SELECT arrayJoin(r.doubts) AS doubt, countIf(is_in_range) AS runs, sum(c.spent) AS usd
FROM silver_traces AS r
GLOBAL LEFT JOIN (
    SELECT run_id, sum(cost_usd) AS spent
    FROM llm_calls_between(since = {since:DateTime('UTC')}, until = '2262-01-01 00:00:00')
    WHERE tenant_id = {tenant:String} AND NOT duplicate
    GROUP BY run_id
) AS c ON c.run_id = r.run_id
WHERE r.tenant_id = {tenant:String} AND (is_in_range OR c.spent IS NOT NULL)
GROUP BY doubt ORDER BY runs DESC;
