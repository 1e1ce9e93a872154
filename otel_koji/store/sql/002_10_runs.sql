-- started_ms and duration_ms become the run's true times, and Koji's stand beside them.
ALTER TABLE koji_runs ADD COLUMN trace_started_ms BIGINT;
ALTER TABLE koji_runs ADD COLUMN trace_duration_ms BIGINT;
ALTER TABLE koji_runs ADD COLUMN doubts TEXT NOT NULL DEFAULT '[]';
ALTER TABLE koji_runs ADD COLUMN interrupted SMALLINT NOT NULL DEFAULT 0;
ALTER TABLE koji_runs ADD COLUMN time_to_first_token_ms DOUBLE PRECISION;
ALTER TABLE koji_runs ADD COLUMN labels TEXT NOT NULL DEFAULT '{{}}';
-- A JSON list of StoredPlace. Null in a row of version 1, until it is derived again.
ALTER TABLE koji_runs ADD COLUMN places TEXT;
ALTER TABLE koji_runs ADD COLUMN input_preview TEXT;
-- A hash of the next two, and of the message less its ids and numbers.
ALTER TABLE koji_runs ADD COLUMN error_key TEXT;
ALTER TABLE koji_runs ADD COLUMN error_stage TEXT;
ALTER TABLE koji_runs ADD COLUMN error_type TEXT;

-- Its place: its stage's general name, or else its own.
-- Null in version 1, whose statistics go by stage_name.
ALTER TABLE koji_calls ADD COLUMN stage_group TEXT;
ALTER TABLE koji_calls ADD COLUMN time_to_first_token_ms DOUBLE PRECISION;
ALTER TABLE koji_calls ADD COLUMN output_tokens_per_second DOUBLE PRECISION;
ALTER TABLE koji_calls ADD COLUMN doubts TEXT NOT NULL DEFAULT '[]';
ALTER TABLE koji_calls ADD COLUMN user_id TEXT;

ALTER TABLE koji_rollups ADD COLUMN placed BIGINT NOT NULL DEFAULT 0;
ALTER TABLE koji_rollups ADD COLUMN outside BIGINT NOT NULL DEFAULT 0;
ALTER TABLE koji_rollups ADD COLUMN doubted BIGINT NOT NULL DEFAULT 0;
ALTER TABLE koji_rollups ADD COLUMN partial BIGINT NOT NULL DEFAULT 0;
ALTER TABLE koji_rollups ADD COLUMN critical_ms DOUBLE PRECISION NOT NULL DEFAULT 0;
ALTER TABLE koji_rollups ADD COLUMN critical_calls_ms DOUBLE PRECISION NOT NULL DEFAULT 0;
ALTER TABLE koji_rollups ADD COLUMN critical_own_ms DOUBLE PRECISION NOT NULL DEFAULT 0;
ALTER TABLE koji_rollups ADD COLUMN streamed_tokens BIGINT NOT NULL DEFAULT 0;
ALTER TABLE koji_rollups ADD COLUMN writing_ms DOUBLE PRECISION NOT NULL DEFAULT 0;
