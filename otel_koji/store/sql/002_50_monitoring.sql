-- What /metrics reports. Unlike the rollups, it never falls: not when runs are revised or deleted.
CREATE TABLE koji_counters (
    tenant TEXT NOT NULL,
    app TEXT NOT NULL,
    kind TEXT NOT NULL, -- run, stage or call
    agent_id TEXT NOT NULL,
    stage TEXT NOT NULL,
    model TEXT NOT NULL,
    reported TEXT NOT NULL, -- this and the next are JSON lists of whole numbers
    pending TEXT NOT NULL, -- changes since the last scrape, which may be negative
    owed_ms BIGINT, -- since when a negative change has waited for a positive one
    changed_ms BIGINT NOT NULL,
    PRIMARY KEY (tenant, app, kind, agent_id, stage, model)
) {clustered};

-- The one collector that reports the counters, so that a sum over collectors counts them once.
CREATE TABLE koji_reporter (address TEXT NOT NULL, term BIGINT NOT NULL, scraped_ms BIGINT NOT NULL);
INSERT INTO koji_reporter (address, term, scraped_ms) VALUES ('', 0, 0);

-- The alerts that are firing.
CREATE TABLE koji_alerts (
    rule TEXT NOT NULL,
    tenant TEXT NOT NULL,
    subject TEXT NOT NULL, -- the agent, user or label's value; empty for a rule on all runs
    fired_ms BIGINT NOT NULL,
    PRIMARY KEY (rule, tenant, subject)
);

-- Their messages, until the webhook has taken them.
CREATE TABLE koji_alert_messages (
    id {id},
    rule TEXT NOT NULL,
    created_ms BIGINT NOT NULL,
    body TEXT NOT NULL
);
