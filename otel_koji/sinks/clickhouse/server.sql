-- One server. The sink runs columns.sql, this and views.sql itself if it finds them missing.
-- No time is in the key or a partition: a late span can move a run's start, to another day too,
-- and the two revisions would then stay as two rows.
CREATE TABLE IF NOT EXISTS koji_runs AS koji_run_columns
ENGINE = ReplacingMergeTree(row_version, is_withdrawn)
ORDER BY (tenant_id, run_id);
