ALTER TABLE koji_runs ADD COLUMN cancelled SMALLINT NOT NULL DEFAULT 0;
-- The number of runs that this one stands for. It is above 1 if its trace was sampled.
ALTER TABLE koji_runs ADD COLUMN sample_weight DOUBLE PRECISION NOT NULL DEFAULT 1;
-- The events of its spans, log records included.
ALTER TABLE koji_runs ADD COLUMN event_count INTEGER NOT NULL DEFAULT 0;
-- Null in a row of an earlier version, until it is derived again.
ALTER TABLE koji_runs ADD COLUMN first_span_id TEXT;

-- What finds the copies of a call that has no response id: a digest of its service, model and
-- counts, and one of how it was recorded. The index is in order of time, so it is cheap to fill.
ALTER TABLE koji_calls ADD COLUMN match_key INTEGER NOT NULL DEFAULT 0;
ALTER TABLE koji_calls ADD COLUMN recorder BIGINT NOT NULL DEFAULT 0;
CREATE INDEX koji_calls_recorder ON koji_calls (tenant, recorder, started_ms, match_key, duration_ms)
    WHERE match_key <> 0;
DROP INDEX koji_calls_duplicate;

-- Whether its rows are derived from a limited number of spans. Those that an earlier version
-- stored are not, so that none of their calls is lost.
ALTER TABLE koji_traces ADD COLUMN is_limited SMALLINT NOT NULL DEFAULT 0;
