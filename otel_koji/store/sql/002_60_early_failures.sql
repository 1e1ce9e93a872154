-- Traces whose root failed and that made no run, with what the run would have had.
CREATE TABLE koji_early_failures (
    trace_ref BIGINT PRIMARY KEY,
    tenant TEXT NOT NULL,
    app TEXT NOT NULL,
    agent_id TEXT NOT NULL,
    name TEXT NOT NULL, -- less its ids and counters
    version TEXT,
    started_ms BIGINT NOT NULL
) {clustered};
CREATE INDEX koji_early_failures_time
    ON koji_early_failures (tenant, started_ms, app, agent_id, name, version);
