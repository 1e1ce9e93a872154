-- started_ms and duration_ms become the run's true times, and Koji's stand beside them.
ALTER TABLE koji_runs ADD COLUMN trace_started_ms BIGINT;
ALTER TABLE koji_runs ADD COLUMN trace_duration_ms BIGINT;
ALTER TABLE koji_runs ADD COLUMN doubts TEXT NOT NULL DEFAULT '[]';
ALTER TABLE koji_runs ADD COLUMN interrupted SMALLINT NOT NULL DEFAULT 0;
ALTER TABLE koji_runs ADD COLUMN time_to_first_token_ms DOUBLE PRECISION;
ALTER TABLE koji_runs ADD COLUMN labels TEXT NOT NULL DEFAULT '{{}}';
