-- Ids that a run or a call had before a late span or new rules changed them.
CREATE TABLE koji_aliases (
    alias TEXT NOT NULL,
    tenant TEXT NOT NULL,
    trace_ref BIGINT NOT NULL,
    target TEXT NOT NULL, -- the run id or the call's uid that it leads to now
    PRIMARY KEY (alias, tenant)
) {clustered};
CREATE INDEX koji_aliases_trace ON koji_aliases (trace_ref);

-- Finished runs that no longer exist, so that sinks can be told.
CREATE TABLE koji_withdrawals (
    trace_ref BIGINT NOT NULL,
    root_id TEXT NOT NULL,
    koji_trace_id TEXT NOT NULL,
    started_ms BIGINT NOT NULL,
    lines INTEGER NOT NULL, -- as in koji_runs, the withdrawal included
    PRIMARY KEY (trace_ref, root_id)
) {clustered};

-- Span links, from a run to a span outside it.
CREATE TABLE koji_links (
    trace_ref BIGINT NOT NULL,
    root_id TEXT NOT NULL,
    to_trace_id TEXT NOT NULL,
    to_span_id TEXT NOT NULL,
    PRIMARY KEY (trace_ref, root_id, to_trace_id, to_span_id)
) {clustered};
CREATE INDEX koji_links_target ON koji_links (to_trace_id);
