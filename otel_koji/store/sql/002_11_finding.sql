CREATE INDEX koji_runs_user ON koji_runs (tenant, user_id, started_ms, id)
    WHERE user_id IS NOT NULL;
CREATE INDEX koji_runs_session ON koji_runs (tenant, session_id, started_ms, id)
    WHERE session_id IS NOT NULL;
CREATE INDEX koji_runs_error ON koji_runs (tenant, error_key, started_ms, id, app, agent_id)
    WHERE error_key IS NOT NULL;
CREATE INDEX koji_runs_cost ON koji_runs (tenant, cost_usd, id, started_ms, status, app, agent_id);
CREATE INDEX koji_runs_tokens
    ON koji_runs (tenant, token_count, id, started_ms, duration_ms, status);
CREATE INDEX koji_scores_score ON koji_scores (tenant, score, target);
CREATE INDEX koji_calls_duplicate ON koji_calls (tenant, run_started_ms) WHERE duplicate = 1;
CREATE INDEX koji_calls_user ON koji_calls (tenant, user_id, started_ms) WHERE user_id IS NOT NULL;
-- One index for the filters that have few values. call_lists.py spells the same expression.
CREATE INDEX koji_calls_traits ON koji_calls (tenant, (
    substr(kind, 1, 1) || substr(coalesce(finish_reason, '-'), 1, 1)
    || CASE WHEN cache_read_tokens > 0 THEN 'y' WHEN cache_read_tokens = 0 THEN 'n' ELSE '-' END
    || coalesce(provider, '') || '|' || app
), started_ms);

-- Sums by user, session, label and group of errors: over all time, and by the day or the hour.

CREATE TABLE koji_spenders (
    tenant TEXT NOT NULL,
    dimension TEXT NOT NULL,
    name TEXT NOT NULL,
    first_ms BIGINT NOT NULL, -- none of its runs began outside these two
    last_ms BIGINT NOT NULL,
    runs BIGINT NOT NULL,
    errors BIGINT NOT NULL,
    doubted BIGINT NOT NULL,
    partial BIGINT NOT NULL,
    total_ms DOUBLE PRECISION NOT NULL,
    llm_calls BIGINT NOT NULL,
    prompt_tokens BIGINT NOT NULL,
    completion_tokens BIGINT NOT NULL,
    priced BIGINT NOT NULL,
    cost_usd DOUBLE PRECISION NOT NULL,
    PRIMARY KEY (tenant, dimension, name)
) {clustered};
CREATE INDEX koji_spenders_cost ON koji_spenders (tenant, dimension, cost_usd, prompt_tokens);

CREATE TABLE koji_spending (
    tenant TEXT NOT NULL,
    dimension TEXT NOT NULL,
    width BIGINT NOT NULL, -- this and the next are in minutes
    start BIGINT NOT NULL,
    name TEXT NOT NULL,
    app TEXT NOT NULL,
    agent_id TEXT NOT NULL,
    runs BIGINT NOT NULL,
    errors BIGINT NOT NULL,
    doubted BIGINT NOT NULL,
    partial BIGINT NOT NULL,
    total_ms DOUBLE PRECISION NOT NULL,
    llm_calls BIGINT NOT NULL,
    prompt_tokens BIGINT NOT NULL,
    completion_tokens BIGINT NOT NULL,
    priced BIGINT NOT NULL,
    cost_usd DOUBLE PRECISION NOT NULL,
    PRIMARY KEY (tenant, dimension, width, start, name, app, agent_id)
) {clustered};
