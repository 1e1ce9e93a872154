CREATE TABLE koji_schema (version INTEGER NOT NULL, settings TEXT);
INSERT INTO koji_schema (version) VALUES (0);

-- The record: traces and their spans. Times ending in _ms are Unix milliseconds.

CREATE TABLE koji_traces (
    id {id},
    tenant TEXT NOT NULL,
    otel_trace_id TEXT NOT NULL,
    -- Whoever sent its first span.
    app TEXT NOT NULL,
    key_id TEXT NOT NULL,
    subject TEXT NOT NULL,
    span_count INTEGER NOT NULL,
    derived_count INTEGER NOT NULL, -- how many spans its rows were derived from
    rooted SMALLINT NOT NULL,
    ingested_ms BIGINT NOT NULL,
    touched_ms BIGINT NOT NULL,
    latest_ms BIGINT NOT NULL, -- the end of its last span, which retention goes by
    due_ms BIGINT, -- when to derive it again: put off for its size, or to be closed as idle
    seen_before SMALLINT NOT NULL DEFAULT 0, -- lets one upsert tell new traces from old
    UNIQUE (otel_trace_id, tenant)
);
CREATE INDEX koji_traces_due ON koji_traces (due_ms) WHERE due_ms IS NOT NULL;
CREATE INDEX koji_traces_age ON koji_traces (latest_ms);

-- The new spans that one commit brought to a trace: MessagePack under zstd. Never updated.
CREATE TABLE koji_fragments (
    trace_ref BIGINT NOT NULL,
    position INTEGER NOT NULL, -- how many spans the trace had before
    size BIGINT NOT NULL, -- before compression
    spans {bytes} NOT NULL,
    UNIQUE (trace_ref, position)
);

-- Only for large traces, to recognise a retry without reading every fragment.
CREATE TABLE koji_span_ids (
    trace_ref BIGINT NOT NULL,
    span_id TEXT NOT NULL,
    PRIMARY KEY (trace_ref, span_id)
) {clustered};

-- Derived from the spans.

CREATE TABLE koji_runs (
    id {id}, -- a new one for each revision, which makes it a feed of changes
    trace_ref BIGINT NOT NULL,
    root_id TEXT NOT NULL,
    tenant TEXT NOT NULL,
    app TEXT NOT NULL,
    lines INTEGER NOT NULL, -- how many finished versions there have been
    ingested_ms BIGINT NOT NULL,
    updated_ms BIGINT NOT NULL,
    started_ms BIGINT NOT NULL,
    otel_trace_id TEXT NOT NULL,
    koji_trace_id TEXT NOT NULL,
    name TEXT NOT NULL,
    status TEXT NOT NULL,
    error TEXT,
    incomplete SMALLINT NOT NULL,
    agent_id TEXT,
    version TEXT,
    request_id TEXT,
    session_id TEXT,
    user_id TEXT,
    span_count INTEGER NOT NULL,
    duration_ms BIGINT,
    llm_calls BIGINT NOT NULL,
    prompt_tokens BIGINT,
    completion_tokens BIGINT,
    cache_read_tokens BIGINT,
    cache_write_tokens BIGINT,
    embedding_tokens BIGINT,
    cost_usd DOUBLE PRECISION,
    cost_partial SMALLINT NOT NULL,
    energy_kwh DOUBLE PRECISION,
    carbon_kgco2eq DOUBLE PRECISION,
    energy_kwh_min DOUBLE PRECISION,
    energy_kwh_max DOUBLE PRECISION,
    carbon_kgco2eq_min DOUBLE PRECISION,
    carbon_kgco2eq_max DOUBLE PRECISION,
    models TEXT NOT NULL, -- this and the next three are JSON lists
    unpriced_models TEXT NOT NULL,
    pii TEXT NOT NULL,
    model_set TEXT NOT NULL, -- every model asked for or answering, for the filter
    profile BIGINT NOT NULL,
    token_count BIGINT NOT NULL,
    retries INTEGER NOT NULL,
    sample {bytes} NOT NULL, -- what it added to the statistics
    stages TEXT NOT NULL -- JSON: a list of [name, order, status, start, end, summary, error]
);
CREATE UNIQUE INDEX koji_runs_trace ON koji_runs (trace_ref, root_id);
CREATE INDEX koji_runs_short_id ON koji_runs (koji_trace_id);
CREATE INDEX koji_runs_request ON koji_runs (request_id) WHERE request_id IS NOT NULL;
-- Each of these five also holds the other filters' columns, so a list never visits rows it rejects.
CREATE INDEX koji_runs_time
    ON koji_runs (tenant, started_ms, id, app, duration_ms, status, agent_id, model_set, version);
