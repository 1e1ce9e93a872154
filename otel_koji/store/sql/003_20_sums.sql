-- The columns of both tables are the fields of Sums, in records/sums.py. After these scripts, the
-- sums are counted again from the rows.

ALTER TABLE koji_rollups ADD COLUMN unsampled_runs DOUBLE PRECISION NOT NULL DEFAULT 0;
ALTER TABLE koji_rollups ADD COLUMN unsampled_cost_usd DOUBLE PRECISION NOT NULL DEFAULT 0;
ALTER TABLE koji_rollups ADD COLUMN failed_calls BIGINT NOT NULL DEFAULT 0;
ALTER TABLE koji_rollups ADD COLUMN staged_calls BIGINT NOT NULL DEFAULT 0;

DROP TABLE koji_spenders;
DROP TABLE koji_spending;
CREATE TABLE koji_spending (
    tenant TEXT NOT NULL,
    dimension TEXT NOT NULL,
    width BIGINT NOT NULL, -- this and the next are in minutes, and both 0 for all time
    start BIGINT NOT NULL,
    name TEXT NOT NULL,
    app TEXT NOT NULL,
    agent_id TEXT NOT NULL,
    count BIGINT NOT NULL,
    errors BIGINT NOT NULL,
    total_ms DOUBLE PRECISION NOT NULL,
    doubted BIGINT NOT NULL,
    partial BIGINT NOT NULL,
    unsampled_runs DOUBLE PRECISION NOT NULL,
    unsampled_cost_usd DOUBLE PRECISION NOT NULL,
    calls BIGINT NOT NULL,
    llm_calls BIGINT NOT NULL,
    prompt_tokens BIGINT NOT NULL,
    completion_tokens BIGINT NOT NULL,
    priced BIGINT NOT NULL,
    unpriced BIGINT NOT NULL,
    cost_usd DOUBLE PRECISION NOT NULL,
    PRIMARY KEY (tenant, dimension, width, start, name, app, agent_id)
) {clustered};
CREATE INDEX koji_spending_name ON koji_spending (tenant, dimension, name, width, start)
    WHERE width <> 0;
CREATE INDEX koji_spending_cost
    ON koji_spending (tenant, dimension, (cost_usd + unsampled_cost_usd), prompt_tokens, name)
    WHERE width = 0;

-- The sums of the days before this minute have yet to be counted again. Null once all have been.
ALTER TABLE koji_schema ADD COLUMN recount_before BIGINT;
-- How many repairs of the sums there have been, so that two processes never make the same one.
ALTER TABLE koji_schema ADD COLUMN repairs BIGINT NOT NULL DEFAULT 0;
