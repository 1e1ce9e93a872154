-- A cluster, in place of server.sql. First make a replicated database, which passes every
-- statement on to all of its servers and is itself a cluster of the same name:
--
--   CREATE DATABASE koji ON CLUSTER my_cluster
--   ENGINE = Replicated('/clickhouse/databases/koji', '{shard}', '{replica}');
--
-- Then run columns.sql, this and views.sql in that database, on any one server.
CREATE TABLE IF NOT EXISTS koji_runs_shard AS koji_run_columns
ENGINE = ReplicatedReplacingMergeTree(row_version, is_withdrawn)
ORDER BY (tenant_id, run_id);

-- FINAL works within a shard, so every revision of a run must go to the same one.
CREATE TABLE IF NOT EXISTS koji_runs AS koji_run_columns
ENGINE = Distributed(koji, currentDatabase(), koji_runs_shard, cityHash64(tenant_id, trace_id));