CREATE INDEX koji_runs_agent
    ON koji_runs (tenant, agent_id, started_ms, id, app, duration_ms, status, model_set, version);
CREATE INDEX koji_runs_model
    ON koji_runs (tenant, model_set, started_ms, id, app, duration_ms, status, agent_id, version);
CREATE INDEX koji_runs_status
    ON koji_runs (tenant, status, started_ms, id, app, duration_ms, agent_id, model_set, version)
    WHERE status <> 'complete';
CREATE INDEX koji_runs_version
    ON koji_runs (tenant, version, started_ms, id, app, duration_ms, status, agent_id, model_set)
    WHERE version IS NOT NULL;
CREATE INDEX koji_runs_duration ON koji_runs (tenant, duration_ms);
CREATE INDEX koji_runs_profile ON koji_runs (profile, started_ms, id, duration_ms, token_count);

-- The labels that runs share, and how many runs share them.
CREATE TABLE koji_profiles (
    id BIGINT PRIMARY KEY, -- a hash of the labels, which are the columns down to environment
    tenant TEXT NOT NULL,
    app TEXT NOT NULL,
    agent_id TEXT NOT NULL,
    status TEXT NOT NULL,
    slow SMALLINT NOT NULL,
    retried SMALLINT NOT NULL,
    model TEXT NOT NULL,
    project TEXT NOT NULL,
    environment TEXT NOT NULL,
    runs BIGINT NOT NULL,
    retries BIGINT NOT NULL,
    last_call_ms BIGINT NOT NULL, -- no call of these runs began later
    created_ms BIGINT NOT NULL
) {clustered};
CREATE INDEX koji_profiles_agent ON koji_profiles (tenant, agent_id);

CREATE TABLE koji_calls (
    trace_ref BIGINT NOT NULL,
    span_id TEXT NOT NULL,
    root_id TEXT NOT NULL,
    uid TEXT NOT NULL, -- begins with the start time, so it also orders calls
    tenant TEXT NOT NULL,
    app TEXT NOT NULL,
    agent_id TEXT NOT NULL,
    run_started_ms BIGINT NOT NULL,
    stage_name TEXT,
    kind TEXT NOT NULL,
    provider TEXT,
    model TEXT,
    response_id TEXT,
    started_ms BIGINT NOT NULL,
    duration_ms BIGINT NOT NULL,
    failed SMALLINT NOT NULL,
    prompt_tokens BIGINT,
    completion_tokens BIGINT,
    cache_read_tokens BIGINT,
    cache_write_tokens BIGINT,
    total_tokens BIGINT,
    cost_usd DOUBLE PRECISION,
    energy_kwh_min DOUBLE PRECISION,
    energy_kwh_max DOUBLE PRECISION,
    carbon_kgco2eq_min DOUBLE PRECISION,
    carbon_kgco2eq_max DOUBLE PRECISION,
    duplicate SMALLINT NOT NULL, -- another run holds the copy that counts
    finish_reason TEXT,
    episode_id TEXT,
    PRIMARY KEY (trace_ref, span_id)
) {clustered};
CREATE INDEX koji_calls_uid ON koji_calls (tenant, uid);
CREATE INDEX koji_calls_response ON koji_calls (response_id) WHERE response_id IS NOT NULL;
CREATE INDEX koji_calls_episode ON koji_calls (tenant, episode_id, uid)
    WHERE episode_id IS NOT NULL;

-- Statistics: changes not yet folded in, and sums by minute, hour and day.

CREATE TABLE koji_deltas (id {id}, samples {bytes} NOT NULL);

