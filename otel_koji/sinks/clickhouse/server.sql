-- One server. The sink runs columns.sql, this and views.sql itself if it finds them missing.
-- No time is in the key: a late span can move a run's start, and the two revisions would then
-- count as two runs. The partitions keep a week's runs together, so that a query of a range reads
-- little else. FINAL compares revisions across partitions.
CREATE TABLE IF NOT EXISTS koji_runs AS koji_run_columns
ENGINE = ReplacingMergeTree(row_version, is_withdrawn)
PARTITION BY toMonday(started_at)
ORDER BY (tenant_id, run_id);
