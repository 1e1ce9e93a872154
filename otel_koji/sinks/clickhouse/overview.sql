-- The questions that the dashboard's overview answers. Each takes a tenant and a time:
--
--   clickhouse-client --database koji --param_tenant default \
--     --param_since '2026-09-21 00:00:00' --queries-file overview.sql
--
-- Money comes from the calls, where one that two runs recorded counts once.

-- Runs, failures and latency by the hour.
SELECT toStartOfHour(started_at) AS hour, count() AS runs, countIf(status = 'failed') AS failed,
    quantile(0.5)(duration_ms) AS p50_ms, quantile(0.95)(duration_ms) AS p95_ms
FROM silver_traces
WHERE tenant_id = {tenant:String} AND started_at >= {since:DateTime('UTC')}
GROUP BY hour ORDER BY hour;

-- Cost and tokens by the hour.
SELECT toStartOfHour(started_at) AS hour, sum(cost_usd) AS usd, sum(total_tokens) AS tokens
FROM llm_calls
WHERE tenant_id = {tenant:String} AND started_at >= {since:DateTime('UTC')} AND NOT duplicate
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
FROM llm_calls
WHERE tenant_id = {tenant:String} AND started_at >= {since:DateTime('UTC')} AND NOT duplicate
GROUP BY stage_name ORDER BY usd DESC LIMIT 50;

-- Which model did, and which has no price.
SELECT model, count() AS calls, sum(total_tokens) AS tokens, sum(cost_usd) AS usd,
    countIf(cost_usd IS NULL AND total_tokens > 0) AS unpriced_calls
FROM llm_calls
WHERE tenant_id = {tenant:String} AND started_at >= {since:DateTime('UTC')} AND NOT duplicate
GROUP BY model ORDER BY usd DESC LIMIT 50;

-- Which agent did. Group by r.user_id, r.session_id or r.labels['KEY'] in the same way.
SELECT r.agent_id AS agent, count() AS runs, countIf(r.status = 'failed') AS failed,
    quantile(0.95)(r.duration_ms) AS p95_ms, sum(c.spent) AS usd
FROM silver_traces AS r
GLOBAL LEFT JOIN (
    SELECT run_id, sum(cost_usd) AS spent FROM llm_calls
    WHERE tenant_id = {tenant:String} AND started_at >= {since:DateTime('UTC')} AND NOT duplicate
    GROUP BY run_id
) AS c ON c.run_id = r.run_id
WHERE r.tenant_id = {tenant:String} AND r.started_at >= {since:DateTime('UTC')}
GROUP BY agent ORDER BY usd DESC LIMIT 50;

-- Which figures may be wrong, and why.
SELECT doubt, count() AS runs, sum(cost_usd) AS usd
FROM silver_traces ARRAY JOIN doubts AS doubt
WHERE tenant_id = {tenant:String} AND started_at >= {since:DateTime('UTC')}
GROUP BY doubt ORDER BY runs DESC;