CREATE TABLE koji_rollups (
    tenant TEXT NOT NULL,
    dimension TEXT NOT NULL,
    agent_id TEXT NOT NULL, -- empty for all agents together
    width BIGINT NOT NULL, -- this and the next are in minutes
    start BIGINT NOT NULL,
    app TEXT NOT NULL,
    name TEXT NOT NULL,
    count BIGINT NOT NULL,
    errors BIGINT NOT NULL,
    total_ms DOUBLE PRECISION NOT NULL,
    calls BIGINT NOT NULL,
    llm_calls BIGINT NOT NULL,
    prompt_tokens BIGINT NOT NULL,
    completion_tokens BIGINT NOT NULL,
    cache_read_tokens BIGINT NOT NULL,
    cache_write_tokens BIGINT NOT NULL,
    embedding_tokens BIGINT NOT NULL,
    total_tokens BIGINT NOT NULL,
    priced BIGINT NOT NULL,
    unpriced BIGINT NOT NULL,
    cost_usd DOUBLE PRECISION NOT NULL,
    estimated BIGINT NOT NULL,
    energy_kwh_min DOUBLE PRECISION NOT NULL,
    energy_kwh_max DOUBLE PRECISION NOT NULL,
    carbon_kgco2eq_min DOUBLE PRECISION NOT NULL,
    carbon_kgco2eq_max DOUBLE PRECISION NOT NULL,
    histogram TEXT NOT NULL, -- bin,count,bin,count...
    PRIMARY KEY (tenant, dimension, agent_id, width, start, app, name)
) {clustered};

-- Delivery: what each destination has yet to take, and what it refused for good.

CREATE TABLE koji_destinations (
    id {id},
    name TEXT NOT NULL UNIQUE,
    takes_spans SMALLINT NOT NULL,
    seen_ms BIGINT NOT NULL
);

CREATE TABLE koji_outbox (
    id {id},
    destination BIGINT NOT NULL,
    trace_ref BIGINT NOT NULL,
    item TEXT NOT NULL, -- a fragment's position or a run's root id
    due_ms BIGINT NOT NULL
);
CREATE INDEX koji_outbox_due ON koji_outbox (destination, due_ms);
CREATE INDEX koji_outbox_trace ON koji_outbox (trace_ref, destination);

CREATE TABLE koji_set_aside (
    destination BIGINT NOT NULL,
    trace_ref BIGINT NOT NULL,
    item TEXT NOT NULL,
    reason TEXT NOT NULL,
    at_ms BIGINT NOT NULL
);
CREATE INDEX koji_set_aside_trace ON koji_set_aside (trace_ref);

-- State that is not derived from spans.

CREATE TABLE koji_keys (
    id TEXT PRIMARY KEY,
    hash TEXT NOT NULL UNIQUE,
    tenant TEXT NOT NULL,
    app TEXT NOT NULL,
    created_ms BIGINT NOT NULL,
    revoked_ms BIGINT
);

CREATE TABLE koji_scores (
    tenant TEXT NOT NULL,
    -- A call's uid as call:UID, a run id, an OTel trace id or a trc_ id.
    target TEXT NOT NULL,
    app TEXT NOT NULL,
    score DOUBLE PRECISION NOT NULL,
    scored_by TEXT NOT NULL,
    scored_ms BIGINT NOT NULL,
    PRIMARY KEY (tenant, target, app)
);

-- Call records that were soft-deleted.
CREATE TABLE koji_deletions (
    tenant TEXT NOT NULL,
    uid TEXT NOT NULL,
    deleted_ms BIGINT NOT NULL,
    deleted_by TEXT NOT NULL,
    PRIMARY KEY (tenant, uid)
) {clustered};

-- Tasks that were created or posted to. Each agent is a task too, without a row here.
CREATE TABLE koji_tasks (
    tenant TEXT NOT NULL,
    id TEXT NOT NULL,
    app TEXT NOT NULL,
    name TEXT NOT NULL,
    feedback_threshold INTEGER NOT NULL,
    created_ms BIGINT NOT NULL,
    PRIMARY KEY (tenant, id, app)
);

-- Feedback that was posted. That which comes from a score is derived when it is read.
CREATE TABLE koji_feedback (
    id TEXT PRIMARY KEY,
    tenant TEXT NOT NULL,
    app TEXT NOT NULL,
    task_name TEXT NOT NULL,
    created_ms BIGINT NOT NULL,
    entry TEXT NOT NULL -- JSON
);
CREATE INDEX koji_feedback_task ON koji_feedback (tenant, task_name, created_ms);
CREATE INDEX koji_feedback_age ON koji_feedback (created_ms);
